//! The dense encoding: six bits to a register, least significant first, so four to every three bytes.

use super::REGISTERS;

pub const BYTES: usize = REGISTERS * 6 / 8;
const MASK: u32 = 0x3f;

pub type Body = [u8; BYTES];

fn load(group: [u8; 3]) -> u32 {
    u32::from_le_bytes([group[0], group[1], group[2], 0])
}

fn store(group: &mut [u8; 3], bits: u32) {
    group.copy_from_slice(&bits.to_le_bytes()[..3]);
}

#[inline]
pub fn get(body: &Body, register: usize) -> u8 {
    (load(body.as_chunks().0[register / 4]) >> (register % 4 * 6) & MASK) as u8
}

/// Sets a register to `rank` if that is higher, and returns whether it was.
pub fn raise(body: &mut Body, register: usize, rank: u8) -> bool {
    let rise = rank.saturating_sub(get(body, register));
    let group = &mut body.as_chunks_mut().0[register / 4];
    store(group, load(*group) + (u32::from(rise) << (register % 4 * 6)));
    rise > 0
}

/// Raises each of `ranks` to the same register of `body`.
pub fn merge_into(ranks: &mut [u8; REGISTERS], body: &Body) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has the feature that the function is compiled for.
        return unsafe { x86::merge_into(ranks, body) };
    }
    merge_groups(ranks, body);
}

pub fn pack(ranks: &[u8; REGISTERS], body: &mut Body) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has the feature that the function is compiled for.
        return unsafe { x86::pack(ranks, body) };
    }
    pack_groups(ranks, body);
}

fn merge_groups(ranks: &mut [u8], body: &[u8]) {
    for (four, group) in ranks.as_chunks_mut::<4>().0.iter_mut().zip(body.as_chunks().0) {
        let bits = load(*group);
        *four = std::array::from_fn(|at| four[at].max((bits >> (at * 6) & MASK) as u8));
    }
}

fn pack_groups(ranks: &[u8], body: &mut [u8]) {
    for (four, group) in ranks.as_chunks::<4>().0.iter().zip(body.as_chunks_mut().0) {
        store(group, four.iter().rev().fold(0, |bits, rank| bits << 6 | u32::from(*rank)));
    }
}

/// Thirty-two registers a step. A step touches 32 bytes of the body and uses 24, so the last is left
/// to the portable code.
#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{Body, REGISTERS};

    const STEPS: usize = REGISTERS / 32 - 1;

    #[target_feature(enable = "avx2")]
    fn load(bytes: &[u8]) -> __m256i {
        // SAFETY: the slice has the 32 bytes that are read, and the load needs no alignment.
        unsafe { _mm256_loadu_si256(bytes[..32].as_ptr().cast()) }
    }

    #[target_feature(enable = "avx2")]
    fn store(bytes: &mut [u8], vector: __m256i) {
        // SAFETY: the slice has the 32 bytes that are written, and the store needs no alignment.
        unsafe { _mm256_storeu_si256(bytes[..32].as_mut_ptr().cast(), vector) }
    }

    #[target_feature(enable = "avx2")]
    pub fn merge_into(ranks: &mut [u8; REGISTERS], body: &Body) {
        let twelve_to_each_half = _mm256_setr_epi32(0, 1, 2, 2, 3, 4, 5, 5);
        let three_to_each_word =
            _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 1, 2, 2, 3, 4, 5, 5, 6, 7, 8, 8, 9, 10, 11, 11));
        let keep = |bits, mask| _mm256_and_si256(bits, _mm256_set1_epi32(mask));
        for step in 0..STEPS {
            let halves = _mm256_permutevar8x32_epi32(load(&body[step * 24..]), twelve_to_each_half);
            let groups = _mm256_shuffle_epi8(halves, three_to_each_word);
            let pairs = _mm256_or_si256(keep(groups, 0xfff), keep(_mm256_slli_epi32(groups, 4), 0xfff_0000));
            let singles = _mm256_or_si256(keep(pairs, 0x3f_003f), keep(_mm256_slli_epi32(pairs, 2), 0x3f00_3f00));
            let ranks = &mut ranks[step * 32..];
            store(ranks, _mm256_max_epu8(load(ranks), singles));
        }
        super::merge_groups(&mut ranks[STEPS * 32..], &body[STEPS * 24..]);
    }

    #[target_feature(enable = "avx2")]
    pub fn pack(ranks: &[u8; REGISTERS], body: &mut Body) {
        let three_of_each_word =
            _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, 0, 0, 0, 0));
        let twelve_of_each_half = _mm256_setr_epi32(0, 1, 2, 4, 5, 6, 0, 0);
        for step in 0..STEPS {
            // Multiplying by 1 and 64, and then by 1 and 4096, joins neighbours.
            let pairs = _mm256_maddubs_epi16(load(&ranks[step * 32..]), _mm256_set1_epi16(0x4001));
            let groups = _mm256_madd_epi16(pairs, _mm256_set1_epi32(0x1000_0001));
            let halves = _mm256_shuffle_epi8(groups, three_of_each_word);
            store(&mut body[step * 24..], _mm256_permutevar8x32_epi32(halves, twelve_of_each_half));
        }
        super::pack_groups(&ranks[STEPS * 32..], &mut body[STEPS * 24..]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_agrees_with_single_registers() {
        let mut random = fastrand::Rng::with_seed(3);
        let body: Body = std::array::from_fn(|_| random.u8(..));
        let before: [u8; REGISTERS] = std::array::from_fn(|_| random.u8(..64));
        let mut chosen = before;
        let mut portable = before;
        merge_into(&mut chosen, &body);
        merge_groups(&mut portable, &body);
        assert!((0..REGISTERS).all(|at| chosen[at] == before[at].max(get(&body, at)) && portable[at] == chosen[at]));

        let mut chosen = body;
        let mut portable = body;
        pack(&before, &mut chosen);
        pack_groups(&before, &mut portable);
        assert!(chosen == portable && (0..REGISTERS).all(|at| get(&chosen, at) == before[at]));
    }
}
