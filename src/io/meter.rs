//! Measures how busy a core is, for the [gathering](super::gathering) of connections.

use crate::io::clock::thread_cpu_us;
use crate::stats::ticks;

/// How often a busy core reports. A default run of `redis-benchmark -P 16` lasts only a few of these.
pub(super) const WINDOW_MS: u64 = 10;

/// Where a core's time went in its last window, in percent.
#[derive(Clone, Copy)]
pub(crate) struct CoreLoad {
    pub window_ms: u64,
    pub working: u64,
    /// Polling or asleep.
    pub spare: u64,
    pub requests: u64,
    pub has_movable_talkers: bool,
}

/// Measures the load of the thread that made it.
pub(super) struct Meter {
    due_ms: u64,
    start_ticks: u64,
    start_cpu_us: u64,
    start_requests: u64,
    pub polled_ticks: u64,
    pub parked_ticks: u64,
}

impl Meter {
    pub fn start(now_ms: u64, start_requests: u64) -> Meter {
        let start_ticks = ticks::now();
        let start_cpu_us = thread_cpu_us();
        Meter {
            due_ms: now_ms + WINDOW_MS,
            start_ticks,
            start_cpu_us,
            start_requests,
            polled_ticks: 0,
            parked_ticks: 0,
        }
    }

    #[inline]
    pub fn is_due(&self, now_ms: u64) -> bool {
        now_ms >= self.due_ms
    }

    /// Ends a window, and starts the next.
    pub fn read(&mut self, now_ms: u64, total_requests: u64, has_movable_talkers: bool) -> CoreLoad {
        let ended = std::mem::replace(self, Meter::start(now_ms, total_requests));
        let elapsed_us = ticks::to_micros(self.start_ticks.saturating_sub(ended.start_ticks)).max(1);
        let working_us = (self.start_cpu_us - ended.start_cpu_us).saturating_sub(ticks::to_micros(ended.polled_ticks));
        let spare_us = ticks::to_micros(ended.polled_ticks + ended.parked_ticks);
        let [working, spare] = [working_us, spare_us].map(|share_us| 100 * share_us / elapsed_us);
        let requests = total_requests.saturating_sub(ended.start_requests);
        CoreLoad { window_ms: elapsed_us.div_ceil(1000), working, spare, requests, has_movable_talkers }
    }
}
