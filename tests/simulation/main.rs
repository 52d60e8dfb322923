//! Whole servers on one thread, in interleavings that a seed chooses.
//!
//! | folder | job |
//! |---|---|
//! | `world` | The host: a clock, a network, a disk, and a scheduler of the real cores and the real drivers. |
//! | `clients` | Clients that send a random workload, and record what they get. |
//! | `checks` | What must hold of those records, each with controls that it refuses. |
//! | `scenarios` | The tests. Each sets up servers, disturbs them, and calls the checks. |
//!
//! It knows a server only by its wire, its files, the steps of `Core` and the `Environment`. A failure prints its seed
//! and its history. `SIMULATION_SEEDS` chooses other seeds: see [`seeds`].

// A release build lacks the hooks that make a seed repeat. The `fuzz` profile has them, and is optimised.
#![cfg(debug_assertions)]

mod by_hand;
mod checks;
mod clients;
mod idle;
mod joint_stats;
#[allow(dead_code, reason = "the benchmarks, the fuzzer and loom use more of it")]
mod machine;
mod scenarios;
mod seeds;
mod world;
