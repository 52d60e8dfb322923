//! The keyspace as a command sees it: one map, wherever the keys live.

use std::num::NonZeroUsize;
use std::ptr::NonNull;

use super::entry::{Entry, Loose};
use super::table::{Hints, Place, Probe};
use super::{Contents, Event, Journal, Shard, Usage, Write, shard_of, slot_of};
use crate::resp::Error;
use crate::types::custom::CustomType;
use crate::types::{Cell, DataType, Holder, Kind, Stored, hash_bytes};

/// Keys are any bytes.
pub type Key<'a> = &'a [u8];

/// What a look-up does with a key whose TTL has run out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expiry {
    #[default]
    Delete,
    /// Readers miss it, but it stays: writes are paused, or its deletion is the master's to order.
    Hide,
    /// It counts as live, because an AOF or a replication stream is being replayed, which holds its own deletions.
    Ignore,
}

/// What becomes of the TTL of a key that is overwritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deadline {
    Keep,
    Never,
    AtMs(u64),
}

/// A view of the shards that this core holds, from one database at one moment.
///
/// It holds the shard of every key that a command declares. To touch a key of any other shard is a bug, which stops
/// the process in every build.
///
/// With several shards in hand, a key's slot picks one, and that is the check. With only one, the slot's CRC would add
/// a tenth to the cost of a request, so it is computed only when nothing else shows that the key belongs there:
///
/// - A key that is found does, because every insertion follows a miss, and every miss is checked.
/// - So does the key by which the request was routed here. See [`Keys::set_routed_key`].
pub struct Keys {
    shards: Box<[Option<Box<Shard>>]>,
    held: Vec<usize>,
    routed_key: Option<KeyAddress>,
    pub db: u16,
    /// The time, in Unix milliseconds. It stands still during a command, a transaction or a script.
    pub now_ms: u64,
    /// How far behind that expiry is judged, so as to agree with other shards.
    pub lag_ms: u64,
    /// The latest [`Shard::late_read_ms`] of the shards in hand.
    late_read_ms: u64,
    pub expiry: Expiry,
    /// Whether a look-up counts as a use of the key.
    pub touches: bool,
    /// Whether a shard in hand is serving rounds out of ticket order. Only the keys that the work names may then change.
    pub is_out_of_order: bool,
    pub usage: Usage,
    pub journal: Journal,
    pub random: fastrand::Rng,
    pub hints: Hints,
}

const UNDECLARED: &str = "a command touches only the keys that it declares";

/// Where a key lies in a request. Two slices with the same address are the same bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
struct KeyAddress {
    start: NonZeroUsize,
    len: usize,
}

impl KeyAddress {
    #[inline(always)]
    fn of(key: Key) -> KeyAddress {
        KeyAddress { start: NonNull::from(key).addr(), len: key.len() }
    }
}

/// The outcome of a look-up.
#[derive(Clone, Copy)]
struct Found {
    shard: usize,
    place: Option<Place>,
}

/// The shards in hand.
impl Keys {
    /// A view with room for `shards`, and none in it.
    pub fn new(shards: usize) -> Keys {
        Keys {
            shards: std::iter::repeat_with(|| None).take(shards).collect(),
            held: Vec::new(),
            routed_key: None,
            db: 0,
            now_ms: 0,
            lag_ms: 0,
            late_read_ms: 0,
            expiry: Expiry::Delete,
            touches: true,
            is_out_of_order: false,
            usage: Usage::default(),
            journal: Journal::default(),
            random: fastrand::Rng::new(),
            hints: Hints::default(),
        }
    }

    #[inline]
    pub fn hold(&mut self, shard: Box<Shard>) {
        let index = shard.index;
        self.held.push(index);
        self.late_read_ms = self.late_read_ms.max(shard.late_read_ms);
        self.shards[index] = Some(shard);
    }

