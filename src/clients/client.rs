//! What other cores may know of a connection.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::{ClientAddress, Feed, Mailboxes, Message};
use crate::acl::{User, UserId, Users};
use crate::keyspace::{ShardSet, Watch};
use crate::resp::Protocol;
use crate::stats::{Counters, Gauge};
use crate::tracking::{Recipient, Tracker};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Mode: u32 {
        const AUTHENTICATED = 1;
        const IN_MULTI = 1 << 2;
        const WATCHING = 1 << 3;
        const SUBSCRIBED = 1 << 4;
        const TRACKING = 1 << 5;
        const MONITOR = 1 << 6;
        const REPLY_OFF = 1 << 7;
        /// The reply to the next request is dropped.
        const REPLY_SKIP = 1 << 8;
        const NO_TOUCH = 1 << 9;
        const NO_EVICT = 1 << 10;
        /// It closes once its replies are sent.
        const QUITTING = 1 << 11;
        /// Its socket takes nothing more, so replies are dropped.
        const DEAF = 1 << 12;
        /// Never a connection's own: the replies to the requests in flight are dropped.
        const MUTED = 1 << 13;
        const BROADCAST = 1 << 14;
        const OPT_IN = 1 << 15;
        const OPT_OUT = 1 << 16;
        /// The next request's reads are the exception to `OPT_IN` or `OPT_OUT`.
        const CACHING = 1 << 17;
        /// It has said `CLIENT CAPA redirect`, so a replica sends it to the master.
        const REDIRECTABLE = 1 << 18;
        /// The next request or transaction may use a slot that this node is importing.
        const ASKING = 1 << 26;
        /// It reads from this node what its master owns.
        const READ_ONLY = 1 << 27;
        /// The last of the requests in flight was redirected as it was queued, so its transaction must fail.
        const DOOMED = 1 << 28;
        /// Never a connection's own: its user or the users' rights have changed within the transaction that is running.
        const RIGHTS_CHANGED = 1 << 30;
        /// Never a connection's own: the script in flight runs on a guess that includes [`Profile::stray_slots`].
        const WIDENED = 1 << 29;
        /// It has no socket, and applies the commands of a master or of the append-only file.
        const APPLIER = 1 << 24;
        /// It is sent the replication stream, and no replies.
        const REPLICA = 1 << 20;
        /// It has given the cluster's secret, which is good for a slot migration and nothing else.
        const INTERNAL = 1 << 19;
        /// Never a connection's own: the caller is a script that it runs.
        const IN_SCRIPT = 1 << 31;
    }
}

impl Mode {
    /// Modes in which pushes arrive, which must keep their place among the replies.
    pub const LISTENING: Mode = Mode::SUBSCRIBED.union(Mode::TRACKING).union(Mode::MONITOR);
    pub const TRACKING_OPTIONS: Mode = Mode::BROADCAST.union(Mode::OPT_IN).union(Mode::OPT_OUT);
}

/// The state of a connection that travels with its requests. Only a `Session` command may change it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Caller {
    pub db: u16,
    pub protocol: Protocol,
    pub mode: Mode,
    /// Its rights are looked up in the rules for each request, so a change holds from its point in the order.
    pub user: UserId,
}

impl Caller {
    /// The state of a new connection.
    pub fn new(users: &Users) -> Caller {
        Caller { mode: if users.is_open() { Mode::AUTHENTICATED } else { Mode::empty() }, ..Caller::default() }
    }
}

/// The two ends of a connection.
#[derive(Clone, Debug, Default)]
pub struct Endpoints {
    pub peer: String,
    pub local: String,
    /// Over loopback or a Unix socket.
    pub is_local: bool,
    pub is_unix: bool,
    pub is_tls: bool,
    /// Open until the client has left the registry, and has no wait in any shard.
    pub fd: Option<i32>,
}

