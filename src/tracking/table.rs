//! Client-side caching: who may hold a copy of which keys, and the invalidations that they get.
//!
//! Reads and writes reach the propagator in the one order, so a write invalidates exactly the reads before it. As in Redis,
//! a key's name stands for that name in every database. A broadcast names only the keys that its client's user may read.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use smallvec::SmallVec;

use crate::acl::{Access, KeyUse, User};
use crate::clients::{ClientAddress, Mailboxes, Message, Moment};
use crate::resp::Replies;

/// A connection, as far as the propagator knows one.
pub trait Recipient: Send + Sync {
    /// Has a message reach it, and says whether it will. None does once it is on its way out.
    fn take(&self, message: Message, mailboxes: &Mailboxes) -> bool;

    /// Whom it is logged in as now.
    fn user(&self) -> Arc<User>;
}

/// The connection that gets another's invalidations.
pub struct Redirect {
    pub id: u64,
    pub recipient: Weak<dyn Recipient>,
    /// Whether an invalidation has found it gone.
    pub is_broken: AtomicBool,
}

/// What a client asked for with `CLIENT TRACKING`.
pub struct Tracker {
    pub address: ClientAddress,
    /// Its own connection, whose rights count even if another gets the invalidations.
    owner: Weak<dyn Recipient>,
    pub redirect: Option<Redirect>,
    /// It is not told of its own writes.
    pub is_noloop: bool,
    /// If there are any, it is told of every key under them, and its reads are not remembered.
    pub prefixes: Vec<Box<[u8]>>,
    memory: usize,
}

impl Tracker {
    pub fn new(
        address: ClientAddress,
        owner: Weak<dyn Recipient>,
        redirect: Option<Redirect>,
        is_noloop: bool,
        prefixes: Vec<Box<[u8]>>,
    ) -> Tracker {
        /// About what a prefix takes here and in the propagator, besides its bytes in each.
        const BYTES_PER_PREFIX: usize = 256;
        let memory = prefixes.iter().map(|prefix| BYTES_PER_PREFIX + 2 * prefix.len()).sum();
        Tracker { address, owner, redirect, is_noloop, prefixes, memory }
    }

    #[inline]
    pub fn memory(&self) -> usize {
        self.memory
    }

    pub fn is_broadcast(&self) -> bool {
        !self.prefixes.is_empty()
    }

    pub fn is_broken(&self) -> bool {
        self.redirect.as_ref().is_some_and(|redirect| redirect.is_broken.load(Ordering::Relaxed))
    }

    /// The id of the connection that it redirects to, or zero.
    pub fn redirect_id(&self) -> u64 {
        self.redirect.as_ref().map_or(0, |redirect| redirect.id)
    }

    fn tell(&self, keys: Option<Arc<[u8]>>, moment: Moment, mailboxes: &Mailboxes) {
        let message = |invalidation| Message::Invalidate(moment, invalidation);
        let Some(redirect) = &self.redirect else {
            return mailboxes.send(self.address, message(Invalidation::Own(keys)));
        };
        let recipient = redirect.recipient.upgrade();
        if !recipient.is_some_and(|recipient| recipient.take(message(Invalidation::Redirected(keys)), mailboxes)) {
            redirect.is_broken.store(true, Ordering::Relaxed);
            mailboxes.send(self.address, message(Invalidation::Undeliverable(redirect.id)));
        }
    }
}

/// Keys are an encoded array, and `None` is all of them. The framing depends on the state of the connection when its
/// turn comes, so the connection adds it.
pub enum Invalidation {
    Own(Option<Arc<[u8]>>),
    Redirected(Option<Arc<[u8]>>),
    /// The connection with this id, which should have got it, has closed.
    Undeliverable(u64),
}

