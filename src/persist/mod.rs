//! Redis's file formats, as state machines with no I/O of their own.

pub mod aof;
pub mod rdb;
