//! The one write path.

use std::ops::Range;
use std::sync::Once;

use super::entry::{Entry, Loose};
use super::local_ttls::Target;
use super::table::Place;
use super::{Event, Journal, Shard, Usage};
use crate::memory::{Home, HomeGuard, Slabs};
use crate::types::hash::Hash;
use crate::types::{Cell, Holder, Kind, Object, Stored, StoredMut, Value, hash_bytes};

const UNREPORTED: &str = "A command had mutable access to a key, and called neither `changed` nor `unchanged`";

/// A key, open for writing.
///
/// A handler changes the value through it, and says so with [`Write::changed`]. When the guard drops it
/// deletes an emptied collection and tells watchers, blocked clients and caches. A key that was created for a
/// write that never came is removed without a trace, so an error needs no cleaning up.
///
/// The guard cannot see what is done with mutable access to the value. So once it has given any, the handler must
/// say what came of it, with [`Write::changed`], [`Write::changed_if`] or [`Write::unchanged`]. To say nothing is a
/// bug, which stops a debug build. A release build writes an error to the server's log and takes the safe side: it
/// treats an existing key as changed, and removes a new one.
pub struct Write<'a> {
    shard: &'a mut Shard,
    pub(super) journal: &'a mut Journal,
    key: &'a [u8],
    db: u16,
    place: Place,
    /// The key did not exist before.
    created: bool,
    /// Mutable access has been given since the guard was opened, or since [`Write::unchanged`].
    pub(super) may_differ: bool,
    /// The handler has reported a change.
    reported: bool,
    /// An event has been announced, so a new key stays.
    announced: bool,
    /// Watchers, blocked clients and caches are to be told.
    signals: bool,
    deletes: bool,
    was_timed_hash: bool,
    /// Under [`Usage::Modification`], the access bits that the key gets if a change is reported.
    access_if_changed: Option<u32>,
    /// The key is in its database's counts by size and version. It is out from the first change that may resize it until the guard drops.
    is_counted: bool,
    /// The writer is a replica's own client, so no master will enforce a TTL that it sets.
    pub(super) is_local: bool,
    /// The value grows on its shard's node, whichever core holds the shard.
    visit: HomeGuard,
}

/// A key's value and what goes with it, on its way to another key.
pub struct Contents {
    pub kind: Kind,
    pub value: Value,
    pub deadline_ms: Option<u64>,
}

impl Contents {
    /// A copy of an entry that costs little however big the value is.
    pub fn of(entry: &Entry) -> Contents {
        Contents { kind: entry.kind(), value: entry.stored().share(), deadline_ms: entry.deadline_ms() }
    }
}

/// The fields of each `HDEL` that propagates their expiry. As in Redis each has its own, unless that would repeat a long key.
pub fn field_deletions<'f, T>(key: &[u8], fields: &'f [T]) -> impl Iterator<Item = &'f [T]> + use<'f, T> {
    const MAX_REPEATED_KEY_BYTES: usize = 256;
    fields.chunks(if key.len() <= MAX_REPEATED_KEY_BYTES { 1 } else { usize::MAX })
}

impl<'a> Write<'a> {
    /// Always inlined, as is [`Write::changed`]: a guard that is built in memory and then copied stalls on its flags' stores.
    #[inline(always)]
    pub(super) fn open(
        (shard, journal): (&'a mut Shard, &'a mut Journal),
        (db, key): (u16, &'a [u8]),
        place: Place,
        created: bool,
    ) -> Write<'a> {
        if shard.cut.is_some() {
            shard.preserve((db, key), place, created, journal.client);
        }
        if journal.audience.log {
            shard.recent_writes.note(key, journal);
        }
        let visit = HomeGuard::to(shard.slabs.home());
        if journal.undo.is_on {
            journal.undo.save(shard, (db, key), place, created);
        }
        let was_timed_hash = shard.table(db).get(place).field_deadline_ms().is_some();
        Write {
            shard,
            journal,
            key,
            db,
            place,
            created,
            may_differ: false,
            reported: false,
            announced: false,
            signals: false,
            deletes: false,
            was_timed_hash,
            is_counted: !created,
            access_if_changed: None,
            is_local: false,
            visit,
        }
    }

    #[inline(always)]
    pub fn entry(&self) -> &Entry {
        self.shard.table(self.db).get(self.place)
    }

    #[inline(always)]
    pub(super) fn entry_mut(&mut self) -> &mut Entry {
        self.shard.table_mut(self.db).get_mut(self.place)
    }

    /// Whether the key did not exist before this guard.
    #[inline]
    pub fn is_new(&self) -> bool {
        self.created
    }

    /// Records a change, so that the command goes to the AOF and to replicas, and announces `event`. It may be
    /// called again.
    #[inline(always)]
    pub fn changed(&mut self, event: Event) {
        self.signals = true;
        self.changed_aside(event);
    }

