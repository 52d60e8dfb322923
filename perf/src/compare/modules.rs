//! The types that Redis has as modules, beside a Redis that has loaded them.

use support::Program;

use super::bench::Workload;
use super::tables::{Better, Table, cpu_row, filled, memory_row, pipelined};

const PROGRAMS: &[Program] = &[Program::Percore, Program::RedisWithModules];

/// Pipelines of 64 on `keys` keys or items, each of which `fill` has made.
fn after(keys: u64, fill: &'static str, commands: &'static [&'static str]) -> Workload {
    Workload { keys, fill, ..pipelined(64, commands) }
}

pub fn cpu() -> Table {
    let rows = vec![cpu_row("ts-add", after(10_000, "TS.CREATE % DUPLICATE_POLICY LAST", &["TS.ADD % * 1.5"]))];
    let title = "Server CPU for a module's request in a pipeline of 64, on one core, in nanoseconds";
    Table { name: "module-cpu", title, better: Better::Lower, programs: PROGRAMS, rows }
}

pub fn memory() -> Table {
    let rows = vec![memory_row("series-of-one-sample", filled(100_000, "TS.ADD % 1 1.5"))];
    let title = "Resident bytes for a key of a module's type";
    Table { name: "module-memory", title, better: Better::Lower, programs: PROGRAMS, rows }
}
