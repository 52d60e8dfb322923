//! A core's connections as the order sees them: requests become runs, and finished runs and messages become output.

use std::sync::Arc;

use super::holding::Hold;
use super::messages::Delivery;
use super::planner::{Ending, Planner, Routine};
use super::state::{Life, State};
use super::{ConnectionId, Connections, applier};
use crate::clients::{ClientAddress, Feed, Message, Mode};
use crate::commands;
use crate::keyspace::SlotFilter;
use crate::order::{self, Patience, Run, Suspended};
use crate::server::SlowId;

/// A round takes about this much input, so that its requests, keys and replies stay in the cache together.
const ROUND_BYTES_PER_SHARD: usize = 32 << 10;
/// A round grows with the shards only this far.
const MAX_ROUND_SHARDS: usize = 8;
const MAX_SPARE_RUNS: usize = 256;

/// Planning.
impl Connections {
    #[inline]
    pub(super) fn has_plans(&self) -> bool {
        let has_any = !self.ready.is_empty()
            || self.dispatcher.has_plans()
            || self.chunks.has_plans()
            || self.held.may_end(&self.server, &self.dispatcher);
        has_any && (self.dispatcher.may_begin() || self.server.is_busy())
    }

    /// Makes a run of what each ready connection has sent, until the round is full.
    pub(super) fn plan(&mut self) {
        let epoch = self.reconsider_held();
        while self.dispatcher.holds_barrier()
            && let Some(id) = self.let_go(Hold::Barrier, 1).pop()
        {
            self.plan_run(id, epoch, false, &mut Routine::default());
        }
        if self.chunks.has_plans() {
            self.plan_chunk(epoch);
        }
        self.plan_ready(epoch, false);
        if self.held.has(Hold::Barrier) {
            self.dispatcher.claim_barrier();
        }
    }

    /// The same without passing the barrier, so that clients hear of a busy script. An applier must wait: an exclusive
    /// round could overtake its run, whose bytes would by then count as applied.
    #[cold]
    pub(super) fn plan_beside_script(&mut self) {
        let epoch = self.reconsider_held();
        self.let_go(Hold::Barrier, usize::MAX);
        let appliers: Vec<_> = self.ready.extract_if(.., |id| self.appliers.contains(*id)).collect();
        self.plan_ready(epoch, true);
        self.ready.extend(appliers);
    }

    fn plan_ready(&mut self, epoch: u64, is_beside_script: bool) {
        let mut room_bytes = self.server.shard_count().min(MAX_ROUND_SHARDS) * ROUND_BYTES_PER_SHARD;
        let ready = self.ready.len();
        if ready > 0 {
            self.server.loads.note_planning(self.core, ready);
        }
        let mut planned = 0;
        let mut routine = Routine::default();
        while planned < ready && room_bytes > 0 {
            let id = self.ready[planned];
            room_bytes = room_bytes.saturating_sub(self.table.get(id).map_or(0, |connection| connection.input.len()));
            self.plan_run(id, epoch, is_beside_script, &mut routine);
            planned += 1;
        }
        self.ready.drain(..planned);
    }

