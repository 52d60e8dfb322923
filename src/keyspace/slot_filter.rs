//! A small set of slots that may claim to hold a few more than it was given.

/// It tells cheaply that two pieces of work have no key in common, for which a false "maybe" costs only a wait.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SlotFilter([u64; 4]);

impl SlotFilter {
    /// The slots of one shard differ by multiples of the shard count, so the bit must depend on all of a slot's.
    #[inline]
    fn place(slot: u16) -> (usize, u64) {
        let bit = u32::from(slot).wrapping_mul(0x9E37_79B1) >> 24;
        (bit as usize / 64, 1 << (bit % 64))
    }

    #[inline]
    pub fn insert(&mut self, slot: u16) {
        let (word, mask) = SlotFilter::place(slot);
        self.0[word] |= mask;
    }

    #[inline]
    #[must_use]
    pub fn union(self, other: SlotFilter) -> SlotFilter {
        SlotFilter(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    #[inline]
    pub fn may_overlap(self, other: SlotFilter) -> bool {
        self.0.iter().zip(other.0).any(|(own, other)| own & other != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn one(slot: u16) -> SlotFilter {
        let mut filter = SlotFilter::default();
        filter.insert(slot);
        filter
    }

    #[test]
    fn a_slot_overlaps_itself_and_few_others_of_its_shard() {
        for shards in [1, 2, 7, 16, 64] {
            let same_shard = (5..16384).step_by(shards);
            let overlapping = same_shard.clone().filter(|&slot| one(5).may_overlap(one(slot))).count();
            assert!((1..=1 + same_shard.count() / 64).contains(&overlapping), "{overlapping} of {shards} shards");
        }
    }
}
