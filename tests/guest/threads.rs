//! Threads are on their cores, and connections near their packets.

use std::collections::HashSet;
use std::fs;

use support::Server;

use crate::{cpus, per_shard, percore, require_guest};

/// Expects a thread named `shard-N` on each of `shards`, and every other thread on `housekeeping`.
#[track_caller]
fn check(server: &Server, shards: &[&str], housekeeping: &str) {
    let mut threads = server.affinities();
    for (index, allowed) in shards.iter().enumerate() {
        let wanted = (format!("shard-{index}"), allowed.to_string());
        let at = threads.iter().position(|thread| *thread == wanted);
        threads.remove(at.unwrap_or_else(|| panic!("no {wanted:?} in {threads:?}")));
    }
    assert!(!threads.is_empty() && threads.iter().all(|(_, allowed)| allowed == housekeeping), "{threads:?}");
}

/// Starts percore in a new control group with one limit.
fn confined(name: &str, file: &str, limit: &str) -> Server {
    require_guest();
    let group = format!("/sys/fs/cgroup/{name}");
    fs::create_dir(&group).unwrap();
    fs::write(format!("{group}/{file}"), limit).unwrap();
    percore().under(&["sh", "-c", &format!(r#"echo $$ >{group}/cgroup.procs && exec "$0" "$@""#)]).start()
}

#[test]
#[ignore = "needs scripts/guest"]
fn each_physical_core_gets_a_shard() {
    let server = percore().start();
    server.wait_for_log("on io_uring");
    check(&server, &["0", "2", "4", "6"], "1,3");
    assert_eq!(per_shard(&mut server.client(), "core"), [0, 2, 4, 6]);
    assert_eq!(per_shard(&mut server.client(), "node"), [0, 0, 1, 1]);
}

#[test]
#[ignore = "needs scripts/guest"]
fn the_core_map_is_followed() {
    check(&percore().set("shard-cores", "3,5").set("housekeeping-cores", "0").start(), &["3", "5"], "0");
    check(&percore().set("numa-nodes", "1").start(), &["4", "6"], "5,7");
    assert!(percore().set("numa-nodes", "2").refusal().contains("memory but no cores"));
}

#[test]
#[ignore = "needs scripts/guest"]
fn many_local_clients_of_one_key_share_its_core_only_where_there_are_two() {
    for (cores, serving_cores) in [("1-2", 1), ("1-3", 2)] {
        let server = percore().under(&["taskset", "-c", cores]).set("gather-connections", 1).start();
        let mut clients = [(); 6].map(|()| server.client());
        for _ in 0..40 {
            for client in &mut clients {
                client.check("SET hot 1", "OK");
            }
        }
        let list = clients[0].call("CLIENT LIST").text();
        let threads: HashSet<_> = list.split_whitespace().filter(|field| field.starts_with("io-thread=")).collect();
        assert_eq!(threads.len(), serving_cores, "{list}");
    }
}

#[test]
#[ignore = "needs scripts/guest"]
fn taskset_cpusets_and_quotas_are_respected() {
    check(&percore().under(&["taskset", "-c", "1-3"]).start(), &["1", "2"], "3");
    check(&confined("holes", "cpuset.cpus", "1,4-5"), &["1", "4"], "5");
    check(&confined("quota", "cpu.max", "250000 100000"), &["0-7", "0-7"], "0-7");
    assert!(percore().under(&["taskset", "-c", "1-3"]).set("shard-cores", "4").refusal().contains("taskset"));
}

#[test]
#[ignore = "needs scripts/guest"]
fn an_offline_core_is_refused() {
    let launch = percore().set("shard-cores", "3");
    fs::write("/sys/devices/system/cpu/cpu3/online", "0").unwrap();
    let refusal = launch.refusal();
    fs::write("/sys/devices/system/cpu/cpu3/online", "1").unwrap();
    assert!(refusal.contains("core 3, which is offline"), "{refusal}");
}

#[test]
#[ignore = "needs scripts/guest"]
fn connections_lean_to_the_node_that_receives_their_packets() {
    let server = percore().start();
    let connect = || {
        // On loopback, a packet is received on the CPU that sent it.
        numa::enter_housekeeping(&cpus("5"), true).unwrap();
        let mut clients = vec![server.client()];
        assert_eq!(per_shard(&mut clients[0], "connections"), [0, 0, 1, 0]);
        clients.extend((1..38).map(|_| server.client()));
        clients.iter_mut().for_each(|client| client.check("PING", "PONG"));
        assert_eq!(per_shard(&mut clients[0], "connections"), [8, 8, 11, 11]);
    };
    std::thread::scope(|scope| scope.spawn(connect).join().unwrap());
}
