//! Keys go when their deadlines pass, whether or not anybody looks.

use support::{Client, Server, wait_until};

fn now_ms(client: &mut Client) -> i64 {
    let time = client.call("TIME");
    time.items()[0].integer() * 1000 + time.items()[1].integer() / 1000
}

pub fn let_pass(client: &mut Client, duration_ms: i64) {
    let end_ms = now_ms(client) + duration_ms;
    wait_until("the server's clock has moved on", || now_ms(client) > end_ms);
}

#[test]
fn no_command_sees_a_key_after_its_deadline() {
    let server = Server::percore().start();
    let mut client = server.client();
    let cases = [
        ("GET key", "nil"),
        ("EXISTS key", "0"),
        ("PTTL key", "-2"),
        ("TYPE key", "none"),
        ("KEYS *", "[]"),
        ("SCAN 0", r#"["0", []]"#),
        ("RANDOMKEY", "nil"),
        ("DEL key", "0"),
        ("PERSIST key", "0"),
        ("EXPIRE key 100", "0"),
        ("RENAME key other", "-ERR no such key"),
        ("COPY key other", "0"),
        ("MOVE key 1", "0"),
        ("SETNX key 1", "1"),
        ("INCR key", "1"),
    ];
    for (command, wanted) in cases {
        client.run_all(["SET key 5 PX 1000000"]);
        assert_ne!(client.call(command).to_string(), wanted, "{command} sees a live key");
        client.run_all(["FLUSHALL"]);
        client.check("SET key 5 PX 2", "OK");
        let_pass(&mut client, 2);
        client.check(command, wanted);
    }
    client.check("TTL key", "-1");
}

#[test]
fn keys_that_nobody_reads_expire_in_every_database() {
    let server = Server::percore().start();
    let mut client = server.client();
    for db in [0, 9] {
        client.check(format!("SELECT {db}"), "OK");
        client.pipeline((0..5000).map(|n| format!("SET brief{n} v PX {}", 1 + n % 100)));
        client.pipeline(["SET lasting v EX 10000", "SET lifted v EX 10000", "PERSIST lifted"]);
    }
    wait_until("the brief keys have expired", || client.info("stats").number("expired_keys") == 10_000);
    let keyspace = client.info("keyspace");
    assert!(["db0", "db9"].iter().all(|db| keyspace.text(db).starts_with("keys=2,expires=1,")), "{keyspace:?}");
}

#[test]
fn a_deadline_follows_its_key() {
    let server = Server::percore().start();
    let mut client = server.client();
    let moves = ["MULTI", "SET a v PX 50", "RENAME a b", "COPY b c DB 1", "MOVE b 2", "SWAPDB 2 3", "EXEC"];
    assert_eq!(client.pipeline(moves)[6].to_string(), "[OK, OK, 1, 1, OK]");
    wait_until("both copies have expired", || client.info("keyspace").0.is_empty());
}

#[test]
fn time_stands_still_in_a_transaction() {
    let server = Server::percore().start();
    let mut client = server.client();
    let busywork = (0..5000).map(|n| format!("SET other{n} v"));
    let commands = ["MULTI", "SET key v PX 1"].map(String::from).into_iter().chain(busywork);
    client.pipeline(commands.chain(["GET key".to_owned()]));
    assert_eq!(client.call("EXEC").items().last().unwrap().text(), "v");
}

#[test]
fn the_expiry_of_a_watched_key_aborts_the_transaction() {
    let server = Server::percore().start();
    let mut client = server.client();
    // The key must still be there when it is watched.
    wait_until("a live key is watched", || {
        client.pipeline(["UNWATCH", "SET key v PX 50", "WATCH key", "EXISTS key"])[3].integer() == 1
    });
    let_pass(&mut client, 50);
    assert!(client.pipeline(["MULTI", "SET other 1", "EXEC"])[2].is_nil());
}
