//! Times the parser, the table and whole rounds, in process and with no network.
//!
//! `cargo bench [-- PREFIX]` prints nanoseconds for each request or key: the best of several runs.

#[path = "../tests/simulation/machine.rs"]
#[expect(dead_code, reason = "only the simulation listens to the bells")]
mod machine;

use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use percore::client::{Core, Slot};
use percore::config::Config;
use percore::keyspace::{Deadline, Event, Keys, Shard};
use percore::memory::Placement;
use percore::resp::Replies;
use percore::resp::request::{Limits, Parsed, Parser};
use percore::types::Kind;

use machine::Machine;

const KEYS: usize = 1_000_000;
const VALUE: [u8; 32] = [b'x'; 32];
const CONNECTIONS: usize = 16;
const DEPTH: usize = 64;

/// Returns nanoseconds for each item.
type Bench = fn() -> f64;

fn key(number: usize) -> String {
    format!("key:{number:012}")
}

fn main() {
    let prefix = std::env::args().skip(1).find(|word| !word.starts_with('-')).unwrap_or_default();
    let benches: [(&str, Bench); 7] = [
        ("parser/get-set", parser),
        ("table/insert", || best(|| (fill_table().count(), ()))),
        ("table/read", table_read),
        ("round/get-set/1-shard", || rounds(1, 1)),
        ("round/get-set/2-shards-2-threads", || rounds(2, 2)),
        ("round/get-set/16-shards-1-thread", || rounds(16, 1)),
        ("round/get-set/64-shards-1-thread", || rounds(64, 1)),
    ];
    for (name, bench) in benches.into_iter().filter(|(name, _)| name.starts_with(&prefix)) {
        println!("{name:36}{:8.1} ns", bench());
    }
}

/// The least time for each item, where `run` returns how many items it did.
fn best<T>(mut run: impl FnMut() -> (usize, T)) -> f64 {
    let time = |_| {
        let start = Instant::now();
        let (items, _) = black_box(run());
        start.elapsed().as_nanos() as f64 / items as f64
    };
    (0..7).map(time).fold(f64::MAX, f64::min)
}

/// Pipelines of `DEPTH` requests for these keys, in which every `stride`th is a `SET` and the rest are `GET`s.
fn pipelines(keys: impl Iterator<Item = usize>, stride: usize) -> Vec<Vec<u8>> {
    let encode = |keys: &[usize]| {
        let mut bytes = Replies::default();
        for (index, key) in keys.iter().map(|&number| key(number)).enumerate() {
            if index % stride == 0 { bytes.bulks([b"SET", key.as_bytes(), &VALUE]) } else { bytes.bulks(["GET", &key]) }
        }
        bytes.to_vec()
    };
    Vec::from_iter(keys).chunks(DEPTH).map(encode).collect()
}

fn random_keys(count: usize) -> impl Iterator<Item = usize> {
    std::iter::repeat_with(|| fastrand::usize(..KEYS)).take(count)
}

fn parser() -> f64 {
    let (input, mut spans) = (pipelines(random_keys(1024), 2).concat(), Vec::new());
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
    best(|| (random_keys(KEYS).filter(|&number| keys.read_any(&(number as u128).to_le_bytes()).is_some()).count(), ()))
}

/// Bytes in to bytes out, over a million keys. Each thread steps its share of the cores.
fn rounds(shards: usize, threads: usize) -> f64 {
    let mut machine = Machine::new(shards, 1, Config::default());
    let share = shards / threads;
    let slots: Vec<Vec<Slot>> =
        (0..threads).map(|thread| (0..CONNECTIONS).map(|_| machine.connect(thread * share)).collect()).collect();
    let mut play = |load: &[Vec<u8>]| {
        let busy = AtomicUsize::new(threads);
        std::thread::scope(|scope| {
            for ((cores, slots), load) in
                machine.cores.chunks_mut(share).zip(&slots).zip(load.chunks(load.len().div_ceil(threads)))
            {
                scope.spawn(|| drive(cores, slots, load, &busy));
            }
        });
    };
    play(&pipelines(0..KEYS, 1));
    let load = pipelines(random_keys(KEYS), 2);
    best(|| (KEYS, play(&load)))
}

/// Sends `load` through the first of `cores`, and keeps them all turning until no thread is busy.
fn drive(cores: &mut [Core], slots: &[Slot], load: &[Vec<u8>], busy: &AtomicUsize) {
    let turn = |cores: &mut [Core]| cores.iter_mut().for_each(|core| _ = core.has_work() && core.turn(&mut |_| ()));
    for batch in load.chunks(slots.len()) {
        slots.iter().zip(batch).for_each(|(&slot, pipeline)| cores[0].front.received(slot, pipeline));
        while cores[0].has_work() || cores[0].is_awaiting() {
            turn(cores);
            machine::flush(&mut cores[0], |_, bytes| _ = black_box(bytes));
        }
    }
    busy.fetch_sub(1, Ordering::Relaxed);
    while busy.load(Ordering::Relaxed) > 0 {
        turn(cores);
    }
}
