//! The types that Redis has as modules, beside a Redis that has loaded them.

use support::Program;

use super::bench::Workload;
use super::tables::{Better, Row, Table, cpu_row, filled, memory_row, pipelined};

const PROGRAMS: &[Program] = &[Program::Percore, Program::RedisWithModules];

/// A customer's record of 1 KB. All but one of its strings are the same in every document, which lets Redis share them.
const SET_DOCUMENT: &str = concat!(
    r#"JSON.SET % $ '{"id":"7f3c9a52-1b4e-4d08-9c61-e2a7b5d04f19","name":"Alexandra Whitfield","#,
    r#""email":"a.whitfield@example.org","phone":"+44 161 496 0753","active":true,"age":37,"score":4.5,"#,
    r#""plan":"premium","created":"2024-03-01T09:41:27Z","lastLogin":1709290000123,"referrer":null,"#,
    r#""address":{"street":"148 High Street","city":"Manchester","zip":"M4 1HQ","country":"GB","#,
    r#""geo":{"lat":53.4808,"lon":-2.2426}},"tags":["newsletter","returning","mobile","beta"],"#,
    r#""settings":{"theme":"dark","language":"en-GB","notify":{"email":true,"sms":false,"push":true}},"#,
    r#""orders":[{"id":"A18034063","sku":"SKU-76397250","quantity":2,"price":19.99,"status":"delivered"},"#,
    r#"{"id":"B08470054","sku":"SKU-34234785","quantity":1,"price":249.5,"status":"delivered"},{"id":"C15826780","#,
    r#""sku":"SKU-66496171","quantity":5,"price":3.25,"status":"shipped"},{"id":"D60329669","sku":"SKU-63383683","#,
    r#""quantity":1,"price":74.0,"status":"pending"}],"#,
    r#""note":"Customer <key> asks that parcels be left with the neighbour."}'"#,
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
        cpu_row("json-set-path", after(KEYS, SET_DOCUMENT, &[r#"JSON.SET % $.address.city '"<key>"'"#])),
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
