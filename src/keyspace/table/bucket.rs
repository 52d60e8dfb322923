//! One cache line of the table: nine tags, a count of overflows, and nine 48-bit addresses.

pub(super) const LANES: usize = 9;
const OVERFLOW: usize = LANES;
const ADDRESSES: usize = LANES + 1;
const ALL_LANES: u32 = (1 << LANES) - 1;
const EMPTY: u8 = 0;

#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Bucket([u8; 64]);

/// A set of lanes.
pub(super) struct Lanes(u32);

impl Iterator for Lanes {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let lane = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

/// The hash's low byte, which plays no part in choosing the bucket.
#[inline]
fn tag(hash: u64) -> u8 {
    (hash as u8).max(EMPTY + 1)
}

impl Bucket {
    pub const NEW: Bucket = Bucket([0; 64]);

    /// The lanes that may hold the key with this hash.
    #[inline]
    pub fn candidates(&self, hash: u64) -> Lanes {
        Lanes(self.tagged(tag(hash)))
    }

    #[inline]
    pub fn occupied(&self) -> Lanes {
        Lanes(!self.tagged(EMPTY) & ALL_LANES)
    }

    #[inline]
    pub fn vacancy(&self) -> Option<usize> {
        Lanes(self.tagged(EMPTY)).next()
    }

    #[cfg(target_arch = "x86_64")]
    #[inline]
    fn tagged(&self, tag: u8) -> u32 {
        use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_load_si128, _mm_movemask_epi8, _mm_set1_epi8};
        // SAFETY: SSE2 is part of every x86-64, and the bucket is aligned and longer than 16 bytes.
        let equal = unsafe {
            _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_load_si128(self.0.as_ptr().cast()), _mm_set1_epi8(tag as i8)))
        };
        equal as u32 & ALL_LANES
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline]
    fn tagged(&self, tag: u8) -> u32 {
        self.tagged_portably(tag)
    }

    #[cfg(any(test, not(target_arch = "x86_64")))]
    #[inline]
    fn tagged_portably(&self, tag: u8) -> u32 {
        const LOW_BITS: u64 = u64::from_ne_bytes([0x7f; 8]);
        let differing = u64::from_le_bytes(*self.0.first_chunk().expect("8 of 64")) ^ u64::from_ne_bytes([tag; 8]);
        // The top bit of each zero byte, which the multiplication then gathers into the top byte.
        let zeros = !(((differing & LOW_BITS) + LOW_BITS) | differing | LOW_BITS);
        ((zeros >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u32 | u32::from(self.0[8] == tag) << 8
    }

    #[inline]
    pub fn holds(&self, lane: usize) -> bool {
        self.0[..LANES][lane] != EMPTY
    }

    #[inline]
    pub fn address(&self, lane: usize) -> usize {
        let ending_with_it = self.0[ADDRESSES - 2 + 6 * lane..].first_chunk().expect("a lane is in its bucket");
        (u64::from_le_bytes(*ending_with_it) >> 16) as usize
    }

    #[inline]
    pub fn set_address(&mut self, lane: usize, address: usize) {
        self.0[ADDRESSES + 6 * lane..][..6].copy_from_slice(&(address as u64).to_le_bytes()[..6]);
    }

    #[inline]
    pub fn fill(&mut self, lane: usize, hash: u64, address: usize) {
        self.0[lane] = tag(hash);
        self.set_address(lane, address);
    }

    #[inline]
    pub fn vacate(&mut self, lane: usize) {
        self.0[lane] = EMPTY;
    }

    /// Whether any key passed this bucket by because it was full, so that a search must go on.
    #[inline]
    pub fn overflowed(&self) -> bool {
        self.0[OVERFLOW] != 0
    }

    /// Counts a key that passed by, or one such that left. A count that reaches its limit stays there.
    #[inline]
    pub fn count_overflow(&mut self, step: i8) {
        if self.0[OVERFLOW] != u8::MAX {
            self.0[OVERFLOW] = self.0[OVERFLOW].wrapping_add_signed(step);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_searches_find_the_same_lanes() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let bucket = Bucket(std::array::from_fn(|_| [0, 1, 0x7f, 0x80, 0xff][random.usize(..5)]));
            for tag in [0, 1, 0x80, 0xff] {
                let expected = (0..LANES).map(|lane| u32::from(bucket.0[lane] == tag) << lane).sum();
                assert_eq!((bucket.tagged(tag), bucket.tagged_portably(tag)), (expected, expected));
            }
        }
    }
}
