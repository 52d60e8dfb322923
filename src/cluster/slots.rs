//! Sets of slots.

use std::fmt;
use std::ops::RangeInclusive;

use crate::keyspace::SLOTS;

/// The size of a set on the bus, where slot `n` is bit `n % 8` of byte `n / 8`.
pub const BITMAP_BYTES: usize = SLOTS / 8;

/// The slots at which membership flips, in order: `[0, 3, 7, 8]` is 0-2 and 7.
///
/// A node owns a few ranges as a rule, so a thousand nodes take little room, and a claim is checked in a few steps.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlotSet(Vec<u16>);

impl SlotSet {
    /// `first` is at most `last`, which is a slot.
    pub fn range(first: u16, last: u16) -> SlotSet {
        assert!(first <= last && usize::from(last) < SLOTS);
        SlotSet(vec![first, last + 1])
    }

    pub fn one(slot: u16) -> SlotSet {
        SlotSet::range(slot, slot)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.ranges().map(|range| range.len()).sum()
    }

    pub fn contains(&self, slot: u16) -> bool {
        self.0.partition_point(|&edge| edge <= slot) % 2 == 1
    }

    pub fn ranges(&self) -> impl ExactSizeIterator<Item = RangeInclusive<u16>> {
        self.0.as_chunks().0.iter().map(|&[start, end]| start..=end - 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> {
        self.ranges().flatten()
    }

    pub fn with(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |here, there| here || there)
    }

    pub fn without(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |here, there| here && !there)
    }

    pub fn within(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |here, there| here && there)
    }

    /// Sweeps over the edges of both sets. Having passed an odd number of a set's edges is being inside it.
    fn combine(&self, other: &SlotSet, keeps: fn(bool, bool) -> bool) -> SlotSet {
        let mut edges = Vec::new();
        let mut ours = 0;
        let mut theirs = 0;
        while let Some(&edge) = self.0.get(ours).into_iter().chain(other.0.get(theirs)).min() {
            ours += usize::from(self.0.get(ours) == Some(&edge));
            theirs += usize::from(other.0.get(theirs) == Some(&edge));
            if keeps(ours % 2 == 1, theirs % 2 == 1) != (edges.len() % 2 == 1) {
                edges.push(edge);
            }
        }
        SlotSet(edges)
    }

    /// Each range as `first-last`.
    pub fn to_ranges(&self, separator: &str) -> String {
        self.ranges().map(|range| format!("{}-{}", range.start(), range.end())).collect::<Vec<_>>().join(separator)
    }

    pub fn from_ranges(text: &str, separator: char) -> Option<SlotSet> {
        let mut edges = Vec::new();
        for range in text.split(separator) {
            let (first, last) = range.split_once('-')?;
            let first: u16 = first.parse().ok()?;
            let last: u16 = last.parse().ok()?;
            if first > last || usize::from(last) >= SLOTS || edges.last().is_some_and(|&end| end > first) {
                return None;
            }
            if edges.pop_if(|end| *end == first).is_none() {
                edges.push(first);
            }
            edges.push(last + 1);
        }
        Some(SlotSet(edges))
    }

    pub fn from_bitmap(bitmap: &[u8; BITMAP_BYTES]) -> SlotSet {
        let mut edges = Vec::new();
        let mut carry = 0;
        let mut base = 0;
        for &bytes in bitmap.as_chunks().0 {
            let word = u128::from_le_bytes(bytes);
            let mut flips = word ^ (word << 1 | carry);
            while flips != 0 {
                edges.push(base + flips.trailing_zeros() as u16);
                flips &= flips - 1;
            }
            carry = word >> 127;
            base += 128;
        }
        edges.extend((carry == 1).then_some(base));
        SlotSet(edges)
    }

    pub fn to_bitmap(&self) -> [u8; BITMAP_BYTES] {
        let mut bitmap = [0; BITMAP_BYTES];
        for (first, last) in self.ranges().map(RangeInclusive::into_inner) {
            let head = usize::from(first / 8);
            let tail = usize::from(last / 8);
            let from_first = 0xff << (first % 8);
            let up_to_last = 0xff >> (7 - last % 8);
            if head == tail {
                bitmap[head] |= from_first & up_to_last;
            } else {
                bitmap[head] |= from_first;
                bitmap[head + 1..tail].fill(0xff);
                bitmap[tail] = up_to_last;
            }
        }
        bitmap
    }
}

impl FromIterator<u16> for SlotSet {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> SlotSet {
        let mut bitmap = [0; BITMAP_BYTES];
        for slot in slots {
            bitmap[usize::from(slot / 8)] |= 1 << (slot % 8);
        }
        SlotSet::from_bitmap(&bitmap)
    }
}

/// As at the end of a line of `CLUSTER NODES`, with a space before each range.
impl fmt::Display for SlotSet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ranges().try_for_each(|range| match range.into_inner() {
            (first, last) if first == last => write!(out, " {first}"),
            (first, last) => write!(out, " {first}-{last}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn random_slots(rng: &mut fastrand::Rng) -> BTreeSet<u16> {
        let run = |_| {
            let first = [0, 120, 16_200][rng.usize(..3)] + rng.u16(..184) * rng.u16(..2);
            first..=(first + rng.u16(..200) * rng.u16(..2)).min(16_383)
        };
        (0..6).flat_map(run).collect()
    }

    #[test]
    fn it_agrees_with_a_plain_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        let set = |slots: &BTreeSet<u16>| slots.iter().copied().collect::<SlotSet>();
        for _ in 0..200 {
            let left = random_slots(&mut rng);
            let right = random_slots(&mut rng);
            assert!(set(&left).iter().eq(left.iter().copied()));
            let packed = set(&left);
            assert!(right.iter().all(|slot| packed.contains(*slot) == left.contains(slot)));
            assert_eq!(set(&left).len(), left.len());
            assert_eq!(SlotSet::from_bitmap(&set(&left).to_bitmap()), set(&left));
            assert_eq!(set(&left).with(&set(&right)), set(&(&left | &right)));
            assert_eq!(set(&left).within(&set(&right)), set(&(&left & &right)));
            assert_eq!(set(&left).without(&set(&right)), set(&(&left - &right)));
        }
    }
}
