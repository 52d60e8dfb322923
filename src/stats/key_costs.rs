//! What each key costs in time and traffic, between `HOTKEYS START` and `HOTKEYS STOP`.
//!
//! Each core adds to tables of its own, and a report merges them. A table is a weighted Misra-Gries summary: when it is
//! full, the median credit is taken from every key, and those left with none go. So a key that has more than about a
//! [`KEPT_KEYS`]th of a core's cost stays, and its figure lacks only what it cost before it last entered the table.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use hashbrown::HashMap;
use parking_lot::Mutex;

use super::ticks;

const KEPT_KEYS: usize = 1024;
/// Of a longer key, only the start is kept.
const MAX_NAME_BYTES: usize = 1024;

/// What `HOTKEYS START` asks for, and when it came.
pub struct Plan {
    pub by_time: bool,
    pub by_traffic: bool,
    /// How many keys a report lists.
    pub count: usize,
    /// One command in so many is charged to its keys.
    pub sample_ratio: u32,
    /// In order. With none, every slot counts.
    pub slots: Vec<u16>,
    pub start_unix_ms: u64,
    /// These two are on a clock that never steps.
    pub start_ms: u64,
    pub end_ms: u64,
    /// The process's time so far, in user mode and in the kernel.
    pub start_cpu_times: [Duration; 2],
}

#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub ticks: u64,
    pub bytes: u64,
}

impl Cost {
    fn add(&mut self, more: Cost) {
        self.ticks += more.ticks;
        self.bytes += more.bytes;
    }
}

/// Of the commands that have keys.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub all: Cost,
    /// Those in the plan's slots, and the samples among those.
    pub selected: Cost,
    pub sampled: Cost,
    /// The time that the tables have taken.
    pub overhead_ticks: u64,
}

#[derive(Clone)]
pub struct CostlyKey {
    pub name: Box<[u8]>,
    pub is_whole: bool,
    /// In ticks or bytes.
    pub cost: u64,
    credit: u64,
}

/// By the hash of the whole key.
#[derive(Default)]
struct Table(HashMap<u64, CostlyKey>);

impl Table {
    fn add(&mut self, key: &[u8], cost: u64) {
        let known = self.0.entry(xxhash_rust::xxh3::xxh3_64(key)).or_insert_with(|| CostlyKey {
            name: key[..key.len().min(MAX_NAME_BYTES)].into(),
            is_whole: key.len() <= MAX_NAME_BYTES,
            cost: 0,
            credit: 0,
        });
        known.cost += cost;
        known.credit += cost;
        if self.0.len() == 2 * KEPT_KEYS {
            self.drop_lighter_half();
        }
    }

    fn drop_lighter_half(&mut self) {
        let mut credits: Vec<_> = self.0.values().map(|key| key.credit).collect();
        let median = *credits.select_nth_unstable(KEPT_KEYS).1;
        self.0.retain(|_, key| {
            key.credit = key.credit.saturating_sub(median);
            key.credit > 0
        });
    }

    fn merge(&mut self, other: &Table) {
        for (hash, key) in &other.0 {
            self.0.entry(*hash).and_modify(|known| known.cost += key.cost).or_insert_with(|| key.clone());
        }
    }

    /// Keys that tie go by their hashes, so that no prefix is favoured.
    fn into_ranking(self) -> Vec<CostlyKey> {
        let mut keys: Vec<_> = self.0.into_iter().filter(|(_, key)| key.cost > 0).collect();
        keys.sort_unstable_by_key(|(hash, key)| (Reverse(key.cost), *hash));
        keys.into_iter().map(|(_, key)| key).collect()
    }
}

/// One core's share of a session.
struct CoreTables {
    plan: Arc<Plan>,
    totals: Totals,
    by_time: Table,
    by_traffic: Table,
}

struct Session {
    plan: Arc<Plan>,
    /// The plan's, unless it has been stopped earlier.
    end_ms: u64,
}

/// The present session, or the last.
pub struct Summary {
    pub plan: Arc<Plan>,
    pub is_active: bool,
    pub duration_ms: u64,
    pub totals: Totals,
}

/// Sessions start, stop and are dropped with every shard in hand.
pub struct KeyCosts {
    /// Each round reads this. It stays set after the plan's end, until a command finds that out.
    is_collecting: CachePadded<AtomicBool>,
    session: Mutex<Option<Session>>,
    /// Each is locked by its own core alone, unless someone asks for a report.
    by_core: Box<[CachePadded<Mutex<Option<CoreTables>>>]>,
}

