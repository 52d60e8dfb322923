//! Input that comes faster than it runs is held back by TCP, and a big value is held once.

use std::io::Write;
use std::net::{Ipv4Addr, TcpStream};

use support::{Client, Launch, MB, PATIENCE, Server, encode};

pub fn small_cache(launch: Launch, policy: &str) -> Launch {
    launch.set("maxmemory", "8mb").set("maxmemory-policy", policy).set("huge-pages", "no")
}

/// Has `load` send 40 MB of requests that add no data, and read a reply for each.
pub fn check_bulk_load(server: &Server, load: impl FnOnce(&[u8], usize)) {
    const REQUESTS: usize = 40_000;
    let mut client = server.client();
    client.run_all((0..2000).map(|key| format!("SET {key} value")));
    let requests = encode(["ZINCRBY", "board", "1", &"x".repeat(1000)]).repeat(REQUESTS);
    let growth_bytes = server.peak_growth_bytes(|| load(&requests, REQUESTS));
    assert_eq!(client.call(["ZSCORE", "board", &"x".repeat(1000)]).integer(), REQUESTS as i64);
    client.check("DBSIZE", "2001");
    assert!(growth_bytes < 24 * MB, "the load took {growth_bytes} bytes");
}

/// Reads no reply until all is sent.
pub fn send_then_read(mut client: Client, requests: &[u8], count: usize) {
    client.send_bytes(requests);
    (1..=count).for_each(|score| assert_eq!(client.read().integer(), score as i64));
}

#[test]
fn a_bulk_load_is_neither_refused_nor_evicts() {
    for policy in ["noeviction", "allkeys-lru"] {
        let server = small_cache(Server::percore(), policy).start();
        check_bulk_load(&server, |requests, count| {
            let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, server.port())).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            let reader = Client::over(socket.try_clone().unwrap());
            std::thread::scope(|scope| {
                scope.spawn(|| socket.write_all(requests).unwrap());
                send_then_read(reader, b"", count);
            });
        });
    }
}

#[test]
fn a_bulk_load_may_be_longer_than_the_query_buffer_limit() {
    let server = small_cache(Server::percore(), "noeviction").set("client-query-buffer-limit", "16mb").start();
    check_bulk_load(&server, |requests, count| send_then_read(server.client(), requests, count));
}

#[test]
fn a_client_may_send_all_of_a_pipeline_with_big_replies_before_it_reads() {
    let server = small_cache(Server::percore(), "noeviction").unset("maxmemory").start();
    let mut client = server.client();
    let word = "x".repeat(10_000);
    client.run_all([[&["RPUSH", "list"][..], &[word.as_str(); 3]].concat()]);
    for read in ["LINDEX list 0", "ECHO short"] {
        // Each way, this is more than the sockets hold, and more than the server lets wait.
        client.send_bytes(&[encode(["ECHO", &word]), encode(read)].concat().repeat(3000));
        let wanted = [word.as_str(), if read == "ECHO short" { "short" } else { &word }];
        (0..6000).for_each(|index| assert!(client.read().bytes() == wanted[index % 2].as_bytes()));
    }
}

#[test]
fn a_blocked_client_with_a_backlog_is_seen_to_hang_up() {
    let server = Server::percore().start();
    let mut blocked = server.client();
    let mut other = server.client();
    blocked.send("BLPOP queue 0");
    other.wait_for_blocked(1);
    blocked.send_bytes(&encode(["ECHO", &"x".repeat(10_000)]).repeat(2000));
    drop(blocked);
    other.wait_for_blocked(0);
}

#[test]
fn a_big_string_is_held_once() {
    const LEN: u64 = 48 * MB;
    let value: Vec<u8> = (0..=250).collect::<Vec<u8>>().repeat(LEN as usize / 251);
    for start in ["SET key", "SETEX key 1000", "SETNX key", "GETSET key"] {
        let server = Server::percore().set("huge-pages", "no").start();
        let mut client = server.client();
        let words: Vec<&[u8]> = start.split(' ').map(str::as_bytes).chain([&value[..]]).collect();
        let growth_bytes = server.peak_growth_bytes(|| {
            client.run_all([&words]);
            assert!(client.call("GET key").bytes() == value);
        });
        assert!((LEN / 2..LEN * 3 / 2).contains(&growth_bytes), "{start} took {growth_bytes} bytes");
    }
}

#[test]
fn a_big_string_reaches_the_aof_and_the_slow_log_whole() {
    let mut server = Server::percore().set("appendonly", "yes").set("appendfsync", "always").start();
    let value = "0123456789".repeat(1_000_000);
    server.client().check(["SET", "logged", &value], "OK");
    server.restart(&[("slowlog-log-slower-than", "0")]);
    let mut client = server.client();
    assert!(client.call("GET logged").bytes() == value.as_bytes());
    client.check("CONFIG SET appendonly no", "OK");
    client.check(["SET", "moved", &value], "OK");
    let entry = client.call("SLOWLOG GET 1");
    assert!(entry.items()[0].items()[3].items()[2].text().starts_with(&value[..128]), "{entry}");
}

#[test]
fn a_value_that_cannot_fit_is_refused_and_evicts_nothing() {
    for policy in ["noeviction", "allkeys-lru"] {
        let server = small_cache(Server::percore(), policy).start();
        let mut client = server.client();
        client.run_all((0..1000).map(|key| format!("SET {key} value")));
        client.check(["SET", "big", &"x".repeat(10 << 20)], "-OOM...");
        client.check(["SET", "big", &"x".repeat(2 << 20)], "OK");
        client.check("DBSIZE", "1001");
    }
}
