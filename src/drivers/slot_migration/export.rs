//! Drives an [`Export`]: cuts the slots, sends their snapshot and their writes, and pauses for the hand-over.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future;

use super::{AttemptHandle, SHORT_TICK, TICK};
use crate::clients::{Client, Message};
use crate::commands::cluster::bearing_of;
use crate::drivers::{cluster, snapshot, task};
use crate::slot_migration::export::{Export, WriteQueue};
use crate::slot_migration::{Fault, Stage, Task, sync_slots};
use crate::snapshot::{Purpose, Snapshot};

/// The snapshot waits while its connection has this much to send.
const WINDOW_BYTES: u64 = 1 << 20;
const KEEP_ALIVE_PERIOD: Duration = Duration::from_secs(1);

pub(super) async fn run(handle: AttemptHandle<'_>, task: &Task) -> Result<(), Fault> {
    let (stream, bulk) = channels(handle).await?;
    let queue = WriteQueue::new(handle.settings().buffer_bytes);
    let snapshot = future::or(cut(handle, task, queue.clone()), keep_alive(&bulk, &stream)).await?;
    let export = RefCell::new(Export::new(task.slots.clone(), bearing_of, handle.now_ms()));
    let sending = async {
        send_snapshot(&bulk, snapshot).await?;
        export.borrow_mut().note_snapshot_sent(handle.now_ms());
        handle.enter(Stage::SendingStream)
    };
    future::try_zip(sending, send_stream(&stream, &queue, &export)).await?;
    hand_over(&stream, &queue, &export).await
}

/// One of the destination's connections.
struct Channel<'a> {
    handle: AttemptHandle<'a>,
    client: Arc<Client>,
    /// What its socket will have taken, once it has taken all.
    queued_bytes: Cell<u64>,
}

impl<'a> Channel<'a> {
    fn new(handle: AttemptHandle<'a>, client: Arc<Client>) -> Channel<'a> {
        Channel { handle, queued_bytes: client.sent_bytes.get().into(), client }
    }

    fn send(&self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.queued_bytes.set(self.queued_bytes.get() + bytes.len() as u64);
            self.handle.server().mailboxes.send(self.client.address(), Message::Stream(bytes.into()));
        }
    }

    fn unsent_bytes(&self) -> u64 {
        self.queued_bytes.get().saturating_sub(self.client.sent_bytes.get())
    }

    fn check(&self) -> Result<(), Fault> {
        if self.client.is_closing() {
            Err(Fault::Passing("The destination's connection has closed".into()))
        } else {
            Ok(())
        }
    }

    async fn wait_for_room(&self) -> Result<(), Fault> {
        let server = self.handle.server();
        let since_ms = self.handle.now_ms();
        loop {
            let taken = server.replication.output_taken();
            self.check()?;
            if self.unsent_bytes() < WINDOW_BYTES {
                return Ok(());
            } else if self.handle.now_ms() - since_ms > self.handle.settings().timeout_ms {
                return Err(Fault::Passing("The destination has stopped reading".into()));
            }
            // The socket may take the last of it without another such event.
            task::within(server, 5 * SHORT_TICK, taken).await;
        }
    }
}

/// Waits for the second connection, and returns the stream's and the snapshot's.
async fn channels(handle: AttemptHandle<'_>) -> Result<(Channel<'_>, Channel<'_>), Fault> {
    let deadline_ms = handle.now_ms() + handle.settings().timeout_ms;
    loop {
        let changed = handle.lock()?.state.migrations.changed();
        let (stream, bulk) = handle.with(|attempt| (attempt.stream.clone(), attempt.snapshot.clone()))?;
        let stream = Channel::new(handle, stream.expect("an export starts with its stream's connection"));
        stream.check()?;
        if let Some(bulk) = bulk {
            return Ok((stream, Channel::new(handle, bulk)));
        } else if handle.now_ms() > deadline_ms {
            return Err(Fault::Passing("The destination has not asked for the snapshot".into()));
        }
        task::within(handle.server(), TICK, changed).await;
    }
}

