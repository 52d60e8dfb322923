//! The sections about the data and its memory.

use super::Page;
use crate::commands::Call;
use crate::commands::memory::{Accounts, ratio};
use crate::keyspace::{Database, Shard};

pub(super) fn memory(page: &mut Page, call: &Call) {
    let config = &call.rules.config;
    let process = call.server.environment.process();
    let accounts = Accounts::of(call);
    let used_bytes = accounts.used as u64;
    page.bytes("used_memory", used_bytes);
    page.bytes("used_memory_rss", process.resident_bytes);
    page.bytes("used_memory_peak", accounts.peak as u64);
    page.field("used_memory_peak_time", call.server.budget.peak_ms() / 1000);
    page.field("used_memory_peak_perc", format_args!("{:.2}%", 100.0 * ratio(accounts.used, accounts.peak)));
    page.field("used_memory_overhead", accounts.overhead());
    page.field("used_memory_startup", accounts.startup);
    page.field("used_memory_dataset", accounts.dataset());
    page.field("used_memory_dataset_perc", format_args!("{:.2}%", accounts.dataset_percent()));
    page.field("allocator_allocated", accounts.used);
    page.field("allocator_active", accounts.active());
    page.field("allocator_resident", process.anonymous_bytes);
    page.field("allocator_muzzy", 0);
    page.bytes("total_system_memory", process.system_memory_bytes);
    scripts(page, call);
    page.bytes("maxmemory", config.maxmemory_bytes() as u64);
    page.field("maxmemory_policy", config.maxmemory_policy.as_str());
    let anonymous = process.anonymous_bytes as usize;
    let resident = process.resident_bytes as usize;
    for (name, bytes, base_bytes) in [
        ("allocator_frag", accounts.active(), accounts.used),
        ("allocator_rss", anonymous, accounts.active()),
        ("rss_overhead", resident, anonymous),
        ("mem_fragmentation", resident, accounts.used),
    ] {
        page.field(format_args!("{name}_ratio"), format_args!("{:.2}", ratio(bytes, base_bytes)));
        page.field(format_args!("{name}_bytes"), bytes as i64 - base_bytes as i64);
    }
    page.field("mem_not_counted_for_evict", call.server.budget.exempt_bytes());
    super::replication::memory(page, call);
    page.field("mem_clients_normal", accounts.clients);
    page.field("mem_cluster_links", call.server.cluster.get().map_or(0, |node| node.sockets().buffer_bytes));
    page.field("mem_aof_buffer", call.server.aof.status().backlog_bytes);
    page.field("mem_allocator", "mimalloc");
    page.field("mem_overhead_db_hashtable_rehashing", 0);
    page.field("active_defrag_running", call.keys.shards().map(|shard| shard.defragmenting_percent).max().unwrap_or(0));
    page.field("lazyfree_pending_objects", call.keys.shards().map(Shard::garbage).sum::<usize>());
    page.field("lazyfreed_objects", call.keys.shards().map(|shard| shard.tally.freed_later).sum::<u64>());
}

fn scripts(page: &mut Page, call: &Call) {
    let scripts = &call.server.scripts;
    let libraries = &call.rules.libraries;
    let heaps = scripts.heap_bytes.iter().map(|heap| heap.get());
    let (cached, cached_bytes) = scripts.cache.size();
    let biggest_heap = heaps.clone().max().unwrap_or(0);
    page.field("used_memory_lua", biggest_heap);
    page.field("used_memory_vm_eval", biggest_heap);
    page.field("used_memory_lua_human", super::human(biggest_heap));
    page.field("used_memory_scripts_eval", cached_bytes);
    page.field("number_of_cached_scripts", cached);
    page.field("number_of_functions", libraries.function_count());
    page.field("number_of_libraries", libraries.iter().len());
    // Functions have no interpreters of their own.
    page.field("used_memory_vm_functions", 0);
    page.bytes("used_memory_vm_total", heaps.sum());
    page.field("used_memory_functions", libraries.bytes());
    page.bytes("used_memory_scripts", (cached_bytes + libraries.bytes()) as u64);
}

/// The percentage of the keys with TTLs that have expired and are not yet reclaimed, in a small sample.
pub(super) fn stale_percent(call: &Call) -> f64 {
    const SAMPLES: usize = 64;
    let mut random = fastrand::Rng::new();
    let each = SAMPLES.div_ceil(call.keys.shard_count());
    let shards = call.keys.shards().filter(|shard| shard.databases().iter().any(|part| part.expiring_keys() > 0));
    let entries = shards.flat_map(|shard| shard.sample(each, &mut random));
    let expiring: Vec<_> = entries.filter(|entry| entry.deadline_ms().is_some()).collect();
    100.0 * ratio(expiring.iter().filter(|entry| call.keys.is_expired(entry)).count(), expiring.len())
}

pub(super) fn keyspace(page: &mut Page, call: &Call) {
    for db in 0..call.keys.database_count() {
        let parts = call.keys.shards().map(|shard| &shard.databases()[db]);
        let keys: usize = parts.clone().map(Database::keys).sum();
        if keys > 0 {
            let expiring: usize = parts.clone().map(Database::expiring_keys).sum();
            let timed_hashes: usize = parts.clone().map(Database::timed_hashes).sum();
            let mean_deadline_ms = parts.map(Database::deadline_sum_ms).sum::<u128>() / expiring.max(1) as u128;
            let mean_ttl_ms = mean_deadline_ms.saturating_sub(call.keys.now_ms.into());
            page.field(
                format_args!("db{db}"),
                format_args!("keys={keys},expires={expiring},avg_ttl={mean_ttl_ms},subexpiry={timed_hashes}"),
            );
        }
    }
}