    /// Gives up the shard that was taken last.
    #[inline]
    pub fn release(&mut self) -> Option<Box<Shard>> {
        self.routed_key = None;
        self.late_read_ms = 0;
        let mut shard = self.shards[self.held.pop()?].take()?;
        shard.slabs.report();
        Some(shard)
    }

    /// Brings the process's account of memory up to date with the shards in hand.
    pub fn report_memory(&mut self) {
        for &index in &self.held {
            if let Some(shard) = &mut self.shards[index] {
                shard.slabs.report();
            }
        }
    }

    pub fn shards(&self) -> impl Iterator<Item = &Shard> + Clone {
        self.held.iter().map(|&index| self.shard(index))
    }

    pub fn shards_mut(&mut self) -> impl Iterator<Item = &mut Shard> {
        self.shards.iter_mut().flatten().map(|shard| &mut **shard)
    }

    /// The shard in hand, if there is just one.
    #[inline]
    pub fn sole_shard(&self) -> Option<usize> {
        if let [shard] = self.held[..] { Some(shard) } else { None }
    }

    /// How many shards the server has.
    pub fn shard_count(&self) -> usize {
        self.shards.len()
    }

    /// Whether the shard of `key` is in hand.
    pub fn holds(&self, key: Key) -> bool {
        self.held.len() == self.shards.len() || self.shards[shard_of(slot_of(key), self.shards.len())].is_some()
    }

    /// Notes that the slot of `key` has already been found to belong to a shard in hand, so that a miss need not
    /// compute it again. The key is known by its address: its bytes must stay where they are until the next call of
    /// this, of [`Keys::clear_routed_key`] or of [`Keys::release`].
    #[inline(always)]
    pub fn set_routed_key(&mut self, key: Key) {
        debug_assert!(self.holds(key), "a request is routed to the shard of its key");
        self.routed_key = Some(KeyAddress::of(key));
    }

    #[inline]
    pub fn clear_routed_key(&mut self) {
        self.routed_key = None;
    }

    /// The shard of `key`, which must be in hand.
    #[inline]
    pub fn shard_index(&self, key: Key) -> usize {
        self.assert_held(key);
        self.shard_to_search(key)
    }

    #[inline(always)]
    fn assert_held(&self, key: Key) {
        assert!(self.routed_key == Some(KeyAddress::of(key)) || self.holds(key), "{UNDECLARED}");
    }

    /// The only shard in hand that could have `key`. If that is the only one in hand at all, it may not be the key's.
    #[inline(always)]
    fn shard_to_search(&self, key: Key) -> usize {
        match self.held[..] {
            [only] => only,
            _ => shard_of(slot_of(key), self.shards.len()),
        }
    }

    #[inline]
    pub fn shard(&self, index: usize) -> &Shard {
        self.shards[index].as_deref().expect(UNDECLARED)
    }

    /// A search that will bring a key into the cache. A key of a small table is there already, and gets none
    /// unless `for_value`, as its value may be big.
    #[inline(always)]
    pub fn probe(&self, db: u16, key: Key, for_value: bool) -> Option<Probe<'_>> {
        let shard = self.shard_to_search(key);
        let table = self.shard(shard).table(db);
        if for_value || !table.is_small() { Some(table.probe(key, shard)) } else { None }
    }

    /// As [`RecentWrites::latest`](super::recent_writes::RecentWrites::latest), for a key whose shard is in hand.
    #[inline]
    pub fn latest_write(&self, key: Key) -> u64 {
        self.shard(self.shard_to_search(key)).recent_writes.latest(key)
    }

    pub fn holds_shard(&self, index: usize) -> bool {
        self.shards[index].is_some()
    }

    pub fn shard_mut(&mut self, index: usize) -> &mut Shard {
        self.split(index).0
    }

    /// The shard of `key`.
    pub fn owner(&mut self, key: Key) -> &mut Shard {
        self.split(self.shard_index(key)).0
    }

    #[inline]
    pub(super) fn split(&mut self, index: usize) -> (&mut Shard, &mut Journal) {
        (self.shards[index].as_deref_mut().expect(UNDECLARED), &mut self.journal)
    }

    pub(super) fn held(&self) -> Vec<usize> {
        self.held.clone()
    }

    /// Runs `work` in another database, which must exist.
    pub fn in_db<T>(&mut self, db: u16, work: impl FnOnce(&mut Keys) -> T) -> T {
        let own = std::mem::replace(&mut self.db, db);
        let result = work(self);
        self.db = own;
        result
    }
}

