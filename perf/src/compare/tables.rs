//! What is compared. Unless a row says otherwise: 50 connections, a million 16-byte keys and 32-byte values.

use support::Program;

use super::bench::{Bench, Chore, Figures, Workload};
use super::{PROGRAMS, modules, stock};
use crate::load::{Pace, Report};
use crate::replica;

#[derive(Clone, Copy)]
pub enum Better {
    Lower,
    Higher,
}

pub struct Table {
    pub name: &'static str,
    pub title: &'static str,
    pub better: Better,
    pub programs: &'static [Program],
    pub rows: Vec<Row>,
}

impl Table {
    pub fn has_peers(&self) -> bool {
        self.programs.iter().all(|program| program.can_be_had())
    }
}

pub struct Row {
    pub name: &'static str,
    pub measure: Box<dyn Fn(&Bench) -> Figures>,
}

const GET_SET: Workload = Workload {
    settings: &[],
    fill: "SET % @",
    commands: &["GET %", "SET % @"],
    pace: Pace::Closed { depth: 1 },
    connections: 50,
    keys: 1_000_000,
    value_bytes: 32,
    has_replica: false,
};

const SAVE: Chore = Chore {
    start: |client| client.call("BGSAVE"),
    is_done: |client| client.info("persistence").number("rdb_bgsave_in_progress") == 0,
};

const TEN_FIELDS: &str =
    "HSET % field0 @ field1 @ field2 @ field3 @ field4 @ field5 @ field6 @ field7 @ field8 @ field9 @";
const TRANSACTION: &[&str] = &["MULTI", "SET % @", "GET %", "EXEC"];
const RATE_LIMITER: &[&str] = &["EVAL \"local n = redis.call('INCR', KEYS[1]) \
    if n == 1 then redis.call('EXPIRE', KEYS[1], 600) end return n\" 1 %"];

pub fn tables() -> Vec<Table> {
    let table = |name, title, better, rows| Table { name, title, better, programs: &PROGRAMS, rows };
    vec![
        table("cpu", "Server CPU for a request on one core, in nanoseconds", Better::Lower, cpu()),
        table("cores", "Thousands of requests a second on several cores", Better::Higher, cores()),
        table("latency", "Latency of GET and SET on one core, in microseconds", Better::Lower, latency()),
        table("memory", "Resident bytes for a key or member", Better::Lower, memory()),
        table("stall", "p99 at 20,000 requests a second during other work, in microseconds", Better::Lower, stalls()),
        table("slow", "p99 at 20,000 GETs a second beside a slow command, in microseconds", Better::Lower, slow()),
        table("snapshot", "The cost of snapshots", Better::Lower, snapshots()),
        table("aof", "Thousands of SETs a second on one core with an append-only file", Better::Higher, aof()),
        table("replica", "Thousands of SETs a second on one core with one replica", Better::Higher, replicated()),
        table("stock", "Stock redis-benchmark, in thousands of requests a second", Better::Higher, benchmark(1)),
        table("piped", "Stock redis-benchmark with -P 16, in thousands a second", Better::Higher, benchmark(16)),
        table("ping", "redis-cli --latency, in microseconds", Better::Lower, vec![row("mean", Bench::stock_latency)]),
        modules::cpu(),
        modules::memory(),
    ]
}

pub fn row(name: &'static str, measure: impl Fn(&Bench) -> Figures + 'static) -> Row {
    Row { name, measure: Box::new(measure) }
}

pub fn pipelined(depth: usize, commands: &'static [&'static str]) -> Workload {
    Workload { pace: Pace::Closed { depth }, commands, ..GET_SET }
}

pub fn filled(keys: u64, fill: &'static str) -> Workload {
    Workload { keys, fill, ..GET_SET }
}

pub fn cpu_row(name: &'static str, workload: Workload) -> Row {
    let cpu = |report: &Report| report.cpu_ns_per_request().expect("the server's process is known");
    row(name, move |bench| bench.on_one_core(workload, cpu))
}