impl KeyCosts {
    pub fn new(cores: usize) -> KeyCosts {
        let by_core = std::iter::repeat_with(CachePadded::default).take(cores).collect();
        KeyCosts { is_collecting: CachePadded::default(), session: Mutex::default(), by_core }
    }

    #[inline]
    pub fn is_collecting(&self) -> bool {
        self.is_collecting.load(Relaxed)
    }

    pub fn is_active(&self, now_ms: u64) -> bool {
        self.session.lock().as_ref().is_some_and(|session| now_ms < session.end_ms)
    }

    /// Replaces the last session.
    pub fn start(&self, plan: Plan) {
        let plan = Arc::new(plan);
        for core in &self.by_core {
            let (totals, by_time, by_traffic) = Default::default();
            *core.lock() = Some(CoreTables { plan: plan.clone(), totals, by_time, by_traffic });
        }
        *self.session.lock() = Some(Session { end_ms: plan.end_ms, plan });
        self.is_collecting.store(true, Relaxed);
    }

    pub fn stop(&self, now_ms: u64) {
        self.is_collecting.store(false, Relaxed);
        if let Some(session) = &mut *self.session.lock() {
            session.end_ms = session.end_ms.min(now_ms);
        }
    }

    /// Frees all that the last session has collected.
    pub fn reset(&self) {
        self.is_collecting.store(false, Relaxed);
        *self.session.lock() = None;
        for core in &self.by_core {
            *core.lock() = None;
        }
    }

    /// Shares the cost of a command, which has run on `core`, among its keys. `slot` is that of the first.
    pub fn charge(&self, core: usize, keys: &[&[u8]], slot: u16, cost: Cost, now_ms: u64) {
        let mut tables = self.by_core[core].lock();
        let Some(CoreTables { plan, totals, by_time, by_traffic }) = &mut *tables else { return };
        if now_ms >= plan.end_ms {
            return self.is_collecting.store(false, Relaxed);
        }
        totals.all.add(cost);
        if !plan.slots.is_empty() && plan.slots.binary_search(&slot).is_err() {
            return;
        }
        totals.selected.add(cost);
        if plan.sample_ratio > 1 && fastrand::u32(..plan.sample_ratio) > 0 {
            return;
        }
        totals.sampled.add(cost);
        let start_ticks = ticks::now();
        for key in keys {
            if plan.by_time {
                by_time.add(key, cost.ticks / keys.len() as u64);
            }
            if plan.by_traffic {
                by_traffic.add(key, cost.bytes / keys.len() as u64);
            }
        }
        totals.overhead_ticks += ticks::now().saturating_sub(start_ticks);
    }

    pub fn summary(&self, now_ms: u64) -> Option<Summary> {
        let (plan, end_ms) = self.session.lock().as_ref().map(|session| (session.plan.clone(), session.end_ms))?;
        let mut totals = Totals::default();
        self.for_each_tables(|tables| {
            totals.all.add(tables.totals.all);
            totals.selected.add(tables.totals.selected);
            totals.sampled.add(tables.totals.sampled);
            totals.overhead_ticks += tables.totals.overhead_ticks;
        });
        let duration_ms = now_ms.min(end_ms).saturating_sub(plan.start_ms);
        Some(Summary { plan, is_active: now_ms < end_ms, duration_ms, totals })
    }

    /// The keys by their time and by their traffic, the costliest first.
    pub fn rankings(&self) -> [Vec<CostlyKey>; 2] {
        let [mut by_time, mut by_traffic] = <[Table; 2]>::default();
        self.for_each_tables(|tables| {
            by_time.merge(&tables.by_time);
            by_traffic.merge(&tables.by_traffic);
        });
        [by_time, by_traffic].map(Table::into_ranking)
    }

    fn for_each_tables(&self, mut visit: impl FnMut(&CoreTables)) {
        for core in &self.by_core {
            if let Some(tables) = &*core.lock() {
                visit(tables);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_key_with_a_small_share_outlasts_a_flood_of_others() {
        let mut table = Table::default();
        for number in 0..200_000 {
            table.add(number.to_string().as_bytes(), if number < 5000 { 1000 } else { 10 });
            if number >= 150_000 && number % 100 == 0 {
                table.add(b"late", 10);
            }
            assert!(table.0.len() < 2 * KEPT_KEYS);
        }
        let first = &table.into_ranking()[0];
        assert!(&*first.name == b"late" && (4500..=5000).contains(&first.cost), "{}", first.cost);
    }
}
