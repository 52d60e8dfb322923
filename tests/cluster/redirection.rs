//! Requests on a node: where they are sent, what its slots hold and cost, and what goes on during `MIGRATE`.

use std::collections::HashMap;
use std::io::{BufReader, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::thread;

use support::{Client, Program, Reply, Server, wait_until};

use crate::rig::{form, id, is_up, node, order};

/// Plays `redirection.txt` on a new cluster, and returns what was said on each line.
fn play(program: Program) -> Vec<(&'static str, String)> {
    // Nothing here is to fail over, however slow the machine.
    let servers =
        form([(); 4].map(|()| node(program).set("cluster-node-timeout", 60_000).set("cluster-ping-interval", 100)));
    let mut names = Vec::new();
    for (index, server) in servers.iter().enumerate() {
        names.extend([(format!("$ID{index}"), id(server)), (format!("$PORT{index}"), server.port().to_string())]);
    }
    let mut clients = HashMap::new();
    let play_line = |line: &'static str| {
        let (name, rest) = line.split_once(' ').unwrap();
        let server = &servers[name[..1].parse::<usize>().unwrap()];
        let rest = names.iter().fold(rest.to_owned(), |text, (name, value)| text.replace(name, value));
        let said = act(server, clients.entry(name).or_insert_with(|| server.client()), &rest);
        (line, names.iter().fold(said, |text, (name, value)| text.replace(&format!(":{value}"), &format!(":{name}"))))
    };
    let lines = include_str!("redirection.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    lines.map(play_line).collect()
}

fn act(server: &Server, client: &mut Client, action: &str) -> String {
    let blocked = || server.client().blocked_clients();
    let say = |reply: std::io::Result<Reply>| reply.map_or("silence".into(), |reply| reply.to_string());
    match action.split_once(' ').unwrap_or((action, "")) {
        ("hears", _) => return say(client.try_read()),
        ("blocks", request) => {
            let before = blocked();
            client.send(request);
            wait_until(action, || blocked() > before);
        }
        ("until", rest) => {
            let (word, request) = rest.split_once(' ').unwrap();
            wait_until(action, || client.call(request).to_string().contains(word));
        }
        _ => return Vec::from_iter(client.pipeline(action.split(" ; ")).iter().map(Reply::to_string)).join(" ; "),
    }
    String::new()
}

#[test]
fn requests_are_served_and_redirected_as_redis_does_it() {
    let theirs = thread::spawn(|| play(Program::Redis8));
    let ours = play(Program::Percore);
    let theirs = theirs.join().unwrap();
    let differ = ours.iter().zip(&theirs).filter(|(ours, theirs)| ours != theirs);
    let report: Vec<_> =
        differ.map(|((line, ours), (_, theirs))| format!("{line}\n  percore: {ours}\n  Redis:   {theirs}")).collect();
    assert!(report.is_empty(), "\n{}", report.join("\n"));
}

/// A cluster of one, which has the slots in `ranges`.
fn lone_node(program: Program, ranges: &str, settings: &[(&str, &str)]) -> Server {
    let launch = node(program).set("cluster-require-full-coverage", "no");
    let server = settings.iter().fold(launch, |launch, (name, value)| launch.set(name, value)).start();
    order(&server, format!("CLUSTER ADDSLOTSRANGE {ranges}"));
    wait_until("the node is up", || is_up(&server));
    server
}

#[test]
fn a_few_narrow_ranges_are_spread_over_every_shard() {
    let server = lone_node(Program::Percore, "0 299 5000 5150 16300 16383", &[("shards", "5")]);
    let mut client = server.client();
    let replies = client.pipeline((0..60_000).map(|key| format!("SET {key} x")));
    let stored = replies.iter().filter(|reply| !reply.is_error()).count();
    let info = client.info("shards");
    for shard in 0..5 {
        let keys = info.text(&format!("shard{shard}")).split(',').find_map(|field| field.strip_prefix("keys="));
        let share = keys.unwrap().parse::<f64>().unwrap() / stored as f64;
        assert!((0.17..0.23).contains(&share), "shard {shard} has {share} of {stored} keys");
    }
}

#[test]
fn a_slot_s_keys_and_traffic_are_counted_as_redis_counts_them() {
    let figures = [Program::Percore, Program::Redis8].map(|program| {
        let server = lone_node(program, "0 16383", &[("cluster-slot-stats-enabled", "yes")]);
        let mut client = server.client();
        let mut figures_after = |requests: &[&str]| {
            client.pipeline(requests);
            let row = client.call("CLUSTER SLOT-STATS SLOTSRANGE 3300 3300").items()[0].items()[1].clone();
            let mut keys = Vec::from_iter(client.call("CLUSTER GETKEYSINSLOT 3300 99").items().iter().map(Reply::text));
            keys.sort();
            (["key-count", "network-bytes-in", "network-bytes-out"].map(|name| row.field(name).integer()), keys)
        };
        [
            figures_after(&["SET {b}1 value", "GET {b}1", "SET {f}1 elsewhere", "PING"]),
            figures_after(&["CONFIG RESETSTAT", "MSET {b}2 x {b}3 y", "MGET {b}1 {b}2", "DEL {b}1 {b}4"]),
            figures_after(&["CONFIG RESETSTAT", "RENAME {b}2 {b}5", "LPUSH {b}5 wrong", "SADD {b}s 1", "SPOP {b}s"]),
            figures_after(&["CONFIG RESETSTAT", "EVAL \"return redis.call('incr', KEYS[1])\" 1 {b}n"]),
            figures_after(&["CONFIG RESETSTAT", "MULTI", "INCR {b}n", "GET {b}n", "EXEC"]),
            figures_after(&["CONFIG RESETSTAT", "FLUSHALL"]),
        ]
    });
    let [mut ours, theirs] = figures;
    // Redis counts no input for a script, and charges a transaction for `MULTI`, `EXEC` and each `QUEUED`.
    for (row, own) in [(3, [3, 72, 4]), (4, [3, 47, 11])] {
        assert_eq!(std::mem::replace(&mut ours[row].0, theirs[row].0), own);
    }
    assert_eq!(ours, theirs);
}

#[test]
fn while_migrate_waits_only_the_writers_of_its_key_do() {
    let server = Server::percore().start();
    let target = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let [mut mover, mut writer, mut other] = [(); 3].map(|()| server.client());
    mover.check("SET {b}moving 41", "OK");
    mover.send(format!("MIGRATE 127.0.0.1 {} {{b}}moving 0 600000", target.local_addr().unwrap().port()));
    let mut link = BufReader::new(target.accept().unwrap().0);
    let requests = [(); 2].map(|()| Reply::read(&mut link).unwrap().items()[0].text());
    assert_eq!(requests, ["SELECT", "RESTORE"]);

    writer.send("INCR {b}moving");
    wait_until("the writer waits", || other.call("CLIENT LIST").text().contains("cmd=incr"));
    other.check("INCR {b}neighbour", "1");
    other.check("GET {b}moving", r#""41""#);
    link.get_mut().write_all(b"+OK\r\n+OK\r\n").unwrap();
    mover.check_next("OK");
    writer.check_next("1");
}

#[test]
fn a_slots_memory_follows_its_keys() {
    let server = node(Program::Percore).set("cluster-slot-stats-enabled", "yes").start();
    let mut client = server.client();
    client.check("CLUSTER ADDSLOTSRANGE 0 16383", "OK");
    wait_until("it is up", || is_up(&server));
    let mut heaviest_after = |requests: &[&str]| {
        client.run_all(requests);
        let row = client.call("CLUSTER SLOT-STATS ORDERBY memory-bytes LIMIT 1").items()[0].clone();
        (row.items()[0].integer(), row.items()[1].field("memory-bytes").integer())
    };
    assert_eq!(heaviest_after(&["SET {b}1 12345", "APPEND {b}1 6", "SET {f}1 1"]), (3300, 10));
    let (slot, bytes) = heaviest_after(&["SETRANGE {f}1 0 2", &format!("HSET {{f}}2 field {}", "x".repeat(5000))]);
    assert!(slot == 3168 && bytes > 5000);
    let churn = ["XADD {b}s * a b", "RENAME {b}s {b}1", "SADD {b}2 a", "SADD {b}2 b", "SET {b}2 x", "EXPIRE {b}2 99"];
    heaviest_after(&churn);
    assert_eq!(heaviest_after(&["DEL {b}1 {b}2", "DEL {f}1 {f}2"]), (0, 0));
}