pub fn memory_row(name: &'static str, workload: Workload) -> Row {
    row(name, move |bench| bench.memory(workload))
}

fn cpu() -> Vec<Row> {
    let row = cpu_row;
    let after = |fill, commands| Workload { fill, ..pipelined(64, commands) };
    vec![
        row("get-set-depth-1", GET_SET),
        row("get-set-depth-16", pipelined(16, GET_SET.commands)),
        row("get-set-depth-64", pipelined(64, GET_SET.commands)),
        row("get-set-4k-depth-16", Workload { value_bytes: 4096, keys: 100_000, ..pipelined(16, GET_SET.commands) }),
        row("mget-10-depth-16", pipelined(16, &["MGET % % % % % % % % % %"])),
        row("multi-depth-64", pipelined(64, TRANSACTION)),
        row("incr-depth-64", after("SET % 1", &["INCR %"])),
        row("hash-depth-64", Workload { keys: 200_000, ..after(TEN_FIELDS, &["HGET % field7", "HSET % field3 @"]) }),
        row("list-depth-64", after("RPUSH list @", &["LPUSH list @", "RPOP list"])),
        row("set-depth-64", after("SADD set %", &["SADD set %", "SISMEMBER set %"])),
        row("zset-depth-64", after("ZADD zset # %", &["ZADD zset # %", "ZRANK zset %"])),
        row("stream-depth-64", after("XADD log * f @", &["XADD log MAXLEN ~ 1000000 * f @"])),
        row("lua-depth-16", Workload { fill: "SET % 1", ..pipelined(16, RATE_LIMITER) }),
    ]
}

fn cores() -> Vec<Row> {
    let row = |name, workload| row(name, move |bench| bench.on_all_cores(workload));
    vec![
        row("get-set-one-client", Workload { connections: 1, ..GET_SET }),
        row("get-set-depth-1", GET_SET),
        row("get-set-depth-16", pipelined(16, GET_SET.commands)),
        row("mset-10-depth-16", pipelined(16, &["MSET % @ % @ % @ % @ % @ % @ % @ % @ % @ % @"])),
        row("multi-depth-16", pipelined(16, TRANSACTION)),
        row("copy-depth-16", pipelined(16, &["COPY % spare REPLACE"])),
        row("lua-depth-16", Workload { fill: "SET % 1", ..pipelined(16, RATE_LIMITER) }),
        row("queue-depth-3", pipelined(3, &["LPUSH todo @", "BLMOVE todo doing RIGHT LEFT 5", "RPOP doing"])),
    ]
}

fn latency() -> Vec<Row> {
    let row = |name, workload, figure: fn(&Report) -> f64| row(name, move |bench| bench.on_one_core(workload, figure));
    let open = Workload { pace: Pace::Open { per_second: 50_000 }, ..GET_SET };
    vec![
        row("one-client-p50", Workload { connections: 1, ..GET_SET }, |report| report.latency_us(0.5)),
        row("50k-a-second-p50", open, |report| report.latency_us(0.5)),
        row("50k-a-second-p99", open, |report| report.latency_us(0.99)),
        row("50k-a-second-p99.9", open, |report| report.latency_us(0.999)),
    ]
}

fn memory() -> Vec<Row> {
    let row = memory_row;
    vec![
        row("string", filled(3_000_000, "SET % @")),
        row("string-with-ttl", filled(3_000_000, "SET % @ EX 9000")),
        row("counter", filled(3_000_000, "SET % #")),
        row("hash-of-ten-fields", Workload { value_bytes: 8, ..filled(500_000, TEN_FIELDS) }),
        row("field-of-big-hash", filled(3_000_000, "HSET hash % @")),
        row("member-of-big-zset", filled(1_500_000, "ZADD zset # %")),
    ]
}