/// Reading. Each of these counts as a hit or a miss, except `peek` and `contains`.
impl Keys {
    /// The value of a key that must be a `T` if it exists.
    #[inline]
    pub fn read<T: DataType>(&mut self, key: Key) -> Result<Option<T::In<Stored<'_>>>, Error> {
        self.read_any(key).map(typed::<T>).transpose()
    }

    /// As [`Keys::read`], for several keys at once.
    pub fn read_many<'k, T: DataType>(
        &mut self,
        keys: impl IntoIterator<Item = Key<'k>, IntoIter: Clone>,
    ) -> Result<Vec<Option<T::In<Stored<'_>>>>, Error> {
        let keys = keys.into_iter();
        keys.clone().try_for_each(|key| self.read::<T>(key).map(drop))?;
        keys.map(|key| self.peek(key).map(typed::<T>).transpose()).collect()
    }

    /// A key of any type.
    #[inline]
    pub fn read_any(&mut self, key: Key) -> Option<&Entry> {
        self.look(key, self.touches)
    }

    /// A key of any type, without counting as a use of it.
    pub fn inspect(&mut self, key: Key) -> Option<&Entry> {
        self.look(key, false)
    }

    /// As [`Keys::inspect`], but a miss is not announced.
    pub fn inspect_quietly(&mut self, key: Key) -> Option<&Entry> {
        if self.contains(key) {
            return self.inspect(key);
        }
        self.owner(key).tally.misses += 1;
        None
    }

    /// A live key, with no side effect at all.
    pub fn peek(&self, key: Key) -> Option<&Entry> {
        let Found { shard, place } = self.search(key);
        Some(self.shard(shard).table(self.db).get(place?)).filter(|entry| !self.is_expired(entry))
    }

    /// As [`Keys::peek`], for a key that holds this custom type.
    pub fn peek_custom<T: CustomType>(&self, key: Key) -> Option<&T> {
        self.peek(key)?.stored().custom()
    }

    /// Whether the key exists. One that has expired is reclaimed.
    pub fn contains(&mut self, key: Key) -> bool {
        self.find(key, self.expiry).place.is_some()
    }

    #[inline]
    pub fn is_expired(&self, entry: &Entry) -> bool {
        entry
            .deadline_ms()
            .is_some_and(|deadline_ms| deadline_ms < self.expiry_time_ms() && self.expiry != Expiry::Ignore)
    }

    /// A key or field whose expiry time is before this has expired.
    #[inline]
    pub fn expiry_time_ms(&self) -> u64 {
        self.now_ms - self.lag_ms
    }

    /// Whatever expires before this time may have been reported missing, though it is still in the shards in hand.
    #[inline]
    pub fn late_read_ms(&self) -> u64 {
        self.late_read_ms
    }

    /// Has a read that runs behind its ticket miss the keys that have expired, and leave them in place.
    pub fn begin_late_read(&mut self) {
        self.expiry = Expiry::Hide;
        let time_ms = self.expiry_time_ms();
        self.late_read_ms = self.late_read_ms.max(time_ms);
        for &index in &self.held {
            let shard = self.shards[index].as_mut().expect("it is in hand");
            shard.late_read_ms = shard.late_read_ms.max(time_ms);
        }
    }

    /// For when the host's clock has been set, which may have been back.
    pub fn forget_late_reads(&mut self) {
        for shard in self.shards_mut() {
            shard.late_read_ms = 0;
        }
    }

    #[inline]
    fn look(&mut self, key: Key, touches: bool) -> Option<&Entry> {
        let found = self.find(key, self.expiry);
        let db = self.db;
        let usage = self.usage;
        let now_ms = self.now_ms;
        let (shard, journal) = self.split(found.shard);
        let Some(place) = found.place else {
            shard.tally.misses += 1;
            journal.event(db, Event::MISS, key);
            return None;
        };
        shard.tally.hits += 1;
        Some(if touches { shard.touch(db, place, usage, now_ms) } else { shard.table(db).get(place) })
    }

    #[inline(always)]
    fn find(&mut self, key: Key, expiry: Expiry) -> Found {
        let Found { shard, mut place } = self.follow_hints(key).unwrap_or_else(|| self.search(key));
        let table = self.shard(shard).table(self.db);
        if place.is_some_and(|place| self.is_expired(table.get(place))) {
            place = None;
            if expiry == Expiry::Delete {
                self.reclaim(key);
            }
        }
        Found { shard, place }
    }

    #[inline(always)]
    fn follow_hints(&mut self, key: Key) -> Option<Found> {
        let hint = self.hints.follow(key)?;
        let shard = usize::from(hint.shard);
        let table = self.shards[shard].as_ref()?.table(self.db);
        Some(Found { shard, place: Some(table.confirm(hint, key)?) })
    }

    #[inline(never)]
    fn search(&self, key: Key) -> Found {
        let shard = self.shard_to_search(key);
        let place = self.shard(shard).table(self.db).find(hash_bytes(key), key);
        if place.is_none() && self.held.len() == 1 {
            self.assert_held(key);
        }
        Found { shard, place }
    }

    /// It looks the key up again, so that the usual path can keep its place in registers.
    #[cold]
    fn reclaim(&mut self, key: Key) {
        let db = self.db;
        let Found { shard, place } = self.search(key);
        Write::open(self.split(shard), (db, key), place.expect("it has just been found"), false).expire();
    }
}

