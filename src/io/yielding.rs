//! How a thread that writes a snapshot offers its core to a shard that shares it.
//!
//! A shard with a request or two hands the core back within microseconds, so the offer is made after every small piece of
//! work. But Linux charges a whole time slice for each yield, and beside a shard that never sleeps that would leave a few
//! hundred pieces a second: too few for a full sync ever to end. So the time spent away earns time to work without yielding.

use std::cell::Cell;

use crate::stats::ticks;

/// With this, the thread keeps a tenth of a busy core.
const AWAY_PER_WORK: u64 = 9;
/// The most work between two offers, however long the thread was away.
const MAX_WORK_US: u64 = 3000;

thread_local! {
    static NEXT_OFFER_TICKS: Cell<u64> = const { Cell::new(0) };
}

/// Lets other threads run, unless they have lately had their share.
pub fn offer_core() {
    offer_with(ticks::now, std::thread::yield_now);
}

fn offer_with(now: impl Fn() -> u64, yield_now: impl FnOnce()) {
    let start = now();
    if start >= NEXT_OFFER_TICKS.get() {
        yield_now();
        let end = now();
        let earned = end.saturating_sub(start) / AWAY_PER_WORK;
        NEXT_OFFER_TICKS.set(end + earned.min(ticks::from_micros(MAX_WORK_US)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many yields there are in 1000 pieces of work of 50 microseconds, if each yield takes `away_us`.
    fn count_yields(away_us: u64) -> usize {
        NEXT_OFFER_TICKS.set(0);
        let clock = Cell::new(0);
        let mut yields = 0;
        let pass = |micros| clock.set(clock.get() + ticks::from_micros(micros));
        for _ in 0..1000 {
            pass(50);
            let go_away = || {
                pass(away_us);
                yields += 1;
            };
            offer_with(|| clock.get(), go_away);
        }
        yields
    }

    #[test]
    fn it_yields_after_every_piece_until_that_would_starve_it() {
        assert_eq!([0, 300].map(count_yields), [1000; 2]);
        assert!((45..=50).contains(&count_yields(9000)));
        assert!((16..=18).contains(&count_yields(1_000_000)));
    }
}
