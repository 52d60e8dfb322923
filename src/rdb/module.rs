//! Values in the form that Redis gives its modules: an id, tagged fields, and an end.
//!
//! Custom types are saved so, which lets other tools skip them and lets Redis name what it lacks.

use std::borrow::Cow;

use super::error::Result;
use super::input::{Input, RawString};
use super::{Fault, ModuleId, Output};
use crate::types::Object;
use crate::types::custom::{Registration, Sink, Source};

const END: u64 = 0;
const SIGNED: u64 = 1;
const UNSIGNED: u64 = 2;
const FLOAT: u64 = 3;
const DOUBLE: u64 = 4;
const STRING: u64 = 5;

/// Returns false if it was the end that came next.
pub fn skip_field(input: &mut Input) -> Result<bool> {
    next_is_blank(input).map(|field| field.is_some())
}

/// Reads a field, unless the end comes next, and says whether it is a zero or an empty string.
fn next_is_blank(input: &mut Input) -> Result<Option<bool>> {
    Ok(Some(match input.length()? {
        END => return Ok(None),
        SIGNED | UNSIGNED => input.length()? == 0,
        FLOAT => input.array()? == [0; 4],
        DOUBLE => input.array()? == [0; 8],
        STRING => matches!(input.raw_string()?, RawString::Plain([])),
        _ => return Err(input.corrupt("a module's field of unknown type")),
    }))
}

/// Skips what a module has saved apart from its keys, and names the module if that holds anything.
///
/// Some modules write such a record merely for being loaded, with no field or with a count of zero.
pub fn skip_global_data(input: &mut Input) -> Result<Option<ModuleId>> {
    let id = ModuleId(input.length()?);
    let tag = input.length()?;
    input.require(tag == UNSIGNED, "a module's record that does not say when it is loaded")?;
    input.skip_lengths(1)?;
    let mut holds_data = false;
    while let Some(is_blank) = next_is_blank(input)? {
        holds_data |= !is_blank;
    }
    Ok(holds_data.then_some(id))
}

/// Skips what modules have attached to the next key, and names a part that its module forbids a server to drop.
///
/// Each part starts with 32 bits: from the top, four characters of a name, five bits of version, and three flags.
pub fn skip_key_metadata(input: &mut Input) -> Result<Option<ModuleId>> {
    const MAY_BE_DROPPED: u32 = 1;
    let mut needed = None;
    for _part in 0..input.length()? {
        let class = u32::from_le_bytes(input.array()?);
        while skip_field(input)? {}
        if class & MAY_BE_DROPPED == 0 {
            let unnamed = ModuleId::new(b"META-AAAA", (class >> 3) as u16 % 32);
            needed = Some(ModuleId(unnamed.0 | u64::from(class >> 8) << 10));
        }
    }
    Ok(needed)
}

/// Reads a value's id, and finds the custom type that loads it.
pub fn identify(input: &mut Input) -> Result<(ModuleId, &'static Registration)> {
    let offset = input.offset();
    let id = ModuleId(input.length()?);
    let registration = Registration::by_tag(&id.tag()).filter(|registration| id.version() <= registration.version);
    Ok((id, registration.ok_or(Fault::Module(id).at(offset))?))
}

pub fn decode(input: &mut Input) -> Result<Box<dyn Object>> {
    let (id, registration) = identify(input)?;
    let object = (registration.load)(id.version(), input).filter(|_| input.length() == Ok(END));
    object.ok_or_else(|| input.corrupt("a bad value of a custom type"))
}

/// Writes the part of a value at `cursor`, and returns the cursor of the next, if any.
pub fn encode(object: &dyn Object, cursor: u64, out: &mut Output) -> Option<u64> {
    let registration = Registration::by_object(object);
    if cursor == 0 {
        out.length(ModuleId::new(registration.tag, registration.version).0);
    }
    let next = (registration.save)(object, cursor, &mut Fields(out));
    if next.is_none() {
        out.length(END);
    }
    next
}

impl Source for Input<'_> {
    fn number(&mut self) -> Option<u64> {
        (self.length() == Ok(UNSIGNED)).then(|| self.length().ok())?
    }

    fn bytes(&mut self) -> Option<Cow<'_, [u8]>> {
        (self.length() == Ok(STRING)).then(|| self.string().ok())?
    }
}

struct Fields<'a>(&'a mut Output);

impl Sink for Fields<'_> {
    fn number(&mut self, number: u64) {
        self.0.length(UNSIGNED);
        self.0.length(number);
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.0.length(STRING);
        self.0.string(bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_custom_type_has_an_id_of_its_own() {
        for registration in Registration::all() {
            let id = ModuleId::new(registration.tag, registration.version);
            assert_eq!((&id.tag(), id.version()), (registration.tag, registration.version));
            assert!(std::ptr::eq(Registration::by_tag(registration.tag).unwrap(), registration));
        }
    }
}