pub struct Client {
    id: u64,
    /// Its core, above the number of its connection there.
    location: AtomicU64,
    pub endpoints: Endpoints,
    pub connected_ms: u64,
    pub watch: Watch,
    /// Where the commands come from, for a connection in [`Mode::APPLIER`].
    pub feed: Option<Arc<Feed>>,
    /// What its socket has taken.
    pub sent_bytes: Gauge,
    /// The commands that its scripts have called. A core adds to it once for a round.
    pub script_calls: AtomicU64,
    closing: AtomicBool,
    blocked: AtomicBool,
    /// How many requests at the end of its run in flight are to be planned again.
    undone_requests: AtomicU32,
    profile: Mutex<Profile>,
}

/// What changes. The connection's core brings it up to date once for each batch of requests.
pub struct Profile {
    pub caller: Caller,
    pub user: Arc<User>,
    pub name: Vec<u8>,
    pub library_name: Vec<u8>,
    pub library_version: Vec<u8>,
    /// Each watched key, with its database.
    pub watched: Vec<(u16, Box<[u8]>)>,
    /// About what the shards hold for those, and what the propagator holds for its subscriptions.
    pub watched_bytes: usize,
    pub subscription_bytes: usize,
    /// How many it has to each [`Topic`](crate::pubsub::Topic).
    pub subscriptions: [usize; 3],
    /// The shards that it takes to end those.
    pub subscribed_shards: [ShardSet; 3],
    pub tracker: Option<Arc<Tracker>>,
    /// What its last script that was undone needs besides its keys. With none, that needs everything.
    pub stray_slots: Vec<u16>,
    pub activity: Activity,
    /// Whether another client's invalidations have ever been redirected to it. It then stays on its core.
    is_recipient: bool,
    /// While it moves between cores, the invalidations that have been redirected to it meanwhile.
    in_transit: Option<Vec<Message>>,
}

impl Profile {
    /// What the server holds for the keys that it watches, and for the channels and prefixes that it listens to.
    #[inline]
    pub fn interest_bytes(&self) -> usize {
        self.watched_bytes + self.subscription_bytes + self.tracker.as_ref().map_or(0, |tracker| tracker.memory())
    }

    /// As `CLIENT GETREDIR` has it.
    pub fn redirect_id(&self) -> i64 {
        self.tracker.as_ref().map_or(-1, |tracker| tracker.redirect_id().cast_signed())
    }
}

#[derive(Clone, Copy, Default)]
pub struct Activity {
    pub last_active_ms: u64,
    /// An id in the command table.
    pub last_command: Option<usize>,
    /// Whether a pause holds its next request back.
    pub is_paused: bool,
    pub queued_commands: usize,
    pub queued_bytes: usize,
    pub input_bytes: usize,
    pub output_bytes: usize,
    pub shared_output: crate::resp::SharedBytes,
    /// See [`Profile::interest_bytes`].
    pub interest_bytes: usize,
    pub total_input_bytes: u64,
    pub total_commands: u64,
    /// How often its socket has had input, and in how many runs its requests were planned.
    pub reads: u64,
    pub runs: u64,
}

impl Client {
    pub fn new(address: ClientAddress, endpoints: Endpoints, user: Arc<User>, now_ms: u64) -> Client {
        let profile = Profile {
            caller: Caller::default(),
            user,
            name: Vec::new(),
            library_name: Vec::new(),
            library_version: Vec::new(),
            watched: Vec::new(),
            watched_bytes: 0,
            subscription_bytes: 0,
            subscriptions: [0; 3],
            subscribed_shards: Default::default(),
            tracker: None,
            stray_slots: Vec::new(),
            activity: Activity { last_active_ms: now_ms, ..Activity::default() },
            is_recipient: false,
            in_transit: None,
        };
        let (watch, closing, blocked) = Default::default();
        Client {
            id: address.id,
            location: location(address.core.into(), address.connection).into(),
            endpoints,
            connected_ms: now_ms,
            feed: None,
            sent_bytes: Gauge::default(),
            script_calls: AtomicU64::new(0),
            watch,
            undone_requests: AtomicU32::new(0),
            closing,
            blocked,
            profile: Mutex::new(profile),
        }
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// It changes only between [`Client::depart`] and [`Client::arrive`].
    #[inline]
    pub fn address(&self) -> ClientAddress {
        let location = self.location.load(Ordering::SeqCst);
        ClientAddress { id: self.id, core: (location >> u32::BITS) as u16, connection: location as u32 }
    }

    /// Starts its move to another core, unless redirected invalidations could be on their way to this one. Any that
    /// come from now on are kept until it arrives.
    pub fn depart(&self) -> bool {
        let mut profile = self.profile();
        if !profile.is_recipient {
            profile.in_transit = Some(Vec::new());
        }
        !profile.is_recipient
    }

    /// Ends its move, and returns the messages that were kept for it.
    ///
    /// The new core then asks [`Client::is_closing`]. Either that sees a kill, or the killer sees the new address.
    pub fn arrive(&self, core: usize, connection: u32) -> Vec<Message> {
        self.location.store(location(core, connection), Ordering::SeqCst);
        self.profile().in_transit.take().expect("a client arrives after it has departed")
    }

    #[inline]
    pub fn profile(&self) -> MutexGuard<'_, Profile> {
        self.profile.lock()
    }

