//! The formats of the append-only file. Its commands are also what a master sends to its replicas.

mod framer;

pub use framer::{Damage, Framer};
