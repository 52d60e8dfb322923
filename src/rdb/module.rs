//! Values in the form that Redis gives its modules: an id, tagged fields, and an end.
//!
//! Custom types are saved so, which lets other tools skip them and lets Redis name what it lacks.

use std::borrow::Cow;

use super::error::Result;
use super::input::Input;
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
    match input.length()? {
        END => return Ok(false),
        SIGNED | UNSIGNED => input.skip_lengths(1)?,
        FLOAT => _ = input.take(4)?,
        DOUBLE => _ = input.take(8)?,
        STRING => input.skip_string()?,
        _ => return Err(input.corrupt("a module's field of unknown type")),
    }
    Ok(true)
}

pub fn decode(input: &mut Input) -> Result<Box<dyn Object>> {
    let offset = input.offset();
    let id = ModuleId(input.length()?);
    let registration = Registration::by_tag(&id.tag()).filter(|registration| id.version() <= registration.version);
    let registration = registration.ok_or(Fault::Module(id).at(offset))?;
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
