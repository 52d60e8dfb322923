//! From the requests of a core's connections to runs, and from finished runs back to replies.

use super::connections::occupant;
use super::planner::{Ending, Planner};
use super::state::{Life, State};
use super::{ConnectionId, Connections};
use crate::clients::{Message, Mode, Moment};
use crate::commands;
use crate::order::{Run, Suspended};

/// A round takes about this much input, so that its requests, keys and replies stay in the cache together.
const ROUND_BYTES_PER_SHARD: usize = 32 << 10;
const MAX_SPARE_RUNS: usize = 256;

impl Connections {
    #[inline]
    pub(super) fn has_plans(&self) -> bool {
        (!self.ready.is_empty()
            || !self.barrier_queue.is_empty()
            || self.dispatcher.has_plans()
            || self.stall.may_end(&self.server)
            || self.paused.may_end(&self.dispatcher))
            && (self.dispatcher.may_begin() || self.server.is_busy())
    }

    #[inline]
    pub(super) fn has_news(&self) -> bool {
        self.dispatcher.has_returns() || self.server.mailboxes.has_messages(self.core)
    }

    /// Makes a run of what each ready connection has sent, until the round is full.
    pub(super) fn plan(&mut self) {
        let epoch = self.reconsider();
        while self.dispatcher.holds_barrier()
            && let Some(slot) = self.barrier_queue.pop_front()
        {
            self.resume(slot);
            self.plan_run(slot, epoch, false);
        }
        self.plan_ready(epoch, false);
        if !self.barrier_queue.is_empty() {
            self.dispatcher.claim_barrier();
        }
    }

    /// The same without passing the barrier, so that clients hear of a busy script. A log must wait: an exclusive round
    /// could overtake its run, whose bytes would by then count as applied.
    #[cold]
    pub(super) fn plan_beside_script(&mut self) {
        let epoch = self.reconsider();
        for slot in std::mem::take(&mut self.barrier_queue) {
            self.resume(slot);
        }
        let is_applier = |slot: &mut ConnectionId| self.appliers.iter().any(|(_, applier)| applier == slot);
        let waiting: Vec<_> = self.ready.extract_if(.., is_applier).collect();
        self.plan_ready(epoch, true);
        self.ready.extend(waiting);
    }

    /// Lets go of the connections whose reason to wait may have passed, and returns the epoch of the rules.
    #[inline]
    fn reconsider(&mut self) -> u64 {
        for slot in self.stall.refresh(&self.server) {
            self.resume(slot);
        }
        let epoch = self.dispatcher.refresh();
        self.reconsider_paused(epoch);
        epoch
    }

    /// Has a connection that was held back planned again, if it is still there.
    fn resume(&mut self, slot: ConnectionId) {
        if let Some(connection) = &mut self.table[slot as usize] {
            connection.is_stalled = false;
            self.review(slot);
        }
    }

    fn plan_ready(&mut self, epoch: u64, is_beside_script: bool) {
        let shares = self.server.shard_count().min(8);
        let (ready, mut room, mut planned) = (self.ready.len(), shares * ROUND_BYTES_PER_SHARD, 0);
        while planned < ready && room > 0 {
            let slot = self.ready[planned];
            room = room.saturating_sub(self.table[slot as usize].as_ref().map_or(0, |next| next.input.len()));
            self.plan_run(slot, epoch, is_beside_script);
            planned += 1;
        }
        self.ready.drain(..planned);
    }