    /// Calls [`Write::changed`] or [`Write::unchanged`].
    #[inline]
    pub fn changed_if(&mut self, has_changed: bool, event: Event) {
        if has_changed { self.changed(event) } else { self.unchanged() }
    }

    /// As [`Write::changed`], for an event that concerns these fields of a hash. With none, as [`Write::unchanged`].
    #[inline]
    pub fn changed_fields<'f>(&mut self, event: Event, fields: impl IntoIterator<Item = &'f [u8]>) {
        let mut fields = fields.into_iter().peekable();
        if fields.peek().is_none() {
            return self.unchanged();
        }
        self.changed(event);
        self.journal.field_event(self.db, event, self.key, fields);
    }

    /// Says that the mutable access so far has changed nothing that must be replicated. An earlier
    /// [`Write::changed`] still stands.
    #[inline]
    pub fn unchanged(&mut self) {
        self.may_differ = false;
    }

    /// As [`Write::changed`], for a change that is propagated, but that watchers, blocked clients and caches do not
    /// see, such as one to a consumer group.
    #[inline(always)]
    pub fn changed_aside(&mut self, event: Event) {
        self.reported = true;
        self.journal.changes += 1;
        self.announce(event);
    }

    /// Has the clients that wait for the key try again, though its watchers and caches see no change.
    pub fn wake_waiters(&mut self) {
        if let Some(interest) = self.shard.interests.get(self.db, self.key) {
            interest.wake(self.journal);
        }
    }

    /// Records that these fields of a hash have expired. That is propagated even if the command is not.
    pub fn expired_fields(&mut self, fields: &[impl AsRef<[u8]>]) {
        self.expired_fields_as(Event::hash("hexpired"), fields);
    }

    /// As [`Write::expired_fields`], with another event or with [`Event::NONE`].
    pub fn expired_fields_as(&mut self, event: Event, fields: &[impl AsRef<[u8]>]) {
        self.may_differ = false;
        if !fields.is_empty() {
            self.signals = true;
            self.shard.tally.expired_members += fields.len() as u64;
            for fields in field_deletions(self.key, fields) {
                let names = fields.iter().map(AsRef::as_ref);
                self.journal.log_write(self.db, [b"HDEL", self.key].into_iter().chain(names));
            }
            self.announce(event);
            self.journal.field_event(self.db, event, self.key, fields.iter().map(AsRef::as_ref));
        }
    }

    /// Goes on as if the key, which was emptied, had been deleted and then created for this guard.
    pub fn start_over(&mut self) {
        self.announce(Event::DEL);
        self.set_deadline(None);
        self.set_packed(&[]);
        self.created = true;
        self.announced = false;
        self.may_differ = false;
    }

    #[inline(always)]
    pub(super) fn announce(&mut self, event: Event) {
        if !std::mem::replace(&mut self.announced, true) && self.created {
            self.journal.event(self.db, Event::NEW, self.key);
        }
        self.journal.event(self.db, event, self.key);
    }

    pub(super) fn set_kind(&mut self, kind: Kind) {
        self.uncount();
        self.entry_mut().set_kind(kind);
    }

    /// Sets the time at which the key expires, in Unix milliseconds, or takes its TTL away.
    #[inline(always)]
    pub fn set_deadline(&mut self, deadline_ms: Option<u64>) {
        let old_ms = self.entry().deadline_ms();
        if old_ms != deadline_ms {
            self.move_deadline(old_ms, deadline_ms);
        }
        if let Some(deadline_ms) = deadline_ms {
            self.note_ttl(None, old_ms, deadline_ms);
        }
    }

    /// Notes who has given a TTL to the key, or to a field of its hash, which was to expire at `old_ms`.
    #[inline(always)]
    pub fn note_ttl(&mut self, field: Option<&[u8]>, old_ms: Option<u64>, deadline_ms: u64) {
        if self.has_local_ttls() {
            self.list_ttl(field, old_ms, deadline_ms);
        }
    }

    /// As [`Write::note_ttl`], for each field of a value that has come whole.
    pub(super) fn note_field_ttls(&mut self) {
        if self.has_local_ttls() && self.entry().field_deadline_ms().is_some() {
            let value = self.stored().share();
            for field in Hash(value.stored()).iter() {
                if let Some(deadline_ms) = field.deadline_ms {
                    self.list_ttl(Some(field.name), None, deadline_ms);
                }
            }
        }
    }

    #[inline(always)]
    fn has_local_ttls(&self) -> bool {
        self.is_local || self.shard.databases[usize::from(self.db)].local_ttls.is_some()
    }

    #[cold]
    fn list_ttl(&mut self, field: Option<&[u8]>, old_ms: Option<u64>, deadline_ms: u64) {
        let database = &mut self.shard.databases[usize::from(self.db)];
        let ttls = database.local_ttls.get_or_insert_default();
        let target = Target::new(self.key, field);
        if !self.is_local {
            ttls.remove(&target);
        } else if old_ms != Some(deadline_ms) {
            ttls.insert(target, deadline_ms, &database.table);
        }
    }

    #[inline(never)]
    fn move_deadline(&mut self, old_ms: Option<u64>, deadline_ms: Option<u64>) {
        self.may_differ = true;
        let database = &mut self.shard.databases[usize::from(self.db)];
        database.count_deadline(old_ms, deadline_ms);
        if let Some(listings) = &mut database.listings {
            listings.note(self.key, Some(database.table.get(self.place)));
        }
        self.reshape(|entry, slabs| entry.set_deadline(slabs, deadline_ms));
    }

    /// Sets what [`Entry::access`] returns.
    pub fn set_access(&mut self, access: u32) {
        self.access_if_changed = None;
        self.entry_mut().set_access(access);
    }

    #[inline(always)]
    pub(super) fn touch(&mut self, usage: Usage, now_ms: u64) {
        if usage == Usage::Modification {
            self.access_if_changed = Some(usage.first(now_ms));
        } else {
            self.shard.touch(self.db, self.place, usage, now_ms);
        }
    }

    pub fn set_value(&mut self, value: Value) {
        match value {
            Value::Packed(bytes) => self.set_packed(&bytes),
            Value::Boxed(object) => self.set_boxed(object),
        }
    }

    /// Gives the key a copy of each chunk that it shares.
    pub fn unshare(&mut self) {
        if matches!(self.stored(), Stored::Boxed(_))
            && let StoredMut::Boxed(object) = self.stored_mut()
        {
            object.unshare();
        }
    }

    /// Deletes the key, and announces `event`.
    #[inline]
    pub fn delete(mut self, event: Event) {
        self.deletes = true;
        self.changed(event);
    }

    /// As [`Write::delete`], but hands the contents over.
    pub fn take(mut self, event: Event) -> Contents {
        self.uncount();
        let value = self.take_object().map_or_else(|| self.stored().share(), Value::Boxed);
        let contents = Contents { kind: self.entry().kind(), value, deadline_ms: self.entry().deadline_ms() };
        self.delete(event);
        contents
    }

    /// Deletes the key because its TTL has run out.
    pub(super) fn expire(self) {
        self.shard.tally.expired_keys += 1;
        self.reclaim(Event::EXPIRED);
    }

    /// Deletes the key to make room.
    pub(super) fn evict(self) {
        self.shard.tally.evicted_keys += 1;
        self.reclaim(Event::EVICTED);
    }

    /// A deletion that no command asked for, and that is propagated as a `DEL` of its own.
    fn reclaim(mut self, event: Event) {
        self.deletes = true;
        self.journal.log_write(self.db, [b"DEL", self.key].into_iter());
        self.announce(event);
        // It is no client's write, so even a cache that is not told of its own must hear of it.
        let client = std::mem::take(&mut self.journal.client);
        self.shard.signal(self.db, self.key, None, self.journal);
        self.journal.client = client;
        self.announced = false;
    }

    /// Takes the safe side for a handler that had mutable access and did not say what came of it.
    #[cold]
    fn assume_change(&mut self) {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| tracing::error!("{UNREPORTED}. This is a bug in percore: please report it"));
        if !self.created {
            self.changed(Event::NONE);
        }
    }

    /// Comes before whatever may change the value's size or type.
    #[inline]
    fn uncount(&mut self) {
        if std::mem::take(&mut self.is_counted) {
            self.shard.count_entry(self.db, self.place, -1);
        }
    }

    #[inline]
    fn splice_entry(&mut self, range: Range<usize>, len: usize) -> &mut [u8] {
        self.may_differ = true;
        let start = range.start;
        self.reshape(|entry, slabs| entry.splice(slabs, range, len));
        self.entry_mut().set_edited(true);
        &mut self.packed_mut()[start..start + len]
    }

    #[inline]
    fn reshape(&mut self, change: impl FnOnce(Loose, &mut Slabs) -> Loose) {
        let Shard { databases, slabs, .. } = &mut *self.shard;
        databases[usize::from(self.db)].table.update(&mut self.place, |entry| change(entry, slabs));
    }

    #[inline]
    fn take_object(&mut self) -> Option<Box<dyn Object>> {
        let object = self.entry_mut().take_object()?;
        self.shard.databases[usize::from(self.db)].labels.remove(&*object);
        Some(object)
    }

    /// Discards the object, if there is one, and returns the length of the packed bytes that are left.
    #[inline]
    fn unbox(&mut self) -> usize {
        if let Some(object) = self.take_object() {
            self.shard.discard(object);
        }
        self.packed_mut().len()
    }

    #[inline]
    fn packed_mut(&mut self) -> &mut [u8] {
        match self.entry_mut().stored_mut() {
            StoredMut::Packed(bytes) => bytes,
            StoredMut::Boxed(_) => panic!("the value is packed"),
        }
    }
}