/// Writing.
impl Keys {
    /// Opens a key that must be a `T` if it exists.
    #[inline]
    pub fn write<'a, T: DataType>(&'a mut self, key: Key<'a>) -> Result<Option<T::In<Write<'a>>>, Error> {
        self.write_any(key).map(|write| check::<T>(write.entry()).map(|()| T::wrap(write))).transpose()
    }

    /// Opens a key that must be a `T`. One that does not exist starts as no packed bytes.
    #[inline]
    pub fn write_or_create<'a, T: DataType>(&'a mut self, key: Key<'a>) -> Result<T::In<Write<'a>>, Error> {
        let found = self.find(key, Expiry::Delete);
        let Some(place) = found.place else {
            let place = self.insert(key, found.shard, T::KIND, &[], None);
            return Ok(T::wrap(self.open(key, found, place)));
        };
        let write = self.open(key, found, place);
        check::<T>(write.entry()).map(|()| T::wrap(write))
    }

    /// Opens a key of any type.
    #[inline]
    pub fn write_any<'a>(&'a mut self, key: Key<'a>) -> Option<Write<'a>> {
        let found = self.find(key, Expiry::Delete);
        Some(self.open(key, found, found.place?))
    }

    /// Sets a key to a packed value, whatever it held. The caller then says `changed`.
    #[inline(always)]
    pub fn put_packed<'a>(&'a mut self, key: Key<'a>, kind: Kind, bytes: &[u8], deadline: Deadline) -> Write<'a> {
        let found = self.find(key, Expiry::Delete);
        let deadline_ms = if let Deadline::AtMs(deadline_ms) = deadline { Some(deadline_ms) } else { None };
        let place = match found.place {
            Some(place) => place,
            None => self.insert(key, found.shard, kind, bytes, deadline_ms),
        };
        let mut write = self.open(key, found, place);
        write.may_differ = true;
        if found.place.is_some() {
            write.announce(Event::OVERWRITTEN);
            if write.entry().kind() != kind {
                write.set_kind(kind);
                write.announce(Event::TYPE_CHANGED);
            }
            write.set_packed(bytes);
            if deadline != Deadline::Keep {
                write.set_deadline(deadline_ms);
            }
        } else if let Some(deadline_ms) = deadline_ms {
            write.note_ttl(None, None, deadline_ms);
        }
        write
    }

