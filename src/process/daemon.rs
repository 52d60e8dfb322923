//! `daemonize yes`.
//!
//! The parent stays until the server is ready, so its exit status tells whether the start worked, and a failure's
//! message still reaches the terminal.

use std::fs::OpenOptions;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;

/// The child's line to its waiting parent.
pub struct Daemon(PipeWriter);

impl Daemon {
    /// Returns in the child alone. It must be called before any thread is started.
    pub fn fork() -> Result<Self, String> {
        let fail = |error| format!("can't daemonize: {error}");
        let (mut from_child, to_parent) = io::pipe().map_err(fail)?;
        // SAFETY: the process has one thread, so the child inherits no lock that is held.
        match unsafe { libc::fork() } {
            -1 => Err(fail(io::Error::last_os_error())),
            0 => {
                // SAFETY: `setsid` touches no memory.
                unsafe { libc::setsid() };
                Ok(Self(to_parent))
            }
            child => {
                drop(to_parent);
                if from_child.read_exact(&mut [0]).is_ok() {
                    std::process::exit(0);
                }
                // SAFETY: a null status is allowed. The wait lets the child finish its message.
                unsafe { libc::waitpid(child, std::ptr::null_mut(), 0) };
                std::process::exit(1)
            }
        }
    }

    /// Lets go of the terminal, and lets the parent exit.
    pub fn detach(mut self) {
        if let Ok(null) = OpenOptions::new().read(true).write(true).open("/dev/null") {
            for stream in [libc::STDIN_FILENO, libc::STDOUT_FILENO, libc::STDERR_FILENO] {
                // SAFETY: the standard streams stay open, and only lead elsewhere.
                unsafe { libc::dup2(null.as_raw_fd(), stream) };
            }
        }
        let _ = self.0.write_all(&[1]);
    }
}
