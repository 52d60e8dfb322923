//! The Sentinel: its state machine among model servers, with a clock that jumps, and then real processes.

mod machine;
mod model;
mod processes;
mod world;
