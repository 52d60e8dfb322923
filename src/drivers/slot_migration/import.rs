//! Drives an import: has the source's snapshot and writes applied, and claims the slots.

use std::collections::VecDeque;
use std::time::Duration;

use futures_lite::future;

use super::source_socket::{SourceSocket, in_time, silent};
use super::{AttemptHandle, SHORT_TICK, TICK, online_replicas, over, wake_bus};
use crate::commands::cluster::bearing_of;
use crate::config::AppendFsync;
use crate::drivers::applier::Applier;
use crate::drivers::{cluster, jobs, task};
use crate::memory::Exemption;
use crate::order::Needs;
use crate::slot_migration::import::{ACK_PERIOD_MS, Acknowledger, Intake, Question};
use crate::slot_migration::{Fault, Stage, Task};

/// How long the source's clients are kept waiting for this node's replicas.
const LAST_REPLICA_WAIT_MS: u64 = 1000;

/// When it ends, nothing more of the attempt is being applied.
pub(super) async fn run(handle: AttemptHandle<'_>, task: &Task) {
    let applier = Applier::open(&handle.order.server, 0, None);
    applier.feed().mark_as_import();
    handle.run(Import { handle, task, applier: &applier }.run()).await;
    applier.feed().revoke();
    applier.feed().end();
    applier.feed().wake_connection(&handle.server().mailboxes);
    applier.feed().until(|progress| progress.is_closed).await;
}

#[derive(Clone, Copy)]
struct Import<'a> {
    handle: AttemptHandle<'a>,
    task: &'a Task,
    applier: &'a Applier,
}

/// The writes that have come while the snapshot was being applied.
#[derive(Default)]
struct Pile {
    chunks: VecDeque<Vec<u8>>,
    /// It must not have keys evicted.
    bytes: Exemption,
}

