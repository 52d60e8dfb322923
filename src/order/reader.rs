//! Answers one [postponed read](super::postponed) at a time, in a fiber.
//!
//! The read's own handler runs over a scratch shard that holds just its shares. It holds no shard of the server's, so it
//! can pause for as long as its client takes to read.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use super::runner::Runner;
use super::{Order, PostponedRead, key_names};
use crate::fiber::{self, Fiber};
use crate::keyspace::{Contents, Event, Expiry, Keys, Shard};
use crate::memory::{self, Exemption, Placement};
use crate::resp::Replies;
use crate::server::{Rules, RunningCommand, SLOW_US, SlowId};
use crate::stats::ticks;

const STACK_BYTES: usize = if cfg!(asan) { 4 << 20 } else { 512 << 10 };

pub struct Reader {
    shared: Rc<Shared>,
    fiber: Fiber,
    /// How the read at hand is shown once it has taken long, and its place in that list.
    description: RunningCommand,
    listed: Option<SlowId>,
    /// What the read has allocated, apart from the reply that it has handed over.
    working_bytes: isize,
    /// It lasts until the reply starts. From then on the memory is the client's, as an unsent reply is.
    exemption: Option<Exemption>,
}

/// What the fiber and its owner both use.
pub(super) struct Shared {
    pub order: Arc<Order>,
    read: Cell<Option<(Box<PostponedRead>, Arc<Rules>)>>,
    /// The end of the reply, once the read is done.
    reply: RefCell<Replies>,
    /// The time that the read's earlier slices have taken, and when the latest began.
    pub busy_ticks: Cell<u64>,
    slice_ticks: Cell<u64>,
    /// What it has handed over of its reply.
    streamed_bytes: Cell<usize>,
    pub is_waiting: Cell<bool>,
    pub is_abandoned: Cell<bool>,
}

/// How a slice has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadProgress {
    Paused,
    /// It waits for a shard, which will send its client a [`Message::Listed`](crate::clients::Message::Listed).
    Waiting,
    Done,
}

impl Reader {
    pub fn new(order: Arc<Order>, core: usize) -> io::Result<Reader> {
        let mut runner = Box::new(Runner::new(order.server.clone(), core));
        runner.keys = Keys::new(1);
        runner.keys.hold(Shard::new(0, 1, Placement::default()));
        runner.keys.expiry = Expiry::Hide;
        runner.context.quick_steps = None;
        let shared = Rc::new(Shared {
            order,
            read: Cell::default(),
            reply: RefCell::default(),
            busy_ticks: Cell::default(),
            slice_ticks: Cell::default(),
            streamed_bytes: Cell::default(),
            is_waiting: Cell::default(),
            is_abandoned: Cell::default(),
        });
        let inside = shared.clone();
        let fiber = Fiber::new(STACK_BYTES, move || answer(&inside, &mut runner))?;
        let description = RunningCommand { core, ..RunningCommand::default() };
        Ok(Reader { shared, fiber, description, listed: None, working_bytes: 0, exemption: None })
    }

    /// For a reader that is new, or done with its last read.
    pub fn begin(&mut self, read: Box<PostponedRead>, rules: Arc<Rules>) {
        self.description.name = read.command.name();
        self.description.client_id = read.client.id();
        self.description.started_ticks = ticks::now();
        self.working_bytes = 0;
        self.exemption = Some(Exemption::default());
        self.shared.busy_ticks.set(0);
        self.shared.streamed_bytes.set(0);
        self.shared.is_abandoned.set(false);
        self.shared.read.set(Some((read, rules)));
    }

    /// Goes on until about `end_ticks`, or until it has the next piece of the reply, and returns that.
    pub fn advance(&mut self, end_ticks: u64) -> (Replies, ReadProgress) {
        let shared = &*self.shared;
        let start_bytes = memory::allocated_by_thread();
        shared.slice_ticks.set(ticks::now());
        let is_done = self.fiber.run(end_ticks);
        shared.busy_ticks.set(shared.elapsed_ticks());
        if is_done {
            self.end();
            return (self.shared.reply.take(), ReadProgress::Done);
        }
        let piece = Replies::take_streamed();
        shared.streamed_bytes.set(shared.streamed_bytes.get() + piece.len());
        self.working_bytes += memory::allocated_by_thread() - start_bytes - piece.capacity() as isize;
        self.exemption.take_if(|_| !piece.is_empty());
        if let Some(exemption) = &mut self.exemption {
            exemption.set_roughly(self.working_bytes.max(0) as usize);
        }
        if self.listed.is_none() && ticks::to_micros(shared.busy_ticks.get()) >= SLOW_US {
            self.listed = Some(shared.order.server.slow_work.add_read(self.description));
        }
        (piece, if shared.is_waiting.get() { ReadProgress::Waiting } else { ReadProgress::Paused })
    }

    fn end(&mut self) {
        self.exemption = None;
        self.working_bytes = 0;
        if let Some(id) = self.listed.take() {
            self.shared.order.server.slow_work.remove_read(id);
        }
    }

    /// Says that nobody wants the rest. Most reads must still run to their end.
    pub fn abandon(&self) {
        self.shared.is_abandoned.set(true);
    }

    pub fn working_bytes(&self) -> usize {
        self.working_bytes.max(0) as usize
    }

    pub fn has_begun_reply(&self) -> bool {
        self.exemption.is_none()
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.abandon();
        self.end();
    }
}

impl Shared {
    fn elapsed_ticks(&self) -> u64 {
        self.busy_ticks.get() + ticks::now().saturating_sub(self.slice_ticks.get())
    }
}

fn answer(shared: &Shared, runner: &mut Runner) {
    let (read, rules) = shared.read.take().expect("a read has begun");
    let PostponedRead { command, request, client, mut caller, now_ms, values, names, .. } = *read;
    runner.keys.now_ms = now_ms;
    runner.keys.db = 0;
    caller.db = 0;
    let mut keys = Vec::with_capacity(values.len());
    for (key, contents) in fiber::stepping(values.into_iter()) {
        runner.keys.put(&key, Contents { deadline_ms: None, ..contents }).changed(Event::NONE);
        keys.push(key);
    }
    let mut reply = Replies::for_streaming();
    let mut call = runner.call(command, request.args(), &client, &mut caller, &mut reply, &rules);
    if names.is_empty() {
        call.answer(command.run);
    } else {
        call.answer(|call| key_names::reply(call, names, shared));
    }
    call.account_answer(shared.elapsed_ticks(), shared.streamed_bytes.get());
    for key in fiber::stepping(keys.iter()) {
        runner.keys.delete(key);
    }
    while runner.keys.shard_mut(0).free_garbage() {
        fiber::pause_if_due();
    }
    shared.reply.replace(reply.ended());
}
