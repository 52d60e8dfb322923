//! One core's loop, the same on either backend.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::backend::{Backend, Completion, Patience};
use super::host::Clock;
use super::listener::Dock;
use super::placement::{involuntary_switches, thread_cpu_us};
use super::spin::Spin;
use super::tls::Layer;
use crate::client::{Core, Directive, Front};
use crate::order::Order;
use crate::server::Server;
use crate::server::latency::Cause;
use crate::stats::ticks;

pub(super) struct EventLoop<B> {
    core: Core,
    wire: Wire<B>,
    server: Arc<Server>,
    index: usize,
    tether: Option<numa::Tether>,
}

/// The sockets' side of the loop.
struct Wire<B> {
    backend: Layer<B>,
    docks: Arc<[Dock]>,
    index: usize,
    clock: Clock,
    spin: Spin,
}

impl<B: Backend> EventLoop<B> {
    pub fn new(order: Arc<Order>, index: usize, backend: B, docks: Arc<[Dock]>, clock: Clock) -> EventLoop<B> {
        let wire = Wire { backend: Layer::new(backend), docks, index, clock, spin: Spin::default() };
        let (server, tether) = (order.server.clone(), numa::Tether::new(&order.server.plan, index));
        EventLoop { server, core: Core::new(order, index, clock.now_ms()), wire, index, tether }
    }

    /// Serves requests until background work is due, and says whether the server goes on.
    pub fn serve(&mut self) -> bool {
        loop {
            self.wait();
            let start_ticks = ticks::now();
            let now_ms = self.wire.take_in(&mut self.core.front);
            let wire = &mut self.wire;
            if self.core.turn(&mut |front| wire.exchange(front)) {
                self.account(start_ticks);
            }
            // What ran after the last save is never acknowledged.
            if self.server.is_stopping() {
                return false;
            }
            self.wire.give_out(&mut self.core.front);
            if self.core.background_due_ms() <= now_ms {
                // The replies leave first.
                self.wire.backend.flush();
                return true;
            }
        }
    }

    /// Does one slice of background work.
    pub fn background(&mut self) {
        let (wire, start_ticks, start_cpu_us) = (&mut self.wire, ticks::now(), thread_cpu_us());
        self.core.background(&mut |front| wire.exchange(front));
        let stats = self.server.stats.core(self.index);
        stats.longest_slice_us.set(stats.longest_slice_us.get().max(thread_cpu_us() - start_cpu_us));
        if !self.server.is_stopping() {
            self.wire.give_out(&mut self.core.front);
        }
        stats.involuntary_switches.set(involuntary_switches());
        if let Some(tether) = &mut self.tether {
            stats.is_loose.set(tether.adjust(self.wire.clock.now_ms(), stats.counters.requests.get()).into());
        }
        self.account(start_ticks);
    }

    fn account(&self, start_ticks: u64) {
        let counters = &self.server.stats.core(self.index).counters;
        counters.turns.add(1);
        let elapsed_ticks = ticks::now().saturating_sub(start_ticks);
        counters.busy_ticks.add(elapsed_ticks);
        self.server.note_delay(|| Cause::EVENT_LOOP, elapsed_ticks);
    }

    fn has_work(&self) -> bool {
        self.core.has_work() || !self.wire.docks[self.index].arrivals.is_empty() || self.server.is_stopping()
    }

    /// Starts the sends, and returns once there is something to do. Before it sleeps, a core helps, and may poll.
    fn wait(&mut self) {
        if self.has_work() || self.core.is_awaiting() {
            self.wire.backend.poll(Patience::None);
            if self.has_work() || self.wire.backend.has_completions() || self.help() {
                return;
            }
        }
        let now = self.wire.clock.now();
        let wake_ms = self.core.next_timeout_ms().min(self.core.background_due_ms());
        let Some(left) = Duration::from_millis(wake_ms).checked_sub(now) else {
            return self.wire.backend.poll(Patience::None);
        };
        if self.spin(left) {
            return;
        }
        self.server.post.park(self.index);
        self.wire.backend.poll(if self.has_work() { Patience::None } else { Patience::Until { wake_ms, left } });
        self.server.post.unpark(self.index);
    }

    fn help(&mut self) -> bool {
        let wire = &mut self.wire;
        self.core.help(&mut |front| wire.exchange(front))
    }

    /// Polls for a while, if that is likely to pay, and says whether it found work.
    fn spin(&mut self, left: Duration) -> bool {
        let limit_us = u64::from(self.core.rules().config.busy_poll_us).min(left.as_micros() as u64);
        if limit_us == 0 || !self.wire.spin.is_worth_it(self.core.is_awaiting()) {
            return false;
        }
        self.wire.backend.poll(Patience::None);
        if self.wire.backend.has_completions() {
            return true;
        }
        let end_ticks = ticks::now() + ticks::from_micros(limit_us);
        let mut found = false;
        while !found && ticks::now() < end_ticks {
            std::hint::spin_loop();
            self.wire.backend.poll(Patience::None);
            found = self.wire.backend.has_completions() || self.has_work() || self.help();
        }
        self.wire.spin.learn(found);
        found
    }
}

impl<B: Backend> Wire<B> {
    /// Tells the front the time and all that has happened, and returns the time.
    #[inline]
    fn take_in(&mut self, front: &mut Front) -> u64 {
        let (now_ms, dock) = (self.clock.now_ms(), &self.docks[self.index]);
        front.set_time(now_ms);
        while let Some(arrival) = (!dock.arrivals.is_empty()).then(|| dock.arrivals.pop()).flatten() {
            let slot = front.open(arrival.id, arrival.endpoints);
            self.backend.attach(slot, arrival.socket);
            arrival.session.into_iter().for_each(|session| self.backend.secure(slot, session));
        }
        self.backend.reap(|completion| report(completion, front, dock, &mut self.spin));
        now_ms
    }

    #[inline]
    fn give_out(&mut self, front: &mut Front) {
        while let Some(directive) = front.next_directive() {
            let completion = match directive {
                Directive::Send(slot, bytes) => self.backend.send(slot, bytes),
                Directive::Close(slot) => self.backend.close(slot),
            };
            completion
                .into_iter()
                .for_each(|completion| report(completion, front, &self.docks[self.index], &mut self.spin));
        }
    }

    /// See [`Exchange`](crate::client::Exchange).
    fn exchange(&mut self, front: &mut Front) {
        self.give_out(front);
        self.backend.poll(Patience::None);
        self.take_in(front);
    }
}

#[inline]
fn report(completion: Completion, front: &mut Front, dock: &Dock, spin: &mut Spin) {
    match completion {
        Completion::Received(slot, bytes) => {
            spin.heard_from(slot);
            front.received(slot, bytes);
        }
        Completion::InputEnded(slot) => front.input_ended(slot),
        Completion::Sent(slot, bytes, succeeded) => front.sent(slot, bytes, succeeded),
        Completion::Closed(slot) => {
            dock.connections.fetch_sub(1, Ordering::Relaxed);
            front.closed(slot);
        }
    }
}
