//! Builds a very long string as its bytes come, so that reading it never takes a second copy.

use super::error::Result;
use super::input::{Input, RawString};
use super::{Fault, lzf};
use crate::types::Value;
use crate::types::string::Text;

/// Shorter ones are left to the shard that they belong to, which builds them in parallel and on its own node.
pub const MIN_BYTES: u64 = 16 << 20;

pub struct LongString {
    text: Text<Value>,
    filled_bytes: usize,
}

impl LongString {
    /// There is none if `len` is short, or more than a request could bring. No memory is taken for it yet.
    pub fn of_len(len: u64) -> Option<LongString> {
        (MIN_BYTES..=u32::MAX.into()).contains(&len).then(|| {
            let mut text = Text(Value::default());
            text.grow_to(len as usize);
            LongString { text, filled_bytes: 0 }
        })
    }

    pub fn missing_bytes(&self) -> usize {
        self.text.len() - self.filled_bytes
    }

    /// `bytes` are no more than are missing.
    pub fn extend(&mut self, bytes: &[u8]) {
        self.text.write_at(self.filled_bytes, bytes);
        self.filled_bytes += bytes.len();
    }

    pub fn into_value(self) -> Value {
        self.text.0
    }
}

/// Whether the string that `input` starts with is long, and compressed.
#[inline]
pub fn is_compressed(mut input: Input) -> bool {
    matches!(input.raw_string(), Ok(RawString::Compressed { len: MIN_BYTES.., .. }))
}

/// Reads a string of any length, as a value.
pub fn read(input: &mut Input) -> Result<Value> {
    let position = input.position;
    let offset = input.offset();
    if let RawString::Compressed { bytes, len } = input.raw_string()?
        && let Some(mut string) = LongString::of_len(len)
    {
        lzf::decompress_in_pieces(bytes, len, |piece| string.extend(piece))
            .ok_or(Fault::Corrupt("a bad compressed string").at(offset))?;
        return Ok(string.into_value());
    }
    input.position = position;
    Ok(Text::value_of(&input.string()?))
}
