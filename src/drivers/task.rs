//! Background tasks, and their time.
//!
//! A driver is an `async fn` only so that it can wait without naming a thread or a clock. It gets both from the server's
//! [`Environment`](crate::server::Environment). On a real host each task has a thread on the housekeeping cores. In the
//! simulation, all tasks are polled in a seeded order on one thread, and only when something has woken them.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future;
pub use futures_lite::future::yield_now;

use crate::order::Order;
pub use crate::server::Priority;
use crate::server::Server;

/// Tells when a task has ended. The task goes on if this is dropped.
pub struct TaskHandle(async_channel::Receiver<()>);

impl TaskHandle {
    pub async fn ended(&self) {
        // Nothing is ever sent: the channel closes.
        let _ = self.0.recv().await;
    }

    pub fn has_ended(&self) -> bool {
        self.0.is_closed()
    }
}

/// Starts a task. Its `name` is that of its thread.
pub fn spawn(
    name: &'static str,
    priority: Priority,
    order: &Arc<Order>,
    work: impl AsyncFnOnce(&Arc<Order>) + Send + 'static,
) -> io::Result<TaskHandle> {
    let (running, handle) = async_channel::bounded(1);
    let own_order = order.clone();
    let task = move || -> future::BoxedLocal<()> {
        Box::pin(async move {
            work(&own_order).await;
            drop(running);
        })
    };
    order.server.environment.spawn(name, priority, Box::new(task))?;
    Ok(TaskHandle(handle))
}

pub async fn sleep(server: &Server, duration: Duration) {
    server.environment.timer(duration).await;
}

/// Sleeps until a time on the clock that never steps.
pub async fn sleep_until(server: &Server, steady_ms: u64) {
    sleep(server, Duration::from_millis(steady_ms.saturating_sub(server.environment.steady_ms()))).await;
}

/// The output of `work`, unless `interruption` ends first.
pub async fn unless<T>(interruption: impl Future, work: impl Future<Output = T>) -> Option<T> {
    let interrupted = async {
        interruption.await;
        None
    };
    future::or(async { Some(work.await) }, interrupted).await
}

/// The output of `work`, unless it takes longer than `duration`.
pub async fn within<T>(server: &Server, duration: Duration, work: impl Future<Output = T>) -> Option<T> {
    unless(sleep(server, duration), work).await
}

/// The output of `work`, unless the server stops first.
///
/// It can end `work` only while that waits, and jobs do not wait once the server is stopping. So a loop that may wait
/// for nothing else must check for itself.
pub async fn unless_stopped<T>(server: &Server, work: impl Future<Output = T>) -> Option<T> {
    unless(server.stopped(), work).await
}
