//! What decides whether and where a request may run.

use std::sync::Arc;

use super::{LinkedKeys, Pause, Tls};
use crate::acl::Users;
use crate::cluster::SlotMap;
use crate::config::Config;
use crate::keyspace::{Audience, Destinations, Expiry};
use crate::maxmemory::Maxmemory;
use crate::migrate::MigratingKeys;
use crate::script_store::Libraries;
use crate::socket::TlsConnector;
use crate::types::json::EmptiedRoot;

/// Below this threshold the slow log is a trace, and must list whole commands in their order.
const TRACING_SLOWLOG_US: std::ops::Range<i64> = 0..1000;

/// An immutable value that every core reads without a lock. An `Exclusive` command replaces it at one
/// point in the order, and each request runs under the rules that admitted it.
#[derive(Clone)]
pub struct Rules {
    pub config: Config,
    pub users: Users,
    pub tls: Tls,
    pub links: LinkedKeys,
    pub pause: Pause,
    /// There if this is a node of a cluster.
    pub slots: Option<Arc<SlotMap>>,
    /// The keys that `MIGRATE` is sending, which nobody may write meanwhile.
    pub migrating: MigratingKeys,
    /// Whether a client caches keys, or monitors. Each is cleared some time after the last has stopped.
    pub is_tracked: bool,
    pub is_monitored: bool,
    /// Where writes go: to the AOF, to the replication stream, to both or to neither.
    pub logs: Destinations,
    /// Whether they also go to a slot migration.
    pub exports_slots: bool,
    pub libraries: Arc<Libraries>,
    /// How far the host's clock has been set since the server started.
    pub clock_step_ms: i64,
    /// Whether expired keys that nobody reads are looked for.
    pub expires_actively: bool,
    /// Whether expired keys and fields are served like any others, for tests.
    pub ignores_expiry: bool,
    /// Whether the data is being loaded, and so is not served.
    pub is_loading: bool,
    /// The way of the server that wrote the loaded data, and so the AOF or the stream that follows.
    pub emptied_json_root: EmptiedRoot,
    /// Whether a background save has failed, and no save has succeeded since.
    pub save_has_failed: bool,
    /// Why the append-only file cannot be written.
    pub aof_fault: Option<Arc<str>>,
}

impl Rules {
    pub fn new(config: Config, users: Users) -> Rules {
        Rules {
            slots: SlotMap::at_start(&config),
            config,
            users,
            tls: Tls::default(),
            links: LinkedKeys::default(),
            pause: Pause::default(),
            migrating: MigratingKeys::default(),
            is_tracked: false,
            is_monitored: false,
            logs: Destinations::empty(),
            exports_slots: false,
            libraries: Arc::default(),
            clock_step_ms: 0,
            expires_actively: true,
            ignores_expiry: false,
            is_loading: false,
            emptied_json_root: EmptiedRoot::Unknown,
            save_has_failed: false,
            aof_fault: None,
        }
    }

    /// Who follows the data.
    #[inline]
    pub fn audience(&self) -> Audience {
        Audience {
            log: (!self.logs.is_empty() || self.exports_slots) && !self.is_loading,
            tracking: self.is_tracked,
            monitors: self.is_monitored,
            events: self.config.notify_keyspace_events,
        }
    }

    #[inline]
    pub fn expiry(&self) -> Expiry {
        if self.is_loading || self.ignores_expiry {
            return Expiry::Ignore;
        }
        if self.is_replica() || self.pause.is_on() { Expiry::Hide } else { Expiry::Delete }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.config.replicaof.is_some()
    }

    /// Whether protected mode turns away a client that is, or is not, on this host.
    pub fn shuts_out(&self, is_local: bool) -> bool {
        self.config.protected_mode && self.users.default_user().takes_any_password() && !is_local
    }

    /// What the bus, the proxy and `MIGRATE` connect with, if `tls-cluster` is on.
    pub fn cluster_tls(&self) -> Option<&Arc<TlsConnector>> {
        self.tls.outgoing.as_ref().filter(|_| self.config.tls_cluster)
    }

    /// As `INFO` and `HELLO` have it.
    pub fn mode(&self) -> &'static str {
        if self.config.directives.is_sentinel {
            return "sentinel";
        }
        if self.config.cluster_enabled { "cluster" } else { "standalone" }
    }

    /// The limit on data, unless there is none, or keys may not go at this server's own wish.
    #[inline]
    pub fn memory_limit(&self) -> Option<usize> {
        self.config.memory_limit_bytes().filter(|_| self.maxmemory().is_enforced)
    }

    #[inline]
    pub fn maxmemory(&self) -> Maxmemory<'_> {
        let defers_to_master = self.is_replica() && self.config.replica_ignore_maxmemory;
        Maxmemory { config: &self.config, is_enforced: !(self.is_loading || self.pause.is_on() || defers_to_master) }
    }

    /// Whether writes are refused because the snapshot cannot be saved.
    pub fn is_stopped_by_save(&self) -> bool {
        self.save_has_failed && self.config.stop_writes_on_bgsave_error && !self.config.save.is_empty()
    }

    /// Whether each connection's commands must run whole and one after another, on one core.
    #[inline]
    pub fn is_serial(&self) -> bool {
        self.is_monitored || self.is_slowlog_a_trace()
    }

    #[inline]
    pub fn is_slowlog_a_trace(&self) -> bool {
        TRACING_SLOWLOG_US.contains(&self.config.slowlog_log_slower_than_us)
    }
}
