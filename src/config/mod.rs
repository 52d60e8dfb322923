//! The settings: one table, and the file, flags and reference page that it feeds.

mod choices;
mod compound;
mod events;
mod setting;
mod syntax;
mod table;

use std::path::PathBuf;

pub use choices::*;
pub use compound::{BindAddress, Master, MemoryShare, OutputLimit, OutputLimits, SavePoint, ShutdownOptions};
pub use events::EventClasses;
pub use setting::{Flag, Setting, State};
pub use syntax::parse_bytes;
pub use table::Config;

/// What the file and the flags say besides the values of settings.
#[derive(Clone, Default)]
pub struct Directives {
    /// The absolute path of the file that `CONFIG REWRITE` updates.
    pub file: Option<PathBuf>,
    pub renames: Vec<Rename>,
    pub users: Vec<UserLine>,
}

/// A `rename-command` line.
#[derive(Clone)]
pub struct Rename {
    /// Where the line is, for messages.
    pub place: String,
    pub from: Vec<u8>,
    /// Empty to remove the command.
    pub to: Vec<u8>,
}

/// A `user` line.
#[derive(Clone)]
pub struct UserLine {
    /// Where the line is, for messages.
    pub place: String,
    pub name: Vec<u8>,
    pub rules: Vec<Vec<u8>>,
}

impl Config {
    /// The core map, for the planner to complete.
    pub fn placement(&self) -> numa::Request {
        let background_cores = [&self.bio_cpulist, &self.bgsave_cpulist].into_iter().flatten().cloned();
        numa::Request {
            shards: self.shards,
            shard_cores: self.shard_cores.clone().or_else(|| self.server_cpulist.clone()),
            housekeeping_cores: self.housekeeping_cores.clone().or_else(|| background_cores.reduce(|a, b| a.union(&b))),
            irq_cores: self.irq_cores.clone(),
            nic: self.nic.clone(),
            numa_nodes: self.numa_nodes.clone(),
            pin: self.pin_cores,
        }
    }
}
