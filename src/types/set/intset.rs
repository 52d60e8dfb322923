//! A sorted array of integers, all as wide as the widest needs.
//!
//! ```text
//! width in bytes: 2, 4 or 8 (1) | the integers, ascending, little-endian
//! ```

use crate::types::Cell;

/// Binary search narrows an intersection's search to this many bytes, and vector comparisons finish it.
const BLOCK_BYTES: usize = 64;

#[derive(Clone, Copy)]
pub(super) struct Intset<'a> {
    width: usize,
    bytes: &'a [u8],
}

/// Calls `$function::<WIDTH>`, so that each width gets a loop of its own.
macro_rules! by_width {
    ($width:expr, $function:ident($($argument:expr),*)) => {
        match $width {
            2 => $function::<2>($($argument),*),
            4 => $function::<4>($($argument),*),
            _ => $function::<8>($($argument),*),
        }
    };
}

impl<'a> Intset<'a> {
    /// No bytes at all are the empty set.
    pub fn new(packed: &'a [u8]) -> Intset<'a> {
        let (&width, bytes) = packed.split_first().unwrap_or((&2, &[]));
        Intset { width: width.into(), bytes }
    }

    pub fn len(self) -> usize {
        self.bytes.len() >> self.width.trailing_zeros()
    }

    pub fn get(self, rank: usize) -> i64 {
        by_width!(self.width, nth(self.bytes, rank))
    }

    pub fn iter(self) -> impl Iterator<Item = i64> {
        (0..self.len()).map(move |rank| self.get(rank))
    }

    /// The rank of `number`, or else the rank that it would get.
    pub fn search(self, number: i64) -> Result<usize, usize> {
        by_width!(self.width, search(self.bytes, number))
    }

    /// Keeps those of the ascending `numbers` that are in the set.
    pub fn intersect(self, numbers: &mut Vec<i64>) {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has just said that it has AVX2.
            return unsafe { self.intersect_avx2(numbers) };
        }
        by_width!(self.width, intersect(self.bytes, numbers));
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    fn intersect_avx2(self, numbers: &mut Vec<i64>) {
        by_width!(self.width, intersect(self.bytes, numbers));
    }
}

/// Inserts `number` at the rank that a search of the cell's set gave.
pub(super) fn insert(cell: &mut impl Cell, rank: usize, number: i64) {
    let set = Intset::new(super::packed(cell));
    let width = set.width;
    if set.bytes.is_empty() || width_of(number) > width {
        let mut numbers: Vec<i64> = set.iter().collect();
        numbers.insert(rank, number);
        return cell.set_packed(&pack(&numbers));
    }
    let at = 1 + rank * width;
    cell.splice(at..at, width).copy_from_slice(&number.to_le_bytes()[..width]);
}

pub(super) fn remove(cell: &mut impl Cell, rank: usize) {
    let width = Intset::new(super::packed(cell)).width;
    cell.splice(1 + rank * width..1 + (rank + 1) * width, 0);
}

/// The packed form of ascending numbers.
pub(super) fn pack(numbers: &[i64]) -> Vec<u8> {
    let (Some(&least), Some(&greatest)) = (numbers.first(), numbers.last()) else { return Vec::new() };
    let width = width_of(least).max(width_of(greatest));
    let mut packed = Vec::with_capacity(1 + numbers.len() * width);
    packed.push(width as u8);
    numbers.iter().for_each(|number| packed.extend_from_slice(&number.to_le_bytes()[..width]));
    packed
}

#[inline(always)]
fn width_of(number: i64) -> usize {
    match (i16::try_from(number), i32::try_from(number)) {
        (Ok(_), _) => 2,
        (_, Ok(_)) => 4,
        _ => 8,
    }
}

#[inline(always)]
fn decode<const WIDTH: usize>(bytes: &[u8; WIDTH]) -> i64 {
    let mut wide = [0; 8];
    wide[8 - WIDTH..].copy_from_slice(bytes);
    i64::from_le_bytes(wide) >> (8 * (8 - WIDTH))
}

fn nth<const WIDTH: usize>(bytes: &[u8], rank: usize) -> i64 {
    decode(&bytes.as_chunks::<WIDTH>().0[rank])
}

fn search<const WIDTH: usize>(bytes: &[u8], number: i64) -> Result<usize, usize> {
    bytes.as_chunks::<WIDTH>().0.binary_search_by_key(&number, decode)
}

/// Always inlined, so that it is vectorised for the instructions that its caller may use.
#[inline(always)]
fn intersect<const WIDTH: usize>(bytes: &[u8], numbers: &mut Vec<i64>) {
    let (mut blocks, tail) = bytes.as_chunks::<BLOCK_BYTES>();
    let ends_below = |block: &[u8; BLOCK_BYTES], number| nth::<WIDTH>(block, BLOCK_BYTES / WIDTH - 1) < number;
    let mut kept = 0;
    for at in 0..numbers.len() {
        let number = numbers[at];
        if blocks.first().is_some_and(|block| ends_below(block, number)) {
            blocks = &blocks[blocks.partition_point(|block| ends_below(block, number))..];
        }
        let found = match blocks.first() {
            Some(block) => holds::<WIDTH>(block, number),
            None => search::<WIDTH>(tail, number).is_ok(),
        };
        numbers[kept] = number;
        kept += usize::from(found);
    }
    numbers.truncate(kept);
}

#[inline(always)]
fn holds<const WIDTH: usize>(block: &[u8; BLOCK_BYTES], number: i64) -> bool {
    let needle: [u8; WIDTH] = std::array::from_fn(|at| number.to_le_bytes()[at]);
    let mut found = false;
    for candidate in block.as_chunks::<WIDTH>().0 {
        found |= *candidate == needle;
    }
    found & (width_of(number) <= WIDTH)
}
