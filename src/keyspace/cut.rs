//! A shard's part in a snapshot: copy-on-write, key by key.
//!
//! From the cut on, a walker goes through each table by ranges of hashes and hands over the entries. A key that is
//! written before the walker reaches it is handed over first, and marked, as is one that is created ahead of the
//! walker. The walker skips the marked and clears their marks, so between snapshots no entry has one.
//!
//! A big value is handed over as a share, which costs nothing until the key is written. Each write to it is measured,
//! and the saver is charged with what the shard allocated beyond the growth of the value: the chunks that were copied,
//! or that would otherwise have been freed. So a cut lasts until the last share has been saved.
//!
//! The ranges are taken in bit-reversed order. Keys in plain hash order would all land in one segment of a table
//! that is filled from the snapshot under the same seed.
//!
//! A cut of some slots goes by their [slot indexes](super::slot_index) instead, and so costs nothing for other keys.

use std::ops::RangeInclusive;

use super::slot_index::SlotWalk;
use super::table::{Place, Table};
use super::{Database, Entry, Shard};
use crate::fiber;
use crate::memory::Exemption;
use crate::resp::Words;
use crate::types::{Holder, Object, Stored, hash_bytes};

/// A range should hold about this many bytes of entries, and at most this many keys.
const RANGE_BYTES: usize = 8 << 10;
const RANGE_KEYS: usize = 128;
/// A table that is small at the cut may have grown by the time it is walked.
const MIN_RANGE_BITS: u32 = 6;

/// Takes each entry that a shard had at the cut, once and unchanged.
pub trait Saver: Send {
    /// `db` is the number that the entry's database had at the cut.
    fn save(&mut self, db: u16, entry: &Entry);

    fn demand(&self) -> Demand;

    /// Comes after the last entry, and again for as long as it returns that some share has yet to be saved.
    fn finish(&mut self) -> bool {
        false
    }

    /// Whether it has a share of a value that has yet to be saved.
    fn shares(&self, _value: ValueId) -> bool {
        false
    }

    /// Says that `client` has left so many more bytes of a value to the saver's share of it alone, or else all of them.
    fn charge(&mut self, _value: ValueId, _bytes: Option<isize>, _client: u64) {}
}

/// Tells a big value from the others of its shard, whichever key it is under.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ValueId(usize);

