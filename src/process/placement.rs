//! Where each shard's memory comes from, and the tier's.

use std::collections::BTreeMap;

use numa::{Host, Plan};

use crate::config::Config;
use crate::memory::{Home, Placement};

/// Huge pages that are barely used cost each core about 5 MB, which a smaller `maxmemory` cannot spare.
const HUGE_PAGES_FROM_BYTES_PER_SHARD: usize = 64 << 20;

/// Where a shard's memory comes from, and the heap of its thread.
pub(super) type ShardMemory = (Placement, &'static Home);

/// Sets up the memory of the process as the settings ask, and returns each shard's part.
pub(super) fn arrange_memory(host: &Host, plan: &Plan, config: &Config) -> Result<Vec<ShardMemory>, String> {
    let is_cramped =
        (1..HUGE_PAGES_FROM_BYTES_PER_SHARD * plan.shards.len()).contains(&config.memory_limit_bytes().unwrap_or(0));
    let huge_pages = config.huge_pages && !is_cramped;
    if !huge_pages {
        // A host may hand them out unasked.
        let _ = rustix::thread::disable_transparent_huge_pages(true);
    }
    if let Some(node) = config.memory_tier_node.map(|node| node as usize) {
        if let Some(warning) = numa::memory::check_tier(host, node).map_err(|error| error.to_string())? {
            tracing::warn!("WARNING: {warning}");
        }
        Home::new(Some(node), huge_pages).make_tier(config.memory_tier_min_bytes);
    }
    if let Some(consequence) = config.directives.memory.consequence(config.maxmemory_bytes()) {
        tracing::warn!("WARNING: {consequence}.");
    }
    let homes: BTreeMap<_, _> = plan.bound_nodes.iter().map(|node| (node, Home::new(Some(node), huge_pages))).collect();
    let placement = |node: Option<usize>| Placement { node, home: node.map(|node| homes[&node]), huge_pages };
    let placements = (0..plan.shards.len()).map(|shard| plan.memory_node(shard));
    let unbound = Home::new(None, huge_pages);
    Ok(placements.map(placement).map(|placement| (placement, placement.home.unwrap_or(unbound))).collect())
}
