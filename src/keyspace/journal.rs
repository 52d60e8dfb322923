//! The effects of a request other than its reply, for the AOF, replicas, subscribers, monitors and caches.

use std::ops::Range;

use super::Topic;
use super::undo::Undo;
use crate::config::EventClasses;
use crate::resp::request;
use crate::types::hash_bytes;

/// A keyspace notification, by Redis's class and name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub class: EventClasses,
    pub name: &'static str,
}

macro_rules! classes {
    ($($constructor:ident: $class:ident),+) => {$(
        pub const fn $constructor(name: &'static str) -> Event {
            Event { class: EventClasses::$class, name }
        }
    )+};
}

impl Event {
    classes!(generic: GENERIC, string: STRING, list: LIST, set: SET, hash: HASH, zset: ZSET, stream: STREAM, module: MODULE, array: ARRAY);

    /// For a change that Redis does not announce.
    pub const NONE: Event = Event { class: EventClasses::empty(), name: "" };
    pub const DEL: Event = Event::generic("del");
    pub const EXPIRE: Event = Event::generic("expire");
    pub const EXPIRED: Event = Event { class: EventClasses::EXPIRED, name: "expired" };
    pub(super) const EVICTED: Event = Event { class: EventClasses::EVICTED, name: "evicted" };
    pub(super) const NEW: Event = Event { class: EventClasses::NEW_KEY, name: "new" };
    pub(super) const MISS: Event = Event { class: EventClasses::KEY_MISS, name: "keymiss" };
    pub(super) const OVERWRITTEN: Event = Event { class: EventClasses::OVERWRITTEN, name: "overwritten" };
    pub(super) const TYPE_CHANGED: Event = Event { class: EventClasses::TYPE_CHANGED, name: "type_changed" };
}

/// The letters of `notify-keyspace-events` that choose channels, not events.
const CHANNELS: EventClasses =
    EventClasses::KEYSPACE.union(EventClasses::KEYEVENT).union(EventClasses::SUBKEY_CHANNELS);

/// Which effects anyone wants. One that nobody wants is not recorded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Audience {
    /// The AOF or a replica.
    pub log: bool,
    /// A client that caches keys.
    pub tracking: bool,
    pub monitors: bool,
    pub events: EventClasses,
}

impl Audience {
    #[inline]
    pub fn is_empty(self) -> bool {
        !self.log && !self.tracking && !self.monitors && !self.events.publishes(!CHANNELS)
    }
}

bitflags::bitflags! {
    /// Where a write is propagated to, as `redis.set_repl` numbers them. Only a script leaves either out.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Destinations: u8 {
        const AOF = 1;
        const REPLICAS = 2;
    }
}

impl Default for Destinations {
    fn default() -> Destinations {
        Destinations::all()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// The bytes are a command, in RESP, that repeats a change.
    Write(Destinations),
    /// The bytes are the key. The class includes the kinds of channel to publish on.
    Event(Event),
    /// The same for the channels that name fields. The bytes are the key, and then what [`Effect::fields`] reads.
    FieldEvent { event: Event, key_bytes: u32 },
    /// The bytes are a key whose value changed or went.
    Modified,
    /// Every key of the database went, or was swapped.
    Flushed,
    /// The bytes are a key that a caching client has read.
    Read,
    /// A blocked client that may get pushes has been served, by the command whose effects follow.
    Served { core: u16, connection: u32 },
    /// The bytes are a line for monitors.
    Shown,
    /// The bytes are a channel, and then a message.
    Published { topic: Topic, channel_bytes: u32 },
}

impl Effect {
    /// The fields of an [`Effect::FieldEvent`], each of which follows four bytes of length.
    pub fn fields(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
        std::iter::from_fn(move || {
            let (len, rest) = bytes.split_first_chunk()?;
            let field;
            (field, bytes) = rest.split_at(u32::from_le_bytes(*len) as usize);
            Some(field)
        })
    }
}

/// A place in a round. Effects from different shards sort by it into the order of the requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// The same for all that is atomic: a command, a transaction or a script.
    pub unit: u32,
    pub step: u32,
}

impl Position {
    /// Before the first command, whose unit is higher.
    pub const BEFORE_ROUND: Position = Position { unit: 1, step: 0 };
}

pub struct EffectRecord {
    pub position: Position,
    /// The id of the client that caused it, or zero.
    pub client: u64,
    pub db: u16,
    pub effect: Effect,
    bytes: Range<usize>,
}

/// Effects, in the order in which they were recorded.
#[derive(Default)]
pub struct Effects {
    records: Vec<EffectRecord>,
    bytes: Vec<u8>,
}

