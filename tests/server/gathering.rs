//! Local connections move to one core under a light load, and home again, without losing a byte.

use support::{Client, Server, wait_until};

/// The core of each connection, in the order of their ids.
fn cores(client: &mut Client) -> Vec<String> {
    let list = client.call("CLIENT LIST").text();
    list.split_whitespace().filter_map(|field| field.strip_prefix("io-thread=")).map(String::from).collect()
}

/// Each client sends a request and half of the next, so that some input is always on its way or unparsed.
fn count_up(clients: &mut [Client], count: &mut u64) {
    *count += 1;
    for (index, client) in clients.iter_mut().enumerate() {
        client.send_bytes(format!(" count:{index}\r\nINCR").as_bytes());
        client.check_next(&count.to_string());
    }
}

#[test]
fn connections_gather_under_a_light_load_and_then_go_home() {
    let server = Server::percore().start();
    let (mut watcher, mut clients) = (server.resp3_client(), [(); 18].map(|()| server.client()));
    clients.iter_mut().for_each(|client| client.check("PING", "PONG"));
    let (homes, mut count) = (cores(&mut watcher), 0);
    assert!(homes.iter().any(|core| *core != homes[0]));
    clients.iter_mut().for_each(|client| client.send_bytes(b"INCR"));
    wait_until("connections have moved", || {
        (0..50).for_each(|_| count_up(&mut clients, &mut count));
        assert_eq!(cores(&mut watcher)[0], homes[0], "one that speaks RESP3 stays");
        watcher.info("percore").number("moved_connections") >= 4
    });
    wait_until("all are home", || cores(&mut watcher) == homes);
    count_up(&mut clients, &mut count);
}

#[test]
fn none_moves_if_gathering_is_off() {
    let server = Server::percore().set("gather-connections", 0).start();
    let (mut clients, mut count) = ([(); 18].map(|()| server.client()), 0);
    clients.iter_mut().for_each(|client| client.send_bytes(b"INCR"));
    (0..500).for_each(|_| count_up(&mut clients, &mut count));
    assert_eq!(server.client().info("percore").number("moved_connections"), 0);
}
