//! `INFO`, field by field against Redis's.

use support::{Client, Launch, Server, wait_until};

/// Redis's sections and the names of their fields, in order, but for those whose names depend on the build or the traffic,
/// and the one that is Valkey's.
fn outline(client: &mut Client) -> Vec<String> {
    let text = client.call("INFO everything debug").text();
    let names = text.lines().take_while(|&line| line != "# Percore").filter_map(|line| line.split(':').next());
    let varies = |name: &str| {
        ["cmdstat_", "latency_percentiles_"].iter().any(|start| name.starts_with(start))
            || ["", "module", "acl_access_denied_db"].contains(&name)
    };
    names.filter(|name| !varies(name)).map(str::to_owned).collect()
}

#[test]
fn sections_and_fields_are_those_of_the_peer_redis_in_its_order() {
    let launches: [fn() -> Launch; 2] = [|| Server::percore().shards(1), Server::redis];
    let outlines = launches.map(|launch| {
        let servers = [(); 2].map(|()| launch().set("appendonly", "yes").set("repl-diskless-sync-delay", 0).start());
        let [mut master, mut replica] = servers.each_ref().map(Server::client);
        master.check("SET key value", "OK");
        master.run_all(["RPUSH list a", "SADD set a", "ZADD zset 1 a", "HSET hash a b", "HOTKEYS START METRICS 1 NET"]);
        master.check("INCR key", "-ERR...");
        replica.check(format!("REPLICAOF 127.0.0.1 {}", servers[0].port()), "OK");
        wait_until("the replica is in sync", || replica.info("replication").text("master_link_status") == "up");
        [outline(&mut master), outline(&mut replica)]
    });
    assert_eq!(outlines[0], outlines[1]);
}

#[test]
fn a_client_has_the_fields_of_the_peer_redis() {
    let [ours, theirs] = [Server::percore(), Server::redis()].map(|launch| {
        let line = launch.start().client().call("CLIENT INFO").text();
        line.split(' ').map(|field| field.split('=').next().unwrap().to_owned()).collect::<Vec<_>>()
    });
    assert_eq!(ours, theirs);
}

#[test]
fn pipelines_and_active_clients_are_counted() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.run_all(["PING"; 3]);
    client.check(["EVAL", "redis.call('PING') redis.call('PING')", "0"], "nil");
    let line = client.call("CLIENT INFO").text();
    assert!(line.contains(" tot-cmds=6 ") && line.contains(" avg-pipeline-len-sum=5 "), "{line}");
    let stats = client.info("stats");
    assert!(stats.number("avg_pipeline_length_sum") >= 6);
    assert!((3..stats.number("avg_pipeline_length_sum")).contains(&stats.number("avg_pipeline_length_cnt")));
    assert!(stats.number("eventloop_cycles_with_clients_processing") > 0);
    let mut other = server.client();
    wait_until("both are active", || {
        other.call("PING").text() == "PONG" && client.info("clients").number("active_clients") == 2
    });
    wait_until("one is idle", || client.info("clients").number("active_clients") == 1);
}

#[test]
fn a_replica_is_no_client_and_its_traffic_has_a_rate() {
    let servers = [(); 2].map(|()| Server::percore().set("repl-diskless-sync-delay", 0).start());
    let [mut master, mut replica] = servers.each_ref().map(Server::client);
    replica.check(format!("REPLICAOF 127.0.0.1 {}", servers[0].port()), "OK");
    wait_until("both ends see the traffic", || {
        master.check(["SET", "key", &"x".repeat(1000)], "OK");
        master.info("stats").text("instantaneous_output_repl_kbps") != "0.00"
            && replica.info("stats").text("instantaneous_input_repl_kbps") != "0.00"
    });
    wait_until("one client is left", || master.info("clients").number("connected_clients") == 1);
}

#[test]
fn deadlines_show_in_the_keyspace_and_when_overdue() {
    let server = Server::percore().set("enable-debug-command", "yes").start();
    let mut client = server.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0", "OK");
    client.check("HSETEX hash EX 1000 FIELDS 1 field value", "1");
    client.check("SET lasting value EX 1000", "OK");
    assert_eq!(client.info("stats").text("expired_stale_perc"), "0.00");
    client.check("SET brief value PX 1", "OK");
    wait_until("one of two is stale", || client.info("stats").text("expired_stale_perc") == "50.00");
    let keyspace = client.info("keyspace");
    assert!(keyspace.text("db0").starts_with("keys=3,expires=2,") && keyspace.text("db0").ends_with(",subexpiry=1"));
}

#[test]
fn info_and_dbsize_hold_no_two_shards_together_outside_a_transaction() {
    let server = Server::percore().shards(7).start();
    let mut client = server.client();
    let before = client.info("percore").number("joint_rounds");
    let replies = client.pipeline(["MSET a 1 b 2 c 3", "DBSIZE", "DEL a", "DBSIZE", "GET b", "INFO all", "GET b"]);
    assert_eq!([replies[1].integer(), replies[3].integer()], [3, 2]);
    for line in ["db0:keys=2,", "keyspace_hits:1\r", "cmdstat_get:calls=1,", "cmdstat_dbsize:calls=2,", "shard6:"] {
        assert!(replies[5].text().contains(line), "{line} is missing");
    }
    let sum = client.call(["SCRIPT", "LOAD", "return 1"]).text();
    client.run_all([&format!("SCRIPT EXISTS {sum}"), "LATENCY HISTOGRAM"]);
    assert_eq!(client.info("percore").number("joint_rounds"), before);

    let replies = client.pipeline(["MULTI", "DBSIZE", "INFO keyspace", "SET d 4", "EXEC"]);
    assert_eq!(replies[4].items()[0].integer(), 2);
    assert!(replies[4].items()[1].text().contains("db0:keys=2,"));
    assert_eq!(client.info("percore").number("joint_rounds"), before + 1);
}

#[test]
fn the_shards_report_at_one_moment() {
    let server = Server::percore().shards(7).start();
    let mut writer = server.client();
    let mut reader = server.client();
    std::thread::scope(|scope| {
        let writing = scope.spawn(move || {
            for _ in 0..300 {
                writer.run_all(["MSET a 1 b 1 c 1 d 1 e 1"]);
                writer.run_all(["DEL a b c d e"]);
            }
        });
        while !writing.is_finished() {
            assert!([0, 5].contains(&reader.call("DBSIZE").integer()));
            let keyspace = reader.call("INFO keyspace").text();
            assert!(!keyspace.contains("db0") || keyspace.contains("db0:keys=5,"), "{keyspace}");
        }
    });
}

#[test]
fn the_offset_counts_each_write_that_was_acknowledged() {
    let server = Server::percore().shards(7).start();
    let mut writer = server.client();
    let mut reader = server.client();
    let mut replica = server.client();
    replica.send("PSYNC ? -1");
    support::wait_until("there is a backlog", || reader.info("replication").number("repl_backlog_active") == 1);
    let mut offset = 0;
    for (number, section) in (0..200).zip(["replication", "default"].into_iter().cycle()) {
        writer.check(format!("SET key{number} v"), "OK");
        let earlier = std::mem::replace(&mut offset, reader.info(section).number("master_repl_offset"));
        assert!(offset > earlier);
    }
}
