//! Lets a task have a stream of commands applied.

use std::cell::Cell;
use std::sync::Arc;

use super::task;
use crate::clients::{Dealing, Endpoints, Feed, FeedProgress};
use crate::server::Server;

const MAX_BACKLOG_BYTES: u64 = 4 << 20;
/// With fewer shards, the connection alone keeps them all busy.
const MIN_SHARDS_TO_DEAL: usize = 3;

/// The connection was killed, or the server is stopping.
#[derive(Clone, Copy, Debug)]
pub struct Closed;

/// A task's end of a connection in [`Mode::APPLIER`](crate::clients::Mode::APPLIER). Once this is dropped, what was
/// queued still runs, and then the connection closes.
pub struct Applier {
    server: Arc<Server>,
    feed: Arc<Feed>,
    /// What [`Applier::progress`] has last returned.
    seen: Cell<FeedProgress>,
}

impl Applier {
    /// Starts in database `db`. With `endpoints` it is a master, which `CLIENT` lists and may kill.
    pub fn open(server: &Arc<Server>, db: u16, endpoints: Option<Endpoints>) -> Applier {
        let link = endpoints.map(|endpoints| (endpoints.peer, endpoints.local));
        let cores = server.shard_count();
        let dealing =
            (cores >= MIN_SHARDS_TO_DEAL).then(|| Dealing { cores, chunk_bytes: server.environment.chunk_bytes() });
        let feed = Arc::new(Feed::new(server.clients.next_id(), db, link, dealing));
        feed.wake_connection(&server.mailboxes);
        Applier { server: server.clone(), seen: Cell::new(feed.progress()), feed }
    }

    /// Queues whole units when it is first polled, and then waits while too many are queued.
    pub async fn apply(&self, units: Vec<u8>) -> Result<(), Closed> {
        if !self.feed.offer(units, &self.server.mailboxes) {
            return Err(Closed);
        }
        self.wait_for_backlog(MAX_BACKLOG_BYTES).await
    }

    /// Waits until all that was queued has run.
    pub async fn drain(&self) -> Result<(), Closed> {
        self.wait_for_backlog(0).await
    }

    pub fn progress(&self) -> FeedProgress {
        self.seen.set(self.feed.progress());
        self.seen.get()
    }

    /// Ends once [`Applier::progress`] would return something new, so no change since the last call of that is missed.
    pub async fn progress_changed(&self) {
        let seen = self.seen.get();
        self.feed.until(|progress| progress != seen).await;
    }

    pub fn feed(&self) -> &Arc<Feed> {
        &self.feed
    }

    async fn wait_for_backlog(&self, max_bytes: u64) -> Result<(), Closed> {
        let caught_up = self.feed.until(|progress| progress.is_closed || self.feed.backlog_bytes() <= max_bytes);
        task::unless_stopped(&self.server, caught_up).await.ok_or(Closed)?;
        if self.feed.progress().is_closed { Err(Closed) } else { Ok(()) }
    }
}

impl Drop for Applier {
    fn drop(&mut self) {
        self.feed.end();
        self.feed.wake_connection(&self.server.mailboxes);
    }
}
