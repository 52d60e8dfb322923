//! The elements of lists and streams, packed end to end.
//!
//! Redis's limits on a block count the bytes of a listpack, so an element has the layout that it has
//! there: a head, the text if any, and the size of those two, to be read backwards.
//!
//! | first byte | element |
//! |---|---|
//! | `0xxxxxxx` | an integer of 7 bits |
//! | `10xxxxxx` | a text with a length of 6 bits |
//! | `110xxxxx` | an integer of 13 bits, big-endian |
//! | `1110xxxx` | a text with a length of 12 bits, big-endian |
//! | `0xF0`, `0xF5` | a text with a length of 4 or 8 bytes, little-endian |
//! | `0xF1` to `0xF4` | an integer of 2, 3, 4 or 8 bytes, little-endian |

use crate::resp::integer;

/// The bytes of a listpack that belong to no element.
pub const LISTPACK_FRAME_BYTES: usize = 7;

/// A string. One that spells an integer is held as that, so equal strings are equal elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element<'a> {
    Integer(i64),
    Text(&'a [u8]),
}

impl<'a> Element<'a> {
    #[inline]
    pub fn new(string: &'a [u8]) -> Element<'a> {
        integer::parse(string).map_or(Element::Text(string), Element::Integer)
    }

    /// Calls `read` with the string.
    #[inline]
    pub fn with_bytes<R>(self, read: impl FnOnce(&[u8]) -> R) -> R {
        match self {
            Element::Integer(number) => read(itoa::Buffer::new().format(number).as_bytes()),
            Element::Text(text) => read(text),
        }
    }

    /// The string, spelled into `digits` if it is an integer.
    #[inline]
    pub fn bytes(self, digits: &'a mut itoa::Buffer) -> &'a [u8] {
        match self {
            Element::Integer(number) => digits.format(number).as_bytes(),
            Element::Text(text) => text,
        }
    }

    pub fn to_vec(self) -> Vec<u8> {
        self.with_bytes(<[u8]>::to_vec)
    }

    #[inline]
    pub fn packed_len(self) -> usize {
        match self {
            Element::Integer(number) => Head::of_integer(number).len + 1,
            Element::Text(text) => packed_text_len(text.len()),
        }
    }

    /// Fills `out`, which is [`packed_len`](Self::packed_len) bytes long.
    #[inline]
    pub fn pack(self, out: &mut [u8]) {
        match self {
            Element::Integer(number) => _ = Head::of_integer(number).frame(0, out),
            Element::Text(text) => pack_text(text.len(), out).copy_from_slice(text),
        }
    }

    #[inline]
    pub fn append_to(self, bytes: &mut Vec<u8>) {
        let start = bytes.len();
        bytes.resize(start + self.packed_len(), 0);
        self.pack(&mut bytes[start..]);
    }
}

/// The packed size of a text of `len` bytes.
#[inline]
pub fn packed_text_len(len: usize) -> usize {
    let size = Head::of_text(len).len + len;
    size + trailer_len(size)
}

/// Makes `out` a text element of `len` bytes, and returns those for the caller to fill.
#[inline]
pub fn pack_text(len: usize, out: &mut [u8]) -> &mut [u8] {
    Head::of_text(len).frame(len, out)
}

/// The bytes of an element that precede its text.
struct Head {
    first: u8,
    /// The other bytes, little-endian.
    rest: u64,
    len: usize,
}

impl Head {
    #[inline]
    fn of_integer(number: i64) -> Head {
        let (first, len) = match number {
            0..0x80 => (number as u8, 1),
            -0x1000..0x1000 => (0xC0 | (number >> 8) as u8 & 0x1F, 2),
            -0x8000..0x8000 => (0xF1, 3),
            -0x80_0000..0x80_0000 => (0xF2, 4),
            -0x8000_0000..0x8000_0000 => (0xF3, 5),
            _ => (0xF4, 9),
        };
        Head { first, rest: number as u64, len }
    }

    #[inline]
    fn of_text(text_len: usize) -> Head {
        let (first, len) = match text_len as u64 {
            0..0x40 => (0x80 | text_len as u8, 1),
            0x40..0x1000 => (0xE0 | (text_len >> 8) as u8, 2),
            0x1000..0x1_0000_0000 => (0xF0, 5),
            _ => (0xF5, 9),
        };
        Head { first, rest: text_len as u64, len }
    }

    /// Writes the head and the trailer, and returns the room between them.
    #[inline]
    fn frame(self, text_len: usize, out: &mut [u8]) -> &mut [u8] {
        let size = self.len + text_len;
        let (body, trailer) = out.split_at_mut(size);
        body[0] = self.first;
        if self.len > 1 {
            body[1..self.len].copy_from_slice(&self.rest.to_le_bytes()[..self.len - 1]);
        }
        // Seven bits to a byte, the lowest last. The high bit says that another byte precedes.
        for (index, byte) in trailer.iter_mut().rev().enumerate() {
            *byte = (size >> (7 * index)) as u8 | 0x80;
        }
        trailer[0] &= 0x7F;
        &mut body[self.len..]
    }
}

#[inline]
fn trailer_len(size: usize) -> usize {
    if size < 0x80 { 1 } else { size.ilog2() as usize / 7 + 1 }
}

/// The element that `bytes` starts with, and its size without the trailer.
#[inline]
fn unpack(bytes: &[u8]) -> (Element<'_>, usize) {
    let text = |head: usize, len: usize| (Element::Text(&bytes[head..head + len]), head + len);
    // Reads into the high bytes of a word, for a shift to extend.
    let high = |width: usize| bytes[1..=width].iter().fold(0, |word, &byte| word >> 8 | u64::from(byte) << 56);
    let integer = |width: usize| (Element::Integer(high(width) as i64 >> (64 - 8 * width)), 1 + width);
    let first = bytes[0];
    match first {
        0x00..0x80 => (Element::Integer(first.into()), 1),
        0x80..0xC0 => text(1, usize::from(first & 0x3F)),
        0xC0..0xE0 => (Element::Integer((i16::from_be_bytes([first, bytes[1]]) << 3 >> 3).into()), 2),
        0xE0..0xF0 => text(2, u16::from_be_bytes([first & 0x0F, bytes[1]]).into()),
        0xF0 => text(5, (high(4) >> 32) as usize),
        0xF1..0xF4 => integer(usize::from(first - 0xEF)),
        0xF4 => integer(8),
        _ => text(9, high(8) as usize),
    }
}

/// An iterator over packed elements. It trusts its bytes, which only this module writes.
#[derive(Clone, Copy, Default)]
pub struct Elements<'a>(pub &'a [u8]);

impl<'a> Iterator for Elements<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        if self.0.is_empty() {
            return None;
        }
        let (element, size) = unpack(self.0);
        self.0 = &self.0[size + trailer_len(size)..];
        Some(element)
    }
}

impl<'a> DoubleEndedIterator for Elements<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<Element<'a>> {
        let mut size = 0;
        let mut shift = 0;
        loop {
            let byte = *self.0.split_off_last()?;
            size |= usize::from(byte & 0x7F) << shift;
            shift += 7;
            if byte < 0x80 {
                break;
            }
        }
        Some(unpack(self.0.split_off(self.0.len() - size..)?).0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn elements_at_every_boundary_read_back_in_both_directions() {
        let text = vec![b'x'; 20_000];
        let integers = (0..63).flat_map(|bit| [1 << bit, (1 << bit) - 1, -1 << bit, (-1 << bit) - 1]);
        let integers = integers.chain([i64::MIN, i64::MAX]).map(Element::Integer);
        let texts = [0, 63, 64, 125, 126, 4095, 4096, 16378, 16379].map(|len| Element::Text(&text[..len]));
        let elements: Vec<_> = integers.chain(texts).collect();
        let mut bytes = Vec::new();
        elements.iter().for_each(|element| element.append_to(&mut bytes));
        assert!(Elements(&bytes).eq(elements.iter().copied()));
        assert!(Elements(&bytes).rev().eq(elements.iter().rev().copied()));
    }
}
