//! Moves a shard's entries out of the slab pages that it could do without.

use super::Shard;

const BUCKETS_PER_STEP: usize = 16;

/// How far a pass over a shard has come. The shard may change between steps, and an entry that is
/// missed for that is left to the next pass.
#[derive(Default)]
pub struct Pass {
    db: usize,
    hand: (usize, usize),
}

impl Shard {
    pub fn start_defragmenting(&mut self) -> Pass {
        self.slabs.condemn_spare_pages();
        Pass::default()
    }

    /// Goes on for some microseconds, and says whether the pass has further to go.
    pub fn defragment(&mut self, pass: &mut Pass) -> bool {
        let Shard { databases, slabs, tally, .. } = self;
        for _ in 0..BUCKETS_PER_STEP {
            let Some(database) = databases.get_mut(pass.db) else { return false };
            let goes_on = database.table.update_bucket(&mut pass.hand, &mut |entry| {
                let (entry, has_moved) = entry.leave_condemned_page(slabs);
                *if has_moved { &mut tally.moved_keys } else { &mut tally.unmoved_keys } += 1;
                entry
            });
            if !goes_on {
                *pass = Pass { db: pass.db + 1, hand: (0, 0) };
            }
        }
        true
    }
}
