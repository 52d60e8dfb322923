//! What `INFO jointstats` says, by a clock that only the test moves.

use std::cell::Cell;

use percore::config::Config;
use percore::connection::ConnectionId;
use percore::keyspace::{shard_of, slot_of};

use crate::machine::{self, Machine};

const SHARDS: usize = 8;

thread_local! {
    static NOW_US: Cell<u64> = const { Cell::new(1) };
}

fn machine() -> Machine {
    percore::stats::ticks::simulate(|| NOW_US.get() * 1000);
    let mut machine = Machine::new(SHARDS, 1, Config::default());
    settle(&mut machine);
    machine
}

fn settle(machine: &mut Machine) {
    while machine.cores.iter_mut().fold(false, |any, core| core.turn() | any) {}
}

fn key_on(shard: usize) -> String {
    (0..).map(|number| format!("key{number}")).find(|key| shard_of(slot_of(key.as_bytes()), SHARDS) == shard).unwrap()
}

/// Has a new client's request take its ticket, and go no further.
fn post(machine: &mut Machine, core: usize, request: &str) {
    let client = machine.connect(core);
    machine.cores[core].connections.received(client, format!("{request}\r\n").as_bytes());
    assert!(machine.cores[core].dispatch());
}

/// Sends each line on the first core, and returns the replies.
fn ask(machine: &mut Machine, client: ConnectionId, requests: &str) -> String {
    machine.cores[0].connections.received(client, format!("{requests}\n").as_bytes());
    settle(machine);
    let mut replies = Vec::new();
    machine::flush(&mut machine.cores[0], |to, bytes| replies.extend(bytes.iter().filter(|_| to == client)));
    String::from_utf8(replies).unwrap()
}

fn rows(machine: &mut Machine) -> Vec<String> {
    let client = machine.connect(0);
    let info = ask(machine, client, "INFO jointstats");
    let mut rows = Vec::from_iter(info.lines().filter_map(|line| line.strip_prefix("jointstat_")).map(str::to_owned));
    rows.sort();
    rows
}

#[test]
fn a_hold_starts_with_its_first_shard_and_is_contended_once_another_waits() {
    for (reader_shard, contended_us) in [(0, 300), (5, 0)] {
        let mut machine = machine();
        // The second shard's core has taken its lease, and is slow.
        post(&mut machine, 1, &format!("GET {}", key_on(1)));
        post(&mut machine, 0, &format!("COPY {} {}", key_on(0), key_on(1)));
        NOW_US.set(NOW_US.get() + 70);
        machine.cores[0].work();
        NOW_US.set(NOW_US.get() + 500);
        post(&mut machine, 2, &format!("SET {} value", key_on(reader_shard)));
        NOW_US.set(NOW_US.get() + 300);
        settle(&mut machine);
        let row = format!("command_copy:calls=1,shards=2,held_usec=800,contended_usec={contended_us}");
        assert_eq!(rows(&mut machine), [row]);
    }
}

#[test]
fn only_the_calls_that_need_several_shards_are_charged() {
    let mut machine = machine();
    let client = machine.connect(0);
    let [a, b, c] = [1, 2, 3].map(key_on);
    let mut calls_of = |requests: &str| {
        ask(&mut machine, client, requests);
        let rows = rows(&mut machine);
        machine.server.stats.reset();
        Vec::from_iter(rows.iter().map(|row| row.split(",held").next().unwrap())).join(" ")
    };
    assert_eq!(calls_of(&format!("MSET {a} 1 {b} 2\nGET {c}\nCOPY {{tag}}a {{tag}}b")), "");
    let copies = format!("GET {c}\nCOPY {a} {b}\nGET {a}\nSUNION {a} {b} {c}\nCOPY {b} {c}");
    assert_eq!(calls_of(&copies), "command_copy:calls=2,shards=4 command_sunion:calls=1,shards=3");
    assert_eq!(calls_of(&format!("GET {c}\nRANDOMKEY\nGET {a}")), "command_randomkey:calls=1,shards=8");
    assert_eq!(calls_of(&format!("WATCH {a}\nMULTI\nSET {b} 1\nEXEC")), "command_exec:calls=1,shards=2");

    let digest = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
    assert_eq!(calls_of(&format!("EVALSHA {digest} 0")), "command_evalsha:calls=1,shards=8");
    assert_eq!(
        calls_of("EVAL 'return 1' 0"),
        format!("command_eval:calls=1,shards=8 script_{digest}:calls=1,shards=8")
    );
    assert_eq!(calls_of(&format!("EVALSHA {digest} 1 {a}")), "");
    let two_shards = format!("command_evalsha:calls=1,shards=2 script_{digest}:calls=1,shards=2");
    assert_eq!(calls_of(&format!("EVALSHA {digest} 2 {a} {b}")), two_shards);
}
