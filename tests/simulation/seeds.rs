//! Runs a scenario once for each seed.
//!
//! `SIMULATION_SEEDS=5000` runs that many seeds of each scenario, and `SIMULATION_SEEDS=17..18` runs only seed 17.
//!
//! All chance, the server's too, comes from `fastrand`'s generator for the thread. Each seed has a new thread, so that it
//! inherits nothing from the one before, such as a Lua interpreter.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::thread;

use percore::config::{Config, Setting};
use percore::script::THREAD_STACK_BYTES;
use percore::{commands, types};

use crate::world::clock;

/// How many of the first seeds run twice, to show that they repeat.
const REPEATED_SEEDS: u64 = 2;

thread_local! {
    static REACHED: RefCell<BTreeMap<&'static str, u64>> = RefCell::default();
}

#[derive(Debug, PartialEq, Eq)]
struct Outcome {
    reached: BTreeMap<&'static str, u64>,
    /// Two runs that differed in any step are all but sure to differ in these.
    end_us: u64,
    next_random: u64,
}

/// Notes that something which a scenario is for has happened.
pub fn reach(goal: &'static str) {
    percore::memory::unaccounted(|| REACHED.with_borrow_mut(|reached| *reached.entry(goal).or_default() += 1));
}

pub fn reach_if(has_happened: bool, goal: &'static str) {
    if has_happened {
        reach(goal);
    }
}

/// Runs `usual_count` seeds, unless others are asked for. Between them they must [`reach`] all the `goals`.
pub fn run(usual_count: u64, goals: &[&str], scenario: fn()) {
    let seeds = chosen_seeds().unwrap_or(0..usual_count);
    let mut reached = BTreeMap::<&str, u64>::new();
    for seed in seeds.clone() {
        let outcome = run_seed(seed, scenario);
        if seed - seeds.start < REPEATED_SEEDS {
            assert_eq!(run_seed(seed, scenario), outcome, "seed {seed} does not repeat");
        }
        for (goal, count) in outcome.reached {
            *reached.entry(goal).or_default() += count;
        }
    }
    println!("seeds {seeds:?} reached {reached:#?}");
    let missed: Vec<_> = goals.iter().filter(|goal| !reached.contains_key(**goal)).collect();
    assert!(missed.is_empty() || seeds.end - seeds.start < usual_count, "no seed reached {missed:?}");
}

/// For a scenario that tries each of its own cases, and so gains little from more seeds.
pub fn run_once(scenario: fn()) {
    run_seed(0, scenario);
}

/// For a control: the message with which `scenario` fails.
pub fn failure_of(scenario: fn()) -> String {
    let panic = try_seed(0, scenario).expect_err("the check passed what it should refuse");
    panic.downcast_ref::<String>().cloned().or(panic.downcast_ref::<&str>().map(|text| text.to_string())).unwrap()
}

fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("SIMULATION_SEEDS").ok()?;
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    let parse = |number: &str| number.parse().expect("SIMULATION_SEEDS is COUNT or FIRST..END");
    Some(parse(first)..parse(end))
}

fn run_seed(seed: u64, scenario: fn()) -> Outcome {
    try_seed(seed, scenario).unwrap_or_else(|_| {
        let test = thread::current().name().unwrap_or_default().to_owned();
        let end = seed + 1;
        panic!("seed {seed} fails: SIMULATION_SEEDS={seed}..{end} cargo test --workspace --test simulation {test}")
    })
}

fn try_seed(seed: u64, scenario: fn()) -> thread::Result<Outcome> {
    build_statics();
    let work = move || {
        fastrand::seed(seed);
        types::simulate_hash_seed(seed);
        clock::start();
        scenario();
        Outcome { reached: REACHED.take(), end_us: clock::now_us(), next_random: fastrand::u64(..) }
    };
    thread::Builder::new().name(format!("seed {seed}")).stack_size(THREAD_STACK_BYTES).spawn(work).unwrap().join()
}

/// What a process builds at its first use would otherwise count as the memory of whichever server came first.
fn build_statics() {
    commands::table();
    commands::catalog();
    Setting::all()[0].is_default(&Config::default());
}

pub fn one_in(odds: u32) -> bool {
    fastrand::u32(..odds) == 0
}

pub fn pick<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}
