//! Interleavings that are too narrow to leave to a seed.

use percore::config::Config;
use percore::connection::ConnectionId;

use crate::machine::{self, Machine};

#[test]
fn a_kill_reaches_a_connection_at_any_point_of_its_move() {
    let ask = |machine: &mut Machine, core: usize, slot: ConnectionId, requests: &str| {
        machine.cores[core].connections.received(slot, requests.as_bytes());
        while machine.cores.iter_mut().fold(false, |any, core| core.turn(&mut |_| ()) | any) {}
        let mut replies = Vec::new();
        machine::flush(&mut machine.cores[core], |_, bytes| replies.extend_from_slice(bytes));
        replies
    };
    for fatal_step in 0..3 {
        let mut machine = Machine::new(2, 1, Config::default());
        let (victim, killer) = (machine.connect(0), machine.connect(1));
        let kill_at = |machine: &mut Machine, step| {
            assert!(step != fatal_step || ask(machine, 1, killer, "CLIENT KILL ID 1\r\n") == b":1\r\n");
        };
        machine.cores[0].connections.gather_on(Some(1));
        ask(&mut machine, 0, victim, &"PING\r\n".repeat(10));
        assert_eq!(machine.cores[0].connections.next_leaver(), Some(victim));
        kill_at(&mut machine, 0);
        let moving = machine.cores[0].connections.release(victim);
        kill_at(&mut machine, 1);
        let slot = machine.cores[1].connections.welcome(moving);
        kill_at(&mut machine, 2);
        ask(&mut machine, 1, killer, "PING\r\n");
        assert_eq!(machine.connect(1), slot, "it has been closed, and its slot is free");
    }
}

#[test]
fn a_wait_and_a_write_that_arrive_in_one_turn_run_in_the_order_of_arrival() {
    let mut machine = Machine::new(3, 1, Config::default());
    let (waiter, writer) = (machine.connect(0), machine.connect(0));
    machine.cores[0].connections.received(waiter, b"BLPOP key 0\r\n");
    machine.cores[0].connections.received(writer, b"SET key text\r\n");
    while machine.cores.iter_mut().fold(false, |any, core| core.turn(&mut |_| ()) | any) {}
    let mut replies = Vec::new();
    machine::flush(&mut machine.cores[0], |slot, bytes| replies.push((slot, bytes.to_vec())));
    assert_eq!(replies, [(writer, b"+OK\r\n".to_vec())]);
}
