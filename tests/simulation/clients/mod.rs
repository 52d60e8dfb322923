//! Clients, what they send, and the record of what they got.

mod client;
mod contents;
pub mod history;
mod session;
pub mod stall;
mod traffic;
pub mod workload;

pub use client::Client;
pub use contents::{Contents, Stored};
pub use traffic::Traffic;
pub use workload::Workload;
