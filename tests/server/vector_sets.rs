//! Vector sets: what the differential test cannot compare, which is the graph, the files and the limits.

use std::collections::BTreeSet;

use fastrand::Rng;
use percore::rdb::Checksum;
use support::{Client, Launch, Reply, Server, wait_until};

const DIMENSION: usize = 12;

fn start(launch: Launch) -> Server {
    launch.set("enable-debug-command", "yes").start()
}

fn random_vector(random: &mut Rng) -> String {
    let values: Vec<_> = (0..DIMENSION).map(|_| random.i16(..).to_string()).collect();
    format!("VALUES {DIMENSION} {}", values.join(" "))
}

/// Adds or replaces the elements `e0` and on, each with its number as an attribute.
fn fill(client: &mut Client, key: &str, reduction: &str, count: usize, options: &str) {
    let mut random = Rng::with_seed(count as u64);
    client.run_all((0..count).map(|n| {
        let vector = random_vector(&mut random);
        format!(r#"VADD {key} {reduction} {vector} e{n} EF 30 SETATTR '{{"n":{n}}}' {options}"#)
    }));
}

fn searches(key: &str, options: &str) -> Vec<String> {
    let mut random = Rng::with_seed(0);
    (0..20).map(|_| format!("VSIM {key} {} {options}", random_vector(&mut random))).collect()
}

/// The percentage of the ten nearest that a search along the links finds.
fn recall(client: &mut Client, key: &str, options: &str) -> usize {
    let [found, nearest] = ["EF 30", "TRUTH"].map(|how| client.pipeline(searches(key, &format!("{how} {options}"))));
    let names = |reply: &Reply| reply.items().iter().map(Reply::text).collect::<BTreeSet<_>>();
    found.iter().zip(&nearest).map(|(found, nearest)| (&names(found) & &names(nearest)).len()).sum::<usize>() / 2
}

fn copy(key: &str, from: &mut Client, to: &mut Client) {
    to.check([b"RESTORE", key.as_bytes(), b"0", from.call(["DUMP", key]).bytes(), b"REPLACE"], "OK");
    assert_eq!(to.call(["DEBUG", "DIGEST-VALUE", key]), from.call(["DEBUG", "DIGEST-VALUE", key]));
}

#[test]
fn the_nearest_come_first_in_both_protocols() {
    let server = Server::percore().start();
    let (mut client, mut resp3) = (server.client(), server.resp3_client());
    client.check("VADD v VALUES 2 0 -3 south NOQUANT", "1");
    client.check(r#"VADD v VALUES 2 2 0 east NOQUANT SETATTR '{"n":1}'"#, "1");
    client.check("VADD v VALUES 2 0 -1 north NOQUANT", "1");
    resp3.check("VADD v VALUES 2 0 4 north NOQUANT", "false");
    client.check("VSIM v ELE north WITHSCORES", r#"["north", "1", "east", "0.5", "south", "0"]"#);
    client.check("VSIM v ELE south COUNT 2", r#"["south", "east"]"#);
    client.check("VSIM v ELE south EPSILON 0.4", r#"["south"]"#);
    resp3.check("VSIM v VALUES 2 0 1 FILTER .n WITHSCORES WITHATTRIBS", r#"{"east": [,0.5, "{\"n\":1}"]}"#);
    resp3.check("VLINKS v north WITHSCORES", r#"[{"east": ,0.5, "south": ,0}]"#);
    resp3.check(
        "VINFO v",
        "{quant-type: f32, hnsw-m: 16, vector-dim: 2, projection-input-dim: 0, size: 3, max-level: 0, attributes-count: 1, ...",
    );
    client.run_all(["VREM v north", "VREM v south", "VREM v east"]);
    client.check("EXISTS v", "0");
}

#[test]
fn searches_find_the_nearest_through_filters_and_after_most_is_removed() {
    let server = Server::percore().start();
    let mut client = server.client();
    fill(&mut client, "v", "", 1500, "M 8");
    assert!(recall(&mut client, "v", "") >= 95);
    assert!(recall(&mut client, "v", "FILTER '.n % 50 == 0'") >= 95);
    assert!(recall(&mut client, "v", "FILTER '.n % 50 == 0' FILTER-EF 3") < 50);
    client.run_all((0..1500).filter(|n| n % 5 != 0).map(|n| format!("VREM v e{n}")));
    assert!(recall(&mut client, "v", "") >= 95);
}

#[test]
fn graphs_go_to_and_from_the_peer_redis_and_grow_on_both() {
    let servers = [start(Server::percore()), start(Server::redis())];
    for (reduction, options) in [("", ""), ("", "NOQUANT M 4"), ("", "BIN"), ("REDUCE 6", "M 40")] {
        for [from, to] in [[0, 1], [1, 0]] {
            let (mut from, mut to) = (servers[from].client(), servers[to].client());
            from.call("DEL v");
            fill(&mut from, "v", reduction, 300, options);
            copy("v", &mut from, &mut to);
            let info = [&mut from, &mut to].map(|client| client.call("VINFO v"));
            for name in ["quant-type", "hnsw-m", "projection-input-dim", "max-level", "hnsw-max-node-uid"] {
                assert_eq!(info[0].field(name), info[1].field(name));
            }
            // So few bits make many ties.
            let least = if options == "BIN" { 50 } else { 90 };
            assert!(recall(&mut to, "v", "") >= least, "{options}");
            to.run_all((150..250).map(|n| format!("VREM v e{n}")));
            fill(&mut to, "v", reduction, 50, options);
            copy("v", &mut to, &mut from);
            assert!(recall(&mut from, "v", "") >= least, "{options}");
        }
    }
}

#[test]
fn a_replica_and_a_restarted_server_have_the_master_s_graph() {
    let mut master = start(Server::percore().set("appendonly", "yes"));
    let replica = start(Server::percore().shards(3));
    let (mut client, mut reader) = (master.client(), replica.client());
    fill(&mut client, "v", "", 300, "M 4");
    client.check("VREM v e299", "1");
    client.call("BGREWRITEAOF");
    client.wait_for_rewrite();
    reader.check(format!("REPLICAOF 127.0.0.1 {}", master.port()), "OK");
    wait_until("the replica is in sync", || reader.info("replication").text("master_link_status") == "up");
    client.run_all((0..300).step_by(3).map(|n| format!("VREM v e{n}")));
    fill(&mut client, "v", "", 100, "M 4");
    client.check("WAIT 1 0", "1");
    let wanted = client.call("DUMP v");
    assert!(reader.call("DUMP v") == wanted);
    master.kill();
    master.restart(&[]);
    assert!(master.client().call("DUMP v") == wanted);
}

#[test]
fn a_slow_search_is_postponed_and_sees_the_set_as_it_was() {
    let server = Server::percore().start();
    let mut client = server.client();
    let postponed = |client: &mut Client| client.info("everything").number("postponed_reads");
    fill(&mut client, "v", "", 1200, "M 4");
    client.check("VSIM v ELE e7 COUNT 1 EF 5", r#"["e7"]"#);
    assert_eq!(postponed(&mut client), 0);
    let replies = client.pipeline(["VSIM v ELE e7 TRUTH COUNT 1200", "VSIM v ELE e0 FILTER '.n == 7'", "VREM v e7"]);
    assert_eq!((replies[0].items().len(), replies[0].items()[0].text()), (1200, "e7".to_owned()));
    assert_eq!(replies[1].to_string(), r#"["e7"]"#);
    assert_eq!(postponed(&mut client), 2);
}

#[test]
fn memory_is_counted_and_a_copy_has_its_own() {
    let server = Server::percore().shards(1).start();
    let mut client = server.client();
    let blob = vec![b'a'; 16 << 10];
    client.run_all((0..200).map(|n| {
        [&b"VADD"[..], b"v", b"FP32", &blob, n.to_string().as_bytes(), b"NOQUANT", b"EF", b"1"].map(Vec::from)
    }));
    let usage = client.call("MEMORY USAGE v").integer() as u64;
    assert!((200 << 14..220 << 14).contains(&usage), "{usage}");
    let before = client.used_memory();
    client.check("COPY v w", "1");
    assert!(client.used_memory() > before + usage / 2);
    client.check("DEL v w", "2");
    wait_until("both are freed", || client.used_memory() < before - usage / 2);
}

/// The payload of a set of one dimension, whose members have the ids from 1 up, and these links.
fn forged_payload(links: &[&[u8]]) -> Vec<u8> {
    let numbers = |numbers: &[u8]| numbers.iter().flat_map(|&number| [2, number]).collect::<Vec<u8>>();
    let mut payload =
        [b"\x07\x81\xbd\xe7\x2d\xa2\xbb\x1e\xb4\x00", &numbers(&[1, links.len() as u8, 1, 0])[..]].concat();
    for (id, links) in (1..).zip(links) {
        let count = links.len() as u8;
        payload.extend([5, 1, b'0' + id, 5, 1, 127]);
        payload.extend(numbers(&[&[5 + count, id, 0, count, 32], *links, &[0]].concat()));
    }
    payload.extend([0, 12, 0]);
    let checksum = Checksum::of(&payload).value().to_le_bytes();
    [&payload[..], &checksum].concat()
}

#[test]
fn a_graph_with_bad_links_is_not_loaded() {
    let server = Server::percore().start();
    let mut client = server.client();
    let mut restore = |links: &[&[u8]]| client.call([&b"RESTORE"[..], b"v", b"0", &forged_payload(links), b"REPLACE"]);
    assert_eq!(restore(&[&[2], &[1]]).text(), "OK");
    let faults: [(&str, &[&[u8]]); 5] = [
        ("no members", &[]),
        ("a link one way", &[&[2], &[]]),
        ("a link to itself", &[&[1]]),
        ("a link to nothing", &[&[9]]),
        ("a link twice", &[&[2, 2], &[1, 1]]),
    ];
    for (fault, links) in faults {
        assert_eq!(restore(links).to_string(), "-ERR Bad data format", "{fault}");
    }
}

#[test]
fn limits_are_refused_by_name() {
    let server = Server::percore().start();
    let mut client = server.client();
    let floats = |count: usize| "a".repeat(4 * count);
    client.check(["VADD", "v", "FP32", &floats(65_537), "e"], "-ERR invalid vector specification");
    client.check(
        ["VADD", "v", "REDUCE", "1025", "FP32", &floats(65_536), "e"],
        "-ERR the projection would have more than 67108864 weights",
    );
    client.check("EXISTS v", "0");
    let deep_array = format!(r#"{{"a":{}{}}}"#, "[".repeat(100_000), "]".repeat(100_000));
    client.check(["VADD", "v", "VALUES", "1", "inf", "e", "SETATTR", &deep_array], "1");
    let nested = |depth| format!("{}.a{}", "(".repeat(depth), ")".repeat(depth));
    for (filter, reply) in [
        (nested(1024), r#"["e"]"#),
        (nested(1025), "-ERR the FILTER expression is nested deeper than 1024"),
        ("1".repeat((1 << 20) + 1), "-ERR the FILTER expression is longer than 1048576 bytes"),
    ] {
        client.check(["VSIM", "v", "ELE", "e", "FILTER", &filter], reply);
    }
}

#[test]
fn a_small_set_with_a_big_projection_is_dumped_as_a_slow_read() {
    let server = start(Server::percore());
    let mut client = server.client();
    client.check(format!("VADD k REDUCE 256 VALUES 2048 {} e", ["1"; 2048].join(" ")), "1");
    assert!(client.call("MEMORY USAGE k").integer() < 4096);
    assert!(client.call("DUMP k").bytes().len() > 256 * 2048 * 4);
    assert_eq!(client.info("everything").number("postponed_reads"), 1);
}
