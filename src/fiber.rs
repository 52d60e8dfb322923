//! Runs plain code in slices, on a stack of its own.
//!
//! A command's handler is an ordinary function, and some run for seconds. In a [`Fiber`] one can stop where it is, let its
//! core serve others, and go on later. It stops only where it says that it may: each loop whose length grows with the data
//! calls [`step`], which costs a subtraction, and looks at the clock once in so many calls. The iterators of the big types do
//! that for their users. Outside a fiber, nothing here has any effect.
//!
//! Other work runs on the same thread meanwhile. So **no lock may be held across a step.**

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;
use std::{io, ptr};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, Yielder};

use crate::memory::{self, Home};
use crate::stats::ticks;

/// A step is about what it takes to handle one short member, or to copy this many bytes.
pub const BYTES_PER_STEP: usize = 32;
const STEPS_PER_LOOK: isize = 128;

thread_local! {
    /// That of the fiber which is running, or null.
    static YIELDER: Cell<*const Yielder<(), ()>> = const { Cell::new(ptr::null()) };
    static SLICE_END_TICKS: Cell<u64> = const { Cell::new(0) };
    static STEPS_LEFT: Cell<isize> = const { Cell::new(0) };
    /// See [`allocated_bytes`].
    static OTHERS_BYTES: Cell<isize> = const { Cell::new(0) };
}

/// Runs one function again and again, a slice at a time.
pub struct Fiber {
    coroutine: Coroutine<(), (), ()>,
    state: Rc<Cell<State>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Between,
    Inside,
    Ending,
}

impl Fiber {
    /// Only the pages of the stack that are used take memory.
    pub fn new(stack_bytes: usize, mut function: impl FnMut() + 'static) -> io::Result<Fiber> {
        let state = Rc::new(Cell::new(State::Between));
        let shared = state.clone();
        let coroutine = Coroutine::with_stack(DefaultStack::new(stack_bytes)?, move |yielder: &Yielder<(), ()>, ()| {
            while shared.replace(State::Inside) != State::Ending {
                YIELDER.set(yielder);
                function();
                shared.set(State::Between);
                yielder.suspend(());
            }
        });
        Ok(Fiber { coroutine, state })
    }

    /// Goes on with the function where it paused, or else calls it, until about `end_ticks`. Says whether it has returned.
    #[inline]
    pub fn run(&mut self, end_ticks: u64) -> bool {
        let _home = Home::preserve();
        SLICE_END_TICKS.set(end_ticks);
        self.coroutine.resume(());
        YIELDER.set(ptr::null());
        self.state.get() == State::Between
    }
}

impl Drop for Fiber {
    /// A release build cannot unwind a stack, so a function that has paused runs to its end.
    fn drop(&mut self) {
        if std::thread::panicking() {
            // SAFETY: what is on the stack is leaked, and nothing outside it points there.
            return unsafe { self.coroutine.force_reset() };
        }
        while self.state.get() == State::Inside {
            self.run(u64::MAX);
        }
        self.state.set(State::Ending);
        self.coroutine.resume(());
    }
}

/// Counts one step, and pauses if the slice is over.
#[inline(always)]
pub fn step() {
    steps(1);
}

#[inline(always)]
pub fn steps(count: usize) {
    let left = STEPS_LEFT.get() - count as isize;
    STEPS_LEFT.set(left);
    if left < 0 {
        pause_if_due();
    }
}

/// Counts the steps for an item of this size.
#[inline(always)]
pub fn step_over(bytes: usize) {
    steps(1 + bytes / BYTES_PER_STEP);
}

/// Makes each item a step.
#[inline]
pub fn stepping<I: Iterator>(items: I) -> std::iter::Inspect<I, impl FnMut(&I::Item) + Clone> {
    items.inspect(|_| step())
}