fn stalls() -> Vec<Row> {
    let row = |name, workload, chore| {
        row(name, move |bench| bench.during(Workload { pace: Pace::Open { per_second: 20_000 }, ..workload }, chore))
    };
    let delete = Chore {
        start: |client| client.call("DEL hash"),
        is_done: |client| client.info("memory").number("used_memory") < 50_000_000,
    };
    let expire = Chore { start: |client| client.call("PING"), is_done: |client| client.call("DBSIZE").integer() == 0 };
    let evict = Chore {
        start: |client| {
            let half = client.info("memory").number("used_memory") / 2;
            client.call(format!("CONFIG SET maxmemory-policy allkeys-lru maxmemory {half}"))
        },
        is_done: |client| {
            let memory = client.info("memory");
            memory.number("used_memory") < memory.number("maxmemory") / 50 * 51
        },
    };
    let big_hash = filled(3_000_000, "HSET hash % @");
    vec![
        row("bgsave", filled(4_000_000, "SET % @"), SAVE),
        row("bgsave-of-big-hash", Workload { commands: &["HSET hash % @"], ..big_hash }, SAVE),
        row("full-sync", filled(4_000_000, "SET % @"), Chore { start: replica::attach, is_done: replica::is_online }),
        row("del-of-big-hash", big_hash, delete),
        row("mass-expiry", Workload { commands: &["GET %"], ..filled(2_000_000, "SET % @ PX 3000") }, expire),
        row("halving-maxmemory", filled(3_000_000, "SET % @"), evict),
    ]
}

fn slow() -> Vec<Row> {
    let row = |name, filled, command, uses_all_cores| {
        let workload = Workload { pace: Pace::Open { per_second: 20_000 }, commands: &["GET %"], ..filled };
        row(name, move |bench| bench.beside(workload, command, uses_all_cores))
    };
    let set = filled(3_000_000, "SADD set %");
    let strings = filled(5_000_000, "SET % @");
    // On several shards, the readers keep to one that the union does not need.
    let elsewhere = move |bench: &Bench| {
        let workload = Workload { pace: Pace::Open { per_second: 20_000 }, commands: &["GET {a}"], ..set };
        bench.beside(workload, "SUNIONSTORE {set}union set {set}absent", true)
    };
    vec![
        row("smembers-3m-one-shard", set, "SMEMBERS set", false),
        row("sort-3m-one-shard", set, "SORT set ALPHA", false),
        row("keys-5m-one-shard", strings, "KEYS *", false),
        row("sunionstore-3m-one-shard", set, "SUNIONSTORE union set absent", false),
        row("smembers-3m", set, "SMEMBERS set", true),
        row("sort-3m", set, "SORT set ALPHA", true),
        row("keys-5m", strings, "KEYS *", true),
        Row { name: "sunionstore-3m-other-shard", measure: Box::new(elsewhere) },
    ]
}

fn snapshots() -> Vec<Row> {
    let overwriting = Workload { keys: 3_000_000, value_bytes: 256, ..pipelined(16, &["SET % @"]) };
    vec![
        row("extra-mb-under-writes", move |bench| bench.memory_during(overwriting, SAVE)),
        row("ms-to-load-10m-keys", |bench| bench.load_time(filled(10_000_000, "SET % @"))),
    ]
}

fn aof() -> Vec<Row> {
    let row = |name, settings| {
        let workload = Workload { settings, keys: 100_000, ..pipelined(16, &["SET % @"]) };
        row(name, move |bench| bench.on_one_core(workload, |report| report.per_second() / 1e3))
    };
    vec![
        row("everysec-depth-16", &[("appendonly", "yes"), ("appendfsync", "everysec")]),
        row("always-depth-16", &[("appendonly", "yes"), ("appendfsync", "always")]),
    ]
}

fn replicated() -> Vec<Row> {
    let row = |name, depth| {
        let workload = Workload { has_replica: true, ..pipelined(depth, &["SET % @"]) };
        row(name, move |bench| bench.on_one_core(workload, |report| report.per_second() / 1e3))
    };
    vec![row("set-depth-1", 1), row("set-depth-16", 16)]
}

fn benchmark(depth: u64) -> Vec<Row> {
    stock::TESTS.map(|test| row(test.name, move |bench| bench.stock_benchmark(test, depth))).into()
}
