//! What every thread may know of a client, and the mailboxes through which it reaches one.

mod chunk_queue;
mod client;
mod failure;
mod feed;
mod mailbox;

pub use chunk_queue::{Batches, Dealing};
pub use client::{Activity, Caller, Client, Clients, Endpoints, Mode, Profile};
pub use failure::ApplyFailure;
pub use feed::{Chunk, Feed, FeedProgress};
pub use mailbox::{ClientAddress, Mailboxes, Message, Moment, Waker};
