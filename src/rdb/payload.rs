//! What `DUMP` returns and `RESTORE` takes: a body, the version (2 bytes) and the checksum of both (8).

use super::error::Result;
use super::format::{Layout, opcode};
use super::input::Input;
use super::{Checksum, Dialect, Fault, KeyEncoder, Limits, Output, Version, decode, lzf, module};
use crate::types::hash::Hash;
use crate::types::string::Text;
use crate::types::{Kind, Stored, Value};

/// The most that a payload has besides the bytes of its string: the layout, the length, the version and the checksum.
const MAX_FRAME_BYTES: usize = 1 + 9 + 2 + 8;

/// The payload of a value, in the oldest version that can hold it.
pub fn dump(kind: Kind, value: Stored, compresses: bool) -> Vec<u8> {
    dump_in(Dialect::Redis, kind, value, compresses)
}

pub fn dump_in(dialect: Dialect, kind: Kind, value: Stored, compresses: bool) -> Vec<u8> {
    let (dialect, version) = dialect.settle(Version::needed_by(kind, value));
    let mut out = Output::in_dialect(dialect, compresses);
    if kind == Kind::String && Text(value).len() > lzf::MAX_INPUT {
        out.bytes.reserve_exact(Text(value).len() + MAX_FRAME_BYTES);
    }
    out.tagged_value(kind, value);
    seal(out, version)
}

/// The payload of a hash as if its fields had no TTLs, which every server takes.
pub fn dump_without_field_ttls(hash: Hash<Stored>, compresses: bool) -> Vec<u8> {
    let mut out = Output::new(compresses);
    out.byte(Layout::Hash.code());
    out.length(hash.len() as u64);
    for field in hash.iter() {
        crate::fiber::step();
        out.string(field.name);
        out.string(field.value);
    }
    seal(out, Version::PLAIN)
}

/// Shows `visit` the bytes of a [`dump_in`], a slice at a time.
pub fn dump_in_slices(dialect: Dialect, kind: Kind, value: Stored, compresses: bool, mut visit: impl FnMut(&[u8])) {
    let mut slices = PayloadSlices::of(dialect, kind, value, compresses);
    while let Some(slice) = slices.next_slice() {
        visit(slice);
    }
}

/// The same for a caller that pauses between slices.
pub(super) struct PayloadSlices {
    encoder: Option<KeyEncoder>,
    version: Version,
    checksum: Checksum,
    out: Output,
}

impl PayloadSlices {
    pub fn of(dialect: Dialect, kind: Kind, value: Stored, compresses: bool) -> PayloadSlices {
        let (dialect, version) = dialect.settle(Version::needed_by(kind, value));
        let encoder = KeyEncoder::of_value(kind, value.share(), Output::in_dialect(dialect, compresses));
        PayloadSlices { encoder: Some(encoder), version, checksum: Checksum::default(), out: Output::new(false) }
    }

    pub fn next_slice(&mut self) -> Option<&[u8]> {
        self.out.bytes.clear();
        let is_last = self.encoder.as_mut()?.step(&mut self.out);
        if is_last {
            self.out.raw(&self.version.0.to_le_bytes());
        }
        self.checksum.update(&self.out.bytes);
        if is_last {
            self.encoder = None;
            self.out.raw(&self.checksum.value().to_le_bytes());
        }
        Some(&self.out.bytes)
    }
}

/// What goes before and after the bytes of a string to make its payload, if it is too long to be compressed.
pub fn frame_long_string(text: Text<Stored>) -> Option<(Vec<u8>, Vec<u8>)> {
    if text.len() <= lzf::MAX_INPUT {
        return None;
    }
    let mut head = Output::new(false);
    head.byte(Layout::String as u8);
    head.length(text.len() as u64);
    let version = Version::PLAIN.0.to_le_bytes();
    let mut checksum = Checksum::of(&head.bytes);
    for slice in text.slices(0..text.len()) {
        checksum.update(slice);
    }
    checksum.update(&version);
    Some((head.bytes, [&version[..], &checksum.value().to_le_bytes()].concat()))
}

/// The payload of `FUNCTION DUMP`, from the sources of the libraries.
pub fn dump_functions<'a>(sources: impl IntoIterator<Item = &'a [u8]>, compresses: bool) -> Vec<u8> {
    let mut out = Output::new(compresses);
    for source in sources {
        out.function(source);
    }
    seal(out, Version::STREAMS)
}

pub(super) fn seal(mut out: Output, version: Version) -> Vec<u8> {
    out.raw(&version.0.to_le_bytes());
    out.raw(&Checksum::of(&out.bytes).value().to_le_bytes());
    out.bytes
}

/// A payload whose checksum is right, or is zero, which stands for none.
pub struct Payload<'a> {
    body: &'a [u8],
    pub version: Version,
}

impl<'a> Payload<'a> {
    pub fn open(payload: &'a [u8]) -> Result<Payload<'a>> {
        let (summed, stated) = payload.split_last_chunk().ok_or(Fault::Truncated.at(0))?;
        let (body, version) = summed.split_last_chunk().ok_or(Fault::Truncated.at(0))?;
        let stated = u64::from_le_bytes(*stated);
        let computed = Checksum::of(summed).value();
        if stated != computed && stated != 0 {
            return Err(Fault::Checksum { stated, computed }.at(summed.len() as u64));
        }
        Ok(Payload { body, version: Version(u16::from_le_bytes(*version)) })
    }

    pub fn value(&self, limits: &Limits) -> Result<(Kind, Value)> {
        let mut input = Input::new(self.body, 0);
        let mut code = input.byte()?;
        if code == opcode::KEY_METADATA && self.version.has_key_metadata() {
            if let Some(id) = module::skip_key_metadata(&mut input)? {
                return Err(Fault::Module(id).at(0));
            }
            code = input.byte()?;
        }
        let layout = Layout::of(code, self.version).ok_or(Fault::UnknownType(code).at(0))?;
        decode::decode(layout, &mut input, limits)?.ok_or(Fault::Corrupt("a collection without members").at(0))
    }

    /// The sources of the libraries in a payload of `FUNCTION DUMP`.
    pub fn functions(&self) -> Result<Vec<Vec<u8>>> {
        let mut input = Input::new(self.body, 0);
        let mut sources = Vec::new();
        while !input.rest().is_empty() {
            match input.byte()? {
                opcode::FUNCTION => sources.push(input.string()?.into_owned()),
                code => return Err(Fault::UnknownType(code).at(input.offset() - 1)),
            }
        }
        Ok(sources)
    }
}
