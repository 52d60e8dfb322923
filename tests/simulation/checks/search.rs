//! The orders that a history allows, as paths through a graph.
//!
//! A state is the model after some of each connection's events. An edge is one more operation whose reply and pushes
//! are those that the clients got next, or one key that the server has removed by itself. An operation may go next unless
//! an event that is still to come had arrived before it was sent. A path that uses every event is an order.
//!
//! Shards run side by side, so each call may have seen the clock at any time up to its reply. A key may expire at any point
//! once its TTL can have run out by that. Only two kinds of point are tried, since no other can be told from those: just
//! before an operation that looks at the key, and where a client's next push is about it.

use foldhash::HashMap;

use super::model::{Model, Moment, Step};
use crate::clients::history::{Call, Event, History, Item, Push};
use crate::clients::workload::KEYS;

/// The server's time is in whole milliseconds.
const ROUNDING_US: u64 = 1000;
/// How much earlier than its command a TTL may start, within a pipeline.
const TTL_TOLERANCE_US: u64 = 7000;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct State {
    pub model: Model,
    /// For each connection, how many of its events are behind.
    pub done: Vec<usize>,
}

/// What tells a client that something has happened, so that whatever is sent afterwards must follow it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Evidence {
    Replies,
    RepliesAndPushes,
}

pub struct Search<'a> {
    history: &'a History,
    /// For each connection and each count of its events, the time by which the next must have happened.
    due_us: Vec<Vec<u64>>,
    /// Without pushes, nobody can tell a key that has expired from one that has also been reclaimed.
    has_pushes: bool,
    can_finish: HashMap<State, bool>,
}

impl<'a> Search<'a> {
    pub fn new(history: &'a History, evidence: Evidence) -> Search<'a> {
        let counts = |event: &&Event| evidence == Evidence::RepliesAndPushes || event.call().is_some();
        let due_times = |events: &[Event]| {
            (0..=events.len()).map(|done| events[done..].iter().find(counts).map_or(u64::MAX, |e| e.at_us)).collect()
        };
        Search {
            history,
            due_us: history.records.iter().map(|record| due_times(&record.events)).collect(),
            has_pushes: history.answered().any(|answered| answered.call.name() == "HELLO"),
            can_finish: HashMap::default(),
        }
    }

    pub fn start(&self, model: Model) -> State {
        State { model, done: vec![0; self.history.records.len()] }
    }

    /// Whether some path from `state` uses all the events that are left.
    pub fn can_finish(&mut self, state: &State) -> bool {
        if let Some(&known) = self.can_finish.get(state) {
            return known;
        }
        let clients = self.clients_with_events(state);
        let can_finish = clients.is_empty()
            || clients.into_iter().any(|client| self.after(state, client).iter().any(|next| self.can_finish(next)));
        self.can_finish.insert(state.clone(), can_finish);
        can_finish
    }

    /// The next event of each connection, at the furthest state that the search has come to.
    pub fn dead_end(&self) -> String {
        let furthest =
            self.can_finish.keys().map(|state| &state.done).max_by_key(|done| (done.iter().sum::<usize>(), *done));
        let next = |(client, &done): (usize, &usize)| {
            Some(format!("{client:>6} {}\n", self.history.records[client].events.get(done)?))
        };
        furthest.into_iter().flatten().enumerate().filter_map(next).collect()
    }

    /// The likeliest to go next comes first.
    pub fn clients_with_events(&self, state: &State) -> Vec<usize> {
        let mut clients: Vec<_> = (0..state.done.len()).filter(|&client| self.next(state, client).is_some()).collect();
        clients.sort_by_key(|&client| self.next(state, client).map(|event| event.at_us));
        clients
    }

    fn next(&self, state: &State, client: usize) -> Option<&'a Event> {
        self.history.records[client].events.get(state.done[client])
    }

    /// The latest that it can be in `state`.
    fn latest_us(&self, state: &State) -> u64 {
        let mut latest_us = u64::MAX;
        for (due_us, &done) in self.due_us.iter().zip(&state.done) {
            latest_us = latest_us.min(due_us[done]);
        }
        latest_us
    }

    fn most_urgent_client(&self, state: &State) -> Option<usize> {
        let has_call_next = |client: &usize| self.next(state, *client).is_some_and(|event| event.call().is_some());
        (0..state.done.len()).filter(has_call_next).min_by_key(|&client| self.due_us[client][state.done[client]])
    }

    /// The states in which a client's next event is behind.
    pub fn after(&self, state: &State, client: usize) -> Vec<State> {
        let event = self.next(state, client).expect("the client has events left");
        match &event.item {
            Item::Push(push) => self.after_removal(state, push, event.at_us).into_iter().collect(),
            Item::Call(call) if call.earliest_us() > self.latest_us(state) => Vec::new(),
            Item::Call(call) => self.after_call(state, client, call),
        }
    }

