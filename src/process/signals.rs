//! The signals that stop the server, and those that it ignores.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::SignalOnly;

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

/// The signals that ask the server to stop. Its descriptor becomes readable when one arrives.
pub(crate) struct Signals(SignalDelivery<UnixStream, SignalOnly>);

impl Signals {
    pub fn catch() -> io::Result<Signals> {
        for signal in IGNORED.into_iter().chain(libc::SIGRTMIN()..=libc::SIGRTMAX()) {
            ignore(signal);
        }
        let (read, write) = UnixStream::pair()?;
        SignalDelivery::with_pipe(read, write, SignalOnly, STOPPING.map(|(signal, _)| signal)).map(Signals)
    }

    /// The names of the signals that have arrived since the last call.
    pub fn take(&mut self) -> impl Iterator<Item = &'static str> {
        let name_of = |arrived| STOPPING.into_iter().find_map(|(signal, name)| (signal == arrived).then_some(name));
        self.0.pending().filter_map(name_of)
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.get_read().as_fd()
    }
}
