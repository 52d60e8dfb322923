//! Interleavings that are too narrow to leave to a seed.

use std::collections::BTreeMap;

use percore::config::Config;
use percore::connection::ConnectionId;
use percore::keyspace::{shard_of, slot_of};
use percore::memory;

use crate::machine::{self, Machine};

/// Runs the cores until they rest, and returns all that `core` has to send, by connection.
fn settle(machine: &mut Machine, core: usize) -> BTreeMap<ConnectionId, String> {
    while machine.cores.iter_mut().fold(false, |any, core| core.turn() | any) {}
    let mut output = BTreeMap::<_, String>::new();
    machine::flush(&mut machine.cores[core], |id, bytes| {
        *output.entry(id).or_default() += str::from_utf8(bytes).unwrap()
    });
    output
}

fn ask(machine: &mut Machine, core: usize, id: ConnectionId, requests: &str) -> String {
    machine.cores[core].connections.received(id, requests.as_bytes());
    settle(machine, core).remove(&id).unwrap_or_default()
}

/// Moves a connection with a `PING` in its input from core 0 to core 1, and calls `disturb` with the number of each step
/// after it. Returns its new id.
fn move_by_steps(
    machine: &mut Machine,
    id: ConnectionId,
    mut disturb: impl FnMut(&mut Machine, usize),
) -> ConnectionId {
    machine.cores[0].connections.move_soon(id, 1);
    assert_eq!(ask(machine, 0, id, "PING\r\n"), "");
    assert_eq!(machine.cores[0].connections.next_leaver(), Some(id));
    disturb(machine, 0);
    assert!(settle(machine, 0).is_empty());
    let moving = machine.cores[0].connections.release(id);
    disturb(machine, 1);
    let id = machine.cores[1].connections.welcome(moving);
    disturb(machine, 2);
    id
}

#[test]
fn a_kill_reaches_a_connection_at_any_point_of_its_move() {
    for fatal_step in 0..3 {
        let mut machine = Machine::new(3, 1, Config::default());
        let (victim, killer) = (machine.connect(0), machine.connect(2));
        let slot = move_by_steps(&mut machine, victim, |machine, step| {
            assert!(step != fatal_step || ask(machine, 2, killer, "CLIENT KILL ID 1\r\n") == ":1\r\n");
        });
        settle(&mut machine, 1);
        assert_eq!(machine.connect(1), slot, "it has been closed, and its slot is free");
    }
}

#[test]
fn a_redirected_invalidation_reaches_a_connection_at_any_point_of_its_move() {
    const INVALIDATION: &str = ">2\r\n$10\r\ninvalidate\r\n*1\r\n$3\r\nkey\r\n";
    for chosen_step in 0..3 {
        let mut machine = Machine::new(3, 1, Config::default());
        let (recipient, cache) = (machine.connect(0), machine.connect(2));
        ask(&mut machine, 0, recipient, "HELLO 3\r\n");
        let recipient = move_by_steps(&mut machine, recipient, |machine, step| {
            if step == chosen_step {
                ask(machine, 2, cache, "CLIENT TRACKING ON REDIRECT 1\r\nGET key\r\nSET key text\r\n");
            }
        });
        let parts = if chosen_step < 2 { [INVALIDATION, "+PONG\r\n"] } else { ["+PONG\r\n", INVALIDATION] };
        assert_eq!(settle(&mut machine, 1)[&recipient], parts.concat());

        machine.cores[1].connections.move_soon(recipient, 0);
        assert_eq!(ask(&mut machine, 1, recipient, "PING\r\n"), "+PONG\r\n", "from then on it stays");
    }
}

#[test]
fn a_wait_and_a_write_that_arrive_in_one_turn_run_in_the_order_of_arrival() {
    let mut machine = Machine::new(3, 1, Config::default());
    let (waiter, writer) = (machine.connect(0), machine.connect(0));
    machine.cores[0].connections.received(waiter, b"BLPOP key 0\r\n");
    machine.cores[0].connections.received(writer, b"SET key text\r\n");
    while machine.cores.iter_mut().fold(false, |any, core| core.turn() | any) {}
    let mut replies = Vec::new();
    machine::flush(&mut machine.cores[0], |slot, bytes| replies.push((slot, bytes.to_vec())));
    assert_eq!(replies, [(writer, b"+OK\r\n".to_vec())]);
}

