//! A core's connections: bytes in, runs out, replies back, bytes out. It does no I/O itself.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::connection::{Connection, Life, State};
use super::input::Buffers;
use super::pause::Paused;
use super::planner::{Ending, Planner};
use super::stall::Stall;
use super::transaction::Transaction;
use crate::commands::{self, transactions};
use crate::hub::{Address, Letter, Moment};
use crate::keyspace::{shard_of, slot_of};
use crate::order::{Dispatcher, Job, Next, Order, Reach, Run, Suspended, chores};
use crate::server::{Caller, Client, Endpoints, Mode, Server};
use crate::stats::Counters;

/// While more of a pipeline is running, less than this is held back, to go out in one write with the rest.
const CORK_BYTES: usize = 32 << 10;
/// With more than this unsent, what `CLIENT LIST` shows of a connection is kept up to date.
const BACKLOG_BYTES: usize = 32 << 10;
/// A round takes about this much input, so that its requests, keys and replies stay in the cache together.
const ROUND_BYTES_PER_SHARD: usize = 32 << 10;
const MAX_SPARE_RUNS: usize = 256;

pub const TOO_MANY_CLIENTS: &str = "-ERR max number of clients reached\r\n";
pub const PROTECTED_MODE: &str = "-DENIED This server is in protected mode: its default user has no password, so it accepts \
    connections from the loopback interface only. To let others in, do one of these. 1) Set a password, with \
    'requirepass' or ACL rules. 2) If the network is trusted, send 'CONFIG SET protected-mode no' from the same host, \
    or start the server with '--protected-mode no'.\r\n";

/// Names a connection on its core, from [`Front::open`] to [`Front::closed`].
pub type Slot = u32;

/// What the runtime is to do with a connection's socket.
pub enum Directive {
    /// Send all of these bytes, and then call [`Front::sent`].
    Send(Slot, Vec<u8>),
    /// Close it, and then call [`Front::closed`].
    Close(Slot),
}

pub struct Front {
    pub(super) server: Arc<Server>,
    pub(super) core: usize,
    pub(super) dispatcher: Dispatcher,
    pub(super) connections: Vec<Option<Box<Connection>>>,
    vacant: Vec<Slot>,
    /// The ids and slots of the connections that have a feed.
    pub(super) appliers: Vec<(u64, Slot)>,
    /// Milliseconds on a clock that never steps, and that agreed with Unix time at the start.
    pub(super) now_ms: u64,
    /// Connections that may have requests to plan.
    ready: Vec<Slot>,
    /// Connections that may have something to send, or be due to close.
    dirty: Vec<Slot>,
    stall: Stall,
    pub(super) paused: Paused,
    /// When each wait for keys times out.
    pub(super) deadlines: BTreeSet<(u64, Slot)>,
    pub(super) buffers: Buffers,
    finished: Vec<(u64, Box<Run>)>,
    #[expect(clippy::vec_box, reason = "a run moves between lists several times, and is large")]
    pub(super) spare_runs: Vec<Box<Run>>,
    #[expect(clippy::vec_box, reason = "a connection holds its transaction boxed")]
    spare_transactions: Vec<Box<Transaction>>,
}

/// What the runtime tells the front, and asks of it.
impl Front {
    pub(super) fn new(order: Arc<Order>, core: usize, now_ms: u64) -> Front {
        Front {
            server: order.server.clone(),
            dispatcher: Dispatcher::new(order, core),
            connections: Vec::new(),
            vacant: Vec::new(),
            appliers: Vec::new(),
            ready: Vec::new(),
            dirty: Vec::new(),
            stall: Stall::default(),
            paused: Paused::default(),
            deadlines: BTreeSet::new(),
            buffers: Buffers::default(),
            finished: Vec::new(),
            spare_runs: Vec::new(),
            spare_transactions: Vec::new(),
            core,
            now_ms,
        }
    }

    #[inline]
    pub fn set_time(&mut self, now_ms: u64) {
        self.now_ms = now_ms;
    }

