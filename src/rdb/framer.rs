//! Cutting a file into records, without building any value but a very long string.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::error::Result;
use super::extent::{self, Progress};
use super::format::{Layout, opcode};
use super::input::Input;
use super::long_string::LongString;
use super::{Checksum, Error, Fault, Origin, Version, module};
use crate::types::Value;

pub enum Record<'a> {
    Key(KeyRecord<'a>),
    /// A fact about the file, such as `repl-id`.
    Aux {
        name: Cow<'a, [u8]>,
        value: Cow<'a, [u8]>,
    },
    /// The source of a library of functions.
    Function(Cow<'a, [u8]>),
    /// How many keys a database is said to have. Nothing vouches for it.
    SizeHint {
        db: u32,
        keys: u64,
        deadlines: u64,
    },
    /// Something that percore cannot load, but can read past.
    Refused(Error),
}

pub struct KeyRecord<'a> {
    pub db: u32,
    pub key: Cow<'a, [u8]>,
    pub metadata: Metadata,
    pub value: Framed,
}

/// What a file says of a key besides its name and value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Metadata {
    /// In Unix milliseconds. One from before 1970 is read as 1.
    pub deadline_ms: Option<u64>,
    pub idle_seconds: Option<u64>,
    pub frequency: Option<u8>,
}

/// Where a value lies in the bytes that were fed to a [`Framer`]. With those, any thread can decode it.
#[derive(Clone)]
pub struct Framed {
    pub range: Range<usize>,
    /// Where the range starts in the file.
    pub offset: u64,
    pub(super) layout: Layout,
    /// A very long string, in place of the range.
    pub(super) built: Option<Arc<Value>>,
}

/// A key whose very long string is being consumed.
struct LongKey {
    key: Vec<u8>,
    offset: u64,
    string: LongString,
}

/// Reads one file, in pieces of any size.
pub struct Framer {
    /// Present once the header has been read.
    origin: Option<Origin>,
    offset: u64,
    checksum: Option<Checksum>,
    db: u32,
    /// For the next key.
    metadata: Metadata,
    /// How far into a value the last piece reached.
    progress: Option<Progress>,
    long_key: Option<Box<LongKey>>,
    is_finished: bool,
    /// Why the last piece was not enough.
    shortfall: Error,
}

impl Framer {
    pub fn new(verifies_checksum: bool) -> Framer {
        Framer {
            origin: None,
            offset: 0,
            checksum: verifies_checksum.then(Checksum::default),
            db: 0,
            metadata: Metadata::default(),
            progress: None,
            long_key: None,
            is_finished: false,
            shortfall: Fault::Truncated.at(0),
        }
    }

    /// How much of the file has been consumed.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Who wrote the file, as far as it has said yet.
    pub fn origin(&self) -> Option<&Origin> {
        self.origin.as_ref()
    }

    /// Whether the last record and the checksum have been read. Bytes after them are never consumed.
    pub fn is_finished(&self) -> bool {
        self.is_finished
    }

    /// To be called when there is no more to feed. It fails if the file was cut short.
    pub fn finish(&self) -> Result<Version> {
        self.origin().map(|origin| origin.version).filter(|_| self.is_finished).ok_or(self.shortfall)
    }

