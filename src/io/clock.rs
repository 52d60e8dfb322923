//! The host's clocks, and the calling thread's use of its core.

use std::time::{Duration, Instant, SystemTime};

/// Milliseconds that never step, and that agreed with Unix time when the server started.
#[derive(Clone, Copy)]
pub struct Clock {
    start: Instant,
    start_unix: Duration,
}

pub(crate) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Clock {
    pub fn start() -> Clock {
        Clock { start: Instant::now(), start_unix: unix_time() }
    }

    #[inline]
    pub fn now(&self) -> Duration {
        self.start_unix + self.start.elapsed()
    }

    #[inline]
    pub fn now_ms(&self) -> u64 {
        let now = self.now();
        now.as_secs() * 1000 + u64::from(now.subsec_millis())
    }
}

/// How often the kernel has taken the calling thread's core away while it had work.
pub(crate) fn involuntary_switches() -> u64 {
    resource_usage(libc::RUSAGE_THREAD).ru_nivcsw as u64
}

/// `whose` is `RUSAGE_SELF` for the process, or `RUSAGE_THREAD` for the calling thread.
pub(crate) fn resource_usage(whose: i32) -> libc::rusage {
    // SAFETY: zeroes are a valid `rusage`, which is all that the call writes to.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(whose, &raw mut usage);
        usage
    }
}

/// The processor time that the calling thread has used, in the kernel too.
pub(crate) fn thread_cpu_us() -> u64 {
    // Not through rustix, which finds the vDSO by itself, and so crashes under valgrind.
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &raw mut time) };
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
}
