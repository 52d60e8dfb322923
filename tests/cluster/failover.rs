//! Replicas take over from masters, within percore and across programs.

use std::thread;
use std::time::Instant;

use support::{Program, Server, wait_until};

use crate::rig::{
    NODE_TIMEOUT_MS, ask, bus_port, follows, form, has_flag, id, is_master, is_up, node, order, percores, settle, view,
};

/// Counts up a key of the first master's until `server` redirects it, and returns the last count that it acknowledged.
fn count_until_moved(server: &Server) -> Option<i64> {
    let mut client = server.client();
    let mut last = None;
    wait_until("the master redirects", || {
        let replies = client.pipeline(["INCR key:0"; 20]);
        last = replies.iter().rfind(|reply| !reply.is_error()).map(|reply| reply.integer()).or(last);
        replies.iter().any(|reply| reply.to_string().starts_with("-MOVED"))
    });
    last
}

/// Repeats a request to take over until it has worked. One attempt has five seconds, which a slow machine can miss.
fn insist(replica: &Server, request: &str) {
    let mut asked: Option<Instant> = None;
    wait_until("the replica is the master", || {
        if asked.is_none_or(|asked| asked.elapsed().as_secs() >= 7) {
            asked = Some(Instant::now());
            ask(replica, request);
        }
        is_master(replica)
    });
}

/// The two change places while a client writes.
fn hand_over(master: &Server, replica: &Server) {
    let before = ask(master, "INCR key:0").integer();
    let last = thread::scope(|scope| {
        let writer = scope.spawn(|| count_until_moved(master));
        insist(replica, "CLUSTER FAILOVER");
        writer.join().unwrap().unwrap_or(before)
    });
    wait_until("the old master follows", || follows(master, replica) && is_up(replica));
    replica.client().check("GET key:0", &format!("\"{last}\""));
}

