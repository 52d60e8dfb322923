//! The types that Redis has as modules, beside a Redis that has loaded them.

use support::Program;

use super::bench::Workload;
use super::tables::{Better, Row, Table, cpu_row, filled, memory_row, pipelined};

const PROGRAMS: &[Program] = &[Program::Percore, Program::RedisWithModules];

/// A customer's record of 1 KB. About half of its strings are its own, and the rest are the same in every document.
const SET_DOCUMENT: &str = concat!(
    r##"JSON.SET % $ '{"id":"#","name":"Name #","email":"user#.example.org","phone":"+44 #","active":true,"age":37,"##,
    r##""score":4.5,"plan":"premium","created":"2024-03-01T#Z","lastLogin":1709290000123,"referrer":null,"##,
    r##""address":{"street":"# High Street","city":"Manchester","zip":"#","country":"GB","geo":{"lat":53.4808,"lon":-2.2426}},"##,
    r##""tags":["newsletter","returning","mobile","beta"],"##,
    r##""settings":{"theme":"dark","language":"en-GB","notify":{"email":true,"sms":false,"push":true}},"orders":["##,
    r##"{"id":"A#","sku":"SKU-#","quantity":2,"price":19.99,"status":"delivered"},"##,
    r##"{"id":"B#","sku":"SKU-#","quantity":1,"price":249.5,"status":"delivered"},"##,
    r##"{"id":"C#","sku":"SKU-#","quantity":5,"price":3.25,"status":"shipped"},"##,
    r##"{"id":"D#","sku":"SKU-#","quantity":1,"price":74.0,"status":"pending"}],"##,
    r##""note":"Customer # asks that parcels be left with the neighbour."}'"##,
);

/// Pipelines of 64 on `keys` keys or items, each of which `fill` has made.
fn after(keys: u64, fill: &'static str, commands: &'static [&'static str]) -> Workload {
    Workload { keys, fill, ..pipelined(64, commands) }
}

pub fn cpu() -> Table {
    let mut rows = vec![cpu_row("ts-add", after(10_000, "TS.CREATE % DUPLICATE_POLICY LAST", &["TS.ADD % * 1.5"]))];
    rows.extend(json());
    rows.extend(sketches());
    let title = "Server CPU for a module's request in a pipeline of 64, on one core, in nanoseconds";
    Table { name: "module-cpu", title, better: Better::Lower, programs: PROGRAMS, rows }
}

fn json() -> [Row; 5] {
    const KEYS: u64 = 10_000;
    [
        cpu_row("json-get-path", after(KEYS, SET_DOCUMENT, &["JSON.GET % $.address.city"])),
        cpu_row("json-set-path", after(KEYS, SET_DOCUMENT, &[r##"JSON.SET % $.address.city '"#"'"##])),
        cpu_row("json-get-descent", after(KEYS, SET_DOCUMENT, &["JSON.GET % $..price"])),
        cpu_row("json-get-whole", after(KEYS, SET_DOCUMENT, &["JSON.GET %"])),
        cpu_row("json-set-whole", after(KEYS, SET_DOCUMENT, &[SET_DOCUMENT])),
    ]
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
    let rows = vec![
        memory_row("json-of-1-kb", filled(100_000, SET_DOCUMENT)),
        memory_row("series-of-one-sample", filled(100_000, "TS.ADD % 1 1.5")),
    ];
    let title = "Resident bytes for a key of a module's type";
    Table { name: "module-memory", title, better: Better::Lower, programs: PROGRAMS, rows }
}