    /// Takes on a connection, whose id is from [`Clients::next_id`](crate::server::Clients::next_id).
    pub fn open(&mut self, id: u64, endpoints: Endpoints) -> Slot {
        let slot = self.vacant_slot();
        let (epoch, rules) = (self.dispatcher.refresh(), self.dispatcher.rules());
        let (address, user) = (Address { id, core: self.core as u16, slot }, rules.users.default_user());
        let client = Arc::new(Client::new(address, endpoints, user.clone(), self.now_ms));
        let refusal = if rules.shuts_out(client.endpoints.is_local) {
            Some(PROTECTED_MODE)
        } else {
            (!self.server.clients.admit(&client, rules.config.maxclients)).then_some(TOO_MANY_CLIENTS)
        };
        let mut connection = Box::new(Connection::new(client, Caller::new(&rules.users), epoch));
        if let Some(refusal) = refusal {
            connection.output.pending.raw(refusal.as_bytes());
            connection.life = Life::Flushing;
            self.counters().connections_rejected.add(1);
        } else {
            self.counters().connections_received.add(1);
        }
        connection.publish();
        self.connections[slot as usize] = Some(connection);
        self.review(slot);
        slot
    }

    pub(super) fn vacant_slot(&mut self) -> Slot {
        self.vacant.pop().unwrap_or_else(|| {
            self.connections.push(None);
            self.connections.len() as Slot - 1
        })
    }

    #[inline]
    pub fn received(&mut self, slot: Slot, bytes: &[u8]) {
        let counters = &self.server.stats.core(self.core).counters;
        counters.reads.add(1);
        counters.input_bytes.add(bytes.len() as u64);
        let connection = occupant(&mut self.connections, slot);
        if connection.life != Life::Open {
            return;
        }
        let queued_bytes = connection.transaction.as_ref().map_or(0, |transaction| transaction.memory());
        if connection.input.len() + queued_bytes + bytes.len()
            > self.dispatcher.rules().config.client_query_buffer_limit
        {
            tracing::warn!("Closing client that reached max query buffer length: id={}", connection.client.id());
            counters.query_limit_disconnections.add(1);
            return self.end(slot, Life::Cut);
        }
        connection.input.push(bytes, &mut self.buffers);
        connection.has_requests = true;
        connection.activity.last_active_ms = self.now_ms;
        connection.activity.total_input_bytes += bytes.len() as u64;
        self.review(slot);
    }

    /// The client has closed its end, or the socket has failed.
    pub fn input_ended(&mut self, slot: Slot) {
        self.end(slot, Life::InputEnded);
    }

    /// The bytes of a [`Directive::Send`] have all been sent, or else never will be.
    #[inline]
    pub fn sent(&mut self, slot: Slot, bytes: Vec<u8>, succeeded: bool) {
        self.counters().writes.add(1);
        self.counters().output_bytes.add(bytes.len() as u64);
        let connection = occupant(&mut self.connections, slot);
        connection.output.sent();
        connection.activity.total_output_bytes += bytes.len() as u64;
        connection.activity.last_active_ms = self.now_ms;
        self.buffers.give(bytes);
        if !succeeded {
            // The client has gone, but what it sent before that still runs.
            connection.caller.mode.insert(Mode::DEAF);
            connection.output = Default::default();
            return self.end(slot, Life::InputEnded);
        }
        self.review(slot);
    }

    pub fn closed(&mut self, slot: Slot) {
        self.connections[slot as usize] = None;
        self.vacant.push(slot);
    }

    /// The next thing to do with a socket.
    #[inline]
    pub fn next_directive(&mut self) -> Option<Directive> {
        while let Some(slot) = self.dirty.pop() {
            let connection = occupant(&mut self.connections, slot);
            connection.is_dirty = false;
            let is_running = matches!(connection.state, State::Running);
            if connection.life < Life::Cut
                && !(is_running && connection.output.len() < CORK_BYTES)
                && let Some(chunk) = connection.output.next_chunk(&mut self.buffers)
            {
                return Some(Directive::Send(slot, chunk));
            }
            let is_finished =
                connection.life == Life::Cut || connection.life == Life::Flushing && connection.output.len() == 0;
            if is_finished && matches!(connection.state, State::Idle | State::Deferred) {
                let feed = connection.client.feed.clone();
                self.retire(slot);
                let Some(feed) = feed else { return Some(Directive::Close(slot)) };
                self.close_applier(slot, &feed);
            }
        }
        None
    }

    #[inline]
    pub(super) fn counters(&self) -> &Counters {
        &self.server.stats.core(self.core).counters
    }
}

/// From requests to runs, and back.
impl Front {
    #[inline]
    pub(super) fn has_plans(&self) -> bool {
        (!self.ready.is_empty()
            || self.dispatcher.has_plans()
            || self.stall.may_end(&self.server)
            || self.paused.may_end(&self.dispatcher))
            && (self.dispatcher.may_begin() || self.server.is_busy())
    }

    #[inline]
    pub(super) fn has_news(&self) -> bool {
        self.dispatcher.has_returns() || self.server.post.has_letters(self.core)
    }