#[test]
fn reads_leave_nothing_behind_while_the_propagator_waits_for_a_slow_shard() {
    let key_on = |shard| ["a", "b"].into_iter().find(|key| shard_of(slot_of(key.as_bytes()), 2) == shard).unwrap();
    // Cores on different nodes never serve each other's shards.
    let mut machine = Machine::new(2, 2, Config::default());
    let [stuck, reader] = [machine.connect(0), machine.connect(0)];
    assert_eq!(ask(&mut machine, 0, stuck, "CONFIG SET notify-keyspace-events KEA\r\n"), "+OK\r\n");
    let mut ask_first_core = |id, request: String| {
        let core = &mut machine.cores[0];
        core.connections.received(id, request.as_bytes());
        while core.turn() {}
        let mut is_answered = false;
        machine::flush(core, |_, _| is_answered = true);
        is_answered
    };
    assert!(!ask_first_core(stuck, format!("SET {} 1\r\n", key_on(1))));
    let start_bytes = memory::allocated_by_thread();
    for _ in 0..10_000 {
        assert!(ask_first_core(reader, format!("GET {}\r\n", key_on(0))));
    }
    let grown_bytes = memory::allocated_by_thread() - start_bytes;
    assert!((1..200_000).contains(&grown_bytes), "{grown_bytes} bytes");
    assert_eq!(settle(&mut machine, 0)[&stuck], "+OK\r\n");
}

#[test]
fn a_request_that_arrives_in_pieces_beside_one_like_it_leaves_nothing_in_the_parser() {
    const REQUEST: &str = "*3\r\n$3\r\nSET\r\n$3\r\nkey\r\n$4\r\ntext\r\n";
    for cut in 1..REQUEST.len() {
        let mut machine = Machine::new(1, 1, Config::default());
        let (whole, pieced) = (machine.connect(0), machine.connect(0));
        assert_eq!(ask(&mut machine, 0, pieced, &REQUEST[..cut]), "");
        machine.cores[0].connections.received(whole, REQUEST.as_bytes());
        assert_eq!(ask(&mut machine, 0, pieced, &REQUEST[cut..]), "+OK\r\n");
        assert_eq!(ask(&mut machine, 0, pieced, "*1\r\n$4\r\nPING\r\n"), "+PONG\r\n", "cut at {cut}");
    }
}

#[test]
fn the_reply_to_a_blocked_subscriber_has_its_place_among_its_messages() {
    const MESSAGE: &str = ">3\r\n$7\r\nmessage\r\n$4\r\nnews\r\n$4\r\ntext\r\n";
    for shards in [1, 7] {
        let mut machine = Machine::new(shards, 1, Config::default());
        let (subscriber, writer) = (machine.connect(0), machine.connect(0));
        ask(&mut machine, 0, subscriber, "HELLO 3\r\nSUBSCRIBE news\r\n");
        for key in 'a'..='j' {
            let push = (format!("LPUSH {key} x\r\n"), format!("*2\r\n$1\r\n{key}\r\n$1\r\nx\r\n"));
            let publish = ("PUBLISH news text\r\n".to_owned(), MESSAGE.to_owned());
            for (first, second) in [(&push, &publish), (&publish, &push)] {
                assert_eq!(ask(&mut machine, 0, subscriber, &format!("BLPOP {key} 0\r\n")), "");
                let pipeline = format!("MGET 1 2 3 4 5 6 7 8 9\r\n{}COPY 1 2\r\n{}", first.0, second.0);
                machine.cores[0].connections.received(writer, pipeline.as_bytes());
                assert_eq!(settle(&mut machine, 0)[&subscriber], format!("{}{}", first.1, second.1));
            }
        }
    }
}
