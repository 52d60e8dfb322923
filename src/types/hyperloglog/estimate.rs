//! From registers to a count, by the estimator in Ertl's "New cardinality estimation algorithms for
//! HyperLogLog sketches" (2017). It needs only how many registers have each rank.

use super::{RANK_BITS, REGISTERS};

pub type Histogram = [u32; 64];

pub fn from_ranks(ranks: &[u8; REGISTERS]) -> u64 {
    // Neighbours often have one rank. Counting them apart keeps each increment from waiting for the last.
    let mut lanes = [[0; 64]; 8];
    for eight in ranks.as_chunks::<8>().0 {
        for (lane, rank) in lanes.iter_mut().zip(eight) {
            lane[usize::from(rank % 64)] += 1;
        }
    }
    from_histogram(&std::array::from_fn(|rank| lanes.iter().map(|lane| lane[rank]).sum()))
}

/// The estimate, which is at most `i64::MAX`.
pub fn from_histogram(histogram: &Histogram) -> u64 {
    const ALPHA: f64 = std::f64::consts::LOG2_E / 2.0;
    let registers = REGISTERS as f64;
    let unset = f64::from(histogram[0]);
    let saturated = f64::from(histogram[RANK_BITS as usize + 1]);
    let top = registers * tau((registers - saturated) / registers);
    let sum = histogram[1..=RANK_BITS as usize].iter().rev().fold(top, |sum, count| (sum + f64::from(*count)) * 0.5);
    (ALPHA * registers * registers / (sum + registers * sigma(unset / registers))).round() as i64 as u64
}

/// Adds terms to `sum` until they are too small to change it.
fn converge(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

/// The correction for the share of registers that are still zero.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let mut power = share;
    let mut weight = 0.5;
    converge(share, || {
        power = power * power;
        weight *= 2.0;
        power * weight
    })
}

/// The correction for the share of registers that can still rise.
fn tau(share: f64) -> f64 {
    if share == 0.0 {
        return 0.0;
    }
    let mut root = share;
    let mut weight = 1.0;
    let sum = converge(1.0 - share, || {
        root = root.sqrt();
        weight *= 0.5;
        -(1.0 - root) * (1.0 - root) * weight
    });
    sum / 3.0
}
