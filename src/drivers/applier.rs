//! Lets a thread have a stream of commands applied.

use std::sync::Arc;
use std::time::Duration;

use crate::clients::{ClientAddress, Endpoints, Feed, FeedProgress, Message};
use crate::server::Server;

const MAX_BACKLOG_BYTES: u64 = 4 << 20;
/// How often a waiting thread looks whether the server is stopping.
const PATIENCE: Duration = Duration::from_millis(50);

/// The connection was killed, or the server is stopping.
#[derive(Clone, Copy, Debug)]
pub struct Closed;

/// A thread's end of a connection in [`Mode::APPLIER`](crate::clients::Mode::APPLIER). Once this is dropped, what was
/// queued still runs, and then the connection closes.
pub struct Applier {
    server: Arc<Server>,
    feed: Arc<Feed>,
}

impl Applier {
    /// Starts in database `db`. With `endpoints` it is a master, which `CLIENT` lists and may kill.
    pub fn open(server: &Arc<Server>, db: u16, endpoints: Option<Endpoints>) -> Applier {
        let link = endpoints.map(|endpoints| (endpoints.peer, endpoints.local));
        let applier = Applier { server: server.clone(), feed: Arc::new(Feed::new(server.clients.next_id(), db, link)) };
        applier.call();
        applier
    }

    /// Queues whole units, and waits while too many are queued.
    pub fn apply(&mut self, units: Vec<u8>) -> Result<(), Closed> {
        if !self.feed.offer(units) {
            return Err(Closed);
        }
        self.call();
        self.await_backlog(MAX_BACKLOG_BYTES)
    }

    /// Waits until all that was queued has run.
    pub fn drain(&mut self) -> Result<(), Closed> {
        self.await_backlog(0)
    }

    pub fn progress(&self) -> FeedProgress {
        self.feed.progress()
    }

    pub fn feed(&self) -> &Arc<Feed> {
        &self.feed
    }

    fn await_backlog(&self, bytes: u64) -> Result<(), Closed> {
        while !self.feed.await_backlog(bytes, PATIENCE) {
            if self.server.is_stopping() {
                return Err(Closed);
            }
        }
        if self.progress().is_closed { Err(Closed) } else { Ok(()) }
    }

    fn call(&self) {
        self.server.mailboxes.send(ClientAddress::default(), Message::Feed(self.feed.clone()));
    }
}

impl Drop for Applier {
    fn drop(&mut self) {
        self.feed.end();
        self.call();
    }
}
