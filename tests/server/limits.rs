//! What a client can make the server hold.

use support::{Client, Server, encode, wait_until};

const MEGABYTE: usize = 1 << 20;

#[test]
fn an_argument_or_a_string_cannot_outgrow_proto_max_bulk_len() {
    let server = Server::percore().set("proto-max-bulk-len", "1mb").start();
    let mut client = server.client();
    client.check(["SET", "key", &"x".repeat(MEGABYTE)], "OK");
    let too_long = "-ERR string exceeds maximum allowed size (proto-max-bulk-len)";
    client.check("APPEND key x", too_long);
    client.check(format!("SETRANGE other {MEGABYTE} x"), too_long);
    client.check(format!("SETBIT other {} 1", 8 * MEGABYTE), "-ERR bit offset is not an integer or out of range");
    client.check("EXISTS other", "0");
    client.send_bytes(format!("*2\r\n$4\r\nECHO\r\n${}\r\n", MEGABYTE + 1).as_bytes());
    assert_eq!(client.read_until_closed(), b"-ERR Protocol error: invalid bulk length\r\n");
}

#[test]
fn a_client_over_the_query_buffer_limit_is_dropped() {
    let server = Server::percore().set("client-query-buffer-limit", "1mb").start();
    let mut client = server.client();
    // The write fails if the server hangs up first.
    let _ = client.try_send_bytes(&encode(["SET", "key", &"x".repeat(4 * MEGABYTE)]));
    assert_eq!(client.read_until_closed(), b"");
    server.client().check("EXISTS key", "0");
}

#[test]
fn maxclients_counts_the_connections_of_every_core() {
    let server = Server::percore().set("maxclients", 4).start();
    let admitted = || {
        let mut client = server.client();
        client.try_call("PING").is_ok_and(|reply| !reply.is_error()).then_some(client)
    };
    let mut clients: Vec<_> = (0..4).map(|_| admitted().expect("there is room")).collect();
    assert_eq!(server.client().read_until_closed(), b"-ERR max number of clients reached\r\n");
    assert_eq!(clients[0].info("stats").number("rejected_connections"), 1);
    clients.pop();
    wait_until("there is room again", || admitted().is_some());
}

#[test]
fn memory_follows_the_bytes_received_and_not_the_lengths_announced() {
    let server = Server::percore().shards(1).start();
    let mut observer = server.client();
    let before = server.resident_bytes();
    let announcements = ["*2147483647\r\n$3\r\nDEL\r\n", "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$536870912\r\nx"];
    let announce = |announcement: &&str| {
        let mut client = server.client();
        client.send_bytes(format!("PING\r\n{announcement}").as_bytes());
        client.check_next("PONG");
        client
    };
    let _waiting: Vec<_> = announcements.repeat(10).iter().map(announce).collect();
    assert!(observer.info("memory").number("used_memory") < 64 * MEGABYTE as u64);
    assert!(server.resident_bytes() < before + 16 * MEGABYTE as u64);
}

#[test]
fn a_client_may_write_half_a_million_requests_before_it_reads() {
    const REQUESTS: usize = 500_000;
    let server = Server::percore().start();
    let mut client = server.client();
    // Both the requests and the replies are far more than the sockets' buffers hold.
    let value = "v".repeat(50);
    client.check(["SET", "key", &value], "OK");
    client.send_bytes(&[encode("GET key"), encode("INCR counter")].concat().repeat(REQUESTS / 2));
    let wanted: String = (1..=REQUESTS / 2).map(|count| format!("$50\r\n{value}\r\n:{count}\r\n")).collect();
    assert!(client.read_bytes(wanted.len()) == wanted.as_bytes());
}

#[test]
fn a_client_that_does_not_read_holds_little_and_delays_nobody() {
    let server = Server::percore().shards(1).start();
    let (mut idler, mut other) = (server.client(), server.client());
    other.check(["SET", "key", &"x".repeat(10_000)], "OK");
    let before = server.resident_bytes();
    idler.send_bytes(&encode("GET key").repeat(50_000));
    (0..200).for_each(|_| other.check("STRLEN key", "10000"));
    assert!(server.resident_bytes() < before + 100 * MEGABYTE as u64, "500 MB of replies were built unread");
    assert_eq!(idler.read().bytes().len(), 10_000);
}

#[test]
fn an_idle_connection_costs_under_four_kilobytes() {
    const CONNECTIONS: usize = 600;
    let server = Server::percore().shards(1).start();
    let value = "x".repeat(10_000);
    let used_connection = |_| -> Client {
        let mut client = server.client();
        assert_eq!(client.call(["ECHO", &value]).bytes().len(), value.len());
        client
    };
    // The buffers that a core shares among its connections are touched first.
    (0..3000).for_each(|n| drop(used_connection(n)));
    let before = server.resident_bytes();
    let _idle: Vec<_> = (0..CONNECTIONS).map(used_connection).collect();
    wait_until("idle connections have given up their buffers", || {
        server.resident_bytes().saturating_sub(before) < (CONNECTIONS * 4096) as u64
    });
}
