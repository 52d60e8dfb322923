//! Which shard owns a key: Redis Cluster's slots, dealt to the shards in turn.

pub const SLOTS: usize = 16384;

/// The key's slot. Only the part in its first `{...}` counts, if that is not empty.
#[inline(never)]
pub fn slot_of(key: &[u8]) -> u16 {
    match crc16(key) {
        (crc, false) => crc % SLOTS as u16,
        (crc, true) => tagged_slot(key, crc),
    }
}

#[inline(never)]
fn tagged_slot(key: &[u8], whole_crc: u16) -> u16 {
    hash_tag(key).map_or(whole_crc, |tag| crc16(tag).0) % SLOTS as u16
}

#[inline]
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    memchr::memchr(b'}', rest).filter(|&len| len > 0).map(|len| &rest[..len])
}

/// The shard, out of `shards`, that owns `slot`. Any range of slots is spread evenly.
#[inline]
pub fn shard_of(slot: u16, shards: usize) -> usize {
    (u32::from(slot) % shards as u32) as usize
}

/// The checksum that slots are made from, of any bytes.
pub fn checksum_of(bytes: &[u8]) -> u16 {
    crc16(bytes).0
}

/// The checksum, and whether there is a `{` among the bytes: one pass is cheaper than a search and a sum.
///
/// The checksum is the bytes, as a polynomial, times x^16 and modulo P = x^16 + x^12 + x^5 + 1. With so few terms, a
/// whole word is divided by a few shifts. Between words it is enough to divide by P^4 = x^64 + x^48 + x^20 + 1.
#[inline(always)]
fn crc16(bytes: &[u8]) -> (u16, bool) {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    // A brace becomes zero, the only byte that gains a top bit when one is taken from it.
    let braces_in = |word: u64| {
        let blanked = word ^ (ONES * u64::from(b'{'));
        blanked.wrapping_sub(ONES) & !blanked & ONES << 7
    };
    let over_p4 = |word: u64| {
        let word = word ^ word >> 16 ^ word >> 44;
        word ^ word >> 32
    };
    // Leading zeros change nothing, so the odd bytes come first.
    let (mut sum, words) = match bytes.first_chunk() {
        Some(&first) => {
            let padding = bytes.len().wrapping_neg() % 8;
            (u64::from_be_bytes(first) >> (8 * padding), bytes[8 - padding..].as_chunks().0)
        }
        None => (bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)), &[][..]),
    };
    let mut braces = braces_in(sum);
    for word in words.iter().map(|&word| u64::from_be_bytes(word)) {
        let quotient = over_p4(sum);
        sum = quotient ^ quotient << 20 ^ quotient << 48 ^ word;
        braces |= braces_in(word);
    }
    // To divide by P is to multiply by P and by P^2, and then to divide by P^4.
    let sum = sum ^ sum >> 4 ^ sum >> 11 ^ sum >> 16;
    let quotient = over_p4(sum ^ sum >> 8 ^ sum >> 22 ^ sum >> 32);
    ((quotient ^ quotient << 5 ^ quotient << 12) as u16, braces != 0)
}

/// A set of shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardSet([u64; numa::MAX_SHARDS / 64]);

impl ShardSet {
    pub fn one(shard: usize) -> ShardSet {
        ShardSet::from_iter([shard])
    }

    pub fn all(shards: usize) -> ShardSet {
        ShardSet(std::array::from_fn(|word| match shards.saturating_sub(64 * word) {
            bits @ ..64 => (1 << bits) - 1,
            _ => u64::MAX,
        }))
    }

    #[inline]
    pub fn insert(&mut self, shard: usize) {
        self.0[shard / 64] |= 1 << (shard % 64);
    }

    #[inline]
    pub fn contains(&self, shard: usize) -> bool {
        self.0[shard / 64] >> (shard % 64) & 1 != 0
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        *self == ShardSet::default()
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.iter().filter(|&&word| word != 0).map(|word| word.count_ones() as usize).sum()
    }

    /// Whether it has more than one. That is cheaper to tell than its length.
    #[inline]
    pub fn is_several(&self) -> bool {
        let mut words = self.0.iter().filter(|&&word| word != 0);
        words.next().is_some_and(|word| word & (word - 1) != 0) || words.next().is_some()
    }

    /// A bit for each shard, 64 at a time.
    pub fn words(self) -> impl Iterator<Item = u64> {
        self.0.into_iter()
    }

    /// Its shard, if it has just one.
    #[inline]
    pub fn sole(&self) -> Option<usize> {
        let mut words = self.0.iter().enumerate().filter(|(_, word)| **word != 0);
        let (index, word) = words.next()?;
        (word.is_power_of_two() && words.next().is_none()).then(|| 64 * index + word.trailing_zeros() as usize)
    }

    #[inline]
    #[must_use]
    pub fn union(self, other: ShardSet) -> ShardSet {
        ShardSet(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    #[inline]
    #[must_use]
    pub fn without(self, other: ShardSet) -> ShardSet {
        ShardSet(std::array::from_fn(|word| self.0[word] & !other.0[word]))
    }

    #[inline]
    pub fn overlaps(&self, other: ShardSet) -> bool {
        self.0.iter().zip(other.0).any(|(own, other)| own & other != 0)
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        let mut index = 0;
        let mut word = self.0[0];
        std::iter::from_fn(move || {
            while word == 0 {
                word = *self.0.get(index + 1)?;
                index += 1;
            }
            let shard = 64 * index + word.trailing_zeros() as usize;
            word &= word - 1;
            Some(shard)
        })
    }
}

impl FromIterator<usize> for ShardSet {
    fn from_iter<I: IntoIterator<Item = usize>>(shards: I) -> ShardSet {
        let mut set = ShardSet::default();
        for shard in shards {
            set.insert(shard);
        }
        set
    }
}

#[cfg(test)]
mod tests {
    use crc16::{State, XMODEM};

    use super::*;

    #[test]
    fn slots_are_redis_cluster_s() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b"a{123456789}b{c}"), 0x31c3);
        for at in 0..20 {
            assert_eq!(slot_of(format!("{}{{123456789}}", "x".repeat(at)).as_bytes()), 0x31c3);
        }
        assert_eq!(slot_of(b"12345678{a}"), slot_of(b"a"));
        for len in 0..40 {
            let key = &b"{}a tag that is empty is not a tag at all"[..len];
            assert_eq!(slot_of(key), State::<XMODEM>::calculate(key) % 16384);
        }
    }

    proptest::proptest! {
        #[test]
        fn the_checksum_is_xmodem_s(bytes: Vec<u8>) {
            assert_eq!(crc16(&bytes), (State::<XMODEM>::calculate(&bytes), bytes.contains(&b'{')));
        }
    }

    #[test]
    fn a_set_lists_its_shards_in_order() {
        assert!(ShardSet::all(130).iter().eq(0..130));
        assert!(ShardSet::one(255).union(ShardSet::one(3)).iter().eq([3, 255]));
        let is_several = |shards: &[usize]| ShardSet::from_iter(shards.iter().copied()).is_several();
        assert_eq!([&[][..], &[70], &[1, 2], &[1, 70]].map(is_several), [false, false, true, true]);
    }
}
