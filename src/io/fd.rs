//! The file descriptor with which one thread wakes another, and the wait for any descriptor.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, Timespec};

/// Sleeps until an entry is ready, a signal comes or the time is up. With no `timeout`, it never is.
///
/// Unlike `mio`, it reports an entry for as long as it is ready, so a caller may leave some of its input for later.
pub(crate) fn poll(entries: &mut [PollFd], timeout: Option<Duration>) {
    let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
    // After a failure no entry is marked as ready, and the caller waits again.
    let _ = rustix::event::poll(entries, timeout.as_ref());
}

/// An eventfd. The thread that it wakes either watches for edges, or resets it.
pub struct EventFd(OwnedFd);

impl EventFd {
    pub fn new() -> io::Result<EventFd> {
        Ok(EventFd(rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    pub fn notify(&self) {
        // It fails only when the count is full, which takes 2^64 calls.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    /// Until this is called, [`poll`] goes on finding it ready.
    pub fn reset(&self) {
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

impl AsFd for EventFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for EventFd {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