    /// If `push` could be the news of a key that the server has removed, the state after that.
    fn after_removal(&self, state: &State, push: &Push, at_us: u64) -> Option<State> {
        let (key, news) = match *push {
            Push::Evicted(key) if state.model.entries[key].is_some() => (key, Push::Evicted(key)),
            Push::Expired(key) | Push::Invalidation(key) if may_have_expired(state, key, at_us) => {
                (key, Push::Expired(key))
            }
            _ => return None,
        };
        let mut step = Step::new(state.model.clone());
        step.reclaim(key, news);
        self.deliver(step, state.done.clone()).filter(|next| next.done != state.done)
    }

    fn after_call(&self, state: &State, client: usize, call: &Call) -> Vec<State> {
        let mut done = state.done.clone();
        done[client] += 1;
        let mut states = Vec::new();
        let is_refused = call.reply.as_ref().map(|reply| self.history.is_refusal(reply));
        // The connection may have ended before this call, and so before all that follow it. That changes nothing, so it is
        // tried as late as it can be.
        if call.reply.is_none() && self.most_urgent_client(state) == Some(client) {
            let mut done = done.clone();
            done[client] = self.history.records[client].events.len();
            states.push(State { model: state.model.clone(), done });
        }
        if is_refused.unwrap_or(!self.history.refusals.is_empty()) {
            let mut step = Step::new(state.model.clone());
            if call.name() == "MULTI" {
                step.unwatch(client);
            }
            states.push(State { model: step.model, done: done.clone() });
        }
        if is_refused == Some(true) {
            return states;
        }
        let now = self.when(client, state.done[client], call);
        for mut step in self.with_expiries(state, client, call, now.latest_us) {
            let reply = step.apply(client, &call.operation, now);
            if reply.is_none() || call.reply.is_none() || reply == call.reply {
                states.extend(self.deliver(step, done.clone()));
            }
        }
        states
    }

    /// When a call can have run. One that follows a slow command on the same key has had to wait for it.
    fn when(&self, client: usize, index: usize, call: &Call) -> Moment {
        let events = &self.history.records[client].events;
        let mut earliest_us = call.sent_us.saturating_sub(ROUNDING_US);
        if let Some(slow) = events[..index].iter().rev().find_map(Event::call)
            && slow.name() == "STALL"
            && slow.keys().eq(call.keys())
        {
            let end_us = slow.sent_us + 1000 * slow.operation[0][2].parse::<u64>().unwrap();
            earliest_us = earliest_us.max(end_us - TTL_TOLERANCE_US);
        }
        Moment { earliest_us, latest_us: events[index].at_us }
    }

    /// A step for each way in which the keys that a call looks at may have expired by then.
    fn with_expiries(&self, state: &State, client: usize, call: &Call, at_us: u64) -> Vec<Step> {
        let looks_at = |key| match call.name() {
            "DBSIZE" | "KEYS" | "FLUSHDB" | "SUBSCRIBE" => true,
            "MULTI" if state.model.is_watching(client, key) => true,
            _ => call.keys().any(|named| named == key),
        };
        let mut steps = vec![Step::new(state.model.clone())];
        for key in (0..KEYS).filter(|&key| may_have_expired(state, key, at_us) && looks_at(key)) {
            let entry = state.model.entries[key].as_ref().expect("it has a TTL");
            let has_expired =
                entry.expiry.is_some_and(|at| at.latest_us.saturating_add(2 * ROUNDING_US) < call.sent_us);
            for mut step in std::mem::take(&mut steps) {
                if !has_expired || entry.is_hidden {
                    steps.push(step.clone());
                }
                let hidden = (self.has_pushes && !entry.is_hidden).then(|| step.clone());
                step.reclaim(key, Push::Expired(key));
                steps.push(step);
                if let Some(mut step) = hidden {
                    step.hide(key);
                    steps.push(step);
                }
            }
        }
        steps
    }

    /// The state after a step, if the pushes that it sends are those that each client got next.
    fn deliver(&self, step: Step, mut done: Vec<usize>) -> Option<State> {
        let Step { model, mut pushes, .. } = step;
        pushes.sort_by_key(|(client, _)| *client);
        for pushes in pushes.chunk_by(|a, b| a.0 == b.0) {
            let client = pushes[0].0;
            let record = &self.history.records[client];
            let mut owed: Vec<&Push> = pushes.iter().map(|(_, push)| push).collect();
            while !owed.is_empty() {
                match record.events.get(done[client]).map(|event| &event.item) {
                    Some(Item::Push(push)) => _ = owed.remove(position_of(push, &owed)?),
                    None | Some(Item::Call(Call { reply: None, .. })) if record.is_cut => break,
                    _ => return None,
                }
                done[client] += 1;
            }
        }
        Some(State { model, done })
    }
}

fn may_have_expired(state: &State, key: usize, at_us: u64) -> bool {
    let expiry = state.model.entries[key].as_ref().and_then(|entry| entry.expiry);
    expiry.is_some_and(|expiry| expiry.earliest_us < at_us)
}

/// The messages of one step keep their order. Its other pushes may come in any.
fn position_of(push: &Push, owed: &[&Push]) -> Option<usize> {
    let is_message = |push: &Push| matches!(push, Push::Message { .. });
    let position = owed.iter().position(|other| *other == push)?;
    let overtakes = is_message(push) && owed[..position].iter().any(|other| is_message(other));
    (!overtakes).then_some(position)
}
