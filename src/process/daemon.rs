//! `daemonize yes`.
//!
//! The parent stays until the server is ready, so its exit status tells whether the start worked, and a failure's
//! message still reaches the terminal.

use std::fs::OpenOptions;
use std::io::{self, PipeWriter, Read, Write};

use rustix::process::{Pid, WaitOptions, setsid, waitpid};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

/// The child's end of a pipe to its waiting parent.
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
                let _ = setsid();
                Ok(Self(to_parent))
            }
            child => {
                drop(to_parent);
                if from_child.read_exact(&mut [0]).is_ok() {
                    std::process::exit(0);
                }
                // The wait lets the child finish its message.
                let _ = waitpid(Pid::from_raw(child), WaitOptions::empty());
                std::process::exit(1)
            }
        }
    }

    /// Lets go of the terminal, and lets the parent exit.
    pub fn detach(mut self) {
        if let Ok(null) = OpenOptions::new().read(true).write(true).open("/dev/null") {
            let _ = dup2_stdin(&null);
            let _ = dup2_stdout(&null);
            let _ = dup2_stderr(&null);
        }
        let _ = self.0.write_all(&[1]);
    }
}
