//! How much of a core a busy thread really gets.
//!
//! A pinned thread reads the clock in a tight loop. A gap between two readings is time that went to an interrupt,
//! another thread, the firmware or the hypervisor, and that a request would have waited.

use std::thread;
use std::time::{Duration, Instant};

use super::Finding;
use crate::{CpuList, enter_housekeeping};

/// Shorter gaps are lost in the cost of a request.
const NOTICEABLE_GAP: Duration = Duration::from_micros(20);
/// A core that is away for this share of the time delays as many requests, which is where p99 is read.
const MAX_LOST_SHARE: f64 = 0.01;
const MAX_GAP: Duration = Duration::from_millis(1);

/// Watches all of `cpus` at once, as the shards will load them. A core that cannot be entered has no finding.
pub(super) fn watch(cpus: &CpuList, span: Duration) -> Vec<(usize, Option<Finding>)> {
    let watch_one = move |cpu| {
        enter_housekeeping(&CpuList::from_iter([cpu]), true).ok()?;
        let start = Instant::now();
        Some(judge(std::iter::repeat_with(|| start.elapsed()), span))
    };
    let watchers: Vec<_> = cpus.iter().map(|cpu| (cpu, thread::Builder::new().spawn(move || watch_one(cpu)))).collect();
    watchers.into_iter().map(|(cpu, watcher)| (cpu, watcher.ok().and_then(|thread| thread.join().ok()?))).collect()
}

/// Reads `clock`, which starts at zero, until `span` has passed.
fn judge(clock: impl Iterator<Item = Duration>, span: Duration) -> Finding {
    let mut last = Duration::ZERO;
    let mut longest = Duration::ZERO;
    let mut lost = Duration::ZERO;
    for now in clock {
        let gap = now - std::mem::replace(&mut last, now);
        longest = longest.max(gap);
        if gap >= NOTICEABLE_GAP {
            lost += gap;
        }
        if now >= span {
            break;
        }
    }
    let share = lost.div_duration_f64(last);
    Finding::new(format!("away {:.2}% of the time, for {} µs at most", share * 100.0, longest.as_micros())).advise_if(
        share > MAX_LOST_SHARE || longest > MAX_GAP,
        "Keep other work off this core, with cpusets or the isolcpus and nohz_full boot options.",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_in_the_clock_are_summed() {
        let with_gap =
            |gap_us: u64| judge((0..100).chain(99 + gap_us..).map(Duration::from_micros), Duration::from_millis(10));
        assert_eq!(with_gap(50).found, "away 0.50% of the time, for 50 µs at most");
        assert!(with_gap(50).advice.is_none());
        assert!(with_gap(200).advice.is_some());
    }
}
