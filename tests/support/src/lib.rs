//! Starts percore and its peers on loopback, and talks RESP to them. Whatever goes wrong is a panic.
//!
//! ```text
//! let server = Server::percore().set("maxclients", 10).start();
//! let mut client = server.client();
//! client.check("SET greeting 'hello there'", "OK");
//! client.check("MGET greeting other", r#"["hello there", nil]"#);
//! assert_eq!(client.call("STRLEN greeting").integer(), 11);
//! ```
//!
//! | variable | effect |
//! |---|---|
//! | `PERCORE` | the binary to start, in place of the one that was built with the caller |
//! | `PERCORE_IO_BACKEND` | the `io-backend` of every [`Server::percore`] |

mod authority;
mod client;
mod port;
mod program;
mod reply;
mod request;
mod server;
mod tally;

use std::time::{Duration, Instant};

pub use authority::Authority;
pub use client::{Client, Info};
pub use port::Port;
pub use program::Program;
pub use reply::Reply;
pub use request::{Request, encode, split_words, try_split_words};
pub use server::{Launch, Server};
pub use tally::Tally;

/// How long anything may take before it counts as a hang. It is generous, for loaded machines.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub const MB: u64 = 1 << 20;

/// Polls until `condition` holds. `what` completes the sentence "gave up waiting until ...".
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
