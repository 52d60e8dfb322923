//! Many clients that do the same thing at once cost work in proportion to their number.

use support::{Client, Server, wait_until};

const CLIENTS: usize = 200;

fn crowd(server: &Server) -> Vec<Client> {
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| server.client()).collect();
    clients.iter_mut().for_each(|client| client.check("PING", "PONG"));
    clients
}

/// Has every client's request arrive at the same moment, and checks the replies and the count of rounds.
fn send_at_once(server: &mut Server, request: impl Fn(usize) -> String) {
    let mut observer = server.client();
    let mut clients = crowd(server);
    let before = observer.info("percore").number("rounds");
    server.freeze();
    clients.iter_mut().enumerate().for_each(|(index, client)| client.send(request(index)));
    server.signal(libc::SIGCONT);
    clients.iter_mut().for_each(|client| client.check_next("OK"));
    let rounds = observer.info("percore").number("rounds") - before;
    assert!(rounds < 20 * CLIENTS as u64, "{CLIENTS} requests took {rounds} rounds");
}

#[test]
fn a_crowd_turns_tracking_on_in_a_few_rounds_each() {
    send_at_once(&mut Server::percore().start(), |_| "CLIENT TRACKING ON".into());
}

#[test]
fn a_crowd_migrates_in_a_few_rounds_each() {
    let mut source = Server::percore().start();
    let target = Server::percore().start();
    source.client().run_all((0..CLIENTS).map(|key| format!("SET {key} value")));
    send_at_once(&mut source, |key| format!("MIGRATE 127.0.0.1 {} {key} 0 60000", target.port()));
    source.client().check("DBSIZE", "0");
    target.client().check("DBSIZE", &CLIENTS.to_string());
}

#[test]
fn only_the_links_that_blocked_clients_need_are_kept() {
    let server = Server::percore().shards(8).start();
    let mut observer = server.client();
    let mut workers = crowd(&server);
    let mut lasting = server.client();
    let linked_shards = |client: &mut Client| client.info("percore").number("linked_shards");
    lasting.send("BRPOP a b 0");
    observer.wait_for_blocked(1);
    let needed = linked_shards(&mut observer);
    let queues: String = (0..100).map(|queue| format!(" {queue}")).collect();
    workers.iter_mut().for_each(|worker| worker.send(format!("BRPOP a b{queues} 0")));
    observer.wait_for_blocked(CLIENTS as u64 + 1);
    assert!(needed < 8 && linked_shards(&mut observer) == 8);

    observer.run_all([format!("RPUSH 7{}", " job".repeat(CLIENTS / 2))]);
    observer.wait_for_blocked(CLIENTS as u64 / 2 + 1);
    drop(workers);
    wait_until("the workers' links are dropped", || linked_shards(&mut observer) == needed);
    observer.check("RPUSH b job", "1");
    lasting.check_next(r#"["b", "job"]"#);
}
