//! The sections about the data and its memory.

use super::Page;
use crate::commands::Call;
use crate::commands::memory::{Accounts, ratio};
use crate::keyspace::{Database, Shard};

pub(super) fn memory(page: &mut Page, call: &Call) {
    let (config, process) = (&call.rules.config, call.server.environment.process());
    let accounts = Accounts::of(call);
    let used_bytes = accounts.used as u64;
    page.bytes("used_memory", used_bytes);
    page.bytes("used_memory_rss", process.resident_bytes);
    page.bytes("used_memory_peak", accounts.peak as u64);
    page.field("used_memory_peak_perc", format_args!("{:.2}%", 100.0 * ratio(accounts.used, accounts.peak)));
    page.field("used_memory_overhead", accounts.overhead());
    page.field("used_memory_startup", accounts.startup);
    page.field("used_memory_dataset", accounts.dataset());
    page.field("used_memory_dataset_perc", format_args!("{:.2}%", accounts.dataset_percent()));
    page.field("allocator_allocated", accounts.used);
    page.field("allocator_active", accounts.active());
    page.bytes("total_system_memory", process.system_memory_bytes);
    scripts(page, call);
    page.bytes("maxmemory", config.maxmemory as u64);
    page.field("maxmemory_policy", config.maxmemory_policy.as_str());
    page.field("allocator_frag_ratio", format_args!("{:.2}", ratio(accounts.active(), accounts.used)));
    page.field("allocator_frag_bytes", accounts.slab_waste());
    page.field("mem_fragmentation_ratio", format_args!("{:.2}", process.resident_bytes as f64 / used_bytes as f64));
    page.field("mem_fragmentation_bytes", process.resident_bytes as i64 - used_bytes as i64);
    page.field("mem_not_counted_for_evict", call.server.budget.exempt_bytes());
    super::replication::memory(page, call);
    page.field("mem_clients_normal", accounts.clients);
    page.field("mem_allocator", "mimalloc");
    page.field("active_defrag_running", call.keys.shards().map(|shard| shard.defragmenting_percent).max().unwrap_or(0));
    page.field("lazyfree_pending_objects", call.keys.shards().map(Shard::garbage).sum::<usize>());
    page.field("lazyfreed_objects", call.keys.shards().map(|shard| shard.tally.freed_later).sum::<u64>());
}

fn scripts(page: &mut Page, call: &Call) {
    let (scripts, libraries) = (&call.server.scripts, &call.rules.libraries);
    let heaps = scripts.heap_bytes.iter().map(|heap| heap.get());
    let (cached, cached_bytes) = scripts.cache.size();
    page.bytes("used_memory_lua", heaps.clone().max().unwrap_or(0));
    page.bytes("used_memory_vm_total", heaps.sum());
    page.field("used_memory_scripts_eval", cached_bytes);
    page.field("used_memory_functions", libraries.bytes());
    page.bytes("used_memory_scripts", (cached_bytes + libraries.bytes()) as u64);
    page.field("number_of_cached_scripts", cached);
    page.field("number_of_functions", libraries.function_count());
    page.field("number_of_libraries", libraries.iter().len());
}

pub(super) fn keyspace(page: &mut Page, call: &Call) {
    for db in 0..call.keys.database_count() {
        let parts = call.keys.shards().map(|shard| &shard.databases()[db]);
        let keys: usize = parts.clone().map(Database::keys).sum();
        if keys > 0 {
            let expiring: usize = parts.clone().map(Database::expiring_keys).sum();
            let mean_deadline_ms = parts.map(Database::deadline_sum_ms).sum::<u128>() / expiring.max(1) as u128;
            let mean_ttl_ms = mean_deadline_ms.saturating_sub(call.keys.now_ms.into());
            page.field(format_args!("db{db}"), format_args!("keys={keys},expires={expiring},avg_ttl={mean_ttl_ms}"));
        }
    }
}
