//! Elections under `min-replicas-to-ack`, with Redis among the voters.

use support::{Program, Server, wait_until};

use crate::rig::{ask, follows, form, id, is_master, is_up, node, order, settle};

/// The first server is the master of the last two.
fn shard_of_three() -> Vec<Server> {
    let guarded = || node(Program::Percore).set("min-replicas-to-ack", 1);
    let servers = form([guarded(), node(Program::Redis8), node(Program::Redis7), guarded(), guarded()]);
    order(&servers[4], format!("CLUSTER REPLICATE {}", id(&servers[0])));
    wait_until("it has moved", || follows(&servers[4], &servers[0]));
    settle(&servers);
    wait_until("the master takes a write", || !ask(&servers[0], "SET key:0 kept").is_error());
    servers
}

fn await_value(master: &Server) {
    wait_until("the new master serves", || is_up(master) && !ask(master, "GET key:0").is_error());
    master.client().check("GET key:0", r#""kept""#);
}

#[test]
#[ignore = "scripts/test cluster"]
fn a_replica_takes_over_only_with_its_sibling_as_a_witness() {
    let mut servers = shard_of_three();
    servers[4].freeze();
    wait_until("the sibling is missed", || ask(&servers[3], "CLUSTER NODES").text().contains("slave,fail"));
    servers[0].kill();
    servers[3].wait_for_log("This replica may lack acknowledged writes");
    assert!(!is_master(&servers[3]));

    servers[4].signal(libc::SIGCONT);
    wait_until("one has taken over", || servers[3..].iter().any(is_master));
    await_value(servers[3..].iter().find(|server| is_master(server)).unwrap());
}

#[test]
#[ignore = "scripts/test cluster"]
fn a_master_that_restarts_without_its_data_is_replaced() {
    let mut servers = shard_of_three();
    servers[0].restart(&[]);
    wait_until("one has taken over", || servers[3..].iter().any(is_master));
    let master = servers[3..].iter().find(|server| is_master(server)).unwrap();
    await_value(master);
    wait_until("the old master follows", || follows(&servers[0], master));
}

#[test]
#[ignore = "scripts/test cluster"]
fn an_operator_can_do_without_witnesses() {
    let mut servers = shard_of_three();
    servers[0].client().check("WAIT 2 0", "2");
    servers[4].kill();
    servers[0].kill();
    order(&servers[3], "CLUSTER FAILOVER TAKEOVER");
    servers[4].restart(&[]);
    await_value(&servers[3]);
}

#[test]
fn a_master_that_restarts_without_its_data_gives_no_slot_away() {
    let patient = || node(Program::Percore).set("cluster-node-timeout", 30_000).set("cluster-ping-interval", 300);
    let guarded = || patient().set("min-replicas-to-ack", 1).set("save", "");
    let mut servers = form([guarded(), patient(), patient(), guarded().set("cluster-replica-no-failover", "yes")]);
    wait_until("the master takes a write", || !ask(&servers[0], "SET key:0 kept").is_error());
    servers[0].kill();
    servers[0].restart(&[]);

    ask(&servers[1], "CLUSTER MIGRATION IMPORT 0 5000");
    wait_until("the import is refused", || {
        let task = ask(&servers[1], "CLUSTER MIGRATION STATUS ALL").items()[0].clone();
        assert_ne!(task.field("state").text(), "completed");
        task.field("last_error").text().contains("may lack acknowledged writes")
    });
    // A tool that moves keys one by one would take the slot for empty.
    servers[0].client().check("CLUSTER GETKEYSINSLOT 2592 1", "-NOREPLICAS...");
    order(&servers[3], "CLUSTER FAILOVER TAKEOVER");
    await_value(&servers[3]);
}
