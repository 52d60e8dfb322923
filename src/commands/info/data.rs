//! The sections about the data and its memory.

use std::collections::BTreeMap;

use super::Page;
use super::figures::Figures;
use crate::commands::Call;
use crate::commands::memory::{Accounts, ratio};
use crate::keyspace::KeyCounts;

pub(super) fn memory(page: &mut Page, call: &Call, shards: &[Figures]) {
    let config = &call.rules.config;
    let process = call.server.environment.process();
    let accounts = Accounts::of(call, shards.iter().map(|shard| &shard.counts));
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
    page.field("mem_clients_normal_shared", accounts.shared_output.all);
    page.field("mem_clients_normal_unshared", accounts.shared_output.orphaned);
    let buffers = call.server.cluster.get().map(|node| node.migration_buffers()).unwrap_or_default();
    page.field("mem_cluster_slot_migration_output_buffer", buffers.output_bytes);
    page.field("mem_cluster_slot_migration_input_buffer", buffers.input_bytes);
    page.field("mem_cluster_slot_migration_input_buffer_peak", buffers.peak_input_bytes);
    page.field("mem_cluster_links", call.server.cluster.get().map_or(0, |node| node.sockets().buffer_bytes));
    page.field("mem_aof_buffer", call.server.aof.status().backlog_bytes);
    page.field("mem_allocator", "mimalloc");
    page.field("mem_overhead_db_hashtable_rehashing", 0);
    page.field(
        "active_defrag_running",
        shards.iter().map(|shard| shard.counts.defragmenting_percent).max().unwrap_or(0),
    );
    page.field("lazyfree_pending_objects", shards.iter().map(|shard| shard.counts.garbage).sum::<usize>());
    page.field("lazyfreed_objects", shards.iter().map(|shard| shard.counts.tally.freed_later).sum::<u64>());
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
    page.field("used_memory_vm_functions", libraries.heap_bytes());
    page.bytes("used_memory_vm_total", heaps.sum());
    page.field("used_memory_functions", libraries.bytes());
    page.bytes("used_memory_scripts", (cached_bytes + libraries.bytes()) as u64);
}

pub(super) fn keyspace(page: &mut Page, call: &Call, shards: &[Figures]) {
    let mut databases = BTreeMap::<usize, KeyCounts>::new();
    for (db, counts) in shards.iter().flat_map(|shard| &shard.counts.databases) {
        databases.entry(*db).or_default().add(counts);
    }
    for (db, KeyCounts { keys, expiring, timed_hashes, deadline_sum_ms }) in databases {
        let mean_ttl_ms = (deadline_sum_ms / expiring.max(1) as u128).saturating_sub(call.keys.now_ms.into());
        page.field(
            format_args!("db{db}"),
            format_args!("keys={keys},expires={expiring},avg_ttl={mean_ttl_ms},subexpiry={timed_hashes}"),
        );
    }
}
