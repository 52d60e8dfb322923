//! A pass over every key, a step at a time, which finds the biggest and weighs each shard.

use std::cmp::Reverse;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::names::label;
use super::watch::ROWS;
use crate::cli::session::{Answer, Endpoint, Session, printable};

/// Between passes.
const REST: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct BigKey {
    pub name: String,
    pub db: u64,
    pub kind: String,
    pub bytes: u64,
}

/// A step waits for every shard. So the passes have a thread and a connection of their own, and hold up no frame.
pub struct Scan {
    /// It is there while no stint is under way.
    scanner: Option<Scanner>,
    stint: Option<Receiver<(Scanner, io::Result<Answer<Pass>>)>>,
    /// The last whole pass, or else the first so far.
    pub result: Answer<Pass>,
}

impl Scan {
    pub fn new(endpoint: Endpoint) -> Scan {
        let scanner = Scanner { endpoint, session: None, running: Pass::default(), finished: None };
        Scan { scanner: Some(scanner), stint: None, result: Ok(Pass::default()) }
    }

    /// Scans for `length`, unless the last stint has not ended. Waits for the end no longer than `patience`.
    pub fn advance(&mut self, databases: &[(u64, u64)], length: Duration, patience: Duration) {
        if let Some(mut scanner) = self.scanner.take() {
            let (sender, receiver) = mpsc::channel();
            let databases = databases.to_vec();
            thread::spawn(move || {
                let result = scanner.scan(&databases, length);
                sender.send((scanner, result)).ok();
            });
            self.stint = Some(receiver);
        }
        if let Some((scanner, result)) = self.stint.as_ref().and_then(|stint| stint.recv_timeout(patience).ok()) {
            self.scanner = Some(scanner);
            self.result = result.unwrap_or_else(|error| Err(error.to_string()));
        }
    }
}

struct Scanner {
    endpoint: Endpoint,
    /// With its database. It is opened again after any failure.
    session: Option<(Session, u64)>,
    running: Pass,
    finished: Option<(Pass, Instant)>,
}

impl Scanner {
    fn scan(&mut self, databases: &[(u64, u64)], length: Duration) -> io::Result<Answer<Pass>> {
        if self.running.is_done() {
            if let Some((pass, _)) = self.finished.as_ref().filter(|(_, end)| end.elapsed() < REST) {
                return Ok(Ok(pass.clone()));
            }
            self.running = Pass::over(databases);
        }
        let (mut session, mut db) =
            self.session.take().map_or_else(|| Session::open(&self.endpoint).map(|session| (session, 0)), Ok)?;
        let end = Instant::now() + length;
        let mut answer = Ok(());
        while answer.is_ok() && !self.running.is_done() && Instant::now() < end {
            answer = self.running.step(&mut session, &mut db)?;
        }
        self.session = Some((session, db));
        if self.running.is_done() {
            self.finished = Some((std::mem::take(&mut self.running), Instant::now()));
        }
        Ok(answer.map(|()| self.finished.as_ref().map_or(&self.running, |(pass, _)| pass).clone()))
    }
}

#[derive(Clone, Default)]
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
    fn over(databases: &[(u64, u64)]) -> Pass {
        Pass {
            databases: databases.iter().rev().map(|&(db, _)| db).collect(),
            total_keys: databases.iter().fold(0, |sum, &(_, keys)| sum.saturating_add(keys)),
            ..Pass::default()
        }
    }

    fn is_done(&self) -> bool {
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
    fn step(&mut self, session: &mut Session, selected: &mut u64) -> io::Result<Answer<()>> {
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
