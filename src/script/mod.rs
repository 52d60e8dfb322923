//! Lua scripts and function libraries. `docs/scripting.md` says what a user sees.
//!
//! From the top down:
//!
//! - `commands` has `EVAL`, `FCALL` and the like. They find compiled code in the core's `interpreter`.
//! - `bridge` is the server as a running script meets it, and `watchdog` watches over one that runs long.
//! - `proof` and `needs` work out from a source which shards it needs. Where they cannot, it runs on a `guess`.
//! - `engine` is one interpreter in its `sandbox`, with the `api` and `libs`. It knows the server only as a `host`.
//! - `vm` wraps Lua's C API.

mod api;
mod bridge;
mod commands;
mod engine;
mod from_resp;
mod guess;
mod header;
mod host;
mod interpreter;
pub mod library;
mod libs;
mod needs;
mod proof;
mod register;
mod replay;
mod run;
mod sandbox;
#[cfg(test)]
mod tests;
mod text;
mod to_resp;
mod vm;
mod watchdog;

pub use interpreter::drop_flushed_interpreters;

/// The stack that a thread needs to run scripts. Lua nests 200 C calls, of up to 10 kB each, and on top of those a
/// conversion recurses through at most 8,000 tables. The sanitizer's frames are several times as big.
pub const THREAD_STACK_BYTES: usize = if cfg!(asan) { 128 << 20 } else { 16 << 20 };
