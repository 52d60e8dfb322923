//! Encoding a whole RDB file, from its header to its checksum, or else the commands that build some slots.

use std::collections::BTreeMap;
use std::io;

use crate::config::{Config, EvictionPolicy};
use crate::keyspace::{Entry, Epoch, Keys, Usage};
use crate::memory;
use crate::rdb::{Checksum, Dialect, KeyEncoder, Metadata, Output, Version, payload};
use crate::script_store::Libraries;
use crate::types::{Holder, Kind, Stored};

/// How much is written at once. It is small, so that a writer never keeps a core that a shard may share.
pub(super) const WRITE_BYTES: usize = 32 << 10;

/// Facts about a file, by name.
pub type Aux<'a> = &'a [(&'a str, &'a [u8])];

/// How keys are written.
#[derive(Clone, Copy)]
pub(super) struct Style {
    compresses: bool,
    dialect: Dialect,
    now_ms: u64,
    /// Present if eviction goes by it.
    usage: Option<Usage>,
    /// Whether they are the commands that build them, for a slot migration, and not the records of a file.
    as_commands: bool,
}

impl Style {
    pub fn output(self) -> Output {
        Output::in_dialect(self.dialect, self.compresses)
    }

    #[inline]
    pub fn write(self, out: &mut Output, key: &[u8], metadata: Metadata, kind: Kind, value: Stored) {
        if self.as_commands {
            out.key_as_command(key, metadata.deadline_ms, kind, value);
        } else {
            out.key(key, metadata, kind, value);
        }
    }

    fn write_in_slices(self, key: &[u8], metadata: Metadata, kind: Kind, value: Stored) -> KeyEncoder {
        if self.as_commands {
            KeyEncoder::of_commands(key, metadata.deadline_ms, kind, value.share())
        } else {
            KeyEncoder::new(key, metadata, kind, value.share(), self.output())
        }
    }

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
    relays_first_release: bool,
    used_bytes: usize,
    functions: Vec<Box<[u8]>>,
    /// For each database that has keys: how many, and how many of them have a TTL.
    sizes: BTreeMap<u16, (u64, u64)>,
}

impl Outline {
    /// `keys` holds every shard.
    pub fn of(keys: &Keys, config: &Config, libraries: &Libraries) -> Outline {
        Outline::in_dialect(config.into(), keys, config, libraries)
    }

    pub(super) fn in_dialect(dialect: Dialect, keys: &Keys, config: &Config, libraries: &Libraries) -> Outline {
        let functions: Vec<_> = libraries.iter().map(|library| library.source.clone()).collect();
        let mut sizes = BTreeMap::<_, (u64, u64)>::new();
        let mut version = if functions.is_empty() { Version::PLAIN } else { Version::STREAMS };
        let databases = keys.shards().flat_map(|shard| shard.databases().iter().enumerate());
        for (db, database) in databases.filter(|(_, database)| database.keys() > 0) {
            let (keys, deadlines) = sizes.entry(db as u16).or_default();
            *keys += database.keys() as u64;
            *deadlines += database.expiring_keys() as u64;
            if database.timed_hashes() > 0 {
                version = version.max(Version::FIELD_TTLS);
            }
            version = version.max(database.newest_version().unwrap_or(Version::PLAIN));
        }
        if dialect == Dialect::Valkey && version > Version::FIELD_TTLS {
            tracing::warn!("Valkey cannot load this snapshot: it has arrays, or streams that use IDMP or XNACK.");
        }
        let (dialect, version) = dialect.settle(version);
        let is_by_recency = matches!(config.maxmemory_policy, EvictionPolicy::AllKeysLru | EvictionPolicy::VolatileLru);
        let usage = Some(Usage::under(config, || Epoch(0)))
            .filter(|usage| is_by_recency || matches!(usage, Usage::Frequency { .. }));
        let style =
            Style { compresses: config.rdbcompression, dialect, now_ms: keys.now_ms, usage, as_commands: false };
        let may_be_replica = config.replicaof.is_some() || config.cluster_enabled;
        let relays_first_release = may_be_replica && keys.shards().any(|shard| shard.follows_first_release);
        Outline {
            style,
            version,
            relays_first_release,
            has_checksum: config.rdbchecksum,
            used_bytes: memory::used_bytes(),
            functions,
            sizes,
        }
    }

    /// For some slots of a cluster node, as commands.
    pub(super) fn of_slots(slots: &[u16], keys: &Keys, config: &Config, libraries: &Libraries) -> Outline {
        let whole = Outline::in_dialect(Dialect::Redis, keys, config, libraries);
        let count = slots.iter().map(|&slot| keys.count_in_slot(slot) as u64).sum();
        Outline { style: Style { as_commands: true, ..whole.style }, sizes: [(0, (count, 0))].into(), ..whole }
    }

