//! `MEMORY`, and the accounts that it shares with `INFO`.

use std::fmt::Write;

use super::prelude::*;
use super::{help, needs_subcommand};
use crate::clients::Client;
use crate::keyspace::{Database, Entry, ShardFigures};
use crate::memory;
use crate::resp::SharedBytes;

/// A key's lane in its table, which is about four fifths full, and its share of its bucket's earliest expiry time.
const TABLE_BYTES_PER_KEY: usize = 10;

/// Where the memory is, at one moment.
pub(super) struct Accounts {
    pub used: usize,
    pub peak: usize,
    pub startup: usize,
    pub resident: usize,
    pub clients: usize,
    pub shared_output: SharedBytes,
    pub scripts: usize,
    pub functions: usize,
    pub tables: usize,
    pub keys: usize,
    /// The unused room in the pages of the slabs and the heap, which defragmentation could win back.
    pub waste: usize,
}

impl Accounts {
    pub fn of<'a>(call: &Call, shards: impl Iterator<Item = &'a ShardFigures> + Clone) -> Accounts {
        let server = call.server;
        let used = server.budget.observe(call.rules.maxmemory(), call.keys.now_ms);
        let clients = server.clients.all();
        let activities = clients.iter().map(|client| client.profile().activity);
        Accounts {
            used,
            peak: server.budget.peak_bytes(),
            startup: server.budget.startup_bytes(),
            resident: server.environment.process().resident_bytes as usize,
            clients: activities
                .map(|seen| seen.input_bytes + seen.output_bytes + seen.queued_bytes + seen.interest_bytes)
                .sum(),
            shared_output: clients.iter().map(|client| call.shared_output_of(client)).sum(),
            scripts: server.scripts.cache.size().1,
            functions: call.rules.libraries.bytes(),
            tables: shards.clone().map(|shard| shard.table_bytes).sum(),
            keys: shards.clone().map(|shard| shard.total.keys).sum(),
            waste: shards.map(|shard| shard.waste_bytes).sum::<usize>() + memory::heap_occupancy().waste_bytes,
        }
    }

    fn of_all_shards(call: &Call) -> Accounts {
        Accounts::of(call, call.keys.shards().map(ShardFigures::of).collect::<Vec<_>>().iter())
    }

    pub fn overhead(&self) -> usize {
        (self.startup + self.clients + self.scripts + self.functions + self.tables).min(self.used)
    }

    pub fn dataset(&self) -> usize {
        self.used - self.overhead()
    }

    pub fn dataset_percent(&self) -> f64 {
        100.0 * ratio(self.dataset(), self.used.saturating_sub(self.startup))
    }

    /// What is in use, and the room in its pages.
    pub fn active(&self) -> usize {
        self.used + self.waste
    }
}

impl Call<'_> {
    /// What a client's replies hold by reference. The caller's include those of its run so far.
    pub(super) fn shared_output_of(&self, client: &Client) -> SharedBytes {
        let waiting = client.profile().activity.shared_output;
        if client.id() == self.client.id() { self.reply.shared_pieces().chain([waiting]).sum() } else { waiting }
    }
}

pub(super) fn usage_of(entry: &Entry) -> usize {
    entry.memory() + TABLE_BYTES_PER_KEY
}

pub(super) fn ratio(bytes: usize, base_bytes: usize) -> f64 {
    bytes as f64 / base_bytes.max(1) as f64
}

command! {
    /// Describes the server's use of memory.
    "MEMORY", group = Server, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "MEMORY|HELP", group = Server, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Returns the bytes that a key and its value take. Values keep their own count, so nothing is sampled.
    "MEMORY|USAGE key [SAMPLES count]", group = Server, arity = -3, flags = [ReadOnly], keys = [key_at(2, LOOK)],
    run = usage
}