    /// Sets a key to `contents`, whatever it held. They are not an empty collection. The caller then says `changed`.
    pub fn put<'a>(&'a mut self, key: Key<'a>, contents: Contents) -> Write<'a> {
        let deadline = contents.deadline_ms.map_or(Deadline::Never, Deadline::AtMs);
        if let Stored::Packed(bytes) = contents.value.stored() {
            return self.put_packed(key, contents.kind, bytes, deadline);
        }
        let mut write = self.put_packed(key, contents.kind, &[], deadline);
        write.set_value(contents.value);
        write.note_field_ttls();
        write
    }

    /// As [`Keys::put`], for contents that come whole from elsewhere, with the events in Redis's order. `outgoing`
    /// is the event of the key that they left, with that key and its database.
    pub fn install<'a>(
        &'a mut self,
        key: Key<'a>,
        contents: Contents,
        event: Event,
        outgoing: Option<(Event, u16, Key)>,
    ) -> Write<'a> {
        let db = self.db;
        let classes = self.journal.audience.events;
        let was_there = !classes.is_empty() && self.contains(key);
        let changes_kind = was_there && self.peek(key).is_some_and(|old| old.kind() != contents.kind);
        self.journal.audience.events = Default::default();
        let mut write = self.put(key, contents);
        write.changed(Event::NONE);
        write.journal.audience.events = classes;
        write.journal.event(db, Event::NEW, key);
        if let Some((event, db, key)) = outgoing {
            write.journal.event(db, event, key);
        }
        write.announce(event);
        if was_there {
            write.announce(Event::OVERWRITTEN);
        }
        if changes_kind {
            write.announce(Event::TYPE_CHANGED);
        }
        write
    }

    /// Deletes a key of any type with the event `del`, and says whether it existed.
    #[inline]
    pub fn delete(&mut self, key: Key) -> bool {
        let Some(write) = self.write_any(key) else { return false };
        write.delete(Event::DEL);
        true
    }

    #[inline(never)]
    fn insert(&mut self, key: Key, shard: usize, kind: Kind, bytes: &[u8], deadline_ms: Option<u64>) -> Place {
        let db = self.db;
        let shard = self.split(shard).0;
        let entry = Loose::new(&mut shard.slabs, kind, key, bytes, deadline_ms);
        shard.insert(db, hash_bytes(key), entry)
    }

    /// `place` is the one that was found, or else where the key has just been inserted.
    #[inline(always)]
    fn open<'a>(&'a mut self, key: Key<'a>, found: Found, place: Place) -> Write<'a> {
        let db = self.db;
        let touches = self.touches;
        let usage = self.usage;
        let now_ms = self.now_ms;
        let created = found.place.is_none();
        let is_local = self.expiry == Expiry::Hide;
        let mut write = Write::open(self.split(found.shard), (db, key), place, created);
        write.is_local = is_local;
        if created {
            write.set_access(usage.first(now_ms));
        } else if touches {
            write.touch(usage, now_ms);
        }
        write
    }
}

#[inline]
fn check<T: DataType>(entry: &Entry) -> Result<(), Error> {
    if entry.kind() == T::KIND && T::accepts(entry.stored()) { Ok(()) } else { Err(Error::WRONG_TYPE) }
}

#[inline]
fn typed<T: DataType>(entry: &Entry) -> Result<T::In<Stored<'_>>, Error> {
    check::<T>(entry).map(|()| T::wrap(entry.stored()))
}