    #[inline]
    pub(super) fn has_directives(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// Makes a run of what each ready connection has sent, until the round is full.
    pub(super) fn plan(&mut self) {
        let epoch = self.reconsider();
        self.plan_ready(epoch);
    }

    /// The same without passing the gate, so that clients hear of a busy script. A log must wait: an exclusive round
    /// could overtake its run, whose bytes would by then count as applied.
    #[cold]
    pub(super) fn plan_beside_script(&mut self) {
        let epoch = self.reconsider();
        let is_applier = |slot: &mut Slot| self.appliers.iter().any(|(_, applier)| applier == slot);
        let waiting: Vec<_> = self.ready.extract_if(.., is_applier).collect();
        self.plan_ready(epoch);
        self.ready.extend(waiting);
    }

    /// Lets go of the connections whose reason to wait may have passed, and returns the epoch of the rules.
    #[inline]
    fn reconsider(&mut self) -> u64 {
        for slot in self.stall.refresh(&self.server) {
            if let Some(connection) = &mut self.connections[slot as usize] {
                connection.is_stalled = false;
                self.review(slot);
            }
        }
        let epoch = self.dispatcher.refresh();
        self.reconsider_paused(epoch);
        epoch
    }

    fn plan_ready(&mut self, epoch: u64) {
        // Whoever asked for the gate must be reached while it is ours.
        let shares = if self.dispatcher.holds_gate() { usize::MAX } else { self.server.shard_count().min(8) };
        let (ready, mut room, mut planned) = (self.ready.len(), shares.saturating_mul(ROUND_BYTES_PER_SHARD), 0);
        while planned < ready && room > 0 {
            let slot = self.ready[planned];
            room = room.saturating_sub(self.connections[slot as usize].as_ref().map_or(0, |next| next.input.len()));
            self.plan_run(slot, epoch);
            planned += 1;
        }
        self.ready.drain(..planned);
    }

    #[inline]
    fn plan_run(&mut self, slot: Slot, epoch: u64) {
        let Some(connection) = self.connections[slot as usize].as_deref_mut() else { return };
        if !std::mem::take(&mut connection.is_ready) || !connection.is_idle() || connection.life >= Life::Flushing {
            return;
        }
        let is_applier = connection.caller.mode.contains(Mode::APPLIER);
        if (if is_applier { connection.is_disowned(&self.server) } else { connection.client.is_closing() })
            || (connection.epoch != epoch && !connection.follow(self.dispatcher.rules(), epoch))
        {
            return self.end(slot, Life::Cut);
        }
        let mut run = self.spare_runs.pop().unwrap_or_default();
        connection.is_muted = connection.caller.mode.intersects(Mode::REPLY_OFF | Mode::REPLY_SKIP);
        run.assign(connection.client.clone(), connection.caller);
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
            holds_gate: self.dispatcher.holds_gate(),
            routine: Default::default(),
            stalled_shards: self.stall.shards,
            holds_writes: self.stall.holds_writes(),
            spare_transactions: &mut self.spare_transactions,
        }
        .plan();
        if ending == Ending::NeedsGate {
            self.dispatcher.claim_gate();
        } else if ending == Ending::Stalled {
            connection.is_stalled = true;
            self.stall.connections.push(slot);
        } else if ending == Ending::Paused {
            self.paused.hold(connection);
        }
        if is_applier && connection.is_master() {
            connection.relay(&run.text.input[..connection.input.start], first_byte, &self.server);
        }
        connection.input.pause(run.text.input.len());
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

    /// Takes in returned rounds and letters, and says whether there were any.
    pub(super) fn collect(&mut self) -> bool {
        self.dispatcher.fetch_returns();
        let mut any = false;
        while let Some((address, letter)) = self.server.post.receive(self.core) {
            any = true;
            if let Letter::Feed(feed) = &letter {
                self.attend_feed(feed);
            } else if self.connections[address.slot as usize]
                .as_ref()
                .is_some_and(|found| found.client.id() == address.id)
            {
                self.deliver(address.slot, letter);
            }
        }
        let mut finished = std::mem::take(&mut self.finished);
        any |= self.dispatcher.unpack_returns(self.now_ms, &mut finished);
        finished.drain(..).for_each(|(ticket, run)| self.finish(ticket, run));
        self.finished = finished;
        any
    }

    #[inline]
    fn finish(&mut self, ticket: u64, mut run: Box<Run>) {
        let slot = run.client().address.slot;
        let connection = occupant(&mut self.connections, slot);
        let mut letters = std::mem::take(&mut connection.letters);
        let moment = Moment { ticket, unit: run.unit_at(0) };
        letters.extract_if(.., |letter| letter.precedes(moment)).for_each(|letter| connection.push(&letter));

        let is_muted = connection.is_muted && !run.caller.mode.contains(Mode::ANSWERED);
        run.caller.mode |= connection.caller.mode & Mode::DEAF;
        connection.adapt_run_limit(run.requests.len(), run.replies.len());
        if !is_muted && !run.caller.mode.contains(Mode::DEAF) {
            connection.output.pending.absorb(&mut run.replies);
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
        }
        if run.caller.mode.contains(Mode::APPLIER) {
            connection.client.feed.iter().for_each(|feed| feed.report(connection.input.len(), run.caller.db));
        }
        let life = if run.caller.mode.contains(Mode::QUITTING) { Life::Flushing } else { connection.life };
        if self.spare_runs.len() < MAX_SPARE_RUNS {
            run.recycle();
            self.spare_runs.push(run);
        }
        letters.into_iter().for_each(|letter| self.deliver(slot, letter));
        self.end(slot, life);
    }

    /// Starts to take a connection out of the lines that it waits in. A [`Letter::Resume`] ends its wait.
    pub(super) fn cancel_wait(&mut self, slot: Slot, error: Option<&'static str>) {
        if let State::Waiting { waiter, .. } = &mut occupant(&mut self.connections, slot).state
            && let Some(waiter) = waiter.take()
        {
            self.dispatcher.start(waiter.cancellation(error));
        }
    }

    /// Brings a connection at least as near its end as `life`.
    #[inline]
    pub(super) fn end(&mut self, slot: Slot, life: Life) {
        let connection = occupant(&mut self.connections, slot);
        connection.life = connection.life.max(life);
        if connection.life != Life::Open && matches!(connection.state, State::Waiting { .. } | State::Deferred) {
            connection.life = connection.life.max(Life::Cut);
            self.cancel_wait(slot, None);
        }
        self.review(slot);
    }

    /// Puts a connection on the lists that its state calls for.
    #[inline]
    pub(super) fn review(&mut self, slot: Slot) {
        let (connection, config) = (occupant(&mut self.connections, slot), &self.dispatcher.rules().config);
        if connection.life < Life::Cut && connection.output.breaks(connection.output_limit(config), self.now_ms) {
            tracing::warn!("Client id={} closed for overcoming of output buffer limits.", connection.client.id());
            self.server.stats.core(self.core).counters.output_limit_disconnections.add(1);
            return self.end(slot, Life::Cut);
        }
        if connection.output.len() > BACKLOG_BYTES {
            connection.publish();
        }
        if connection.is_crowding(config) {
            return self.evict(slot);
        }
        if connection.is_idle() && connection.life < Life::Flushing {
            if connection.life == Life::InputEnded
                && (!connection.has_requests || connection.is_abandoned_in_pause(self.dispatcher.rules()))
            {
                connection.life = Life::Flushing;
            } else if connection.has_requests
                && !connection.is_stalled
                && !connection.is_piled_up(config)
                && !std::mem::replace(&mut connection.is_ready, true)
            {
                self.ready.push(slot);
            }
        }
        if connection.life >= Life::Cut {
            connection.client.start_closing();
        }
        let has_business = connection.output.len() > 0 || connection.life >= Life::Flushing;
        if has_business && connection.life != Life::Gone && !std::mem::replace(&mut connection.is_dirty, true) {
            self.dirty.push(slot);
        }
    }

    /// Removes what the rest of the server holds of a connection that is closing.
    fn retire(&mut self, slot: Slot) {
        let connection = occupant(&mut self.connections, slot);
        connection.life = Life::Gone;
        let client = connection.client.clone();
        client.start_closing();
        self.server.clients.remove(client.id());
        if connection.caller.mode.intersects(Mode::LISTENING) {
            self.dispatcher.start(chores::leave_hub(client.id()));
        }
        if connection.caller.mode.contains(Mode::WATCHING) {
            let shards = client
                .profile()
                .watched
                .iter()
                .map(|(_, key)| shard_of(slot_of(key), self.server.shard_count()))
                .collect();
            self.dispatcher.start(Job::new(Reach::shards(shards), move |site| {
                transactions::drop_watches(site.keys, &client);
                Next::Never
            }));
        }
    }
}

#[inline]
pub(super) fn occupant(connections: &mut [Option<Box<Connection>>], slot: Slot) -> &mut Connection {
    connections[slot as usize].as_mut().expect("a slot is used only while its connection lives")
}