fn usage(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    while let Some(option) = call.args.option() {
        if option.as_str() != "SAMPLES" || call.args.is_done() || call.args.parse::<i64>()? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    match call.keys.peek(key) {
        Some(entry) => call.reply.count(usage_of(entry)),
        None => call.reply.null(),
    }
    Ok(())
}

command! {
    /// Returns where the server's memory is.
    "MEMORY|STATS", group = Server, arity = 2, flags = [AllShards], run = stats
}

fn stats(call: &mut Call) -> Outcome {
    let accounts = Accounts::of_all_shards(call);
    let Accounts { used, resident, .. } = accounts;
    let parts = |db: usize| call.keys.shards().map(move |shard| &shard.databases()[db]);
    let tables: Vec<(usize, usize)> = (0..call.keys.database_count())
        .filter(|&db| parts(db).any(|part| part.keys() > 0))
        .map(|db| (db, parts(db).map(Database::table_bytes).sum()))
        .collect();
    let before = [
        ("peak.allocated", accounts.peak),
        ("total.allocated", used),
        ("startup.allocated", accounts.startup),
        ("clients.normal", accounts.clients),
        ("clients.normal.shared", accounts.shared_output.all),
        ("clients.normal.unshared", accounts.shared_output.orphaned),
        ("lua.caches", accounts.scripts),
        ("functions.caches", accounts.functions),
    ];
    let after = [
        ("overhead.total", accounts.overhead()),
        ("keys.count", accounts.keys),
        ("keys.bytes-per-key", used.saturating_sub(accounts.startup).checked_div(accounts.keys).unwrap_or(0)),
        ("dataset.bytes", accounts.dataset()),
        ("allocator.allocated", used),
        ("allocator.active", accounts.active()),
        ("allocator-fragmentation.bytes", accounts.waste),
    ];
    let ratios = [
        ("dataset.percentage", accounts.dataset_percent()),
        ("peak.percentage", 100.0 * ratio(used, accounts.peak)),
        ("allocator-fragmentation.ratio", ratio(accounts.active(), used)),
        ("fragmentation", ratio(resident, used)),
    ];
    let reply = &mut *call.reply;
    reply.map(before.len() + tables.len() + after.len() + ratios.len() + 1);
    for (name, bytes) in before {
        reply.field(name).count(bytes);
    }
    for (db, bytes) in tables {
        reply.field(format!("db.{db}")).map(2);
        reply.field("overhead.hashtable.main").count(bytes);
        reply.field("overhead.hashtable.expires").count(0);
    }
    for (name, figure) in after {
        reply.field(name).count(figure);
    }
    for (name, figure) in ratios {
        reply.field(name).double(figure);
    }
    reply.field("fragmentation.bytes").integer(resident as i64 - used as i64);
    Ok(())
}

command! {
    /// Says what is amiss with the server's memory, and what to do about it.
    "MEMORY|DOCTOR", group = Server, arity = 2, flags = [AllShards], run = doctor
}

fn doctor(call: &mut Call) -> Outcome {
    /// Less than this is not worth a remark.
    const NOTABLE_BYTES: usize = 10 << 20;
    let accounts = Accounts::of_all_shards(call);
    let is_notable = |bytes: usize, percent: usize| bytes > NOTABLE_BYTES.max(accounts.used / 100 * percent);
    let findings = [
        (accounts.waste, 10, "lie unused in part-empty pages. 'CONFIG SET activedefrag yes' wins them back."),
        (accounts.resident.saturating_sub(accounts.active()), 40, "are resident but not in use. Try MEMORY PURGE."),
        (accounts.clients, 10, "are in clients' buffers. CLIENT LIST shows whose, and maxmemory-clients caps them."),
        (accounts.scripts, 10, "are cached scripts. Pass values as arguments, rather than in a script's text."),
        (accounts.peak - accounts.used, 50, "more were in use at the peak. Leave room for that to recur."),
    ];
    let mut report = String::new();
    for (bytes, _, advice) in findings.into_iter().filter(|&(bytes, percent, _)| is_notable(bytes, percent)) {
        let _ = writeln!(report, "* {} MB {advice}", bytes >> 20);
    }
    if call.server.budget.is_exhausted(call.rules.maxmemory()) {
        report.push_str("* Writes are refused: maxmemory is reached, and maxmemory-policy finds no key to evict.\n");
    }
    call.reply.verbatim(if report.is_empty() { "No memory problem was found.\n" } else { &report });
    Ok(())
}

command! {
    /// Returns each shard's use of its slabs.
    "MEMORY|MALLOC-STATS", group = Server, arity = 2, flags = [AllShards], run = malloc_stats
}

fn malloc_stats(call: &mut Call) -> Outcome {
    let mut report = format!("in use: {} bytes\n", memory::used_bytes());
    for index in 0..call.keys.shard_count() {
        let slabs = &call.keys.shard(index).slabs;
        let _ = writeln!(report, "shard {index}: {} bytes in {} of slabs", slabs.used_bytes(), slabs.held_bytes());
    }
    call.reply.verbatim(report);
    Ok(())
}

command! {
    /// Returns free pages to the kernel at once.
    "MEMORY|PURGE", group = Server, arity = 2, flags = [AllShards], run = purge
}

fn purge(call: &mut Call) -> Outcome {
    call.keys.shards_mut().for_each(|shard| shard.slabs.purge());
    memory::collect(true);
    call.reply.ok();
    Ok(())
}
