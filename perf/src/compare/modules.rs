//! The types that Redis has as modules, beside a Redis that has loaded them.

use support::Program;

use super::bench::Workload;
use super::tables::{Better, Row, Table, cpu_row, filled, memory_row, pipelined};

const PROGRAMS: &[Program] = &[Program::Percore, Program::RedisWithModules];

/// Pipelines of 64 on `keys` keys or items, each of which `fill` has made.
fn after(keys: u64, fill: &'static str, commands: &'static [&'static str]) -> Workload {
    Workload { keys, fill, ..pipelined(64, commands) }
}

pub fn cpu() -> Table {
    let mut rows = vec![cpu_row("ts-add", after(10_000, "TS.CREATE % DUPLICATE_POLICY LAST", &["TS.ADD % * 1.5"]))];
    rows.extend(sketches());
    let title = "Server CPU for a module's request in a pipeline of 64, on one core, in nanoseconds";
    Table { name: "module-cpu", title, better: Better::Lower, programs: PROGRAMS, rows }
}

fn sketches() -> [Row; 7] {
    const BLOOM: &str = "BF.RESERVE % 0.01 10000";
    const COUNTS: &str = "CMS.INITBYDIM % 2000 5";
    const DIGEST: &str = "TDIGEST.CREATE %";
    [
        cpu_row("bf-add-exists", after(1000, BLOOM, &["BF.ADD % #", "BF.EXISTS % #"])),
        cpu_row("bf-madd", after(1000, BLOOM, &["BF.MADD % # # # # # # # # # #"])),
        cpu_row("cf-addnx-exists", after(1000, "CF.RESERVE % 10000", &["CF.ADDNX % #", "CF.EXISTS % #"])),
        cpu_row("cms-incrby-query", after(1000, COUNTS, &["CMS.INCRBY % # 1", "CMS.QUERY % #"])),
        cpu_row("topk-add", after(1000, "TOPK.RESERVE % 50 400 5 0.9", &["TOPK.ADD % #"])),
        cpu_row("tdigest-add", after(1000, DIGEST, &["TDIGEST.ADD % #"])),
        cpu_row("tdigest-add-quantile", after(1000, DIGEST, &["TDIGEST.ADD % #", "TDIGEST.QUANTILE % 0.99"])),
    ]
}

pub fn memory() -> Table {
    let rows = vec![memory_row("series-of-one-sample", filled(100_000, "TS.ADD % 1 1.5"))];
    let title = "Resident bytes for a key of a module's type";
    Table { name: "module-memory", title, better: Better::Lower, programs: PROGRAMS, rows }
}
