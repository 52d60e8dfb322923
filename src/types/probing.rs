//! Linear probing without tombstones, for the small indexes of hashes, sets and sorted sets.
//!
//! An index is a slice of any length, in which at least one slot is vacant.

/// An entry of an index. It keeps enough of its hash to be moved without a look at its record.
pub(super) trait Probed: Copy {
    const VACANT: Self;

    fn is_vacant(self) -> bool;

    /// Where its probe path starts, in an index of this many slots.
    fn home(self, slots: usize) -> usize;
}

#[inline]
fn after(at: usize, slots: usize) -> usize {
    if at + 1 == slots { 0 } else { at + 1 }
}

/// The first slot from `at` on that is vacant or that `matches`.
#[inline]
pub(super) fn probe<S: Probed>(index: &[S], mut at: usize, mut matches: impl FnMut(S) -> bool) -> usize {
    while !index[at].is_vacant() && !matches(index[at]) {
        at = after(at, index.len());
    }
    at
}

#[inline]
pub(super) fn place<S: Probed>(index: &mut [S], entry: S) {
    index[probe(index, entry.home(index.len()), |_| false)] = entry;
}

/// Empties a slot, and pulls back the later ones whose probe paths cross it.
#[inline]
pub(super) fn vacate<S: Probed>(index: &mut [S], mut hole: usize) {
    let slots = index.len();
    let distance = |from: usize, to: usize| if to >= from { to - from } else { to + slots - from };
    let mut at = after(hole, slots);
    while !index[at].is_vacant() {
        if distance(index[at].home(slots), at) >= distance(hole, at) {
            index[hole] = index[at];
            hole = at;
        }
        at = after(at, slots);
    }
    index[hole] = S::VACANT;
}