    #[inline]
    fn plan_run(&mut self, id: ConnectionId, epoch: u64, is_beside_script: bool, routine: &mut Routine) {
        let Some(connection) = self.table.get(id) else { return };
        let was_ready = std::mem::take(&mut connection.is_ready);
        if !was_ready || !connection.is_idle() || connection.life >= Life::Flushing {
            return;
        }
        if connection.destination.is_some() && connection.try_to_leave(id, &mut self.leaving) {
            return;
        }
        let is_applier = connection.caller.mode.contains(Mode::APPLIER);
        let is_closing = if is_applier { connection.is_disowned(&self.server) } else { connection.client.is_closing() };
        if is_closing || (connection.epoch != epoch && !connection.follow(self.dispatcher.rules(), epoch)) {
            return self.end(id, Life::Cut);
        }

        let mut run = self.spare_runs.pop().unwrap_or_default();
        connection.begin_run(&mut run);
        let first_byte = connection.input.start;
        let ending = Planner {
            connection,
            run: &mut run,
            rules: self.dispatcher.rules(),
            order: self.dispatcher.order(),
            server: &self.server,
            stats: self.server.stats.core(self.core),
            table: commands::table(),
            holds_barrier: self.dispatcher.holds_barrier(),
            routine,
            stall: &self.held.stall,
            is_beside_script,
            has_write: false,
            first_guess: None,
            spare_transactions: &mut self.spare_transactions,
        }
        .plan();
        if let Ending::Held(reason) = ending {
            self.held.add(id, connection, reason);
        }
        if is_applier && connection.is_master() {
            connection.relay(&run.text.input[..connection.input.start], first_byte, &self.server);
        }
        connection.end_planning(run.text.input.len(), ending);
        if self.server.shard_count() > 1 {
            let must_follow_keys = self.fills_two_cores
                && connection.client.endpoints.is_local
                && self.server.clients.count() > self.dispatcher.rules().config.gather_connections;
            let has_company = must_follow_keys || self.ready.len() > 1 || !self.dispatcher.is_idle();
            let is_open = |core| must_follow_keys || self.server.loads.is_open(core);
            let chosen =
                self.placer.observe(&mut connection.history, connection.home, run.needs.shards, has_company, is_open);
            if chosen.is_some() {
                connection.destination = chosen;
            }
        }

        if run.requests.is_empty() {
            run.caller = connection.caller;
            return self.finish(0, run);
        }
        run.replies.provide(|| self.buffers.take());
        if let Some(run) = self.dispatcher.add(run, self.now_ms) {
            self.finish(0, run);
        }
    }
}

/// What comes back.
impl Connections {
    #[inline]
    pub(super) fn has_news(&self) -> bool {
        self.dispatcher.has_returns()
            || self.server.mailboxes.has_messages(self.core)
            || self.held.output.has_due(&self.server.replication.gate)
    }

    /// Takes in returned rounds and messages, and says whether there were any.
    pub(super) fn collect(&mut self) -> bool {
        self.dispatcher.fetch_returns();
        let had_messages = self.read_mailbox();
        let mut finished = std::mem::take(&mut self.finished);
        let had_rounds = self.dispatcher.unpack_returns(self.now_ms, &mut finished);
        let mut had_withheld = false;
        if self.server.replication.gate.is_used() {
            finished.drain(..).for_each(|(ticket, run)| self.finish_once_confirmed(ticket, run));
            had_withheld = self.release_withheld();
        }
        for (ticket, run) in finished.drain(..) {
            self.finish(ticket, run);
        }
        self.finished = finished;
        had_messages || had_rounds || had_withheld
    }

    #[inline]
    fn read_mailbox(&mut self) -> bool {
        let mut had_messages = false;
        while let Some((address, message)) = self.server.mailboxes.receive(self.core) {
            had_messages = true;
            match message {
                Message::Feed(feed) => self.read_feed(&feed),
                Message::Chunk(chunk) => self.chunks.add(*chunk),
                Message::Turn { client_id, end } => self.chunks.give_turn(client_id, end),
                _ if !self.is_here(address) => {}
                _ if self.server.replication.gate.is_used() => self.deliver_once_confirmed(address, message),
                _ => self.deliver(address.connection, message),
            }
        }
        if had_messages {
            self.server.mailboxes.note_emptied(self.core);
        }
        had_messages
    }

    #[inline]
    pub(super) fn is_here(&mut self, address: ClientAddress) -> bool {
        self.table.get(address.connection).is_some_and(|found| found.client.id() == address.id)
    }

    pub(super) fn deliver(&mut self, id: ConnectionId, message: Message) {
        let connection = &mut self.table[id];
        match connection.take_message(message) {
            Delivery::Done => self.review(id),
            Delivery::Kept => {}
            Delivery::Resumed { timer_ms } => {
                if let Some(timer_ms) = timer_ms {
                    self.timeouts.remove(&(timer_ms, id));
                }
                self.review(id);
            }
            Delivery::Unblock(error) => {
                self.cancel_wait(id, error);
                self.review(id);
            }
            Delivery::End(life) => self.end(id, life),
            Delivery::EndFeed(feed) => {
                // What has been offered still runs, so that the stream's offset stays exact.
                feed.end();
                self.read_feed(&feed);
            }
        }
    }

