//! Simulated time, in microseconds since the seed began, and the timers that go by it.
//!
//! Time passes with each step and with each reading of the tick counter, so slices end and rounds run late.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use percore::memory::unaccounted;
use percore::stats::ticks;

use crate::machine::START_MS;
use crate::seeds::{one_in, reach};

/// About one reading of the tick counter in so many finds that the clock has jumped, if jumps are on.
const JUMP_ODDS: u32 = 400;
const MAX_JUMP_US: u64 = 30_000;

thread_local! {
    static NOW_US: Cell<u64> = const { Cell::new(0) };
    static JUMPS: Cell<bool> = const { Cell::new(false) };
    static TIMER_COUNT: Cell<u64> = const { Cell::new(0) };
    /// By when they are due, and then by their numbers.
    static TIMERS: RefCell<BTreeMap<(u64, u64), Waker>> = RefCell::default();
}

pub fn start() {
    ticks::simulate(read_nanos);
}

/// Has the clock jump now and then in the middle of a step, as it does for a thread that is preempted.
pub fn allow_jumps() {
    JUMPS.set(true);
}

fn read_nanos() -> u64 {
    advance(fastrand::u64(..5));
    if JUMPS.get() && one_in(JUMP_ODDS) {
        reach("a jump of the clock within a step");
        advance(fastrand::u64(..MAX_JUMP_US));
    }
    NOW_US.get() * 1000
}

pub fn now_us() -> u64 {
    NOW_US.get()
}

pub fn unix_ms() -> u64 {
    START_MS + NOW_US.get() / 1000
}

pub fn from_unix_ms(unix_ms: u64) -> u64 {
    unix_ms.saturating_sub(START_MS).saturating_mul(1000)
}

pub fn advance(by_us: u64) {
    NOW_US.set(NOW_US.get() + by_us);
}

pub fn next_timer_us() -> u64 {
    TIMERS.with_borrow(|timers| timers.first_key_value().map_or(u64::MAX, |((due_us, _), _)| *due_us))
}

pub fn fire_timers() {
    while next_timer_us() <= now_us() {
        let (_, waker) = TIMERS.with_borrow_mut(BTreeMap::pop_first).expect("a timer is due");
        waker.wake();
    }
}

pub struct Timer {
    due_us: u64,
    number: u64,
}

impl Timer {
    pub fn after(duration: Duration) -> Timer {
        let due_us = now_us().saturating_add(duration.as_micros().try_into().unwrap_or(u64::MAX));
        Timer { due_us, number: TIMER_COUNT.replace(TIMER_COUNT.get() + 1) }
    }
}

impl Future for Timer {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        if self.due_us <= now_us() {
            return Poll::Ready(());
        }
        let waker = context.waker().clone();
        unaccounted(|| TIMERS.with_borrow_mut(|timers| timers.insert((self.due_us, self.number), waker)));
        Poll::Pending
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        unaccounted(|| TIMERS.with_borrow_mut(|timers| timers.remove(&(self.due_us, self.number))));
    }
}
