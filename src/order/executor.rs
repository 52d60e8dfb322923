//! Runs a part or a joint round in a fiber, so that one which turns out to be [slow](super::worker::slow) can be set aside.

use std::cell::{Cell, RefCell, RefMut};
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use super::Order;
use super::round::{OwnedRound, Round, SharedRound};
use super::runner::Runner;
use super::waiting::RunFilter;
use crate::commands::Command;
use crate::fiber::Fiber;
use crate::script::THREAD_STACK_BYTES;

/// A command, and the id of its client.
pub(super) type Label = (Option<&'static Command>, u64);

thread_local! {
    /// What this thread has started last. It is all that can be seen of a fiber that has paused.
    pub(super) static RUNNING: Cell<Label> = const { Cell::new((None, 0)) };
}

pub(super) struct Executor {
    work: Rc<Work>,
    fiber: Fiber,
}

/// What the fiber borrows while it runs: the runner, and one of the other two.
struct Work {
    runner: RefCell<Runner>,
    part: RefCell<Option<(SharedRound, usize)>>,
    joint: RefCell<Option<OwnedRound>>,
}

impl Executor {
    pub fn new(order: Arc<Order>, core: usize) -> io::Result<Executor> {
        let runner = RefCell::new(Runner::new(order.server.clone(), core));
        let work = Rc::new(Work { runner, part: RefCell::default(), joint: RefCell::default() });
        let borrowed = work.clone();
        let fiber = Fiber::new(THREAD_STACK_BYTES, move || {
            let runner = &mut *borrowed.runner.borrow_mut();
            if let Some((round, part)) = &*borrowed.part.borrow() {
                run_part(runner, round, *part, &order);
            } else if let Some(round) = borrowed.joint.borrow_mut().as_deref_mut() {
                runner.run_joint(&mut round.runs, &mut round.rules);
            }
        })?;
        Ok(Executor { work, fiber })
    }

    /// It is not to be had while the fiber has paused.
    #[inline]
    pub fn runner(&self) -> RefMut<'_, Runner> {
        self.work.runner.borrow_mut()
    }

    #[inline]
    pub fn give_part(&mut self, round: SharedRound, part: usize) {
        *self.work.part.borrow_mut() = Some((round, part));
    }

    #[inline]
    pub fn give_joint(&mut self, round: OwnedRound) {
        *self.work.joint.borrow_mut() = Some(round);
    }

    /// Starts on what it was given, or goes on with it, and says whether that is done.
    #[inline]
    pub fn run(&mut self, end_ticks: u64) -> bool {
        self.fiber.run(end_ticks)
    }

    /// The round whose part it was given, if it was one.
    pub fn split_round(&self) -> Option<SharedRound> {
        self.work.part.borrow().as_ref().map(|(round, _)| round.clone())
    }

    #[inline]
    pub fn take_split_round(&mut self) -> Option<SharedRound> {
        self.work.part.take().map(|(round, _)| round)
    }

    #[inline]
    pub fn take_joint(&mut self) -> OwnedRound {
        self.work.joint.take().expect("it was given a joint round")
    }
}

/// The runner has the shard, and has been started.
#[inline]
fn run_part(runner: &mut Runner, round: &Round, part: usize, order: &Order) {
    let mut part = round.parts[part].lock();
    runner.context.is_propagated = part.is_propagated;
    runner.run_part(&round.runs, &mut part, &round.rules);
    order.follow_clock(&runner.checkpoint);
    let undurable_runs = match order.safe_ticket(&round.rules) {
        Some(safe_ticket) => part.undurable_runs(&round.runs, &mut runner.keys, safe_ticket),
        None => RunFilter::NONE,
    };
    if runner.finish(&mut part.side_effects, undurable_runs) {
        round.note_side_effects();
    }
    part.is_done = true;
}