impl Holder for Write<'_> {
    #[inline]
    fn stored(&self) -> Stored<'_> {
        self.entry().stored()
    }
}

impl Cell for Write<'_> {
    #[inline]
    fn stored_mut(&mut self) -> StoredMut<'_> {
        self.may_differ = true;
        // Packed bytes keep their length. Only a list and a sorted set have their count among them.
        if matches!(self.stored(), Stored::Boxed(_)) || matches!(self.entry().kind(), Kind::List | Kind::SortedSet) {
            self.uncount();
        }
        if let Stored::Boxed(object) = self.stored() {
            self.visit.move_to(Home::tier_for(|| object.memory()));
        } else {
            self.entry_mut().set_edited(true);
        }
        self.entry_mut().stored_mut()
    }

    #[inline]
    fn splice(&mut self, range: Range<usize>, len: usize) -> &mut [u8] {
        // This is a packed hash replacing a field's value. It has no count of its fields, so counting takes a pass.
        let replaces_row = !range.is_empty() && len > 0 && self.entry().kind() == Kind::Hash;
        if !replaces_row || self.shard.counts_memory {
            self.uncount();
        }
        self.splice_entry(range, len)
    }

    #[inline]
    fn append_element(&mut self, count: usize, len: usize) -> &mut [u8] {
        if self.is_counted && !self.shard.counts_memory {
            self.shard.count_growth(self.db, self.entry().kind(), count);
        } else {
            self.uncount();
        }
        let end = self.packed_mut().len();
        self.splice_entry(end..end, len)
    }

    #[inline]
    fn set_packed(&mut self, bytes: &[u8]) {
        self.may_differ = true;
        let entry = self.entry_mut();
        if entry.is_edited() {
            entry.set_edited(false);
        }
        let is_string = entry.kind() == Kind::String;
        match entry.stored_mut() {
            StoredMut::Packed(old) if old.len() == bytes.len() && is_string => old.copy_from_slice(bytes),
            _ => {
                self.uncount();
                let old_len = self.unbox();
                self.reshape(|entry, slabs| entry.splice(slabs, 0..old_len, bytes.len()));
                self.packed_mut().copy_from_slice(bytes);
            }
        }
    }

    fn set_boxed(&mut self, mut object: Box<dyn Object>) {
        self.may_differ = true;
        self.uncount();
        self.unbox();
        if self.entry().kind() == Kind::Custom {
            self.shard.databases[usize::from(self.db)].labels.add(self.key, &mut *object);
        }
        self.reshape(|entry, slabs| entry.set_object(slabs, object));
    }
}

