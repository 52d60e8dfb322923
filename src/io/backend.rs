//! What the loop needs of io_uring or epoll.

use std::os::fd::OwnedFd;
use std::time::Duration;

use super::tls::Session;
use crate::connection::ConnectionId;

/// Something that has happened to a socket.
pub(crate) enum Completion<'a> {
    Received(ConnectionId, &'a [u8]),
    /// Nothing more will be received.
    InputEnded(ConnectionId),
    /// The bytes have all been sent, or else the socket has failed.
    Sent(ConnectionId, Vec<u8>, bool),
    Closed(ConnectionId),
    /// All that was received has been reported, and the socket is free to be attached elsewhere, with its TLS session.
    Detached(ConnectionId, OwnedFd, Option<Box<Session>>),
}

impl Completion<'_> {
    pub fn id(&self) -> ConnectionId {
        match self {
            Self::Received(id, _) | Self::Sent(id, ..) | Self::Detached(id, ..) => *id,
            Self::InputEnded(id) | Self::Closed(id) => *id,
        }
    }
}

/// How long to wait when nothing has happened.
#[derive(Clone, Copy)]
pub(crate) enum WaitLimit {
    None,
    /// Until the core's eventfd is notified or this time comes, which is this far off.
    Until {
        wake_ms: u64,
        left: Duration,
    },
}

pub(crate) trait Backend {
    /// Starts receiving from a socket that does not block.
    fn attach(&mut self, id: ConnectionId, socket: OwnedFd);

    /// Stops receiving from a socket, or starts again. What the kernel has handed over already is still reported.
    fn set_reading(&mut self, id: ConnectionId, is_reading: bool);

    /// Sends all of `bytes`. A socket has one send at a time, which may complete at once.
    fn send(&mut self, id: ConnectionId, bytes: Vec<u8>) -> Option<Completion<'static>>;

    /// Closes a socket, and gives up on its send. That may complete at once.
    fn close(&mut self, id: ConnectionId) -> Option<Completion<'static>>;

    /// Stops receiving from a socket that has no send, and hands it back. That may complete at once.
    fn detach(&mut self, id: ConnectionId) -> Option<Completion<'static>>;

    /// Starts what was asked for.
    fn flush(&mut self);

    /// Whether the last poll found anything.
    fn has_completions(&mut self) -> bool;

    /// Starts what was asked for, and waits for something to happen.
    fn poll(&mut self, limit: WaitLimit);

    /// Reports what the last poll found.
    fn reap(&mut self, report: impl FnMut(Completion));
}
