//! The half of a core that posts rounds, attends stations and runs what is due at them.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::round::{Round, SEQUENCE_BITS, Visit};
use super::runner::{Pump, Runner};
use super::shard_queue::{Desk, Stop};
use super::{Dispatcher, Order};
use crate::keyspace::ShardSet;
use crate::propagation::Due;
use crate::sync::fence;

/// How many stops a core serves before it looks after its own connections again.
const STOPS_PER_TURN: usize = 64;
/// A part with this many steps takes longer than waking its shard's own core does.
const STEPS_WORTH_WAKING: usize = 384;

pub struct Worker {
    order: Arc<Order>,
    core: usize,
    runner: Runner,
    /// The shards whose memory is on this core's node.
    neighbours: ShardSet,
    /// The shards that this core's rounds in flight may still wait for.
    awaited: ShardSet,
    #[expect(clippy::vec_box, reason = "a desk is handed over as one pointer")]
    desks: Vec<Box<Desk>>,
    /// Rounds that all their stations had finished with before their origin let go of them.
    overtaken: Vec<Round>,
}

impl Worker {
    pub fn new(order: Arc<Order>, core: usize) -> Worker {
        let places = &order.server.plan.shards;
        let neighbours = (0..places.len()).filter(|&shard| places[shard].node == places[core].node).collect();
        let runner = Runner::new(order.server.clone(), core);
        Worker {
            order,
            core,
            runner,
            neighbours,
            awaited: ShardSet::default(),
            desks: Vec::new(),
            overtaken: Vec::new(),
        }
    }

    /// Gives the rounds that `dispatcher` has planned their places in the order.
    pub fn post(&mut self, dispatcher: &mut Dispatcher, now_ms: u64) {
        if dispatcher.is_idle() {
            self.awaited = ShardSet::default();
        }
        dispatcher.seal(|round| self.post_round(round, now_ms));
    }

    fn post_round(&mut self, mut round: Round, now_ms: u64) {
        let (order, reach, hub) = (&*self.order, round.reach, self.order.hub());
        let small: ShardSet = round
            .parts
            .iter_mut()
            .map(|part| part.get_mut())
            .filter(|part| part.steps.len() < STEPS_WORTH_WAKING)
            .map(|part| part.shard)
            .collect();
        let visit = (round.is_observed && !reach.hub).then(Arc::<Visit>::default);
        round.visit.clone_from(&visit);

        let round = Arc::new(round);
        for (part, shard) in reach.shards.iter().enumerate() {
            order.stations[shard].post(if reach.is_joint {
                Stop::Loan(round.clone())
            } else {
                Stop::Part(round.clone(), part)
            });
        }
        if let Some(stop) = visit.clone().map(Stop::Visit).or_else(|| reach.hub.then(|| Stop::Loan(round.clone()))) {
            order.stations[hub].post(stop);
        }
        let ticket = order.take_ticket(now_ms << SEQUENCE_BITS);
        round.ticket.set(ticket);
        visit.as_ref().inspect(|visit| visit.ticket.set(ticket));
        self.overtaken.extend(Arc::into_inner(round));

        let stations = reach.shards.iter().chain((reach.hub || visit.is_some()).then_some(hub));
        stations.clone().for_each(|station| order.stations[station].call());
        fence(Ordering::SeqCst);
        for station in stations {
            let stands_in =
                || small.contains(station) && self.neighbours.contains(station) && order.server.post.is_parked(station);
            if station == hub || reach.is_joint || station == self.core || stands_in() {
                self.desks.extend(order.stations[station].take());
            } else {
                order.server.post.wake(station);
            }
        }
        self.awaited = self.awaited.union(reach.shards);
    }

    /// The latest time that its work has seen, on the clock that never steps.
    #[inline]
    pub fn clock_ms(&self) -> u64 {
        self.runner.checkpoint.clock_ms
    }

    /// Whether [`Worker::work`] would find something to do.
    #[inline]
    pub fn has_work(&self) -> bool {
        !self.desks.is_empty() || !self.overtaken.is_empty() || self.order.stations[self.core].is_unattended()
    }

    /// Serves this core's own shard, and those that it has just picked up. Says whether there were any.
    pub fn work(&mut self, pump: Pump) -> bool {
        if self.order.stations[self.core].is_unattended() {
            self.desks.extend(self.order.stations[self.core].take());
        }
        self.serve_desks(false, pump)
    }

    /// For a core with nothing else to do: serves the neighbours' shards that its own rounds wait for,
    /// where their cores are busy elsewhere. Says whether there were any.
    pub fn help(&mut self, pump: Pump) -> bool {
        let stations = self
            .awaited
            .iter()
            .filter(|&shard| self.neighbours.contains(shard))
            .map(|shard| &self.order.stations[shard]);
        self.desks.extend(stations.filter(|station| station.is_unattended()).find_map(|station| station.take()));
        self.serve_desks(true, pump)
    }

    fn serve_desks(&mut self, is_eager: bool, pump: Pump) -> bool {
        let had_work = !self.desks.is_empty() || !self.overtaken.is_empty();
        while let Some(round) = self.overtaken.pop() {
            self.complete(round, pump);
        }
        let mut stops = STOPS_PER_TURN;
        while let Some(desk) = self.desks.pop() {
            self.serve(desk, stops > 0, is_eager, pump);
            stops = stops.saturating_sub(1);
        }
        had_work
    }

