//! Austin Appleby's MurmurHash2, on which the formats of HyperLogLogs and sketches rest.

/// MurmurHash64A.
#[inline]
pub fn hash_64(bytes: &[u8], seed: u64) -> u64 {
    let multiply = |bits: u64| bits.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |bits: u64| bits ^ bits >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(seed ^ multiply(bytes.len() as u64), |hash, word| {
        multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(*word)))))
    });
    if !tail.is_empty() {
        hash = multiply(hash ^ little_endian(tail));
    }
    fold(multiply(fold(hash)))
}

/// The 32-bit hash under each of `N` seeds. They share most of the work, and the rest runs side by side.
#[inline]
pub fn hashes_32<const N: usize>(bytes: &[u8], seeds: [u32; N]) -> [u32; N] {
    let multiply = |bits: u32| bits.wrapping_mul(0x5bd1_e995);
    let fold = |bits: u32, shift: u32| bits ^ bits >> shift;
    let (words, tail) = bytes.as_chunks();
    let mut hashes = seeds.map(|seed| seed ^ bytes.len() as u32);
    for word in words {
        let mixed = multiply(fold(multiply(u32::from_le_bytes(*word)), 24));
        hashes = hashes.map(|hash| multiply(hash) ^ mixed);
    }
    if !tail.is_empty() {
        let tail = little_endian(tail) as u32;
        hashes = hashes.map(|hash| multiply(hash ^ tail));
    }
    hashes.map(|hash| fold(multiply(fold(hash, 13)), 15))
}

#[inline]
pub fn hash_32(bytes: &[u8], seed: u32) -> u32 {
    hashes_32(bytes, [seed])[0]
}

#[inline]
fn little_endian(tail: &[u8]) -> u64 {
    tail.iter().rev().fold(0, |bits, byte| bits << 8 | u64::from(*byte))
}
