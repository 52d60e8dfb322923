//! Values in the form that Redis gives its modules: an id, tagged fields, and an end.
//!
//! Custom types are saved so, each as the module that it stands in for saves it.

use std::borrow::Cow;

use super::error::Result;
use super::input::{Input, RawString};
use super::slicer::Slicer;
use super::{Fault, ModuleId};
use crate::types::Object;
use crate::types::custom::{Format, Registration, Sink, Source};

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
pub fn identify(input: &mut Input) -> Result<(Format, &'static Registration)> {
    let offset = input.offset();
    let id = ModuleId(input.length()?);
    let format = Format { tag: id.tag(), version: id.version() };
    Ok((format, Registration::by_format(format).ok_or(Fault::Module(id).at(offset))?))
}

pub fn decode(input: &mut Input) -> Result<Box<dyn Object>> {
    let (format, registration) = identify(input)?;
    let object = (registration.load)(format, input).filter(|_| input.length() == Ok(END));
    object.ok_or_else(|| input.corrupt("a bad value of a custom type"))
}

pub async fn encode(object: &dyn Object, out: &mut Slicer<'_>) {
    let registration = Registration::by_object(object);
    let format = (registration.format)(object);
    out.length(ModuleId::new(&format.tag, format.version).0);
    (registration.save)(object, out).await;
    out.length(END);
}

impl Input<'_> {
    /// Reads the start of a field, which must be of this type.
    fn field(&mut self, tag: u64) -> Option<&mut Self> {
        (self.length() == Ok(tag)).then_some(self)
    }
}

impl Source for Input<'_> {
    fn number(&mut self) -> Option<u64> {
        self.field(UNSIGNED)?.length().ok()
    }

    fn float(&mut self) -> Option<f32> {
        self.field(FLOAT)?.array().ok().map(f32::from_le_bytes)
    }

    fn double(&mut self) -> Option<f64> {
        self.field(DOUBLE)?.array().ok().map(f64::from_le_bytes)
    }

    fn bytes(&mut self) -> Option<Cow<'_, [u8]>> {
        self.field(STRING)?.string().ok()
    }

    fn is_at_end(&self) -> bool {
        self.rest().first().is_none_or(|&tag| u64::from(tag) == END)
    }
}

impl Sink for Slicer<'_> {
    fn number(&mut self, number: u64) {
        self.length(UNSIGNED);
        self.length(number);
    }

    fn float(&mut self, number: f32) {
        self.length(FLOAT);
        self.raw(&number.to_le_bytes());
    }

    fn double(&mut self, number: f64) {
        self.length(DOUBLE);
        self.raw(&number.to_le_bytes());
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.length(STRING);
        self.string(bytes);
    }

    fn begin_bytes(&mut self, len: usize) {
        self.length(STRING);
        self.length(len as u64);
    }

    fn more_bytes(&mut self, bytes: &[u8]) {
        self.raw(bytes);
    }

    fn end_slice(&mut self) -> bool {
        self.hand_on_full_slice()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::rdb::{Output, slicer};
    use crate::types::custom::REGISTRY;

    pub fn reloaded(object: &dyn Object) -> Box<dyn Object> {
        let mut out = Output::new(true);
        slicer::run(&mut out, async |out| encode(object, out).await);
        decode(&mut Input::new(&out.bytes, 0)).expect("what was saved loads")
    }

    #[test]
    fn every_format_has_an_id_of_its_own() {
        for registration in REGISTRY {
            for &format in registration.formats {
                let id = ModuleId::new(&format.tag, format.version);
                assert_eq!(Format { tag: id.tag(), version: id.version() }, format);
                assert!(std::ptr::eq(Registration::by_format(format).unwrap(), registration));
            }
        }
    }
}
