//! A core's connections: bytes in, runs out, replies back, bytes out. It does no I/O itself.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::input::Buffers;
use super::moving::Moves;
use super::pause::Paused;
use super::stall::Stall;
use super::state::{Connection, Life, State};
use super::transaction::Transaction;
use crate::clients::{Caller, Client, ClientAddress, Endpoints, Mode};
use crate::commands::transactions;
use crate::keyspace::{shard_of, slot_of};
use crate::order::{Dispatcher, Job, Needs, Next, Order, Run, maintenance};
use crate::server::Server;
use crate::stats::Counters;

/// While more of a pipeline is running, less than this is held back, to go out in one write with the rest.
const CORK_BYTES: usize = 32 << 10;
/// With more than this unsent, what `CLIENT LIST` shows of a connection is kept up to date.
const BACKLOG_BYTES: usize = 32 << 10;
/// A connection with this much input is closed when the control group is about to run out of memory.
const BIG_INPUT_BYTES: usize = 4 << 20;

pub const TOO_MANY_CLIENTS: &str = "-ERR max number of clients reached\r\n";
pub const PROTECTED_MODE: &str = "-DENIED This server is in protected mode: its default user has no password, so it accepts \
    connections from the loopback interface only. To let others in, do one of these. 1) Set a password, with \
    'requirepass' or ACL rules. 2) If the network is trusted, send 'CONFIG SET protected-mode no' from the same host, \
    or start the server with '--protected-mode no'.\r\n";

/// Names a connection on its core, from [`Connections::open`] to [`Connections::closed`].
pub type ConnectionId = u32;

/// What the runtime is to do with a connection's socket.
pub enum Directive {
    /// Send all of these bytes, and then call [`Connections::sent`].
    Send(ConnectionId, Vec<u8>),
    /// Close it, and then call [`Connections::closed`].
    Close(ConnectionId),
}

pub struct Connections {
    pub(super) server: Arc<Server>,
    pub(super) core: usize,
    pub(super) dispatcher: Dispatcher,
    pub(super) table: Vec<Option<Box<Connection>>>,
    vacant: Vec<ConnectionId>,
    /// The ids and slots of the connections that have a feed.
    pub(super) appliers: Vec<(u64, ConnectionId)>,
    /// Milliseconds on a clock that never steps, and that agreed with Unix time at the start.
    pub(super) now_ms: u64,
    /// Connections that may have requests to plan.
    pub(super) ready: Vec<ConnectionId>,
    /// Connections that may have something to send, or be due to close.
    pub(super) dirty: Vec<ConnectionId>,
    /// Connections whose sockets may have to stop being read, or start again.
    reading_changes: Vec<ConnectionId>,
    /// Connections whose next request changes the rules, in the order in which they get the barrier.
    pub(super) barrier_queue: VecDeque<ConnectionId>,
    pub(super) stall: Stall,
    pub(super) moves: Moves,
    pub(super) paused: Paused,
    /// When each wait for keys times out.
    pub(super) deadlines: BTreeSet<(u64, ConnectionId)>,
    pub(super) buffers: Buffers,
    pub(super) finished: Vec<(u64, Box<Run>)>,
    #[expect(clippy::vec_box, reason = "a run moves between lists several times, and is large")]
    pub(super) spare_runs: Vec<Box<Run>>,
    #[expect(clippy::vec_box, reason = "a connection holds its transaction boxed")]
    pub(super) spare_transactions: Vec<Box<Transaction>>,
}