impl Invalidation {
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Invalidation::Own(keys) | Invalidation::Redirected(keys) => keys.as_ref().map_or(0, |keys| keys.len()),
            Invalidation::Undeliverable(_) => 0,
        }
    }

    /// Under RESP2, only a subscriber that another connection redirects to can be told anything.
    pub fn encode(&self, is_subscribed: bool, out: &mut Replies) {
        let keys = match self {
            Invalidation::Own(keys) | Invalidation::Redirected(keys) if out.is_resp3() => {
                out.raw(b">2\r\n$10\r\ninvalidate\r\n");
                keys
            }
            Invalidation::Redirected(keys) if is_subscribed => {
                out.raw(b"*3\r\n$7\r\nmessage\r\n$20\r\n__redis__:invalidate\r\n");
                keys
            }
            Invalidation::Undeliverable(id) if out.is_resp3() => {
                out.push(2);
                return out.field("tracking-redir-broken").integer(id.cast_signed());
            }
            _ => return,
        };
        match keys {
            Some(keys) => out.shared(keys, 0..keys.len()),
            None => out.null(),
        }
    }
}

/// Ids in order. Some may be of clients that no longer track.
type Readers = SmallVec<[u64; 2]>;

#[derive(Default)]
struct Broadcast {
    /// By id.
    listeners: BTreeMap<u64, Arc<Tracker>>,
    /// The keys that have changed since the last broadcast.
    changed: BTreeMap<Box<[u8]>, Change>,
}

struct Change {
    /// The writer's id, if there was only one.
    sole_writer: Option<u64>,
    /// Where a key of this name has changed.
    dbs: SmallVec<[u16; 4]>,
}

impl Change {
    fn is_visible_to(&self, user: &User, key: &[u8]) -> bool {
        self.dbs.iter().any(|&db| user.allows_together(&[Access::Database(db.into()), Access::Key(key, KeyUse::READ)]))
    }
}

#[derive(Default)]
pub struct Tracking {
    trackers: BTreeMap<u64, Arc<Tracker>>,
    readers: BTreeMap<Box<[u8]>, Readers>,
    reader_count: usize,
    /// The most keys in `readers`, or zero for no limit.
    max_keys: usize,
    /// Eviction sweeps the keys in order, so that each lasts about as long as any other.
    last_evicted: Box<[u8]>,
    by_prefix: BTreeMap<Box<[u8]>, Broadcast>,
    /// When the latest change that waits to be broadcast was made.
    last_unsent: Option<Moment>,
}

impl Tracking {
    /// Starts to track for a client, in place of what it asked for before.
    pub fn enrol(&mut self, tracker: Arc<Tracker>) {
        self.forget(tracker.address.id);
        for prefix in &tracker.prefixes {
            self.by_prefix.entry(prefix.clone()).or_default().listeners.insert(tracker.address.id, tracker.clone());
        }
        self.trackers.insert(tracker.address.id, tracker);
    }

    pub fn forget(&mut self, client: u64) {
        let Some(tracker) = self.trackers.remove(&client) else { return };
        for prefix in &tracker.prefixes {
            let listeners = &mut self.by_prefix.get_mut(prefix).expect("each prefix was enrolled").listeners;
            listeners.remove(&client);
            if listeners.is_empty() {
                self.by_prefix.remove(prefix);
            }
        }
    }

    /// Whether it has neither a client nor anything remembered.
    pub fn is_empty(&self) -> bool {
        self.trackers.is_empty() && self.readers.is_empty()
    }

    /// How many keys are remembered, how many reads of them, and how many prefixes.
    pub fn totals(&self) -> [usize; 3] {
        [self.readers.len(), self.reader_count, self.by_prefix.len()]
    }

    /// Bounds the table, and invalidates the keys that no longer fit.
    pub fn limit(&mut self, max_keys: usize, moment: Moment, mailboxes: &Mailboxes) {
        self.max_keys = max_keys;
        self.evict(moment, mailboxes);
    }

    /// Once nobody tracks, frees a slice of the table, and says whether any is left to free.
    pub fn drain(&mut self) -> bool {
        const SLICE_KEYS: usize = 512;
        if !self.trackers.is_empty() {
            return false;
        }
        let dropped = std::iter::from_fn(|| self.readers.pop_first()).take(SLICE_KEYS);
        self.reader_count -= dropped.map(|(_, readers)| readers.len()).sum::<usize>();
        !self.readers.is_empty()
    }

