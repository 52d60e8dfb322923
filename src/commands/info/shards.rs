//! The section with a line for each shard and its core.

use super::Page;
use super::figures::Figures;
use crate::commands::Call;
use crate::keyspace::{Entry, Shard};
use crate::stats::{Rate, ticks};
use crate::types::string::Text;
use crate::types::{Holder, Kind, Stored};

/// The keys looked at in all, and the fewest for one shard.
const SAMPLES: usize = 512;
const MIN_SHARD_SAMPLES: usize = 16;

pub(super) fn shards(page: &mut Page, call: &Call, shards: &[Figures]) {
    let server = call.server;
    let plan = &call.server.plan;
    let mut connections = vec![0usize; plan.shards.len()];
    server.clients.all().iter().for_each(|client| connections[usize::from(client.address().core)] += 1);
    for (index, (place, shard)) in plan.shards.iter().zip(shards).enumerate() {
        let stats = server.stats.core(index);
        let (core, node) = if plan.pinned { (place.cpu as i64, place.node as i64) } else { (-1, -1) };
        let keys = shard.counts.total.keys;
        let [on_node, off_node] = shard.bytes_by_place;
        let busy = (ticks::to_micros(stats.rate(Rate::BusyTicks).get()) as f64 / 1e6).min(1.0);
        page.field(
            format_args!("shard{index}"),
            format_args!(
                "core={core},node={node},keys={keys},bytes_on_node={on_node},bytes_off_node={off_node},\
                 requests={},connections={},busy={busy:.3},involuntary_switches={},loose={}",
                stats.counters.requests.get(),
                connections[index],
                stats.involuntary_switches.get(),
                stats.is_loose.get(),
            ),
        );
    }
}

/// Estimates the bytes of keys and values on the shard's node and elsewhere, from where the kernel has the pages of a sample.
pub(super) fn bytes_by_place(call: &Call, shard: &Shard, keys: usize) -> [u64; 2] {
    let plan = &call.server.plan;
    let node = plan.pinned.then_some(plan.shards[shard.index].node);
    let samples = (SAMPLES / plan.shards.len()).max(MIN_SHARD_SAMPLES);
    let entries = shard.sample(samples, &mut fastrand::Rng::new());
    let addresses: Vec<usize> = entries.iter().map(|entry| value_address(entry)).collect();
    let nodes = call.server.environment.nodes_at(&addresses);
    let mut sums = [0.0; 2];
    for (index, entry) in entries.iter().enumerate() {
        let found = nodes.get(index).copied().flatten();
        sums[usize::from(node.zip(found).is_some_and(|(own, found)| own != found))] += entry.memory() as f64;
    }
    sums.map(|bytes| (bytes * keys as f64 / entries.len().max(1) as f64) as u64)
}

/// An address that stands for the whole of a value.
fn value_address(entry: &Entry) -> usize {
    match entry.stored() {
        Stored::Packed(_) => std::ptr::from_ref(entry).addr(),
        Stored::Boxed(_) if entry.kind() == Kind::String => {
            let text = Text(entry.stored());
            text.slices(0..text.len()).next().map_or(0, |chunk| chunk.as_ptr().addr())
        }
        Stored::Boxed(object) => std::ptr::from_ref(object).addr(),
    }
}
