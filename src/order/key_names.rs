//! Makes the reply to a `KEYS` that was postponed, from the [listings](crate::keyspace::ListingId) that it left on the shards.
//!
//! A reply starts with its length. So first every shard counts its names, in a job on its own core, and keeps the first few.
//! Then each in turn is asked for the rest, a batch at a time, as the client takes them.

use std::sync::Arc;

use parking_lot::Mutex;

use super::reader::Shared;
use super::{Job, Needs, Next};
use crate::clients::Message;
use crate::commands::Call;
use crate::commands::long_reads::ShardNames;
use crate::fiber;
use crate::keyspace::{ListingId, Shard, ShardSet};
use crate::resp::{Outcome, Replies};
use crate::stats::ticks;

const SLICE_US: u64 = 50;
/// What all the shards together keep while they count, and what one is asked for afterwards.
const FIRST_BATCHES_BYTES: usize = 1 << 20;
const BATCH_BYTES: usize = 256 << 10;

/// How far one shard's listing has been read.
struct Walk {
    shard: usize,
    listing: ListingId,
    /// Encoded names that have yet to go into the reply, and the hash from which the others are, if there are any.
    batch: Replies,
    next_hash: Option<u64>,
    /// The names so far, and the hash from which they have yet to be counted.
    count: usize,
    uncounted_hash: Option<u64>,
    busy_ticks: u64,
}

impl Walk {
    /// Fills the batch to `batch_bytes`, and then finishes the count. Says whether it has got that far.
    fn slice(&mut self, shard: &mut Shard, batch_bytes: usize) -> bool {
        let start_ticks = ticks::now();
        let end_ticks = start_ticks + ticks::from_micros(SLICE_US);
        let Walk { listing, batch, count, .. } = self;
        if let Some(first) = self.next_hash.filter(|_| batch.len() < batch_bytes) {
            let counts = self.uncounted_hash.is_some();
            let add = |batch: &mut Replies, key: &[u8]| {
                batch.bulk(key);
                *count += usize::from(counts);
            };
            let goes_on = |batch: &Replies| batch.len() < batch_bytes && ticks::now() < end_ticks;
            self.next_hash = shard.list(listing, first, batch, add, goes_on);
            self.uncounted_hash = self.uncounted_hash.and(self.next_hash);
        } else if let Some(first) = self.uncounted_hash {
            self.uncounted_hash =
                shard.list(listing, first, count, |count, _| *count += 1, |_| ticks::now() < end_ticks);
        }
        self.busy_ticks += ticks::now().saturating_sub(start_ticks);
        self.uncounted_hash.is_none() && (self.next_hash.is_none() || self.batch.len() >= batch_bytes)
    }
}

pub(super) fn reply(call: &mut Call, names: Vec<ShardNames>, reader: &Shared) -> Outcome {
    let mut count = 0;
    let mut batches = Vec::new();
    let mut walks = Vec::new();
    for names in names {
        match names {
            ShardNames::Ready(ready, batch) => {
                count += ready;
                batches.push(batch);
            }
            ShardNames::Listed { shard, listing, .. } => walks.push(Walk {
                shard,
                listing,
                batch: Replies::default(),
                next_hash: Some(0),
                count: 0,
                uncounted_hash: Some(0),
                busy_ticks: 0,
            }),
        }
    }
    let first_bytes = FIRST_BATCHES_BYTES / walks.len();
    let Some(walks) = advance(walks, first_bytes, call, reader) else { return Ok(()) };
    call.reply.array(count + walks.iter().map(|walk| walk.count).sum::<usize>());
    call.reply.stream();
    for mut batch in batches {
        call.reply.encoded(batch.flatten());
    }
    for mut walk in walks {
        call.reply.encoded(std::mem::take(&mut walk.batch).flatten());
        while walk.next_hash.is_some() && !call.reply.is_cut_short() {
            let Some(mut advanced) = advance(vec![walk], BATCH_BYTES, call, reader) else { return Ok(()) };
            walk = advanced.remove(0);
            call.reply.encoded(std::mem::take(&mut walk.batch).flatten());
        }
    }
    Ok(())
}

/// Has each shard fill its batch, and waits for them all, unless the client goes first.
fn advance(walks: Vec<Walk>, batch_bytes: usize, call: &Call, reader: &Shared) -> Option<Vec<Walk>> {
    let total = walks.len();
    let finished = Arc::new(Mutex::new(Vec::new()));
    for walk in walks {
        let shard = walk.shard;
        let address = call.client.address();
        let finished = Arc::downgrade(&finished);
        let mut walk = Some(walk);
        let job = Job::new(Needs::shards(ShardSet::one(shard)), move |job| {
            let Some(finished) = finished.upgrade() else { return Next::Never };
            let Some(walk) = walk.take_if(|walk| walk.slice(job.keys.shard_mut(shard), batch_bytes)) else {
                return Next::Soon;
            };
            finished.lock().push(walk);
            job.server.mailboxes.send(address, Message::Listed);
            Next::Never
        });
        reader.order.submit(shard, job);
    }
    reader.is_waiting.set(true);
    while finished.lock().len() < total && !reader.is_abandoned.get() {
        fiber::pause();
    }
    reader.is_waiting.set(false);
    let mut walks = std::mem::take(&mut *finished.lock());
    walks.sort_by_key(|walk| walk.shard);
    let shard_ticks: u64 = walks.iter_mut().map(|walk| std::mem::take(&mut walk.busy_ticks)).sum();
    reader.busy_ticks.set(reader.busy_ticks.get() + shard_ticks);
    (!reader.is_abandoned.get()).then_some(walks)
}
