//! Steps the cores of a server in seeded random interleavings, and checks each history against a model.
//!
//! A core that parks is stepped again only when the real one would wake, so a lost wake-up is a
//! history that never ends. `SIMULATION_SEEDS=100000 cargo test --release --test simulation` runs more.

mod aof_faults;
mod executor;
mod file_faults;
mod fragile;
mod machine;
mod model;

use std::collections::VecDeque;
use std::sync::atomic::Ordering;

use fastrand::Rng;
use percore::config::Config;
use percore::connection::{ConnectionId, MovingConnection};
use percore::resp::Replies;

use machine::{Machine, START_MS};
use model::{Event, Operation};

const CLIENTS: usize = 4;
const OPERATIONS: usize = 14;

fn command(random: &mut Rng, in_multi: bool) -> Vec<String> {
    const ANYWHERE: [&str; 14] = [
        "GET k",
        "SET k #",
        "INCR k",
        "MSET k # k # k #",
        "MGET k k k k",
        "MGET k k k",
        "DEL k k",
        "RENAME k k",
        "LPUSH l #",
        "LPUSH l #",
        "RPOP l",
        "LLEN l",
        "RPOPLPUSH l l",
        "DBSIZE",
    ];
    const ALONE: [&str; 5] = [
        "WATCH k",
        "BRPOPLPUSH l l 0.02",
        "BRPOPLPUSH l l 0.02",
        "CONFIG SET notify-keyspace-events KEA",
        "CONFIG SET timeout 0",
    ];
    let index = random.usize(..ANYWHERE.len() + if in_multi { 0 } else { ALONE.len() });
    let fill = |word| match word {
        "k" => format!("key{}", random.u8(..6)),
        "l" => format!("list{}", random.u8(..3)),
        "#" => random.u16(..).to_string(),
        _ => word.to_owned(),
    };
    ANYWHERE.iter().chain(&ALONE).nth(index).unwrap().split(' ').map(fill).collect()
}

fn operation(random: &mut Rng) -> Operation {
    if random.u8(..5) > 0 {
        return vec![command(random, false)];
    }
    let queued = (0..random.usize(..4)).map(|_| command(random, true));
    [vec!["MULTI".into()]].into_iter().chain(queued).chain([vec!["EXEC".into()]]).collect()
}

/// The length of the first `count` replies in `bytes`, if they are all there.
fn replies_len(bytes: &str, count: usize) -> Option<usize> {
    (0..count).try_fold(0, |at, _| {
        let line = &bytes[at..at + bytes[at..].find("\r\n")?];
        let after = at + line.len() + 2;
        match (&line[..1], line[1..].parse::<usize>()) {
            ("$", Ok(len)) => Some(after + len + 2).filter(|&end| end <= bytes.len()),
            ("*", Ok(len)) => Some(after + replies_len(&bytes[after..], len)?),
            _ => Some(after),
        }
    })
}

#[derive(Default)]
struct Client {
    core: usize,
    slot: ConnectionId,
    /// There while it is between two cores.
    moving: Option<MovingConnection>,
    unsent: VecDeque<u8>,
    unanswered: VecDeque<(Operation, usize)>,
    received: String,
    events: Vec<Event>,
}

struct Simulation {
    machine: Machine,
    clients: Vec<Client>,
    parked: Vec<bool>,
    random: Rng,
    now_ms: u64,
    steps: usize,
}

impl Simulation {
    fn new(seed: u64) -> Simulation {
        let mut random = Rng::with_seed(seed);
        let shards = [1, 2, 3, 7][random.usize(..4)];
        let mut machine = Machine::new(shards, random.usize(1..=2), Config::default());
        let mut connect = |core| Client { core, slot: machine.connect(core), ..Client::default() };
        let clients = (0..CLIENTS).map(|_| connect(random.usize(..shards))).collect();
        Simulation { machine, clients, parked: vec![false; shards], random, now_ms: START_MS, steps: 0 }
    }

    fn run(mut self) -> Option<Vec<Vec<Event>>> {
        while self.clients.iter().any(|client| client.events.len() < OPERATIONS) {
            self.steps += 1;
            match self.random.u8(..23) {
                _ if self.steps > 1_000_000 => return None,
                0 => self.write(),
                1..4 => self.transmit(),
                // Time passes only for the waits: if it woke the cores for their maintenance jobs, it would hide a lost wake-up.
                4 if self.random.u8(..8) == 0 => self.now_ms += 1,
                5..8 => self.move_connection(),
                _ => self.step_core(),
            }
        }
        Some(self.clients.into_iter().map(|client| client.events).collect())
    }

