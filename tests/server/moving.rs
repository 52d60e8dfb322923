//! Connections move to the cores of their keys, without losing a byte.

use percore::keyspace::{shard_of, slot_of};
use support::{Client, Server, wait_until};

const SHARDS: usize = 3;
const CLIENTS: usize = 18;

/// Clients that each increment a counter of their own. The counters are spread evenly over the shards.
pub struct Counters {
    clients: Vec<Client>,
    keys: Vec<String>,
    /// The shards of those.
    shards: Vec<usize>,
    ids: Vec<i64>,
    count: u64,
}

impl Counters {
    /// No client starts on the core of its counter.
    pub fn connect(mut connect: impl FnMut() -> Client) -> Counters {
        let mut clients: Vec<_> = (0..CLIENTS).map(|_| connect()).collect();
        let mut counters =
            Counters { clients: Vec::new(), keys: Vec::new(), shards: Vec::new(), ids: Vec::new(), count: 0 };
        for (index, client) in clients.iter_mut().enumerate() {
            let line = client.call("CLIENT INFO").text();
            let shard = (field(&line, "io-thread=") as usize + 1) % SHARDS;
            let mut keys = (0..).map(|number| format!("count:{index}:{number}"));
            counters.keys.extend(keys.find(|key| shard_of(slot_of(key.as_bytes()), SHARDS) == shard));
            counters.shards.push(shard);
            counters.ids.push(field(&line, "id="));
            client.send_bytes(b"INCR");
        }
        Counters { clients, ..counters }
    }

    /// So many clients at once send a request and half of the next, so that some input is always unparsed.
    fn run(&mut self, turns: usize, at_once: usize) {
        for _ in 0..turns {
            self.count += 1;
            for (clients, keys) in self.clients.chunks_mut(at_once).zip(self.keys.chunks(at_once)) {
                for (client, key) in clients.iter_mut().zip(keys) {
                    client.send_bytes(format!(" {key}\r\nINCR").as_bytes());
                }
                for client in clients {
                    client.check_next(&self.count.to_string());
                }
            }
        }
    }

    /// Runs them all together, until each has been seen on the core of its counter. The server allows `DEBUG`.
    pub fn run_until_each_has_moved(&mut self, server: &Server) {
        let mut watcher = server.client();
        let mut unmoved: Vec<_> = self.ids.iter().copied().zip(self.shards.clone()).collect();
        wait_until("each connection has been on the core of its key", || {
            self.run(10, CLIENTS);
            // These wait in their sockets together, however fast the server is.
            watcher.send("DEBUG SLEEP 0.002");
            self.run(1, CLIENTS);
            watcher.check_next("OK");
            let list = watcher.call("CLIENT LIST").text();
            for line in list.lines() {
                unmoved.retain(|&place| place != (field(line, "id="), field(line, "io-thread=") as usize));
            }
            unmoved.is_empty()
        });
        self.run(10, CLIENTS);
    }
}

/// A number in a line of `CLIENT LIST`.
fn field(line: &str, name: &str) -> i64 {
    line.split_whitespace().find_map(|field| field.strip_prefix(name)).unwrap().parse().unwrap()
}

#[test]
fn connections_go_to_their_keys_once_their_requests_overlap() {
    let server = Server::percore().set("gather-connections", 0).set("enable-debug-command", "yes").start();
    let moves = || server.client().info("percore").number("moved_connections");
    let mut counters = Counters::connect(|| server.resp3_client());
    counters.run(40, 1);
    assert_eq!(moves(), 0);
    counters.run_until_each_has_moved(&server);
    assert!(moves() >= CLIENTS as u64);
}
