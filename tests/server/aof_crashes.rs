//! `kill -9` in the middle of transactions across shards, and of saves and rewrites.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;
use support::{Client, Server, Tally, wait_until};

/// Starts rewrites and saves, and notes the highest count that it reads: no crash may take that back either.
fn disturb(mut client: Client, mut random: Rng, seen: &AtomicU64) -> Option<()> {
    loop {
        client.try_call(["BGREWRITEAOF", "BGREWRITEAOF", "BGSAVE", "PING"][random.usize(..4)]).ok()?;
        for _ in 0..random.usize(1..30) {
            let count = client.try_call("GET tally:0:0").ok()?.to_string();
            seen.store(count.trim_matches('"').parse().unwrap_or(0), Ordering::Relaxed);
        }
    }
}

fn crash(seeds: Range<u64>) {
    let mut server = Server::percore().set("appendonly", "yes").start();
    server.client().pipeline((0..2000).map(|index| format!("SET ballast:{index} {index}")));
    let tallies = [0, 1, 2, 3].map(Tally::new);
    let mut cut_short = [0; 2];
    for seed in seeds.clone() {
        let mut random = Rng::with_seed(seed);
        let seen = AtomicU64::new(0);
        let total = || tallies.iter().map(Tally::acknowledged).sum::<u64>();
        let goal = total() + random.u64(1..300);
        std::thread::scope(|scope| {
            for tally in &tallies {
                let mut client = server.client();
                let mut random = random.fork();
                scope.spawn(move || while tally.raise(&mut client, &mut random).is_some() {});
            }
            let client = server.client();
            let random = random.fork();
            let seen = &seen;
            scope.spawn(move || disturb(client, random, seen));
            wait_until("enough is written", || total() >= goal);
            server.kill();
        });
        let log = server.log();
        let is_unfinished = |start, end| log.matches(start).count() > log.matches(end).count();
        cut_short[0] += u32::from(is_unfinished("rewriting started", "rewrite finished"));
        cut_short[1] += u32::from(is_unfinished("Background saving started", "Background saving terminated"));
        server.restart(&[
            ("shards", &random.usize(1..6).to_string()),
            ("appendfsync", ["always", "everysec", "no"][random.usize(..3)]),
            ("aof-use-rdb-preamble", ["yes", "yes", "no"][random.usize(..3)]),
        ]);
        let mut client = server.client();
        client.check("EXISTS ballast:0 ballast:1999", "2");
        tallies.iter().for_each(|tally| tally.audit(&mut client, &format!("seed {seed}")));
        assert!(tallies[0].acknowledged() >= seen.into_inner(), "seed {seed}: a read was taken back");
    }
    println!("seeds {seeds:?}: {} crashes came during a rewrite, and {} during a save", cut_short[0], cut_short[1]);
}

#[test]
fn a_crash_loses_no_acknowledged_write_and_shows_no_half_transaction() {
    crash(0..24);
}

#[test]
#[ignore = "for scripts/soak"]
fn soak_hundreds_of_crashes() {
    let seeds = std::env::var("SOAK_SEEDS").unwrap_or("24..424".into());
    let (first, end) = seeds.split_once("..").expect("a range, such as 100..200");
    crash(first.parse().unwrap()..end.parse().unwrap());
}
