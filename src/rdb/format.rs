//! The numbers of the format: versions, opcodes, value types and module ids.

use std::fmt;

use crate::config::Config;

/// The version in a file's header or a payload's footer. Valkey 9 left Redis's numbering, and counts from 80.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u16);

impl Version {
    /// The oldest that we write. Redis 5 and all later servers load it.
    pub const PLAIN: Version = Version(9);
    /// Redis 7.0 added functions, and the counters of streams.
    pub const STREAMS: Version = Version(10);
    /// Redis 7.4 added TTLs for hash fields.
    pub const FIELD_TTLS: Version = Version(12);
    /// Redis 8.6 added the idempotent producers of streams, and modules' metadata of keys.
    pub const IDMP: Version = Version(13);
    /// Redis 8.8 added arrays, and pending entries that have no consumer.
    pub const NEWEST: Version = Version(14);
    /// Valkey 9 added its own form of TTLs for hash fields.
    pub const VALKEY: Version = Version(80);

    pub const HEADER_LEN: usize = 9;

    /// The first bytes of a file of this version.
    pub fn header(self) -> [u8; Self::HEADER_LEN] {
        let text = if self.is_valkey() { format!("VALKEY{:03}", self.0) } else { format!("REDIS{:04}", self.0) };
        std::array::from_fn(|index| text.as_bytes()[index])
    }

    /// The version of the file that starts so, unless it is no RDB file.
    pub fn of_header(header: &[u8]) -> Option<Version> {
        let header = header.get(..Self::HEADER_LEN)?;
        let digits = header.strip_prefix(b"REDIS").or_else(|| header.strip_prefix(b"VALKEY"))?;
        let version = Version(str::from_utf8(digits).ok()?.parse().ok()?);
        (version.0 > 0 && version.header() == header).then_some(version)
    }

    /// Whether it may have records that we do not know. That alone is no reason to refuse a file.
    pub fn is_unknown(self) -> bool {
        self > Version::NEWEST && self != Version::VALKEY
    }

    pub(super) fn is_valkey(self) -> bool {
        self >= Version::VALKEY && self.0 < 1000
    }

    pub(super) fn has_key_metadata(self) -> bool {
        self >= Version::IDMP && !self.is_valkey()
    }

    pub(super) fn has_checksum(self) -> bool {
        self.0 >= 5
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} RDB version {}", if self.is_valkey() { "Valkey's" } else { "Redis's" }, self.0)
    }
}

/// Whose form of TTLs for hash fields is written. Neither server reads the other's, and they agree on all older data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Redis,
    Valkey,
}

impl Dialect {
    /// The dialect and version to write data in that Redis has in `version`. What Valkey lacks leaves no choice.
    pub fn settle(self, version: Version) -> (Dialect, Version) {
        match (self, version) {
            (Dialect::Valkey, Version::FIELD_TTLS) => (Dialect::Valkey, Version::VALKEY),
            _ => (Dialect::Redis, version),
        }
    }
}

impl From<&Config> for Dialect {
    fn from(config: &Config) -> Dialect {
        if config.rdb_for_valkey { Dialect::Valkey } else { Dialect::Redis }
    }
}

/// The first byte of a record that is not a key.
pub mod opcode {
    /// Only in Valkey's files.
    pub const SLOT_IMPORT: u8 = 243;
    /// Only in Redis's.
    pub const KEY_METADATA: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const PRERELEASE_FUNCTION: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const SIZE_HINT: u8 = 251;
    pub const DEADLINE_MS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// The first byte of a length that takes more than two, or of a string that is not plain.
pub mod prefix {
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INT_8: u8 = 0xc0;
    pub const INT_16: u8 = 0xc1;
    pub const INT_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

/// How a value is laid out. The number is the first byte of its record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    String = 0,
    List = 1,
    Set = 2,
    SortedSetWithTextScores = 3,
    Hash = 4,
    SortedSet = 5,
    PrereleaseModule = 6,
    Module = 7,
    HashZipmap = 9,
    ListZiplist = 10,
    SetIntset = 11,
    SortedSetZiplist = 12,
    HashZiplist = 13,
    Quicklist1 = 14,
    Stream1 = 15,
    HashListpack = 16,
    SortedSetListpack = 17,
    Quicklist2 = 18,
    Stream2 = 19,
    SetListpack = 20,
    Stream3 = 21,
    PrereleaseHashWithDeadlines = 22,
    PrereleaseHashListpackWithDeadlines = 23,
    HashWithDeadlines = 24,
    HashListpackWithDeadlines = 25,
    Stream4 = 26,
    Stream5 = 27,
    Array = 28,
    /// What Valkey means by 22.
    ValkeyHashWithDeadlines = 255,
}

impl Layout {
    #[inline]
    pub fn code(self) -> u8 {
        if self == Layout::ValkeyHashWithDeadlines { 22 } else { self as u8 }
    }

