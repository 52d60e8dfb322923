//! A counter cheap enough to read around every command. It times things, and decides nothing.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

static TICKS_PER_MICROSECOND: LazyLock<f64> = LazyLock::new(|| {
    // Each reading of the clock is bracketed, and the tightest of a few is kept, in case we are preempted.
    let sample = || {
        let tries = (0..5).map(|_| (now(), Instant::now(), now()));
        let (before, instant, after) =
            tries.min_by_key(|&(before, _, after)| after.wrapping_sub(before)).expect("five");
        (before.midpoint(after), instant)
    };
    let start = sample();
    while start.1.elapsed() < Duration::from_millis(1) {}
    let end = sample();
    end.0.saturating_sub(start.0).max(1) as f64 / (end.1 - start.1).as_secs_f64() / 1e6
});

#[cfg(target_arch = "x86_64")]
#[inline]
pub fn now() -> u64 {
    // SAFETY: every x86-64 has the instruction.
    unsafe { std::arch::x86_64::_rdtsc() }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline]
pub fn now() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as u64
}

pub fn to_micros(ticks: u64) -> u64 {
    (ticks as f64 / *TICKS_PER_MICROSECOND) as u64
}

pub fn from_micros(micros: u64) -> u64 {
    (micros as f64 * *TICKS_PER_MICROSECOND) as u64
}
