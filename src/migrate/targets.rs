//! The connections that `MIGRATE` keeps to other servers, so that a run of migrations pays for one.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::socket::{Destination, Socket};

const MAX_CONNECTIONS: usize = 64;
const MAX_IDLE_MS: u64 = 10_000;

pub struct TargetConnection {
    pub socket: Box<dyn Socket>,
    /// The database that the other server is known to have selected.
    pub db: Option<i64>,
}

struct IdleConnection {
    connection: TargetConnection,
    expires_ms: u64,
}

/// The connections that are not in use, by host and port. Times are on the clock that never steps.
#[derive(Default)]
pub struct Targets(Mutex<BTreeMap<(String, u16), IdleConnection>>);

impl Targets {
    pub fn take(&self, destination: &Destination) -> Option<TargetConnection> {
        self.0.lock().remove(&(destination.host.clone(), destination.port)).map(|idle| idle.connection)
    }

    pub fn keep(&self, destination: &Destination, connection: TargetConnection, now_ms: u64) {
        let mut connections = self.0.lock();
        if connections.len() < MAX_CONNECTIONS {
            let idle = IdleConnection { connection, expires_ms: now_ms + MAX_IDLE_MS };
            connections.insert((destination.host.clone(), destination.port), idle);
        }
    }

    /// Closes those that have been idle for too long, and says when the next one will have been.
    pub fn close_idle(&self, now_ms: u64) -> Option<u64> {
        let mut connections = self.0.lock();
        connections.retain(|_, idle| idle.expires_ms > now_ms);
        connections.values().map(|idle| idle.expires_ms).min()
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }
}
