//! Fuzz targets: each takes any bytes, and panics only if the server has a fault. `scripts/fuzz` runs them.
//!
//! Built in the ordinary way, this replays inputs: `cargo run --example fuzz TARGET FILE...`.

#![cfg_attr(fuzzing, no_main)]

mod cluster;
mod commands;
#[cfg(fuzzing)]
mod driver;
#[allow(dead_code, reason = "only the drawing of commands is needed")]
#[path = "../tests/differential"]
mod differential {
    pub mod group;
    pub mod pattern;
    pub mod rule;
}
mod json;
mod lua;
#[allow(dead_code, reason = "the simulation uses more of it")]
#[path = "../tests/simulation/machine.rs"]
mod machine;
mod parsers;
mod rdb;
mod session;
mod vector_filter;

use differential::{pattern, rule};

struct Target {
    name: &'static str,
    run: fn(&[u8]),
    /// Sound inputs, for the fuzzer to start from.
    seeds: fn() -> Vec<Vec<u8>>,
}

const TARGETS: &[Target] = &[
    Target { name: "aof", run: parsers::aof, seeds: parsers::aof_seeds },
    Target { name: "bus", run: cluster::bus, seeds: cluster::bus_seeds },
    Target { name: "cluster", run: cluster::cluster, seeds: cluster::cluster_seeds },
    Target { name: "commands", run: commands::run, seeds: commands::seeds },
    Target { name: "json", run: json::run, seeds: json::seeds },
    Target { name: "filter", run: vector_filter::run, seeds: vector_filter::seeds },
    Target { name: "lua", run: lua::run, seeds: lua::seeds },
    Target { name: "nodes", run: cluster::nodes, seeds: cluster::nodes_seeds },
    Target { name: "rdb", run: rdb::run, seeds: rdb::seeds },
    Target { name: "resp", run: parsers::resp, seeds: parsers::resp_seeds },
    Target { name: "settings", run: parsers::settings, seeds: parsers::settings_seeds },
];

fn target(name: &str) -> &'static Target {
    let names = || TARGETS.iter().map(|target| target.name).collect::<Vec<_>>().join(", ");
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| panic!("the targets are {}", names()))
}

/// Runs a target on some files, or on its seeds if there are none.
#[cfg(not(fuzzing))]
fn replay(target: &'static Target, files: Vec<String>) {
    let work = move || {
        if files.is_empty() {
            (target.seeds)().iter().for_each(|seed| (target.run)(seed));
        }
        files.iter().for_each(|file| (target.run)(&std::fs::read(file).expect("the input can be read")));
    };
    let thread = std::thread::Builder::new().stack_size(percore::script::THREAD_STACK_BYTES).spawn(work);
    thread.expect("a thread").join().expect("the target passes");
}

#[cfg(not(fuzzing))]
fn main() {
    let mut args = std::env::args().skip(1);
    replay(target(&args.next().unwrap_or_default()), args.collect());
}

#[test]
fn every_target_passes_its_seeds() {
    TARGETS.iter().for_each(|target| replay(target, Vec::new()));
}
