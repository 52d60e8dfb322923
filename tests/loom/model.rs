//! Two real cores under loom: `scripts/test loom`.
//!
//! Each core has a client with a few requests, and sleeps as the event loop does. Loom tries every interleaving of up to
//! `LOOM_MAX_PREEMPTIONS` pre-emptions (1), and every stale read. A lost wake-up shows as a deadlock, two holders of
//! a shard as a race, and a gap in the tickets as replies that fit no one order. An argument picks a case by name.
//!
//! Loom sees what is in `percore::sync`. It does not see other counts or locks, which order no less than it assumes.

#[allow(dead_code, reason = "the simulation uses more of it")]
#[path = "../simulation/machine.rs"]
mod machine;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::vec::Drain;

use loom::sync::{Condvar, Mutex};
use machine::Machine;
use percore::aof::Unwritten;
use percore::clients::Waker;
use percore::config::Config;
use percore::connection::Core;
use percore::keyspace::Destinations;
use percore::order::{Job, Needs, Next, Order};
use percore::propagation::StreamSink;
use percore::server::Server;
use support::Reply;

const STACK_WORDS: usize = 64 << 10;

struct Case {
    name: &'static str,
    /// What each core's client sends, and how many replies it waits for. The keys `a` and `b` are on different shards.
    clients: [(&'static str, usize); 2],
    /// The replies of both that some one order gives.
    outcomes: &'static [&'static str],
}

const CASES: [Case; 9] = [
    Case {
        name: "split",
        clients: [("MSET a 1 b 1", 1), ("MGET a b", 1)],
        outcomes: &["OK | [nil, nil]", r#"OK | ["1", "1"]"#],
    },
    Case { name: "joint", clients: [("MSETNX a 1 b 1", 1), ("MSETNX b 2 a 2", 1)], outcomes: &["1 | 0", "0 | 1"] },
    Case {
        name: "barrier",
        clients: [("CONFIG SET min-replicas-to-write 1\nGET a", 2), ("INCR a", 1)],
        outcomes: &[r#"OK "1" | 1"#, "OK nil | -NOREPLICAS Not enough good replicas to write."],
    },
    Case { name: "resume", clients: [("BLPOP a 0", 1), ("RPUSH a x", 1)], outcomes: &[r#"["a", "x"] | 1"#] },
    Case {
        name: "propagator",
        clients: [("SUBSCRIBE c\nUNSUBSCRIBE", 2), ("PUBLISH c x", 1)],
        outcomes: &[
            r#"["subscribe", "c", 1] ["unsubscribe", "c", 0] | 0"#,
            r#"["subscribe", "c", 1] ["message", "c", "x"] ["unsubscribe", "c", 0] | 1"#,
        ],
    },
    Case {
        name: "link",
        clients: [("BLPOP a b 0", 1), ("RPUSH a x\nLLEN a", 2)],
        outcomes: &[r#"["a", "x"] | 1 0"#, r#"["a", "x"] | 1 1"#],
    },
    Case {
        name: "reservation",
        clients: [("MSETNX a 1 b 1", 1), ("SET c 2\nGET a", 2)],
        outcomes: &["1 | OK nil", r#"1 | OK "1""#],
    },
    Case {
        name: "chain",
        clients: [("MULTI\nINCR a\nSORT b BY x*\nEXEC", 4); 2],
        outcomes: &[
            "OK QUEUED QUEUED [1, []] | OK QUEUED QUEUED [2, []]",
            "OK QUEUED QUEUED [2, []] | OK QUEUED QUEUED [1, []]",
        ],
    },
    Case { name: "aof", clients: [("SET a 1", 1), ("GET a", 1)], outcomes: &["OK | nil", r#"OK | "1""#] },
];

/// Stands in for the AOF's writer: the second core says that the file has what this has been given.
struct Sink {
    unreleased: Arc<AtomicU64>,
    event_fd: Arc<EventFd>,
}

impl StreamSink for Sink {
    fn append(&mut self, chunks: Drain<Arc<[u8]>>, start: u64) {
        self.unreleased.store(start + chunks.map(|chunk| chunk.len() as u64).sum::<u64>(), Relaxed);
        self.event_fd.notify();
    }
}

#[derive(Default)]
struct EventFd {
    has_rung: Mutex<bool>,
    rung: Condvar,
}

impl EventFd {
    fn notify(&self) {
        *self.has_rung.lock().unwrap() = true;
        self.rung.notify_one();
    }

    fn wait(&self) {
        let mut has_rung = self.has_rung.lock().unwrap();
        while !std::mem::take(&mut *has_rung) {
            has_rung = self.rung.wait(has_rung).unwrap();
        }
    }
}

struct Scene {
    server: Arc<Server>,
    order: Arc<Order>,
    /// Where the AOF's stream ends, until that has been released.
    unreleased: Arc<AtomicU64>,
    event_fds: [Arc<EventFd>; 2],
    /// Hidden from loom, so that it orders nothing.
    waiting_clients: AtomicUsize,
}

impl Scene {
    /// Runs a core until both clients have their replies, and returns its own client's.
    fn serve(&self, index: usize, core: &mut Core, mut replies_left: usize) -> String {
        let mut heard = Vec::new();
        let mut busy_turns = 0;
        while self.waiting_clients.load(Relaxed) > 0 {
            if index == 1 && self.unreleased.load(Relaxed) > 0 {
                self.order.release(self.unreleased.swap(0, Relaxed), Unwritten::Wait);
            }
            let has_progressed = core.turn();
            // A core may poll for the other to take a ticket or to end its planning.
            busy_turns = if has_progressed { busy_turns + 1 } else { 0 };
            if busy_turns > 1 {
                loom::thread::yield_now();
            }
            machine::flush(core, |_, mut bytes| {
                while let Ok(reply) = Reply::read(&mut bytes) {
                    heard.push(reply.to_string());
                    if !reply.to_string().contains("message") {
                        replies_left -= 1;
                        self.waiting_clients.fetch_sub((replies_left == 0).into(), Relaxed);
                    }
                }
            });
            if !has_progressed && !core.help() && self.waiting_clients.load(Relaxed) > 0 {
                self.server.mailboxes.park(index);
                if core.has_work() {
                    loom::thread::yield_now()
                } else {
                    self.event_fds[index].wait()
                }
                self.server.mailboxes.unpark(index);
            }
        }
        self.event_fds[1 - index].notify();
        heard.join(" ")
    }
}

struct OnLoomThread(Core);

// SAFETY: all of loom's threads are one thread of the host.
unsafe impl Send for OnLoomThread {}

/// Plays one interleaving, and returns which outcome it had.
fn play(case: &'static Case, plan: &numa::Plan) -> usize {
    let event_fds: [Arc<EventFd>; 2] = Default::default();
    let wakers = event_fds.clone().map(|event_fd| Box::new(move || event_fd.notify()) as Waker);
    let mut machine = Machine::with_wakers(plan.clone(), Config { databases: 1, ..Config::default() }, wakers);
    let unreleased = Arc::<AtomicU64>::default();
    if case.name == "aof" {
        let mut sink = Some(Box::new(Sink { unreleased: unreleased.clone(), event_fd: event_fds[1].clone() }));
        machine.cores[0].start(Job::new(Needs::exclusive(&machine.server), move |job| {
            job.context.propagator().log.aof.attach(sink.take().unwrap(), 0);
            job.amend().logs = Destinations::AOF;
            Next::Never
        }));
    }
    // The first slice of each shard's maintenance jobs would only multiply the interleavings.
    while machine.cores.iter_mut().any(|core| core.turn()) {}
    for (index, (requests, _)) in case.clients.iter().enumerate() {
        let slot = machine.connect(index);
        machine.cores[index].connections.received(slot, format!("{requests}\n").as_bytes());
    }
    let Machine { server, order, cores, .. } = machine;
    let scene = Arc::new(Scene { server, order, unreleased, event_fds, waiting_clients: AtomicUsize::new(2) });
    let start = |(index, core): (usize, Core)| {
        let (scene, mut core) = (scene.clone(), OnLoomThread(core));
        spawn(move || (scene.serve(index, &mut core.0, case.clients[index].1), core))
    };
    let threads: Vec<_> = cores.into_iter().enumerate().map(start).collect();
    let ends: Vec<_> = threads.into_iter().map(|thread| thread.join().unwrap()).collect();
    let outcome = format!("{} | {}", ends[0].0, ends[1].0);
    case.outcomes.iter().position(|known| *known == outcome).unwrap_or_else(|| panic!("no order gives {outcome}"))
}

fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> loom::thread::JoinHandle<T> {
    loom::thread::Builder::new().stack_size(STACK_WORDS).spawn(work).unwrap()
}

fn main() {
    // A pause by the clock would make an interleaving unrepeatable.
    percore::fiber::simulate(|_| false);
    let wanted = std::env::args().nth(1).unwrap_or_default();
    for case in CASES.iter().filter(|case| case.name.contains(&wanted)) {
        let mut model = loom::model::Builder::new();
        (model.preemption_bound, model.max_branches) = (model.preemption_bound.or(Some(1)), 100_000);
        let counts: Arc<Vec<AtomicU64>> = Arc::new(case.outcomes.iter().map(|_| AtomicU64::new(0)).collect());
        let (plan, tally) = (Arc::new(machine::plan(2, 1)), counts.clone());
        model.check(move || {
            let plan = plan.clone();
            tally[spawn(move || play(case, &plan)).join().unwrap()].fetch_add(1, Relaxed);
        });
        println!("{}: interleavings for each outcome: {counts:?}", case.name);
        assert!(counts.iter().all(|count| count.load(Relaxed) > 0), "the model is too narrow to reach every outcome");
    }
}
