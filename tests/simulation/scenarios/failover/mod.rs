//! A master, its replicas and three Sentinels, through partitions, crashes, restarts and pauses.

mod appender;
mod group;
mod nemesis;

use self::appender::{Appender, KEYS};
use self::group::Group;
use crate::checks::survival::List;
use crate::seeds::{self, pick, reach, reach_if};
use crate::world::clock;

const CLIENTS: usize = 3;
/// How long a group that has all that it needs may take to serve again.
const RECOVERY_US: u64 = 60_000_000;
/// How often it is asked meanwhile whether it has.
const PATIENCE_US: u64 = 3_000_000;

#[test]
fn no_write_is_lost_that_replicas_have_acknowledged() {
    let goals = [
        "a failover",
        "a second failover",
        "a fault within a failover",
        "a server restarts without its data",
        "a Sentinel restarts",
        "a write is refused",
        "a write gets no answer",
        "too few servers are intact",
    ];
    seeds::run(60, &goals, || {
        let (servers, min_replicas) = pick(&[(3, 1), (3, 1), (3, 1), (3, 1), (3, 2), (2, 1), (4, 1), (5, 2)]);
        let mut trial = Trial::start(servers, min_replicas);
        let loss = trial.run();
        assert!(loss.is_none(), "{}\n{}", loss.unwrap_or_default(), trial.group.story());
    });
}

/// The control.
#[test]
fn without_the_setting_a_write_is_lost() {
    seeds::run(20, &["a write is lost"], || reach_if(Trial::start(3, 0).run().is_some(), "a write is lost"));
}

struct Trial {
    group: Group,
    clients: Vec<Appender>,
    lists: [List; KEYS.len()],
}

impl Trial {
    fn start(servers: usize, min_replicas: usize) -> Trial {
        let clients = (0..CLIENTS).map(Appender::new).collect();
        Trial { group: Group::start(servers, min_replicas), clients, lists: Default::default() }
    }

    /// Returns the first loss, if there is one.
    fn run(&mut self) -> Option<String> {
        assert!(self.recover(), "a new group takes no write\n{}", self.group.story());
        for _ in 0..fastrand::usize(1..=5) {
            self.hurry_clients();
            nemesis::strike(&mut self.group);
            self.await_next_fault();
        }
        self.group.mend();
        if self.recover() {
            self.read_last_master();
        } else if self.group.min_replicas > 0 {
            assert!(!self.group.has_enough_intact(), "the group never serves again\n{}", self.group.story());
            reach("too few servers are intact");
        }
        reach_if(self.group.failovers > 0, "a failover");
        reach_if(self.group.failovers > 1, "a second failover");
        self.lists.iter_mut().find_map(|list| list.loss.take())
    }

    /// Runs one step of the world and of each client. Time passes if there is nothing to do, but not beyond `until_us`.
    fn step(&mut self, until_us: u64) {
        let has_run = self.group.world.step();
        if has_run && !seeds::one_in(8) {
            return;
        }
        let mut has_sent = false;
        for client in &mut self.clients {
            has_sent |= client.step(&mut self.group, &mut self.lists);
        }
        self.group.collect_events();
        if !has_run && !has_sent {
            let due_us = self.clients.iter().map(|client| client.due_us).fold(until_us, u64::min);
            self.group.world.wait(due_us.saturating_sub(clock::now_us()));
        }
    }

    /// Has the next fault find writes at any stage of their way.
    fn hurry_clients(&mut self) {
        self.clients.iter_mut().for_each(Appender::hurry);
        let until_us = clock::now_us() + fastrand::u64(..pick(&[100, 1000, 10_000]));
        while clock::now_us() < until_us {
            self.step(until_us);
        }
    }

    /// That is after a while, or else at one of the steps of a failover.
    fn await_next_fault(&mut self) {
        let step =
            pick(&["+try-failover", "+elected-leader", "+selected-slave", "+promoted-slave", "+switch-master", ""]);
        let until_us = clock::now_us() + fastrand::u64(..pick(&[200_000, 3_000_000, 5_000_000]));
        let seen = self.group.count_events(step);
        while clock::now_us() < until_us && self.group.count_events(step) == seen {
            self.step(until_us);
        }
        reach_if(clock::now_us() < until_us, "a fault within a failover");
    }

    /// Runs until a write that is sent from now on has been acknowledged, and says whether one was.
    fn recover(&mut self) -> bool {
        let start_us = clock::now_us();
        let mut give_up_us = start_us + PATIENCE_US;
        while self.clients.iter().all(|client| client.last_success.sent_us < start_us) {
            if clock::now_us() >= give_up_us {
                if clock::now_us() >= start_us + RECOVERY_US || !self.group.may_yet_serve() {
                    return false;
                }
                give_up_us += PATIENCE_US;
            }
            self.step(give_up_us);
        }
        true
    }

    fn read_last_master(&mut self) {
        let successes = self.clients.iter().map(|client| client.last_success);
        let port = successes.max_by_key(|success| success.sent_us).expect("there are clients").port;
        for (key, list) in KEYS.iter().zip(&mut self.lists) {
            match self.group.read(port, key) {
                Some(numbers) => list.end_with(&numbers, port, clock::now_us()),
                None => return self.read_next_master(),
            }
        }
    }

    /// For when a failover was still under way.
    fn read_next_master(&mut self) {
        if self.recover() {
            self.read_last_master();
        }
    }
}