/// For as long as another snapshot is running. It ends only with a fault.
async fn keep_alive<T>(bulk: &Channel<'_>, stream: &Channel<'_>) -> Result<T, Fault> {
    loop {
        task::sleep(bulk.handle.server(), KEEP_ALIVE_PERIOD).await;
        stream.check()?;
        bulk.send(b"\n");
    }
}

/// Each write is either in the snapshot or in the queue.
async fn cut(handle: AttemptHandle<'_>, task: &Task, queue: WriteQueue) -> Result<Snapshot, Fault> {
    let turn = handle.server().snapshots.turn(Purpose::Replica).await;
    let slots: Vec<_> = task.slots.iter().collect();
    let snapshot = handle.exclusively(move |job| {
        job.amend().exports_slots = true;
        job.context.propagator().log.migration.attach(Box::new(queue), 0);
        turn.cut_slots(&slots, job.keys, &job.rules.config, &job.rules.libraries)
    });
    let snapshot = snapshot.await?;
    handle.enter(Stage::SendingSnapshot).map(|()| snapshot)
}

async fn send_snapshot(bulk: &Channel<'_>, mut snapshot: Snapshot) -> Result<(), Fault> {
    bulk.send(b"+SLOTSSNAPSHOT\r\n");
    let mut reader = snapshot.reader(&[]);
    while let Some(chunk) = snapshot::next_chunk(bulk.handle.server(), &mut reader).await? {
        bulk.send(chunk);
        bulk.wait_for_room().await?;
    }
    bulk.send(&sync_slots(&[b"SNAPSHOT-EOF"]));
    Ok(())
}

/// Passes writes on until the destination has nearly all of them.
async fn send_stream(stream: &Channel<'_>, queue: &WriteQueue, export: &RefCell<Export>) -> Result<(), Fault> {
    let handle = stream.handle;
    loop {
        let news = future::or(queue.filled(), handle.lock()?.state.migrations.changed());
        pass_on(stream, queue, export)?;
        let settings = handle.settings();
        let ack = handle.with(|attempt| attempt.ack)?;
        if export.borrow_mut().is_time_to_pause(ack, handle.now_ms(), settings)? {
            return Ok(());
        } else if stream.unsent_bytes() > settings.buffer_bytes as u64 {
            return Err(Fault::Passing("The destination is too far behind the writes".into()));
        }
        handle.lock()?.state.migrations.buffers.output_bytes = stream.unsent_bytes() as usize;
        // Writes gather meanwhile, so that the cores need not wake this task for each.
        task::sleep(handle.server(), SHORT_TICK).await;
        task::within(handle.server(), TICK, news).await;
    }
}

fn pass_on(stream: &Channel, queue: &WriteQueue, export: &RefCell<Export>) -> Result<(), Fault> {
    let mut picked = Vec::new();
    for chunk in queue.take()? {
        picked.append(&mut export.borrow_mut().pick(&chunk)?);
    }
    stream.send(&picked);
    stream.check()
}

/// The attempt ends when the bus brings the destination's claim. This ends only if that takes too long.
async fn hand_over(stream: &Channel<'_>, queue: &WriteQueue, export: &RefCell<Export>) -> Result<(), Fault> {
    let handle = stream.handle;
    let number = handle.number;
    let pausing = handle.exclusively(move |job| {
        job.context.propagator().log.migration.flush();
        cluster::enact(job, |member| {
            let (migrations, cluster) = member.parts();
            if migrations.attempt(number).is_some() {
                migrations.pause(cluster);
            }
        });
    });
    pausing.await?;
    let timeout_ms = handle.settings().pause_timeout_ms;
    let deadline_ms = handle.now_ms().saturating_add(timeout_ms);
    pass_on(stream, queue, export)?;
    handle.enter(Stage::HandedOver)?;
    stream.send(&sync_slots(&[b"STREAM-EOF"]));
    handle.poll_until(deadline_ms, TICK, || false).await;
    Err(Fault::Passing(format!("Write pause timeout: the destination did not take the slots within {timeout_ms} ms")))
}
