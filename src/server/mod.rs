//! What all cores share.

pub mod aof;
mod budget;
mod clients;
pub mod cluster;
pub mod latency;
pub mod loading;
mod pause;
pub mod proxy;
pub mod replication;
mod rules;
pub mod saves;
pub mod scripts;
mod slot_map;
mod slowlog;
pub mod snapshots;
pub mod steward;
pub mod targets;
mod tls;
pub mod transfer;

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{OnceLock, mpsc};
use std::time::Duration;

use parking_lot::Mutex;

pub use budget::{Budget, Pressure};
pub use clients::{Activity, Caller, Client, Clients, Endpoints, Mode, Profile};
pub use pause::{Held, Pause};
pub use rules::{Links, Rules};
pub use slot_map::{NodeAddress, NodeIndex, SlotMap};
pub use slowlog::{SlowCommand, SlowLog};
pub use tls::Tls;

use self::loading::Loading;
use self::replication::Replication;
use self::saves::Saves;
use self::scripts::Scripts;
use self::snapshots::Snapshots;
use self::steward::{Request, Steward};
use self::targets::{Endpoint, Stream, Targets};
use crate::acl;
use crate::config::Config;
use crate::hub::Post;
use crate::persist::disk::{Disk, FileSystem};
use crate::stats::{SlotCosts, Stats};

/// What commands ask of the world outside. The runtime answers, or a simulation does.
pub trait Environment: Send + Sync {
    /// The host's clock, in Unix microseconds.
    fn unix_micros(&self) -> u64;

    /// How far the host's clock has been set since the server started.
    fn clock_step_ms(&self) -> i64;

    /// Whether the other end of a connection has closed it, though its core may not have heard yet.
    fn has_hung_up(&self, fd: i32) -> bool;

    /// The name of the system call interface that the cores wait on.
    fn backend(&self) -> &'static str;

    /// The NUMA node of the page at each address, or nothing if the host does not tell.
    fn nodes_at(&self, _addresses: &[usize]) -> Vec<Option<usize>> {
        Vec::new()
    }

    fn process(&self) -> Process;

    fn disk(&self) -> &'static dyn Disk {
        &FileSystem
    }

    /// Listens where the settings say from now on, and says whether it could. If not, nothing has changed.
    fn listen(&self, _config: &Config) -> bool {
        false
    }

    /// Connects to another server, and blocks meanwhile.
    fn dial(&self, _endpoint: &Endpoint, _rules: &Rules, _timeout: Duration) -> io::Result<Box<dyn Stream>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Follows `oom-score-adj` and the role, and says whether it could.
    fn adjust_oom_score(&self, _config: &Config) -> bool {
        true
    }

    /// The user and system time of the thread that accepts connections.
    fn main_thread_times(&self) -> [Duration; 2] {
        Default::default()
    }

    /// Stops the calling core, for `DEBUG SLEEP`.
    fn sleep(&self, _duration: Duration) {}
}

/// What the operating system says of this process.
#[derive(Default)]
pub struct Process {
    pub system: &'static str,
    pub system_memory_bytes: u64,
    pub executable: PathBuf,
    pub resident_bytes: u64,
    /// The part of that which no file backs.
    pub anonymous_bytes: u64,
    pub user_time: Duration,
    pub system_time: Duration,
}

pub struct Server {
    /// The place of each shard, and so of each core.
    pub plan: numa::Plan,
    pub environment: Box<dyn Environment>,
    pub post: Post,
    pub clients: Clients,
    pub stats: Stats,
    pub slot_costs: SlotCosts,
    pub budget: Budget,
    pub latency: latency::Monitor,
    pub scripts: Scripts,
    pub snapshots: Snapshots,
    pub saves: Saves,
    pub loading: Loading,
    pub targets: Targets,
    pub steward: Steward,
    /// Until the steward starts.
    requests: Mutex<Option<mpsc::Receiver<Request>>>,
    pub aof: aof::Aof,
    pub replication: Replication,
    /// There if this is a node of a cluster.
    pub cluster: OnceLock<cluster::Membership>,
    pub proxy: proxy::Census,
    /// Locked only when a request is refused.
    pub acl_log: Mutex<acl::Log>,
    /// Locked only after a slow command.
    pub slowlog: Mutex<SlowLog>,
    pub started_ms: u64,
    /// Forty hexadecimal digits that tell this run of the server from any other.
    pub run_id: String,
    /// A script has run past its time limit. Requests that could only wait for it are refused.
    busy: AtomicBool,
    stopping: AtomicBool,
}

impl Server {
    pub fn new(plan: numa::Plan, environment: Box<dyn Environment>, post: Post, commands: usize) -> Server {
        let ((steward, requests), started_ms) = (Steward::new(), environment.unix_micros() / 1000);
        Server {
            stats: Stats::new(plan.shards.len(), commands),
            slot_costs: SlotCosts::default(),
            budget: Budget::new(plan.shards.len()),
            scripts: Scripts::new(plan.shards.len()),
            snapshots: Snapshots::new(steward.clone()),
            saves: Saves::new(started_ms),
            loading: Loading::default(),
            targets: Targets::default(),
            steward,
            requests: Mutex::new(Some(requests)),
            started_ms,
            run_id: std::iter::repeat_with(|| fastrand::digit(16)).take(40).collect(),
            clients: Clients::default(),
            aof: aof::Aof::default(),
            replication: Replication::default(),
            cluster: OnceLock::new(),
            proxy: proxy::Census::default(),
            latency: latency::Monitor::default(),
            acl_log: Mutex::default(),
            slowlog: Mutex::default(),
            busy: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            plan,
            environment,
            post,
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

    /// Whether the shards hold less than the files do, so that nothing may replace those.
    pub fn lacks_data(&self, rules: &Rules) -> bool {
        rules.is_loading || self.replication.is_void()
    }

    /// The caller then wakes every core.
    pub fn set_busy(&self, busy: bool) {
        self.busy.store(busy, Ordering::Relaxed);
    }

    /// What is asked of the steward, for the first who calls.
    pub fn take_requests(&self) -> Option<mpsc::Receiver<Request>> {
        self.requests.lock().take()
    }

    /// Has every core leave its loop.
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.post.wake_all();
    }

    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }
}