    /// A client writes a few more operations, without waiting for earlier replies.
    fn write(&mut self) {
        let client = &mut self.clients[self.random.usize(..CLIENTS)];
        let room = (OPERATIONS - client.events.len()).min(self.random.usize(1..6));
        while client.unanswered.len() < room {
            let (operation, mut bytes) = (operation(&mut self.random), Replies::default());
            operation.iter().for_each(|words| bytes.bulks(words));
            client.unsent.extend(bytes.to_vec());
            client.unanswered.push_back((operation, self.steps));
        }
    }

    fn transmit(&mut self) {
        let client = &mut self.clients[self.random.usize(..CLIENTS)];
        if client.moving.is_some() {
            return;
        }
        let bytes: Vec<u8> = client.unsent.drain(..client.unsent.len().min(self.random.usize(1..400))).collect();
        if !bytes.is_empty() {
            self.machine.cores[client.core].connections.received(client.slot, &bytes);
            self.machine.wakers[client.core].store(true, Ordering::Relaxed);
        }
    }

    /// One step of a move. The cores need not agree on where connections gather.
    fn move_connection(&mut self) {
        let cores = self.parked.len();
        let index = self.random.usize(..cores);
        let connections = &mut self.machine.cores[index].connections;
        let is_due = |moving: &mut MovingConnection| moving.destination == index;
        match self.random.u8(..3) {
            0 => return connections.gather_on(Some(self.random.usize(..=cores)).filter(|&core| core < cores)),
            1 => {
                let Some(slot) = connections.next_leaver() else { return };
                let moving = connections.release(slot);
                Client::at(&mut self.clients, index, slot).moving = Some(moving);
            }
            _ => {
                let client = &mut self.clients[self.random.usize(..CLIENTS)];
                let Some(moving) = client.moving.take_if(is_due) else { return };
                (client.core, client.slot) = (index, connections.welcome(moving));
            }
        }
        self.machine.wakers[index].store(true, Ordering::Relaxed);
    }

    fn step_core(&mut self) {
        let index = self.random.usize(..self.parked.len());
        let (core, mailboxes) = (&mut self.machine.cores[index], &self.machine.server.mailboxes);
        let times_out = core.next_timeout_ms() <= self.now_ms;
        if self.parked[index] && !self.machine.wakers[index].swap(false, Ordering::Relaxed) && !times_out {
            return;
        }
        self.parked[index] = false;
        mailboxes.unpark(index);
        core.connections.set_time(self.now_ms);
        match self.random.u8(..12) {
            0 | 1 => _ = core.dispatch(),
            2 | 3 => _ = core.work(&mut |_| ()),
            4 | 5 => _ = core.collect(),
            6 => _ = core.help(&mut |_| ()),
            7 => _ = core.turn(&mut |_| ()),
            8 if core.background_due_ms() <= self.now_ms => core.background(&mut |_| ()),
            9 => self.parked[index] = !core.has_work(),
            _ => machine::flush(core, |slot, bytes| Client::at(&mut self.clients, index, slot).read(bytes, self.steps)),
        }
        if self.parked[index] {
            mailboxes.park(index);
        }
    }
}

impl Client {
    fn at(clients: &mut [Client], core: usize, slot: ConnectionId) -> &mut Client {
        let is_there = |client: &&mut Client| client.moving.is_none() && (client.core, client.slot) == (core, slot);
        clients.iter_mut().find(is_there).unwrap()
    }

    fn read(&mut self, bytes: &[u8], answered_at: usize) {
        self.received += str::from_utf8(bytes).unwrap();
        while let Some(len) =
            self.unanswered.front().and_then(|(operation, _)| replies_len(&self.received, operation.len()))
        {
            let (operation, sent_at) = self.unanswered.pop_front().unwrap();
            self.events.push(Event { operation, reply: self.received.drain(..len).collect(), sent_at, answered_at });
        }
    }
}

#[test]
fn every_history_has_one_order() {
    for seed in 0..std::env::var("SIMULATION_SEEDS").map_or(400, |seeds| seeds.parse().unwrap()) {
        let history =
            Simulation::new(seed).run().unwrap_or_else(|| panic!("seed {seed}: some request is never answered"));
        assert!(model::is_linearizable(&history), "seed {seed}: no order explains {history:#?}");
    }
}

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

#[test]
fn the_checker_refuses_half_an_mset() {
    let event = |words: &str, reply: &str| {
        let operation = vec![words.split(' ').map(String::from).collect()];
        vec![Event { operation, reply: reply.into(), sent_at: 0, answered_at: 1 }]
    };
    let with = |reply| model::is_linearizable(&[event("MSET a 1 b 1", "+OK\r\n"), event("MGET a b", reply)]);
    assert!(with("*2\r\n$-1\r\n$-1\r\n") && with("*2\r\n$1\r\n1\r\n$1\r\n1\r\n"));
    assert!(!with("*2\r\n$1\r\n1\r\n$-1\r\n"));
}
