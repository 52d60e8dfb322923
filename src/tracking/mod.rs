//! Client-side caching.

mod table;

pub use table::{Invalidation, Recipient, Redirect, Tracker, Tracking};