    /// Visits every whole record in `bytes`, and returns how many bytes that consumed. The next call must start
    /// with the rest, so a buffer has to grow to the size of the biggest collection. An error is final.
    pub fn feed<'a>(&mut self, bytes: &'a [u8], mut visit: impl FnMut(Record<'a>)) -> Result<usize> {
        let mut input = Input::new(bytes, self.offset);
        let mut consumed = 0;
        while !self.is_finished {
            match self.step(&mut input, bytes, &mut visit) {
                Ok(()) => consumed = input.position,
                Err(error @ Error { fault: Fault::Truncated, .. }) => {
                    self.shortfall = error;
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        if let Some(checksum) = &mut self.checksum {
            checksum.update(&bytes[..consumed]);
        }
        self.offset += consumed as u64;
        Ok(consumed)
    }

    /// Reads one record. If it is cut short, nothing changes but the progress.
    #[inline]
    fn step<'a>(&mut self, input: &mut Input<'a>, bytes: &[u8], visit: &mut impl FnMut(Record<'a>)) -> Result<()> {
        let Some(origin) = &mut self.origin else { return self.header(input) };
        let version = origin.version;
        if self.long_key.is_some() {
            return self.continue_long_key(input, visit);
        }
        let offset = input.offset();
        let code = input.byte()?;
        if let Some(layout) = Layout::of(code, version) {
            return self.key(layout, input, visit);
        }
        match code {
            opcode::DEADLINE_MS => self.metadata.deadline_ms = Some(input.time_ms()?.max(1) as u64),
            opcode::DEADLINE_SECONDS => {
                self.metadata.deadline_ms = Some((i64::from(i32::from_le_bytes(input.array()?)) * 1000).max(1) as u64);
            }
            opcode::IDLE => self.metadata.idle_seconds = Some(input.length()?),
            opcode::FREQUENCY => self.metadata.frequency = Some(input.byte()?),
            opcode::SELECT => {
                self.db = input.length()?.try_into().map_err(|_| input.corrupt("an absurd database number"))?;
            }
            opcode::SIZE_HINT => {
                visit(Record::SizeHint { db: self.db, keys: input.length()?, deadlines: input.length()? });
            }
            opcode::AUX => {
                let name = input.string()?;
                let value = input.string()?;
                origin.note(&name, &value);
                visit(Record::Aux { name, value });
            }
            opcode::FUNCTION => visit(Record::Function(input.string()?)),
            opcode::PRERELEASE_FUNCTION => {
                return Err(Fault::Unsupported("a function from a release candidate of Redis 7.0").at(offset));
            }
            opcode::MODULE_AUX => {
                if let Some(id) = module::skip_global_data(input)? {
                    visit(Record::Refused(Fault::Module(id).at(offset)));
                }
            }
            opcode::KEY_METADATA if version.has_key_metadata() => {
                if let Some(id) = module::skip_key_metadata(input)? {
                    visit(Record::Refused(Fault::Module(id).at(offset)));
                }
            }
            opcode::SLOT_INFO => input.skip_lengths(3)?,
            opcode::SLOT_IMPORT if version.is_valkey() => {
                input.skip_string()?;
                (0..input.length()?).try_for_each(|_| input.skip_lengths(2))?;
                visit(Record::Refused(Fault::Unsupported("an unfinished import of Valkey slots").at(offset)));
            }
            opcode::END => self.footer(version, input, bytes)?,
            _ => return Err(Fault::UnknownType(code).at(offset)),
        }
        Ok(())
    }

    fn header(&mut self, input: &mut Input) -> Result<()> {
        let version = Version::of_header(input.take(Version::HEADER_LEN as u64)?);
        self.origin = Some(Origin::new(version.ok_or(Fault::Corrupt("no RDB header").at(0))?));
        Ok(())
    }

    #[inline]
    fn key<'a>(&mut self, layout: Layout, input: &mut Input<'a>, visit: &mut impl FnMut(Record<'a>)) -> Result<()> {
        let key = input.string()?;
        let start = input.position;
        let offset = input.offset();
        if layout == Layout::Module
            && let Some(origin) = &mut self.origin
            && let Ok((format, _)) = module::identify(&mut Input::new(input.rest(), offset))
        {
            origin.note_format(format);
        }
        if let Err(error) = extent::skip_value(layout, input, &mut self.progress) {
            input.position = start;
            let len = input.length().ok().filter(|_| layout == Layout::String);
            let string = len.and_then(LongString::of_len).ok_or(error)?;
            self.long_key = Some(Box::new(LongKey { key: key.into(), offset, string }));
            return Ok(());
        }
        self.progress = None;
        let value = Framed { range: start..input.position, offset, layout, built: None };
        visit(Record::Key(KeyRecord { db: self.db, key, metadata: std::mem::take(&mut self.metadata), value }));
        Ok(())
    }

    #[cold]
    fn continue_long_key<'a>(&mut self, input: &mut Input<'a>, visit: &mut impl FnMut(Record<'a>)) -> Result<()> {
        let string = &mut self.long_key.as_mut().expect("the caller has looked").string;
        // With nothing left to read, asking for one byte gives the error that says so.
        string.extend(input.take(string.missing_bytes().min(input.rest().len()).max(1) as u64)?);
        if let Some(long_key) = self.long_key.take_if(|long_key| long_key.string.missing_bytes() == 0) {
            let LongKey { key, offset, string } = *long_key;
            let built = Some(Arc::new(string.into_value()));
            let value = Framed { range: 0..0, offset, layout: Layout::String, built };
            let metadata = std::mem::take(&mut self.metadata);
            visit(Record::Key(KeyRecord { db: self.db, key: key.into(), metadata, value }));
        }
        Ok(())
    }

    fn footer(&mut self, version: Version, input: &mut Input, bytes: &[u8]) -> Result<()> {
        let summed = &bytes[..input.position];
        let offset = input.offset();
        let stated = if version.has_checksum() { u64::from_le_bytes(input.array()?) } else { 0 };
        if let Some(mut checksum) = self.checksum.take().filter(|_| stated != 0) {
            checksum.update(summed);
            if checksum.value() != stated {
                return Err(Fault::Checksum { stated, computed: checksum.value() }.at(offset));
            }
        }
        self.is_finished = true;
        Ok(())
    }
}
