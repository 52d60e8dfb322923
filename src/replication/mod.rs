//! What a replica says to its master and hears from it, as state machines with no I/O.
//!
//! The master's half is its commands (`commands::replication`). What both halves share is in
//! `server::replication`, and the threads that drive them are in `runtime::replication`.

mod acknowledger;
mod handshake;
mod payload;

pub use acknowledger::{Acknowledger, DiskProgress};
pub use handshake::{Agreement, Handshake, Step};
pub use payload::{Envelope, Inspector};

use crate::resp::Replies;

fn request<W: AsRef<[u8]>>(words: impl IntoIterator<Item = W, IntoIter: ExactSizeIterator>) -> Vec<u8> {
    let mut request = Replies::default();
    request.bulks(words);
    request.to_vec()
}
