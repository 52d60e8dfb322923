//! `struct`: packs values into binary records and back, as a format string describes them.

use crate::script::text::up_to_nul;
use crate::script::vm::{Native, Raise, Return, Returned, Stack, TOP};

pub const FUNCTIONS: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

const MAX_INTEGER_BYTES: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// So many bytes. A size of zero means the whole string, or on unpacking as many as the last value says.
    Chars,
    /// Bytes up to a NUL.
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// Bytes to skip before the field, to align it.
    gap: usize,
}

struct Format<'a> {
    rest: &'a [u8],
    big_endian: bool,
    max_alignment: usize,
}

impl<'a> Format<'a> {
    fn new(text: &'a [u8]) -> Self {
        Self { rest: up_to_nul(text), big_endian: cfg!(target_endian = "big"), max_alignment: 1 }
    }

    /// The next field, which would start at `offset` but for its alignment.
    fn next(&mut self, offset: usize) -> Result<Option<Field>, Raise> {
        while let Some(&option) = self.rest.split_off_first() {
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.count_or(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.set_mode(option)?;
                    continue;
                }
            };
            let mask = if kind == Kind::Chars { 0 } else { size.clamp(1, self.max_alignment) - 1 };
            return Ok(Some(Field { kind, size, gap: (mask + 1 - (offset & mask)) & mask }));
        }
        Ok(None)
    }

    fn set_mode(&mut self, option: u8) -> Result<(), Raise> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.big_endian = option == b'>',
            b'!' => {
                self.max_alignment = self.count_or(8)?;
                if !self.max_alignment.is_power_of_two() {
                    return Err(Raise::located(format!("alignment {} is not a power of 2", self.max_alignment)));
                }
            }
            _ => return Err(Raise::argument(1, format!("invalid format option '{}'", char::from(option)))),
        }
        Ok(())
    }

    fn integer_size(&mut self) -> Result<usize, Raise> {
        let size = self.count_or(4)?;
        if size > MAX_INTEGER_BYTES {
            return Err(Raise::located(format!("integral size {size} is larger than limit of {MAX_INTEGER_BYTES}")));
        }
        Ok(size)
    }

    fn count_or(&mut self, default: usize) -> Result<usize, Raise> {
        let (digits, rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let count = digits.iter().try_fold(0i32, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()));
        count.map(|count| count as usize).ok_or_else(|| Raise::located("integral size overflow"))
    }

    fn write_bits(&self, bits: u64, size: usize, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size));
        if self.big_endian {
            out[start..].reverse();
        }
    }

    fn read_number(&self, kind: Kind, bytes: &[u8]) -> f64 {
        let append = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        let bits = if self.big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rfold(0, append) };
        match (kind, bytes.len() as u32) {
            (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
            (Kind::Float, _) => f64::from_bits(bits),
            (Kind::Signed, size @ 1..8) => ((bits << (64 - 8 * size)) as i64 >> (64 - 8 * size)) as f64,
            (Kind::Signed, _) => bits as i64 as f64,
            _ => bits as f64,
        }
    }
}

fn pack(stack: &mut Stack) -> Returned {
    let mut format = Format::new(stack.bytes_argument(1)?);
    let mut out = Vec::new();
    let mut index = 1;
    stack.push_nil();
    while let Some(Field { kind, size, gap }) = format.next(out.len())? {
        out.resize(out.len() + gap, 0);
        if kind != Kind::Padding {
            index += 1;
        }
        match kind {
            Kind::Padding => out.push(0),
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                let number = stack.number_argument(index)?;
                let bits = match kind {
                    Kind::Float if size == 4 => (number as f32).to_bits().into(),
                    Kind::Float => number.to_bits(),
                    _ if number < 0.0 => number as i64 as u64,
                    _ => number as u64,
                };
                format.write_bits(bits, size, &mut out);
            }
            Kind::Chars | Kind::Terminated => {
                let text = stack.bytes_argument(index)?;
                let text = if size == 0 { Some(text) } else { text.get(..size) };
                out.extend_from_slice(text.ok_or_else(|| Raise::argument(index + 1, "string too short"))?);
                if kind == Kind::Terminated {
                    out.push(0);
                }
            }
        }
        stack.checkpoint(out.len())?;
    }
    stack.return_bytes(&out)
}

fn unpack(stack: &mut Stack) -> Returned {
    let too_short = || Raise::argument(2, "data string too short");
    let ([format, data], mut stack) = stack.pin_strings()?;
    let mut format = Format::new(format);
    let mut offset = match stack.integer_argument_or(3, 1)? {
        0 => return Err(Raise::argument(3, "offset must be 1 or greater")),
        position => position.wrapping_sub(1) as usize,
    };
    let base = stack.height();
    while let Some(Field { kind, mut size, gap }) = format.next(offset)? {
        offset = offset.saturating_add(gap);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        if !stack.reserve(2) {
            return Err(Raise::located("stack overflow (too many results)"));
        }
        if kind == Kind::Chars && size == 0 {
            let previous = stack.number(TOP).filter(|_| stack.height() > base);
            let previous = previous.ok_or_else(|| Raise::located("format 'c0' needs a previous size"))?;
            size = usize::try_from(previous as i64).map_err(|_| too_short())?;
            stack.pop(1);
        } else if kind == Kind::Terminated {
            size = memchr::memchr(0, rest).ok_or_else(|| Raise::located("unfinished string in data"))?;
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        match kind {
            Kind::Padding => {}
            Kind::Chars | Kind::Terminated => stack.push_bytes(bytes),
            Kind::Signed | Kind::Unsigned | Kind::Float => stack.push_number(format.read_number(kind, bytes)),
        }
        offset += if kind == Kind::Terminated { size + 1 } else { size };
        stack.checkpoint(0)?;
    }
    stack.push_number(offset as f64 + 1.0);
    Ok(Return::Values(stack.height() - base))
}

fn size(stack: &mut Stack) -> Returned {
    let mut format = Format::new(stack.bytes_argument(1)?);
    let mut total = 0;
    while let Some(Field { kind, size, gap }) = format.next(total)? {
        match (kind, size) {
            (Kind::Terminated, _) => return Err(Raise::argument(1, "option 's' has no fixed size")),
            (Kind::Chars, 0) => return Err(Raise::argument(1, "option 'c0' has no fixed size")),
            _ => total += gap + size,
        }
    }
    stack.return_number(total as f64)
}
