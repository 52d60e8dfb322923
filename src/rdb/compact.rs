//! The containers in which Redis keeps small collections, each saved as one string: listpacks, and the
//! ziplists, zipmaps and intsets before them. Each parser checks the whole container, or returns `None`.

use crate::types::element::Element;

const END: u8 = 0xff;

/// Stands in a header for any count that does not fit there.
const UNCOUNTED: u16 = u16::MAX;

/// One of the parsers below.
pub type Parser = for<'a> fn(&'a [u8]) -> Option<Vec<Element<'a>>>;

/// The unread part of a container.
struct Rest<'a>(&'a [u8]);

impl<'a> Rest<'a> {
    /// The inside of a container that starts with its size and ends with a mark.
    fn of_sized(container: &'a [u8]) -> Option<Rest<'a>> {
        let mut rest = Rest(container.strip_suffix(&[END])?);
        (rest.unsigned(4)? == container.len()).then_some(rest)
    }

    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn unsigned(&mut self, width: usize) -> Option<usize> {
        Some(self.take(width)?.iter().rfold(0, |number, &byte| number << 8 | usize::from(byte)))
    }

    fn signed(&mut self, width: usize) -> Option<Element<'a>> {
        let unused_bits = 64 - 8 * width;
        Some(Element::Integer((self.unsigned(width)? as i64) << unused_bits >> unused_bits))
    }

    fn bytes(&mut self, len: usize) -> Option<Element<'a>> {
        self.take(len).map(Element::Text)
    }

    /// A length in a byte, or in four after a byte of 254.
    fn short_or_long(&mut self) -> Option<usize> {
        match self.byte()? {
            END => None,
            254 => self.unsigned(4),
            len => Some(len.into()),
        }
    }

    /// Reads elements to the end. They must be as many as `count`, unless that says that they are too many.
    fn elements(
        mut self,
        count: usize,
        mut next: impl FnMut(&mut Self) -> Option<Element<'a>>,
    ) -> Option<Vec<Element<'a>>> {
        let mut elements = Vec::with_capacity(count.min(self.0.len()));
        while !self.0.is_empty() {
            elements.push(next(&mut self)?);
        }
        (count == elements.len() || count == usize::from(UNCOUNTED)).then_some(elements)
    }
}

/// A size (4 bytes), a count (2), the elements and a mark. Each element ends with its size, for walking backwards.
pub fn listpack(container: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = Rest::of_sized(container)?;
    let count = rest.unsigned(2)?;
    rest.elements(count, |rest| {
        let unread = rest.0.len();
        let element = match rest.byte()? {
            first @ 0..0x80 => Element::Integer(first.into()),
            first @ 0x80..0xc0 => rest.bytes(usize::from(first & 0x3f))?,
            first @ 0xc0..0xe0 => Element::Integer((i16::from_be_bytes([first, rest.byte()?]) << 3 >> 3).into()),
            first @ 0xe0..0xf0 => rest.unsigned(1).and_then(|low| rest.bytes(usize::from(first & 0xf) << 8 | low))?,
            0xf0 => rest.unsigned(4).and_then(|len| rest.bytes(len))?,
            first @ 0xf1..=0xf4 => rest.signed([2, 3, 4, 8][usize::from(first - 0xf1)])?,
            _ => return None,
        };
        let size = unread - rest.0.len();
        let is_padded = rest.0.first() == Some(&0);
        back_size(size, is_padded).all(|byte| rest.byte() == Some(byte)).then_some(element)
    })
}

/// A listpack element's size in groups of seven bits, highest first, with all but that one flagged.
///
/// Redis pads a size that exactly fills two, three or four groups with one more. Valkey 9 does not.
fn back_size(size: usize, is_padded: bool) -> impl Iterator<Item = u8> {
    let padded_size = if is_padded && size >= 0x80 { size + 1 } else { size };
    let groups = padded_size.ilog2() / 7 + 1;
    (0..groups).rev().map(move |group| {
        let bits = (size >> (7 * group)) as u8 & 0x7f;
        if group + 1 < groups { bits | 0x80 } else { bits }
    })
}

/// A size (4 bytes), the last element's offset (4), a count (2), the elements and a mark. Each element starts with
/// the size of the one before it.
pub fn ziplist(container: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = Rest::of_sized(container)?;
    let tail_offset = rest.unsigned(4)?;
    let count = rest.unsigned(2)?;
    let mut size = 0;
    let elements = rest.elements(count, |rest| {
        let unread = rest.0.len();
        rest.short_or_long().filter(|&stated| stated == size)?;
        let element = match rest.byte()? {
            first @ 0..0x40 => rest.bytes(first.into()),
            first @ 0x40..0x80 => rest.unsigned(1).and_then(|low| rest.bytes(usize::from(first & 0x3f) << 8 | low)),
            0x80..0xc0 => rest.unsigned(4).and_then(|len| rest.bytes((len as u32).swap_bytes() as usize)),
            0xfe => rest.signed(1),
            0xc0 => rest.signed(2),
            0xf0 => rest.signed(3),
            0xd0 => rest.signed(4),
            0xe0 => rest.signed(8),
            first @ 0xf1..=0xfd => Some(Element::Integer((first - 0xf1).into())),
            _ => None,
        };
        size = unread - rest.0.len();
        element
    })?;
    (tail_offset + size + 1 == container.len()).then_some(elements)
}

