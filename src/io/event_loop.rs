//! One core's loop, the same on either backend.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::backend::{Backend, Completion, WaitLimit};
use super::spin::Spin;
use super::tls::TlsBackend;
use crate::connection::{Connections, Core, Directive};
use crate::io::clock::{Clock, involuntary_switches, thread_cpu_us};
use crate::io::inbox::Inbox;
use crate::order::Order;
use crate::server::Server;
use crate::stats::latency::Cause;
use crate::stats::ticks;

pub(crate) struct EventLoop<B> {
    core: Core,
    sockets: Sockets<B>,
    server: Arc<Server>,
    index: usize,
    soft_pin: Option<numa::SoftPin>,
}

/// The sockets' side of the loop.
struct Sockets<B> {
    backend: TlsBackend<B>,
    clock: Clock,
    reporter: Reporter,
}

/// Passes on what happens to the sockets.
struct Reporter {
    server: Arc<Server>,
    inboxes: Arc<[Inbox]>,
    index: usize,
    spin: Spin,
}

impl<B: Backend> EventLoop<B> {
    pub fn new(order: Arc<Order>, index: usize, backend: B, inboxes: Arc<[Inbox]>, clock: Clock) -> EventLoop<B> {
        let server = order.server.clone();
        let soft_pin = numa::SoftPin::new(&order.server.plan, index);
        let reporter = Reporter { server: server.clone(), inboxes, index, spin: Spin::default() };
        let sockets = Sockets { backend: TlsBackend::new(backend), clock, reporter };
        let core = Core::new(order, index, clock.now_ms());
        EventLoop { server, core, sockets, index, soft_pin }
    }

    /// Serves requests until background work is due, and says whether the server goes on.
    pub fn serve(&mut self) -> bool {
        loop {
            self.wait();
            let start_ticks = ticks::now();
            let now_ms = self.sockets.take_in(&mut self.core.connections);
            if self.core.turn() {
                let end_ticks = self.account(start_ticks);
                self.server.loads.update(end_ticks);
            }
            // What ran after the last save is never acknowledged.
            if self.server.is_stopping() {
                return false;
            }
            self.sockets.give_out(&mut self.core.connections);
            if self.core.background_due_ms() <= now_ms {
                // The replies leave first.
                self.sockets.backend.flush();
                return true;
            }
        }
    }

    /// Does one slice of background work.
    pub fn background(&mut self) {
        let start_ticks = ticks::now();
        let start_cpu_us = thread_cpu_us();
        self.core.background();
        let stats = self.server.stats.core(self.index);
        stats.longest_slice_us.set(stats.longest_slice_us.get().max(thread_cpu_us() - start_cpu_us));
        if !self.server.is_stopping() {
            self.sockets.give_out(&mut self.core.connections);
        }
        stats.involuntary_switches.set(involuntary_switches());
        if let Some(soft_pin) = &mut self.soft_pin {
            stats.is_loose.set(soft_pin.adjust(self.sockets.clock.now_ms(), stats.counters.requests.get()).into());
        }
        self.account(start_ticks);
    }

    /// Counts a turn, and returns when it ended.
    fn account(&self, start_ticks: u64) -> u64 {
        let end_ticks = ticks::now();
        let elapsed_ticks = end_ticks.saturating_sub(start_ticks);
        self.server.stats.core(self.index).count_turn(elapsed_ticks);
        self.server.note_delay(|| Cause::EVENT_LOOP, elapsed_ticks);
        end_ticks
    }

    fn has_work(&self) -> bool {
        self.core.has_work() || !self.sockets.reporter.inbox().is_empty() || self.server.is_stopping()
    }

    /// Starts the sends, and returns once there is something to do. Before it sleeps, a core helps, and may poll.
    fn wait(&mut self) {
        let expects_work = self.core.is_awaiting();
        if expects_work || self.has_work() {
            self.sockets.backend.poll(WaitLimit::None);
            if self.has_work() || self.sockets.backend.has_completions() || self.core.help() {
                return;
            }
        }
        let now = self.sockets.clock.now();
        let wake_ms = self.core.next_timeout_ms().min(self.core.background_due_ms());
        let Some(left) = Duration::from_millis(wake_ms).checked_sub(now) else {
            return self.sockets.backend.poll(WaitLimit::None);
        };
        if self.spin(left, expects_work) {
            return;
        }
        self.server.mailboxes.park(self.index);
        self.sockets.backend.poll(if self.has_work() { WaitLimit::None } else { WaitLimit::Until { wake_ms, left } });
        self.server.mailboxes.unpark(self.index);
    }

