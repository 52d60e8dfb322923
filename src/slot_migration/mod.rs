//! Atomic slot migration: whole slots move to another master while clients use them, and change hands at one moment.
//!
//! The protocol is that of Redis 8.4 and later. The destination opens two connections to the source, as a client that
//! knows the cluster's secret. The words in capitals are subcommands of `CLUSTER SYNCSLOTS`.
//!
//! ```text
//! destination                                   source
//!   SYNC id slots ............. stream .......▶
//!   RDBCHANNEL id ............ snapshot ......▶  cuts the slots
//!   applies them, hidden ◀.... snapshot .......  their keys as commands, and SNAPSHOT-EOF
//!   applies them next ◀........ stream ........  their writes since the cut
//!   ACK offset ................ stream .......▶  pauses writes, once little is left
//!   takes a new epoch ◀........ stream ........  the rest, and STREAM-EOF
//!   claims the slots ........... bus .........▶  redirects, ends the pause, and trims its keys
//! ```
//!
//! Until the claim, the source serves the slots and the destination holds only a copy. So whatever goes wrong before
//! it is mended by deleting that copy. After `STREAM-EOF` the source cannot know whether the claim has been made, and
//! must stay paused until it hears or its time is up. The destination in turn makes no claim that could come too late.
//!
//! Each side, and each replica of either, notes the slots as [in transit](crate::cluster::Cluster::in_transit) in its
//! `nodes.conf`. A master deletes its keys in those that are not its own, once nothing is arriving in them. That one
//! rule cleans up after a hand-over, a failure, a restart and a failover.
//!
//! [`SlotMigrations`] is the state machine of a node's tasks, and is locked together with the cluster's. [`export`] and
//! [`import`] have each side's part in one attempt at a task. `drivers::slot_migration` carries them out.

pub mod export;
pub mod import;
mod migrations;
mod task;

use crate::cluster::SlotSet;
use crate::config::Config;
use crate::resp::{Args, request};

pub use migrations::{Attempt, Buffers, SlotMigrations, Trimming};
pub use task::{Notice, Operation, Stage, Task};

/// The name that goes with the cluster's secret. No user can have it, because of the space.
pub const INTERNAL_USER: &[u8] = b"internal connection";

/// Stands for a replica's hard output limit of 0.
const DEFAULT_BUFFER_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub max_lag_bytes: u64,
    pub pause_timeout_ms: u64,
    pub drain_timeout_ms: u64,
    /// How long the other side may be silent.
    pub timeout_ms: u64,
    /// The most that each side keeps of the writes that wait.
    pub buffer_bytes: usize,
}

impl From<&Config> for Settings {
    fn from(config: &Config) -> Settings {
        let hard_bytes = config.replica_output_limit().hard_bytes;
        Settings {
            max_lag_bytes: config.cluster_slot_migration_handoff_max_lag_bytes as u64,
            pause_timeout_ms: config.cluster_slot_migration_write_pause_timeout_ms,
            drain_timeout_ms: config.cluster_slot_migration_drain_timeout_ms,
            timeout_ms: u64::from(config.repl_timeout_secs) * 1000,
            buffer_bytes: if hard_bytes == 0 { DEFAULT_BUFFER_BYTES } else { hard_bytes } as usize,
        }
    }
}

/// Why an attempt has ended without a hand-over.
#[derive(Debug, PartialEq, Eq)]
pub enum Fault {
    /// Another attempt may succeed.
    Passing(String),
    /// Another would end in the same way, so the task is cancelled.
    Lasting(String),
}

impl<E: std::error::Error> From<E> for Fault {
    fn from(error: E) -> Fault {
        Fault::Passing(error.to_string())
    }
}

/// What a command has to do with the slots that are moving.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bearing {
    /// It writes to them alone.
    Inside,
    Outside,
    /// It has no keys, and is one that a source may send.
    Neutral,
    /// It writes both to them and to others, or is unknown.
    Unclear,
}

/// It is passed in, since it takes the command table.
pub type BearingOf = fn(Args, &SlotSet) -> Bearing;

/// A subcommand of `CLUSTER SYNCSLOTS`, ready to be sent.
pub fn sync_slots(words: &[&[u8]]) -> Vec<u8> {
    encode(&[&[&b"CLUSTER"[..], b"SYNCSLOTS"], words].concat())
}

fn encode(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    request::write(&mut bytes, words).expect("a vector takes any write");
    bytes
}

/// Some text of a peer's, cut short and fit for the log.
fn shown(text: &[u8]) -> String {
    const MAX_BYTES: usize = 200;
    text[..text.len().min(MAX_BYTES)].escape_ascii().to_string()
}
