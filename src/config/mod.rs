//! The settings: one table, and the file, flags and reference page that it feeds.

mod choices;
mod compound;
mod events;
mod loader;
mod modules;
mod reference;
mod rewrite;
mod setting;
mod syntax;
mod table;
pub mod text;
mod time_series;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

pub use choices::*;
pub use compound::{BindAddress, Master, MemoryShare, OutputLimit, OutputLimits, SavePoint, ShutdownOptions};
pub use events::EventClasses;
pub use loader::{Loader, Place};
pub use reference::reference;
pub use rewrite::{Coverage, rewrite, rewritten};
pub use setting::{Flag, Setting, State};
pub use table::Config;
pub use time_series::{AGGREGATOR_NAMES, DefaultCompaction, MAX_COMPACTIONS};

/// What the file and the flags say besides the values of settings.
#[derive(Clone, Default)]
pub struct Directives {
    /// The absolute path of the file that `CONFIG REWRITE` updates.
    pub file: Option<PathBuf>,
    /// The working directory when that file was read, which its relative paths start from.
    pub start_dir: PathBuf,
    pub renames: Vec<Rename>,
    /// Shared, since there may be very many, and each change of the rules clones the settings.
    pub users: Arc<Vec<UserLine>>,
    /// Whether these are a Sentinel's settings, and its own lines until it has read them.
    pub is_sentinel: bool,
    pub sentinel_lines: Vec<SentinelLine>,
    modules: BTreeSet<modules::StockModule>,
    /// The names used that Redis itself has dropped.
    pub obsolete: BTreeSet<String>,
    /// The supervisor that `supervised` has found.
    pub supervisor: Option<Supervisor>,
    /// What the host and the control group allow, which a percentage for `maxmemory` is of.
    pub memory: numa::MemoryRoom,
    pub warnings: BTreeSet<String>,
}

/// A `rename-command` line.
#[derive(Clone)]
pub struct Rename {
    pub place: Place,
    pub from: Vec<u8>,
    /// Empty to remove the command.
    pub to: Vec<u8>,
}

/// A `user` line.
#[derive(Clone)]
pub struct UserLine {
    pub place: Place,
    pub name: Vec<u8>,
    pub rules: Vec<Vec<u8>>,
}

/// A `sentinel` line.
#[derive(Clone)]
pub struct SentinelLine {
    pub place: Place,
    /// Whether it is in the file that the Sentinel rewrites, and not in an included one or a flag.
    pub is_rewritten: bool,
    /// Those after `sentinel`.
    pub words: Vec<Vec<u8>>,
}

impl Config {
    /// Checks what the syntax of one setting cannot, after a change from `earlier` or else at start. The error is a
    /// setting's name and the reason.
    pub fn check(&self, earlier: Option<&Config>) -> Result<(), (&'static str, &'static str)> {
        if !self.array_slice_size.is_power_of_two() {
            return Err(("array-slice-size", "array-slice-size must be a power of two"));
        }
        if (1..=self.array_sparse_kmin).contains(&self.array_sparse_kmax) {
            return Err(if earlier.is_some_and(|earlier| earlier.array_sparse_kmax == self.array_sparse_kmax) {
                ("array-sparse-kmin", "array-sparse-kmin must be less than array-sparse-kmax")
            } else {
                ("array-sparse-kmax", "array-sparse-kmax must be greater than array-sparse-kmin when non-zero")
            });
        }
        if self.key_memory_histograms && earlier.is_some_and(|earlier| !earlier.key_memory_histograms) {
            return Err(("key-memory-histograms", "memory tracking cannot be enabled at runtime"));
        }
        if modules::needs_search(&self.directives.modules) {
            return Err(("loadmodule", modules::SEARCH_IS_MISSING));
        }
        Ok(())
    }

    /// Whether `INFO keysizes` has histograms by memory. They are kept only if this holds at the start.
    pub fn counts_key_memory(&self) -> bool {
        self.key_memory_histograms || self.cluster_slot_stats_enabled
    }

    /// `maxmemory`, which is zero for no limit.
    #[inline]
    pub fn maxmemory_bytes(&self) -> usize {
        self.maxmemory.bytes_of(|| self.directives.memory.total_bytes)
    }

    /// The most that the data may take: `maxmemory`, or less if the control group has no room for that.
    #[inline]
    pub fn memory_limit_bytes(&self) -> Option<usize> {
        match (self.maxmemory_bytes(), self.directives.memory.group) {
            (0, group) => group.map(|group| group.data_bytes),
            (bytes, None) => Some(bytes),
            (bytes, Some(group)) => Some(bytes.min(group.data_bytes)),
        }
    }

    /// The most for replies whose size the data does not bound, where no output limit is set.
    pub fn max_reply_bytes(&self) -> usize {
        self.memory_limit_bytes().unwrap_or(usize::MAX).clamp(128 << 20, 1 << 30)
    }

    /// No key is evicted unless the operator has set a limit.
    pub fn eviction_policy(&self) -> EvictionPolicy {
        if self.maxmemory_bytes() == 0 { EvictionPolicy::NoEviction } else { self.maxmemory_policy }
    }

    /// The limit on what a replica has yet to be sent. It leaves room for a partial resync of the whole backlog.
    pub fn replica_output_limit(&self) -> OutputLimit {
        let limit = self.client_output_buffer_limit.replica;
        let least_bytes = if limit.hard_bytes == 0 { 0 } else { self.repl_backlog_bytes as u64 };
        OutputLimit { hard_bytes: limit.hard_bytes.max(least_bytes), ..limit }
    }

    /// The core map, for the planner to complete.
    pub fn placement(&self) -> numa::Request {
        let background_cores = [&self.bio_cpulist, &self.bgsave_cpulist].into_iter().flatten();
        numa::Request {
            shards: self.shards,
            shard_cores: self.shard_cores.clone(),
            housekeeping_cores: self.housekeeping_cores.clone(),
            wished_shard_cores: self.server_cpulist.clone().unwrap_or_default(),
            wished_housekeeping_cores: background_cores.flat_map(numa::CpuList::iter).collect(),
            irq_cores: self.irq_cores.clone(),
            nic: self.nic.clone(),
            numa_nodes: self.numa_nodes.clone(),
            pin: self.pin_cores,
        }
    }

    /// Logs each setting that does nothing, if it is off its default here and was not in `earlier`.
    pub fn log_ignored_settings(&self, earlier: &Self) {
        // An empty value, as in `save ""`, asks for nothing.
        let is_ignored = |setting: &&Setting| setting.state != State::Works && !setting.get(self).is_empty();
        let ignored = Setting::all().iter().filter(is_ignored);
        for setting in ignored.filter(|setting| !setting.is_default(self) && setting.is_default(earlier)) {
            match setting.state {
                State::NoEffect => tracing::info!("'{}' has no effect in percore. {}", setting.name(), setting.summary),
                _ => tracing::warn!("'{}' is ignored: this version of percore lacks its feature.", setting.name()),
            }
        }
        for text in self.directives.warnings.difference(&earlier.directives.warnings) {
            tracing::warn!("{text}");
        }
        for name in self.directives.obsolete.difference(&earlier.directives.obsolete) {
            tracing::info!("'{name}' is obsolete, and has no effect.");
        }
    }
}
