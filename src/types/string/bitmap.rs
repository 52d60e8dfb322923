//! A string as an array of bits. Bit 0 is the most significant bit of the first byte.

use std::ops::Range;

use super::chunked::{CHUNK_BYTES, Span};
use super::kernels::{count_ones, first_other_than, merge_into};
use super::{Chunked, Text};
use crate::fiber;
use crate::types::{Cell, Holder, Stored, Value};

/// How `BITOP` combines its sources.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BitOperator {
    And,
    Or,
    Xor,
    /// Not in the first source.
    Not,
    /// In the first source, and in none of the others.
    Diff,
    /// In one of the others, and not in the first.
    Diff1,
    /// In the first source, and in one of the others.
    AndOr,
    /// In exactly one source.
    One,
}

/// Where a field of up to 64 bits lies in the bytes that it touches, read as one big-endian number.
struct Window {
    bytes: Range<usize>,
    shift: u32,
    mask: u128,
}

impl Window {
    fn new(offset: u64, width: u32) -> Window {
        let end = offset + u64::from(width);
        let shift = u128::BITS - (offset % 8) as u32 - width;
        Window { bytes: (offset / 8) as usize..end.div_ceil(8) as usize, shift, mask: ((1 << width) - 1) << shift }
    }

    fn read(&self, text: &Text<impl Holder>) -> u128 {
        let mut bytes = [0; size_of::<u128>()];
        text.read_at(self.bytes.start, &mut bytes[..self.bytes.len()]);
        u128::from_be_bytes(bytes)
    }
}

/// Splits a range of bits into those before its whole bytes, the whole bytes, and the bits after them.
fn split_at_bytes(bits: Range<u64>) -> (Range<u64>, Range<usize>, Range<u64>) {
    let head_end = bits.start.next_multiple_of(8).min(bits.end);
    let tail_start = (bits.end / 8 * 8).max(head_end);
    (bits.start..head_end, (head_end / 8) as usize..(tail_start / 8) as usize, tail_start..bits.end)
}

impl<C: Holder> Text<C> {
    /// Bits beyond the end of the string are clear.
    #[inline]
    pub fn bit(&self, offset: u64) -> bool {
        let index = (offset / 8) as usize;
        let byte = self.block(index / CHUNK_BYTES).get(index % CHUNK_BYTES);
        byte.is_some_and(|byte| byte & (0x80 >> (offset % 8)) != 0)
    }

    /// The unsigned number in the `width` bits from `offset` on. The width is 1 to 64.
    pub fn field(&self, offset: u64, width: u32) -> u64 {
        let window = Window::new(offset, width);
        ((window.read(self) & window.mask) >> window.shift) as u64
    }

    /// How many of `bits`, which lie within the string, are set.
    pub fn count_ones(&self, bits: Range<u64>) -> u64 {
        let (head, bytes, tail) = split_at_bytes(bits);
        let stored = self.spans(bytes).filter(|span| !matches!(span, Span::Zeros(_)));
        let loose = head.chain(tail).filter(|&offset| self.bit(offset));
        stored.map(|span| count_ones(span.bytes())).sum::<u64>() + loose.count() as u64
    }

    /// The first of `bits`, which lie within the string, that equals `wanted`.
    pub fn find_bit(&self, wanted: bool, bits: Range<u64>) -> Option<u64> {
        let (head, bytes, tail) = split_at_bytes(bits);
        let find = |mut bits: Range<u64>| bits.find(|&offset| self.bit(offset) == wanted);
        let in_bytes = || {
            let start = self.first_byte_other_than(if wanted { 0 } else { 0xff }, bytes)? as u64 * 8;
            find(start..start + 8)
        };
        find(head).or_else(in_bytes).or_else(|| find(tail))
    }

