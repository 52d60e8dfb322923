//! How often the cores of an idle server wake, and that nothing is late for it.

use percore::config::Config;
use percore::connection::ConnectionId;
use percore::keyspace::{shard_of, slot_of};
use percore::stats::Rate;

use crate::machine::{self, Machine, START_MS};

const SHARDS: usize = 4;
const SLEEPER: usize = 2;

/// A machine whose cores get a turn only when they have work or a timer.
struct Clocked {
    machine: Machine,
    now_ms: u64,
    /// For each core, the milliseconds in which a timer has woken it.
    wakeups: [u64; SHARDS],
    client: ConnectionId,
}

impl Clocked {
    /// With a client on the first core, and idle for long enough to have noticed.
    fn new() -> Clocked {
        // Slices then end only when their work does.
        percore::stats::ticks::simulate(|| 0);
        let mut machine = Machine::new(SHARDS, 1, Config::default());
        let client = machine.connect(0);
        let mut clocked = Clocked { machine, now_ms: START_MS, wakeups: [0; SHARDS], client };
        clocked.pass(3000);
        clocked
    }

    fn settle(&mut self) {
        while self.machine.cores.iter_mut().fold(false, |any, core| core.turn() | any) {}
    }

    fn pass(&mut self, duration_ms: u64) {
        for _ in 0..duration_ms {
            self.now_ms += 1;
            self.machine.cores.iter_mut().for_each(|core| core.connections.set_time(self.now_ms));
            for (core, wakeups) in self.machine.cores.iter_mut().zip(&mut self.wakeups) {
                if core.background_due_ms() <= self.now_ms {
                    *wakeups += 1;
                    core.background();
                    machine::flush(core, |_, _| ());
                }
            }
            self.settle();
        }
    }

    fn ask_at(&mut self, core: usize, connection: ConnectionId, request: &str) -> String {
        self.machine.cores[core].connections.received(connection, format!("{request}\r\n").as_bytes());
        self.settle();
        let mut reply = Vec::new();
        machine::flush(&mut self.machine.cores[core], |_, bytes| reply.extend_from_slice(bytes));
        String::from_utf8(reply).unwrap().trim_end().into()
    }

    fn ask(&mut self, request: &str) -> String {
        self.ask_at(0, self.client, request)
    }

    /// The sleeper's wake-ups in the next ten seconds, with a request ten times a second if one is given.
    fn count_wakeups(&mut self, request: Option<&str>) -> u64 {
        self.wakeups = [0; SHARDS];
        for _ in 0..100 {
            if let Some(request) = request {
                self.ask(request);
            }
            self.pass(100);
        }
        self.wakeups[SLEEPER]
    }
}

/// A key on the sleeper's shard.
fn key() -> String {
    let mut keys = (0..).map(|number| format!("key{number}"));
    keys.find(|key| shard_of(slot_of(key.as_bytes()), SHARDS) == SLEEPER).unwrap()
}

#[test]
fn an_idle_core_wakes_once_a_second() {
    let mut clocked = Clocked::new();
    let waiter = clocked.machine.connect(SLEEPER);
    clocked.machine.connect(SLEEPER);
    assert_eq!(clocked.ask_at(SLEEPER, waiter, "BLPOP queue 0"), "");
    assert_eq!(clocked.ask(&format!("SET {} value EX 1000", key())), "+OK");
    clocked.pass(2000);
    assert_eq!(clocked.count_wakeups(None), 10);
    assert_eq!(clocked.count_wakeups(Some("INFO")), 10);
    assert_eq!(clocked.ask("CONFIG SET activedefrag yes"), "+OK");
    assert!(clocked.count_wakeups(None) >= 200);
}

#[test]
fn a_key_expires_on_time_wherever_in_the_sleep_it_was_set() {
    let mut clocked = Clocked::new();
    for (sleep_ms, ttl_ms) in [(1130, 1), (1370, 120), (1610, 990), (1850, 1040), (1990, 4321)] {
        for field in [false, true] {
            clocked.pass(sleep_ms);
            let key = key();
            clocked.ask(&match field {
                false => format!("SET {key} value PX {ttl_ms}"),
                true => format!("HSETEX {key} PX {ttl_ms} FIELDS 1 field value"),
            });
            clocked.pass(ttl_ms - 1);
            assert_eq!(clocked.ask("DBSIZE"), ":1");
            clocked.pass(52);
            assert_eq!(clocked.ask("DBSIZE"), ":0", "a TTL of {ttl_ms} ms");
        }
    }
}

#[test]
fn a_big_value_on_a_sleeping_shard_is_freed_at_once() {
    let mut clocked = Clocked::new();
    for batch in 0..100 {
        let members: String = (0..1000).map(|member| format!(" member:{batch}:{member}")).collect();
        assert_eq!(clocked.ask(&format!("SADD {}{members}", key())), ":1000");
    }
    clocked.pass(2100);
    assert_eq!(clocked.ask(&format!("UNLINK {}", key())), ":1");
    assert!(clocked.ask("INFO memory").contains("lazyfree_pending_objects:1"));
    clocked.pass(51);
    assert!(clocked.ask("INFO memory").contains("lazyfree_pending_objects:0"));
}

#[test]
fn a_sleeping_core_follows_a_new_timeout() {
    let mut clocked = Clocked::new();
    clocked.machine.connect(SLEEPER);
    clocked.pass(1500);
    assert_eq!(clocked.ask("CONFIG SET timeout 4"), "+OK");
    clocked.pass(2500);
    assert!(clocked.ask("INFO clients").contains("connected_clients:2"));
    clocked.pass(101);
    assert!(clocked.ask("INFO clients").contains("connected_clients:1"));
}

#[test]
fn the_rates_of_a_core_that_has_slept_are_of_the_last_second() {
    let mut clocked = Clocked::new();
    let client = clocked.machine.connect(SLEEPER);
    clocked.pass(20_350);
    let rate = |clocked: &Clocked| clocked.machine.server.stats.core(SLEEPER).rate(Rate::Requests).get();
    for _ in 0..50 {
        clocked.ask_at(SLEEPER, client, "PING");
    }
    clocked.pass(100);
    assert_eq!(rate(&clocked), 50);
    clocked.pass(1100);
    assert_eq!(rate(&clocked), 0);
}
