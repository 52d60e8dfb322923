//! A core's glommio executor. No other module names glommio.
//!
//! Requests and background work are two tasks in two queues, between which the executor divides the
//! core. The sockets are on a ring of our own, where the core also sleeps: glommio's sockets would cost
//! a system call for each request, and its sleep interrupts every other core.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

use glommio::{Latency, LocalExecutor, LocalExecutorBuilder, Placement, Shares};

use super::backend::Backend;
use super::event_loop::EventLoop;

/// Against the 1000 of the queue that serves requests.
const BACKGROUND_SHARES: usize = 500;

pub(crate) struct Executor(LocalExecutor);

impl Executor {
    /// Its helper thread stays on the cores that the calling thread has now.
    pub fn new() -> Result<Executor, String> {
        let builder = LocalExecutorBuilder::new(Placement::Unbound).io_memory(0).ring_depth(8);
        crate::memory::unaccounted(|| builder.preempt_timer(Duration::from_secs(10)).make())
            .map(Executor)
            .map_err(|error| error.to_string())
    }

    /// Runs the loop until the server stops.
    pub fn run(&self, event_loop: &'static RefCell<EventLoop<impl Backend>>) {
        // Holds the background task's waker while that task has no slice to do.
        let resting = Rc::new(RefCell::new(None::<Waker>));
        let background = {
            let resting = resting.clone();
            poll_fn(move |task| {
                event_loop.borrow_mut().background();
                resting.replace(Some(task.waker().clone()));
                Poll::<()>::Pending
            })
        };
        self.0.run(async move {
            let queue = glommio::executor().create_task_queue(
                Shares::Static(BACKGROUND_SHARES),
                Latency::NotImportant,
                "background",
            );
            let _background = glommio::spawn_local_into(background, queue).expect("the queue exists");
            while event_loop.borrow_mut().serve() {
                if let Some(waker) = resting.take() {
                    waker.wake();
                }
                glommio::executor().yield_task_queue_now().await;
            }
        });
    }
}