/// The first master is of one program and its replica of another. They change places on request, and back by a crash.
fn take_turns(master: Program, replica: Program) {
    let mut servers = form([master, Program::Percore, replica, replica].map(node));
    hand_over(&servers[0], &servers[3]);
    settle(&servers);

    let mut client = servers[3].client();
    client.check("SET key:0 last", "OK");
    client.check("WAIT 1 60000", "1");
    servers[3].kill();
    wait_until("the replica has taken over", || is_master(&servers[0]));
    settle(&servers[..3]);
    servers[0].client().check("GET key:0", r#""last""#);

    servers[3].restart(&[]);
    wait_until("the crashed master follows", || follows(&servers[3], &servers[0]));
    settle(&servers);
}

#[test]
#[ignore = "scripts/test cluster"]
fn within_percore() {
    take_turns(Program::Percore, Program::Percore);
}

#[test]
#[ignore = "scripts/test cluster"]
fn percore_replicates_redis_7() {
    take_turns(Program::Redis7, Program::Percore);
}

#[test]
#[ignore = "scripts/test cluster"]
fn percore_replicates_redis_8() {
    take_turns(Program::Redis8, Program::Percore);
}

#[test]
#[ignore = "scripts/test cluster"]
fn redis_8_replicates_percore() {
    take_turns(Program::Percore, Program::Redis8);
}

#[test]
#[ignore = "scripts/test cluster"]
fn a_spare_replica_moves_to_a_master_that_has_lost_its_own() {
    // The first master has replicas 3 and 6.
    let mut servers = form(percores(7));
    order(&servers[1], "SET key:1 value");
    servers[4].kill();
    let mover = || [3, 6].map(|spare| &servers[spare]).into_iter().find(|spare| follows(spare, &servers[1]));
    wait_until("one has moved, and has the key", || mover().is_some_and(|it| ask(it, "DBSIZE").to_string() == "1"));
}

#[test]
#[ignore = "scripts/test cluster"]
fn the_settings_decide_what_is_served_while_a_master_is_gone() {
    let mut servers = form(percores(4).map(|launch| launch.set("cluster-replica-no-failover", "yes")));
    let master = id(&servers[0]);
    order(&servers[1], "SET key:1 value");
    servers[0].kill();
    wait_until("the cluster is down", || has_flag(&servers[1], &master, "fail") && !is_up(&servers[1]));
    let mut client = servers[1].client();
    let info = client.call("CLUSTER INFO").text();
    assert!(info.contains("cluster_slots_fail:5461\r\n") && info.contains("cluster_size:3\r\n"), "{info}");
    client.check("GET key:1", "-CLUSTERDOWN The cluster is down");

    client.check("CONFIG SET cluster-allow-reads-when-down yes", "OK");
    client.check("GET key:1", r#""value""#);
    client.check("DEL key:1", "-CLUSTERDOWN The cluster is down and only accepts read commands");

    client.check("CONFIG SET cluster-require-full-coverage no", "OK");
    wait_until("the rest is served", || client.call("DEL key:1").to_string() == "1");

    wait_until("the replica knows", || has_flag(&servers[3], &master, "fail"));
    assert!(!servers[3].log().contains("Start of election"));
    order(&servers[3], "CONFIG SET cluster-replica-no-failover no cluster-replica-validity-factor 0");
    wait_until("it has taken over", || is_master(&servers[3]));
}

#[test]
#[ignore = "scripts/test cluster"]
fn a_replica_that_never_had_the_data_takes_over_only_by_force() {
    let mut servers = form(percores(4));
    let master = id(&servers[0]);
    servers[0].kill();
    servers[3].restart(&[]);
    servers[3].wait_for_log("Currently unable to failover: Disconnected from master for longer than allowed");
    assert!(has_flag(&servers[3], &master, "fail"));
    servers[3].client().check("CLUSTER FAILOVER", "-ERR Master is down or failed, please use CLUSTER FAILOVER FORCE");
    insist(&servers[3], "CLUSTER FAILOVER FORCE");
    settle(&servers[1..]);
}

#[test]
#[ignore = "scripts/test cluster"]
fn a_node_whose_shards_are_all_busy_still_answers_on_the_bus() {
    let servers = form(percores(3).map(|launch| launch.set("busy-reply-threshold", 10)));
    let busy = id(&servers[0]);
    let mut looping = servers[0].client();
    looping.send("EVAL 'while true do redis.call(\"DBSIZE\") end' 0");
    wait_until("the script runs", || ask(&servers[0], "PING").to_string().starts_with("-BUSY"));
    let answered_ms = || {
        let line = view(&servers[1]).into_iter().find(|line| line[0] == busy).unwrap();
        line[5].parse::<u64>().unwrap()
    };
    let start_ms = answered_ms();
    wait_until("it has answered for two time-outs", || answered_ms() > start_ms + 2 * NODE_TIMEOUT_MS);
    order(&servers[0], "SCRIPT KILL");
    assert!(looping.read().is_error());
    wait_until("it serves again", || !ask(&servers[0], "PING").is_error());
    settle(&servers);
}

#[test]
fn a_replica_that_lacks_a_write_never_stands_for_election() {
    let mut servers = form(percores(4));
    let sibling = node(Program::Percore).start();
    order(&sibling, format!("CLUSTER MEET 127.0.0.1 {} {}", servers[0].port(), bus_port(&servers[0])));
    settle(servers.iter().chain([&sibling]));
    order(&sibling, format!("CLUSTER REPLICATE {}", id(&servers[0])));
    order(&sibling, "CONFIG SET cluster-replica-no-failover yes");

    // The replica evicts a key that its master goes on to rename.
    let mut writer = servers[0].client();
    let unfit = id(&servers[3]);
    writer.check("SET {key:0}seed 1", "OK");
    writer.check("WAIT 2 0", "2");
    order(&servers[3], "CONFIG SET replica-ignore-maxmemory no maxmemory-policy allkeys-random maxmemory 1");
    wait_until("the key is evicted", || ask(&servers[3], "DBSIZE").integer() == 0);
    writer.check("RENAME {key:0}seed {key:0}plant", "OK");
    wait_until("the others know", || has_flag(&servers[1], &unfit, "nofailover"));
    servers[3].client().check("CLUSTER FAILOVER FORCE", "-ERR This replica lacks a write...");
    wait_until("the sibling has the write", || writer.call("WAIT 1 100").integer() == 1);

    let master = id(&servers[0]);
    servers[0].kill();
    wait_until("the master has failed", || has_flag(&servers[3], &master, "fail"));
    order(&sibling, "CONFIG SET cluster-replica-no-failover no");
    wait_until("the sibling has taken over", || is_master(&sibling));
    assert!(!servers[3].log().contains("election"));
    order(&servers[3], "CONFIG SET maxmemory 0");
    wait_until("a full sync has made it fit", || {
        follows(&servers[3], &sibling) && !has_flag(&servers[1], &unfit, "nofailover")
    });
}