    /// The version to write it in.
    #[inline]
    pub fn version(self) -> Version {
        match self {
            Layout::Stream2 => Version::STREAMS,
            Layout::Stream3 => Version(11),
            Layout::HashWithDeadlines => Version::FIELD_TTLS,
            Layout::Stream4 => Version::IDMP,
            Layout::Stream5 | Layout::Array => Version::NEWEST,
            Layout::ValkeyHashWithDeadlines => Version::VALKEY,
            _ => Version::PLAIN,
        }
    }

    #[inline]
    pub fn of(code: u8, version: Version) -> Option<Layout> {
        Some(match code {
            0 => Layout::String,
            1 => Layout::List,
            2 => Layout::Set,
            3 => Layout::SortedSetWithTextScores,
            4 => Layout::Hash,
            5 => Layout::SortedSet,
            6 => Layout::PrereleaseModule,
            7 => Layout::Module,
            9 => Layout::HashZipmap,
            10 => Layout::ListZiplist,
            11 => Layout::SetIntset,
            12 => Layout::SortedSetZiplist,
            13 => Layout::HashZiplist,
            14 => Layout::Quicklist1,
            15 => Layout::Stream1,
            16 => Layout::HashListpack,
            17 => Layout::SortedSetListpack,
            18 => Layout::Quicklist2,
            19 => Layout::Stream2,
            20 => Layout::SetListpack,
            21 => Layout::Stream3,
            22 if version.is_valkey() => Layout::ValkeyHashWithDeadlines,
            _ if version.is_valkey() => return None,
            22 => Layout::PrereleaseHashWithDeadlines,
            23 => Layout::PrereleaseHashListpackWithDeadlines,
            24 => Layout::HashWithDeadlines,
            25 => Layout::HashListpackWithDeadlines,
            26 => Layout::Stream4,
            27 => Layout::Stream5,
            28 => Layout::Array,
            _ => return None,
        })
    }
}

/// Names a module's type: nine characters of six bits each, above ten bits of version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ModuleId(pub(super) u64);

impl ModuleId {
    const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

    pub(super) fn new(tag: &[u8; 9], version: u16) -> ModuleId {
        let digit = |letter| Self::ALPHABET.iter().position(|known| known == letter).expect("a tag is well formed");
        ModuleId(tag.iter().fold(0, |id, letter| id << 6 | digit(letter) as u64) << 10 | u64::from(version))
    }

    pub(super) fn tag(self) -> [u8; 9] {
        std::array::from_fn(|index| Self::ALPHABET[(self.0 >> (58 - 6 * index)) as usize % 64])
    }

    /// The tag of the type that a payload claims to hold, if that is a module's. Nothing else is read or checked.
    pub fn tag_in(payload: &[u8]) -> Option<[u8; 9]> {
        const START: &[u8] = &[Layout::Module as u8, prefix::LENGTH_64];
        Some(ModuleId(u64::from_be_bytes(*payload.strip_prefix(START)?.first_chunk()?)).tag())
    }

    pub(super) fn version(self) -> u16 {
        (self.0 % 1024) as u16
    }
}

impl fmt::Display for ModuleId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "'{}' (version {})", self.tag().escape_ascii(), self.version())
    }
}
