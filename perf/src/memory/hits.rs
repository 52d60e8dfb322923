//! Hit ratios: each trace is replayed against a cache that sets every key that it misses.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};

use support::{Launch, Program};

use crate::host;

const KEYS: usize = 200_000;
const REQUESTS: usize = 750_000;
/// The requests that fill the cache, and are not counted.
const WARM_UP: usize = REQUESTS / 5;
const BATCH: usize = 50;
const VALUE_BYTES: usize = 400;
/// What each server may add to the memory that it starts with.
const CACHE_BYTES: u64 = 4 << 20;

const CACHES: [(Program, &str); 5] = [
    (Program::Redis8, "allkeys-lru"),
    (Program::Redis8, "allkeys-lfu"),
    (Program::Percore, "allkeys-lru"),
    (Program::Percore, "allkeys-lfu"),
    (Program::Percore, "allkeys-adaptive"),
];

/// Makes the key of a request, from its number and a rank drawn from Zipf's distribution.
type Pattern = fn(usize, usize) -> usize;

const TRACES: [(&str, f64, Pattern); 4] = [
    ("Zipf 0.99", 0.99, |_, rank| rank),
    ("Zipf 0.7", 0.7, |_, rank| rank),
    ("with scans", 0.99, |request, rank| if request % 150_000 < 100_000 { rank } else { KEYS + request }),
    ("shifting", 0.99, |request, rank| rank + request / 150_000 * KEYS),
];

fn trace(exponent: f64, pattern: Pattern) -> Vec<usize> {
    let mut sums: Vec<f64> = (1..=KEYS).map(|rank| (rank as f64).powf(-exponent)).collect();
    (1..KEYS).for_each(|rank| sums[rank] += sums[rank - 1]);
    let mut random = fastrand::Rng::with_seed(7);
    let draws = std::iter::repeat_with(|| random.f64() * sums[KEYS - 1]).take(REQUESTS);
    draws.enumerate().map(|(request, draw)| pattern(request, sums.partition_point(|&sum| sum < draw))).collect()
}

struct Replay {
    hits: usize,
    keys_held: usize,
    resident_growth_bytes: u64,
}

/// On the client's core, where a round trip wakes nobody. Two huge pages would be the whole cache.
fn launch(program: Program) -> Launch {
    let launch = host::launch_on(program, &host::allowed_cores()[..1]);
    match program {
        Program::Percore => launch.shards(2).set("pin-cores", "no").set("busy-poll-us", 0).set("huge-pages", "no"),
        _ => launch,
    }
}

fn replay(program: Program, policy: &str, trace: &[usize]) -> Replay {
    let server = launch(program).set("maxmemory-policy", policy).start();
    let mut client = server.client();
    let value = "x".repeat(VALUE_BYTES);
    let mut hits = 0;
    // Receive buffers become resident as they are used, and are no part of the cache.
    (0..200).for_each(|_| _ = client.call(["ECHO", &value.repeat(100)]));
    let empty_bytes = server.anonymous_bytes();
    let limit = client.info("memory").number("used_memory") + CACHE_BYTES;
    client.check(format!("CONFIG SET maxmemory {limit}"), "OK");
    for (index, batch) in trace.chunks(BATCH).enumerate() {
        let keys: Vec<String> = batch.iter().map(|key| format!("{key:016}")).collect();
        let found = client.call(["MGET"].into_iter().chain(keys.iter().map(String::as_str)).collect::<Vec<_>>());
        let missed = keys.iter().zip(found.items()).filter(|(_, reply)| reply.is_nil());
        let refill: Vec<&str> = ["MSET"].into_iter().chain(missed.flat_map(|(key, _)| [&**key, &value])).collect();
        hits += if index * BATCH < WARM_UP { 0 } else { batch.len() - refill.len() / 2 };
        if refill.len() > 1 {
            client.check(refill, "OK");
        }
    }
    let keys_held = client.call("DBSIZE").integer() as usize;
    Replay { hits, keys_held, resident_growth_bytes: server.anonymous_bytes().saturating_sub(empty_bytes) }
}

/// The hits of a true LRU. Redis's and ours tell time in seconds, which is coarse for so quick a replay.
fn exact_lru(trace: &[usize], capacity: usize) -> usize {
    let mut last_uses = HashMap::new();
    let mut by_age = BTreeMap::new();
    let mut hits = 0;
    for (request, key) in trace.iter().enumerate() {
        let is_hit = last_uses.insert(key, request).and_then(|last_use| by_age.remove(&last_use)).is_some();
        hits += usize::from(is_hit && request >= WARM_UP);
        by_age.insert(request, key);
        if by_age.len() > capacity {
            by_age.pop_first();
        }
    }
    hits
}

pub fn report(out: &mut impl Write) -> io::Result<()> {
    host::pin_this_thread(host::allowed_cores()[0])?;
    let traces = TRACES.map(|(_, exponent, pattern)| trace(exponent, pattern));
    let cells = |hits: [usize; 4]| hits.map(|n| format!("{:.1}", 100.0 * n as f64 / (REQUESTS - WARM_UP) as f64));
    let titles = TRACES.map(|(title, ..)| title).join(" | ");
    writeln!(out, "\n| hits, % | {titles} | keys held | resident growth, MB |\n|---|--:|--:|--:|--:|--:|--:|")?;
    let mut capacity = 0;
    for (program, policy) in CACHES {
        let replays = traces.each_ref().map(|trace| replay(program, policy, trace));
        let hits = replays.each_ref().map(|run| run.hits);
        let megabytes = replays[0].resident_growth_bytes as f64 / 1e6;
        capacity = replays[0].keys_held;
        writeln!(out, "| {} `{policy}` | {} | {capacity} | {megabytes:.1} |", program.name(), cells(hits).join(" | "))?;
    }
    let hits = traces.each_ref().map(|trace| exact_lru(trace, capacity));
    writeln!(out, "| a true LRU, simulated | {} | {capacity} | |", cells(hits).join(" | "))
}
