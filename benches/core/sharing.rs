//! Counts instructions, and cache lines that move between cores, at shard counts that this machine may not have.
//!
//! One thread steps all the cores under valgrind's `lackey`, which lists every instruction and every access to memory.
//! The thread marks in that list which core it is acting as. We replay the list against caches that never fill, so
//! each miss is a line that another core has taken. The thread's stack stands for each core's own, and is left out.

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};

use percore::config::Config;
use percore::connection::Core;

use crate::load::{filling_pipelines, mixed_pipelines};
use crate::machine::{self, Machine};

/// The argument of the traced process, before its count of shards.
pub const TRACED: &str = "traced-";
const MAX_CORES: usize = 64;
/// Each core takes in this many pipelines for each round.
const CONNECTIONS: usize = 16;
const DEPTH: usize = 16;
/// These are not counted. In them, most buffers grow to the size that they then keep.
const WARMING_LAPS: usize = 4;
const KEYS_PER_SHARD: usize = 320;
const LINE_BYTES: usize = 64;
const STACK_BYTES: usize = 1 << 20;

/// A store to the mark of a core says that it acts now. The last one turns counting on, and then off.
static MARKS: [AtomicU8; MAX_CORES + 1] = [const { AtomicU8::new(0) }; MAX_CORES + 1];

fn mark(index: usize) {
    MARKS[index].store(1, Ordering::SeqCst);
}

/// A lap gives each core one round. Few shards get more laps, so that there are enough requests to average.
fn counted_laps(shards: usize) -> usize {
    (16 / shards).max(1)
}

/// The traced process. It first prints where its marks and its stack are.
pub fn play(shards: usize) {
    // In one write, so that the trace does not come between its parts.
    let addresses = format!("@ {:x} {:x}\n", MARKS.as_ptr().addr(), std::ptr::from_ref(&shards).addr());
    eprint!("{addresses}");
    let (keys, lap_pipelines) = (KEYS_PER_SHARD * shards, CONNECTIONS * shards);
    // Under the tracer, every command would be slow enough for the slow log, and to be sampled for hot keys.
    let config = Config { command_accounting: false, ..Config::default() };
    let mut machine = Machine::new(shards, 1, config);
    let slots = Vec::from_iter((0..lap_pipelines).map(|number| machine.connect(number / CONNECTIONS)));
    let mut lap = |load: &[Vec<u8>]| {
        for (number, pipeline) in load.iter().enumerate() {
            mark(number / CONNECTIONS);
            machine.cores[number / CONNECTIONS].connections.received(slots[number], pipeline);
        }
        while machine.cores.iter_mut().enumerate().fold(false, |any, (index, core)| step(index, core) | any) {}
    };
    filling_pipelines(keys, DEPTH).chunks(lap_pipelines).for_each(&mut lap);
    let load = mixed_pipelines(keys, (WARMING_LAPS + counted_laps(shards)) * lap_pipelines * DEPTH, DEPTH);
    let (warming, counted) = load.split_at(WARMING_LAPS * lap_pipelines);
    warming.chunks(lap_pipelines).for_each(&mut lap);
    mark(MAX_CORES);
    counted.chunks(lap_pipelines).for_each(lap);
    mark(MAX_CORES);
}

fn step(index: usize, core: &mut Core) -> bool {
    mark(index);
    let has_worked = core.has_work() && core.turn();
    machine::flush(core, |_, _| ());
    has_worked
}

#[derive(Default)]
struct Caches {
    /// For each line, the cores that hold it, as bits.
    holders: HashMap<usize, u64, foldhash::fast::RandomState>,
    core: usize,
    counts: Counts,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    instructions: u64,
    /// Writes that take a line away from another core.
    shared_writes: u64,
    /// Reads of a line that only other cores hold.
    shared_reads: u64,
}

impl Caches {
    fn access(&mut self, address: usize, is_write: bool) {
        let (holders, own) = (self.holders.entry(address / LINE_BYTES).or_default(), 1 << self.core);
        if is_write {
            self.counts.shared_writes += u64::from(*holders & !own != 0);
            *holders = own;
        } else {
            self.counts.shared_reads += u64::from(*holders != 0 && *holders & own == 0);
            *holders |= own;
        }
    }
}

fn count(shards: usize) -> Counts {
    let mut tracer = Command::new("valgrind");
    tracer.args(["--tool=lackey", "--trace-mem=yes", "--basic-counts=no"]);
    tracer.arg(std::env::current_exe().expect("our own path")).arg(format!("{TRACED}{shards}"));
    let mut tracer = tracer.stderr(Stdio::piped()).spawn().expect("valgrind is installed");
    let trace = BufReader::with_capacity(1 << 20, tracer.stderr.take().expect("a pipe"));

    let hex = |word: &str| usize::from_str_radix(word, 16).ok();
    let (mut caches, mut marks, mut stack, mut readings) = (Caches::default(), 0, 0, Vec::new());
    for line in trace.lines().map_while(Result::ok) {
        if line.starts_with('I') {
            caches.counts.instructions += 1;
        } else if let Some((first, second)) = line.strip_prefix("@ ").and_then(|rest| rest.split_once(' ')) {
            (marks, stack) = hex(first).zip(hex(second)).expect("two addresses");
        } else if let Some(address) = line.get(3..).and_then(|rest| hex(rest.split_once(',')?.0)) {
            match address.wrapping_sub(marks) {
                MAX_CORES => readings.push(std::mem::take(&mut caches.counts)),
                core @ ..MAX_CORES => caches.core = core,
                _ if address.abs_diff(stack) < STACK_BYTES => {}
                _ => caches.access(address, !line.starts_with(" L")),
            }
        }
    }
    assert!(tracer.wait().is_ok_and(|status| status.success()), "the traced process failed");
    // Valgrind lists an atomic store more than once, so the counted stretch is the longest but for the first.
    readings.into_iter().skip(1).max_by_key(|counts| counts.instructions).expect("the trace has its marks")
}

/// Prints a Markdown table.
pub fn report() {
    println!("| shards | instructions | shared lines written | shared lines read |\n|--:|--:|--:|--:|");
    for shards in [1, 2, 16, MAX_CORES] {
        let (counts, requests) = (count(shards), (counted_laps(shards) * shards * CONNECTIONS * DEPTH) as f64);
        let [instructions, writes, reads] =
            [counts.instructions, counts.shared_writes, counts.shared_reads].map(|count| count as f64 / requests);
        println!("| {shards} | {instructions:.0} | {writes:.2} | {reads:.2} |");
    }
}
