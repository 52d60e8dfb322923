//! One order without one thread.
//!
//! In each turn a core gathers the [`Run`]s of its connections into rounds, and each round takes one
//! ticket. Every shard serves the rounds that need it in ticket order, so each round is atomic, and
//! the tickets are the server's one order.
//!
//! - A *split* round has a part for each shard. The parts run in parallel, and the origin joins the replies.
//! - A *joint* round needs its shards together. It is given the lease of each as it reaches the head of that shard's
//!   queue, and the core that brings the last one runs plain single-threaded commands over them all. No core blocks.
//! - An *exclusive* round is a joint round on everything, which may change the rules.
//!
//! A pipeline is [cut](cutting) around a request that needs a joint round, so that the rest stays split. And a joint
//! round that names all its keys only [reserves](reservation) those while it waits for its other shards. Rounds that
//! take everything, one after another, make a [chain].
//!
//! A core's [`Dispatcher`] makes its rounds and takes them apart again. Its [`Worker`] posts them, and serves the
//! [queues](shard_queue). The [`runner`] calls the handlers, and wakes the [`blocked`] clients that they feed.
//!
//! A long read is [postponed], and holds no shard while it is answered. Any other work that takes long is
//! [set aside](worker::slow), so that it delays only the work that needs its shards.
//!
//! Nothing here sleeps, or reads a socket or the time of day, so a test can step all cores from one thread.

mod backlog;
mod barrier;
mod batches;
mod blocked;
mod chain;
mod checkpoint;
pub mod compaction;
mod cutting;
mod defragmenter;
mod dispatcher;
mod division;
mod eviction;
mod executor;
mod footprint;
mod hold;
mod idle;
mod job;
mod key_names;
mod linking;
pub mod maintenance;
mod needs;
mod part;
mod patience;
mod postponed;
mod prefetch;
mod propagation;
mod reader;
mod reservation;
mod resharding;
mod round;
mod run;
mod runner;
mod shard_queue;
mod splitter;
mod waiting;
mod worker;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crossbeam_utils::CachePadded;

pub use blocked::Waiter;
pub use dispatcher::{Dispatcher, Draft};
pub use idle::MAX_SLEEP_MS;
pub use job::{Job, JobContext, Next};
pub use linking::Link;
pub use needs::{Needs, is_better_alone, keys_to_link};
pub use patience::{Patience, blocker_of};
pub use postponed::{PostponedRead, ReadWeight};
pub use reader::{ReadProgress, Reader};
pub use reservation::slots_of_request;
pub use resharding::{Guard, end_migration};
pub use run::{Extent, Plan, Rewind, Run, RunText, Suspended};
pub use worker::Worker;

use crate::keyspace::Shard;
use crate::server::{Rules, Server};
use crate::sync::{AtomicU64, Mutex, SegQueue};
use barrier::Barrier;
use round::OwnedRound;
use shard_queue::ShardQueue;

/// Where the cores meet.
pub struct Order {
    pub server: Arc<Server>,
    /// One for each shard, and then one for the propagator.
    queues: Box<[ShardQueue]>,
    /// For each core, its rounds that another core has left to it: to run, if they have their leases, or else to encode.
    handed_back: Box<[SegQueue<OwnedRound>]>,
    /// For each core, its rounds that are done.
    returns: Box<[SegQueue<OwnedRound>]>,
    /// For each core, the jobs that other threads have given it.
    submitted_jobs: Box<[SegQueue<Job>]>,
    last_ticket: CachePadded<AtomicU64>,
    /// The time in the latest ticket that has been propagated.
    propagated_ms: CachePadded<AtomicU64>,
    /// Goes up whenever a late round has news for the propagator's [backlog].
    late_epoch: CachePadded<AtomicU64>,
    barrier: Barrier,
    chains: CachePadded<Mutex<chain::Chains>>,
    links: Mutex<linking::Links>,
    aof_progress: waiting::AofProgress,
}

impl Order {
    pub fn new(server: Arc<Server>, rules: Rules, shards: impl IntoIterator<Item = Box<Shard>>) -> Arc<Order> {
        let cores = server.shard_count();
        server.latency.set_threshold(rules.config.latency_monitor_threshold_ms);
        let shards = shards.into_iter().map(|mut shard| {
            shard.counts_memory = rules.config.counts_key_memory();
            if rules.config.cluster_enabled {
                shard.keep_slot_indexes(cores);
            }
            ShardQueue::new(shard.index, Some(shard), None)
        });
        Arc::new(Order {
            queues: shards.chain([ShardQueue::new(cores, None, Some(Box::default()))]).collect(),
            handed_back: std::iter::repeat_with(SegQueue::new).take(cores).collect(),
            returns: std::iter::repeat_with(SegQueue::new).take(cores).collect(),
            submitted_jobs: std::iter::repeat_with(SegQueue::new).take(cores).collect(),
            last_ticket: CachePadded::default(),
            propagated_ms: CachePadded::default(),
            late_epoch: CachePadded::default(),
            barrier: Barrier::new(cores, rules),
            chains: CachePadded::default(),
            links: Mutex::default(),
            aof_progress: waiting::AofProgress::default(),
            server,
        })
    }

    /// The rules of the moment, for threads that plan nothing.
    pub fn rules(&self) -> Arc<Rules> {
        self.barrier.rules()
    }

    /// Has `core` start a job. Any thread may call this.
    pub fn submit(&self, core: usize, job: Job) {
        self.submitted_jobs[core].push(job);
        self.server.mailboxes.wake(core);
    }

    /// The index of the propagator's queue.
    #[inline]
    fn propagator(&self) -> usize {
        self.queues.len() - 1
    }

    /// Keeps later tickets from being earlier than the time that a late round has gone by.
    #[inline]
    fn follow_clock(&self, checkpoint: &checkpoint::Checkpoint) {
        if checkpoint.is_late {
            self.last_ticket.fetch_max(checkpoint.clock_ms << round::SEQUENCE_BITS, Ordering::AcqRel);
        }
    }

    /// The next ticket, which is above `floor`.
    #[inline]
    fn take_ticket(&self, floor: u64) -> u64 {
        loop {
            let last = self.last_ticket.fetch_add(1, Ordering::AcqRel);
            if last >= floor {
                return last + 1;
            }
            self.last_ticket.fetch_max(floor, Ordering::AcqRel);
        }
    }
}
