//! The compressed chunks of RedisTimeSeries's files: Gorilla (Pelkonen et al., 2015), least significant bit first.
//!
//! The first sample stands apart from the bits. Each later one is a time and then a value:
//!
//! | bits | meaning |
//! |---|---|
//! | up to six ones, ended by a zero if fewer; a number of the width that they pick | the change of the interval |
//! | `0` | the value is the same |
//! | `10`, the bits of the last window | its XOR with the last value has no others |
//! | `11`, 5 bits, 6 bits, the bits of a new window | the same, after the zeros above it and its width less one |

use super::Sample;
use super::bits::{BitReader, BitString};

/// By the number of ones that come first.
const INTERVAL_WIDTHS: [u32; 7] = [0, 5, 8, 11, 15, 32, 64];

/// What the coding of a sample takes from those before it. A file has it as it is after a chunk's last sample.
pub struct Coder {
    pub previous: Sample,
    pub interval_ms: i64,
    /// The bits on either side of the window.
    pub leading: u32,
    pub trailing: u32,
}

impl Coder {
    pub fn after(first: Sample) -> Coder {
        Coder { previous: first, interval_ms: 0, leading: 32, trailing: 32 }
    }

    fn window_width(&self) -> u32 {
        64 - self.leading - self.trailing
    }

    pub fn encode(&mut self, sample: Sample, bits: &mut BitString) {
        let interval_ms = (sample.time_ms - self.previous.time_ms) as i64;
        let change = interval_ms - self.interval_ms;
        let low_bits = |width: u32| change.cast_unsigned() & u64::MAX.unbounded_shr(64 - width);
        let ones = INTERVAL_WIDTHS.iter().take_while(|&&width| with_sign(low_bits(width), width) != change).count();
        bits.push((1 << ones) - 1, 6.min(ones as u32 + 1));
        bits.push(low_bits(INTERVAL_WIDTHS[ones]), INTERVAL_WIDTHS[ones]);
        self.encode_difference(sample.value.to_bits() ^ self.previous.value.to_bits(), bits);
        self.previous = sample;
        self.interval_ms = interval_ms;
    }

    fn encode_difference(&mut self, difference: u64, bits: &mut BitString) {
        /// What it costs to describe a window.
        const WINDOW_BITS: u32 = 11;
        if difference == 0 {
            return bits.push(0, 1);
        }
        let leading = difference.leading_zeros().min(31);
        let trailing = difference.trailing_zeros();
        let width = 64 - leading - trailing;
        if leading >= self.leading && trailing >= self.trailing && self.window_width() < width + WINDOW_BITS {
            bits.push(0b01, 2);
        } else {
            bits.push((0b11 | leading << 2 | (width - 1) << 7).into(), 2 + WINDOW_BITS);
            self.leading = leading;
            self.trailing = trailing;
        }
        bits.push(difference >> self.trailing, self.window_width());
    }

    /// It fails for bits that no encoder writes, and at their end.
    pub fn decode(&mut self, bits: &mut BitReader) -> Option<Sample> {
        let width = INTERVAL_WIDTHS[(0..6).take_while(|_| bits.take_flag()).count()];
        self.interval_ms = self.interval_ms.wrapping_add(with_sign(bits.take(width), width));
        self.previous.time_ms = self.previous.time_ms.wrapping_add_signed(self.interval_ms);
        if bits.take_flag() {
            if bits.take_flag() {
                self.leading = bits.take(5) as u32;
                self.trailing = (63 - self.leading).checked_sub(bits.take(6) as u32)?;
            }
            let difference = bits.take(self.window_width()) << self.trailing;
            self.previous.value = f64::from_bits(self.previous.value.to_bits() ^ difference);
        }
        (!bits.is_past_end()).then_some(self.previous)
    }
}

/// The number that `width` bits stand for in two's complement.
fn with_sign(bits: u64, width: u32) -> i64 {
    bits.unbounded_shl(64 - width).cast_signed().unbounded_shr(64 - width)
}
