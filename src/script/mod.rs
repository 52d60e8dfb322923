//! Lua scripts and function libraries.

mod api;
pub mod digest;
pub mod engine;
mod from_resp;
pub mod header;
pub mod host;
mod libs;
pub mod proof;
mod register;
mod run;
mod sandbox;
mod to_resp;
mod vm;

/// The stack that a thread needs to run scripts. Lua nests 200 C calls, of up to 10 kB each, and on top of those a
/// conversion recurses through at most 8,000 tables.
pub const THREAD_STACK_BYTES: usize = 16 << 20;

#[cfg(test)]
mod tests;