    /// Serves the next stop at a desk and keeps the desk for more, or else lets go of it.
    fn serve(&mut self, mut desk: Box<Desk>, has_time: bool, is_eager: bool, pump: Pump) {
        let (index, is_hub) = (desk.station, desk.hub.is_some());
        let station = &self.order.stations[index];
        let may_run_parts = || {
            index == self.core
                || self.neighbours.contains(index) && (is_eager || self.order.server.post.is_parked(index))
        };
        match desk.peek(station) {
            Some(_) if is_hub => {}
            Some(Stop::Loan(round)) if has_time || round.origin == self.core => {}
            Some(Stop::Part(..)) if has_time && may_run_parts() => {}
            Some(_) => {
                station.call();
                return self.let_go(desk);
            }
            None => return self.let_go(desk),
        }
        let round = match desk.pop() {
            Stop::Part(round, part) => {
                self.run_part(&mut desk, &round, part, pump);
                self.desks.push(desk);
                round
            }
            Stop::Loan(round) => {
                round.joint.lock().lent.push(desk);
                round
            }
            Stop::Visit(visit) => {
                let mut round = visit.round.lock().take().expect("a visit is served once its round has come");
                let due = self.observe(&mut desk, &mut round);
                self.desks.push(desk);
                return self.deliver(round, due);
            }
        };
        if let Some(round) = Arc::into_inner(round) {
            self.complete(round, pump);
        }
    }

    /// Puts a desk back. If it is called meanwhile, its own core answers. The hub has none, so we do.
    fn let_go(&mut self, desk: Box<Desk>) {
        let (index, station) = (desk.station, &self.order.stations[desk.station]);
        if !station.put_back(desk) || index == self.core {
        } else if index == self.order.hub() {
            self.desks.extend(station.take());
        } else {
            self.order.server.post.wake(index);
        }
    }

    fn run_part(&mut self, desk: &mut Desk, round: &Round, part: usize, pump: Pump) {
        let mut part = round.parts[part].lock();
        self.order.server.stats.core(self.core).counters.borrowed_parts.add((part.shard != self.core).into());
        self.runner.keys.hold(desk.shard.take().expect("a part stops at a shard"));
        self.runner.start(round.ticket.get(), round.now_ms(), &round.rules);
        self.runner.run_part(&round.runs, &mut part, &round.rules, pump);
        self.order.follow_clock(&self.runner.checkpoint);
        self.runner.finish(&mut part.fallout);
        desk.shard = self.runner.keys.release();
    }

    /// Moves on a round that has passed all of its stations, or that has borrowed them all.
    fn complete(&mut self, mut round: Round, pump: Pump) {
        let due = if round.reach.is_joint { self.run_joint(&mut round, pump) } else { None };
        let Some(visit) = round.visit.take() else { return self.deliver(round, due) };
        *visit.round.lock() = Some(round);
        let hub = &self.order.stations[self.order.hub()];
        hub.call();
        fence(Ordering::SeqCst);
        self.desks.extend(hub.take());
    }

    fn run_joint(&mut self, round: &mut Round, pump: Pump) -> Option<Due> {
        let (ticket, now_ms, runner) = (round.ticket.get(), round.now_ms(), &mut self.runner);
        let joint = round.joint.get_mut();
        for desk in &mut joint.lent {
            match desk.shard.take() {
                Some(shard) => runner.keys.hold(shard),
                None => runner.context.hub = desk.hub.take(),
            }
        }
        runner.start(ticket, now_ms, &round.rules);
        match &mut joint.job {
            Some(job) => runner.run_job(job, &mut round.rules, pump),
            None => runner.run_joint(&mut round.runs, &mut round.rules, pump),
        }
        self.order.follow_clock(&runner.checkpoint);
        runner.finish(&mut joint.fallout);
        let due = runner.context.hub.as_mut().and_then(|hub| hub.log.end_round());
        while let Some(mut desk) = joint.lent.pop() {
            if desk.station == self.order.hub() {
                desk.hub = runner.context.hub.take();
            } else {
                desk.shard = runner.keys.release();
            }
            self.desks.push(desk);
        }
        if round.reach.is_exclusive {
            self.order.gate.open(round.rules.clone());
            self.order.server.post.wake_all();
        }
        due
    }

    fn observe(&mut self, desk: &mut Desk, round: &mut Round) -> Option<Due> {
        let (ticket, hub) = (round.ticket.get(), desk.hub.as_mut().expect("a visit is to the hub"));
        let mut notes: Vec<_> = round.fallouts().flat_map(|fallout| fallout.notes.iter()).collect();
        notes.sort_by_key(|(record, _)| record.position);
        hub.observe(ticket, notes.into_iter(), &self.order.server.post);
        hub.log.end_round()
    }

    /// Sends a round home, once the log has come as far as is `due`.
    #[inline]
    fn deliver(&mut self, round: Round, due: Option<Due>) {
        let round = match due {
            Some(due) => self.order.hold(round, due),
            None => Some(round),
        };
        if let Some(origin) = round.map(|round| self.order.send_home(round)).filter(|&origin| origin != self.core) {
            self.order.server.post.wake(origin);
        }
    }
}
