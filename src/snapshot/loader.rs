//! Loading a whole RDB file.
//!
//! One thread cuts the file into records and deals them out by shard, which is quick. Each shard then builds the
//! values of its own [`ShardBatch`]es, so that the work is parallel and the memory is on the right node.

use std::io::{self, BufRead};
use std::sync::Arc;
use std::{fmt, mem};

use crate::config::Config;
use crate::keyspace::{Contents, Deadline, Event, Expiry, Keys, shard_of, slot_of};
use crate::memory::{Burst, HomeGuard};
use crate::rdb::{self, Fault, Framed, Framer, KeyRecord, Limits, Metadata, Record};
use crate::resp::Words;
use crate::types::{Kind, string};

/// How much of the file is dealt out at once.
const BLOCK_BYTES: usize = 256 << 10;
/// How many keys' buckets are brought into the cache together.
const STRIDE: usize = 16;

#[derive(Debug)]
pub enum LoadError {
    Io(io::Error),
    Format(rdb::Error),
    /// The file is sound, but this server cannot take it.
    Refused(String),
}

impl LoadError {
    /// Whether the file holds what this server lacks, so that another copy of it would fail too.
    pub fn is_lasting(&self) -> bool {
        match self {
            LoadError::Io(_) => false,
            LoadError::Format(error) => {
                !matches!(error.fault, Fault::Truncated | Fault::Corrupt(_) | Fault::Checksum { .. })
            }
            LoadError::Refused(_) => true,
        }
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            LoadError::Io(error) => error.fmt(f),
            LoadError::Format(error) => error.fmt(f),
            LoadError::Refused(why) => why.fmt(f),
        }
    }
}

#[derive(Default)]
pub struct Loaded {
    pub aux: Vec<(Vec<u8>, Vec<u8>)>,
    /// The sources of the libraries, which the caller installs.
    pub functions: Vec<Vec<u8>>,
    pub bytes: u64,
    pub keys: u64,
    pub expired_keys: u64,
}

impl Loaded {
    pub fn aux(&self, name: &str) -> Option<&[u8]> {
        self.aux.iter().find(|(found, _)| found == name.as_bytes()).map(|(_, value)| &value[..])
    }
}

/// One shard's keys from one block of the file.
#[derive(Default)]
pub struct ShardBatch {
    pub shard: usize,
    block: Arc<Vec<u8>>,
    keys: Words,
    items: Vec<Item>,
}

struct Item {
    db: u16,
    metadata: Metadata,
    value: Framed,
}

/// Reads a file, a block at a time.
pub struct Distributor {
    framer: Framer,
    /// What has been read and not yet framed.
    buffer: Vec<u8>,
    shard_batches: ShardBatches,
}

/// Where records go.
struct ShardBatches {
    batches: Vec<ShardBatch>,
    databases: usize,
    /// Keys whose deadlines are before this are left out.
    expired_before_ms: u64,
    loaded: Loaded,
}

impl Distributor {
    pub fn new(config: &Config, shards: usize, expired_before_ms: u64) -> Distributor {
        let batches = std::iter::repeat_with(ShardBatch::default).take(shards).collect();
        let shard_batches =
            ShardBatches { batches, databases: config.databases, expired_before_ms, loaded: Loaded::default() };
        Distributor { framer: Framer::new(config.rdbchecksum), buffer: Vec::new(), shard_batches }
    }

    /// The batches of the next block, or nothing once the file has ended. No byte after the checksum is consumed.
    pub fn deal(&mut self, reader: &mut dyn BufRead) -> Result<Option<Vec<ShardBatch>>, LoadError> {
        if self.framer.is_finished() {
            return Ok(None);
        }
        let fresh = match reader.fill_buf() {
            Ok([]) => return self.framer.finish().map(|_| None).map_err(LoadError::Format),
            Ok(bytes) => &bytes[..bytes.len().min(BLOCK_BYTES)],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => &[],
            Err(error) => return Err(LoadError::Io(error)),
        };
        self.buffer.extend_from_slice(fresh);
        let mut refusal = None;
        let framed = self.framer.feed(&self.buffer, |record| {
            if refusal.is_none() {
                refusal = self.shard_batches.take(record).err();
            }
        });
        let framed_len = refusal.map_or(framed.map_err(LoadError::Format), Err)?;
        let beyond_the_end = if self.framer.is_finished() { self.buffer.len() - framed_len } else { 0 };
        let taken = fresh.len() - beyond_the_end;
        reader.consume(taken);
        self.shard_batches.loaded.bytes += taken as u64;
        Ok(Some(if framed_len == 0 { Vec::new() } else { self.seal(framed_len) }))
    }

