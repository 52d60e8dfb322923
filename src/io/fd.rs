//! The file descriptor with which one thread wakes another, and the wait for any descriptor.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

/// Takes ownership of the result of a call that opens a file descriptor.
///
/// # Safety
/// `fd` is negative, or open and owned by nobody.
pub(crate) unsafe fn adopt(fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: as the caller promises.
    if fd < 0 { Err(io::Error::last_os_error()) } else { Ok(unsafe { OwnedFd::from_raw_fd(fd) }) }
}

/// Sleeps until an entry is ready, a signal comes or the time is up. A negative time never is.
pub(crate) fn poll(entries: &mut [libc::pollfd], timeout_ms: i32) {
    // SAFETY: the call reads and writes as many entries as it is told there are.
    unsafe { libc::poll(entries.as_mut_ptr(), entries.len() as libc::nfds_t, timeout_ms) };
}

/// An eventfd. Its listener either watches for edges, or silences it.
pub struct EventFd(File);

impl EventFd {
    pub fn new() -> io::Result<EventFd> {
        // SAFETY: the descriptor is new.
        Ok(EventFd(unsafe { adopt(libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK)) }?.into()))
    }

    pub fn notify(&self) {
        // It fails only when the count is full, which takes 2^64 rings.
        let _ = (&self.0).write(&1u64.to_ne_bytes());
    }

    /// For a waker that is polled by level, which would otherwise go on ringing.
    pub fn reset(&self) {
        let _ = (&self.0).read(&mut [0; 8]);
    }
}

impl AsRawFd for EventFd {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
