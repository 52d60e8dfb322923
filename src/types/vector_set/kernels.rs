//! The inner loops of a search.
//!
//! Each is written once, in plain Rust. On x86-64 it is also compiled for the vector extensions that the baseline
//! lacks, and the processor picks at run time. ARM64's baseline has its vectors already.
//!
//! Every version gives the same bits, so a replica builds its master's graph on any processor.

/// Declares a function that runs its twin in [`portable`] with the first set of features that the processor has.
macro_rules! dispatched {
    ($(#[$doc:meta])* $name:ident -> $result:ty, $([$($feature:tt),+]),+) => {
        $(#[$doc])*
        #[inline]
        pub fn $name(left: &[u8], right: &[u8]) -> $result {
            $(
                #[cfg(target_arch = "x86_64")]
                if $(is_x86_feature_detected!($feature))&&+ {
                    $(#[target_feature(enable = $feature)])+
                    fn compiled(left: &[u8], right: &[u8]) -> $result {
                        portable::$name(left, right)
                    }
                    // SAFETY: the processor has the features that the function is compiled for.
                    return unsafe { compiled(left, right) };
                }
            )+
            portable::$name(left, right)
        }
    };
}

dispatched! {
    /// The dot product of two vectors of little-endian floats.
    dot_floats -> f32, ["avx512f"], ["avx2"]
}

dispatched! {
    /// The dot product of two vectors of up to 65,536 signed bytes.
    dot_bytes -> i32, ["avx512bw"], ["avx2"]
}

dispatched! {
    /// In how many bits two vectors of whole 64-bit words differ.
    differing_bits -> u32, ["avx512vpopcntdq", "popcnt"], ["popcnt"]
}

mod portable {
    /// The order of a sum of floats is fixed by this, and not by the width of a register.
    const LANES: usize = 32;

    #[inline(always)]
    pub fn dot_floats(left: &[u8], right: &[u8]) -> f32 {
        let product = |left: &[u8; 4], right: &[u8; 4]| f32::from_le_bytes(*left) * f32::from_le_bytes(*right);
        let (left_blocks, left_rest) = left.as_chunks().0.as_chunks::<LANES>();
        let (right_blocks, right_rest) = right.as_chunks().0.as_chunks::<LANES>();
        let mut sums = [0.0; LANES];
        for (left, right) in left_blocks.iter().zip(right_blocks) {
            for lane in 0..LANES {
                sums[lane] += product(&left[lane], &right[lane]);
            }
        }
        left_rest.iter().zip(right_rest).fold(total(&sums), |sum, (left, right)| sum + product(left, right))
    }

    /// If this is inlined, the compiler shapes the loop that makes the sums after it, and vectorises that badly.
    #[inline(never)]
    fn total(sums: &[f32; LANES]) -> f32 {
        let mut quarters = [0.0; 4];
        for group in sums.as_chunks::<4>().0 {
            for lane in 0..4 {
                quarters[lane] += group[lane];
            }
        }
        (quarters[0] + quarters[2]) + (quarters[1] + quarters[3])
    }

    #[inline(always)]
    pub fn dot_bytes(left: &[u8], right: &[u8]) -> i32 {
        left.iter().zip(right).map(|(&left, &right)| i32::from(left as i8) * i32::from(right as i8)).sum()
    }

    #[inline(always)]
    pub fn differing_bits(left: &[u8], right: &[u8]) -> u32 {
        let pairs = left.as_chunks().0.iter().zip(right.as_chunks().0);
        pairs.map(|(left, right)| (u64::from_ne_bytes(*left) ^ u64::from_ne_bytes(*right)).count_ones()).sum()
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn kernels_agree_with_their_twins(pairs in vec((-1f32..1.0, -1f32..1.0), 0..200)) {
            let left: Vec<u8> = pairs.iter().flat_map(|pair| pair.0.to_le_bytes()).collect();
            let right: Vec<u8> = pairs.iter().flat_map(|pair| pair.1.to_le_bytes()).collect();
            let dot = super::dot_floats(&left, &right);
            prop_assert_eq!(dot.to_bits(), super::portable::dot_floats(&left, &right).to_bits());
            prop_assert!((dot - pairs.iter().map(|pair| pair.0 * pair.1).sum::<f32>()).abs() < 1e-3);
            prop_assert_eq!(super::dot_bytes(&left, &right), super::portable::dot_bytes(&left, &right));
            prop_assert_eq!(super::differing_bits(&left, &right), super::portable::differing_bits(&left, &right));
        }
    }
}