    pub(crate) fn read(&mut self, key: &[u8], client: u64, moment: Moment, mailboxes: &Mailboxes) {
        let Some(readers) = self.readers.get_mut(key) else {
            self.readers.insert(key.into(), Readers::from_slice(&[client]));
            self.reader_count += 1;
            return self.evict(moment, mailboxes);
        };
        if readers.binary_search(&client).is_err() {
            self.reader_count -= readers.len();
            // A key that is never written would otherwise collect every client that ever came.
            if readers.len() == readers.capacity() {
                readers.retain(|id| self.trackers.contains_key(id));
            }
            readers.insert(readers.partition_point(|&other| other < client), client);
            self.reader_count += readers.len();
        }
    }

    fn evict(&mut self, moment: Moment, mailboxes: &Mailboxes) {
        while self.max_keys > 0 && self.readers.len() > self.max_keys {
            let later = self.readers.range::<[u8], _>((Bound::Excluded(&*self.last_evicted), Bound::Unbounded));
            let (key, _) = later.chain(&self.readers).next().expect("the table is over its limit");
            let key = key.clone();
            self.invalidate(&key, 0, moment, mailboxes);
            self.last_evicted = key;
        }
    }

    pub(crate) fn modified(&mut self, db: u16, key: &[u8], writer: u64, moment: Moment, mailboxes: &Mailboxes) {
        self.invalidate(key, writer, moment, mailboxes);
        for (_, broadcast) in self.by_prefix.iter_mut().filter(|(prefix, _)| key.starts_with(prefix)) {
            let first = Change { sole_writer: Some(writer), dbs: SmallVec::new() };
            let change = broadcast.changed.entry(key.into()).or_insert(first);
            change.sole_writer.take_if(|&mut earlier| earlier != writer);
            if !change.dbs.contains(&db) {
                change.dbs.push(db);
            }
            self.last_unsent = Some(moment);
        }
    }

    fn invalidate(&mut self, key: &[u8], writer: u64, moment: Moment, mailboxes: &Mailboxes) {
        let Some(readers) = self.readers.remove(key) else { return };
        self.reader_count -= readers.len();
        let keys = encode(&[key]);
        for tracker in readers.iter().filter_map(|id| self.trackers.get(id)) {
            if !(tracker.is_broadcast() || tracker.is_noloop && tracker.address.id == writer) {
                tracker.tell(Some(keys.clone()), moment, mailboxes);
            }
        }
    }

    pub(crate) fn flushed(&mut self, moment: Moment, mailboxes: &Mailboxes) {
        for tracker in self.trackers.values() {
            tracker.tell(None, moment, mailboxes);
        }
        self.readers.clear();
        self.reader_count = 0;
    }

    /// Sends each prefix's changed keys as one message.
    pub(crate) fn broadcast(&mut self, mailboxes: &Mailboxes) {
        let Some(moment) = self.last_unsent.take() else { return };
        for broadcast in self.by_prefix.values_mut().filter(|some| !some.changed.is_empty()) {
            broadcast.send(moment, mailboxes);
        }
    }
}

impl Broadcast {
    fn send(&mut self, moment: Moment, mailboxes: &Mailboxes) {
        // The listeners of one user share a message, unless they leave out writes of their own.
        let mut by_user = BTreeMap::new();
        for tracker in self.listeners.values() {
            let Some(user) = tracker.owner.upgrade().map(|owner| owner.user()) else { continue };
            let own = Some(tracker.address.id);
            let keys = if tracker.is_noloop && self.changed.values().any(|change| change.sole_writer == own) {
                self.keys_for(&user, own)
            } else {
                by_user.entry(user.id()).or_insert_with(|| self.keys_for(&user, None)).clone()
            };
            if keys.is_some() {
                tracker.tell(keys, moment, mailboxes);
            }
        }
        self.changed.clear();
    }

    /// The changed keys that `user` may read, if any, but for those that only `own_id` has written.
    fn keys_for(&self, user: &User, own_id: Option<u64>) -> Option<Arc<[u8]>> {
        let others = self.changed.iter().filter(|(_, change)| own_id.is_none() || change.sole_writer != own_id);
        let keys = others.filter(|(key, change)| change.is_visible_to(user, key));
        let keys: Vec<_> = keys.map(|(key, _)| &**key).collect();
        (!keys.is_empty()).then(|| encode(&keys))
    }
}

fn encode(keys: &[&[u8]]) -> Arc<[u8]> {
    let mut array = Replies::default();
    array.bulks(keys);
    array.flatten().into()
}
