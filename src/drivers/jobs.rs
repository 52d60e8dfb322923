//! How a background task or thread has work done within the order.

use super::task;
use crate::clients::{ClientAddress, Message};
use crate::keyspace::ShardSet;
use crate::order::{Job, JobContext, Needs, Next, Order};
use crate::resp::Replies;
use crate::server::Server;

/// Has `work` run once, on the core of the first shard that it needs.
pub fn submit(order: &Order, needs: Needs, work: impl FnOnce(&mut JobContext) + Send + 'static) {
    let mut work = Some(work);
    let job = Job::new(needs, move |job| {
        work.take().expect("the job has one slice")(job);
        Next::Never
    });
    order.submit(needs.shards.iter().next().unwrap_or(0), job);
}

/// As [`submit`], and gives the result, unless the server stops first. The job starts whether or not this is awaited.
pub fn run<T: Send + 'static>(
    order: &Order,
    needs: Needs,
    work: impl FnOnce(&mut JobContext) -> T + Send + 'static,
) -> impl Future<Output = Option<T>> {
    let (sender, result) = async_channel::bounded(1);
    submit(order, needs, move |job| _ = sender.try_send(work(job)));
    async move { task::unless_stopped(&order.server, result.recv()).await?.ok() }
}

/// Waits until every core plans by the rules that an exclusive job has just made.
pub async fn settle(order: &Order) {
    run(order, Needs::shards(ShardSet::one(0)), |_| ()).await;
}

/// Ends the wait of the client that asked for some work, if one did, unless the server has stopped.
pub fn answer(server: &Server, client: Option<ClientAddress>, outcome: Result<(), &str>) {
    if let Some(client) = client.filter(|_| !server.is_stopping()) {
        let mut reply = Replies::default();
        match outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.as_bytes()),
        }
        server.mailboxes.send(client, Message::Resume(reply));
    }
}