/// A count of pairs (1 byte), the pairs and a mark. A value's length is followed by that of the padding after it.
pub fn zipmap(container: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = Rest(container.strip_suffix(&[END])?);
    let count = Some(rest.unsigned(1)?).filter(|&pairs| pairs < 254).map_or(UNCOUNTED.into(), |pairs| 2 * pairs);
    let mut is_value = true;
    rest.elements(count, |rest| {
        is_value = !is_value;
        let len = rest.short_or_long()?;
        let padding = if is_value { rest.unsigned(1)? } else { 0 };
        let element = rest.bytes(len);
        rest.take(padding).and(element)
    })
}

/// A width (4 bytes), a count (4), and the integers in ascending order.
pub fn intset(container: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = Rest(container);
    let width = rest.unsigned(4).filter(|width| [2, 4, 8].contains(width))?;
    let count = rest.unsigned(4)?;
    let elements = rest.elements(count, |rest| rest.signed(width))?;
    let in_order = elements.is_sorted_by(|a, b| matches!((a, b), (Element::Integer(a), Element::Integer(b)) if a < b));
    (elements.len() == count && in_order).then_some(elements)
}

/// Builds a listpack, which is the only form that the entries of a stream have.
pub struct ListpackWriter {
    bytes: Vec<u8>,
    count: usize,
}

impl Default for ListpackWriter {
    fn default() -> ListpackWriter {
        ListpackWriter { bytes: vec![0; 6], count: 0 }
    }
}

impl ListpackWriter {
    pub fn integers<const N: usize>(&mut self, integers: [u64; N]) {
        for integer in integers {
            self.element(Element::Integer(integer as i64));
        }
    }

    pub fn element(&mut self, element: Element) {
        let start = self.bytes.len();
        element.append_to(&mut self.bytes);
        // Only a long text can have a size that Redis pads.
        if let Element::Text(text) = element
            && text.len() >= 0x1000
        {
            let size = 5 + text.len();
            self.bytes.truncate(start + size);
            self.bytes.extend(back_size(size, true));
        }
        self.count += 1;
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.push(END);
        let size = self.bytes.len() as u32;
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..6].copy_from_slice(&u16::try_from(self.count).unwrap_or(UNCOUNTED).to_le_bytes());
        self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::element::Element::{Integer, Text};

    #[test]
    fn a_listpack_holds_every_width() {
        let long = vec![b'x'; 20_000];
        let integers =
            (0..64).flat_map(|bits| [i64::MAX >> bits, (i64::MAX >> bits).wrapping_add(1), i64::MIN >> bits]);
        let strings = [0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379].map(|len| Text(&long[..len]));
        let elements: Vec<Element> = integers.map(Integer).chain(strings).collect();
        let mut writer = ListpackWriter::default();
        for element in elements.iter() {
            writer.element(*element);
        }
        assert_eq!(listpack(&writer.finish()), Some(elements));
    }

    #[test]
    fn a_size_that_fills_its_groups_is_read_padded_or_not() {
        let text = vec![b'x'; 16_378];
        for trailer in [&b"\x00\xff\xff"[..], b"\x7f\xff"] {
            let size = (12 + text.len() + trailer.len()) as u32;
            let container = [&size.to_le_bytes()[..], b"\x01\0\xf0\xfa\x3f\0\0", &text, trailer, &[END]].concat();
            assert_eq!(listpack(&container), Some(vec![Text(&text)]));
        }
    }

    #[test]
    fn the_old_containers_are_read_whole_or_not_at_all() {
        let cases: [(Parser, &[u8], &[Element]); 3] = [
            (
                ziplist,
                b"\x1a\0\0\0\x14\0\0\0\x04\0\0\x02ab\x04\xf6\x02\xc0\x00\xff\x04\xf0\x00\x00\x01\xff",
                &[Text(b"ab"), Integer(5), Integer(-256), Integer(65_536)],
            ),
            (zipmap, b"\x02\x01f\x02\x01ab?\x01g\0\0\xff", &[Text(b"f"), Text(b"ab"), Text(b"g"), Text(b"")]),
            (intset, b"\x02\0\0\0\x02\0\0\0\xff\xff\x07\0", &[Integer(-1), Integer(7)]),
        ];
        for (parse, container, elements) in cases {
            assert_eq!(parse(container).as_deref(), Some(elements));
            assert!((0..container.len()).all(|len| parse(&container[..len]).is_none()));
        }
    }
}