impl Effects {
    pub fn iter(&self) -> impl Iterator<Item = (&EffectRecord, &[u8])> {
        self.records.iter().map(|record| (record, &self.bytes[record.bytes.clone()]))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    /// Adds an effect of another list's.
    pub fn push_copy(&mut self, record: &EffectRecord, bytes: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(bytes);
        self.records.push(EffectRecord { bytes: start..self.bytes.len(), ..*record });
    }

    /// Keeps only the first `len`.
    pub(super) fn truncate(&mut self, len: usize) {
        if let Some(first_dropped) = self.records.get(len) {
            self.bytes.truncate(first_dropped.bytes.start);
            self.records.truncate(len);
        }
    }

    pub fn clear(&mut self) {
        self.records.clear();
        self.bytes.clear();
        self.bytes.shrink_to(1 << 20);
    }
}

/// A key that a unit has used, as far as the order of the AOF and the replication stream depends on that.
#[derive(Clone, Copy)]
pub struct Touch {
    pub unit: u32,
    pub key: u32,
    pub is_write: bool,
}

/// A lone request has one, which then passes between cores with no cache line of its own.
pub type Touches = smallvec::SmallVec<[Touch; 1]>;

impl Touch {
    /// For a read of the whole shard. No key has this hash.
    pub const ANY_KEY: u32 = 0;

    pub fn hash(key: &[u8]) -> u32 {
        Touch::shorten(hash_bytes(key))
    }

    #[inline]
    fn shorten(hash: u64) -> u32 {
        hash as u32 | 1
    }
}

#[derive(Default)]
pub struct Journal {
    pub audience: Audience,
    /// That of the round at hand.
    pub ticket: u64,
    pub position: Position,
    pub client: u64,
    /// Goes up with each change that a command makes. Expiry is not one.
    pub changes: u64,
    /// The keys that were written while clients wait for them, with their databases.
    pub fed: Vec<(u16, Box<[u8]>)>,
    pub effects: Effects,
    /// They are noted only while writes are propagated.
    pub touches: Touches,
    pub(super) undo: Undo,
}

impl Journal {
    /// Notes a use of the key with this hash.
    #[inline]
    pub fn touch(&mut self, hash: u64, is_write: bool) {
        self.touches.push(Touch { unit: self.position.unit, key: Touch::shorten(hash), is_write });
    }

    pub fn add(&mut self, db: u16, effect: Effect, bytes: &[u8]) {
        let start = self.effects.bytes.len();
        self.effects.bytes.extend_from_slice(bytes);
        self.record(db, effect, start);
    }

    /// Records an effect with no bytes, as if that had been done when there were only `earlier` effects.
    pub fn backdate(&mut self, effect: Effect, earlier: usize) {
        self.add(0, effect, &[]);
        self.effects.records[earlier..].rotate_right(1);
    }

    fn record(&mut self, db: u16, effect: Effect, start: usize) {
        let bytes = start..self.effects.bytes.len();
        self.effects.records.push(EffectRecord { position: self.position, client: self.client, db, effect, bytes });
    }

    #[inline(always)]
    pub fn event(&mut self, db: u16, event: Event, key: &[u8]) {
        if self.audience.events.publishes(event.class) {
            self.add_event(db, event, key);
        }
    }

    #[inline(never)]
    fn add_event(&mut self, db: u16, event: Event, key: &[u8]) {
        let channels = self.audience.events & (EventClasses::KEYSPACE | EventClasses::KEYEVENT);
        self.add(db, Effect::Event(Event { class: event.class | channels, ..event }), key);
    }

    /// Announces which fields an event of `key` concerns, if that is wanted.
    #[inline]
    pub(super) fn field_event<'a>(
        &mut self,
        db: u16,
        event: Event,
        key: &[u8],
        fields: impl Iterator<Item = &'a [u8]>,
    ) {
        let channels = self.audience.events & EventClasses::SUBKEY_CHANNELS;
        if channels.is_empty() || !self.audience.events.intersects(event.class) {
            return;
        }
        let start = self.effects.bytes.len();
        self.effects.bytes.extend_from_slice(key);
        for field in fields {
            self.effects.bytes.extend_from_slice(&(field.len() as u32).to_le_bytes());
            self.effects.bytes.extend_from_slice(field);
        }
        let event = Event { class: event.class | channels, ..event };
        self.record(db, Effect::FieldEvent { event, key_bytes: key.len() as u32 }, start);
    }

    /// Records a message, whatever the audience. Its round must pass through the propagator.
    pub fn publish(&mut self, topic: Topic, channel: &[u8], message: &[u8]) {
        let start = self.effects.bytes.len();
        self.effects.bytes.extend_from_slice(channel);
        self.effects.bytes.extend_from_slice(message);
        self.record(0, Effect::Published { topic, channel_bytes: channel.len() as u32 }, start);
    }

    /// Records a command that repeats a change, for the AOF and replicas.
    pub fn log_write<'a>(&mut self, db: u16, words: impl Iterator<Item = &'a [u8]> + Clone) {
        self.log_write_for(Destinations::all(), db, words);
    }

    pub fn log_write_for<'a>(&mut self, readers: Destinations, db: u16, words: impl Iterator<Item = &'a [u8]> + Clone) {
        if !self.audience.log || readers.is_empty() {
            return;
        }
        let start = self.effects.bytes.len();
        let out = &mut self.effects.bytes;
        request::write_header(out, b'*', words.clone().count());
        for word in words {
            request::write_header(out, b'$', word.len());
            out.extend_from_slice(word);
            out.extend_from_slice(b"\r\n");
        }
        self.record(db, Effect::Write(readers), start);
    }
}