    /// Whether it waits for keys. This changes within the order, with the shards of those keys in hand.
    pub fn is_blocked(&self) -> bool {
        self.blocked.load(Ordering::Relaxed)
    }

    pub fn set_blocked(&self, blocked: bool) {
        self.blocked.store(blocked, Ordering::Relaxed);
    }

    /// The return of the run makes this visible to the connection's core.
    pub fn add_undone_request(&self) {
        self.undone_requests.fetch_add(1, Ordering::Relaxed);
    }

    #[inline]
    pub fn take_undone_requests(&self) -> usize {
        let count = self.undone_requests.load(Ordering::Relaxed);
        if count > 0 {
            self.undone_requests.store(0, Ordering::Relaxed);
        }
        count as usize
    }

    /// Marks the client as on its way out: it is not listed, and takes nothing more. Says whether that is news.
    pub fn start_closing(&self) -> bool {
        !self.closing.swap(true, Ordering::SeqCst)
    }

    /// Logs and counts that it is being closed for the size of its replies.
    #[cold]
    pub fn report_overflow(&self, counters: &Counters) {
        tracing::warn!("Client id={} closed for overcoming of output buffer limits.", self.id());
        counters.output_limit_disconnections.add(1);
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.closing.load(Ordering::SeqCst)
    }
}

fn location(core: usize, connection: u32) -> u64 {
    (core as u64) << u32::BITS | u64::from(connection)
}

impl Recipient for Client {
    fn take(&self, message: Message, mailboxes: &Mailboxes) -> bool {
        let mut profile = self.profile();
        if self.is_closing() || profile.caller.mode.contains(Mode::QUITTING) {
            return false;
        }
        profile.is_recipient = true;
        if let Some(kept) = &mut profile.in_transit {
            kept.push(message);
        } else {
            drop(profile);
            mailboxes.send(self.address(), message);
        }
        true
    }

    fn user(&self) -> Arc<User> {
        self.profile().user.clone()
    }
}

/// Every connection of the server. Requests never come here, only connecting, closing and `CLIENT`.
#[derive(Default)]
pub struct Clients {
    by_id: Mutex<BTreeMap<u64, Arc<Client>>>,
    /// The length of that, for those who may not take its lock.
    count: AtomicUsize,
    last_id: AtomicU64,
}

impl Clients {
    pub fn next_id(&self) -> u64 {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    /// Adds a client unless there are `limit` already.
    pub fn admit(&self, client: &Arc<Client>, limit: usize) -> bool {
        let mut by_id = self.by_id.lock();
        let is_admitted = by_id.len() < limit && by_id.insert(client.id(), client.clone()).is_none();
        self.count.store(by_id.len(), Ordering::Relaxed);
        is_admitted
    }

    pub fn remove(&self, id: u64) {
        let mut by_id = self.by_id.lock();
        by_id.remove(&id);
        self.count.store(by_id.len(), Ordering::Relaxed);
    }

    pub fn count(&self) -> usize {
        self.count.load(Ordering::Relaxed)
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.by_id.lock().get(&id).filter(|client| !client.is_closing()).cloned()
    }

    /// In order of id.
    pub fn all(&self) -> Vec<Arc<Client>> {
        self.by_id.lock().values().filter(|client| !client.is_closing()).cloned().collect()
    }
}
