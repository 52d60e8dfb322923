//! What every thread may know of a client, and the mailboxes through which it reaches one.

mod client;
mod failure;
mod feed;
mod mailbox;

pub use client::{Activity, Caller, Client, Clients, Endpoints, Mode, Profile};
pub use failure::ApplyFailure;
pub use feed::{Feed, FeedProgress};
pub use mailbox::{ClientAddress, Mailboxes, Message, Moment, Waker};
