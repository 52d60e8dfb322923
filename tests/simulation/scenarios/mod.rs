//! The tests.

mod aof;
mod aof_faults;
mod failover;
mod file_faults;
mod memory;
mod replica;
mod requests;
mod slow;
mod snapshots;

use percore::stats::{Counter, Counters};

use crate::clients::{Client, Workload, stall};
use crate::seeds::{one_in, pick, reach_if};
use crate::world::{World, clock};

/// Any workload, under a clock that may jump, and with commands that may be slow.
fn any_workload() -> Workload {
    if one_in(3) {
        clock::allow_jumps();
    }
    if one_in(2) {
        stall::allow_slow_steps(pick(&[5, 20, 80]));
    }
    Workload::any()
}

/// As [`any_workload`], with all the kinds of request that depend on several shards.
fn dependent_workload(mostly_reads: bool) -> Workload {
    Workload {
        has_waits: true,
        has_scripts: true,
        has_ttls: false,
        has_observer: false,
        mostly_reads,
        ..any_workload()
    }
}

/// Notes which of the order's mechanisms a server has used.
fn note_mechanisms(world: &mut World, port: u16) {
    let order = &world.node(port).order;
    let note = |goal, counter: fn(&Counters) -> &Counter| {
        let mut cores = 0..order.server.shard_count();
        reach_if(cores.any(|core| counter(&order.server.stats.core(core).counters).get() > 0), goal);
    };
    note("a pipeline is cut", |core| &core.cut_runs);
    note("a part passes a reservation", |core| &core.passing_parts);
    note("a round is chained", |core| &core.chained_rounds);
    note("a script is undone", |core| &core.script_reruns);
    note("a guess is widened", |core| &core.widened_guesses);
    note("a read leaves ahead of its round", |core| &core.early_reads);
    note("a read is postponed", |core| &core.postponed_reads);
    note("a round is slow", |core| &core.slow_rounds);
    note("a run is recalled", |core| &core.recalled_runs);
    note("a run leaves a late round", |core| &core.divided_runs);
    reach_if(!order.rules().links.is_empty(), "keys are linked");
}

/// Gives a running server so little room that the workload's ballast soon makes it evict.
fn make_cache(world: &mut World, port: u16, workload: &mut Workload) {
    workload.has_ballast = true;
    workload.has_observer = true;
    workload.refusals.push("OOM");
    let node = world.node(port);
    let limit_bytes = node.used_bytes() + node.loops.len() * 4000 + fastrand::usize(80_000..260_000);
    let policy = pick(&["allkeys-lru", "allkeys-lfu", "allkeys-random", "allkeys-adaptive", "volatile-ttl"]);
    let request = format!("CONFIG SET maxmemory {limit_bytes} maxmemory-policy {policy}");
    assert_eq!(Client::connect(world, port).call(world, request).text(), "OK");
}

/// Notes whether a server has applied some of a master's stream or of its AOF on several cores.
fn note_chunks(world: &mut World, port: u16) {
    let server = &world.node(port).order.server;
    let has_any = (0..server.shard_count()).any(|core| server.stats.core(core).counters.chunks.get() > 0);
    reach_if(has_any, "a core applies a chunk");
}
