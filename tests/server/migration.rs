//! Moving from Redis and back by hand, with `REPLICAOF` and `FAILOVER`, while a client writes.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::thread;

use support::{Launch, Program, Server, wait_until};

/// Counts up on whichever server takes writes. Each reply must be one more than the last.
fn count(servers: [&Server; 2], last: &AtomicI64, is_done: &AtomicBool) {
    let mut clients = servers.map(Server::client);
    while !is_done.load(Ordering::Relaxed) {
        match clients[0].try_call("INCR counter") {
            Ok(reply) if !reply.is_error() => assert_eq!(reply.integer(), last.fetch_add(1, Ordering::Relaxed) + 1),
            _ => clients.reverse(),
        }
    }
}

fn hand_over(from: &Server, to: &Server) {
    let mut operator = from.client();
    wait_until("the replica is online", || operator.call("INFO replication").text().contains("state=online"));
    operator.check(format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 30000", to.port()), "OK");
    wait_until("the failover is over", || operator.info("replication").text("master_failover_state") == "no-failover");
    assert_eq!(operator.info("replication").text("role"), "slave");
}

#[test]
fn no_write_is_lost_on_the_way_there_and_back() {
    for program in [Program::Redis7, Program::Redis8, Program::Valkey9] {
        let redis = Launch::new(program).set("repl-diskless-sync-delay", 0).start();
        redis.client().check("HSET old field value", "1");
        let percore = Server::percore().set("replicaof", format!("127.0.0.1 {}", redis.port())).start();
        let last = AtomicI64::new(0);
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| count([&redis, &percore], &last, &is_done));
            let moves = scope.spawn(|| {
                for (from, to) in [(&redis, &percore), (&percore, &redis)] {
                    hand_over(from, to);
                    let before = last.load(Ordering::Relaxed);
                    wait_until("the client writes again", || last.load(Ordering::Relaxed) > before + 100);
                    to.client().check("HGET old field", r#""value""#);
                }
            });
            let outcome = moves.join();
            is_done.store(true, Ordering::Relaxed);
            outcome.unwrap();
        });
        let full_syncs = [&redis, &percore].map(|server| server.client().info("stats").number("sync_full"));
        assert_eq!(full_syncs, [1, 0], "with {program:?}");
    }
}
