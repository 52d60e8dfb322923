//! Lets a pinned thread step aside while another program competes for its core.
//!
//! With a shard on every core, a client on the same host must share one. Pinned there, the shard would wait out each of
//! the client's time slices, and every request that needs it would wait too. The kernel can do better once it may move
//! the shard. So a thread that is kept waiting is let loose on its node, until its load ends or it is left in peace.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::thread::confine;
use crate::{CpuList, Plan};

/// Shorter times are too noisy to judge.
const WINDOW_MS: u64 = 50;
/// A thread is crowded if it has waited for its core for this share of a window,
const CROWDED_PERCENT: u64 = 10;
/// and has had a request for each so many milliseconds of it.
const MS_PER_REQUEST: u64 = 2;
/// How long a thread under load stays loose after it was last crowded.
const LOOSE_MS: u64 = 5000;

/// A thread's totals at one time.
#[derive(Clone, Copy, Default)]
struct Reading {
    now_ms: u64,
    waited_ns: u64,
    requests: u64,
}

#[derive(Default)]
struct Policy {
    last: Reading,
    loose_until_ms: u64,
}

impl Policy {
    fn should_be_loose(&mut self, reading: Reading) -> bool {
        let last = std::mem::replace(&mut self.last, reading);
        let elapsed_ms = reading.now_ms - last.now_ms;
        let waited_ms = (reading.waited_ns - last.waited_ns) / 1_000_000;
        // The count of requests may have been reset.
        if reading.requests.abs_diff(last.requests) < elapsed_ms / MS_PER_REQUEST {
            self.loose_until_ms = 0;
        } else if waited_ms * 100 >= elapsed_ms * CROWDED_PERCENT {
            self.loose_until_ms = reading.now_ms + LOOSE_MS;
        }
        reading.now_ms < self.loose_until_ms
    }
}

/// Holds the thread that made it to its shard's core, except while that is crowded.
pub struct SoftPin {
    schedstat: File,
    core: CpuList,
    leeway: CpuList,
    policy: Policy,
    is_loose: bool,
}

impl SoftPin {
    /// There is none if the plan leaves the shard nowhere else to go, or the kernel does not count waits.
    pub fn new(plan: &Plan, shard: usize) -> Option<SoftPin> {
        let place = plan.shards[shard];
        Some(SoftPin {
            leeway: plan.leeway.get(&place.node).filter(|cpus| cpus.len() > 1)?.clone(),
            schedstat: File::open("/proc/thread-self/schedstat").ok()?,
            core: CpuList::from_iter([place.cpu]),
            policy: Policy::default(),
            is_loose: false,
        })
    }

    /// Pins or frees the thread as need be, and says whether it is loose. `requests` is how many it has had in all.
    pub fn adjust(&mut self, now_ms: u64, requests: u64) -> bool {
        if now_ms >= self.policy.last.now_ms + WINDOW_MS
            && let Some(waited_ns) = self.waited_ns()
        {
            let is_loose = self.policy.should_be_loose(Reading { now_ms, waited_ns, requests });
            if is_loose != self.is_loose && confine(if is_loose { &self.leeway } else { &self.core }).is_ok() {
                self.is_loose = is_loose;
            }
        }
        self.is_loose
    }

    /// The file holds the time on a core, the time spent waiting for one, and a count of time slices.
    fn waited_ns(&self) -> Option<u64> {
        let mut buffer = [0; 64];
        let len = self.schedstat.read_at(&mut buffer, 0).ok()?;
        str::from_utf8(&buffer[..len]).ok()?.split(' ').nth(1)?.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Host, Request, plan};

    /// Whether the thread is loose after windows of 100 ms, each with so many milliseconds of waiting and requests.
    fn is_loose_after(windows: &[(u64, u64)]) -> bool {
        let mut policy = Policy::default();
        let mut totals = Reading::default();
        windows.iter().fold(false, |_, &(waited_ms, requests)| {
            totals.now_ms += 100;
            totals.waited_ns += waited_ms * 1_000_000;
            totals.requests += requests;
            policy.should_be_loose(totals)
        })
    }

    #[test]
    fn only_a_thread_that_waits_under_load_is_let_loose() {
        assert!(is_loose_after(&[(30, 5000)]));
        assert!(!is_loose_after(&[(2, 5000)]));
        assert!(!is_loose_after(&[(30, 3)]));
    }

    #[test]
    fn leeway_is_on_the_shard_s_node_and_only_where_the_operator_has_not_spoken() {
        let host = Host::synthetic("pack:2 [numa] core:2 pu:2").unwrap();
        let leeway = |request| plan(&host, &request).unwrap().leeway.get(&1).map(CpuList::to_string);
        let only = |cpu| Some(CpuList::from_iter([cpu]));
        assert_eq!(leeway(Request::default()).unwrap(), "4-7");
        assert_eq!(leeway(Request { irq_cores: only(7), ..Request::default() }).unwrap(), "4-6");
        assert_eq!(leeway(Request { shard_cores: only(4), ..Request::default() }), None);
        assert_eq!(leeway(Request { pin: Some(true), ..Request::default() }), None);
    }

    #[test]
    fn it_is_pinned_again_when_the_load_ends_or_it_is_left_in_peace() {
        let after_calm = |windows| is_loose_after(&[vec![(30, 5000)], vec![(0, 5000); windows]].concat());
        assert!(after_calm(40) && !after_calm(50));
        assert!(!is_loose_after(&[(30, 5000), (0, 0)]));
    }
}
