//! What all cores know of scripts. The interpreters are in `script`.

mod cache;
mod digest;
mod libraries;
mod running;
mod strays;

pub use cache::{Script, ScriptCache};
pub use digest::Digest;
pub use libraries::{Declaration, Libraries, Library};
pub use running::{RunningScript, RunningScripts};
pub use strays::{FEW_SHARDS, StrayRecord, Widening};

use std::sync::atomic::AtomicBool;

use crossbeam_utils::CachePadded;

use crate::stats::Gauge;

pub struct Scripts {
    pub cache: ScriptCache,
    pub running: RunningScripts,
    pub widening: CachePadded<Widening>,
    /// The size of each core's interpreter.
    pub heap_bytes: Box<[CachePadded<Gauge>]>,
    /// Lets scripts call the commands that are flagged `NoScript`, for tests.
    pub may_call_anything: AtomicBool,
}

impl Scripts {
    pub fn new(cores: usize) -> Scripts {
        Scripts {
            cache: ScriptCache::default(),
            running: RunningScripts::default(),
            widening: CachePadded::default(),
            heap_bytes: std::iter::repeat_with(CachePadded::default).take(cores).collect(),
            may_call_anything: AtomicBool::new(false),
        }
    }
}

/// Which shards a script needs, as far as its source shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ScriptNeeds {
    /// Only those of the keys that it is given.
    Keys,
    /// Perhaps others, so it may run on a guess. Under `lua-strict-keys` it is held to its keys.
    Unproven,
    /// Perhaps all, even under `lua-strict-keys`: it names a command such as `KEYS`, or it keeps state.
    Everything,
}

bitflags::bitflags! {
    /// What a script or function declares about itself.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

bitflags::bitflags! {
    /// Which of the commands that may link time series a source seems to name.
    #[derive(Clone, Copy, Debug, Default)]
    pub struct SeriesUse: u8 {
        const RULES = 1;
        const SAMPLES = 1 << 1;
        const RENAMES = 1 << 2;
    }
}

impl SeriesUse {
    pub fn of(source: &[u8]) -> SeriesUse {
        let source = source.to_ascii_lowercase();
        let words = [
            ("ts.createrule", Self::RULES),
            ("ts.add", Self::SAMPLES),
            ("ts.incrby", Self::SAMPLES),
            ("ts.decrby", Self::SAMPLES),
            ("rename", Self::RENAMES),
        ];
        let named = words.into_iter().filter(|(word, _)| memchr::memmem::find(&source, word.as_bytes()).is_some());
        named.map(|(_, used)| used).collect()
    }
}

const FLAG_NAMES: [(&str, Flags); 5] = [
    ("no-writes", Flags::NO_WRITES),
    ("allow-oom", Flags::ALLOW_OOM),
    ("allow-stale", Flags::ALLOW_STALE),
    ("no-cluster", Flags::NO_CLUSTER),
    ("allow-cross-slot-keys", Flags::ALLOW_CROSS_SLOT_KEYS),
];

impl Flags {
    pub fn named(name: &[u8]) -> Option<Flags> {
        FLAG_NAMES.iter().find(|(known, _)| known.as_bytes() == name).map(|&(_, flag)| flag)
    }

    pub fn names(self) -> Vec<&'static str> {
        FLAG_NAMES.into_iter().filter(|&(_, flag)| self.contains(flag)).map(|(name, _)| name).collect()
    }
}
