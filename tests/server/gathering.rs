//! Local connections move to one core under a light load, and home again, without losing a byte.

use support::{Client, Server, wait_until};

/// Enough moves to show that the connections have gathered.
const SEVERAL_MOVES: u64 = 4;

/// The core of each connection, in the order of their ids.
fn cores(client: &mut Client) -> Vec<String> {
    let list = client.call("CLIENT LIST").text();
    list.split_whitespace().filter_map(|field| field.strip_prefix("io-thread=")).map(String::from).collect()
}

fn moves(client: &mut Client) -> u64 {
    client.info("percore").number("moved_connections")
}

/// Clients that take turns, each to increment a counter of its own.
struct LightLoad {
    clients: [Client; 18],
    count: u64,
}

impl LightLoad {
    fn connect(server: &Server) -> LightLoad {
        let mut clients = [(); 18].map(|()| server.client());
        for client in &mut clients {
            client.check("PING", "PONG");
            client.send_bytes(b"INCR");
        }
        LightLoad { clients, count: 0 }
    }

    /// Each client sends a request and half of the next, so that some input is always on its way or unparsed.
    fn run(&mut self, turns: usize) {
        for _ in 0..turns {
            self.count += 1;
            for (index, client) in self.clients.iter_mut().enumerate() {
                client.send_bytes(format!(" count:{index}\r\nINCR").as_bytes());
                client.check_next(&self.count.to_string());
            }
        }
    }
}

#[test]
fn connections_gather_under_a_light_load_and_then_go_home() {
    let server = Server::percore().start();
    let mut watcher = server.resp3_client();
    let mut load = LightLoad::connect(&server);
    let homes = cores(&mut watcher);
    assert!(homes.iter().any(|core| *core != homes[0]));
    wait_until("connections have moved", || {
        load.run(50);
        assert_eq!(cores(&mut watcher)[0], homes[0], "one that speaks RESP3 stays");
        moves(&mut watcher) >= SEVERAL_MOVES
    });
    wait_until("all are home", || cores(&mut watcher) == homes);
    load.run(1);
}

#[test]
fn none_moves_if_gathering_is_off() {
    let server = Server::percore().set("gather-connections", 0).start();
    let control = Server::percore().set("gather-connections", 1).start();
    let mut watcher = server.resp3_client();
    let mut control_watcher = control.resp3_client();
    let mut load = LightLoad::connect(&server);
    let mut control_load = LightLoad::connect(&control);
    // Both get the same load, in turn, for as long as it takes to move the control's connections.
    wait_until("the control's connections have moved", || {
        load.run(50);
        control_load.run(50);
        moves(&mut control_watcher) >= SEVERAL_MOVES
    });
    assert_eq!(moves(&mut watcher), 0);
}
