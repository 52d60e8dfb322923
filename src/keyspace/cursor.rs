//! Where a scan of a database stands.
//!
//! A scan goes up through the hashes of the keys, in all shards at once, so a cursor means the same at any size and shard
//! count. It cuts the hashes into 2^n equal *cells*, with a key or two in each. A cursor is 2^n plus the number of a cell.
//! So it is less than about twice the number of keys, and any number is a cursor.
//!
//! A shard that works alone does not know how many keys the others have. It takes 2^n for that, and says how far it has
//! come. The page then ends where the slowest shard did, or sooner if they have found more than was asked for.

use std::ops::RangeInclusive;

/// A place among the hashes, or [`END`].
pub type Reach = u128;

const END: Reach = 1 << u64::BITS;

#[derive(Clone, Copy, Debug)]
pub struct Cursor {
    start: u64,
    /// The n of its cells.
    precision: u32,
}

impl Cursor {
    pub fn new(number: u64) -> Cursor {
        let precision = number.max(1).ilog2();
        Cursor { start: number.unbounded_shl(u64::BITS - precision), precision }
    }

    /// How far to go for `count` keys, in one of so many `shares` of a database, which has `keys`.
    pub fn reach_in_share(self, count: usize, keys: usize, shares: usize) -> Reach {
        self.reach(count, (1usize << self.precision).clamp(keys, keys.saturating_mul(shares)))
    }

    /// The end of a page of about `count` keys out of `total`, for which no shard has stopped before `reached`.
    pub fn end_of_page(self, count: usize, total: usize, reached: Reach) -> Reach {
        let wanted = self.reach(count, total);
        if wanted <= reached {
            return wanted;
        }
        // The cells may be too small, as when most keys have gone. The roundest end lets the next cursor have bigger ones.
        let bits = (reached ^ Reach::from(self.start)).ilog2();
        reached >> bits << bits
    }

    /// The hashes from the cursor up to `end`.
    pub fn hashes(self, end: Reach) -> RangeInclusive<u64> {
        self.start..=(end - 1) as u64
    }

    /// The cursor that follows a page in a database of `total` keys, or zero after the last.
    pub fn number_at(end: Reach, total: usize) -> u64 {
        if end == END {
            return 0;
        }
        let precision = total.max(1).ilog2().max(u64::BITS - end.trailing_zeros());
        ((END | end) >> (u64::BITS - precision)) as u64
    }

    fn reach(self, count: usize, total: usize) -> Reach {
        if count >= total {
            return END;
        }
        let precision = total.ilog2();
        let cells = (((count as Reach) << precision) / total as Reach).max(1);
        let cell_bits = u64::BITS - precision;
        (((Reach::from(self.start) >> cell_bits) + cells) << cell_bits).min(END)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The end of the page at `number`, and the next cursor, for shards with so many keys.
    fn turn_page(number: u64, count: usize, shards: &[usize]) -> (Reach, u64) {
        let cursor = Cursor::new(number);
        let reached = shards.iter().map(|&keys| cursor.reach_in_share(count, keys, shards.len())).min().unwrap();
        let end = cursor.end_of_page(count, shards.iter().sum(), reached);
        assert!(Reach::from(cursor.start) < end && end <= reached);
        (end, Cursor::number_at(end, shards.iter().sum()))
    }

    fn pages(mut number: u64, count: usize, shards: &[usize]) -> Vec<u64> {
        let mut cursors = Vec::new();
        while cursors.last() != Some(&0) {
            number = turn_page(number, count, shards).1;
            cursors.push(number);
        }
        cursors
    }

    #[test]
    fn pages_are_as_few_and_cursors_as_small_wherever_the_keys_are() {
        let mut skewed = [0; 64];
        skewed[5] = 6400;
        for shards in [&[6400][..], &[100; 64], &skewed] {
            let cursors = pages(0, 100, shards);
            assert!((64..=70).contains(&cursors.len()), "{} pages", cursors.len());
            assert!(cursors.iter().all(|&cursor| cursor < 2 * 6400));
        }
    }

    #[test]
    fn a_scan_speeds_up_when_most_keys_have_gone() {
        let mut shards = [0; 64];
        shards[0] = 20;
        assert!(pages((1 << 30) + 1, 10, &shards).len() < 10);
    }

    proptest::proptest! {
        #[test]
        fn each_page_starts_where_the_last_ended(
            number: u64,
            shift in 0..64u32,
            count in 1..2000usize,
            shards in proptest::collection::vec(0..5000usize, 1..8),
        ) {
            let (end, next) = turn_page(number >> shift, count, &shards);
            assert_eq!(next == 0, end == END);
            assert_eq!(Reach::from(Cursor::new(next).start), end % END);
        }
    }
}
