//! Measures the parser, the table and whole rounds, in process and with no network.
//!
//! `cargo bench` prints nanoseconds for each request or key: the best of several runs. `cargo bench -- PREFIX` picks
//! rows, and `cargo bench -- sharing` counts instructions and shared cache lines under valgrind.

mod load;
#[path = "../../tests/simulation/machine.rs"]
#[expect(dead_code, reason = "only the simulation listens to the bells")]
mod machine;
mod rounds;
mod sharing;

use std::hint::black_box;
use std::time::Instant;

use percore::keyspace::{Deadline, Event, Keys, Shard};
use percore::memory::Placement;
use percore::resp::request::{Limits, Parsed, Parser};
use percore::types::Kind;

use load::{VALUE, mixed_pipelines};

const KEYS: usize = 1_000_000;

/// Returns nanoseconds for each item.
type Bench = fn() -> f64;

fn main() {
    let prefix = std::env::args().skip(1).find(|word| !word.starts_with('-')).unwrap_or_default();
    if let Some(shards) = prefix.strip_prefix(sharing::TRACED) {
        return sharing::play(shards.parse().expect("a count of shards"));
    }
    match prefix.as_str() {
        "sharing" => return sharing::report(),
        "scaling" => return rounds::report_scaling(),
        _ => {}
    }
    let benches: [(&str, Bench); 7] = [
        ("parser/get-set", parser),
        ("table/insert", || best(|| (fill_table().count(), ()))),
        ("table/read", table_read),
        ("round/get-set/1-shard", || rounds::time(1, 1)),
        ("round/get-set/2-shards-2-threads", || rounds::time(2, 2)),
        ("round/get-set/16-shards-1-thread", || rounds::time(16, 1)),
        ("round/get-set/64-shards-1-thread", || rounds::time(64, 1)),
    ];
    for (name, bench) in benches.into_iter().filter(|(name, _)| name.starts_with(&prefix)) {
        println!("{name:36}{:8.1} ns", bench());
    }
}

/// Nanoseconds for each item, where `run` returns how many items it did.
fn time_each<T>(run: impl FnOnce() -> (usize, T)) -> f64 {
    let start = Instant::now();
    let (items, _) = black_box(run());
    start.elapsed().as_nanos() as f64 / items as f64
}

fn best<T>(mut run: impl FnMut() -> (usize, T)) -> f64 {
    (0..7).map(|_| time_each(&mut run)).fold(f64::MAX, f64::min)
}

fn parser() -> f64 {
    let (input, mut spans) = (mixed_pipelines(KEYS, 1024, 64).concat(), Vec::new());
    let limits = Limits { max_bulk_bytes: 1 << 20, authenticated: true };
    best(|| {
        for _ in 0..1000 {
            let (mut parser, mut start) = (Parser::default(), 0);
            spans.clear();
            while let Ok(Parsed::Request(end)) = parser.parse(black_box(&input), start, limits, &mut spans) {
                start = end;
            }
        }
        (1024 * 1000, spans.len())
    })
}

fn fill_table() -> Keys {
    let mut keys = Keys::new(1);
    keys.hold(Shard::new(0, 1, Placement::default()));
    for number in 0..KEYS as u128 {
        keys.put_packed(&number.to_le_bytes(), Kind::String, &VALUE, Deadline::Never).changed(Event::NONE);
    }
    keys
}

/// Look-ups one at a time, with no prefetching.
fn table_read() -> f64 {
    let mut keys = fill_table();
    let mut read = || keys.read_any(&fastrand::u128(..KEYS as u128).to_le_bytes()).is_some();
    best(|| ((0..KEYS).filter(|_| read()).count(), ()))
}
