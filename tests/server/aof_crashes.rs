//! `kill -9` in the middle of transactions across shards, and of saves and rewrites.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;
use support::{Client, Server, encode, wait_until};

const WRITERS: usize = 4;
const KEYS_PER_WRITER: usize = 5;

fn keys(writer: usize) -> Vec<String> {
    (0..KEYS_PER_WRITER).map(|index| format!("count:{writer}:{index}")).collect()
}

/// Adds one to all of a writer's keys at once, in one way or another, until the server is gone.
fn count(mut client: Client, writer: usize, mut random: Rng, acknowledged: &AtomicU64) -> Option<()> {
    let keys = keys(writer);
    loop {
        let next = acknowledged.load(Ordering::Relaxed) + 1;
        let requests: Vec<String> = match random.u8(..3) {
            0 => vec![keys.iter().fold("MSET".to_owned(), |request, key| format!("{request} {key} {next}"))],
            1 => vec![format!("EVAL \"for i = 1, #ARGV do redis.call('incr', ARGV[i]) end\" 0 {}", keys.join(" "))],
            _ => [vec!["MULTI".into()], keys.iter().map(|key| format!("INCR {key}")).collect(), vec!["EXEC".into()]]
                .concat(),
        };
        client
            .try_send_bytes(&requests.iter().flat_map(|request| encode(request.as_str())).collect::<Vec<_>>())
            .ok()?;
        for _ in &requests {
            assert!(!client.try_read().ok()?.is_error());
        }
        acknowledged.store(next, Ordering::Relaxed);
    }
}

/// Starts rewrites and saves, and notes the highest count that it reads: no crash may take that back either.
fn disturb(mut client: Client, mut random: Rng, seen: &AtomicU64) -> Option<()> {
    loop {
        client.try_call(["BGREWRITEAOF", "BGREWRITEAOF", "BGSAVE", "PING"][random.usize(..4)]).ok()?;
        for _ in 0..random.usize(1..30) {
            let count = client.try_call("GET count:0:0").ok()?.to_string();
            seen.store(count.trim_matches('"').parse().unwrap_or(0), Ordering::Relaxed);
        }
    }
}

fn crash(seeds: Range<u64>) {
    let mut server = Server::percore().set("appendonly", "yes").start();
    server.client().pipeline((0..2000).map(|index| format!("SET ballast:{index} {index}")));
    let counts: [AtomicU64; WRITERS] = Default::default();
    for seed in seeds {
        let (mut random, seen) = (Rng::with_seed(seed), AtomicU64::new(0));
        let total = || counts.iter().map(|count| count.load(Ordering::Relaxed)).sum::<u64>();
        let goal = total() + random.u64(1..300);
        std::thread::scope(|scope| {
            for (writer, acknowledged) in counts.iter().enumerate() {
                let (client, random) = (server.client(), random.fork());
                scope.spawn(move || count(client, writer, random, acknowledged));
            }
            let (client, random, seen) = (server.client(), random.fork(), &seen);
            scope.spawn(move || disturb(client, random, seen));
            wait_until("enough is written", || total() >= goal);
            server.kill();
        });
        server.restart(&[
            ("shards", &random.usize(1..6).to_string()),
            ("appendfsync", ["always", "everysec", "no"][random.usize(..3)]),
            ("aof-use-rdb-preamble", ["yes", "yes", "no"][random.usize(..3)]),
        ]);
        let mut client = server.client();
        client.check("EXISTS ballast:0 ballast:1999", "2");
        for (writer, acknowledged) in counts.iter().enumerate() {
            let found = client.pipeline(keys(writer).iter().map(|key| format!("INCRBY {key} 0")));
            assert!(found.iter().all(|count| *count == found[0]), "seed {seed}: half a transaction in {found:?}");
            let found = found[0].integer() as u64;
            let acknowledged = acknowledged.swap(found, Ordering::Relaxed);
            assert!((acknowledged..=acknowledged + 1).contains(&found), "seed {seed}: {found} of {acknowledged}");
        }
        assert!(counts[0].load(Ordering::Relaxed) >= seen.into_inner(), "seed {seed}: a read was taken back");
    }
}

#[test]
fn a_crash_loses_no_acknowledged_write_and_shows_no_half_transaction() {
    crash(0..24);
}

#[test]
#[ignore = "for scripts/soak"]
fn soak_hundreds_of_crashes() {
    crash(24..424);
}
