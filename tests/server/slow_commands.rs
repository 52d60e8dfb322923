//! What holds while a slow command has a core: the time, a pause, and other clients' subscriptions.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use support::{Client, Reply, Server, encode, wait_until};

use crate::slow_rounds::EndlessScript;

/// Takes well over 20 ms on any machine, and needs only the shard of `{a}`.
const SLOW: &str = "EVAL 'for i = 1, 3e7 do end' 1 {a}";
const TTL_MS: i64 = 1_000_000;

fn server_time_ms(client: &mut Client) -> i64 {
    (client.info("server").number("server_time_usec") / 1000) as i64
}

fn slowest_ms(client: &mut Client) -> i64 {
    client.call("SLOWLOG GET -1").items().iter().map(|entry| entry.items()[2].integer() / 1000).max().unwrap()
}

#[test]
fn a_ttl_counts_from_when_its_command_runs() {
    let server = Server::percore().start();
    let mut client = server.client();
    for (write, deadline) in [
        (format!("SET {{a}}key v PX {TTL_MS}"), "PEXPIRETIME {a}key"),
        (format!("PEXPIRE {{a}}key {TTL_MS}"), "PEXPIRETIME {a}key"),
        (format!("GETEX {{a}}key PX {TTL_MS}"), "PEXPIRETIME {a}key"),
        (format!("HSETEX {{a}}hash PX {TTL_MS} FIELDS 1 f v"), "HPEXPIRETIME {a}hash FIELDS 1 f"),
    ] {
        client.check("SLOWLOG RESET", "OK");
        let start_ms = server_time_ms(&mut client);
        client.run_all([SLOW, "MSET a 1 b 2 c 3", &write]);
        let reply = client.call(deadline);
        let counted_from_ms = reply.aggregate().map_or(&reply, |items| &items[0]).integer() - TTL_MS;
        let slow_ms = slowest_ms(&mut client);
        assert!(counted_from_ms - start_ms >= slow_ms * 3 / 4, "{write} began {slow_ms} ms early");
        assert!(counted_from_ms <= server_time_ms(&mut client) + 50, "{write} began in the future");
    }
}

#[test]
fn a_key_expires_behind_a_slow_command_but_not_within_a_transaction() {
    let server = Server::percore().start();
    let mut client = server.client();
    let replies = client.pipeline(["SET {a}key v PX 10", SLOW, "GET {a}key", "SET {a}key w NX"]);
    assert_eq!(Reply::Array(replies).to_string(), "[OK, nil, nil, OK]");
    client.run_all(["MULTI", "SET {a}key v PX 10", SLOW, "GET {a}key"]);
    client.check("EXEC", r#"[OK, nil, "v"]"#);
}

#[test]
fn a_blocked_client_is_not_served_from_a_key_that_has_expired() {
    let server = Server::percore().start();
    let mut waiter = server.client();
    let mut client = server.client();
    for (ttl_ms, wanted) in [(10, "later"), (TTL_MS, "first")] {
        waiter.send("BLPOP {a}queue 0");
        client.wait_for_blocked(1);
        client.run_all(["MULTI", "RPUSH {a}queue first", &format!("PEXPIRE {{a}}queue {ttl_ms}"), SLOW, "EXEC"]);
        client.run_all(["RPUSH {a}queue later"]);
        waiter.check_next(&format!(r#"["{{a}}queue", "{wanted}"]"#));
    }
}

/// Sets a flag when it drops, so that threads which wait for that also end if a test fails.
struct Stopper<'a>(&'a AtomicBool);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn no_write_slips_past_a_pause_beside_a_busy_script() {
    let server = Server::percore().set("busy-reply-threshold", 1).start();
    let mut operator = server.client();
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stopper = Stopper(&is_over);
        for key in ["a", "b", "c"] {
            let mut writer = server.client();
            let is_over = &is_over;
            scope.spawn(move || {
                while !is_over.load(Ordering::Relaxed) {
                    let reply = writer.call(["INCR", key]);
                    assert!(!reply.is_error() || reply.to_string().starts_with("-BUSY"), "{reply}");
                }
            });
        }
        for _ in 0..10 {
            let script = "EVAL_RO 'for i = 1, 5e6 do end' 3 a b c";
            operator.run_all(["MULTI", script, "CLIENT PAUSE 30000 WRITE", "MGET a b c"]);
            let at_pause = operator.call("EXEC").items()[2].clone();
            operator.run_all([script, "PING"]);
            assert_eq!(operator.call("MGET a b c"), at_pause);
            operator.check("CLIENT UNPAUSE", "OK");
            wait_until("writes go on", || operator.call("MGET a b c") != at_pause);
        }
        assert!(operator.info("errorstats").0.contains_key("errorstat_BUSY"), "no script was busy");
    });
}

fn client_on_core(server: &Server, core: usize) -> Client {
    let is_there = |client: &mut Client| client.call("CLIENT INFO").text().contains(&format!("io-thread={core}"));
    let mut clients: Vec<_> = (0..12).map(|_| server.client()).collect();
    let index = clients.iter_mut().position(is_there).expect("every core gets connections");
    clients.swap_remove(index)
}

#[test]
fn a_prompt_subscriber_gets_its_messages_while_another_client_s_script_runs_on_its_core() {
    let launch = Server::percore().set("gather-connections", 0).set("busy-reply-threshold", 0);
    let server = launch.set("client-output-buffer-limit", "pubsub 16mb 0 0").start();
    let message = encode(["PUBLISH", "news", &"x".repeat(200_000)]);
    for core in 0..3 {
        let [mut subscriber, runner] = [core; 2].map(|core| client_on_core(&server, core));
        let mut publisher = client_on_core(&server, (core + 1) % 3);
        subscriber.run_all(["SUBSCRIBE news"]);
        let script = EndlessScript::start_on(runner, &server);
        for _ in 0..10 {
            publisher.send_bytes(&message.repeat(30));
            (0..30).for_each(|_| publisher.check_next("1"));
            (0..30).for_each(|_| assert_eq!(subscriber.read().items()[2].bytes().len(), 200_000));
        }
        script.kill(&server);
        subscriber.run_all(["UNSUBSCRIBE"]);
    }
}
