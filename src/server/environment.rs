//! What commands ask of the world outside.

use std::io;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::time::Duration;

use futures_lite::future;

use super::Tls;
use crate::config::Config;
use crate::disk::Disk;
use crate::socket::{Connecting, Destination};

/// Makes the future of a background task, on the thread that is to run it.
pub type Task = Box<dyn FnOnce() -> future::BoxedLocal<()> + Send>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    Normal,
    /// It gives way to a shard on the same core.
    Low,
}

/// The host answers, or a simulation does. The defaults are those of a host that has no such thing.
pub trait Environment: Send + Sync {
    /// The host's clock, in Unix microseconds.
    fn unix_micros(&self) -> u64;

    fn unix_ms(&self) -> u64 {
        self.unix_micros() / 1000
    }

    fn unix_secs(&self) -> u64 {
        self.unix_micros() / 1_000_000
    }

    /// How far the host's clock has been set since the server started.
    fn clock_step_ms(&self) -> i64;

    /// Milliseconds that do not step when the host's clock is set.
    fn steady_ms(&self) -> u64 {
        self.unix_ms().saturating_add_signed(-self.clock_step_ms())
    }

    /// Whether the other end of a connection has closed it, though its core may not have heard yet.
    fn has_hung_up(&self, fd: i32) -> bool;

    /// The name of the system call interface that the cores wait on.
    fn backend(&self) -> &'static str;

    /// The NUMA node of the page at each address, or nothing if the host does not tell.
    fn nodes_at(&self, _addresses: &[usize]) -> Vec<Option<usize>> {
        Vec::new()
    }

    fn process(&self) -> Process;

    /// [`Process::anonymous_bytes`] alone, which takes about a microsecond.
    fn anonymous_bytes(&self) -> Option<usize> {
        None
    }

    fn disk(&self) -> &dyn Disk;

    /// How much of a master's stream or of an AOF must wait, for it to be dealt to a core. A simulation's streams are short.
    fn chunk_bytes(&self) -> u64 {
        128 << 10
    }

    /// The longest read that is not postponed, in the steps of a fiber: some 50 µs. A simulation's values are small.
    fn quick_steps(&self) -> usize {
        4096
    }

    /// Starts a background task.
    fn spawn(&self, _name: &'static str, _priority: Priority, _task: Task) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// For a task: ends after `duration`.
    fn timer(&self, _duration: Duration) -> future::BoxedLocal<()> {
        Box::pin(future::pending())
    }

    /// For a task: connects to another server.
    fn connect(&self, _destination: Destination) -> Connecting {
        Box::pin(future::ready(Err(io::ErrorKind::Unsupported.into())))
    }

    /// Makes `dir` the working directory of the process.
    fn enter_dir(&self, _dir: &Path) -> io::Result<()> {
        Ok(())
    }

    /// Reads the certificates and keys that the settings name.
    fn load_tls(&self, _config: &Config) -> Result<Tls, String> {
        Err("this environment has no TLS".into())
    }

    /// Fills `bytes` with randomness that is fit for a password.
    fn fill_with_secret(&self, _bytes: &mut [u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Listens where the settings say from now on, and says whether it could. If not, nothing has changed.
    fn listen(&self, _config: &Config) -> bool {
        false
    }

    /// Stops the calling core until `wait` has ended, while the background tasks go on. A host without tasks returns at once.
    fn block_on(&self, _wait: Pin<&mut dyn Future<Output = ()>>) {}

    /// Follows `oom-score-adj` and the role, and says whether it could.
    fn adjust_oom_score(&self, _config: &Config) -> bool {
        true
    }

    /// The user and system time of the thread that accepts connections.
    fn main_thread_times(&self) -> [Duration; 2] {
        Default::default()
    }

    /// Ends the process at once, with the status 1. It returns only if the server has no process to itself.
    fn exit_with_error(&self) {}

    /// Stops the calling core, for `DEBUG SLEEP`.
    fn sleep(&self, _duration: Duration) {}
}

/// What the operating system says of this process.
#[derive(Default)]
pub struct Process {
    pub system: &'static str,
    pub system_memory_bytes: u64,
    pub executable: PathBuf,
    pub resident_bytes: u64,
    /// The part of that which no file backs.
    pub anonymous_bytes: u64,
    pub user_time: Duration,
    pub system_time: Duration,
}
