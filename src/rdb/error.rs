//! Why some input cannot be loaded, and where.

use std::fmt;

use super::ModuleId;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error {
    /// From the start of the file or payload.
    pub offset: u64,
    pub fault: Fault,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The input ends in the middle of something.
    Truncated,
    /// Says what is wrong.
    Corrupt(&'static str),
    Checksum {
        stated: u64,
        computed: u64,
    },
    UnknownType(u8),
    /// A key or a global record that only a Redis module can read.
    Module(ModuleId),
    /// Names something that is sound, but that percore does not load.
    Unsupported(&'static str),
}

impl Fault {
    pub fn at(self, offset: u64) -> Error {
        Error { offset, fault: self }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Fault::Truncated => write!(f, "unexpected end of data"),
            Fault::Corrupt(what) => write!(f, "corrupt data: {what}"),
            Fault::Checksum { stated, computed } => {
                write!(f, "wrong checksum (a CRC error): the data sums to {computed:016x}, not {stated:016x}")
            }
            Fault::UnknownType(code) => write!(f, "unknown record type {code}"),
            Fault::Module(id) => write!(f, "data of the module type {id}, which percore cannot load"),
            Fault::Unsupported(what) => write!(f, "{what}, which percore cannot load"),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} (at offset {})", self.fault, self.offset)
    }
}

impl std::error::Error for Error {}