impl ValueId {
    pub fn of(object: &dyn Object) -> ValueId {
        ValueId(std::ptr::from_ref(object).addr())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demand {
    More,
    /// The walker should rest. Writes still hand over their keys.
    Later,
    /// Nothing more is wanted.
    Over,
}

pub(super) struct Cut {
    saver: Box<dyn Saver>,
    /// Databases that were flushed before they were saved.
    pub flushed: Vec<(Database, Exemption)>,
    /// No database below this one has a walk.
    pub first_db: usize,
    /// The marked keys of the range in hand.
    marked: Words,
    is_walked: bool,
    /// The client that is writing, or zero.
    writer: u64,
    /// The shared value that is being written, and what the thread had allocated apart from it.
    measured: Option<(ValueId, isize)>,
}

impl Cut {
    /// For a value that leaves the shard.
    pub fn charge_whole(&mut self, object: &dyn Object) {
        self.saver.charge(ValueId::of(object), None, self.writer);
        self.measured.take_if(|(value, _)| *value == ValueId::of(object));
    }
}

fn allocated_apart_from(object: &dyn Object) -> isize {
    fiber::allocated_bytes() - object.memory() as isize
}

/// The walker's place in one database. It moves with the keys when those are swapped or flushed.
pub(super) struct Walk {
    db: u16,
    /// There are two to the power of this many ranges.
    bits: u32,
    ranges_done: u64,
    has_marks: bool,
    /// Takes the place of the ranges, in a cut of some slots.
    slots: Option<SlotWalk>,
}

impl Walk {
    fn new(db: u16, ranges: usize) -> Walk {
        let bits = ranges.next_power_of_two().ilog2().max(MIN_RANGE_BITS);
        Walk { db, bits, ranges_done: 0, has_marks: false, slots: None }
    }

    fn has_passed(&self, key: &[u8]) -> bool {
        match &self.slots {
            Some(slots) => slots.has_passed(key),
            None => hash_bytes(key).reverse_bits() & ((1 << self.bits) - 1) < self.ranges_done,
        }
    }

    fn next_range(&mut self) -> Option<RangeInclusive<u64>> {
        let first = (self.ranges_done >> self.bits == 0).then(|| self.ranges_done.reverse_bits())?;
        self.ranges_done += 1;
        Some(first..=first | u64::MAX >> self.bits)
    }
}

impl Shard {
    /// Starts handing the keys of this moment to `saver`. The last snapshot must be over.
    pub fn cut(&mut self, saver: Box<dyn Saver>) {
        assert!(self.cut.as_ref().is_none_or(|cut| cut.is_walked), "a shard takes part in one snapshot at a time");
        let keys: usize = self.databases.iter().map(Database::keys).sum();
        let range_keys = (RANGE_BYTES * keys / self.slabs.used_bytes().max(1)).clamp(1, RANGE_KEYS);
        for (db, database) in self.databases.iter_mut().enumerate().filter(|(_, database)| database.keys() > 0) {
            database.walk = Some(Walk::new(db as u16, database.keys() / range_keys));
        }
        self.cut = Some(Box::new(Cut {
            saver,
            flushed: Vec::new(),
            first_db: 0,
            marked: Words::default(),
            is_walked: false,
            writer: 0,
            measured: None,
        }));
    }

    /// As [`Shard::cut`], for those of `slots` that are this shard's. They are in order.
    pub fn cut_slots(&mut self, saver: Box<dyn Saver>, slots: &[u16]) {
        self.cut(saver);
        let Database { walk, slot_indexes, .. } = &mut self.databases[0];
        if let (Some(walk), Some(slot_indexes)) = (walk, slot_indexes) {
            walk.slots = Some(slot_indexes.walk(self.index, slots));
        }
    }

    /// Visits a whole database at once, in an order as scattered as the walker's.
    pub fn visit_scattered(&self, db: u16, mut visit: impl FnMut(&Entry)) {
        let mut walk = Walk::new(db, self.table(db).len() / RANGE_KEYS);
        std::iter::from_fn(|| walk.next_range()).for_each(|range| self.table(db).visit(range, &mut visit));
    }

    /// Comes before any change to an entry by `client`, while there is a cut.
    #[cold]
    pub(super) fn preserve(&mut self, (db, key): (u16, &[u8]), place: Place, is_new: bool, client: u64) {
        let Database { table, walk, .. } = &mut self.databases[usize::from(db)];
        let (Some(cut), entry) = (&mut self.cut, table.get_mut(place)) else { return };
        if let Some(walk) = walk.as_mut().filter(|walk| !entry.is_marked() && !walk.has_passed(key)) {
            if !is_new {
                cut.saver.save(walk.db, entry);
            }
            entry.set_marked(true);
            walk.has_marks = true;
        }
        cut.writer = client;
        cut.measured = match entry.stored() {
            Stored::Boxed(object) if cut.saver.shares(ValueId::of(object)) => {
                Some((ValueId::of(object), allocated_apart_from(object)))
            }
            _ => None,
        };
    }

    /// Comes after the change, and before the entry is removed if it is to be.
    #[cold]
    pub(super) fn charge_change(&mut self, db: u16, place: Place) {
        let entry = self.databases[usize::from(db)].table.get(place);
        if let (Some(cut), Stored::Boxed(object)) = (&mut self.cut, entry.stored())
            && let Some((value, before)) = cut.measured.take().filter(|(value, _)| *value == ValueId::of(object))
        {
            cut.saver.charge(value, Some(allocated_apart_from(object) - before), cut.writer);
        }
    }

    /// Walks one range, and says when to come again. With [`Demand::Over`], the cut is gone.
    pub fn walk(&mut self) -> Demand {
        let Some(cut) = self.cut.as_deref_mut() else { return Demand::Over };
        let is_wanted = match cut.saver.demand() {
            Demand::Later if !cut.is_walked => return Demand::Later,
            demand => demand == Demand::More,
        };
        if let Some((database, _)) = cut.flushed.last_mut() {
            if !(is_wanted && database.walk_range(Some(&mut *cut.saver), &mut cut.marked)) {
                let (database, exemption) = cut.flushed.pop().expect("it was just walked");
                self.discard_database(database, exemption);
            }
            return Demand::More;
        }
        while let Some(database) = self.databases.get_mut(cut.first_db) {
            if database.walk_range(is_wanted.then_some(&mut *cut.saver), &mut cut.marked) {
                return Demand::More;
            }
            cut.first_db += 1;
        }
        cut.is_walked = true;
        if cut.saver.finish() {
            return Demand::Later;
        }
        self.cut = None;
        Demand::Over
    }
}

impl Database {
    /// Says whether there was a range left. Without a saver, it only clears marks.
    fn walk_range(&mut self, mut saver: Option<&mut (dyn Saver + 'static)>, marked: &mut Words) -> bool {
        let Some(walk) = self.walk.as_mut().filter(|walk| walk.has_marks || saver.is_some()) else {
            self.walk = None;
            return false;
        };
        let db = walk.db;
        let mut visit = |entry: &Entry| match &mut saver {
            _ if entry.is_marked() => _ = marked.push(entry.key()),
            Some(saver) => saver.save(db, entry),
            None => {}
        };
        let had_range = match (&mut walk.slots, &self.slot_indexes) {
            (Some(slots), Some(slot_indexes)) => slots.step(slot_indexes, &self.table, &mut visit),
            _ => walk.next_range().map(|range| self.table.visit(range, &mut visit)).is_some(),
        };
        if !had_range {
            self.walk = None;
            return false;
        }
        marked.args().for_each(|key| unmark(&mut self.table, key));
        marked.recycle();
        true
    }
}

fn unmark(table: &mut Table, key: &[u8]) {
    let place = table.find(hash_bytes(key), key).expect("the key was just visited");
    table.get_mut(place).set_marked(false);
}

#[cfg(test)]
pub(super) mod tests {
    use std::collections::BTreeMap;
    use std::sync::Arc;

    use parking_lot::Mutex;

    use super::*;
    use crate::keyspace::{Deadline, Event, Keys, slot_of};
    use crate::memory::Placement;
    use crate::types::{Holder, Kind, Stored};

    pub const DATABASES: u16 = 3;

    type Image = BTreeMap<(u16, Vec<u8>), (Vec<u8>, Option<u64>)>;

    /// What it was handed, and whether it wants no more.
    #[derive(Clone, Default)]
    pub struct Collector(Arc<Mutex<(Image, bool)>>);

    impl Saver for Collector {
        fn save(&mut self, db: u16, entry: &Entry) {
            let Stored::Packed(value) = entry.stored() else { panic!("packed") };
            let earlier = self.0.lock().0.insert((db, entry.key().to_vec()), (value.to_vec(), entry.deadline_ms()));
            assert_eq!(earlier, None);
        }

        fn demand(&self) -> Demand {
            if self.0.lock().1 { Demand::Over } else { Demand::More }
        }
    }

    fn image(shard: &Shard) -> Image {
        let mut collector = Collector::default();
        (0..DATABASES).for_each(|db| shard.table(db).visit(0..=u64::MAX, &mut |entry| collector.save(db, entry)));
        std::mem::take(&mut collector.0.lock().0)
    }

    pub fn disturb(keys: &mut Keys, random: &mut fastrand::Rng) {
        keys.db = random.u16(..DATABASES);
        keys.now_ms += 1;
        let key = random.u16(..3000).to_string();
        let value = vec![random.u8(..); random.usize(..40)];
        let deadline = if random.bool() { Deadline::Never } else { Deadline::AtMs(keys.now_ms + random.u64(..5000)) };
        match random.u16(..3000) {
            0 => keys.flush(keys.db),
            1..10 => keys.swap(keys.db, random.u16(..DATABASES)),
            10..40 => _ = keys.expire_slice(0),
            40..600 => _ = keys.delete(key.as_bytes()),
            _ => keys.put_packed(key.as_bytes(), Kind::String, &value, deadline).changed(Event::DEL),
        }
    }

    fn counts(shard: &Shard) -> Vec<(usize, usize, u128)> {
        shard.databases.iter().map(|db| (db.keys(), db.expiring_keys(), db.deadline_sum_ms())).collect()
    }

    /// Writes, deletes and expires some keys, and takes that back.
    fn disturb_and_roll_back(keys: &mut Keys, random: &mut fastrand::Rng) {
        let state = |keys: &Keys| (counts(keys.shard(0)), keys.shard(0).tally.expired_keys, keys.journal.changes);
        let before = state(keys);
        keys.begin_undo();
        let first = random.u16(..2990);
        for _ in 0..20 {
            keys.db = random.u16(..DATABASES);
            let key = (first + random.u16(..5)).to_string();
            match random.u8(..3) {
                0 => _ = keys.contains(key.as_bytes()),
                1 => _ = keys.delete(key.as_bytes()),
                _ => keys.put_packed(key.as_bytes(), Kind::String, b"undone", Deadline::AtMs(7)).changed(Event::DEL),
            }
        }
        keys.roll_back();
        assert_eq!(state(keys), before);
    }

    #[test]
    fn what_is_rolled_back_shows_neither_in_a_cut_nor_in_the_next() {
        let mut keys = Keys::new(1);
        let mut random = fastrand::Rng::with_seed(1);
        keys.hold(Shard::new(0, DATABASES.into(), Placement::default()));
        for _ in 0..10 {
            (0..2000).for_each(|_| disturb(&mut keys, &mut random));
            let expected = image(keys.shard(0));
            let collector = Collector::default();
            keys.shard_mut(0).cut(Box::new(collector.clone()));
            while keys.shard_mut(0).walk() != Demand::Over {
                disturb_and_roll_back(&mut keys, &mut random);
            }
            assert!(collector.0.lock().0 == expected && image(keys.shard(0)) == expected);
        }
    }

    #[test]
    fn a_cut_of_some_slots_yields_their_moment_however_they_grow_and_shrink() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut shard = Shard::new(0, DATABASES.into(), Placement::default());
        shard.keep_slot_indexes(1);
        let mut keys = Keys::new(1);
        keys.hold(shard);
        let mut slots = [slot_of(b"0"), slot_of(b"1")];
        slots.sort_unstable();
        for _ in 0..40 {
            let deletions = random.u8(..=10);
            let mut change = |keys: &mut Keys| {
                let key = format!("{{{}}}{}", random.u8(..3), random.u16(..1000));
                match random.u16(..10_000) {
                    0 => keys.flush(0),
                    dice if dice / 1000 < deletions.into() => _ = keys.delete(key.as_bytes()),
                    dice => keys
                        .put_packed(key.as_bytes(), Kind::String, &dice.to_le_bytes(), Deadline::Never)
                        .changed(Event::DEL),
                }
            };
            let mut expected = image(keys.shard(0));
            expected.retain(|(_, key), _| slots.contains(&slot_of(key)));
            let collector = Collector::default();
            keys.shard_mut(0).cut_slots(Box::new(collector.clone()), &slots);
            while keys.shard_mut(0).walk() != Demand::Over {
                (0..200).for_each(|_| change(&mut keys));
            }
            assert!(collector.0.lock().0 == expected);
        }
    }

    #[test]
    fn a_cut_yields_its_moment_whatever_follows_it_or_was_cancelled_before() {
        let mut keys = Keys::new(1);
        let mut random = fastrand::Rng::with_seed(1);
        keys.hold(Shard::new(0, DATABASES.into(), Placement::default()));
        for _ in 0..30 {
            (0..2000).for_each(|_| disturb(&mut keys, &mut random));
            let expected = image(keys.shard(0));
            let collector = Collector::default();
            let cancels = random.u8(..3) == 0;
            keys.shard_mut(0).cut(Box::new(collector.clone()));
            while keys.shard_mut(0).walk() != Demand::Over {
                (0..random.u8(..30)).for_each(|_| disturb(&mut keys, &mut random));
                collector.0.lock().1 |= cancels && random.u8(..40) == 0;
            }
            assert!(cancels || collector.0.lock().0 == expected);
        }
    }
}
