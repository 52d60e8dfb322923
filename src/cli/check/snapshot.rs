//! `percore check` for a snapshot. It builds each value as a start does, and keeps only a digest of each key.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;

use super::Findings;
use crate::cli::snapshot_file;
use crate::cli::wording::shown;
use crate::config::Config;
use crate::io::clock::Clock;
use crate::rdb::{KeyRecord, Limits, Record};
use crate::script::library;
use crate::script_store::Libraries;
use crate::snapshot::LoadCause;
use crate::snapshot::loader::Admission;

/// For the RDB file, whose expired keys only a replica loads.
pub(super) fn check_file(path: &Path, config: &Config, findings: &mut Findings) -> Result<(), String> {
    let expired_before_ms = if config.replicaof.is_some() { 0 } else { Clock::start().now_ms() };
    check(path, config, expired_before_ms, findings).map(drop)
}

/// Returns where the snapshot ends in the file, unless damage hides that.
pub(super) fn check(
    path: &Path,
    config: &Config,
    expired_before_ms: u64,
    findings: &mut Findings,
) -> Result<Option<u64>, String> {
    let admission = Admission { databases: config.databases, expired_before_ms };
    let mut trial = Trial { config, limits: config.into(), keys: SeenKeys::default(), libraries: Libraries::default() };
    let mut keys = 0u64;
    let mut libraries = 0u64;
    let mut refused_databases = HashSet::new();
    let mut causes = Vec::new();
    let ending = snapshot_file::read(path, config.rdbchecksum, |record, bytes| {
        keys += u64::from(matches!(record, Record::Key(_)));
        libraries += u64::from(matches!(record, Record::Function(_)));
        let admitted = admission.admits(&record, bytes);
        let Err(cause) = admitted.and_then(|is_loaded| if is_loaded { trial.load(&record, bytes) } else { Ok(()) })
        else {
            return;
        };
        match (&record, &cause) {
            (_, LoadCause::Database { db, .. }) if !refused_databases.insert(*db) => return,
            (Record::Key(key), _) => {
                findings.refuse(format!("key {} in database {}: {cause}", shown(&key.key), key.db))
            }
            _ => findings.refuse(cause.to_string()),
        }
        if causes.len() < super::MAX_PROBLEMS_SHOWN {
            causes.push(cause);
        }
    })?;
    if let Some(origin) = &ending.origin {
        findings.notes.push(format!("written by {origin}; keys: {keys}; function libraries: {libraries}"));
    }
    if let Err(error) = ending.len {
        findings.refuse(error.to_string());
        causes.push(LoadCause::Format(error));
    }
    findings.ways_out.extend(causes.iter().filter_map(|cause| cause.way_out(ending.origin.as_ref())));
    Ok(ending.len.ok())
}

/// Stands in for the server that loads the records.
struct Trial<'a> {
    config: &'a Config,
    limits: Limits,
    keys: SeenKeys,
    libraries: Libraries,
}

impl Trial<'_> {
    fn load(&mut self, record: &Record, bytes: &[u8]) -> Result<(), LoadCause> {
        match record {
            Record::Key(key) => match key.value.decode(bytes, &self.limits).map_err(LoadCause::Format)? {
                Some(_) if !self.keys.insert(key) => Err(LoadCause::duplicate_key(key.value.offset)),
                _ => Ok(()),
            },
            Record::Function(source) => library::load(&mut self.libraries, source, false, self.config.lua_memory_limit)
                .map(drop)
                .map_err(|error| LoadCause::Library(error.text().into())),
            _ => Ok(()),
        }
    }
}

/// Two hashes of each key, which make a chance match too rare to matter.
#[derive(Default)]
struct SeenKeys {
    hashers: [RandomState; 2],
    digests: HashSet<[u64; 2]>,
}

impl SeenKeys {
    /// Says whether the key is new.
    fn insert(&mut self, record: &KeyRecord) -> bool {
        self.digests.insert(self.hashers.each_ref().map(|hasher| hasher.hash_one((record.db, &record.key))))
    }
}
