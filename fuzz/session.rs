//! A fresh server in memory for each input, with two clients.

use std::sync::LazyLock;

use percore::config::{Config, Guard};
use percore::connection::ConnectionId;
use percore::order::{Job, JobContext, Needs, Next};
use percore::types::Holder;
use support::{Reply, Request, encode};

use crate::machine::{self, Machine, START_MS};

static PLANS: LazyLock<[numa::Plan; 2]> = LazyLock::new(|| [1, 3].map(|shards| machine::plan(shards, 1)));

/// Big enough for every layout of a value, and small enough for an input to take milliseconds.
fn config(has_tiny_blocks: bool) -> Config {
    let mut config = Config {
        enable_debug_command: Guard::Yes,
        proto_max_bulk_len: 1 << 20,
        lua_memory_limit: 16 << 20,
        busy_reply_threshold_ms: 50,
        rdbchecksum: false,
        databases: 3,
        save: Vec::new(),
        ..Config::default()
    };
    let limits = percore::config::Setting::all().iter().filter(|setting| {
        has_tiny_blocks && (setting.name().ends_with("-entries") || setting.name() == "list-max-listpack-size")
    });
    limits.for_each(|setting| setting.set(&mut config, b"3").expect("a valid limit"));
    config
}

pub struct Session {
    machine: Machine,
    /// The core of each client, its connection's id until it is closed, and what it has yet to read.
    clients: [(usize, Option<ConnectionId>, Vec<u8>); 2],
    now_ms: u64,
}

impl Session {
    /// The low bits of `variant` choose the number of shards and the size of blocks.
    pub fn new(variant: u8) -> Session {
        let mut machine = Machine::on(PLANS[usize::from(variant & 1)].clone(), config(variant & 2 != 0));
        let clients = [0, machine.cores.len() - 1].map(|core| (core, Some(machine.connect(core)), Vec::new()));
        Session { machine, clients, now_ms: START_MS }
    }

    /// Whether a script ran for too long, which ends the session.
    pub fn is_over(&self) -> bool {
        self.machine.server.is_stopping()
    }

    /// Has a request arrive, and nothing run yet. A client that was closed connects again.
    pub fn queue(&mut self, client: usize, request: impl Request) {
        let (core, slot, _) = &mut self.clients[client];
        let slot = *slot.get_or_insert_with(|| self.machine.connect(*core));
        self.machine.cores[*core].connections.received(slot, &encode(request));
    }

    /// Sends a request, and returns all that its client then hears.
    pub fn send(&mut self, client: usize, request: impl Request) -> Vec<Reply> {
        self.queue(client, request);
        self.settle();
        let heard = std::mem::take(&mut self.clients[client].2);
        let mut rest = &heard[..];
        std::iter::from_fn(|| (!rest.is_empty()).then(|| Reply::read(&mut rest).expect("replies are RESP"))).collect()
    }

    /// The one reply to a request of the first client.
    pub fn call(&mut self, request: impl Request) -> Reply {
        let [reply] = self.send(0, request).try_into().expect("one reply");
        reply
    }

    /// Drops both clients, whatever state they are in.
    pub fn hang_up(&mut self) {
        for (core, slot, _) in &self.clients {
            slot.iter().for_each(|&slot| self.machine.cores[*core].connections.input_ended(slot));
        }
        self.settle();
        self.clients.iter_mut().for_each(|(_, slot, heard)| (*slot, *heard) = (None, Vec::new()));
    }

    /// Lets time pass, and background work run.
    pub fn wait(&mut self, elapsed_ms: u64) {
        self.now_ms += elapsed_ms;
        for core in &mut self.machine.cores {
            core.connections.set_time(self.now_ms);
            core.background();
        }
        self.settle();
    }

    /// Does some work with every shard in hand.
    pub fn with_everything(&mut self, mut work: impl FnMut(&mut JobContext) + Send + 'static) {
        self.machine.cores[0].start(Job::new(Needs::exclusive(&self.machine.server), move |job| {
            work(job);
            Next::Never
        }));
        self.settle();
    }

    fn settle(&mut self) {
        let Machine { server, cores, .. } = &mut self.machine;
        let mut is_busy = true;
        while std::mem::take(&mut is_busy) {
            for (index, core) in cores.iter_mut().enumerate() {
                is_busy |= core.turn();
                if server.is_busy() {
                    server.stop();
                }
                while let Some(directive) = core.connections.next_directive() {
                    use percore::connection::Directive::{Close, Send};
                    let (Send(slot, _) | Close(slot)) = directive;
                    let client = self.clients.iter_mut().find(|client| (client.0, client.1) == (index, Some(slot)));
                    match directive {
                        Send(_, bytes) => {
                            client.into_iter().for_each(|client| client.2.extend(&bytes));
                            core.connections.sent(slot, bytes, true);
                        }
                        Close(_) => {
                            client.into_iter().for_each(|client| *client = (index, None, Vec::new()));
                            core.connections.closed(slot);
                        }
                    }
                    is_busy = true;
                }
            }
        }
    }

    /// The name and the `DUMP` of each key in the first database.
    pub fn dumps(&mut self) -> Vec<(Vec<u8>, Vec<u8>)> {
        let keys = self.call("KEYS *");
        let dump = |key: &Reply| (key.bytes().to_vec(), self.call([b"DUMP", key.bytes()]).bytes().to_vec());
        keys.items().iter().map(dump).collect()
    }

    /// A short request can make a sketch of gigabytes, which takes no time until it is saved.
    pub fn delete_vast_values(&mut self) {
        self.with_everything(|job| {
            for db in 0..job.rules.config.databases {
                job.keys.in_db(db as u16, |keys| {
                    let mut vast = Vec::new();
                    keys.scan(0, usize::MAX, |entry| {
                        vast.extend((entry.stored().saved_bytes() > 8 << 20).then(|| entry.key().to_vec()));
                    });
                    for key in vast {
                        keys.delete(&key);
                    }
                });
            }
        });
    }

    /// Whatever the server holds, it can load again, and finds the same.
    pub fn check_that_values_reload(&mut self) {
        self.delete_vast_values();
        for (key, payload) in self.dumps() {
            self.call([b"PERSIST", &key[..]]);
            let contents = self.contents(&key);
            assert_eq!(self.call([b"RESTORE", &key[..], b"0", &payload, b"REPLACE"]).to_string(), "OK");
            assert_eq!(self.contents(&key), contents);
        }
    }

    /// The digest of a series covers its rules, which a `DUMP` leaves out.
    fn contents(&mut self, key: &[u8]) -> Reply {
        match self.call([b"TYPE", key]).bytes() {
            b"TSDB-TYPE" => self.call([b"TS.RANGE", key, b"-", b"+"]),
            _ => self.call([b"DEBUG", &b"DIGEST-VALUE"[..], key]),
        }
    }
}
