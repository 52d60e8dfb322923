//! The commands. Each is declared with `command!` just above its handler, in the file of its group.

// What commands have in common.
pub mod access;
mod admission;
pub mod aof;
mod array;
mod bitmap;
mod call;
mod client;
pub mod cluster;
mod config;
pub mod connection;
mod counts;
mod debug;
mod declaration;
mod dump;
mod generic;
mod geo;
mod hash;
mod held_counts;
mod hot_keys;
mod hyperloglog;
pub mod info;
mod introspection;
mod json;
pub mod key_spec;
mod latency;
mod list;
mod log;
mod lolwut;
pub mod long_reads;
mod memory;
pub mod migrate;
mod module;
mod monitor;
mod percore;
mod pubsub;
mod repeats;
pub mod replication;
mod sampling;
pub mod saving;
mod scanning;
mod secrets;
pub mod sentinel;
mod set;
mod sketches;
pub mod slots;
mod slowlog;
mod sort;
mod sorted_set;
mod stream;
mod string;
mod survey;
pub mod table;
mod time;
mod time_form;
pub mod time_series;
pub mod transactions;
mod vector_set;
mod waiting;

// The commands themselves.

pub use admission::{Request, admit, admit_from_listener, admit_nested, authorize};
pub use call::{Call, CallContext};
pub use client::{describe as describe_client, set_library};
pub use declaration::{COMMANDS, Command, Flag, Group, Guessed, Handler, Join, Prefetch, Role};
pub use held_counts::HeldCounts;
pub use introspection::reference;
pub use log::Log;
pub use pubsub::is_heard;
pub use survey::{Report, Scope, Survey, Surveyed};
pub use table::{Table, bad_subcommand, catalog, help, is_http, needs_subcommand, rename, table};
pub use waiting::{Suspension, Timeout, Wait};

/// What nearly every file of handlers needs.
pub mod prelude {
    pub use super::long_reads::Effort;
    pub use super::{Call, Timeout};
    pub use crate::keyspace::{Contents, Deadline, Event, Key};
    pub use crate::resp::{Args, Error, Keyword, Outcome, Replies};
    pub use crate::types::{Holder, Kind};
    pub use crate::{command, fiber};
}