    fn first_byte_other_than(&self, filler: u8, range: Range<usize>) -> Option<usize> {
        let mut offset = range.start;
        for span in self.spans(range) {
            let len = span.len();
            let known_filler = filler == 0 && matches!(span, Span::Zeros(_));
            if !known_filler && let Some(index) = first_other_than(filler, span.bytes()) {
                return Some(offset + index);
            }
            offset += len;
        }
        None
    }

    /// What is stored of the `index`th [`CHUNK_BYTES`] of the string. The rest of them are zero.
    #[inline]
    fn block(&self, index: usize) -> &[u8] {
        match self.0.stored() {
            Stored::Packed(bytes) => bytes.chunks(CHUNK_BYTES).nth(index).unwrap_or_default(),
            Stored::Boxed(object) => object.cast::<Chunked>().chunk(index).map_or(&[], |chunk| chunk),
        }
    }
}

impl<C: Cell> Text<C> {
    /// Stores the low `width` bits of `value` from `offset` on, growing the string to hold them.
    pub fn set_field(&mut self, offset: u64, width: u32, value: u64) {
        let window = Window::new(offset, width);
        let merged = (window.read(self) & !window.mask) | ((u128::from(value) << window.shift) & window.mask);
        self.write_at(window.bytes.start, &merged.to_be_bytes()[..window.bytes.len()]);
    }
}

impl BitOperator {
    /// Combines strings, the shorter ones padded with zeros, a chunk at a time so that the work stays in cache.
    pub fn apply<C: Holder>(self, first: &Text<C>, others: &[Text<C>]) -> Value {
        let len = others.iter().map(Text::len).fold(first.len(), usize::max);
        let mut result = Text(Value::default());
        result.grow_to(len);
        let mut buffer = vec![0; len.min(CHUNK_BYTES)];
        for (index, offset) in (0..len).step_by(CHUNK_BYTES).enumerate() {
            fiber::step_over(CHUNK_BYTES);
            let first = first.block(index);
            let others = others.iter().map(|text| text.block(index));
            if self == BitOperator::Not || !first.is_empty() || others.clone().any(|block| !block.is_empty()) {
                let out = &mut buffer[..CHUNK_BYTES.min(len - offset)];
                self.combine(out, first, others);
                result.write_at(offset, out);
            }
        }
        result.0
    }

    /// Folds the other blocks into `out`, and then the first, which some operators treat apart.
    fn combine<'a>(self, out: &mut [u8], first: &'a [u8], others: impl Iterator<Item = &'a [u8]>) {
        out.fill(if self == BitOperator::And { 0xff } else { 0 });
        match self {
            BitOperator::One => return exactly_one(out, others.chain([first])),
            BitOperator::And => others.for_each(|block| merge_into(out, block, |a, b| a & b)),
            BitOperator::Xor => others.for_each(|block| merge_into(out, block, |a, b| a ^ b)),
            _ => others.for_each(|block| merge_into(out, block, |a, b| a | b)),
        }
        match self {
            BitOperator::And | BitOperator::AndOr => merge_into(out, first, |others, first| first & others),
            BitOperator::Xor => merge_into(out, first, |others, first| first ^ others),
            BitOperator::Not => merge_into(out, first, |_, first| !first),
            BitOperator::Diff => merge_into(out, first, |others, first| first & !others),
            BitOperator::Diff1 => merge_into(out, first, |others, first| !first & others),
            BitOperator::Or | BitOperator::One => merge_into(out, first, |others, first| first | others),
        }
    }
}

fn exactly_one<'a>(any: &mut [u8], blocks: impl Iterator<Item = &'a [u8]>) {
    let mut several = vec![0; any.len()];
    let mut again = vec![0; any.len()];
    for block in blocks {
        again.copy_from_slice(any);
        merge_into(&mut again, block, |a, b| a & b);
        merge_into(&mut several, &again, |a, b| a | b);
        merge_into(any, block, |a, b| a | b);
    }
    merge_into(any, &several, |any, several| any & !several);
}