impl Drop for Write<'_> {
    #[inline]
    fn drop(&mut self) {
        let is_unreported = self.may_differ && !self.reported;
        if is_unreported {
            self.assume_change();
        }
        if let Some(access) = self.access_if_changed.filter(|_| self.reported) {
            self.set_access(access);
        }
        if self.shard.cut.is_some() {
            self.shard.charge_change(self.db, self.place);
        }
        // The table may change below, and does not belong in the tier.
        self.visit = HomeGuard::default();
        self.visit.move_to(self.shard.slabs.home());
        let entry = self.entry();
        let kind = entry.kind();
        let emptied = kind != Kind::String
            && match entry.stored() {
                Stored::Packed(bytes) => bytes.is_empty(),
                Stored::Boxed(object) => object.is_empty(),
            };
        let goes = self.deletes || emptied || (self.created && !self.announced);
        let field_deadline_ms = if goes { None } else { entry.field_deadline_ms() };
        if goes {
            if !self.deletes && self.announced {
                self.journal.event(self.db, Event::DEL, self.key);
            }
            self.uncount();
            self.shard.remove(self.db, hash_bytes(self.key), self.place);
        } else {
            if let Some(due_ms) = entry.due_ms_given(field_deadline_ms) {
                self.shard.table_mut(self.db).note_due(self.place, due_ms);
            }
            if !self.is_counted {
                self.shard.count_entry(self.db, self.place, 1);
            }
        }
        if field_deadline_ms.is_some() != self.was_timed_hash {
            let count = &mut self.shard.databases[usize::from(self.db)].timed_hashes;
            *count = if self.was_timed_hash { *count - 1 } else { *count + 1 };
        }
        if self.signals {
            self.shard.signal(self.db, self.key, (!goes).then_some(kind), self.journal);
        } else if self.announced {
            self.shard.changes += 1;
        }
        debug_assert!(!is_unreported || std::thread::panicking(), "{UNREPORTED}");
    }
}
