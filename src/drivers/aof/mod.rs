//! Drives the AOF.
//!
//! The writer and the cron are separate tasks, so that an `everysec` sync never delays an append. A rewrite and a reload
//! each get a task for as long as they take.

mod dry_run;
mod load;
mod replay;

pub use dry_run::find_failed_write;
pub(super) use load::restore;

use std::io;
use std::sync::Arc;

use futures_lite::future;

use super::task::{self, Priority};
use super::{jobs, snapshot};
use crate::aof::rewrite::{self, Base};
use crate::aof::{AofContext, Cron, DueRewrite, Folder, Rewrite, Stopwatch, Writer, WriterAction};
use crate::clients::ClientAddress;
use crate::commands::aof::try_rewrite;
use crate::config::Config;
use crate::disk::Draft;
use crate::keyspace::Destinations;
use crate::order::{JobContext, Needs, Order};
use crate::server::Server;
use crate::snapshot::Snapshot;
use crate::stats::latency::Cause;

const STOPPED: &str = "the server is stopping";

/// The writer outlasts the stop of the server, until [`Aof::finish`](crate::aof::Aof::finish).
pub fn start(order: &Arc<Order>) -> io::Result<()> {
    task::spawn("aof-cron", Priority::Normal, order, async |order| {
        task::unless_stopped(&order.server, run_cron(order)).await;
    })?;
    task::spawn("aof-writer", Priority::Normal, order, async |order| run_writer(order).await)?;
    Ok(())
}

impl Stopwatch for Server {
    fn time(&self, cause: Cause, work: &mut dyn FnMut()) {
        self.timed(cause, work);
    }
}

fn context<'a>(server: &'a Server, config: &'a Config) -> AofContext<'a> {
    AofContext {
        aof: &server.aof,
        disk: server.environment.disk(),
        config,
        snapshots: &server.snapshots,
        stopwatch: server,
        unix_ms: server.environment.unix_ms(),
    }
}

async fn run_writer(order: &Arc<Order>) {
    let server = &*order.server;
    let mut writer = Writer::default();
    let mut messages = Vec::new();
    loop {
        let arrival = future::poll_fn(|task| server.aof.poll_messages(task.waker(), &mut messages));
        match writer.retry_after() {
            Some(pause) => future::or(arrival, task::sleep(server, pause)).await,
            None => arrival.await,
        }
        let rules = order.rules();
        let context = context(server, &rules.config);
        for message in messages.drain(..) {
            writer.handle(message, context);
            if !carry_out(order, &mut writer).await {
                return;
            }
        }
        writer.commit(context);
        carry_out(order, &mut writer).await;
    }
}

/// Carries out the writer's actions, and says whether it goes on.
async fn carry_out(order: &Arc<Order>, writer: &mut Writer) -> bool {
    while let Some(action) = writer.next_action() {
        match action {
            WriterAction::Release(offset, unwritten) => order.release(offset, unwritten),
            WriterAction::SetFault(fault) => {
                jobs::run(order, Needs::exclusive(&order.server), move |job| set_fault(job, fault)).await;
            }
            WriterAction::StartRewrite(rewrite) => start_rewrite(order, *rewrite),
            WriterAction::Reload(client) => load::start_reload(order, client).await,
            WriterAction::Exit => return false,
        }
    }
    true
}

fn set_fault(job: &mut JobContext, fault: Option<String>) {
    let is_on = job.rules.logs.contains(Destinations::AOF);
    job.amend().aof_fault = fault.filter(|_| is_on).map(Arc::from);
}

async fn run_cron(order: &Order) {
    let server = &*order.server;
    let mut cron = Cron::default();
    loop {
        task::sleep(server, Cron::TICK).await;
        let rules = order.rules();
        cron.sync(server.environment.steady_ms(), context(server, &rules.config));
        if !server.lacks_data(&rules)
            && let Some(due) = cron.due_rewrite(context(server, &rules.config))
        {
            jobs::run(order, Needs::everything(server), move |job| cut_for_rewrite(job, due)).await;
        }
    }
}

fn cut_for_rewrite(job: &mut JobContext, due: DueRewrite) {
    let propagator = job.context.propagator();
    if due.is_still_due(&job.server.aof, propagator) {
        try_rewrite(job.server, job.keys, job.rules, propagator, job.rules.config.dir.clone(), None);
    }
}

fn start_rewrite(order: &Arc<Order>, mut rewrite: Rewrite) {
    let is_on = rewrite.cut.is_on;
    let client = rewrite.cut.client;
    let spawned = task::spawn("aof-rewrite", Priority::Low, order, async move |order| {
        let outcome = run_rewrite(order, &mut rewrite).await;
        end_rewrite(order, outcome, is_on, Some(rewrite.cut.snapshot), client);
    });
    if let Err(error) = spawned {
        end_rewrite(order, Err(error), is_on, None, client);
    }
}

async fn run_rewrite(order: &Order, rewrite: &mut Rewrite) -> io::Result<()> {
    let rules = order.rules();
    let context = context(&order.server, &rules.config);
    let folder = rewrite.open(context)?;
    let base = write_base(&order.server, &mut rewrite.cut.snapshot, &folder, context).await?;
    rewrite.adopt(base, folder, context)
}

async fn write_base<'a>(
    server: &Server,
    snapshot: &mut Snapshot,
    folder: &Folder<'a>,
    context: AofContext<'_>,
) -> io::Result<Draft<'a>> {
    let mut base = Base::create(folder, context)?;
    snapshot::write_to(server, snapshot, base.aux(), base.out()).await?;
    base.finish()
}

fn end_rewrite(
    order: &Order,
    outcome: io::Result<()>,
    is_on: bool,
    snapshot: Option<Snapshot>,
    client: Option<ClientAddress>,
) {
    let reply = rewrite::conclude(outcome, is_on, snapshot, context(&order.server, &order.rules().config));
    jobs::answer(&order.server, client, reply.as_ref().copied().map_err(String::as_str));
}
