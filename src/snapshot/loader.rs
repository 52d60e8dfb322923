//! Loading a whole RDB file.
//!
//! One thread cuts the file into records and deals them out by shard, which is quick. Each shard then builds the
//! values of its own [`ShardBatch`]es, so that the work is parallel and the memory is on the right node.

use std::io::{self, BufRead};
use std::mem;
use std::sync::Arc;

use super::LoadCause;
use crate::config::Config;
use crate::keyspace::{Contents, Deadline, Event, Expiry, Keys, SeriesLinks, shard_of, slot_of};
use crate::memory::{Burst, HomeGuard};
use crate::rdb::{self, Framed, Framer, KeyRecord, Limits, Metadata, Origin, Record};
use crate::resp::Words;
use crate::types::{Holder, Kind, string};

/// How much of the file is dealt out at once.
const BLOCK_BYTES: usize = 256 << 10;
/// How many keys' buckets are brought into the cache together.
const STRIDE: usize = 16;

/// What a server takes of a file, as far as can be told without building a value.
///
/// A start, a replica's download and `percore check` all ask it, so that they agree.
#[derive(Clone, Copy)]
pub struct Admission {
    pub databases: usize,
    /// Keys whose deadlines are before this are left out.
    pub expired_before_ms: u64,
}

impl Admission {
    /// Whether the record is loaded, or else left out. `bytes` are those that it was framed in.
    #[inline]
    pub fn admits(self, record: &Record, bytes: &[u8]) -> Result<bool, LoadCause> {
        match record {
            Record::Key(key) if key.db as usize >= self.databases => {
                Err(LoadCause::Database { db: key.db, databases: self.databases })
            }
            Record::Key(key) if key.metadata.deadline_ms.is_some_and(|at_ms| at_ms < self.expired_before_ms) => {
                Ok(false)
            }
            Record::Key(key) => key.value.check_type(bytes).map(|()| true).map_err(LoadCause::Format),
            Record::Refused(error) => Err(LoadCause::Format(*error)),
            Record::Aux { .. } | Record::Function(_) | Record::SizeHint { .. } => Ok(true),
        }
    }
}

#[derive(Default)]
pub struct Loaded {
    pub origin: Option<Origin>,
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
    admission: Admission,
    loaded: Loaded,
}

impl Distributor {
    pub fn new(config: &Config, shards: usize, expired_before_ms: u64) -> Distributor {
        let batches = std::iter::repeat_with(ShardBatch::default).take(shards).collect();
        let admission = Admission { databases: config.databases, expired_before_ms };
        let shard_batches = ShardBatches { batches, admission, loaded: Loaded::default() };
        Distributor { framer: Framer::new(config.rdbchecksum), buffer: Vec::new(), shard_batches }
    }

    /// The batches of the next block, or nothing once the file has ended. No byte after the checksum is consumed.
    pub fn deal(&mut self, reader: &mut dyn BufRead) -> Result<Option<Vec<ShardBatch>>, LoadCause> {
        if self.framer.is_finished() {
            return Ok(None);
        }
        let fresh = match reader.fill_buf() {
            Ok([]) => return self.framer.finish().map(|_| None).map_err(LoadCause::Format),
            Ok(bytes) => &bytes[..bytes.len().min(BLOCK_BYTES)],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => &[],
            Err(error) => return Err(LoadCause::Io(error)),
        };
        self.buffer.extend_from_slice(fresh);
        let mut refusal = None;
        let framed = self.framer.feed(&self.buffer, |record| {
            if refusal.is_none() {
                refusal = self.shard_batches.take(record, &self.buffer).err();
            }
        });
        self.shard_batches.loaded.origin = self.framer.origin().cloned();
        let framed_len = refusal.map_or(framed.map_err(LoadCause::Format), Err)?;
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
    fn take(&mut self, record: Record, bytes: &[u8]) -> Result<(), LoadCause> {
        if !self.admission.admits(&record, bytes)? {
            self.loaded.expired_keys += 1;
            return Ok(());
        }
        match record {
            Record::Key(key) => self.take_key(key),
            Record::Aux { name, value } => self.loaded.aux.push((name.into(), value.into())),
            Record::Function(source) => self.loaded.functions.push(source.into()),
            Record::SizeHint { .. } | Record::Refused(_) => {}
        }
        Ok(())
    }

    #[inline]
    fn take_key(&mut self, KeyRecord { db, key, metadata, value }: KeyRecord) {
        let shard = shard_of(slot_of(&key), self.batches.len());
        self.batches[shard].keys.push(&key);
        self.batches[shard].items.push(Item { db: db as u16, metadata, value });
        self.loaded.keys += 1;
    }
}

impl ShardBatch {
    pub fn keys(&self) -> usize {
        self.items.len()
    }

    /// Builds the keys in their shard, and tells no log or subscriber. A key may exist already only if it `replaces`.
    pub fn insert(
        &self,
        keys: &mut Keys,
        links: &SeriesLinks,
        limits: &Limits,
        replaces: bool,
    ) -> Result<(), LoadCause> {
        let _visit = HomeGuard::to(keys.shard(self.shard).slabs.home());
        let before = (mem::take(&mut keys.journal.audience), mem::replace(&mut keys.expiry, Expiry::Ignore), keys.db);
        let outcome = self.items.chunks(STRIDE).enumerate().try_for_each(|(number, items)| {
            let stride = || items.iter().zip(self.keys.slice(number * STRIDE..number * STRIDE + items.len()));
            let mut burst = Burst::default();
            let probes = stride().filter_map(|(item, key)| keys.probe(item.db, key, false));
            probes.for_each(|mut probe| probe.start(&mut burst));
            burst.issue();
            stride().try_for_each(|(item, key)| {
                match self.insert_key(keys, links, key, item, limits).map_err(LoadCause::Format)? {
                    false if !replaces => Err(LoadCause::duplicate_key(item.value.offset)),
                    _ => Ok(()),
                }
            })
        });
        (keys.journal.audience, keys.expiry, keys.db) = before;
        keys.clear_routed_key();
        outcome
    }

    /// Says whether the key was free.
    #[inline]
    fn insert_key(
        &self,
        keys: &mut Keys,
        links: &SeriesLinks,
        key: &[u8],
        item: &Item,
        limits: &Limits,
    ) -> Result<bool, rdb::Error> {
        let deadline_ms = item.metadata.deadline_ms;
        let access = keys.usage.restored(keys.now_ms, item.metadata.idle_seconds, item.metadata.frequency);
        keys.db = item.db;
        keys.set_routed_key(key);
        let mut write = match item.value.string(&self.block)? {
            Some(text) if string::packs(text.len()) => {
                keys.put_packed(key, Kind::String, &text, deadline_ms.map_or(Deadline::Never, Deadline::AtMs))
            }
            _ => match item.value.decode(&self.block, limits)? {
                Some((kind, value)) => {
                    links.add_loaded(key, value.stored());
                    keys.put(key, Contents { kind, value, deadline_ms })
                }
                None => return Ok(true),
            },
        };
        write.set_access(access);
        write.changed(Event::generic("loaded"));
        Ok(write.is_new())
    }
}