    fn seal(&mut self, framed_len: usize) -> Vec<ShardBatch> {
        let mut rest = Vec::with_capacity(self.buffer.len() - framed_len + BLOCK_BYTES);
        rest.extend_from_slice(&self.buffer[framed_len..]);
        let block = Arc::new(mem::replace(&mut self.buffer, rest));
        let dealt = self.shard_batches.batches.iter_mut().enumerate().filter(|(_, batch)| !batch.items.is_empty());
        dealt
            .map(|(shard, batch)| {
                let next = ShardBatch { items: Vec::with_capacity(batch.items.len() * 9 / 8), ..ShardBatch::default() };
                ShardBatch { shard, block: block.clone(), ..mem::replace(batch, next) }
            })
            .collect()
    }

    pub fn is_finished(&self) -> bool {
        self.framer.is_finished()
    }

    /// What has been read so far.
    pub fn loaded(&mut self) -> &mut Loaded {
        &mut self.shard_batches.loaded
    }
}

impl ShardBatches {
    #[inline]
    fn take(&mut self, record: Record) -> Result<(), LoadError> {
        match record {
            Record::Key(key) => return self.take_key(key),
            Record::Aux { name, value } => self.loaded.aux.push((name.into(), value.into())),
            Record::Function(source) => self.loaded.functions.push(source.into()),
            Record::SizeHint { .. } => {}
            Record::Refused(error) => return Err(LoadError::Format(error)),
        }
        Ok(())
    }

    #[inline]
    fn take_key(&mut self, KeyRecord { db, key, metadata, value }: KeyRecord) -> Result<(), LoadError> {
        if db as usize >= self.databases {
            return Err(LoadError::Refused(format!("it uses database {db}, but 'databases' is {}", self.databases)));
        }
        if metadata.deadline_ms.is_some_and(|deadline_ms| deadline_ms < self.expired_before_ms) {
            self.loaded.expired_keys += 1;
            return Ok(());
        }
        let shard = shard_of(slot_of(&key), self.batches.len());
        self.batches[shard].keys.push(&key);
        self.batches[shard].items.push(Item { db: db as u16, metadata, value });
        self.loaded.keys += 1;
        Ok(())
    }
}

impl ShardBatch {
    pub fn keys(&self) -> usize {
        self.items.len()
    }

    /// Builds the keys in their shard, and tells no log or subscriber. A key may exist already only if it `replaces`.
    pub fn insert(&self, keys: &mut Keys, limits: &Limits, replaces: bool) -> Result<(), LoadError> {
        let _visit = HomeGuard::to(keys.shard(self.shard).slabs.home());
        let before = (mem::take(&mut keys.journal.audience), mem::replace(&mut keys.expiry, Expiry::Ignore), keys.db);
        let outcome = self.items.chunks(STRIDE).enumerate().try_for_each(|(number, items)| {
            let stride = || items.iter().zip(self.keys.slice(number * STRIDE..number * STRIDE + items.len()));
            let mut burst = Burst::default();
            let probes = stride().filter_map(|(item, key)| keys.probe(item.db, key, false));
            probes.for_each(|mut probe| probe.start(&mut burst));
            burst.issue();
            stride().try_for_each(|(item, key)| match self.insert_key(keys, key, item, limits)? {
                false if !replaces => Err(Fault::Corrupt("a key that is there already").at(item.value.offset)),
                _ => Ok(()),
            })
        });
        (keys.journal.audience, keys.expiry, keys.db) = before;
        keys.clear_routed_key();
        outcome.map_err(LoadError::Format)
    }

    /// Says whether the key was free.
    #[inline]
    fn insert_key(&self, keys: &mut Keys, key: &[u8], item: &Item, limits: &Limits) -> Result<bool, rdb::Error> {
        let deadline_ms = item.metadata.deadline_ms;
        let access = keys.usage.restored(keys.now_ms, item.metadata.idle_seconds, item.metadata.frequency);
        keys.db = item.db;
        keys.set_routed_key(key);
        let mut write = match item.value.string(&self.block)? {
            Some(text) if string::packs(text.len()) => {
                keys.put_packed(key, Kind::String, &text, deadline_ms.map_or(Deadline::Never, Deadline::AtMs))
            }
            _ => match item.value.decode(&self.block, limits)? {
                Some((kind, value)) => keys.put(key, Contents { kind, value, deadline_ms }),
                None => return Ok(true),
            },
        };
        write.set_access(access);
        write.changed(Event::generic("loaded"));
        Ok(write.is_new())
    }
}
