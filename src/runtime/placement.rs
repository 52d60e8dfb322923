//! Where each shard's memory comes from, and the tier's.

use std::collections::BTreeMap;

use numa::{Host, Plan};

use crate::config::Config;
use crate::memory::{Home, Placement};

/// The share of a control group's memory that leaves room for what `used_memory` does not count.
const SAFE_PERCENT: u64 = 85;
/// Huge pages that are barely used cost each core about 5 MB, which a smaller `maxmemory` cannot spare.
const HUGE_PAGES_FROM_BYTES_PER_SHARD: usize = 64 << 20;

/// Where a shard's memory comes from, and the heap of its thread.
pub(super) type Quarters = (Placement, &'static Home);

/// Sets up the memory of the process as the settings ask, and returns each shard's part.
pub(super) fn arrange_memory(host: &Host, plan: &Plan, config: &Config) -> Result<Vec<Quarters>, String> {
    let is_cramped = (1..HUGE_PAGES_FROM_BYTES_PER_SHARD * plan.shards.len()).contains(&config.maxmemory);
    let huge_pages = config.huge_pages && !is_cramped;
    if !huge_pages {
        // A host may hand them out unasked.
        // SAFETY: this sets a flag of the process, and touches no memory.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1usize, 0usize, 0usize, 0usize) };
    }
    if let Some(node) = config.memory_tier_node.map(|node| node as usize) {
        if let Some(warning) = numa::memory::check_tier(host, node).map_err(|error| error.to_string())? {
            tracing::warn!("WARNING: {warning}");
        }
        Home::new(Some(node), huge_pages).make_tier(config.memory_tier_min_bytes);
    }
    if let Some(allowed) = numa::memory_limit_bytes(&numa::Files::system())
        && config.maxmemory as u64 > allowed / 100 * SAFE_PERCENT
    {
        tracing::warn!(
            "WARNING: maxmemory is {} bytes, but the control group allows only {allowed}, so the kernel may kill the \
             server before it evicts. Set maxmemory to at most {SAFE_PERCENT}% of that.",
            config.maxmemory
        );
    }
    let homes: BTreeMap<_, _> = plan.bound_nodes.iter().map(|node| (node, Home::new(Some(node), huge_pages))).collect();
    let placement = |node: Option<usize>| Placement { node, home: node.map(|node| homes[&node]), huge_pages };
    let (placements, unbound) =
        ((0..plan.shards.len()).map(|shard| plan.memory_node(shard)), Home::new(None, huge_pages));
    Ok(placements.map(placement).map(|placement| (placement, placement.home.unwrap_or(unbound))).collect())
}
