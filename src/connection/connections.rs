//! A core's connections as its event loop sees them: bytes in, bytes out, and the end. It does no I/O itself.
//!
//! After anything has happened to a connection, [`Connections::review`] puts it on the lists that its state calls for:
//! those to plan a run for, which is the job of [`runs`](super::runs), and those with something to send or to close.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::applier::Appliers;
use super::chunks::Chunks;
use super::eviction;
use super::holding::Held;
use super::input::Buffers;
use super::reads::Reads;
use super::state::{Connection, Life, State};
use super::table::{ConnectionId, ConnectionTable};
use super::transaction::SpareTransactions;
use crate::clients::{Caller, Client, ClientAddress, Endpoints, Mode};
use crate::order::{Dispatcher, Order, Run, maintenance};
use crate::placing::Placer;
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

/// What the event loop is to do with a connection's socket.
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
    pub(super) table: ConnectionTable,
    pub(super) appliers: Appliers,
    pub(super) chunks: Chunks,
    /// Milliseconds on a clock that never steps, and that agreed with Unix time at the start.
    pub(super) now_ms: u64,
    /// Connections that may have requests to plan.
    pub(super) ready: Vec<ConnectionId>,
    /// Connections that may have something to send, or be due to close.
    pub(super) dirty: Vec<ConnectionId>,
    /// Connections whose sockets may have to stop being read, or start again.
    reading_changes: Vec<ConnectionId>,
    pub(super) held: Held,
    pub(super) reads: Reads,
    pub(super) placer: Placer,
    /// [`numa::Plan::fills_two_cores`], worked out once.
    pub(super) fills_two_cores: bool,
    /// Connections whose sockets are to be given up, for them to move.
    pub(super) leaving: Vec<ConnectionId>,
    /// When each blocked client times out.
    pub(super) timeouts: BTreeSet<(u64, ConnectionId)>,
    /// Whether anything has happened to a connection since the cron last looked.
    pub(super) has_stirred: bool,
    pub(super) buffers: Buffers,
    /// Runs that have returned, with their tickets.
    pub(super) finished: Vec<(u64, Box<Run>)>,
    #[expect(clippy::vec_box, reason = "a run moves between lists several times, and is large")]
    pub(super) spare_runs: Vec<Box<Run>>,
    pub(super) spare_transactions: SpareTransactions,
}

/// What the event loop tells of the sockets, and asks.
impl Connections {
    pub(super) fn new(order: Arc<Order>, core: usize, now_ms: u64) -> Connections {
        Connections {
            server: order.server.clone(),
            core,
            placer: Placer::new(core, order.server.shard_count()),
            fills_two_cores: order.server.plan.fills_two_cores(),
            dispatcher: Dispatcher::new(order, core),
            table: ConnectionTable::default(),
            appliers: Appliers::default(),
            chunks: Chunks::default(),
            now_ms,
            ready: Vec::new(),
            dirty: Vec::new(),
            reading_changes: Vec::new(),
            held: Held::default(),
            reads: Reads::default(),
            leaving: Vec::new(),
            timeouts: BTreeSet::new(),
            has_stirred: false,
            buffers: Buffers::default(),
            finished: Vec::new(),
            spare_runs: Vec::new(),
            spare_transactions: SpareTransactions::default(),
        }
    }

    #[inline]
    pub fn set_time(&mut self, now_ms: u64) {
        self.now_ms = now_ms;
    }

