//! The signals that stop the server, and those that it ignores.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, RawFd};

use crate::io::fd::adopt;

/// The signals that ask the server to stop. The last three would kill it, or warn that something is about to.
const STOPPING: [(i32, &str); 5] = [
    (libc::SIGTERM, "SIGTERM"),
    (libc::SIGINT, "SIGINT"),
    (libc::SIGQUIT, "SIGQUIT"),
    (libc::SIGXCPU, "SIGXCPU"),
    (libc::SIGPWR, "SIGPWR"),
];

/// With the real-time signals, these are all the others that would kill the server and that report no fault of its own.
/// Without `SIGXFSZ`, a write past `ulimit -f` fails as one to a full disk does.
const IGNORED: [i32; 10] = [
    libc::SIGHUP,
    libc::SIGPIPE,
    libc::SIGUSR1,
    libc::SIGUSR2,
    libc::SIGXFSZ,
    libc::SIGALRM,
    libc::SIGVTALRM,
    libc::SIGPROF,
    libc::SIGIO,
    libc::SIGSTKFLT,
];

/// Leaves a signal alone if it has a handler, as it may from a profiler that was preloaded.
fn ignore(signal: i32) {
    // SAFETY: zeroes are a valid `sigaction`, which is all that the first call writes to. No handler is installed.
    unsafe {
        let mut present: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &raw mut present);
        if present.sa_sigaction == libc::SIG_DFL {
            libc::signal(signal, libc::SIG_IGN);
        }
    }
}

/// The signals that ask the server to stop, as something to read.
pub(crate) struct Signals(File);

impl Signals {
    /// Threads that are spawned afterwards leave those signals to this one.
    pub fn catch() -> io::Result<Signals> {
        IGNORED.into_iter().chain(libc::SIGRTMIN()..=libc::SIGRTMAX()).for_each(ignore);
        // SAFETY: the set is initialised before it is read, and the descriptor is new.
        let fd = unsafe {
            let mut set: libc::sigset_t = std::mem::zeroed();
            libc::sigemptyset(&raw mut set);
            for (signal, _) in STOPPING {
                libc::sigaddset(&raw mut set, signal);
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, &raw const set, std::ptr::null_mut());
            adopt(libc::signalfd(-1, &raw const set, libc::SFD_CLOEXEC | libc::SFD_NONBLOCK))
        };
        Ok(Signals(fd?.into()))
    }

    /// The name of a signal that has arrived.
    pub fn take(&self) -> Option<&'static str> {
        let mut info = [0; size_of::<libc::signalfd_siginfo>()];
        (&self.0).read_exact(&mut info).ok()?;
        let arrived = i32::from_ne_bytes(*info.first_chunk()?);
        STOPPING.into_iter().find_map(|(signal, name)| (signal == arrived).then_some(name))
    }
}

impl AsRawFd for Signals {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
