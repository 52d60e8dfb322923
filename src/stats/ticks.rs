//! A counter cheap enough to read around every command. It times commands, and bounds slices of background work.

#[cfg(debug_assertions)]
use std::cell::Cell;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

static TICKS_PER_MICROSECOND: LazyLock<f64> = LazyLock::new(|| {
    // Each reading of the clock is bracketed, and the tightest of a few is kept, in case we are preempted.
    let sample = || {
        let tries = (0..5).map(|_| (read_counter(), Instant::now(), read_counter()));
        let (before, instant, after) =
            tries.min_by_key(|&(before, _, after)| after.wrapping_sub(before)).expect("five");
        (before.midpoint(after), instant)
    };
    let start = sample();
    while start.1.elapsed() < Duration::from_millis(1) {}
    let end = sample();
    end.0.saturating_sub(start.0).max(1) as f64 / (end.1 - start.1).as_secs_f64() / 1e6
});

#[cfg(debug_assertions)]
thread_local! {
    static SIMULATED_NANOS: Cell<Option<fn() -> u64>> = const { Cell::new(None) };
}

/// For a simulation: from now on, this thread's ticks are the nanoseconds that `read_nanos` returns.
#[cfg(debug_assertions)]
pub fn simulate(read_nanos: fn() -> u64) {
    SIMULATED_NANOS.set(Some(read_nanos));
}

#[inline]
pub fn now() -> u64 {
    #[cfg(debug_assertions)]
    if let Some(read_nanos) = SIMULATED_NANOS.get() {
        return read_nanos();
    }
    read_counter()
}

#[inline]
fn per_microsecond() -> f64 {
    #[cfg(debug_assertions)]
    if SIMULATED_NANOS.get().is_some() {
        return 1000.0;
    }
    *TICKS_PER_MICROSECOND
}

#[cfg(target_arch = "x86_64")]
#[inline]
fn read_counter() -> u64 {
    // SAFETY: every x86-64 has the instruction.
    unsafe { std::arch::x86_64::_rdtsc() }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline]
fn read_counter() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as u64
}

pub fn to_micros(ticks: u64) -> u64 {
    (ticks as f64 / per_microsecond()) as u64
}

pub fn from_micros(micros: u64) -> u64 {
    (micros as f64 * per_microsecond()) as u64
}
