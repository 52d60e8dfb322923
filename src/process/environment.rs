//! What commands ask of the operating system.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use futures_lite::future::BoxedLocal;

use crate::config::Config;
use crate::disk::Disk;
use crate::drivers::migrate::TargetStream;
use crate::io::clock::{Clock, unix_time};
use crate::io::disk::HostDisk;
use crate::io::ports::Ports;
use crate::io::task::{Timer, block_on};
use crate::io::{socket, thread, tls};
use crate::migrate::targets::{Endpoint, TargetSocket};
use crate::server::{Environment, Priority, Process, Rules, Task, Tls};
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
        let mut probe = [libc::pollfd { fd, events: libc::POLLRDHUP, revents: 0 }];
        crate::io::fd::poll(&mut probe, 0);
        probe[0].revents != 0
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

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }

    fn disk(&self) -> &dyn Disk {
        &HostDisk
    }

    fn dial(&self, endpoint: &Endpoint, rules: &Rules) -> Option<Box<dyn TargetSocket>> {
        Some(Box::new(TargetStream::new(endpoint, rules)))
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
        static SYSTEM: OnceLock<(String, u64)> = OnceLock::new();
        let read = |path: &str| std::fs::read_to_string(path).unwrap_or_default();
        // SAFETY: these calls only read settings, or fill the structure that they are given.
        let (page_bytes, pages, usage) = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_SELF, &raw mut usage);
            (libc::sysconf(libc::_SC_PAGESIZE) as u64, libc::sysconf(libc::_SC_PHYS_PAGES) as u64, usage)
        };
        let (system, system_memory_bytes) = SYSTEM.get_or_init(|| {
            (
                format!("Linux {} {}", read("/proc/sys/kernel/osrelease").trim(), std::env::consts::ARCH),
                pages * page_bytes,
            )
        });
        let (resident_bytes, shared_bytes) = resident_and_shared_bytes().unwrap_or_default();
        let duration = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
        Process {
            system,
            system_memory_bytes: *system_memory_bytes,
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
    // SAFETY: the call only reads a setting.
    let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let mut sizes =
        str::from_utf8(&buffer[..len]).ok()?.split(' ').map(|pages| Some(pages.parse::<usize>().ok()? * page_bytes));
    sizes.nth(1)?.zip(sizes.next()?)
}

/// Raises the limit on open files as far as `wanted` if it can, and returns the limit.
pub(crate) fn raise_file_limit(wanted: u64) -> u64 {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: each call reads or fills only the structure that it is given.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit);
        let raised = libc::rlimit { rlim_cur: wanted.clamp(limit.rlim_cur, limit.rlim_max), ..limit };
        if libc::setrlimit(libc::RLIMIT_NOFILE, &raw const raised) == 0 { raised.rlim_cur } else { limit.rlim_cur }
    }
}