/// What the runtime tells the front, and asks of it.
impl Connections {
    pub(super) fn new(order: Arc<Order>, core: usize, now_ms: u64) -> Connections {
        Connections {
            server: order.server.clone(),
            dispatcher: Dispatcher::new(order, core),
            table: Vec::new(),
            vacant: Vec::new(),
            appliers: Vec::new(),
            ready: Vec::new(),
            dirty: Vec::new(),
            reading_changes: Vec::new(),
            barrier_queue: VecDeque::new(),
            stall: Stall::default(),
            moves: Moves::default(),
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

    /// Takes on a connection, whose id is from [`Clients::next_id`](crate::clients::Clients::next_id).
    pub fn open(&mut self, id: u64, endpoints: Endpoints) -> ConnectionId {
        let slot = self.vacant_slot();
        let (epoch, rules) = (self.dispatcher.refresh(), self.dispatcher.rules());
        let (address, user) = (ClientAddress { id, core: self.core as u16, slot }, rules.users.default_user());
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
        self.table[slot as usize] = Some(connection);
        self.review(slot);
        slot
    }

    pub(super) fn vacant_slot(&mut self) -> ConnectionId {
        self.vacant.pop().unwrap_or_else(|| {
            self.table.push(None);
            self.table.len() as ConnectionId - 1
        })
    }

    #[inline]
    pub fn received(&mut self, slot: ConnectionId, bytes: &[u8]) {
        let counters = &self.server.stats.core(self.core).counters;
        counters.reads.add(1);
        counters.input_bytes.add(bytes.len() as u64);
        let connection = occupant(&mut self.table, slot);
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
        if connection.input.len() > BIG_INPUT_BYTES && self.server.budget.check_group(self.dispatcher.rules()) {
            tracing::warn!("Closing client id={}: the control group has no room for its input", connection.client.id());
            counters.evicted_clients.add(1);
            return self.end(slot, Life::Cut);
        }
        connection.input.push(bytes, &mut self.buffers);
        connection.has_requests = true;
        connection.activity.last_active_ms = self.now_ms;
        connection.activity.total_input_bytes += bytes.len() as u64;
        self.review(slot);
    }

    /// The client has closed its end, or the socket has failed.
    pub fn input_ended(&mut self, slot: ConnectionId) {
        self.end(slot, Life::InputEnded);
    }

    /// The bytes of a [`Directive::Send`] have all been sent, or else never will be.
    #[inline]
    pub fn sent(&mut self, slot: ConnectionId, bytes: Vec<u8>, succeeded: bool) {
        self.counters().writes.add(1);
        self.counters().output_bytes.add(bytes.len() as u64);
        let connection = occupant(&mut self.table, slot);
        connection.output.sent();
        connection.activity.total_output_bytes += bytes.len() as u64;
        connection.activity.last_active_ms = self.now_ms;
        self.buffers.give(bytes);
        if !succeeded {
            // The client has gone, but what it sent before that still runs.
            connection.caller.mode.insert(Mode::DEAF);
            self.dispatcher.abandon(connection.output.abandon());
            return self.end(slot, Life::InputEnded);
        }
        self.follow_gathering(slot);
        self.review(slot);
    }

    /// Returns the core that the connection was first given to.
    pub fn closed(&mut self, slot: ConnectionId) -> usize {
        self.vacate(slot).home
    }

    pub(super) fn vacate(&mut self, slot: ConnectionId) -> Box<Connection> {
        self.vacant.push(slot);
        self.table[slot as usize].take().expect("a slot is vacated once")
    }

    #[inline]
    pub(super) fn has_directives(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// The next thing to do with a socket.
    #[inline]
    pub fn next_directive(&mut self) -> Option<Directive> {
        while let Some(slot) = self.dirty.pop() {
            let connection = occupant(&mut self.table, slot);
            connection.is_dirty = false;
            if connection.output.has_postponed_reads() && connection.life < Life::Cut {
                self.answer_postponed_reads(slot);
            }
            let connection = occupant(&mut self.table, slot);
            let is_running = matches!(connection.state, State::Running);
            if connection.life < Life::Cut
                && !(is_running && connection.output.len() < CORK_BYTES)
                && let Some(chunk) = connection.output.next_chunk(&mut self.buffers, self.now_ms)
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

    #[cold]
    fn answer_postponed_reads(&mut self, slot: ConnectionId) {
        let connection = occupant(&mut self.table, slot);
        let limit = connection.output_limit(&self.dispatcher.rules().config);
        connection.output.answer_reads(limit, |read| self.dispatcher.answer(read));
        if connection.output.breaks(limit, self.now_ms) && connection.client.start_closing() {
            connection.client.report_overflow(&self.server.stats.core(self.core).counters);
        }
        if connection.client.is_closing() {
            connection.life = Life::Cut;
            self.cancel_wait(slot, None);
        }
    }

    /// The next socket to stop reading from, or to read again.
    #[inline]
    pub fn next_reading_change(&mut self) -> Option<(ConnectionId, bool)> {
        while let Some(slot) = self.reading_changes.pop() {
            let Some(connection) = self.table[slot as usize].as_deref_mut() else { continue };
            let has_socket = connection.client.feed.is_none()
                && connection.life != Life::Gone
                && !matches!(connection.state, State::Leaving(_));
            if has_socket
                && connection.is_reading != connection.wants_input(&self.dispatcher.rules().config, self.now_ms)
            {
                connection.is_reading = !connection.is_reading;
                return Some((slot, connection.is_reading));
            }
        }
        None
    }

    #[inline]
    pub(super) fn counters(&self) -> &Counters {
        &self.server.stats.core(self.core).counters
    }
}

/// A connection's way to its end.
impl Connections {
    /// Starts to take a connection out of the lines that it waits in. A [`Message::Resume`](crate::clients::Message::Resume) ends its wait.
    pub(super) fn cancel_wait(&mut self, slot: ConnectionId, error: Option<&'static str>) {
        if let State::Waiting { waiter, .. } = &mut occupant(&mut self.table, slot).state
            && let Some(waiter) = waiter.take()
        {
            self.dispatcher.start(waiter.cancellation(error));
        }
    }

    /// Brings a connection at least as near its end as `life`.
    #[inline]
    pub(super) fn end(&mut self, slot: ConnectionId, life: Life) {
        let connection = occupant(&mut self.table, slot);
        connection.life = connection.life.max(life);
        // A client that only sends no more may still be there to read what a `SAVE` or `MIGRATE` replies.
        let gives_up = match connection.state {
            State::Waiting { .. } => connection.life != Life::Open,
            State::Deferred => connection.life > Life::InputEnded,
            State::Idle | State::Running | State::Leaving(_) => false,
        };
        if gives_up {
            connection.life = connection.life.max(Life::Cut);
            self.cancel_wait(slot, None);
        }
        self.review(slot);
    }

    /// Puts a connection on the lists that its state calls for.
    #[inline]
    pub(super) fn review(&mut self, slot: ConnectionId) {
        let (connection, config) = (occupant(&mut self.table, slot), &self.dispatcher.rules().config);
        if connection.life < Life::Cut && connection.output.breaks(connection.output_limit(config), self.now_ms) {
            connection.client.report_overflow(&self.server.stats.core(self.core).counters);
            return self.end(slot, Life::Cut);
        }
        if connection.output.len() > BACKLOG_BYTES {
            connection.publish();
            if connection.caller.mode.contains(Mode::REPLICA) {
                let held_bytes = connection.output.held_bytes();
                self.note_replica_lag(held_bytes);
            }
        }
        let connection = occupant(&mut self.table, slot);
        if connection.is_crowding(config) {
            return self.evict(slot);
        }
        if connection.input.has_backlog() || !connection.is_reading {
            self.reading_changes.push(slot);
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
    fn retire(&mut self, slot: ConnectionId) {
        let connection = occupant(&mut self.table, slot);
        connection.life = Life::Gone;
        self.dispatcher.abandon(connection.output.abandon());
        let client = connection.client.clone();
        client.start_closing();
        self.server.clients.remove(client.id());
        if connection.caller.mode.intersects(Mode::LISTENING) {
            self.dispatcher.start(maintenance::stop_listening(client.id()));
        }
        if connection.caller.mode.contains(Mode::WATCHING) {
            let shards = client
                .profile()
                .watched
                .iter()
                .map(|(_, key)| shard_of(slot_of(key), self.server.shard_count()))
                .collect();
            self.dispatcher.start(Job::new(Needs::shards(shards), move |job| {
                transactions::drop_watches(job.keys, &client);
                Next::Never
            }));
        }
    }
}

#[inline]
pub(super) fn occupant(connections: &mut [Option<Box<Connection>>], slot: ConnectionId) -> &mut Connection {
    connections[slot as usize].as_mut().expect("a slot is used only while its connection lives")
}
