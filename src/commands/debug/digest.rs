//! Checksums that depend on the data alone, not on how it is stored, and that equal Redis's.
//!
//! They cover whether a key or field has a TTL but not how long that is, and a stream's entries but not its groups.
//! Nor do they cover an array's cursor.

use futures_util::FutureExt;
use sha1_smol::Sha1;

use super::keys::with_expired;
use crate::commands::prelude::*;
use crate::keyspace::Entry;
use crate::resp::float;
use crate::types::Stored;
use crate::types::array::Array;
use crate::types::custom::{Registration, Sink};
use crate::types::hash::Hash;
use crate::types::list::List;
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::stream::Stream;
use crate::types::string::Text;
use crate::types::vector_set::{Slot, VectorSet};

/// Some seconds of work.
const MAX_SPELLED_HOLES: u64 = 1 << 24;

#[derive(Default)]
struct Digest([u8; 20]);

impl Digest {
    /// Takes in a member of a collection whose order does not matter.
    fn include(&mut self, bytes: &[u8]) {
        self.0.iter_mut().zip(Sha1::from(bytes).digest().bytes()).for_each(|(byte, other)| *byte ^= other);
    }

    /// Takes in the next item of a sequence.
    fn append(&mut self, bytes: &[u8]) {
        self.include(bytes);
        self.0 = Sha1::from(self.0).digest().bytes();
    }

    fn of_sequence(items: &[&[u8]]) -> Digest {
        let mut digest = Digest::default();
        items.iter().for_each(|item| digest.append(item));
        digest
    }

    fn with_value(mut self, entry: &Entry) -> Digest {
        self.append(&type_number(entry.kind()).to_be_bytes());
        self.take_contents(entry.kind(), entry.stored());
        if entry.deadline_ms().is_some() {
            self.include(b"!!expire!!");
        }
        self
    }

    fn take_contents(&mut self, kind: Kind, value: Stored) {
        match (kind, value) {
            (Kind::String, _) => self.append(&Text(value).contiguous()),
            (Kind::List, _) => List(value).iter().for_each(|element| element.with_bytes(|bytes| self.append(bytes))),
            (Kind::Set, _) => Set(value).iter().for_each(|member| self.include(&member)),
            (Kind::SortedSet, _) => SortedSet(value).iter().for_each(|(member, score)| {
                let mut digits = Vec::new();
                float::write_general(score, &mut digits);
                self.include(&Digest::of_sequence(&[member, &digits]).0);
            }),
            (Kind::Hash, _) => Hash(value).iter().for_each(|field| {
                let mut pair = Digest::of_sequence(&[field.name, field.value]);
                if field.deadline_ms.is_some() {
                    pair.include(b"!!hexpire!!");
                }
                self.include(&pair.0);
            }),
            (Kind::Stream, _) => Stream(value).log().iter().for_each(|entry| {
                self.append(format!("{}.{}", entry.id.ms, entry.id.seq).as_bytes());
                let words = entry.fields().flat_map(|(name, value)| [name, value]);
                words.for_each(|word| word.with_bytes(|bytes| self.append(bytes)));
            }),
            (Kind::Array, _) => self.take_array(Array(value)),
            (Kind::Custom, Stored::Boxed(object)) if object.is::<VectorSet>() => self.take_vector_set(object.cast()),
            (Kind::Custom, Stored::Boxed(object)) => {
                let mut fields = Fields::default();
                let saved = (Registration::by_object(object).save)(object, &mut fields).now_or_never();
                saved.expect("a digest never pauses");
                self.append(&fields.0.digest().bytes());
            }
            (Kind::Custom, Stored::Packed(_)) => unreachable!("a custom value is boxed"),
        }
    }

    /// Redis takes in every hole, and so may never finish. Where they are too many for that, the indices stand for them.
    fn take_array(&mut self, array: Array<Stored>) {
        let spells_holes = array.length() - array.count() as u64 <= MAX_SPELLED_HOLES;
        let mut next = 0;
        for (index, element) in array.iter() {
            if spells_holes {
                fiber::stepping(next..index).for_each(|_| self.append(b"(null)"));
            } else {
                self.append(&index.to_be_bytes());
            }
            element.with_bytes(|bytes| self.append(bytes));
            next = index + 1;
        }
    }

    /// The graph is left out: Redis builds another from the same commands.
    fn take_vector_set(&mut self, set: &VectorSet) {
        let members = set.members();
        let [count, dimension] = [members.count(), set.encoding().dimension].map(|number| number.to_string());
        let mut all = Digest::default();
        all.include(&Digest::of_sequence(&[count.as_bytes(), dimension.as_bytes()]).0);
        for slot in fiber::stepping(0..members.count() as Slot) {
            let mut member = Digest::of_sequence(&[set.vector(slot).components, members.name(slot)]);
            if let Some(attributes) = members.attributes(slot) {
                member.append(attributes);
            }
            all.include(&member.0);
        }
        self.include(&all.0);
    }

    fn hex(&self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

/// A custom value counts as whatever it saves.
#[derive(Default)]
struct Fields(Sha1);

impl Sink for Fields {
    fn number(&mut self, number: u64) {
        self.0.update(&number.to_be_bytes());
    }

    fn float(&mut self, number: f32) {
        self.double(number.into());
    }

    fn double(&mut self, number: f64) {
        self.number(number.to_bits());
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.begin_bytes(bytes.len());
        self.more_bytes(bytes);
    }

    fn begin_bytes(&mut self, len: usize) {
        self.number(len as u64);
    }

    fn more_bytes(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }
}

/// As Redis numbers its types.
fn type_number(kind: Kind) -> u32 {
    match kind {
        Kind::String => 0,
        Kind::List => 1,
        Kind::Set => 2,
        Kind::SortedSet => 3,
        Kind::Hash => 4,
        Kind::Custom => 5,
        Kind::Stream => 6,
        Kind::Array => 7,
    }
}

pub(super) fn of_all(call: &mut Call) -> Outcome {
    let mut all = Digest::default();
    for db in 0..call.keys.database_count() as u32 {
        call.keys.in_db(db as u16, |keys| {
            if keys.count() > 0 {
                all.append(&db.to_be_bytes());
            }
            let include = |entry: &Entry| all.include(&Digest::of_sequence(&[entry.key()]).with_value(entry).0);
            with_expired(keys, |keys| keys.scan(0, usize::MAX, include));
        });
    }
    call.reply.status(all.hex());
    Ok(())
}

pub(super) fn of_values(call: &mut Call) -> Outcome {
    call.reply.array(call.args.len());
    for key in call.args {
        let digest = with_expired(call.keys, |keys| keys.peek(key).map(|entry| Digest::default().with_value(entry)));
        call.reply.status(digest.unwrap_or_default().hex());
    }
    Ok(())
}
