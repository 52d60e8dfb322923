//! The core map and the operator's commands, as far as any host can show them. The rest is in `tests/guest`.

mod sandbox;

use std::process::Command;

use serde_json::Value;
use support::{Launch, Program, Server, wait_until};

/// What `percore ARGS` prints: `Ok` if it succeeds.
fn percore(args: &[&str]) -> Result<String, String> {
    let output = Command::new(Program::Percore.path()).args(args).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

fn json(args: &[&str]) -> Value {
    percore(&[args, &["--json"]].concat()).unwrap().parse().unwrap()
}

fn first_core() -> String {
    json(&["topology"])["shards"][0]["cpu"].to_string()
}

#[test]
fn the_printed_core_map_starts_a_server() {
    let map = percore(&["topology", "--shards", "1", "--pin-cores", "yes"]).unwrap();
    let server = Launch::new(Program::Percore).file("cores.conf", map).config("include cores.conf").start();
    let shard = server.client().info("shards").text("shard0").to_owned();
    assert!(shard.starts_with(&format!("core={},", first_core())), "{shard}");
}

#[test]
fn topology_plans_for_another_host_and_takes_redis_s_names() {
    let host = "--synthetic=pack:2 [numa] l3:1 core:6 pu:2(indexes=2*12:1*2)";
    assert_eq!(json(&["topology", host, "--numa-nodes", "1"])["core_map"]["shard-cores"], "6-11");
    let map = &json(&["topology", host, "--server_cpulist", "0-7:2", "--bio-cpulist", "1", "--bgsave-cpulist", "3"]);
    assert_eq!([&map["core_map"]["shard-cores"], &map["core_map"]["housekeeping-cores"]], ["0,2,4,6", "1,3"]);
}

#[test]
fn doctor_reads_the_settings_and_watches_the_shard_cores() {
    let report = json(&["doctor", "--shards", "1", "--tcp-backlog", "2147483647", "--jitter-ms", "5"]);
    let check = |name: &str| report["checks"].as_array().unwrap().iter().find(|check| check["check"] == name).unwrap();
    assert_eq!(check("somaxconn")["advice"], "sysctl net.core.somaxconn=2147483647");
    assert_ne!(check(&format!("jitter on core {}", first_core()))["status"], "unknown");
}

#[test]
fn a_mistake_on_the_command_line_is_named() {
    let cases: &[(&[&str], &str)] = &[
        (&["topology", "--synthetic", "many cores"], "is not a synthetic topology"),
        (&["topology", "--xml", "missing.xml"], "cannot read"),
        (&["topology", "--xml"], "--xml needs a value"),
        (&["topology", "--shard-cores", "8000"], "core 8000, which this host does not have"),
        (&["tune", "--nic", "no-such-card"], "is not a network card"),
        (&["doctor", "--jitter-ms", "long"], "takes a number"),
    ];
    for (args, cause) in cases {
        let message = percore(args).unwrap_err();
        assert!(message.contains(cause), "{args:?}: {message}");
    }
}

#[test]
fn a_place_that_the_host_lacks_stops_the_start() {
    assert!(Server::percore().set("shard-cores", "8000").refusal().contains("does not have"));
    assert!(Server::percore().set("memory-tier-node", "1000").refusal().contains("does not have"));
}

#[test]
fn redis_s_lists_of_cores_may_name_absent_ones() {
    let wished = format!("{},8000", first_core());
    let log = Launch::new(Program::Percore).set("server_cpulist", wished).set("bio_cpulist", 8001).start().log();
    assert!(log.contains("names core 8000-8001") && log.contains("Shards: 1, pinned"), "{log}");
}

#[test]
fn a_second_server_on_one_core_is_warned() {
    let start = || Launch::new(Program::Percore).set("shard-cores", first_core()).start();
    let first = start();
    let second = start();
    assert!(second.log().contains(&format!("Another server (pid {}) is pinned to core", first.pid())));
}

#[test]
fn a_shard_steps_aside_for_a_rival_and_then_returns_to_its_core() {
    let plan = numa::plan(&numa::Host::discover().unwrap(), &numa::Request::default()).unwrap();
    let place = plan.shards[0];
    let Some(leeway) = plan.leeway.get(&place.node).filter(|cpus| cpus.len() > 1) else {
        return eprintln!("Skipped: this host leaves a shard nowhere to go");
    };
    let server = Launch::new(Program::Percore).shards(1).start();
    let is_allowed = |cpus: &str| server.affinities().contains(&("shard-0".into(), cpus.into()));
    let mut client = server.client();
    let (rivalry, rival_may_stop) = std::sync::mpsc::channel::<()>();
    std::thread::spawn(move || {
        numa::enter(&place, true).unwrap();
        while rival_may_stop.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {}
    });
    wait_until("the shard is loose", || {
        client.pipeline(["INCR count"; 5000]);
        client.info("shards").text("shard0").ends_with("loose=1") && is_allowed(&leeway.to_string())
    });
    drop(rivalry);
    wait_until("it is pinned again", || client.info("shards").text("shard0").ends_with("loose=0"));
    assert!(is_allowed(&place.cpu.to_string()));
}

#[test]
fn info_shards_accounts_for_keys_bytes_requests_and_connections() {
    let server = Server::percore().start();
    let mut clients = [(); 6].map(|()| server.client());
    let value = "v".repeat(1000);
    clients[0].pipeline((0..3000).map(|key| format!("SET key:{key:04} {value}")));
    clients.iter_mut().for_each(|client| client.check("PING", "PONG"));
    let mut figures = |name: &str| {
        let info = clients[0].info("shards");
        [0, 1, 2].map(|shard| {
            let line = info.text(&format!("shard{shard}"));
            line.split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')?.parse::<f64>().ok()).unwrap()
        })
    };
    assert_eq!(figures("core"), [-1.0; 3]);
    assert_eq!(figures("connections"), [2.0; 3]);
    assert_eq!(figures("keys").iter().sum::<f64>(), 3000.0);
    assert!((3e6..3.2e6).contains(&figures("bytes_on_node").iter().sum::<f64>()));
    assert!(figures("requests").iter().sum::<f64>() > 3000.0);
    wait_until("the shard that is being polled shows as busy", || figures("busy")[0] > 0.0);
}

#[test]
fn huge_pages_are_off_for_the_process_unless_asked_for() {
    let server = Server::percore().set("huge-pages", "no").start();
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    assert!(status.contains("THP_enabled:\t0"));
}

#[test]
fn values_behave_the_same_in_the_tier() {
    let node = &json(&["topology"])["shards"][0]["node"];
    let server = Server::percore().set("memory-tier-node", node).set("memory-tier-min-size", "1kb").start();
    let mut client = server.client();
    let half = "x".repeat(1000);
    client.check(format!("SET text {half}"), "OK");
    client.check(format!("APPEND text {half}"), "2000");
    client.check("SETRANGE text 1998 yz", "2000");
    assert_eq!(client.call("GET text").text(), "x".repeat(1998) + "yz");
    client.pipeline((0..5000).flat_map(|n| [format!("PFADD visitors {n}"), format!("HSET hash {n} {n}")]));
    assert!((4900..5100).contains(&client.call("PFCOUNT visitors").integer()));
    let registers = client.call("GET visitors").bytes().to_vec();
    client.check([&b"SET"[..], b"copy", &registers], "OK");
    client.check("PFADD copy 7", "0");
    client.check("HLEN hash", "5000");
}
