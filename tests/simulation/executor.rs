//! Polls the servers' background tasks on one thread, in a seeded order, by a clock that moves only when it is told to.
//!
//! A task is polled only after something has woken it, so a lost wake-up is a task that never goes on.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use fastrand::Rng;
use futures_lite::future::BoxedLocal;
use parking_lot::Mutex;
use percore::server::Task;

/// What an environment keeps, to read the time, start tasks and set timers.
#[derive(Clone)]
pub struct Scheduler(Arc<Mutex<Schedule>>);

#[derive(Default)]
struct Schedule {
    now_ms: u64,
    last_id: u64,
    unstarted: BTreeMap<u64, Task>,
    woken: BTreeSet<u64>,
    /// By when each is due, and its id.
    timers: BTreeMap<(u64, u64), Waker>,
}

impl Scheduler {
    pub fn now_ms(&self) -> u64 {
        self.0.lock().now_ms
    }

    pub fn spawn(&self, task: Task) {
        let mut schedule = self.0.lock();
        schedule.last_id += 1;
        let id = schedule.last_id;
        schedule.unstarted.insert(id, task);
        schedule.woken.insert(id);
    }

    pub fn timer(&self, duration: Duration) -> BoxedLocal<()> {
        let mut schedule = self.0.lock();
        schedule.last_id += 1;
        let duration_ms = duration.as_micros().div_ceil(1000).try_into().unwrap_or(u64::MAX);
        let key = (schedule.now_ms.saturating_add(duration_ms), schedule.last_id);
        Box::pin(Timer { scheduler: self.clone(), key })
    }
}

/// Dropping it drops every task where it stands, as a crash does.
pub struct Executor {
    pub scheduler: Scheduler,
    tasks: RefCell<BTreeMap<u64, BoxedLocal<()>>>,
}

impl Executor {
    pub fn new(now_ms: u64) -> Executor {
        let schedule = Schedule { now_ms, ..Schedule::default() };
        Executor { scheduler: Scheduler(Arc::new(Mutex::new(schedule))), tasks: RefCell::default() }
    }

    /// Polls one of the tasks that have been woken, and says whether there was any.
    pub fn poll_one(&self, random: &mut Rng) -> bool {
        let mut schedule = self.scheduler.0.lock();
        let Some(&id) = random.choice(&schedule.woken) else { return false };
        schedule.woken.remove(&id);
        let unstarted = schedule.unstarted.remove(&id);
        drop(schedule);
        let task = unstarted.map(|start| start()).or_else(|| self.tasks.borrow_mut().remove(&id));
        let waker = Waker::from(Arc::new(TaskWaker { schedule: Arc::downgrade(&self.scheduler.0), id }));
        if let Some(mut task) = task
            && task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending()
        {
            self.tasks.borrow_mut().insert(id, task);
        }
        true
    }

    /// Moves the clock on, and wakes the tasks whose timers are then due.
    pub fn advance(&self, step_ms: u64) {
        let mut schedule = self.scheduler.0.lock();
        schedule.now_ms += step_ms;
        let first_later = (schedule.now_ms + 1, 0);
        let later = schedule.timers.split_off(&first_later);
        let due = std::mem::replace(&mut schedule.timers, later);
        drop(schedule);
        for waker in due.into_values() {
            waker.wake();
        }
    }

    /// How many tasks have not ended.
    pub fn task_count(&self) -> usize {
        self.tasks.borrow().len() + self.scheduler.0.lock().unstarted.len()
    }
}

impl Drop for Executor {
    /// A task that has not started holds its server, whose environment holds the schedule.
    fn drop(&mut self) {
        let unstarted = std::mem::take(&mut self.scheduler.0.lock().unstarted);
        drop(unstarted);
    }
}

struct TaskWaker {
    schedule: Weak<Mutex<Schedule>>,
    id: u64,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<TaskWaker>) {
        if let Some(schedule) = self.schedule.upgrade() {
            schedule.lock().woken.insert(self.id);
        }
    }
}

struct Timer {
    scheduler: Scheduler,
    key: (u64, u64),
}

impl Future for Timer {
    type Output = ();

    fn poll(self: Pin<&mut Timer>, context: &mut Context) -> Poll<()> {
        let mut schedule = self.scheduler.0.lock();
        if schedule.now_ms >= self.key.0 {
            return Poll::Ready(());
        }
        schedule.timers.insert(self.key, context.waker().clone());
        Poll::Pending
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.scheduler.0.lock().timers.remove(&self.key);
    }
}
