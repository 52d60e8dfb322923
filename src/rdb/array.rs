//! Arrays.
//!
//! ```text
//! array     count | 0, or 1 and the index before the cursor | count x element
//! element   index | tag | a string, or 8 bytes of an integer or a double
//! ```
//!
//! Redis reads any element as a string, so that is all that we write.

use std::borrow::Cow;

use super::error::Result;
use super::input::Input;
use super::slicer::Slicer;
use crate::types::array::{self, Array, Limits, MAX_INDEX};
use crate::types::{Stored, Value};

const STRING: u64 = 0;
const INTEGER: u64 = 1;
const DOUBLE: u64 = 2;
const SHORT_STRING: u64 = 3;

const MAX_SHORT_STRING_BYTES: usize = 7;
const UNKNOWN_TAG: &str = "an array's element of unknown form";

pub async fn encode(array: Array<Stored<'_>>, out: &mut Slicer<'_>) {
    out.length(array.count() as u64);
    out.length((array.cursor() > 0).into());
    if let Some(latest) = array.cursor().checked_sub(1) {
        out.length(latest);
    }
    for (index, element) in array.iter() {
        out.length(index);
        out.length(STRING);
        out.long_string(element.bytes(&mut itoa::Buffer::new())).await;
    }
}

pub fn decode(input: &mut Input, limits: Limits) -> Result<Value> {
    let count = input.length()?;
    input.require(count > 0, "an array without elements")?;
    let mut array = Array(Value::default());
    array.set_cursor(read_cursor(input)?, limits);
    for _ in 0..count {
        let index = read_index(input)?;
        let is_new = array.set(index, &read_element(input)?, limits);
        input.require(is_new, "an array's index that appears twice")?;
    }
    Ok(array.0)
}

/// It follows the count.
pub fn read_cursor(input: &mut Input) -> Result<u64> {
    match input.length()? {
        0 => Ok(0),
        1 => Ok(read_index(input)? + 1),
        _ => Err(input.corrupt("an array's cursor of unknown form")),
    }
}

pub fn skip_element(input: &mut Input) -> Result<()> {
    input.length()?;
    match input.length()? {
        STRING | SHORT_STRING => input.skip_string(),
        INTEGER | DOUBLE => input.take(8).map(drop),
        _ => Err(input.corrupt(UNKNOWN_TAG)),
    }
}

fn read_index(input: &mut Input) -> Result<u64> {
    let index = input.length()?;
    input.require(index <= MAX_INDEX, "an array's index out of range")?;
    Ok(index)
}

fn read_element<'a>(input: &mut Input<'a>) -> Result<Cow<'a, [u8]>> {
    match input.length()? {
        STRING => input.string(),
        INTEGER => Ok(i64::from_le_bytes(input.array()?).to_string().into_bytes().into()),
        DOUBLE => Ok(array::spell_double(f64::from_le_bytes(input.array()?)).into()),
        SHORT_STRING => {
            let string = input.string()?;
            input.require(string.len() <= MAX_SHORT_STRING_BYTES, "an array's short string that is too long")?;
            Ok(string)
        }
        _ => Err(input.corrupt(UNKNOWN_TAG)),
    }
}
