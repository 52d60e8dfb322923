//! Bytes in to bytes out, over a million keys, with clients that each send a pipeline once the last is answered.

use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering};

use percore::client::{Core, Slot};
use percore::config::Config;

use crate::load::{filling_pipelines, mixed_pipelines};
use crate::machine::{self, Machine};
use crate::{KEYS, best, time_each};

/// For each thread.
const CONNECTIONS: usize = 48;
const DEPTH: usize = 64;

/// A filled server. Each thread steps its share of the cores, and has its clients on the first of them.
struct Rig {
    machine: Machine,
    slots: Vec<Vec<Slot>>,
}

impl Rig {
    fn new(shards: usize, threads: usize) -> Rig {
        let mut machine = Machine::new(shards, 1, Config::default());
        let mut connect = |thread| (0..CONNECTIONS).map(|_| machine.connect(thread * shards / threads)).collect();
        let slots = (0..threads).map(&mut connect).collect();
        let mut rig = Rig { machine, slots };
        rig.play(&filling_pipelines(KEYS, DEPTH));
        rig
    }

    fn play(&mut self, load: &[Vec<u8>]) {
        let (threads, cores) = (self.slots.len(), &mut self.machine.cores);
        let (busy, share) = (&AtomicUsize::new(threads), cores.len() / threads);
        let work = cores.chunks_mut(share).zip(&self.slots).zip(load.chunks(load.len().div_ceil(threads)));
        std::thread::scope(|scope| {
            for (((cores, slots), load), cpu) in work.zip(core_affinity::get_core_ids().into_iter().flatten().cycle()) {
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
pub fn report_scaling() {
    const RUNS: usize = 21;
    let (mut rigs, load) = ([Rig::new(1, 1), Rig::new(2, 2)], mixed_pipelines(KEYS, KEYS, DEPTH));
    let mut runs = [(); RUNS].map(|()| rigs.each_mut().map(|rig| 1e3 / time_each(|| (KEYS, rig.play(&load)))));
    let [one, two] = [0, 1].map(|rig| runs.select_nth_unstable_by(RUNS / 2, |a, b| a[rig].total_cmp(&b[rig])).1[rig]);
    println!("| in process | one shard | two shards | gain |\n|---|--:|--:|--:|");
    println!("| millions of requests a second | {one:.1} | {two:.1} | {:.2} |", two / one);
}

/// Sends `load` through the first of `cores`, and keeps them all turning until no thread is busy.
fn drive(cores: &mut [Core], slots: &[Slot], load: &[Vec<u8>], busy: &AtomicUsize) {
    let turn = |cores: &mut [Core]| cores.iter_mut().for_each(|core| _ = core.has_work() && core.turn(&mut |_| ()));
    let (mut load, mut answered) = (load.iter(), slots.to_vec());
    while load.len() > 0 || cores[0].has_work() || cores[0].is_awaiting() {
        answered.drain(..).zip(&mut load).for_each(|(slot, pipeline)| cores[0].front.received(slot, pipeline));
        turn(cores);
        machine::flush(&mut cores[0], |slot, bytes| answered.push(black_box((slot, bytes)).0));
    }
    busy.fetch_sub(1, Ordering::Relaxed);
    while busy.load(Ordering::Relaxed) > 0 {
        turn(cores);
    }
}
