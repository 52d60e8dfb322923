//! How a housekeeping thread is started, and how it has work done within the order.

use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use crate::clients::{ClientAddress, Message};
use crate::keyspace::ShardSet;
use crate::order::{Job, JobContext, Needs, Next, Order};
use crate::resp::Replies;
use crate::script::THREAD_STACK_BYTES;
use crate::server::Server;

/// How long a waiting thread may take to notice that the server has stopped.
const STOP_POLL: Duration = Duration::from_millis(20);

/// Starts a thread on the housekeeping cores.
pub fn spawn(
    name: &str,
    order: &Arc<Order>,
    work: impl FnOnce(&Arc<Order>) + Send + 'static,
) -> io::Result<thread::JoinHandle<()>> {
    let order = order.clone();
    thread::Builder::new().name(name.into()).stack_size(THREAD_STACK_BYTES).spawn(move || {
        let plan = &order.server.plan;
        if let Err(error) = numa::enter_housekeeping(&plan.housekeeping, plan.pinned) {
            tracing::warn!("Cannot move a thread to the housekeeping cores: {error}");
        }
        work(&order);
    })
}

/// Has this thread give way, for the rest of its life, to a shard on the same core. It keeps a tenth of a busy one.
pub fn give_way() {
    const NICENESS: i32 = 10;
    // SAFETY: the call takes no pointer. On Linux it concerns only the calling thread.
    unsafe { libc::nice(NICENESS) };
}

/// Has `work` run once, on the core of the first shard that it needs.
pub fn submit(order: &Order, needs: Needs, work: impl FnOnce(&mut JobContext) + Send + 'static) {
    let mut work = Some(work);
    let job = Job::new(needs, move |job| {
        work.take().expect("the job has one slice")(job);
        Next::Never
    });
    order.submit(needs.shards.iter().next().unwrap_or(0), job);
}

/// As [`submit`], but waits for the result. There is none if the server stops first.
pub fn run<T: Send + 'static>(
    order: &Order,
    needs: Needs,
    work: impl FnOnce(&mut JobContext) -> T + Send + 'static,
) -> Option<T> {
    let (sender, receiver) = mpsc::channel();
    submit(order, needs, move |job| _ = sender.send(work(job)));
    receive(order, &receiver)
}

/// Waits for what a job sends, unless the server stops first.
pub fn receive<T>(order: &Order, receiver: &mpsc::Receiver<T>) -> Option<T> {
    loop {
        match receiver.recv_timeout(STOP_POLL) {
            Err(mpsc::RecvTimeoutError::Timeout) if !order.server.is_stopping() => {}
            result => return result.ok(),
        }
    }
}

/// Waits until every core plans by the rules that an exclusive job has just made.
pub fn settle(order: &Order) {
    run(order, Needs::shards(ShardSet::one(0)), |_| ());
}

/// Ends the wait of the client that asked for some work, if one did, unless the server has stopped.
pub(crate) fn answer(server: &Server, client: Option<ClientAddress>, outcome: Result<(), &str>) {
    if let Some(client) = client.filter(|_| !server.is_stopping()) {
        let mut reply = Replies::default();
        match outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.as_bytes()),
        }
        server.mailboxes.send(client, Message::Resume(reply));
    }
}
