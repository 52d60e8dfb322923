//! The longest common subsequence of two strings.
//!
//! The classic table `L[i][j]`, the answer for the first `i` bytes of one string and the first `j` of the
//! other, grows by 0 or 1 along a row. So a row is kept as one bit for each `j`, and is computed from the
//! row above with an addition, 64 cells at a time.

use crate::fiber::{self, LongList};

/// A stretch of the subsequence that is unbroken in both strings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub left_start: usize,
    pub right_start: usize,
    pub len: usize,
}

/// Bit `j` of row `i` is set where `L[i][j + 1] == L[i][j]`.
struct Table {
    rows: LongList<u64>,
    row_words: usize,
}

impl Table {
    fn new(left: &[u8], right: &[u8]) -> Table {
        let row_words = right.len().div_ceil(64);
        let words = (left.len() + 1) * row_words;
        let mut rows = LongList::of(words, std::iter::repeat_n(u64::MAX, words));
        let mut carries = vec![false; left.len()];
        for (word, columns) in right.chunks(64).enumerate() {
            let mut places = [0u64; 256];
            for (bit, &byte) in columns.iter().enumerate() {
                places[usize::from(byte)] |= 1 << bit;
            }
            let mut flat = u64::MAX;
            for (i, (&byte, carry)) in fiber::stepping(left.iter().zip(&mut carries).enumerate()) {
                let matched = flat & places[usize::from(byte)];
                let (sum, carried) = flat.carrying_add(matched, *carry);
                flat = sum | (flat & !matched);
                *carry = carried;
                rows[(i + 1) * row_words + word] = flat;
            }
        }
        Table { rows, row_words }
    }

    /// Whether dropping the last of `j` bytes of the right string costs nothing against `i` bytes of the left.
    fn is_flat(&self, i: usize, j: usize) -> bool {
        (self.rows[i * self.row_words + (j - 1) / 64] >> ((j - 1) % 64)) & 1 == 1
    }
}

/// The runs of a longest common subsequence, last first. Among equals, it is the one that Redis reports.
pub fn runs(left: &[u8], right: &[u8]) -> Vec<Run> {
    let table = Table::new(left, right);
    let mut runs: Vec<Run> = Vec::new();
    let mut i = left.len();
    let mut j = right.len();
    while i > 0 && j > 0 {
        fiber::step();
        if left[i - 1] == right[j - 1] {
            let continued = runs.pop_if(|run| (run.left_start, run.right_start) == (i, j));
            i -= 1;
            j -= 1;
            runs.push(Run { left_start: i, right_start: j, len: continued.map_or(1, |run| run.len + 1) });
        } else if table.is_flat(i, j) {
            j -= 1;
        } else {
            i -= 1;
        }
    }
    runs
}
