//! Bytes in to bytes out, over a million keys, with clients that each send a pipeline once the last is answered.

use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering};

use percore::config::Config;
use percore::connection::{ConnectionId, Core};

use crate::load::{filling_pipelines, mixed_pipelines};
use crate::machine::{self, Machine};
use crate::{KEYS, best, time_each};

/// For each thread.
const CONNECTIONS: usize = 48;
const DEPTH: usize = 64;

/// A filled server. Each thread steps its share of the cores, and has its clients on the first of them.
struct Rig {
    machine: Machine,
    slots: Vec<Vec<ConnectionId>>,
    first_cpu: usize,
}

impl Rig {
    fn new(shards: usize, threads: usize) -> Rig {
        let mut machine = Machine::new(shards, 1, Config::default());
        let mut connect = |thread| (0..CONNECTIONS).map(|_| machine.connect(thread * shards / threads)).collect();
        let slots = (0..threads).map(&mut connect).collect();
        let mut rig = Rig { machine, slots, first_cpu: 0 };
        rig.play(&filling_pipelines(KEYS, DEPTH));
        rig
    }

    fn play(&mut self, load: &[Vec<u8>]) {
        let (threads, cores) = (self.slots.len(), &mut self.machine.cores);
        let (busy, share) = (&AtomicUsize::new(threads), cores.len() / threads);
        let work = cores.chunks_mut(share).zip(&self.slots).zip(load.chunks(load.len().div_ceil(threads)));
        let cpus = core_affinity::get_core_ids().into_iter().flatten().cycle().skip(self.first_cpu);
        std::thread::scope(|scope| {
            for (((cores, slots), load), cpu) in work.zip(cpus) {
                scope.spawn(move || {
                    core_affinity::set_for_current(cpu);
                    drive(cores, slots, load, busy);
                });
            }
        });
    }
}

pub fn time(shards: usize, threads: usize) -> f64 {
    let (mut rig, load) = (Rig::new(shards, threads), mixed_pipelines(KEYS, KEYS, DEPTH));
    best(|| (KEYS, rig.play(&load)))
}

/// Prints a Markdown table of one shard on one core beside two on two. They take turns, and the medians count.
///
/// Two servers that share nothing but the machine show what it allows, if its cores share a cache or a physical core.
pub fn report_scaling() {
    const RUNS: usize = 101;
    const FAR_NS: f64 = 100.0;
    let load = mixed_pipelines(KEYS, KEYS, DEPTH);
    let (mut one, mut two, mut other) = (Rig::new(1, 1), Rig::new(2, 2), Rig { first_cpu: 1, ..Rig::new(1, 1) });
    let runs = [(); RUNS].map(|()| {
        let side_by_side = |one: &mut Rig, other: &mut Rig| {
            std::thread::scope(|scope| [one, other].into_iter().for_each(|rig| _ = scope.spawn(|| rig.play(&load))));
        };
        let one_ns = time_each(|| (KEYS, one.play(&load)));
        let (transfer_ns, two_ns) = (line_transfer_ns(), time_each(|| (KEYS, two.play(&load))));
        let apart_ns = time_each(|| (2 * KEYS, side_by_side(&mut one, &mut other)));
        [transfer_ns, 1e3 / one_ns, one_ns / two_ns, one_ns / apart_ns]
    });
    println!("| runs | ns for a line to pass | one shard, millions a second | gain with two | with two servers |");
    println!("|--:|--:|--:|--:|--:|");
    let (near, far): (Vec<_>, Vec<_>) = runs.into_iter().partition(|[transfer_ns, ..]| *transfer_ns < FAR_NS);
    for mut runs in [near, far].into_iter().filter(|runs| !runs.is_empty()) {
        let count = runs.len();
        let [transfer_ns, rate, gain, bound] =
            [0, 1, 2, 3].map(|at| runs.select_nth_unstable_by(count / 2, |a, b| a[at].total_cmp(&b[at])).1[at]);
        println!("| {count} | {transfer_ns:.0} | {rate:.1} | {gain:.2} | {bound:.2} |");
    }
}

/// It is several times more between sockets or dies than within one, and a virtual machine may be given either.
fn line_transfer_ns() -> f64 {
    const PASSES: usize = 100_000;
    let count = &AtomicUsize::new(0);
    let relay = |(first, cpu)| {
        core_affinity::set_for_current(cpu);
        for pass in (first..PASSES).step_by(2) {
            while count.load(Ordering::Relaxed) != pass {}
            count.store(pass + 1, Ordering::Relaxed);
        }
    };
    let cpus = core_affinity::get_core_ids().filter(|cpus| cpus.len() >= 2).expect("there are two cores");
    let seats = cpus.into_iter().take(2).enumerate();
    time_each(|| (PASSES, std::thread::scope(|scope| seats.for_each(|seat| _ = scope.spawn(move || relay(seat))))))
}

/// Sends `load` through the first of `cores`, and keeps them all turning until no thread is busy.
fn drive(cores: &mut [Core], slots: &[ConnectionId], load: &[Vec<u8>], busy: &AtomicUsize) {
    let turn = |cores: &mut [Core]| cores.iter_mut().for_each(|core| _ = core.has_work() && core.turn());
    let (mut load, mut answered) = (load.iter(), slots.to_vec());
    while load.len() > 0 || cores[0].has_work() || cores[0].is_awaiting() {
        answered.drain(..).zip(&mut load).for_each(|(slot, pipeline)| cores[0].connections.received(slot, pipeline));
        turn(cores);
        machine::flush(&mut cores[0], |slot, bytes| answered.push(black_box((slot, bytes)).0));
    }
    busy.fetch_sub(1, Ordering::Relaxed);
    while busy.load(Ordering::Relaxed) > 0 {
        turn(cores);
    }
}
