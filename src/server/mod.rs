//! What all cores share.

mod activity;
mod environment;
mod links;
mod pause;
mod rules;
mod shutdown;
mod slow_work;
mod tls;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use event_listener::Event;
use parking_lot::Mutex;

pub use activity::Activity;
pub use environment::{Environment, Priority, Process, Task};
pub use links::{KeyMask, LinkGroup, LinkedKeys, WaitKeys};
pub use pause::{Pause, PauseScope};
pub use rules::Rules;
pub use shutdown::{ShutdownRequest, Shutdowns};
pub use slow_work::{Blockage, RunningCommand, SLOW_US, SlowId, SlowWork};
pub use tls::Tls;

use crate::acl;
use crate::aof::Aof;
use crate::clients::{Client, Clients, Mailboxes, Message};
use crate::cluster::membership;
use crate::keyspace::{SeriesLinks, Shard, ShardFigures};
use crate::maxmemory::Budget;
use crate::migrate::Migrations;
use crate::placing::Loads;
use crate::replication::{LockedReplication, Neighbours, Replication};
use crate::script_store::Scripts;
use crate::sentinel::Sentinel;
use crate::snapshot::load_progress::LoadProgress;
use crate::snapshot::{Saves, Snapshots};
use crate::stats::key_costs::KeyCosts;
use crate::stats::{CommandLog, SlotCosts, Stats, latency, proxy, ticks};

pub struct Server {
    /// The place of each shard, and so of each core.
    pub plan: numa::Plan,
    pub environment: Box<dyn Environment>,
    pub mailboxes: Mailboxes,
    pub clients: Clients,
    pub stats: Stats,
    pub activity: Activity,
    pub loads: Loads,
    pub slot_costs: SlotCosts,
    pub budget: Budget,
    pub latency: latency::LatencyMonitor,
    pub scripts: Scripts,
    pub series_links: SeriesLinks,
    pub slow_work: SlowWork,
    /// What each shard last published, for when it cannot be asked.
    shard_figures: Box<[Mutex<ShardFigures>]>,
    pub snapshots: Snapshots,
    pub saves: Saves,
    pub loading: LoadProgress,
    pub migrations: Migrations,
    pub aof: Arc<Aof>,
    pub replication: Replication,
    pub shutdowns: Shutdowns,
    /// There if this is a node of a cluster.
    pub cluster: OnceLock<membership::Membership>,
    /// There if this is a Sentinel, which has no shards and one thread.
    pub sentinel: OnceLock<Mutex<Sentinel>>,
    pub proxy: proxy::ProxyStats,
    /// Locked only when a request is refused.
    pub acl_log: Mutex<acl::AclLog>,
    /// Locked only after a slow or large command.
    pub slowlog: Mutex<CommandLog>,
    pub key_costs: KeyCosts,
    pub started_ms: u64,
    /// Forty hexadecimal digits that tell this run of the server from any other.
    pub run_id: String,
    /// A script has run past its time limit. Requests that could only wait for it are refused.
    busy: AtomicBool,
    stopping: AtomicBool,
    stop: Event,
}

impl Server {
    pub fn new(plan: numa::Plan, environment: Box<dyn Environment>, mailboxes: Mailboxes, commands: usize) -> Server {
        let started_ms = environment.unix_ms();
        Server {
            stats: Stats::new(plan.shards.len(), commands),
            activity: Activity::new(plan.shards.len()),
            loads: Loads::new(plan.shards.len()),
            slot_costs: SlotCosts::default(),
            budget: Budget::new(plan.shards.len()),
            scripts: Scripts::new(plan.shards.len()),
            series_links: SeriesLinks::new(plan.shards.len()),
            slow_work: SlowWork::default(),
            shard_figures: plan.shards.iter().map(|_| Mutex::default()).collect(),
            snapshots: Snapshots::default(),
            saves: Saves::new(started_ms),
            loading: LoadProgress::default(),
            migrations: Migrations::default(),
            started_ms,
            run_id: std::iter::repeat_with(|| fastrand::digit(16)).take(40).collect(),
            clients: Clients::default(),
            aof: Arc::default(),
            replication: Replication::default(),
            shutdowns: Shutdowns::default(),
            cluster: OnceLock::new(),
            sentinel: OnceLock::new(),
            proxy: proxy::ProxyStats::default(),
            latency: latency::LatencyMonitor::default(),
            acl_log: Mutex::default(),
            slowlog: Mutex::default(),
            key_costs: KeyCosts::new(plan.shards.len()),
            busy: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            stop: Event::new(),
            plan,
            environment,
            mailboxes,
        }
    }

    #[inline]
    pub fn shard_count(&self) -> usize {
        self.plan.shards.len()
    }

    #[inline]
    pub fn is_busy(&self) -> bool {
        self.busy.load(Ordering::Relaxed)
    }

    /// Returns them too.
    pub fn publish_figures(&self, shard: &Shard) -> ShardFigures {
        let figures = ShardFigures::of(shard);
        self.shard_figures[shard.index].lock().clone_from(&figures);
        figures
    }

    pub fn published_figures(&self, shard: usize) -> ShardFigures {
        self.shard_figures[shard].lock().clone()
    }

    /// Locks the state of replication, and hands it the clock and the parts that it acts on.
    pub fn lock_replication(&self) -> LockedReplication<'_> {
        let neighbours = Neighbours { mailboxes: &self.mailboxes, budget: &self.budget, aof: &self.aof };
        self.replication.lock(neighbours, || self.environment.steady_ms())
    }

    /// Whether the shards hold less than the files do, so that nothing may replace those.
    pub fn lacks_data(&self, rules: &Rules) -> bool {
        rules.is_loading || self.replication.is_void()
    }

    /// Has a client closed for the size of its replies, from `core`, which need not be its own.
    #[cold]
    pub fn close_for_overflow(&self, client: &Client, core: usize) {
        if client.start_closing() {
            client.report_overflow(&self.stats.core(core).counters);
            self.mailboxes.send(client.address(), Message::Kill);
        }
    }

    /// Tells the latency monitor how long something took, in [`ticks`].
    #[inline]
    pub fn note_delay(&self, cause: impl FnOnce() -> latency::Cause, elapsed_ticks: u64) {
        self.latency.record(cause, elapsed_ticks, || self.environment.unix_secs());
    }

    /// Does `work`, and tells the latency monitor how long it took.
    pub fn timed<T>(&self, cause: latency::Cause, work: impl FnOnce() -> T) -> T {
        let start_ticks = ticks::now();
        let result = work();
        self.note_delay(|| cause, ticks::now().saturating_sub(start_ticks));
        result
    }

    /// The caller then wakes every core.
    pub fn set_busy(&self, busy: bool) {
        self.busy.store(busy, Ordering::Relaxed);
    }

    /// Has every core leave its loop, and every task end.
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.stop.notify(usize::MAX);
        self.mailboxes.wake_all();
    }

    /// Stops with no shutdown: nothing is saved.
    pub fn exit_with_error(&self) {
        self.environment.exit_with_error();
        self.stop();
    }

    /// Ends once the server is stopping.
    pub async fn stopped(&self) {
        let stop = self.stop.listen();
        if !self.is_stopping() {
            stop.await;
        }
    }

    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }
}