    #[inline]
    fn plan_run(&mut self, slot: ConnectionId, epoch: u64, is_beside_script: bool) {
        let Some(connection) = self.table[slot as usize].as_deref_mut() else { return };
        if !std::mem::take(&mut connection.is_ready) || !connection.is_idle() || connection.life >= Life::Flushing {
            return;
        }
        if self.close_if_left_behind(slot) {
            return;
        }
        let connection = occupant(&mut self.table, slot);
        let is_applier = connection.caller.mode.contains(Mode::APPLIER);
        if (if is_applier { connection.is_disowned(&self.server) } else { connection.client.is_closing() })
            || (connection.epoch != epoch && !connection.follow(self.dispatcher.rules(), epoch))
        {
            return self.end(slot, Life::Cut);
        }
        let mut run = self.spare_runs.pop().unwrap_or_default();
        run.assign(connection.client.clone(), connection.caller);
        run.caller.mode.set(Mode::MUTED, connection.caller.mode.intersects(Mode::REPLY_OFF | Mode::REPLY_SKIP));
        run.caller.mode.remove(Mode::REPLY_SKIP);
        run.text.input = connection.input.lend();
        let first_byte = connection.input.start;
        let ending = Planner {
            connection,
            run: &mut run,
            rules: self.dispatcher.rules(),
            server: &self.server,
            stats: self.server.stats.core(self.core),
            table: commands::table(),
            holds_barrier: self.dispatcher.holds_barrier(),
            routine: Default::default(),
            holds: &self.stall.holds,
            is_beside_script,
            spare_transactions: &mut self.spare_transactions,
        }
        .plan();
        if ending == Ending::NeedsBarrier {
            connection.is_stalled = true;
            self.barrier_queue.push_back(slot);
        } else if ending == Ending::Stalled {
            connection.is_stalled = true;
            self.stall.connections.push(slot);
        } else if ending == Ending::Paused {
            self.paused.hold(connection);
        }
        if is_applier && connection.is_master() {
            connection.relay(&run.text.input[..connection.input.start], first_byte, &self.server);
        }
        connection.input.pause(run.text.input.len(), ending == Ending::Drained);
        connection.has_requests = ending != Ending::Drained && connection.input.len() > 0;
        connection.state = State::Running;
        connection.publish();
        if run.requests.is_empty() {
            run.caller = connection.caller;
            return self.finish(0, run);
        }
        run.replies.provide(|| self.buffers.take());
        if let Some(run) = self.dispatcher.add(run, self.now_ms) {
            self.finish(0, run);
        }
    }

    /// Takes in returned rounds and messages, and says whether there were any.
    pub(super) fn collect(&mut self) -> bool {
        self.dispatcher.fetch_returns();
        let mut any = false;
        while let Some((address, message)) = self.server.mailboxes.receive(self.core) {
            any = true;
            if let Message::Feed(feed) = &message {
                self.attend_feed(feed);
            } else if self.table[address.slot as usize].as_ref().is_some_and(|found| found.client.id() == address.id) {
                self.deliver(address.slot, message);
            }
        }
        if any {
            self.server.mailboxes.note_emptied(self.core);
        }
        let mut finished = std::mem::take(&mut self.finished);
        any |= self.dispatcher.unpack_returns(self.now_ms, &mut finished);
        finished.drain(..).for_each(|(ticket, run)| self.finish(ticket, run));
        self.finished = finished;
        any
    }

    #[inline]
    fn finish(&mut self, ticket: u64, mut run: Box<Run>) {
        let slot = run.client().address().slot;
        let connection = occupant(&mut self.table, slot);
        let mut messages = std::mem::take(&mut connection.messages);
        let moment = Moment { ticket, unit: run.unit_at(0) };
        messages.extract_if(.., |message| message.precedes(moment)).for_each(|message| connection.push(&message));

        connection.is_muted = run.caller.mode.contains(Mode::MUTED);
        run.caller.mode.remove(Mode::MUTED);
        run.caller.mode |= connection.caller.mode & Mode::DEAF;
        connection.adapt_run_limit(run.requests.len(), run.replies.len());
        if connection.is_muted || run.caller.mode.contains(Mode::DEAF) {
            self.dispatcher.abandon(run.postponed.drain(..).map(|(_, read)| read));
        } else if run.postponed.is_empty() {
            connection.output.pending.absorb(&mut run.replies);
        } else {
            connection.output.interleave(&run.replies, run.postponed.drain(..));
        }
        connection.input.take_back(std::mem::take(&mut run.text.input), &mut self.buffers);
        connection.state = match run.suspended.take() {
            None => State::Idle,
            Some(Suspended::Deferred) => State::Deferred,
            Some(Suspended::Keys { waiter, timeout_ms }) => {
                let deadline_ms = timeout_ms.map(|timeout_ms| self.now_ms + timeout_ms + 1);
                self.deadlines.extend(deadline_ms.map(|deadline_ms| (deadline_ms, slot)));
                State::Waiting { waiter: Some(waiter), deadline_ms }
            }
        };
        if connection.caller != run.caller || run.caller.mode.intersects(Mode::CACHING | Mode::ASKING) {
            if !run.requests.is_empty() {
                connection.settle_redirection(&mut run.caller);
            }
            connection.adopt(run.caller);
        } else if run.caller.mode.intersects(Mode::WATCHING | Mode::LISTENING) {
            connection.publish();
        }
        if run.caller.mode.contains(Mode::APPLIER) {
            connection.client.feed.iter().for_each(|feed| feed.report(connection.input.len(), run.caller.db));
        }
        let life = if run.caller.mode.contains(Mode::QUITTING) { Life::Flushing } else { connection.life };
        if self.spare_runs.len() < MAX_SPARE_RUNS {
            run.recycle();
            self.spare_runs.push(run);
        }
        messages.into_iter().for_each(|message| self.deliver(slot, message));
        self.end(slot, life);
    }
}