    /// Polls for a while, if that is likely to pay, and says whether it found work.
    fn spin(&mut self, left: Duration, expects_work: bool) -> bool {
        let limit_us = u64::from(self.core.rules().config.busy_poll_us).min(left.as_micros() as u64);
        if limit_us == 0 || !self.sockets.reporter.spin.is_worth_it(expects_work) {
            return false;
        }
        self.sockets.backend.poll(WaitLimit::None);
        if self.sockets.backend.has_completions() {
            return true;
        }
        let start_ticks = ticks::now();
        let limit_ticks = ticks::from_micros(limit_us);
        let mut found = false;
        let mut polled_ticks = 0;
        while !found && polled_ticks < limit_ticks {
            std::hint::spin_loop();
            polled_ticks = ticks::now().saturating_sub(start_ticks);
            self.sockets.backend.poll(WaitLimit::None);
            found = self.sockets.backend.has_completions() || self.has_work() || self.core.help();
        }
        self.sockets.reporter.spin.learn(found);
        found
    }
}

impl<B: Backend> Sockets<B> {
    /// Tells the connections the time and all that has happened, and returns the time.
    #[inline]
    fn take_in(&mut self, connections: &mut Connections) -> u64 {
        let now_ms = self.clock.now_ms();
        connections.set_time(now_ms);
        if !self.reporter.inbox().is_empty() {
            self.take_arrivals(connections);
        }
        self.backend.reap(|completion| self.reporter.report(completion, connections));
        now_ms
    }

    fn take_arrivals(&mut self, connections: &mut Connections) {
        let inbox = self.reporter.inbox();
        while let Some(arrival) = inbox.arrivals.pop() {
            let id = connections.open(arrival.id, arrival.endpoints);
            if let Some(session) = &arrival.session {
                connections.log_in_by_certificate(id, |field| session.peer_names(field));
            }
            self.backend.attach_with(id, arrival.socket, arrival.session);
        }
        while let Some((moving, socket, session)) = inbox.moving.pop() {
            self.backend.attach_with(connections.welcome(moving), socket, session);
        }
    }

    #[inline]
    fn give_out(&mut self, connections: &mut Connections) {
        while let Some(directive) = connections.next_directive() {
            let completion = match directive {
                Directive::Send(id, bytes) => self.backend.send(id, bytes),
                Directive::Close(id) => self.backend.close(id),
            };
            if let Some(completion) = completion {
                self.reporter.report(completion, connections);
            }
        }
        while let Some((id, is_reading)) = connections.next_reading_change() {
            self.backend.set_reading(id, is_reading);
        }
        while let Some(id) = connections.next_leaver() {
            if let Some(completion) = self.backend.detach(id) {
                self.reporter.report(completion, connections);
            }
        }
    }
}

impl Reporter {
    #[inline]
    fn inbox(&self) -> &Inbox {
        &self.inboxes[self.index]
    }

    #[inline]
    fn report(&mut self, completion: Completion, connections: &mut Connections) {
        match completion {
            Completion::Received(id, bytes) => {
                self.spin.heard_from(id);
                connections.received(id, bytes);
            }
            Completion::InputEnded(id) => connections.input_ended(id),
            Completion::Sent(id, bytes, succeeded) => connections.sent(id, bytes, succeeded),
            Completion::Closed(id) => {
                let counted_at = connections.closed(id);
                self.inboxes[counted_at].connections.fetch_sub(1, Ordering::Relaxed);
            }
            Completion::Detached(id, socket, session) => {
                let moving = connections.release(id);
                let core = moving.destination;
                self.inboxes[core].moving.push((moving, socket, session));
                self.server.mailboxes.wake(core);
            }
        }
    }
}