    fn write_head(&self, aux: Aux, out: &mut Output) {
        out.bytes.extend(self.version.header());
        out.aux("redis-ver", crate::REDIS_VERSION.as_bytes());
        out.aux("percore-ver", env!("CARGO_PKG_VERSION").as_bytes());
        out.aux("redis-bits", b"64");
        out.aux("ctime", (self.style.now_ms / 1000).to_string().as_bytes());
        out.aux("used-mem", self.used_bytes.to_string().as_bytes());
        if self.relays_first_release {
            out.aux(crate::rdb::Origin::RELAYS_FIRST_RELEASE, b"1");
        }
        for (name, value) in aux {
            out.aux(name, value);
        }
        for source in &self.functions {
            out.function(source);
        }
    }

    pub fn keys(&self) -> u64 {
        self.sizes.values().map(|(keys, _)| keys).sum()
    }
}

/// Takes keys, and gives the file in chunks. A big value is encoded only as its chunks are taken, so it takes no memory.
pub(super) struct FileEncoder {
    style: Style,
    /// What is not yet in a chunk.
    out: Output,
    chunk: Vec<u8>,
    big_value: Option<KeyEncoder>,
    checksum: Option<Checksum>,
    db: Option<u16>,
    /// The sizes of the databases that have not yet been selected.
    sizes: BTreeMap<u16, (u64, u64)>,
    has_ended: bool,
}

impl FileEncoder {
    pub fn begin(outline: &Outline, aux: Aux) -> FileEncoder {
        let mut out = outline.style.output();
        let is_file = !outline.style.as_commands;
        if is_file {
            outline.write_head(aux, &mut out);
        } else if !outline.functions.is_empty() {
            let functions = payload::dump_functions(outline.functions.iter().map(|source| &source[..]), false);
            out.command(&[b"FUNCTION", b"RESTORE", &functions, b"REPLACE"]);
        }
        FileEncoder {
            style: outline.style,
            out,
            chunk: Vec::new(),
            big_value: None,
            checksum: (is_file && outline.has_checksum).then(Checksum::default),
            db: (!is_file).then_some(0),
            sizes: outline.sizes.clone(),
            has_ended: false,
        }
    }

    fn select(&mut self, db: u16) {
        assert!(self.big_value.is_none(), "a key is added only once every chunk has been taken");
        if self.db.replace(db) != Some(db) {
            self.out.select(db.into());
            if let Some((keys, expiring_keys)) = self.sizes.remove(&db) {
                self.out.size_hint(keys, expiring_keys);
            }
        }
    }

    /// Adds keys that are encoded already.
    pub fn records(&mut self, db: u16, bytes: &[u8]) {
        self.select(db);
        self.out.bytes.extend_from_slice(bytes);
    }

    pub fn key(&mut self, db: u16, key: &[u8], metadata: Metadata, kind: Kind, value: Stored) {
        self.select(db);
        // A sparse string is far longer than its memory.
        if matches!(value, Stored::Boxed(object) if kind == Kind::String || object.saved_bytes() > WRITE_BYTES) {
            self.big_value = Some(self.style.write_in_slices(key, metadata, kind, value));
        } else {
            self.style.write(&mut self.out, key, metadata, kind, value);
        }
    }

    pub fn abandon_value(&mut self) {
        self.big_value = None;
    }

    /// Says that there are no more keys. One more chunk follows.
    pub fn end(&mut self) {
        if !self.style.as_commands {
            self.out.end();
        }
        self.has_ended = true;
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Makes the next [`FileEncoder::chunk`], and says whether there was enough for one.
    pub fn seal_chunk(&mut self) -> bool {
        while self.out.bytes.len() < WRITE_BYTES && self.big_value.is_some() {
            self.big_value.take_if(|value| value.step(&mut self.out));
        }
        if self.out.bytes.len() < if self.has_ended { 1 } else { WRITE_BYTES } {
            return false;
        }
        std::mem::swap(&mut self.chunk, &mut self.out.bytes);
        self.out.bytes.clear();
        if let Some(checksum) = &mut self.checksum {
            checksum.update(&self.chunk);
        }
        if self.has_ended && !self.style.as_commands {
            self.chunk.extend(self.checksum.take().map_or(0, |checksum| checksum.value()).to_le_bytes());
        }
        true
    }

    pub fn chunk(&self) -> &[u8] {
        &self.chunk
    }

    fn write_chunks(&mut self, sink: &mut dyn io::Write) -> io::Result<()> {
        while self.seal_chunk() {
            sink.write_all(&self.chunk)?;
        }
        Ok(())
    }
}

/// Writes the keys of every shard while they are all in hand. It needs no cut, and disturbs none.
pub fn write_at_once(keys: &Keys, outline: &Outline, aux: Aux, sink: &mut dyn io::Write) -> io::Result<()> {
    let mut encoder = FileEncoder::begin(outline, aux);
    for (&db, shard) in outline.sizes.keys().flat_map(|db| keys.shards().map(move |shard| (db, shard))) {
        let mut outcome = Ok(());
        shard.visit_scattered(db, |entry| {
            if outcome.is_ok() {
                encoder.key(db, entry.key(), outline.style.metadata(entry), entry.kind(), entry.stored());
                outcome = encoder.write_chunks(sink);
            }
        });
        outcome?;
    }
    encoder.end();
    encoder.write_chunks(sink)?;
    sink.flush()
}
