//! Where each shard's memory comes from, and the tier's.

use std::collections::BTreeMap;

use numa::{Host, Plan};

use crate::config::Config;
use crate::memory::{FRAME_BYTES, Home, Placement};

/// Huge pages that are barely used cost each core about 5 MB, which a smaller `maxmemory` cannot spare.
const HUGE_PAGES_FROM_BYTES_PER_SHARD: usize = 64 << 20;

/// Where a shard's memory comes from, and the heap of its thread.
pub(super) type ShardMemory = (Placement, &'static Home);

/// Sets up the memory of the process as the settings ask, and returns each shard's part.
pub(super) fn arrange_memory(host: &Host, plan: &Plan, config: &Config) -> Result<Vec<ShardMemory>, String> {
    let is_cramped =
        (1..HUGE_PAGES_FROM_BYTES_PER_SHARD * plan.shards.len()).contains(&config.memory_limit_bytes().unwrap_or(0));
    let huge_pages =
        config.huge_pages && !is_cramped && fits_a_frame(numa::memory::huge_page_bytes(&numa::Files::system()));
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

/// Memory is claimed and returned by frames. A bigger huge page, such as the 512 MB of an ARM kernel with 64 KB pages,
/// would become resident whole at the first touch of any of its frames.
fn fits_a_frame(huge_page_bytes: Option<usize>) -> bool {
    let Some(bytes) = huge_page_bytes.filter(|&bytes| bytes > FRAME_BYTES) else { return true };
    tracing::info!("Huge pages are off: this kernel's are of {} MB, which would waste memory.", bytes >> 20);
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn huge_pages_are_used_only_if_the_kernel_s_are_small_enough() {
        let root = tempfile::tempdir().unwrap();
        let dir = root.path().join("sys/kernel/mm/transparent_hugepage");
        std::fs::create_dir_all(&dir).unwrap();
        for (bytes, fits) in [(2 << 20, true), (32 << 20, false), (512 << 20, false)] {
            std::fs::write(dir.join("hpage_pmd_size"), format!("{bytes}\n")).unwrap();
            assert_eq!(fits_a_frame(numa::memory::huge_page_bytes(&numa::Files::under(root.path()))), fits);
        }
    }
}
