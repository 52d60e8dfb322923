//! What commands ask of the operating system.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_lite::future::BoxedLocal;
use rustix::event::{PollFd, PollFlags};
use rustix::param::page_size;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::Config;
use crate::disk::Disk;
use crate::io::clock::{Clock, resource_usage, unix_time};
use crate::io::disk::HostDisk;
use crate::io::ports::Ports;
use crate::io::task::{Timer, block_on};
use crate::io::{socket, thread, tls};
use crate::server::{Environment, Priority, Process, Task, Tls};
use crate::socket::{Connecting, Destination};

pub(crate) struct System {
    pub clock: Clock,
    pub backend: &'static str,
    pub ports: Arc<Ports>,
    pub plan: numa::Plan,
}

impl Environment for System {
    fn unix_micros(&self) -> u64 {
        unix_time().as_micros() as u64
    }

    fn clock_step_ms(&self) -> i64 {
        // A thread that is preempted between two readings sees a step that is not there. It will not be twice.
        let step_us = || unix_time().as_micros() as i64 - self.clock.now().as_micros() as i64;
        step_us().max(step_us()) / 1000
    }

    fn steady_ms(&self) -> u64 {
        self.clock.now_ms()
    }

    fn has_hung_up(&self, fd: i32) -> bool {
        // SAFETY: the descriptor is only polled, which does no harm even if it has been closed or reused.
        let mut probe = [PollFd::from_borrowed_fd(unsafe { BorrowedFd::borrow_raw(fd) }, PollFlags::RDHUP)];
        crate::io::fd::poll(&mut probe, Some(Duration::ZERO));
        !probe[0].revents().is_empty()
    }

    fn backend(&self) -> &'static str {
        self.backend
    }

    fn nodes_at(&self, addresses: &[usize]) -> Vec<Option<usize>> {
        numa::memory::nodes_at(addresses).unwrap_or_default()
    }

    fn spawn(&self, name: &'static str, priority: Priority, task: Task) -> io::Result<()> {
        thread::spawn(name, priority, &self.plan, move || block_on(task())).map(drop)
    }

    fn timer(&self, duration: Duration) -> BoxedLocal<()> {
        Box::pin(Timer::after(duration))
    }

    fn connect(&self, destination: Destination) -> Connecting {
        Box::pin(socket::connect(destination))
    }

    fn enter_dir(&self, dir: &Path) -> io::Result<()> {
        std::env::set_current_dir(dir)
    }

    fn load_tls(&self, config: &Config) -> Result<Tls, String> {
        tls::load(config)
    }

    fn fill_with_secret(&self, bytes: &mut [u8]) -> io::Result<()> {
        File::open("/dev/urandom")?.read_exact(bytes)
    }

    fn listen(&self, config: &Config) -> bool {
        self.ports.follow(config).is_ok()
    }

    fn exit_with_error(&self) {
        std::process::exit(1);
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }

    fn disk(&self) -> &dyn Disk {
        &HostDisk
    }

    fn block_on(&self, wait: Pin<&mut dyn Future<Output = ()>>) {
        block_on(wait);
    }

    fn adjust_oom_score(&self, config: &Config) -> bool {
        super::oom_score::follow(config)
    }

    fn main_thread_times(&self) -> [Duration; 2] {
        let stat = std::fs::read_to_string(format!("/proc/self/task/{}/stat", std::process::id())).unwrap_or_default();
        // The thread's name, in brackets, may hold spaces. The times are the 12th and 13th fields after it.
        let fields = stat.rsplit_once(") ").unwrap_or_default().1.split(' ');
        let hundredths = |index| fields.clone().nth(index).and_then(|field| field.parse().ok()).unwrap_or(0u64);
        [11, 12].map(|index| Duration::from_millis(10 * hundredths(index)))
    }

    fn anonymous_bytes(&self) -> Option<usize> {
        let (resident_bytes, shared_bytes) = resident_and_shared_bytes()?;
        Some(resident_bytes.saturating_sub(shared_bytes))
    }

    fn process(&self) -> Process {
        static SYSTEM: LazyLock<String> = LazyLock::new(|| {
            let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
            format!("Linux {} {}", release.trim(), std::env::consts::ARCH)
        });
        // SAFETY: the call only reads a setting.
        static PAGES: LazyLock<u64> = LazyLock::new(|| unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) } as u64);
        let usage = resource_usage(libc::RUSAGE_SELF);
        let (resident_bytes, shared_bytes) = resident_and_shared_bytes().unwrap_or_default();
        let duration = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
        Process {
            system: &SYSTEM,
            system_memory_bytes: *PAGES * page_size() as u64,
            executable: std::env::current_exe().unwrap_or_default(),
            resident_bytes: resident_bytes as u64,
            anonymous_bytes: resident_bytes.saturating_sub(shared_bytes) as u64,
            user_time: duration(usage.ru_utime),
            system_time: duration(usage.ru_stime),
        }
    }
}

/// The process's resident memory, and the part of it that files back.
fn resident_and_shared_bytes() -> Option<(usize, usize)> {
    static STATM: LazyLock<io::Result<File>> = LazyLock::new(|| File::open("/proc/self/statm"));
    let mut buffer = [0; 128];
    let len = STATM.as_ref().ok()?.read_at(&mut buffer, 0).ok()?;
    let mut sizes =
        str::from_utf8(&buffer[..len]).ok()?.split(' ').map(|pages| Some(pages.parse::<usize>().ok()? * page_size()));
    sizes.nth(1)?.zip(sizes.next()?)
}

/// Raises the limit on open files as far as it can, and returns the limit.
pub(crate) fn raise_file_limit() -> u64 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    if raised.is_ok() { maximum } else { current }.unwrap_or(u64::MAX)
}
