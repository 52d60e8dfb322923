//! How connections reach a core, from the acceptor and from other cores.

use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicUsize;

use crossbeam_queue::SegQueue;

use super::tls::Session;
use crate::clients::Endpoints;
use crate::connection::MovingConnection;

/// A connection on its way to its core.
pub(crate) struct Arrival {
    pub id: u64,
    pub socket: OwnedFd,
    pub endpoints: Endpoints,
    /// What the TLS handshake has agreed, if there was one.
    pub session: Option<Box<Session>>,
}

/// Where one core gets its connections.
#[derive(Default)]
pub(crate) struct Inbox {
    pub arrivals: SegQueue<Arrival>,
    /// Those that come from other cores, each with its TLS session if it has one.
    pub moving: SegQueue<(MovingConnection, OwnedFd, Option<Box<Session>>)>,
    /// How many it has been given, wherever they are now.
    pub connections: AtomicUsize,
}

impl Inbox {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.arrivals.is_empty() && self.moving.is_empty()
    }
}
