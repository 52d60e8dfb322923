//! The scripts that `EVALSHA` can name. Each core remembers those that it has met, so requests rarely come here.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use super::{Digest, Flags, ScriptNeeds, SeriesUse, StrayRecord};
use crate::stats::Counter;

/// As in Redis, so many scripts are kept that came only with `EVAL`. Those from `SCRIPT LOAD` all are.
const MAX_UNPINNED: usize = 500;

pub struct Script {
    pub digest: Digest,
    pub source: Box<[u8]>,
    /// `None` if it has no `#!` line, and so follows the rules from before Redis 7.
    pub flags: Option<Flags>,
    pub needs: ScriptNeeds,
    pub series: SeriesUse,
    pub strays: StrayRecord,
    /// What [`ScriptCache::insertions`] was when it last ran or was added.
    used_at: AtomicU64,
    evicted: AtomicBool,
}

impl Script {
    pub fn new(source: &[u8], flags: Option<Flags>, needs: ScriptNeeds) -> Script {
        let (strays, used_at, evicted) = Default::default();
        let series = SeriesUse::of(source);
        Script { digest: Digest::of(source), source: source.into(), flags, needs, series, strays, used_at, evicted }
    }

    #[inline]
    pub fn is_evicted(&self) -> bool {
        self.evicted.load(Relaxed)
    }
}

pub struct ScriptCache {
    contents: Mutex<Contents>,
    generation: AtomicU64,
    /// The clock of eviction. It is so coarse that a script which runs all the time hardly ever writes its time.
    insertions: AtomicU64,
    pub evictions: Counter,
}

#[derive(Default)]
struct Contents {
    by_digest: HashMap<Digest, Arc<Script>>,
    /// The oldest comes first.
    unpinned: VecDeque<Arc<Script>>,
    bytes: usize,
}

/// Unique in the process, so that a thread which steps several servers never confuses their caches.
fn new_generation() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(1, Relaxed) + 1
}

impl Default for ScriptCache {
    fn default() -> ScriptCache {
        ScriptCache {
            contents: Mutex::default(),
            generation: new_generation().into(),
            insertions: AtomicU64::new(0),
            evictions: Counter::default(),
        }
    }
}

impl ScriptCache {
    /// Changes when the cache is flushed. It is never zero.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    /// Notes that a script is running.
    #[inline]
    pub fn touch(&self, script: &Script) {
        let now = self.insertions.load(Relaxed);
        if script.used_at.load(Relaxed) != now {
            script.used_at.store(now, Relaxed);
        }
    }

    pub fn get(&self, digest: &Digest) -> Option<Arc<Script>> {
        self.contents.lock().by_digest.get(digest).cloned()
    }

    /// Adds a script that may be evicted, unless another core just has. Returns the one that is kept.
    pub fn insert(&self, script: Script) -> Arc<Script> {
        let mut contents = self.contents.lock();
        if let Some(known) = contents.by_digest.get(&script.digest) {
            return known.clone();
        }
        if contents.unpinned.len() >= MAX_UNPINNED {
            contents.evict_one();
            self.evictions.add(1);
        }
        self.insertions.fetch_add(1, Relaxed);
        self.touch(&script);
        let script = Arc::new(script);
        contents.bytes += footprint(&script);
        contents.by_digest.insert(script.digest, script.clone());
        contents.unpinned.push_back(script.clone());
        script
    }

    /// Keeps a script until the cache is flushed.
    pub fn pin(&self, digest: &Digest) {
        self.contents.lock().unpinned.retain(|script| script.digest != *digest);
    }

    pub fn flush(&self) {
        let mut contents = self.contents.lock();
        *contents = Contents::default();
        self.generation.store(new_generation(), Relaxed);
    }

    /// The number of scripts, and the bytes that they take.
    pub fn size(&self) -> (usize, usize) {
        let contents = self.contents.lock();
        (contents.by_digest.len(), contents.bytes)
    }
}

impl Contents {
    /// Evicts the script that has not run for longest.
    fn evict_one(&mut self) {
        let idlest = (0..self.unpinned.len()).min_by_key(|&index| self.unpinned[index].used_at.load(Relaxed));
        if let Some(script) = idlest.and_then(|index| self.unpinned.remove(index)) {
            script.evicted.store(true, Relaxed);
            self.by_digest.remove(&script.digest);
            self.bytes -= footprint(&script);
        }
    }
}

fn footprint(script: &Script) -> usize {
    size_of::<Script>() + script.source.len()
}
