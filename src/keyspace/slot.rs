//! Which shard owns a key: Redis Cluster's slots, dealt to the shards in turn.

use std::sync::LazyLock;

use crc16::{State, XMODEM};

pub const SLOTS: usize = 16384;

/// `CRC_TABLES[n][byte]` is the checksum of `byte` followed by `n` zeros, so eight bytes take one step.
static CRC_TABLES: LazyLock<[[u16; 256]; 8]> = LazyLock::new(|| {
    let checksum = |zeros, byte| State::<XMODEM>::calculate(&[byte, 0, 0, 0, 0, 0, 0, 0][..=zeros]);
    std::array::from_fn(|zeros| std::array::from_fn(|byte| checksum(zeros, byte as u8)))
});

/// The key's slot. Only the part in its first `{...}` counts, if that is not empty.
#[inline(never)]
pub fn slot_of(key: &[u8]) -> u16 {
    let crc = match crc16(key) {
        (crc, false) => crc,
        (crc, true) => hash_tag(key).map_or(crc, |tag| crc16(tag).0),
    };
    crc % SLOTS as u16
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

/// The checksum, and whether there is a `{` among the bytes: one pass is cheaper than a search and a sum.
#[inline(always)]
fn crc16(bytes: &[u8]) -> (u16, bool) {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    let tables = &*CRC_TABLES;
    let (words, rest) = bytes.as_chunks::<8>();
    let (mut crc, mut braces) = (0u16, 0);
    for word in words.iter().map(|word| u64::from_le_bytes(*word)) {
        // A brace becomes zero, the only byte that gains a top bit when one is taken from it.
        let blanked = word ^ (ONES * u64::from(b'{'));
        braces |= blanked.wrapping_sub(ONES) & !blanked & ONES << 7;
        let word = word ^ u64::from(crc.swap_bytes());
        crc = (0..8).fold(0, |sum, at| sum ^ tables[7 - at][usize::from((word >> (8 * at)) as u8)]);
    }
    for &byte in rest {
        braces |= u64::from(byte == b'{');
        crc = crc << 8 ^ tables[0][usize::from((crc >> 8) as u8 ^ byte)];
    }
    (crc, braces != 0)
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

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    #[inline]
    #[must_use]
    pub fn union(self, other: ShardSet) -> ShardSet {
        ShardSet(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    #[inline]
    pub fn iter(mut self) -> impl Iterator<Item = usize> + Clone {
        std::iter::from_fn(move || {
            let (index, word) = self.0.iter_mut().enumerate().find(|(_, word)| **word != 0)?;
            let shard = 64 * index + word.trailing_zeros() as usize;
            *word &= *word - 1;
            Some(shard)
        })
    }
}

impl FromIterator<usize> for ShardSet {
    fn from_iter<I: IntoIterator<Item = usize>>(shards: I) -> ShardSet {
        let mut set = ShardSet::default();
        shards.into_iter().for_each(|shard| set.insert(shard));
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_redis_cluster_s() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b"a{123456789}b{c}"), 0x31c3);
        (0..20).for_each(|at| assert_eq!(slot_of(format!("{}{{123456789}}", "x".repeat(at)).as_bytes()), 0x31c3));
        assert_eq!(slot_of(b"12345678{a}"), slot_of(b"a"));
        for len in 0..40 {
            let key = &b"{}a tag that is empty is not a tag at all"[..len];
            assert_eq!(slot_of(key), State::<XMODEM>::calculate(key) % 16384);
        }
    }

    #[test]
    fn a_set_lists_its_shards_in_order() {
        assert!(ShardSet::all(130).iter().eq(0..130));
        assert!(ShardSet::one(255).union(ShardSet::one(3)).iter().eq([3, 255]));
    }
}
