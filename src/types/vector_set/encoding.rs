//! How a vector is stored, and how far apart two are.
//!
//! ```text
//! record       components | length: f32 | range: f32
//! components   of the vector scaled to a length of one: little-endian floats, signed bytes, or a bit for each sign
//! range        for bytes, the component that 127 stands for
//! ```
//!
//! Each rounding is Redis's, so that both servers store the same bytes for a vector.

use super::kernels;

pub const MAX_DIMENSION: usize = 1 << 16;
const TRAILER_BYTES: usize = 8;
const BYTE_RANGE: f32 = 127.0;
/// The distance between opposites.
const FARTHEST: f32 = 2.0;

/// The numbers are those in files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantization {
    Floats = 0,
    Bytes = 1,
    Bits = 2,
}

impl Quantization {
    pub const ALL: [Quantization; 3] = [Quantization::Floats, Quantization::Bytes, Quantization::Bits];

    pub fn name(self) -> &'static str {
        match self {
            Quantization::Floats => "f32",
            Quantization::Bytes => "int8",
            Quantization::Bits => "bin",
        }
    }
}

/// The parts of a record.
#[derive(Clone, Copy)]
pub struct Vector<'a> {
    pub components: &'a [u8],
    pub length: f32,
    pub range: f32,
}

impl<'a> Vector<'a> {
    #[inline]
    pub(super) fn of(record: &'a [u8]) -> Vector<'a> {
        let (components, trailer) = record.split_last_chunk::<TRAILER_BYTES>().expect("a record has a trailer");
        let floats = trailer.as_chunks().0;
        Vector { components, length: f32::from_le_bytes(floats[0]), range: f32::from_le_bytes(floats[1]) }
    }

    pub(super) fn to_record(self) -> Vec<u8> {
        [self.components, &self.length.to_le_bytes(), &self.range.to_le_bytes()].concat()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Encoding {
    /// From 1 to [`MAX_DIMENSION`].
    pub dimension: usize,
    pub quantization: Quantization,
}

impl Encoding {
    pub(super) fn component_bytes(self) -> usize {
        match self.quantization {
            Quantization::Floats => self.dimension * size_of::<f32>(),
            Quantization::Bytes => self.dimension,
            Quantization::Bits => self.dimension.div_ceil(64) * size_of::<u64>(),
        }
    }

    pub(super) fn record_bytes(self) -> usize {
        self.component_bytes() + TRAILER_BYTES
    }

    /// What one distance takes, in the steps of a fiber.
    pub(super) fn steps_per_distance(self) -> usize {
        1 + self.component_bytes() / 128
    }

    pub(super) fn encode(self, values: &[f32]) -> Vec<u8> {
        assert_eq!(values.len(), self.dimension);
        let length = length_of(values);
        let unit: Vec<f32> = values.iter().map(|value| value / length).collect();
        let mut range = 0.0;
        let components: Vec<u8> = match self.quantization {
            Quantization::Floats => unit.iter().flat_map(|value| value.to_le_bytes()).collect(),
            Quantization::Bytes => {
                range = unit.iter().fold(0.0, |range, value| value.abs().max(range));
                let scale = BYTE_RANGE / range;
                unit.iter().map(|value| (value * scale).round() as i8 as u8).collect()
            }
            Quantization::Bits => unit.chunks(64).flat_map(|values| signs_of(values).to_le_bytes()).collect(),
        };
        Vector { components: &components, length, range }.to_record()
    }

    /// About the values that were encoded. Of bits, only the signs are left.
    pub fn decode(self, vector: Vector) -> Vec<f32> {
        let Vector { components, length, range } = vector;
        match self.quantization {
            Quantization::Floats => {
                components.as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes) * length).collect()
            }
            Quantization::Bytes => {
                components.iter().map(|&byte| f32::from(byte as i8) * range / BYTE_RANGE * length).collect()
            }
            Quantization::Bits => {
                let is_positive = |index: usize| components[index / 8] & (1 << (index % 8)) != 0;
                (0..self.dimension).map(|index| if is_positive(index) { 1.0 } else { -1.0 }).collect()
            }
        }
    }

    /// One less the cosine of two records: from 0 to 2, but for rounding, and never NaN.
    #[inline]
    pub(super) fn distance(self, left: &[u8], right: &[u8]) -> f32 {
        let (left, right) = (Vector::of(left), Vector::of(right));
        let distance = match self.quantization {
            Quantization::Floats => 1.0 - kernels::dot_floats(left.components, right.components),
            Quantization::Bytes => {
                let scale = (left.range / BYTE_RANGE) * (right.range / BYTE_RANGE);
                (1.0 - kernels::dot_bytes(left.components, right.components) as f32 * scale).clamp(0.0, FARTHEST)
            }
            Quantization::Bits => {
                kernels::differing_bits(left.components, right.components) as f32 * FARTHEST / self.dimension as f32
            }
        };
        if distance.is_nan() { FARTHEST } else { distance }
    }
}

/// The Euclidean length, or one for a vector that has none. The squares are summed in fours, to round as Redis does.
fn length_of(values: &[f32]) -> f32 {
    let (fours, rest) = values.as_chunks::<4>();
    let squares = |values: &[f32]| values.iter().map(|value| value * value).sum::<f32>();
    let sum: f32 = fours.iter().map(|four| squares(four)).chain(rest.chunks(1).map(squares)).sum();
    if sum == 0.0 { 1.0 } else { sum.sqrt() }
}

/// A bit for each of up to 64 values, which is set if that is positive.
fn signs_of(values: &[f32]) -> u64 {
    values.iter().enumerate().fold(0, |signs, (bit, &value)| signs | u64::from(value > 0.0) << bit)
}
