//! Writing a whole RDB file, from its header to its checksum.

use std::collections::BTreeMap;
use std::io;

use crate::config::{Config, EvictionPolicy};
use crate::keyspace::{Entry, Epoch, Keys, Usage};
use crate::memory;
use crate::rdb::{Checksum, KeyEncoder, Metadata, Output, Version};
use crate::types::{Holder, Kind, Stored};

/// How much is written at once. It is small, so that a writer never keeps a core that a shard may share.
pub(super) const WRITE_BYTES: usize = 32 << 10;

/// Facts about a file, by name.
pub type Aux<'a> = &'a [(&'a str, &'a [u8])];

/// How keys are written.
#[derive(Clone, Copy)]
pub(super) struct Style {
    pub compresses: bool,
    now_ms: u64,
    /// Present if eviction goes by it.
    usage: Option<Usage>,
}

impl Style {
    #[inline]
    pub fn metadata(self, entry: &Entry) -> Metadata {
        Metadata {
            deadline_ms: entry.deadline_ms(),
            idle_seconds: self.usage.and_then(|usage| usage.idle_seconds(entry.access(), self.now_ms)).map(u64::from),
            frequency: self.usage.and_then(|usage| usage.frequency(entry.access(), self.now_ms)),
        }
    }
}

/// All that a file holds besides its keys, as of one moment.
pub struct Outline {
    pub(super) style: Style,
    version: Version,
    has_checksum: bool,
    used_bytes: usize,
    functions: Vec<Box<[u8]>>,
    /// For each database that has keys: how many, and how many of them have a deadline.
    sizes: BTreeMap<u16, (u64, u64)>,
}

impl Outline {
    /// `keys` holds every shard. `functions` are the sources of the libraries.
    pub fn of(keys: &Keys, config: &Config, functions: Vec<Box<[u8]>>) -> Outline {
        let (mut sizes, mut version) = (BTreeMap::<_, (u64, u64)>::new(), Version::PORTABLE);
        let databases = keys.shards().flat_map(|shard| shard.databases().iter().enumerate());
        for (db, database) in databases.filter(|(_, database)| database.keys() > 0) {
            let (keys, deadlines) = sizes.entry(db as u16).or_default();
            *keys += database.keys() as u64;
            *deadlines += database.expiring_keys() as u64;
            if database.timed_hashes() > 0 {
                version = Version::NEWEST;
            }
        }
        let is_by_recency = matches!(config.maxmemory_policy, EvictionPolicy::AllKeysLru | EvictionPolicy::VolatileLru);
        let usage = Some(Usage::under(config, || Epoch(0)))
            .filter(|usage| is_by_recency || matches!(usage, Usage::Frequency { .. }));
        let style = Style { compresses: config.rdbcompression, now_ms: keys.now_ms, usage };
        Outline { style, version, has_checksum: config.rdbchecksum, used_bytes: memory::used_bytes(), functions, sizes }
    }

    pub fn keys(&self) -> u64 {
        self.sizes.values().map(|(keys, _)| keys).sum()
    }
}

/// One file on its way out.
pub(super) struct Writer<'a> {
    sink: &'a mut dyn io::Write,
    out: Output,
    compresses: bool,
    checksum: Option<Checksum>,
    db: Option<u16>,
    /// The sizes of the databases that have not yet been selected.
    sizes: BTreeMap<u16, (u64, u64)>,
    written_bytes: u64,
}

impl<'a> Writer<'a> {
    pub fn begin(outline: &Outline, aux: Aux, sink: &'a mut dyn io::Write) -> Writer<'a> {
        let Style { compresses, now_ms, .. } = outline.style;
        let mut out = Output::new(compresses);
        out.bytes.extend(outline.version.header());
        out.aux("redis-ver", crate::REDIS_VERSION.as_bytes());
        out.aux("redis-bits", b"64");
        out.aux("ctime", (now_ms / 1000).to_string().as_bytes());
        out.aux("used-mem", outline.used_bytes.to_string().as_bytes());
        aux.iter().for_each(|(name, value)| out.aux(name, value));
        outline.functions.iter().for_each(|source| out.function(source));
        let (checksum, sizes) = (outline.has_checksum.then(Checksum::default), outline.sizes.clone());
        Writer { sink, out, compresses, checksum, db: None, sizes, written_bytes: 0 }
    }

    fn select(&mut self, db: u16) {
        if self.db.replace(db) != Some(db) {
            self.out.select(db.into());
            if let Some((keys, deadlines)) = self.sizes.remove(&db) {
                self.out.size_hint(keys, deadlines);
            }
        }
    }

    /// Adds keys that are encoded already.
    pub fn records(&mut self, db: u16, bytes: &[u8]) -> io::Result<()> {
        self.select(db);
        self.out.bytes.extend_from_slice(bytes);
        self.spill()
    }

    /// Adds a key. A big value goes out in pieces, so it takes no memory.
    pub fn key(&mut self, db: u16, key: &[u8], metadata: Metadata, kind: Kind, value: Stored) -> io::Result<()> {
        self.select(db);
        // A sparse string is far longer than its memory.
        if matches!(value, Stored::Boxed(object) if kind == Kind::String || object.memory() > WRITE_BYTES) {
            let mut encoder = KeyEncoder::new(key, metadata, kind, value.share(), self.compresses);
            while !encoder.step(&mut self.out) {
                self.flush()?;
            }
        } else {
            self.out.key(key, metadata, kind, value);
        }
        self.spill()
    }

    /// Ends the file, and returns its length.
    pub fn finish(mut self) -> io::Result<u64> {
        self.out.end();
        self.flush()?;
        self.out.bytes.extend(self.checksum.take().map_or(0, |checksum| checksum.value()).to_le_bytes());
        self.flush()?;
        self.sink.flush().map(|()| self.written_bytes)
    }

    fn spill(&mut self) -> io::Result<()> {
        if self.out.bytes.len() >= WRITE_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.checksum.iter_mut().for_each(|checksum| checksum.update(&self.out.bytes));
        self.sink.write_all(&self.out.bytes)?;
        self.written_bytes += self.out.bytes.len() as u64;
        self.out.bytes.clear();
        Ok(())
    }
}

/// Writes the keys of every shard while they are all in hand. It needs no cut, and disturbs none.
pub fn write_at_once(keys: &Keys, outline: &Outline, aux: Aux, sink: &mut dyn io::Write) -> io::Result<u64> {
    let (mut writer, mut outcome) = (Writer::begin(outline, aux, sink), Ok(()));
    for (&db, shard) in outline.sizes.keys().flat_map(|db| keys.shards().map(move |shard| (db, shard))) {
        shard.visit_scattered(db, |entry| {
            if outcome.is_ok() {
                outcome = writer.key(db, entry.key(), outline.style.metadata(entry), entry.kind(), entry.stored());
            }
        });
    }
    outcome.and_then(|()| writer.finish())
}
