//! Moves a shard's entries out of the slab pages that it could do without, and its tables and big values out of the
//! heap's sparse pages.

use std::ops::Range;

use super::{Entry, Shard};
use crate::memory::{Compactor, Home, HomeGuard, PageCounts};
use crate::types::{Holder, Stored, hash_bytes};

const BUCKETS_PER_STEP: usize = 16;
const ENTRIES_PER_STEP: usize = 128;

/// How far a pass over a shard has come. The shard may change between steps, and whatever is
/// missed for that is left to the next pass.
#[derive(Default)]
pub struct Pass {
    db: usize,
    hand: (usize, usize),
    /// Present if the pass takes in the heap, and so goes round twice.
    compactor: Option<Compactor>,
    /// The big values that the hand has just passed: each one's key and cursor.
    values: Vec<(Box<[u8]>, u64)>,
}

impl Pass {
    /// A pass over the heap alone, which adds to the counts of other shards' passes.
    pub fn over_heap(counts: PageCounts) -> Pass {
        Pass { compactor: Some(Compactor::thorough(counts)), ..Pass::default() }
    }

    /// Whether it has counted the heap's blocks, and goes on to move them.
    pub fn has_counted(&self) -> bool {
        self.compactor.as_ref().is_some_and(|compactor| compactor.is_moving)
    }

    /// Keeps the next time round to some of the heap's [lots](Compactor::LOTS).
    pub fn keep_to(&mut self, lots: Range<usize>) {
        if let Some(compactor) = &mut self.compactor {
            compactor.lots = Some(lots);
        }
    }

    /// The bytes that it has moved on the heap since the last call.
    pub fn take_moved_bytes(&mut self) -> usize {
        self.compactor.as_mut().map_or(0, |compactor| std::mem::take(&mut compactor.moved_bytes))
    }

    pub fn compacts_heap(&self) -> bool {
        self.compactor.is_some()
    }
}

impl Shard {
    pub fn start_defragmenting(&mut self, compacts_heap: bool) -> Pass {
        self.slabs.condemn_spare_pages();
        Pass { compactor: compacts_heap.then(Compactor::default), ..Pass::default() }
    }

    /// Moves some entries out of one slab page that is spare, or else returns free pages to the kernel. Says whether
    /// there was anything to do. Unlike a pass, it costs only what it moves.
    pub fn compact_slabs(&mut self) -> bool {
        let mut has_moved = false;
        let addresses = self.slabs.condemn_one_page(ENTRIES_PER_STEP);
        let databases = self.databases.iter_mut().filter(|database| database.keys() > 0);
        let mut tables: Vec<_> = databases.map(|database| &mut database.table).collect();
        for address in addresses {
            // SAFETY: every block of the slabs is an entry, and this one is not used once it has been found.
            let key = unsafe { Entry::at(address) }.key();
            let hash = hash_bytes(key);
            // An entry of a flushed database is in none of the tables.
            let found = tables.iter_mut().find_map(|table| {
                let place =
                    table.find(hash, key).filter(|&place| std::ptr::from_ref(table.get(place)).addr() == address)?;
                Some((table, place))
            });
            if let Some((table, mut place)) = found {
                table.update(&mut place, |entry| {
                    let (entry, is_moved) = entry.leave_condemned_page(&mut self.slabs);
                    has_moved |= is_moved;
                    entry
                });
            }
        }
        self.slabs.trim() || has_moved
    }

    /// Goes on for some microseconds, and says whether the pass has further to go.
    pub fn defragment(&mut self, pass: &mut Pass) -> bool {
        let _visit = HomeGuard::to(self.slabs.home());
        if pass.db == self.databases.len() {
            pass.db = 0;
            return pass.compactor.as_mut().is_some_and(|compactor| !std::mem::replace(&mut compactor.is_moving, true));
        }
        match (pass.values.pop(), &mut pass.compactor) {
            (Some((key, cursor)), Some(compactor)) => {
                let next = self.compact_value(pass.db, &key, cursor, compactor);
                pass.values.extend(next.map(|next| (key, next)));
            }
            _ => self.move_entries(pass),
        }
        if let Some(compactor) = &mut pass.compactor {
            self.tally.moved_chunks += std::mem::take(&mut compactor.moved);
            self.tally.unmoved_chunks += std::mem::take(&mut compactor.unmoved);
        }
        true
    }

    /// Moves the hand on by some buckets, or to the first with big values.
    fn move_entries(&mut self, Pass { db, hand, compactor, values }: &mut Pass) {
        let Shard { databases, slabs, tally, .. } = self;
        let table = &mut databases[*db].table;
        for _ in 0..BUCKETS_PER_STEP {
            if let Some(compactor) = compactor.as_mut().filter(|_| hand.1 == 0) {
                table.compact_segment(hand.0, compactor);
            }
            let goes_on = table.update_bucket(hand, &mut |entry| {
                if compactor.is_some() && matches!(entry.stored(), Stored::Boxed(_)) {
                    values.push((entry.key().into(), 0));
                }
                let (entry, has_moved) = entry.leave_condemned_page(slabs);
                *if has_moved { &mut tally.moved_keys } else { &mut tally.unmoved_keys } += 1;
                entry
            });
            if !goes_on {
                *db += 1;
                *hand = (0, 0);
            }
            if !goes_on || !values.is_empty() {
                return;
            }
        }
    }

    /// A step of [`Object::compact`](crate::types::Object::compact), if the key still has a big value.
    fn compact_value(&mut self, db: usize, key: &[u8], cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        let mut place = self.databases[db].table.find(hash_bytes(key), key)?;
        let mut next = None;
        // A block may lose its spare room as it moves.
        self.count_entry(db as u16, place, -1);
        self.databases[db].table.update(&mut place, |mut entry| {
            let Some(mut object) = entry.take_object() else { return entry };
            let _visit = HomeGuard::to(Home::tier_for(|| object.memory()));
            if cursor == 0 {
                compactor.visit(&mut object);
            }
            next = object.compact(cursor, compactor);
            entry.set_object(&mut self.slabs, object)
        });
        self.count_entry(db as u16, place, 1);
        next
    }
}
