//! A run of samples, compressed without loss.
//!
//! Timestamps are coded as in Gorilla (Pelkonen et al., 2015), by how much the interval changed. Gorilla's XOR
//! does badly on decimals such as 21.3, which is what most sensors report, so a value that is a short decimal is
//! coded as a step in its last digit. In the order that the bits are read:
//!
//! | bits | meaning |
//! |---|---|
//! | `0`, or `1` and a signed number | the interval is the same, or has changed by so much; then one of: |
//! | `0` | the value is the same |
//! | `10`, a signed number | it has moved by so many units of the last decimal place |
//! | `110`, 3 bits, a signed number | the same, with a new number of decimal places |
//! | `111`, 6 bits, a sized number | its XOR with the last value: the trailing zeros, and the rest |
//!
//! A chunk that is not to be compressed has 64 bits for each time and each value.

use super::Sample;
use super::bits::{BitReader, BitString};

/// Bounds the work of a change in the middle of a chunk, which codes it anew.
pub const MAX_SAMPLES: usize = 1024;

const POWERS_OF_TEN: [f64; 8] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7];

#[derive(Clone)]
pub struct Chunk {
    /// Every sample but the last.
    bits: BitString,
    context: CodingState,
    len: usize,
    first_ms: u64,
    /// Kept plain, so that reading or replacing the newest sample decodes nothing.
    pub last: Sample,
}

impl Chunk {
    pub fn new(sample: Sample, is_compressed: bool) -> Chunk {
        let context = CodingState::at(sample.time_ms, is_compressed);
        Chunk { bits: BitString::default(), context, len: 1, first_ms: sample.time_ms, last: sample }
    }

    /// The chunk of samples that are in order, unless there are none.
    pub fn of(samples: &[Sample], is_compressed: bool) -> Option<Chunk> {
        let (first, rest) = samples.split_first()?;
        let mut chunk = Chunk::new(*first, is_compressed);
        rest.iter().for_each(|sample| chunk.push(*sample));
        chunk.seal();
        Some(chunk)
    }

    /// The samples of the compressed chunk with these parts, in whatever order the bits say.
    pub fn unpack(len: u64, first_ms: u64, bytes: &[u8], last: Sample) -> Option<Vec<Sample>> {
        let coded =
            len.checked_sub(1).filter(|&coded| coded < MAX_SAMPLES as u64 && coded / 4 <= bytes.len() as u64)?;
        Some(decode(CodingState::at(first_ms, true), bytes, coded as usize).chain([last]).collect())
    }

    pub fn is_compressed(&self) -> bool {
        self.context.is_compressed
    }

    pub fn sample_count(&self) -> usize {
        self.len
    }

    pub fn first_ms(&self) -> u64 {
        self.first_ms
    }

    pub fn bytes(&self) -> &[u8] {
        self.bits.bytes()
    }

    pub fn memory(&self) -> usize {
        size_of::<Chunk>() + self.bits.capacity_bytes()
    }

    /// Appends a sample that is later than the last.
    pub fn push(&mut self, sample: Sample) {
        self.context.encode(std::mem::replace(&mut self.last, sample), &mut self.bits);
        self.len += 1;
    }

    /// Gives back the room that was kept for more samples.
    pub fn seal(&mut self) {
        self.bits.shrink_to_fit();
    }

    pub fn samples(&self) -> Vec<Sample> {
        let start = CodingState::at(self.first_ms, self.is_compressed());
        decode(start, self.bytes(), self.len - 1).chain([self.last]).collect()
    }
}

fn decode(mut context: CodingState, bytes: &[u8], count: usize) -> impl Iterator<Item = Sample> {
    let mut bits = BitReader::new(bytes);
    (0..count).map(move |_| context.decode(&mut bits))
}

/// What the coding of a sample takes from those before it.
#[derive(Clone)]
struct CodingState {
    previous: Sample,
    interval_ms: i64,
    places: u8,
    is_compressed: bool,
}

impl CodingState {
    fn at(time_ms: u64, is_compressed: bool) -> CodingState {
        CodingState { previous: Sample { time_ms, value: 0.0 }, interval_ms: 0, places: 0, is_compressed }
    }

    fn encode(&mut self, sample: Sample, bits: &mut BitString) {
        if !self.is_compressed {
            bits.push(sample.time_ms, 64);
            return bits.push(sample.value.to_bits(), 64);
        }
        let interval_ms = (sample.time_ms - self.previous.time_ms) as i64;
        bits.push((interval_ms != self.interval_ms).into(), 1);
        if interval_ms != self.interval_ms {
            bits.push_signed(interval_ms - self.interval_ms);
        }
        self.encode_value(sample.value, bits);
        self.previous = sample;
        self.interval_ms = interval_ms;
    }

    fn encode_value(&mut self, value: f64, bits: &mut BitString) {
        let difference = value.to_bits() ^ self.previous.value.to_bits();
        if difference == 0 {
            return bits.push(0, 1);
        }
        let step_at = |places| {
            let units = to_units(value, places);
            let is_exact = from_units(units, places).to_bits() == value.to_bits();
            is_exact.then(|| (places, units.wrapping_sub(to_units(self.previous.value, places))))
        };
        // A long step is worth a look for fewer places, or one odd value would widen all that follow it.
        let short_step = step_at(self.places).filter(|(_, step)| step.unsigned_abs() < 128);
        let Some((places, step)) = short_step.or_else(|| (0..POWERS_OF_TEN.len() as u8).find_map(step_at)) else {
            bits.push(0b111 | u64::from(difference.trailing_zeros()) << 3, 9);
            return bits.push_sized(difference >> difference.trailing_zeros());
        };
        if places == self.places {
            bits.push(0b01, 2);
        } else {
            bits.push(0b011 | u64::from(places) << 3, 6);
            self.places = places;
        }
        bits.push_signed(step);
    }

    fn decode(&mut self, bits: &mut BitReader) -> Sample {
        if !self.is_compressed {
            return Sample { time_ms: bits.take(64), value: f64::from_bits(bits.take(64)) };
        }
        if bits.take_flag() {
            self.interval_ms = self.interval_ms.wrapping_add(bits.take_signed());
        }
        self.previous.time_ms = self.previous.time_ms.wrapping_add_signed(self.interval_ms);
        if bits.take_flag() {
            self.previous.value = self.decode_change(bits);
        }
        self.previous
    }

    fn decode_change(&mut self, bits: &mut BitReader) -> f64 {
        if bits.take_flag() {
            if bits.take_flag() {
                let zeros = bits.take(6);
                return f64::from_bits(self.previous.value.to_bits() ^ bits.take_sized() << zeros);
            }
            self.places = bits.take(3) as u8;
        }
        from_units(to_units(self.previous.value, self.places).wrapping_add(bits.take_signed()), self.places)
    }
}

fn to_units(value: f64, places: u8) -> i64 {
    (value * POWERS_OF_TEN[usize::from(places)] + 0.5f64.copysign(value)) as i64
}

fn from_units(units: i64, places: u8) -> f64 {
    units as f64 / POWERS_OF_TEN[usize::from(places)]
}