impl Import<'_> {
    async fn run(self) -> Result<(), Fault> {
        let Import { handle, task, .. } = self;
        handle.with(|attempt| attempt.feed = Some(self.applier.feed().clone()))?;
        // Otherwise each attempt would fetch all the keys before it failed.
        self.check_replicas(online_replicas(handle.server()).len())?;
        self.make_room().await?;
        let (address, secret) = {
            let member = handle.lock()?;
            (member.node(task.source).ok_or_else(over)?.address, member.secret().expect("a node has a secret"))
        };
        let mut stream = SourceSocket::open(handle, address, Question::for_stream(task, &secret)).await?;
        let bulk = SourceSocket::open(handle, address, Question::for_snapshot(task, &secret)).await?;
        handle.enter(Stage::LoadingSnapshot)?;
        let mut pile = Pile::default();
        future::or(self.load_snapshot(bulk), self.pile_up(&mut stream, &mut pile)).await?;
        let deadline_ms = self.follow_stream(&mut stream, pile).await?;
        self.take_over(stream, deadline_ms).await
    }

    /// Waits until the slots have no keys here, and until a restart would know what any that arrive are.
    async fn make_room(self) -> Result<(), Fault> {
        loop {
            let slots = self.task.slots.clone();
            let number = self.handle.number;
            let has_begun = self.handle.exclusively(move |job| {
                let is_ready = !job.rules.pause.is_on() && slots.iter().all(|slot| job.keys.count_in_slot(slot) == 0);
                cluster::enact(job, |member| {
                    if is_ready && member.state.migrations.attempt(number).is_some() {
                        member.state.migrations.begin_arrival();
                    }
                });
                is_ready
            });
            if has_begun.await? {
                break;
            }
            task::sleep(self.handle.server(), TICK).await;
        }
        self.handle.poll_until(u64::MAX, SHORT_TICK, || super::member(self.handle.server()).is_saved()).await;
        Ok(())
    }

    /// The source deletes its keys after the hand-over, so they must first be as safe here as they were there.
    async fn load_snapshot(self, mut bulk: SourceSocket<'_>) -> Result<(), Fault> {
        let mut intake = Intake::of_snapshot(self.task.slots.clone(), bearing_of);
        while !intake.has_ended() {
            self.apply(intake.take(&in_time(self.handle, bulk.receive()).await?)?).await?;
        }
        drop(bulk);
        self.drain().await?;
        // The source would give up on a longer silence.
        let deadline_ms = self.handle.now_ms() + self.handle.settings().timeout_ms / 2;
        let aof = &self.handle.server().aof;
        let logged_offset = self.wait_for_replicas(deadline_ms).await?;
        let is_synced = || !aof.is_on() || aof.synced_offset() >= logged_offset;
        if self.handle.order.rules().config.appendfsync != AppendFsync::No {
            self.handle.poll_until(deadline_ms, 10 * SHORT_TICK, is_synced).await;
        }
        Ok(())
    }

    /// It ends only with a fault. What does not fit waits at the source.
    async fn pile_up(self, stream: &mut SourceSocket<'_>, pile: &mut Pile) -> Result<(), Fault> {
        while pile.bytes.bytes() < self.handle.settings().buffer_bytes {
            let chunk = stream.receive().await?;
            pile.bytes.set(pile.bytes.bytes() + chunk.len());
            pile.chunks.push_back(chunk);
            self.report(pile)?;
            task::yield_now().await;
        }
        future::pending().await
    }

    fn report(self, pile: &Pile) -> Result<(), Fault> {
        let buffers = &mut self.handle.lock()?.state.migrations.buffers;
        buffers.input_bytes = pile.bytes.bytes();
        buffers.peak_input_bytes = buffers.peak_input_bytes.max(buffers.input_bytes);
        Ok(())
    }

    /// Has the stream applied up to its end, and returns the time until which the slots may be claimed.
    async fn follow_stream(self, stream: &mut SourceSocket<'_>, mut pile: Pile) -> Result<u64, Fault> {
        let handle = self.handle;
        let start = self.applier.progress().applied_bytes;
        let mut intake = Intake::of_stream(self.task.slots.clone(), bearing_of);
        let mut acknowledger = Acknowledger::new(pile.bytes.bytes() as u64);
        let mut received = 0;
        let mut heard_ms = handle.now_ms();
        while !intake.has_ended() {
            let applied = self.applier.progress().applied_bytes - start;
            handle.enter(acknowledger.stage(applied))?;
            if let Some(ack) = acknowledger.poll(applied, received, handle.now_ms(), handle.settings()) {
                stream.send(&ack).await?;
            }
            if let Some(chunk) = self.next_chunk(stream, &mut pile).await? {
                received += chunk.len() as u64;
                self.apply(intake.take(&chunk)?).await?;
                heard_ms = handle.now_ms();
            } else if handle.now_ms() - heard_ms > handle.settings().timeout_ms {
                return Err(silent());
            }
        }
        self.drain().await?;
        Ok(acknowledger.claim_deadline_ms(handle.settings()))
    }

    /// There is none if an acknowledgement may be due first.
    async fn next_chunk(self, stream: &mut SourceSocket<'_>, pile: &mut Pile) -> Result<Option<Vec<u8>>, Fault> {
        let Some(chunk) = pile.chunks.pop_front() else {
            let period = Duration::from_millis(ACK_PERIOD_MS);
            return Ok(task::within(self.handle.server(), period, stream.receive()).await.transpose()?);
        };
        pile.bytes.set(pile.bytes.bytes() - chunk.len());
        self.report(pile).map(|()| Some(chunk))
    }

    /// The attempt ends when the claim has been enacted.
    async fn take_over(self, mut stream: SourceSocket<'_>, deadline_ms: u64) -> Result<(), Fault> {
        self.wait_for_replicas(deadline_ms.min(self.handle.now_ms() + LAST_REPLICA_WAIT_MS)).await?;
        future::poll_once(stream.receive()).await.transpose()?;
        {
            let mut member = self.handle.lock()?;
            let (migrations, cluster) = member.parts();
            if cluster.now_ms() >= deadline_ms {
                return Err(Fault::Passing("The source's pause might end before it heard of a takeover".into()));
            }
            migrations.take_over(cluster);
        }
        wake_bus(self.handle.server());
        future::pending().await
    }

    /// Waits for the replicas to have all that has been applied, and returns where that ends in the AOF. It does
    /// without those that are late, unless `min-replicas-to-ack` asks for them.
    async fn wait_for_replicas(self, deadline_ms: u64) -> Result<u64, Fault> {
        let server = self.handle.server();
        let ends = jobs::run(self.handle.order, Needs::propagator(), |job| {
            let log = &mut job.context.propagator().log;
            log.flush();
            let offset = job.server.lock_replication().history.now.offset;
            if !job.rules.pause.is_on() {
                log.replicas.command(&[b"REPLCONF", b"GETACK", b"*"]);
            }
            (offset, job.server.aof.logged_offset())
        });
        let (offset, aof_offset) = ends.await.ok_or_else(over)?;
        let count = |has_all| online_replicas(server).into_iter().filter(|&(_, at)| (at >= offset) == has_all).count();
        self.handle.poll_until(deadline_ms, SHORT_TICK, || count(false) == 0).await;
        self.check_replicas(count(true)).map(|()| aof_offset)
    }

    fn check_replicas(self, count: usize) -> Result<(), Fault> {
        if count < self.handle.order.rules().config.min_replicas_to_ack {
            return Err(Fault::Passing("Fewer replicas keep up than min-replicas-to-ack".into()));
        }
        Ok(())
    }

    async fn apply(self, commands: Vec<u8>) -> Result<(), Fault> {
        let outcome = self.applier.apply(commands).await;
        self.check()?;
        outcome.map_err(|_| over())?;
        // A socket that is never empty must not keep the task from its other work.
        task::yield_now().await;
        Ok(())
    }

    async fn drain(self) -> Result<(), Fault> {
        let outcome = self.applier.drain().await;
        self.check()?;
        outcome.map_err(|_| over())
    }

    /// An applier is refused nothing, so what would stop a client's write is looked for here.
    fn check(self) -> Result<(), Fault> {
        let rules = self.handle.order.rules();
        if let Some((_, failure)) = self.applier.feed().failure() {
            Err(Fault::Lasting(format!("a write of the source's: {failure}")))
        } else if self.handle.server().budget.is_exhausted(rules.maxmemory()) {
            Err(Fault::Lasting("a lack of room under maxmemory".into()))
        } else if let Some(fault) = &rules.aof_fault {
            Err(Fault::Lasting(format!("an error writing to the AOF: {fault}")))
        } else {
            Ok(())
        }
    }
}
