//! Black-box tests: each starts the real binary and talks to it over sockets. A file holds one topic.

mod access;
mod blocking;
mod bloom;
mod command_table;
mod docs;
mod dump;
mod eviction;
mod expiry;
mod field_expiry;
mod file_tools;
mod limits;
mod list;
mod order;
mod placement;
mod process;
mod protocol;
mod sampling;
mod scan;
mod scripts;
mod settings;
mod sorted_sets;
mod startup;
mod stream;
mod strings;
mod time_series;
