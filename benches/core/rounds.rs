//! Bytes in to bytes out, over a million keys, with clients that each send a pipeline once the last is answered.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};

use percore::config::Config;
use percore::connection::{ConnectionId, Core};

use crate::load::{filling_pipelines, mixed_pipelines};
use crate::machine::{self, Machine};
use crate::{KEYS, best, time_each};

/// For each thread.
const CONNECTIONS: usize = 48;
const DEPTH: usize = 64;

type Load = Arc<[Vec<u8>]>;

/// A filled server. Each thread owns its share of the cores, and has its clients on the first of them.
struct Rig {
    threads: Vec<Sender<Load>>,
    busy: Arc<AtomicUsize>,
    finishes: Receiver<()>,
}

impl Rig {
    fn new(shards: usize, threads: usize, first_cpu: usize) -> Rig {
        let Machine { order, .. } = Machine::new(shards, 1, Config::default());
        let (finish, finishes) = mpsc::channel();
        let busy = Arc::<AtomicUsize>::default();
        let cpus = core_affinity::get_core_ids().into_iter().flatten().cycle().skip(first_cpu);
        let start = |(thread, cpu)| {
            let (sender, loads) = mpsc::channel::<Load>();
            let (order, busy, finish) = (order.clone(), busy.clone(), finish.clone());
            std::thread::spawn(move || {
                core_affinity::set_for_current(cpu);
                let share = thread * shards / threads..(thread + 1) * shards / threads;
                let mut cores = Vec::from_iter(share.map(|index| Core::new(order.clone(), index, machine::START_MS)));
                let slots = [(); CONNECTIONS].map(|()| machine::connect(&mut cores[0], &order.server));
                for load in loads {
                    let part = load.chunks(load.len().div_ceil(threads)).nth(thread).unwrap_or_default();
                    drive(&mut cores, &slots, part, &busy);
                    finish.send(()).expect("the rig waits");
                }
            });
            sender
        };
        let rig = Rig { threads: (0..threads).zip(cpus).map(start).collect(), busy, finishes };
        play(&[&rig], &filling_pipelines(KEYS, DEPTH).into());
        rig
    }
}

/// Gives each rig the whole load, side by side.
fn play(rigs: &[&Rig], load: &Load) {
    for rig in rigs {
        rig.busy.store(rig.threads.len(), Ordering::Relaxed);
        rig.threads.iter().for_each(|thread| thread.send(load.clone()).expect("the thread runs"));
    }
    rigs.iter().for_each(|rig| rig.finishes.iter().take(rig.threads.len()).for_each(drop));
}

pub fn time(shards: usize, threads: usize) -> f64 {
    let (rig, load) = (Rig::new(shards, threads, 0), mixed_pipelines(KEYS, KEYS, DEPTH).into());
    best(|| (KEYS, play(&[&rig], &load)))
}

/// Prints a Markdown table of one shard on one core beside two on two. They take turns, and the medians count.
///
/// Two servers that share nothing but the machine show what it allows, if its cores share a cache or a physical core.
pub fn report_scaling() {
    const RUNS: usize = 101;
    const FAR_NS: f64 = 100.0;
    let load = mixed_pipelines(KEYS, KEYS, DEPTH).into();
    let (one, two, other) = (Rig::new(1, 1, 0), Rig::new(2, 2, 0), Rig::new(1, 1, 1));
    let runs = [(); RUNS].map(|()| {
        let one_ns = time_each(|| (KEYS, play(&[&one], &load)));
        let (transfer_ns, two_ns) = (line_transfer_ns(), time_each(|| (KEYS, play(&[&two], &load))));
        let apart_ns = time_each(|| (2 * KEYS, play(&[&one, &other], &load)));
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
