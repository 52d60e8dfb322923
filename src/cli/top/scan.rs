//! A pass over every key, a step at a time, which finds the biggest and weighs each shard.

use std::cmp::Reverse;
use std::io;

use super::names::label;
use super::session::{Answer, Session, printable};
use super::watch::ROWS;

#[derive(Clone)]
pub struct BigKey {
    pub name: String,
    pub db: u64,
    pub kind: String,
    pub bytes: u64,
}

#[derive(Default)]
pub struct Pass {
    /// The databases to go, of which the last is being scanned.
    databases: Vec<u64>,
    cursor: u64,
    /// As many as there were at the start.
    total_keys: u64,
    scanned_keys: u64,
    shard_bytes: Vec<u64>,
    pub biggest: Vec<BigKey>,
}

impl Pass {
    /// Takes each database that has keys, and their number.
    pub fn over(databases: &[(u64, u64)]) -> Pass {
        Pass {
            databases: databases.iter().rev().map(|&(db, _)| db).collect(),
            total_keys: databases.iter().fold(0, |sum, &(_, keys)| sum.saturating_add(keys)),
            ..Pass::default()
        }
    }

    pub fn is_done(&self) -> bool {
        self.databases.is_empty()
    }

    pub fn scanned_share(&self) -> f64 {
        if self.is_done() { 1.0 } else { (self.scanned_keys as f64 / self.total_keys.max(1) as f64).min(0.99) }
    }

    /// The memory of a shard's keys and values. Until the pass is done, it is scaled up from those seen.
    pub fn shard_bytes(&self, shard: usize) -> u64 {
        self.shard_bytes.get(shard).map_or(0, |&bytes| (bytes as f64 / self.scanned_share()) as u64)
    }

    /// `selected` is the session's database.
    pub fn step(&mut self, session: &mut Session, selected: &mut u64) -> io::Result<Answer<()>> {
        let Some(&db) = self.databases.last() else { return Ok(Ok(())) };
        if db != *selected {
            return Ok(session.call(&format!("SELECT {db}"))?.map(|_| *selected = db));
        }
        Ok(session.call(&format!("PERCORE BIGKEYS {} {ROWS}", self.cursor))?.map(|reply| {
            self.cursor = reply.field("cursor").count();
            self.databases.pop_if(|_| self.cursor == 0);
            self.scanned_keys = self.scanned_keys.saturating_add(reply.field("scanned").count());
            let shards = reply.field("shard_bytes").items();
            self.shard_bytes.resize(shards.len(), 0);
            for (sum, bytes) in self.shard_bytes.iter_mut().zip(shards) {
                *sum = sum.saturating_add(bytes.count());
            }
            self.biggest.extend(reply.field("keys").items().iter().map(|key| BigKey {
                name: label(key.field("key").bytes()),
                db,
                kind: printable(key.field("type").bytes()),
                bytes: key.field("bytes").count(),
            }));
            self.biggest.sort_by_key(|key| Reverse(key.bytes));
            self.biggest.truncate(ROWS);
        }))
    }
}
