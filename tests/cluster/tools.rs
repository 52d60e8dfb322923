//! `redis-cli --cluster` through the life of a cluster.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use support::{Client, Port, Program, Server, wait_until};

use crate::rig::{address, ask, cli, follows, id, is_master, node, order, settle, view};

const KEYS: usize = 1000;
/// From slot 0 up. `key:720` is in slot 5.
const MOVED_SLOTS: usize = 6;

#[track_caller]
fn tool(arguments: String) -> String {
    let (succeeded, output) = cli(&format!("--cluster {arguments}"), Stdio::null());
    assert!(succeeded, "{arguments}:\n{output}");
    output
}

/// Offers a command for each key to every node, and returns the replies that are no redirections, by key.
fn for_each_key(servers: &[Server], command: impl Fn(usize) -> String) -> Vec<String> {
    let requests: Vec<_> = (0..KEYS).map(command).collect();
    let replies: Vec<_> = servers.iter().map(|it| it.client().pipeline(requests.iter().map(String::as_str))).collect();
    let by_key = (0..KEYS).flat_map(|key| replies.iter().map(move |replies| replies[key].to_string()));
    by_key.filter(|reply| !reply.starts_with("-MOVED")).collect()
}

#[track_caller]
fn check(servers: &[Server]) {
    settle(servers);
    assert!(tool(format!("check {}", address(&servers[0]))).contains("All 16384 slots covered"));
    let masters = servers.iter().filter(|server| is_master(server));
    assert_eq!(masters.map(|master| ask(master, "DBSIZE").integer()).sum::<i64>(), KEYS as i64);
}

fn slot_count(server: &Server) -> usize {
    let myself = view(server).into_iter().find(|line| line[2].contains("myself")).unwrap();
    let len = |range: &String| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        last.parse::<usize>().unwrap() - first.parse::<usize>().unwrap() + 1
    };
    myself[8..].iter().map(len).sum()
}

/// Masters 0 and 2 are percore, master 1 is the other program, and so is every second node from there on.
fn live_through(other: Program) {
    // No failure is to be found here, however slow the machine.
    let start = |index: usize| {
        let program = [Program::Percore, other][index % 2];
        let launch = node(program).set("cluster-node-timeout", 20_000);
        if program == Program::Redis7 { launch } else { launch.set("cluster-ping-interval", 300) }.start()
    };
    let mut servers: Vec<_> = (0..6).map(start).collect();
    let entry = address(&servers[0]);
    let addresses = servers.iter().map(address).collect::<Vec<_>>();
    tool(format!("create {} --cluster-replicas 1 --cluster-yes", addresses.join(" ")));
    settle(&servers);
    assert_eq!(for_each_key(&servers, |key| format!("SET key:{key} {key}")), ["OK"; KEYS]);
    check(&servers);

    servers.push(start(6));
    tool(format!("add-node {} {entry}", address(&servers[6])));
    check(&servers);
    let first = id(&servers[0]);
    let second = id(&servers[1]);
    let newcomer = id(&servers[6]);
    for (from, to) in [(&first, &second), (&second, &newcomer)] {
        tool(format!(
            "reshard {entry} --cluster-from {from} --cluster-to {to} --cluster-slots {MOVED_SLOTS} --cluster-yes"
        ));
        check(&servers);
    }
    assert_eq!(slot_count(&servers[6]), MOVED_SLOTS);
    assert_eq!(ask(&servers[6], "DBSIZE").integer(), 1);

    servers.push(start(7));
    tool(format!("add-node {} {entry} --cluster-slave --cluster-master-id {newcomer}", address(&servers[7])));
    wait_until("the new replica is in sync", || follows(&servers[7], &servers[6]));
    check(&servers);

    mend_an_open_slot(&servers);
    mend_a_lost_slot(&servers);

    // `redis-cli` stops with an error if a master that it has emptied becomes a replica before the last move.
    order(&servers[6], "CONFIG SET cluster-allow-replica-migration no");
    tool(format!("rebalance {entry} --cluster-weight {newcomer}=0 --cluster-threshold 0.001"));
    check(&servers);
    assert_eq!(slot_count(&servers[6]), 0);
    assert!(servers[..3].iter().all(|master| slot_count(master).abs_diff(5461) <= 2));

    for _ in 0..2 {
        let leaver = servers.pop().unwrap();
        tool(format!("del-node {entry} {}", id(&leaver)));
        assert_eq!(view(&leaver).len(), 1);
        check(&servers);
    }
    assert_eq!(view(&servers[0]).len(), 6);
    let values: Vec<_> = (0..KEYS).map(|key| format!("\"{key}\"")).collect();
    assert_eq!(for_each_key(&servers, |key| format!("GET key:{key}")), values);
}

/// `key:0` is in this slot, which is the first master's throughout.
const SLOT: u16 = 2592;

/// A move that was broken off once the key had gone across.
fn mend_an_open_slot(servers: &[Server]) {
    let source = &servers[0];
    let target = &servers[1];
    order(target, format!("CLUSTER SETSLOT {SLOT} IMPORTING {}", id(source)));
    order(source, format!("CLUSTER SETSLOT {SLOT} MIGRATING {}", id(target)));
    order(source, format!("MIGRATE 127.0.0.1 {} key:0 0 60000", target.port()));
    assert!(!cli(&format!("--cluster check {}", address(source)), Stdio::null()).0);
    tool(format!("fix {}", address(source)));
    check(servers);
    target.client().check("GET key:0", r#""0""#);
}

/// A slot that no node has.
fn mend_a_lost_slot(servers: &[Server]) {
    // A heartbeat that was on its way can give a node the old owner again.
    wait_until("all have dropped it", || {
        servers.iter().filter(|it| !ask(it, "CLUSTER DELSLOTS 16383").is_error()).count() == 0
    });
    let answers = servers[0].dir().join("answers.txt");
    fs::write(&answers, "yes\n").unwrap();
    let (_, output) = cli(&format!("--cluster fix {}", address(&servers[0])), File::open(answers).unwrap().into());
    assert!(output.contains("Covering slot 16383"), "{output}");
    check(servers);
}

#[test]
#[ignore = "scripts/test cluster"]
fn on_percore_alone() {
    live_through(Program::Percore);
}

#[test]
#[ignore = "scripts/test cluster"]
fn mixed_with_redis_7() {
    live_through(Program::Redis7);
}

#[test]
#[ignore = "scripts/test cluster"]
fn mixed_with_redis_8() {
    live_through(Program::Redis8);
}

#[test]
#[ignore = "scripts/test cluster"]
fn the_script_runs_six_nodes_until_it_is_stopped() {
    let ports = Port::reserve_row(6);
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/cluster"));
    script.arg(ports[0].number.to_string()).env("PERCORE", Program::Percore.path()).stdout(Stdio::piped());
    let mut script = script.spawn().unwrap();
    let mut lines = BufReader::new(script.stdout.take().unwrap()).lines().map_while(Result::ok);
    let is_up = lines.any(|line| line.contains("The cluster is up"));
    let (_, said) = cli(&format!("-c -p {} INCR key:0", ports[5].number), Stdio::null());
    // SAFETY: `kill` touches no memory, and the id is that of a child which has not been reaped.
    unsafe { libc::kill(script.id() as i32, libc::SIGTERM) };
    assert!(script.wait().unwrap().success() && is_up);
    assert_eq!(said, "1\n");
    wait_until("all have stopped", || ports.iter().all(|port| Client::connect(("127.0.0.1", port.number)).is_err()));
}
