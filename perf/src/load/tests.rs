//! The generator against Redis, which counts what it was sent, and against the floor.

use std::net::TcpListener;

use support::Server;

use super::*;

/// The generator has no other backend, so there is nothing to test where io_uring is denied.
fn brief_load(port: u16, commands: &[&str], pace: Pace) -> Option<Load> {
    Ring::new().inspect_err(|error| eprintln!("skipped: {error}")).ok()?;
    let duration = Duration::from_millis(if matches!(pace, Pace::Fill { .. }) { 60_000 } else { 500 });
    Some(Load { pace, duration, connections: 5, keys: 1001, spin: false, ..Load::new(port, commands) })
}

#[test]
fn a_fill_writes_each_key_once_from_any_number_of_threads() {
    let server = Server::redis().start();
    let Some(load) = brief_load(server.port(), &["APPEND % @"], Pace::Fill { depth: 7 }) else { return };
    let report = Load { cores: vec![host::allowed_cores()[0]; 3], value_bytes: 20_000, ..load }.run().unwrap();
    assert_eq!((report.replies, report.errors), (1001, 0));
    server.client().check("DBSIZE", "1001");
    server.client().check("STRLEN key:000000001000", "20000");
}

#[test]
fn an_open_loop_counts_the_wait_of_requests_that_a_stall_held_up() {
    let server = Server::redis().start();
    let Some(load) = brief_load(server.port(), &["PING", "BLPOP never 0"], Pace::Open { per_second: 1000 }) else {
        return;
    };
    let report = load.run().unwrap();
    assert!(report.replies <= 5 && report.latencies_ns.len() > report.replies);
}

#[test]
fn error_replies_spoil_a_run() {
    let server = Server::redis().start();
    let Some(load) = brief_load(server.port(), &["NOSUCH %"], Pace::Fill { depth: 4 }) else { return };
    let error = load.run().unwrap().without_errors().err().unwrap();
    assert!(error.to_string().starts_with("1001 error replies, such as: ERR unknown command"), "{error}");
}

#[test]
fn the_floor_answers_every_request() {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = listener.local_addr().unwrap().port();
    let Some(load) = brief_load(port, &["GET %", "SET % @"], Pace::Fill { depth: 16 }) else { return };
    thread::spawn(|| crate::floor::serve(listener));
    for _ in 0..2 {
        assert_eq!(load.run().unwrap().replies, 1001);
    }
}
