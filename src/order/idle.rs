//! Stops the tidying of shards while the server is idle, so that their cores can sleep.
//!
//! A shard's job [`tidy`] ends once it has made a whole pass during which nothing changed anywhere, and has found nothing
//! to do and no key that is about to expire. Its core need not wake to hear of a later change, since a neighbour may run
//! the write. So the first shard's job never ends: it looks at the count of changes each time it runs, and starts the
//! others again when that has moved. Each core's cron also starts its own, which covers a first shard that a script holds.

use super::maintenance::{REST_MS, tidy};
use super::{JobContext, Next};
use crate::keyspace::Expiry;
use crate::server::Server;

/// The longest that a core's cron leaves its shard untidied.
pub const MAX_SLEEP_MS: u64 = 1000;
const WATCHING_SHARD: usize = 0;

/// What one shard's job knows of the server's activity.
pub(super) struct IdleWatch {
    shard: usize,
    changes: u64,
    /// When the watching shard last looked.
    looked_ms: u64,
}

impl IdleWatch {
    pub fn new(shard: usize, server: &Server) -> IdleWatch {
        IdleWatch { shard, changes: server.activity.changes(), looked_ms: 0 }
    }

    /// Follows each slice, which asks to go on at `next`, and says when it really does.
    pub fn review(&mut self, job: &mut JobContext, next: Next, needs_eviction: bool) -> Next {
        if self.shard == WATCHING_SHARD {
            self.watch(job, needs_eviction);
            return next;
        }
        let has_ended_pass = next == Next::AfterMs(REST_MS);
        if !has_ended_pass || self.sees_changes(job.server) || needs_eviction || self.expects_work(job) {
            return next;
        }
        job.server.activity.suspend(self.shard);
        Next::Never
    }

    fn watch(&mut self, job: &mut JobContext, needs_eviction: bool) {
        // Its slices may come much more often than its passes.
        if job.keys.now_ms.abs_diff(self.looked_ms) < REST_MS / 2 {
            return;
        }
        self.looked_ms = job.keys.now_ms;
        let server = job.server;
        if self.sees_changes(server) || needs_eviction {
            let suspended = (0..server.shard_count()).filter(|&shard| server.activity.resume(shard));
            job.follow_up_jobs.extend(suspended.map(|shard| tidy(shard, server).on_core(shard)));
        }
    }

    /// Whether there have been any since the last call.
    fn sees_changes(&mut self, server: &Server) -> bool {
        let changes = server.activity.changes();
        std::mem::replace(&mut self.changes, changes) != changes
    }

    /// Whether the time alone may bring work before the cron comes.
    fn expects_work(&self, job: &JobContext) -> bool {
        let shard = job.keys.shard(self.shard);
        let sweeps = job.rules.expires_actively && job.keys.expiry == Expiry::Delete;
        job.rules.config.activedefrag
            || shard.has_local_ttls()
            || (sweeps && shard.earliest_swept_ms() <= job.keys.now_ms + MAX_SLEEP_MS)
    }
}