    /// Takes on a connection. `client_id` is from [`Clients::next_id`](crate::clients::Clients::next_id).
    pub fn open(&mut self, client_id: u64, endpoints: Endpoints) -> ConnectionId {
        let id = self.table.reserve();
        let epoch = self.dispatcher.refresh();
        let rules = self.dispatcher.rules();
        let address = ClientAddress { id: client_id, core: self.core as u16, connection: id };
        let client = Arc::new(Client::new(address, endpoints, rules.users.default_user().clone(), self.now_ms));
        let refusal = if rules.shuts_out(client.endpoints.is_local) {
            Some(PROTECTED_MODE)
        } else if !self.server.clients.admit(&client, rules.config.maxclients) {
            Some(TOO_MANY_CLIENTS)
        } else {
            None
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
        self.table.insert(id, connection);
        self.review(id);
        id
    }

    #[inline]
    pub fn received(&mut self, id: ConnectionId, bytes: &[u8]) {
        let counters = &self.server.stats.core(self.core).counters;
        counters.reads.add(1);
        counters.input_bytes.add(bytes.len() as u64);
        let connection = &mut self.table[id];
        if connection.life != Life::Open {
            return;
        }
        let rules = self.dispatcher.rules();
        if connection.input.len() + connection.queued_bytes() + bytes.len() > rules.config.client_query_buffer_limit {
            tracing::warn!("Closing client that reached max query buffer length: id={}", connection.client.id());
            counters.query_limit_disconnections.add(1);
            return self.end(id, Life::Cut);
        }
        if connection.input.len() > BIG_INPUT_BYTES && self.server.budget.check_group(&rules.config) {
            tracing::warn!("Closing client id={}: the control group has no room for its input", connection.client.id());
            counters.evicted_clients.add(1);
            return self.end(id, Life::Cut);
        }
        connection.receive(bytes, &mut self.buffers, self.now_ms);
        self.review(id);
    }

    /// The client has closed its end, or the socket has failed.
    pub fn input_ended(&mut self, id: ConnectionId) {
        self.end(id, Life::InputEnded);
    }

    /// The bytes of a [`Directive::Send`] have all been sent, or else never will be.
    #[inline]
    pub fn sent(&mut self, id: ConnectionId, bytes: Vec<u8>, succeeded: bool) {
        self.counters().writes.add(1);
        self.counters().output_bytes.add(bytes.len() as u64);
        let connection = &mut self.table[id];
        connection.output.sent();
        connection.client.sent_bytes.add(bytes.len() as u64);
        connection.activity.last_active_ms = self.now_ms;
        self.buffers.give(bytes);
        if !succeeded {
            // The client has gone, but what it sent before that still runs.
            connection.caller.mode.insert(Mode::DEAF);
            self.dispatcher.abandon(connection.output.abandon());
            return self.end(id, Life::InputEnded);
        }
        self.review(id);
    }

    /// Returns the core that the connection was first given to.
    pub fn closed(&mut self, id: ConnectionId) -> usize {
        self.table.remove(id).home
    }

    #[inline]
    pub(super) fn has_directives(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// The next thing to do with a socket.
    #[inline]
    pub fn next_directive(&mut self) -> Option<Directive> {
        while let Some(id) = self.dirty.pop() {
            let connection = &mut self.table[id];
            connection.is_dirty = false;
            let is_corked = matches!(connection.state, State::Running) && connection.output.len() < CORK_BYTES;
            if connection.life < Life::Cut
                && !is_corked
                && let Some(chunk) = connection.output.next_chunk(&mut self.buffers, self.now_ms)
            {
                if connection.caller.mode.contains(Mode::REPLICA) {
                    self.server.replication.note_output_taken();
                }
                return Some(Directive::Send(id, chunk));
            }
            if connection.is_ready_to_close() {
                let feed = connection.client.feed.clone();
                self.retire(id);
                let Some(feed) = feed else { return Some(Directive::Close(id)) };
                self.appliers.close(id, &feed, &mut self.table, &self.server);
            }
        }
        None
    }

    /// The next socket to stop reading from, or to read again.
    #[inline]
    pub fn next_reading_change(&mut self) -> Option<(ConnectionId, bool)> {
        while let Some(id) = self.reading_changes.pop() {
            let Some(connection) = self.table.get(id).filter(|connection| connection.has_socket()) else { continue };
            let wants_input = connection.wants_input(&self.dispatcher.rules().config, self.now_ms);
            if connection.is_reading != wants_input {
                connection.is_reading = wants_input;
                return Some((id, wants_input));
            }
        }
        None
    }

    #[inline]
    pub(super) fn counters(&self) -> &Counters {
        &self.server.stats.core(self.core).counters
    }
}

/// A connection's limits, and its way to its end.
impl Connections {
    /// Holds a connection to its limits, and puts it on the lists that its state calls for.
    #[inline]
    pub(super) fn review(&mut self, id: ConnectionId) {
        self.has_stirred = true;
        let connection = &mut self.table[id];
        let rules = self.dispatcher.rules();
        let config = &rules.config;
        if connection.life < Life::Cut && connection.output.breaks(connection.output_limit(config), self.now_ms) {
            connection.client.report_overflow(&self.server.stats.core(self.core).counters);
            return self.end(id, Life::Cut);
        }
        if connection.output.len() > BACKLOG_BYTES {
            connection.publish();
            if connection.caller.mode.contains(Mode::REPLICA) {
                eviction::note_replica_lag(connection, self.core, &self.server.budget, config);
            }
        }
        if eviction::is_over_limit_alone(connection, config) {
            return self.evict(id);
        }
        if connection.output.has_postponed_reads() || connection.has_reader {
            self.reads.review(id, connection, config);
        }
        if connection.input.has_backlog() || !connection.is_reading {
            self.reading_changes.push(id);
        }
        if connection.is_idle() && connection.life < Life::Flushing {
            if connection.has_run_its_last(rules) {
                connection.life = Life::Flushing;
            } else if !connection.is_ready && connection.may_plan(config) {
                connection.is_ready = true;
                self.ready.push(id);
            }
        }
        if connection.life >= Life::Cut {
            connection.client.start_closing();
        }
        let needs_socket = connection.output.len() > 0 || connection.life >= Life::Flushing;
        if needs_socket && connection.life != Life::Gone && !connection.is_dirty {
            connection.is_dirty = true;
            self.dirty.push(id);
        }
    }

    /// Holds a connection to the limits that depend on time, if it is still there.
    pub(super) fn inspect(&mut self, id: ConnectionId) {
        let Some(connection) = self.table.get(id) else { return };
        connection.count_chunks(self.now_ms);
        connection.output.charge_unread(self.now_ms);
        connection.activity.shared_output = connection.output.shared_bytes();
        if !matches!(connection.state, State::Running) {
            connection.publish();
        }
        if connection.is_idle() {
            connection.link = None;
        }
        if connection.is_idle_too_long(&self.dispatcher.rules().config, self.now_ms) {
            tracing::debug!("Closing idle client id={}", connection.client.id());
            self.end(id, Life::Cut);
        } else if connection.has_given_up_waiting(self.now_ms) {
            self.end(id, Life::Cut);
        } else {
            self.review(id);
        }
    }

    /// Closes a connection for `maxmemory-clients`.
    #[cold]
    pub(super) fn evict(&mut self, id: ConnectionId) {
        tracing::info!("Evicting client: id={}", self.table[id].client.id());
        self.counters().evicted_clients.add(1);
        self.end(id, Life::Cut);
    }

    /// Ends the waits of the blocked clients whose time is up.
    #[inline]
    pub(super) fn time_out_waits(&mut self) {
        while let Some(&(_, id)) = self.timeouts.first().filter(|(due_ms, _)| *due_ms <= self.now_ms) {
            self.timeouts.pop_first();
            self.ring_timer(id);
        }
    }

    /// Ends a client's wait if its time is up. If not, the timer was set for a retry, and is set for the next.
    fn ring_timer(&mut self, id: ConnectionId) {
        /// How soon after it has started a retry the connection looks for the time of the next.
        const RETRY_MS: u64 = 10;
        let now_ms = self.now_ms;
        let State::Waiting { waiter: Some(waiter), timeout_ms, timer_ms } = &mut self.table[id].state else { return };
        if timeout_ms.is_some_and(|timeout_ms| timeout_ms <= now_ms) {
            return self.cancel_wait(id, None);
        }
        let mut retry_ms = waiter.retry_ms();
        if retry_ms.is_some_and(|retry_ms| retry_ms <= now_ms) {
            self.dispatcher.start(waiter.clone().timed_retry());
            retry_ms = Some(now_ms + RETRY_MS);
        }
        *timer_ms = retry_ms.into_iter().chain(*timeout_ms).min();
        self.timeouts.extend(timer_ms.map(|timer_ms| (timer_ms, id)));
    }

    /// Starts to unblock a blocked client. A [`Message::Resume`](crate::clients::Message::Resume) then ends its wait.
    pub(super) fn cancel_wait(&mut self, id: ConnectionId, error: Option<&'static str>) {
        if let State::Waiting { waiter, .. } = &mut self.table[id].state
            && let Some(waiter) = waiter.take()
        {
            self.dispatcher.start(waiter.cancellation(error));
        }
    }

    /// Brings a connection at least as near its end as `life`.
    #[inline]
    pub(super) fn end(&mut self, id: ConnectionId, life: Life) {
        let connection = &mut self.table[id];
        connection.life = connection.life.max(life);
        // A client that only sends no more may still be there to read what a `SAVE` or `MIGRATE` replies.
        let gives_up = match connection.state {
            State::Waiting { .. } => connection.life != Life::Open,
            State::Deferred => connection.life > Life::InputEnded,
            State::Idle | State::Running | State::Leaving(_) => false,
        };
        if gives_up {
            connection.life = connection.life.max(Life::Cut);
            self.cancel_wait(id, None);
        }
        self.review(id);
    }

    /// Removes what the rest of the server holds of a connection that is closing.
    fn retire(&mut self, id: ConnectionId) {
        let connection = &mut self.table[id];
        connection.life = Life::Gone;
        self.dispatcher.abandon(connection.output.abandon());
        let client = &connection.client;
        client.start_closing();
        self.server.clients.remove(client.id());
        if connection.caller.mode.intersects(Mode::LISTENING) {
            self.dispatcher.start(maintenance::stop_listening(client));
        }
        if connection.caller.mode.contains(Mode::WATCHING) {
            self.dispatcher.start(maintenance::drop_watches(client.clone(), &self.server));
        }
    }
}
