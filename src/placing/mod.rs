//! Decides which core serves a connection, once it is open.
//!
//! A connection starts at its *home*, where the acceptor has put it to keep the cores even. It leaves if nearly all its runs
//! need one and the same shard, since on that shard's core they cross no core at all. But if everyone wants that shard, one
//! core would do all the work of the sockets. So a core has guests only while it is *open*, and otherwise they go home.
//!
//! The exception is a local client of a server that has only two cores. It takes one of them itself, so its connections gain
//! no time by staying spread, and it pays for waking two threads. If there are more than a few, they always follow their keys.
//!
//! A core whose shard is hot keeps its own connections. While it serves those, the cores that wait for the shard run it.
//!
//! [`Loads`] says which cores are open, and a [`Placer`] keeps each connection's [`History`]. A connection with no favourite
//! shard costs each run a few comparisons, and no shared line. [`connection`](crate::connection) carries the moves out.

mod loads;
mod placer;

pub use loads::Loads;
pub use placer::{History, Placer};
