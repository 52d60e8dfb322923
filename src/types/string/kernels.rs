//! The inner loops of the bitmap commands.
//!
//! Each is written once, in plain Rust. On x86-64 it is also compiled for the vector extensions that
//! the baseline lacks, and the processor picks at run time. ARM64's baseline has its vectors already.

/// The number of bits that are set.
pub fn count_ones(bytes: &[u8]) -> u64 {
    #[cfg(target_arch = "x86_64")]
    {
        if is_x86_feature_detected!("avx512vpopcntdq") {
            // SAFETY: the processor has the feature that the function is compiled for.
            return unsafe { x86::count_ones_avx512(bytes) };
        }
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt") {
            // SAFETY: the processor has the features that the function is compiled for.
            return unsafe { x86::count_ones_avx2(bytes) };
        }
    }
    portable::count_ones(bytes)
}

/// Replaces each byte of `target` with `merge` of it and the same byte of `source`, which is padded with zeros.
pub fn merge_into(target: &mut [u8], source: &[u8], merge: impl Fn(u8, u8) -> u8) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has the feature that the function is compiled for.
        return unsafe { x86::merge_into_avx2(target, source, merge) };
    }
    portable::merge_into(target, source, merge);
}

/// The index of the first byte that is not `filler`.
pub fn first_other_than(filler: u8, bytes: &[u8]) -> Option<usize> {
    // A block is tested with no branch inside it, which every baseline vectorises.
    const BLOCK_BYTES: usize = 64;
    let all_filler = |block: &&[u8; BLOCK_BYTES]| block.iter().fold(0, |odd, byte| odd | (byte ^ filler)) == 0;
    let skipped = bytes.as_chunks().0.iter().take_while(all_filler).count() * BLOCK_BYTES;
    bytes[skipped..].iter().position(|&byte| byte != filler).map(|index| skipped + index)
}

mod portable {
    #[inline(always)]
    pub fn count_ones(bytes: &[u8]) -> u64 {
        let (words, tail) = bytes.as_chunks();
        let mut ones = 0;
        for word in words {
            ones += u64::from(u64::from_ne_bytes(*word).count_ones());
        }
        ones + tail.iter().map(|byte| u64::from(byte.count_ones())).sum::<u64>()
    }

    #[inline(always)]
    pub fn merge_into(target: &mut [u8], source: &[u8], merge: impl Fn(u8, u8) -> u8) {
        let (paired, alone) = target.split_at_mut(source.len().min(target.len()));
        for (byte, other) in paired.iter_mut().zip(source) {
            *byte = merge(*byte, *other);
        }
        for byte in alone {
            *byte = merge(*byte, 0);
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use super::portable;

    #[target_feature(enable = "avx512vpopcntdq")]
    pub fn count_ones_avx512(bytes: &[u8]) -> u64 {
        portable::count_ones(bytes)
    }

    #[target_feature(enable = "avx2,popcnt")]
    pub fn count_ones_avx2(bytes: &[u8]) -> u64 {
        portable::count_ones(bytes)
    }

    #[target_feature(enable = "avx2")]
    pub fn merge_into_avx2(target: &mut [u8], source: &[u8], merge: impl Fn(u8, u8) -> u8) {
        portable::merge_into(target, source, merge);
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn kernels_agree_with_their_twins(left in vec(any::<u8>(), 0..300), right in vec(any::<u8>(), 0..300)) {
            prop_assert_eq!(super::count_ones(&left), super::portable::count_ones(&left));
            let mut chosen = left.clone();
            let mut portable = left;
            super::merge_into(&mut chosen, &right, |a, b| a & !b);
            super::portable::merge_into(&mut portable, &right, |a, b| a & !b);
            prop_assert_eq!(chosen, portable);
        }
    }
}
