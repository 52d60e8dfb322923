//! A full sync, on the replica: takes the master's snapshot in place of the data.
//!
//! The snapshot goes to a file, and is checked on the way, so a sync that breaks off leaves the old data in service.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::PathBuf;

use parking_lot::Mutex;

use super::master_socket::{Term, Uplink};
use super::stream_db;
use crate::aof::Failure;
use crate::config::DisklessLoad;
use crate::disk::Draft;
use crate::drivers::blocking as jobs;
use crate::drivers::blocking::loading;
use crate::keyspace::Shard;
use crate::order::Needs;
use crate::replication::{LinkPhase, Point, SnapshotChecker, SnapshotEnd, StreamHistory};
use crate::snapshot::loader::{LoadError, Loaded};

const READ_BYTES: usize = 256 << 10;

/// The follower of an earlier term may not yet have noticed its end.
static ONE_LOAD_AT_A_TIME: Mutex<()> = Mutex::new(());

pub(super) fn replace_data(uplink: &mut Uplink, point: Point) -> io::Result<()> {
    let term = uplink.term;
    tracing::info!("Full resync from master: {}:{}", point.id, point.offset);
    term.lock_replication()?.set_phase(LinkPhase::Sync);
    let envelope = SnapshotEnd::parse(&uplink.line()?).map_err(io::Error::other)?;
    term.lock_replication()?.link.snapshot_bytes = envelope.size();
    if loads_from_socket(term) {
        load(term, point, envelope.size().unwrap_or(0), || {
            let loaded = loading::load_rdb(term.order, uplink, true).map_err(|error| refuse(term, &error))?;
            read_trailer(uplink, envelope, loaded.bytes).map(|()| loaded)
        })?;
    } else {
        load_through_file(uplink, envelope, point)?;
    }
    tracing::info!("MASTER <-> REPLICA sync: Finished with success");
    Ok(())
}

fn loads_from_socket(term: Term) -> bool {
    let (order, rules) = (term.order, term.order.rules());
    let has_keys = |shard: &Shard| shard.databases().iter().any(|database| database.keys() > 0);
    rules.config.repl_diskless_load == DisklessLoad::OnEmptyDb
        && rules.libraries.iter().len() == 0
        && jobs::run(order, Needs::everything(&order.server), move |job| job.keys.shards().any(has_keys)) == Some(false)
}

fn load_through_file(uplink: &mut Uplink, envelope: SnapshotEnd, point: Point) -> io::Result<()> {
    let (term, rules) = (uplink.term, uplink.term.order.rules());
    let (config, disk) = (&rules.config, term.order.server.environment.disk());
    let path: PathBuf = config.dir.join(format!("temp-sync-{}.{}.rdb", term.number, std::process::id()));
    let mut draft = Draft::create(disk, path.clone())?;
    let mut checker = SnapshotChecker::new(config.rdbchecksum, config.databases);
    let bytes = loop {
        let received = uplink.fill_buf()?;
        let len = checker.push(received).map_err(|error| refuse(term, &error))?;
        draft.write_all(&received[..len])?;
        uplink.consume(len);
        if let Some(bytes) = checker.size() {
            break bytes;
        }
    };
    drop(checker);
    read_trailer(uplink, envelope, bytes)?;
    draft.sync()?;

    let mut file = BufReader::with_capacity(READ_BYTES, KeepAliveWriter { file: disk.open(&path)?, uplink });
    load(term, point, bytes, || loading::load_rdb(term.order, &mut file, true).map_err(|error| refuse(term, &error)))?;
    let persists = config.appendonly || !config.save.is_empty();
    if (persists || !config.rdb_del_sync_files)
        && let Err(error) = draft.publish(&config.dir.join(&config.dbfilename))
    {
        tracing::warn!("Failed trying to rename the temp DB into {}: {error}", config.dbfilename.display());
    }
    Ok(())
}

fn read_trailer(uplink: &mut Uplink, envelope: SnapshotEnd, snapshot_bytes: u64) -> io::Result<()> {
    let wanted = envelope.trailer(snapshot_bytes).map_err(bad_snapshot)?;
    let mut found = vec![0; wanted.len()];
    uplink.read_exact(&mut found)?;
    if found == wanted { Ok(()) } else { Err(bad_snapshot("its end mark is wrong")) }
}

/// A snapshot with data that this server lacks is a write that it cannot apply.
fn refuse(term: Term, error: &LoadError) -> io::Error {
    if error.is_lasting()
        && let Ok(mut replication) = term.lock_replication()
    {
        replication.become_unfit(Failure::new(b"FULLRESYNC", error.to_string().as_bytes()));
    }
    bad_snapshot(error)
}

fn bad_snapshot(fault: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("Failed trying to load the MASTER synchronization DB: {fault}"))
}

/// Gives up the data for what `read` loads. If that fails, none of it is served.
fn load(term: Term, point: Point, bytes: u64, read: impl FnOnce() -> io::Result<Loaded>) -> io::Result<()> {
    let (order, _alone) = (term.order, ONE_LOAD_AT_A_TIME.lock());
    drop(term.lock_replication()?);
    loading::begin(order, bytes);
    // From here on `REPLICAOF` is refused, but one may have come just before.
    let outcome = term.lock_replication().map(|mut replication| {
        replication.replace_history(StreamHistory::unrelated(0));
        replication.set_void(true);
    });
    let outcome = outcome.and_then(|()| {
        tracing::info!("MASTER <-> REPLICA sync: Flushing old data");
        jobs::run(order, Needs::everything(&order.server), |job| job.server.aof.restart(job.context.propagator()));
        loading::empty(order);
        tracing::info!("MASTER <-> REPLICA sync: Loading DB in memory");
        let loaded = read().inspect_err(|_| loading::empty(order))?;
        let (db, mut replication) = (stream_db(order, &loaded).unwrap_or(0), term.lock_replication()?);
        replication.replace_history(StreamHistory::starting_at(point));
        replication.link.db = db;
        replication.set_void(false);
        replication.unfit = None;
        Ok(())
    });
    loading::end(order);
    outcome
}

/// A file whose reader keeps the master from timing the replica out.
struct KeepAliveWriter<'a, 'term> {
    file: Box<dyn Read + Send>,
    uplink: &'a mut Uplink<'term>,
}

impl Read for KeepAliveWriter<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.uplink.keep_alive();
        self.file.read(buffer)
    }
}
