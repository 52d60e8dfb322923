//! Drives [`slot_migration`](crate::slot_migration), in one task: an attempt at a time, and the tidying after them.

mod export;
mod import;
mod source_socket;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future;

use super::task::{self, Priority};
use super::{cluster, jobs};
use crate::clients::Message;
use crate::cluster::membership::Member;
use crate::commands::cluster::{lock_member, report_migrations};
use crate::order::{JobContext, Needs, Order};
use crate::server::Server;
use crate::slot_migration::{Attempt, Fault, Operation, Settings, Stage, Task};

/// How often the driver looks at what no event tells it of.
const TICK: Duration = Duration::from_millis(100);
/// The same while writes may be paused, or the next step is due at any moment.
const SHORT_TICK: Duration = Duration::from_millis(1);

pub(super) fn start(order: &Arc<Order>) -> io::Result<()> {
    let spawned = task::spawn("slot-migration", Priority::Normal, order, async |order| {
        task::unless_stopped(&order.server, future::zip(make_attempts(order), tidy(order))).await;
    });
    spawned.map(drop)
}

fn member(server: &Server) -> Member<'_> {
    lock_member(server.cluster.get().expect("only a node has slots"), server)
}

fn wake_bus(server: &Server) {
    server.cluster.get().expect("only a node has slots").wake_bus();
}

async fn make_attempts(order: &Order) {
    let server = &*order.server;
    while !server.is_stopping() {
        let (changed, next, retry_ms) = {
            let mut member = member(server);
            let (migrations, cluster) = member.parts();
            for client in migrations.take_unwanted().into_iter().filter(|client| client.start_closing()) {
                server.mailboxes.send(client.address(), Message::Kill);
            }
            (migrations.changed(), migrations.next_attempt(cluster), migrations.retry_ms())
        };
        match (next, retry_ms) {
            (Some((number, task)), _) => make_attempt(AttemptHandle { order, number }, &task).await,
            (None, Some(due_ms)) => future::or(changed, task::sleep_until(server, due_ms)).await,
            (None, None) => changed.await,
        }
    }
}

async fn make_attempt(handle: AttemptHandle<'_>, task: &Task) {
    let server = &*handle.order.server;
    wake_bus(server);
    match task.operation {
        Operation::Import => import::run(handle, task).await,
        Operation::Export => handle.run(export::run(handle, task)).await,
    }
    let is_import = task.operation == Operation::Import;
    let tidied = jobs::run(handle.order, Needs::exclusive(server), move |job| {
        job.context.propagator().log.migration.detach();
        job.amend().exports_slots = false;
        cluster::enact(job, |member| {
            let migrations = &mut member.state.migrations;
            if is_import {
                migrations.end_arrival();
            }
            migrations.buffers.input_bytes = 0;
            migrations.buffers.output_bytes = 0;
        });
    });
    tidied.await;
}

/// While any slot is in transit, follows the trimming, and keeps the replicas told.
async fn tidy(order: &Order) {
    let server = &*order.server;
    let mut told_replicas = Vec::new();
    while !server.is_stopping() {
        let (changed, is_at_rest) = {
            let member = member(server);
            (member.state.migrations.changed(), member.state.migrations.is_at_rest(&member))
        };
        if is_at_rest {
            changed.await;
            continue;
        }
        // A full sync brings the keys that have arrived, but no word of their task.
        let replicas = online_replicas(server).into_iter().map(|(id, _)| id).collect();
        if std::mem::replace(&mut told_replicas, replicas) != told_replicas {
            member(server).state.migrations.announce_again();
        }
        jobs::run(order, Needs::everything(server), review_keys).await;
        task::sleep(server, TICK).await;
    }
}

fn review_keys(job: &mut JobContext) {
    if job.server.lacks_data(job.rules) {
        return;
    }
    let mut member = member(job.server);
    report_migrations(&mut member, job.rules, job.context.propagator(), job.keys);
    let (migrations, cluster) = member.parts();
    // A master that has restarted never says that its task is over.
    if job.rules.is_replica() && !job.server.replication.is_link_up() {
        migrations.end_arrival();
    }
    migrations.settle_transit(|slot| job.keys.count_in_slot(slot) > 0, cluster);
}

/// The client id of each, and how much of the stream it has applied.
fn online_replicas(server: &Server) -> Vec<(u64, u64)> {
    let replication = server.lock_replication();
    let online = replication.replicas().filter(|replica| replica.is_online());
    online.map(|replica| (replica.client.id(), replica.applied_offset)).collect()
}

/// The driver's handle on one attempt, which an operator, a flush or the cluster may end at any moment.
#[derive(Clone, Copy)]
struct AttemptHandle<'a> {
    order: &'a Order,
    number: u64,
}

fn over() -> Fault {
    Fault::Passing("The attempt is over".into())
}

impl<'a> AttemptHandle<'a> {
    fn server(self) -> &'a Server {
        &self.order.server
    }

    fn now_ms(self) -> u64 {
        self.server().environment.steady_ms()
    }

    fn settings(self) -> Settings {
        Settings::from(&self.order.rules().config)
    }

    /// The node's state, unless the attempt has ended.
    fn lock(self) -> Result<Member<'a>, Fault> {
        let mut member = member(self.server());
        if member.state.migrations.attempt(self.number).is_some() { Ok(member) } else { Err(over()) }
    }

    fn with<T>(self, work: impl FnOnce(&mut Attempt) -> T) -> Result<T, Fault> {
        member(self.server()).state.migrations.attempt(self.number).map(work).ok_or_else(over)
    }

    fn enter(self, stage: Stage) -> Result<(), Fault> {
        self.lock().map(|mut member| member.state.migrations.enter(stage))
    }

    /// Runs `work` in an exclusive round, unless the attempt has ended by then.
    async fn exclusively<T: Send + 'static>(
        self,
        work: impl FnOnce(&mut JobContext) -> T + Send + 'static,
    ) -> Result<T, Fault> {
        let number = self.number;
        let outcome = jobs::run(self.order, Needs::exclusive(self.server()), move |job| {
            let is_on = member(job.server).state.migrations.attempt(number).is_some();
            is_on.then(|| work(job))
        });
        outcome.await.flatten().ok_or_else(over)
    }

    /// Runs `work` for as long as the attempt lasts, and ends the attempt if it fails.
    async fn run(self, work: impl Future<Output = Result<(), Fault>>) {
        let outcome = task::unless(self.ended(), work).await;
        if let (Some(Err(fault)), Ok(mut member)) = (outcome, self.lock()) {
            let (migrations, cluster) = member.parts();
            migrations.fail(fault, cluster);
        }
    }

    async fn ended(self) {
        while let Ok(changed) = self.lock().map(|member| member.state.migrations.changed()) {
            changed.await;
        }
    }

    /// Waits until `is_met`, or until a time on the clock that never steps, and says which.
    async fn poll_until(self, deadline_ms: u64, tick: Duration, mut is_met: impl FnMut() -> bool) -> bool {
        while !is_met() {
            if self.now_ms() >= deadline_ms {
                return false;
            }
            task::sleep(self.server(), tick).await;
        }
        true
    }
}