    /// Takes in what a feed has to offer. Its first message opens its connection.
    fn read_feed(&mut self, feed: &Arc<Feed>) {
        if feed.progress().is_closed {
            return;
        }
        let id = self.appliers.find(feed).unwrap_or_else(|| {
            let id = self.table.reserve();
            let epoch = self.dispatcher.refresh();
            let client = applier::client_of(feed, self.core, id, self.dispatcher.rules(), self.now_ms);
            self.table.insert(id, self.appliers.open(feed, client, epoch, &self.server));
            id
        });
        let (batches, has_ended) = feed.take();
        if !batches.is_empty() {
            // A chunk may have selected another since its last run.
            self.table[id].caller.db = feed.progress().db;
        }
        for batch in batches {
            self.table[id].receive(&batch, &mut self.buffers, self.now_ms);
        }
        self.end(id, if has_ended { Life::InputEnded } else { Life::Open });
    }

    /// Gives a run's replies to its connection. `ticket` is zero for a run that needed no place in the order.
    #[inline]
    pub(super) fn finish(&mut self, ticket: u64, mut run: Box<Run>) {
        if run.caller.mode.contains(Mode::APPLIER) && self.finish_in_chunk(&run) {
            return;
        }
        if let Some(blocker) = run.recalled_by.take() {
            return self.take_back(run, blocker);
        }
        let id = run.client().address().connection;
        let connection = &mut self.table[id];
        if !run.requests.is_empty() {
            connection.patience = Patience::default();
        }
        if let Some(transaction) = connection.executed.take() {
            self.spare_transactions.give(transaction);
        }
        let later_messages = connection.push_messages_before(ticket, &run);
        connection.take_replies(&mut run);
        if !run.postponed.is_empty() {
            self.dispatcher.abandon(run.postponed.drain(..).map(|(_, read)| read));
        }
        if !run.guesses.is_empty() {
            let held = connection.settle_guesses(&run.guesses);
            self.server.stats.core(self.core).counters.requests.add(held as u64);
        }
        connection.input.take_back(std::mem::take(&mut run.text.input), &mut self.buffers);
        connection.state = match run.suspended.take() {
            None => State::Idle,
            Some(Suspended::Deferred) => State::Deferred,
            Some(Suspended::Keys { waiter, timeout_ms }) => {
                let timeout_ms = timeout_ms.map(|timeout_ms| self.now_ms + timeout_ms + 1);
                let timer_ms = timeout_ms.into_iter().chain(waiter.retry_ms()).min();
                self.timeouts.extend(timer_ms.map(|timer_ms| (timer_ms, id)));
                State::Waiting { waiter: Some(waiter), timeout_ms, timer_ms }
            }
        };
        connection.follow_run(&run, &self.server.mailboxes);
        let life = if run.caller.mode.contains(Mode::QUITTING) { Life::Flushing } else { connection.life };
        if self.spare_runs.len() < MAX_SPARE_RUNS {
            run.recycle();
            self.spare_runs.push(run);
        }
        for message in later_messages {
            self.deliver(id, message);
        }
        self.end(id, life);
    }

    /// Has the connection of a run that was recalled plan its requests again.
    #[cold]
    fn take_back(&mut self, mut run: Box<Run>, blocker: SlowId) {
        let id = run.client().address().connection;
        self.reconsider_held();
        let connection = &mut self.table[id];
        connection.rewind(&run);
        connection.input.take_back(std::mem::take(&mut run.text.input), &mut self.buffers);
        connection.state = State::Idle;
        connection.patience.waits_for(blocker);
        connection.set_hold(None);
        // If it was in the way of no slow round, but of one that waits for that, planning would only let it in again.
        let blockages = &self.held.stall.blockages;
        let is_seen = order::blocker_of(run.needs, || Some(SlotFilter::default()), blockages).is_some();
        if !is_seen && blockages.iter().any(|(id, _)| *id == blocker) && !run.asks_only_for_figures() {
            self.held.add(id, connection, Hold::Stall);
        }
        let life = connection.life;
        for message in std::mem::take(&mut connection.messages) {
            self.deliver(id, message);
        }
        self.end(id, life);
    }
}
