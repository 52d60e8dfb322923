//! Writing keys and their values.
//!
//! Collections are written in the plain layouts, which every version reads and which need no container built first.

use super::format::{Layout, opcode};
use super::slicer::{self, Paused, Slicer};
use super::{Dialect, Metadata, Output, Version, array, module, stream};
use crate::types::array::Array;
use crate::types::hash::Hash;
use crate::types::list::List;
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::stream::Stream;
use crate::types::string::Text;
use crate::types::{Holder, Kind, Stored, Value};

impl Version {
    /// The oldest version that we write a value in. Custom types need no later one, but only percore reads them.
    #[inline]
    pub fn needed_by(kind: Kind, value: Stored) -> Version {
        layout_of(kind, value).version()
    }
}

#[inline]
fn layout_of(kind: Kind, value: Stored) -> Layout {
    match kind {
        Kind::String => Layout::String,
        Kind::List => Layout::List,
        Kind::Set => Layout::Set,
        Kind::SortedSet => Layout::SortedSet,
        Kind::Hash if Hash(value).next_deadline_ms().is_some() => Layout::HashWithDeadlines,
        Kind::Hash => Layout::Hash,
        Kind::Stream => stream::layout(Stream(value).contents()),
        Kind::Array => Layout::Array,
        Kind::Custom => Layout::Module,
    }
}

impl Output {
    #[inline]
    fn layout(&self, kind: Kind, value: Stored) -> Layout {
        match layout_of(kind, value) {
            Layout::HashWithDeadlines if self.dialect == Dialect::Valkey => Layout::ValkeyHashWithDeadlines,
            layout => layout,
        }
    }

    /// Writes a key at once, which suits a packed value.
    #[inline]
    pub fn key(&mut self, key: &[u8], metadata: Metadata, kind: Kind, value: Stored) {
        self.key_head(key, metadata, self.layout(kind, value));
        self.value(kind, value);
    }

    /// A value after the byte that gives its layout.
    pub(super) fn tagged_value(&mut self, kind: Kind, value: Stored) {
        self.byte(self.layout(kind, value).code());
        self.value(kind, value);
    }

    #[inline]
    fn key_head(&mut self, key: &[u8], metadata: Metadata, layout: Layout) {
        if let Some(deadline_ms) = metadata.deadline_ms {
            self.byte(opcode::DEADLINE_MS);
            self.time_ms(deadline_ms);
        }
        if let Some(idle_seconds) = metadata.idle_seconds {
            self.byte(opcode::IDLE);
            self.length(idle_seconds);
        }
        if let Some(frequency) = metadata.frequency {
            self.raw(&[opcode::FREQUENCY, frequency]);
        }
        self.byte(layout.code());
        self.string(key);
    }

    #[inline]
    fn value(&mut self, kind: Kind, value: Stored) {
        match (kind, value) {
            (Kind::String, Stored::Packed(bytes)) => self.string(bytes),
            _ => slicer::run(self, async |out| encode(kind, value, out).await),
        }
    }
}

/// Writes one key in slices of about 16 KB, however big its value is.
pub struct KeyEncoder(Paused);

impl KeyEncoder {
    /// `value` is a [`Stored::share`] of the key's value, which may go on changing. The caller keeps another share,
    /// so that the end of encoding frees nothing big. `out` is empty, and says how to write.
    pub fn new(key: &[u8], metadata: Metadata, kind: Kind, value: Value, mut out: Output) -> KeyEncoder {
        out.key_head(key, metadata, out.layout(kind, value.stored()));
        KeyEncoder::after(out, kind, value)
    }

    /// As [`KeyEncoder::new`], in the form of [commands](super::commands).
    pub fn of_commands(key: &[u8], deadline_ms: Option<u64>, kind: Kind, value: Value) -> KeyEncoder {
        let key = key.to_vec();
        KeyEncoder(Paused::new(Output::new(false), |mut owner| async move {
            super::commands::encode(&key, deadline_ms, kind, value.stored(), &mut owner.slicer()).await;
            owner
        }))
    }

    /// As [`Output::tagged_value`], with no key.
    pub(super) fn of_value(kind: Kind, value: Value, mut out: Output) -> KeyEncoder {
        out.byte(out.layout(kind, value.stored()).code());
        KeyEncoder::after(out, kind, value)
    }

    fn after(out: Output, kind: Kind, value: Value) -> KeyEncoder {
        KeyEncoder(Paused::new(out, |mut owner| async move {
            encode(kind, value.stored(), &mut owner.slicer()).await;
            owner
        }))
    }

    /// Appends the next slice, and returns whether the record is now whole.
    pub fn step(&mut self, out: &mut Output) -> bool {
        self.0.resume(&mut out.bytes)
    }
}

async fn encode(kind: Kind, value: Stored<'_>, out: &mut Slicer<'_>) {
    match (kind, value) {
        (Kind::String, _) => text(Text(value), out).await,
        (Kind::List, _) => list(List(value), out).await,
        (Kind::Set, _) => set(Set(value), out).await,
        (Kind::SortedSet, _) => sorted_set(SortedSet(value), out).await,
        (Kind::Hash, _) => hash(Hash(value), out).await,
        (Kind::Stream, _) => stream::encode(Stream(value).contents(), out).await,
        (Kind::Array, _) => array::encode(Array(value), out).await,
        (Kind::Custom, Stored::Boxed(object)) => module::encode(object, out).await,
        (Kind::Custom, Stored::Packed(_)) => unreachable!("a custom value is boxed"),
    }
}

async fn text(text: Text<Stored<'_>>, out: &mut Slicer<'_>) {
    if text.packed().is_some() || out.would_compress(text.len()) {
        return out.string(&text.contiguous());
    }
    out.length(text.len() as u64);
    for slice in text.slices(0..text.len()) {
        out.raw_in_slices(slice).await;
    }
}

async fn list(list: List<Stored<'_>>, out: &mut Slicer<'_>) {
    out.length(list.len() as u64);
    for element in list.iter() {
        out.long_string(element.bytes(&mut itoa::Buffer::new())).await;
    }
}

async fn set(set: Set<Stored<'_>>, out: &mut Slicer<'_>) {
    out.length(set.len() as u64);
    for member in set.iter() {
        out.long_string(&member).await;
    }
}

async fn sorted_set(set: SortedSet<Stored<'_>>, out: &mut Slicer<'_>) {
    out.length(set.len() as u64);
    for (member, score) in set.iter() {
        out.long_string(member).await;
        out.raw(&score.to_le_bytes());
    }
}

/// With TTLs, the earliest expiry time comes first. Each field then starts with 0, or with one more than its distance
/// from that time. For Valkey, each field instead ends with its expiry time, or -1.
async fn hash(hash: Hash<Stored<'_>>, out: &mut Slicer<'_>) {
    let earliest_ms = hash.next_deadline_ms();
    let has_trailing_times = earliest_ms.is_some() && out.dialect == Dialect::Valkey;
    let earliest_ms = earliest_ms.filter(|_| !has_trailing_times);
    if let Some(earliest_ms) = earliest_ms {
        out.time_ms(earliest_ms);
    }
    out.length(hash.len() as u64);
    for field in hash.iter() {
        if let Some(earliest_ms) = earliest_ms {
            out.length(field.deadline_ms.map_or(0, |deadline_ms| deadline_ms - earliest_ms + 1));
        }
        out.long_string(field.name).await;
        out.long_string(field.value).await;
        if has_trailing_times {
            out.time_ms(field.deadline_ms.unwrap_or(u64::MAX));
        }
    }
}