#[cold]
#[inline(never)]
pub fn pause_if_due() {
    STEPS_LEFT.set(STEPS_PER_LOOK);
    if YIELDER.get().is_null() {
        return;
    }
    #[cfg(debug_assertions)]
    if let Some(is_slow) = SIMULATED_SLOWNESS.get() {
        (0..).take_while(|&pauses| is_slow(pauses)).for_each(|_| pause());
        return STEPS_LEFT.set(0);
    }
    if ticks::now() >= SLICE_END_TICKS.get() {
        pause();
    }
}

/// Ends the slice now.
pub fn pause() {
    let yielder = YIELDER.get();
    assert!(!yielder.is_null(), "only a fiber can pause");
    let own_bytes = allocated_bytes();
    let _home = Home::preserve();
    // SAFETY: the pointer is set only while its fiber runs, and the yielder lives at the root of that fiber's stack.
    unsafe { &*yielder }.suspend(());
    YIELDER.set(yielder);
    OTHERS_BYTES.set(memory::allocated_by_thread() - own_bytes);
}

/// As [`memory::allocated_by_thread`], but for what other work has allocated while this paused.
#[inline]
pub fn allocated_bytes() -> isize {
    memory::allocated_by_thread() - OTHERS_BYTES.get()
}

/// Says whether a step pauses again, given how often it has so far.
#[cfg(debug_assertions)]
type Slowness = fn(u32) -> bool;

#[cfg(debug_assertions)]
thread_local! {
    static SIMULATED_SLOWNESS: Cell<Option<Slowness>> = const { Cell::new(None) };
}

/// For a simulation, whose values are small: from now on, each step on this thread pauses for as long as `is_slow` says so.
#[cfg(debug_assertions)]
pub fn simulate(is_slow: Slowness) {
    SIMULATED_SLOWNESS.set(Some(is_slow));
}

/// A list that is built and dropped in steps.
pub struct LongList<T>(Vec<T>);

impl<T> LongList<T> {
    /// `len` is how many `items` there are, so that the list need never be moved.
    pub fn of(len: usize, items: impl Iterator<Item = T>) -> LongList<T> {
        let mut list = Vec::with_capacity(len);
        list.extend(stepping(items));
        LongList(list)
    }
}

impl<T> Deref for LongList<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for LongList<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> Drop for LongList<T> {
    fn drop(&mut self) {
        if std::mem::needs_drop::<T>() {
            stepping(self.0.drain(..)).for_each(drop);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STACK_BYTES: usize = 256 << 10;

    fn counting_to(end: usize) -> (Fiber, Rc<Cell<usize>>) {
        let count = Rc::new(Cell::new(0));
        let shared = count.clone();
        let function = move || stepping(0..end).for_each(|_| shared.set(shared.get() + 1));
        (Fiber::new(STACK_BYTES, function).unwrap(), count)
    }

    #[test]
    fn a_function_pauses_only_once_its_slice_is_over_and_can_be_called_again() {
        let (mut fiber, count) = counting_to(1000);
        assert!(fiber.run(u64::MAX));
        let slices = std::iter::repeat_with(|| fiber.run(0)).take_while(|has_returned| !has_returned).count();
        assert!((7..=8).contains(&slices), "{slices} slices");
        assert_eq!(count.get(), 2000);
    }

    #[test]
    fn a_fiber_that_is_dropped_finishes_its_function() {
        let (mut fiber, count) = counting_to(1000);
        assert!(!fiber.run(0));
        drop(fiber);
        assert_eq!(count.get(), 1000);
    }

    #[test]
    fn what_others_allocate_during_a_pause_is_not_the_fiber_s() {
        let mut fiber = Fiber::new(STACK_BYTES, || {
            let before = allocated_bytes();
            pause();
            assert_eq!(allocated_bytes(), before);
        })
        .unwrap();
        assert!(!fiber.run(0));
        let others = std::hint::black_box(vec![0u8; 1 << 20]);
        assert!(fiber.run(0));
        drop(others);
    }
}
