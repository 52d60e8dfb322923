//! The commands that are taking long right now, for other cores to plan around and for operators to see.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::keyspace::{ShardSet, SlotFilter};
use crate::propagation::ListenerCounts;
use crate::stats::ticks;

/// Work is slow once it has run for this long.
pub const SLOW_US: u64 = 1000;

/// They rise in the order in which work is found to be slow. Zero is none.
pub type SlowId = u64;

#[derive(Clone, Copy, Default)]
pub struct RunningCommand {
    pub name: &'static str,
    pub client_id: u64,
    pub core: usize,
    pub started_ticks: u64,
    /// Those that it holds. A postponed read holds none.
    pub shards: ShardSet,
}

impl RunningCommand {
    pub fn elapsed_us(&self) -> u64 {
        ticks::to_micros(ticks::now().saturating_sub(self.started_ticks))
    }
}

/// What has to wait for a slow round.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Blockage {
    /// Its own, and those that rounds hold which wait for it.
    pub shards: ShardSet,
    pub has_propagator: bool,
    /// The slots that waiting rounds have reserved, and their shards.
    pub reserved_slots: SlotFilter,
    pub reserved_shards: ShardSet,
    /// Whether it has lasted so long that `INFO` does without its shards.
    pub is_overdue: bool,
}

#[derive(Default)]
struct Lists {
    last_id: SlowId,
    rounds: BTreeMap<SlowId, (RunningCommand, Blockage)>,
    reads: BTreeMap<SlowId, RunningCommand>,
}

#[derive(Default)]
pub struct SlowWork {
    lists: Mutex<Lists>,
    has_rounds: AtomicBool,
    epoch: AtomicU64,
    /// As they were when a slow round last took the propagator.
    pub listener_counts: Mutex<ListenerCounts>,
}

impl SlowWork {
    /// Whether any round is slow.
    #[inline]
    pub fn has_rounds(&self) -> bool {
        self.has_rounds.load(Ordering::Relaxed)
    }

    /// Changes whenever [`SlowWork::blockages`] may have.
    #[inline]
    pub fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Acquire)
    }

    /// Has the cores look again at the requests that they hold back, once they are awake.
    pub fn advance_epoch(&self) {
        self.epoch.fetch_add(1, Ordering::SeqCst);
    }

    /// Those of the slow rounds, the oldest first.
    pub fn blockages(&self) -> Vec<(SlowId, Blockage)> {
        self.lists.lock().rounds.iter().map(|(id, (_, blockage))| (*id, *blockage)).collect()
    }

    /// All that is slow: first what holds shards, and of each kind the oldest first.
    pub fn commands(&self) -> Vec<RunningCommand> {
        let lists = self.lists.lock();
        lists.rounds.values().map(|(command, _)| command).chain(lists.reads.values()).copied().collect()
    }

    pub fn add_round(&self, command: RunningCommand, blockage: Blockage) -> SlowId {
        self.change_rounds(|lists| {
            lists.last_id += 1;
            lists.rounds.insert(lists.last_id, (command, blockage));
            lists.last_id
        })
    }

    pub fn set_blockage(&self, id: SlowId, blockage: Blockage) {
        self.change_rounds(|lists| lists.rounds.get_mut(&id).expect("the round is listed").1 = blockage);
    }

    /// For a round that has gone on to another command.
    pub fn set_command(&self, id: SlowId, command: RunningCommand) {
        self.lists.lock().rounds.get_mut(&id).expect("the round is listed").0 = command;
    }

    /// The caller then wakes every core.
    pub fn remove_round(&self, id: SlowId) {
        self.change_rounds(|lists| lists.rounds.remove(&id));
    }

    fn change_rounds<T>(&self, change: impl FnOnce(&mut Lists) -> T) -> T {
        let mut lists = self.lists.lock();
        let result = change(&mut lists);
        self.has_rounds.store(!lists.rounds.is_empty(), Ordering::Relaxed);
        self.advance_epoch();
        result
    }

    pub fn add_read(&self, command: RunningCommand) -> SlowId {
        let lists = &mut *self.lists.lock();
        lists.last_id += 1;
        lists.reads.insert(lists.last_id, command);
        lists.last_id
    }

    pub fn remove_read(&self, id: SlowId) {
        self.lists.lock().reads.remove(&id);
    }
}
