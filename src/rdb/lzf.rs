//! LZF, the compression of long strings.
//!
//! | bits | meaning |
//! |---|---|
//! | `000LLLLL` | L + 1 literal bytes follow |
//! | `LLLDDDDD DDDDDDDD` | repeat L + 2 bytes from D + 1 back |
//! | `111DDDDD LLLLLLLL DDDDDDDD` | repeat L + 9 bytes from D + 1 back |

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MAX_REPEAT: usize = 264;
const TABLE_BITS: u32 = 12;

/// The longest string that is compressed. A string's compressed length comes first, so it is one slice of work.
pub const MAX_INPUT: usize = 1 << 16;

/// The string, if `input` expands to exactly `len` bytes, and those are no more than a request could bring.
pub fn decompress(input: &[u8], len: u64) -> Option<Vec<u8>> {
    expand(input, len, usize::MAX, |_| ())
}

/// The same, but it gives the string to `take` a piece at a time, and never more than `len` bytes in all.
pub fn decompress_in_pieces(input: &[u8], len: u64, mut take: impl FnMut(&[u8])) -> Option<()> {
    const PIECE_BYTES: usize = 256 << 10;
    let last = expand(input, len, PIECE_BYTES, &mut take)?;
    take(&last);
    Some(())
}

/// Whenever it holds `max_held_bytes`, it spills all that no repeat can refer to. Returns what it holds at the end.
fn expand(mut input: &[u8], len: u64, max_held_bytes: usize, mut spill: impl FnMut(&[u8])) -> Option<Vec<u8>> {
    let mut len =
        u32::try_from(len).ok().map(|len| len as usize).filter(|len| len / (MAX_REPEAT / 3) <= input.len())?;
    let mut out = Vec::with_capacity(len.min(MAX_INPUT + input.len()).min(max_held_bytes));
    while let Some(&control) = input.split_off_first() {
        if out.len() >= max_held_bytes {
            let spilled = out.len() - MAX_DISTANCE;
            len = len.checked_sub(spilled)?;
            spill(&out[..spilled]);
            out.drain(..spilled);
        }
        let control = usize::from(control);
        if control < MAX_LITERALS {
            out.extend_from_slice(input.split_off(..control + 1)?);
            continue;
        }
        let extra = if control >> 5 == 7 { *input.split_off_first()? } else { 0 };
        let distance = ((control & 31) << 8 | usize::from(*input.split_off_first()?)) + 1;
        let start = out.len().checked_sub(distance)?;
        let end = Some(out.len() + (control >> 5) + usize::from(extra) + 2).filter(|&end| end <= len)?;
        while out.len() < end {
            out.extend_from_within(start..out.len().min(start + end - out.len()));
        }
    }
    (out.len() == len).then_some(out)
}

pub struct Compressor {
    /// Where each hash of four bytes was last seen. Entries left by earlier strings fail the comparison of
    /// bytes, so clearing them, which would cost more than compressing a short string, is not needed.
    seen: Box<[u16; 1 << TABLE_BITS]>,
    out: Vec<u8>,
}

impl Default for Compressor {
    fn default() -> Compressor {
        Compressor { seen: Box::new([0; _]), out: Vec::new() }
    }
}

impl Compressor {
    /// The compressed form, if it saves more than its longer header costs.
    pub fn compress(&mut self, input: &[u8]) -> Option<&[u8]> {
        debug_assert!(input.len() <= MAX_INPUT);
        self.out.clear();
        let mut at = 0;
        let mut written = 0;
        while let Some(word) = input.get(at..).and_then(<[u8]>::first_chunk::<4>) {
            let hash = u32::from_le_bytes(*word).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let earlier = usize::from(std::mem::replace(&mut self.seen[hash as usize], at as u16));
            if earlier >= at || at - earlier > MAX_DISTANCE || input[earlier..earlier + 4] != *word {
                // The longer nothing repeats, the longer the strides: random bytes cost little.
                at += 1 + (at - written) / 16;
                continue;
            }
            let len = input[earlier..].iter().zip(&input[at..]).take(MAX_REPEAT).take_while(|(a, b)| a == b).count();
            self.push_literals(&input[written..at]);
            self.push_repeat(len, at - earlier);
            at += len;
            written = at;
        }
        if written == 0 {
            return None;
        }
        self.push_literals(&input[written..]);
        (self.out.len() + 4 < input.len()).then_some(&self.out)
    }

    fn push_literals(&mut self, literals: &[u8]) {
        for run in literals.chunks(MAX_LITERALS) {
            self.out.push(run.len() as u8 - 1);
            self.out.extend_from_slice(run);
        }
    }

    fn push_repeat(&mut self, len: usize, distance: usize) {
        let [high, low] = (distance as u16 - 1).to_be_bytes();
        match len.checked_sub(9) {
            None => self.out.extend([(len as u8 - 2) << 5 | high, low]),
            Some(extra) => self.out.extend([7 << 5 | high, extra as u8, low]),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_run_shrinks_and_a_false_length_is_refused() {
        let compressed = Compressor::default().compress(&[7; MAX_INPUT]).unwrap().to_vec();
        assert!(compressed.len() < 1000);
        assert_eq!(decompress(&compressed, MAX_INPUT as u64).unwrap(), [7; MAX_INPUT]);
        for len in [0, MAX_INPUT as u64 - 1, MAX_INPUT as u64 + 1, u64::MAX] {
            assert_eq!(decompress(&compressed, len), None);
        }
    }

    #[test]
    fn no_string_expands_to_four_gigabytes() {
        let repeats = (1 << 32) / MAX_REPEAT + 1;
        let bomb = [&b"\0a"[..], &[0xe0, 0xff, 0].repeat(repeats)].concat();
        assert!(decompress(&bomb, 1 + (repeats * MAX_REPEAT) as u64).is_none());
    }

    proptest! {
        #[test]
        fn strings_survive_one_compressor(strings in prop::collection::vec(prop::collection::vec(0..3u8, 0..700), 1..4)) {
            let mut compressor = Compressor::default();
            for string in strings {
                if let Some(compressed) = compressor.compress(&string) {
                    prop_assert_eq!(decompress(compressed, string.len() as u64), Some(string));
                }
            }
        }
    }
}
