//! A file or a replica holds the data as it was at some point of an order that explains the history.
//!
//! Each copy may take another order, since work that shares no key and no connection, and overlaps in time, may stand
//! in it either way round.

use foldhash::HashSet;

use super::model::{Entry, Model};
use super::search::{Evidence, Search, State};
use crate::clients::history::{Answered, Event, History};
use crate::clients::{Contents, Stored};

/// For each connection, a count of its first events.
#[derive(Clone, Debug)]
pub struct Bound(Vec<usize>);

/// What a file or a replica held, and between which bounds that prefix must lie.
#[derive(Clone)]
pub struct Copy {
    pub name: String,
    pub contents: Contents,
    pub at_least: Bound,
    pub at_most: Bound,
}

impl Bound {
    /// Just enough to include the calls that `is_included` picks.
    pub fn including(history: &History, is_included: impl Fn(Answered) -> bool) -> Bound {
        let mut counts = vec![0; history.records.len()];
        for answered in history.answered().filter(|answered| is_included(*answered)) {
            counts[answered.client] = answered.index + 1;
        }
        Bound(counts)
    }

    /// All but the calls that were sent after `time_us`.
    pub fn sent_by(history: &History, time_us: u64) -> Bound {
        let count = |events: &[Event]| {
            events.iter().take_while(|event| event.call().is_none_or(|call| call.sent_us <= time_us)).count()
        };
        Bound(history.records.iter().map(|record| count(&record.events)).collect())
    }

    /// Leaves out whatever follows `last` on its connection.
    pub fn ending_with(mut self, last: Answered) -> Bound {
        self.0[last.client] = last.index + 1;
        self
    }
}

impl Answered<'_> {
    /// Whether its reply speaks of the keys. That of a wait which has timed out comes from a timer.
    pub fn has_seen_keys(self) -> bool {
        let is_of_all_keys = matches!(self.call.name(), "KEYS" | "FLUSHDB");
        (is_of_all_keys || self.call.keys().next().is_some()) && !self.reply.is_error() && !self.call.has_timed_out()
    }

    pub fn has_written(self) -> bool {
        self.has_seen_keys() && !self.reply.is_nil() && self.call.may_write()
    }

    /// Whether it must come before `later` in any order.
    pub fn precedes(self, later: Answered) -> bool {
        if self.client == later.client { self.index < later.index } else { self.at_us < later.call.sent_us }
    }
}

/// `start` is what the server held before the history.
pub fn check(history: &History, start: &Contents, copies: &[Copy]) {
    if let Some(Copy { name, contents, at_least, at_most }) = unexplained(history, start, copies).first() {
        let keys: String =
            contents.keys.iter().enumerate().map(|(key, stored)| format!("{key}: {stored:?}\n")).collect();
        panic!(
            "{name} holds no prefix of the order that has between {:?} and {:?} of the clients' events. At {} µs it \
             held:\n{keys}",
            at_least.0, at_most.0, contents.read_us
        );
    }
}

pub fn holds(history: &History, start: &Contents, copy: Copy) -> bool {
    unexplained(history, start, &[copy]).is_empty()
}

/// Walks all the orders at once, until each copy has been found on one.
fn unexplained<'a>(history: &History, start: &Contents, copies: &'a [Copy]) -> Vec<&'a Copy> {
    let mut search = Search::new(history, Evidence::Replies);
    let mut wanted: Vec<_> = copies.iter().collect();
    let mut open = vec![search.start(Model::holding(start))];
    let mut seen = HashSet::default();
    while let Some(state) = open.pop() {
        wanted.retain(|copy| !(copy.matches(&state) && search.can_finish(&state)));
        if wanted.iter().any(|copy| is_within(&state.done, &copy.at_most.0)) {
            for client in search.clients_with_events(&state).into_iter().rev() {
                open.extend(search.after(&state, client).into_iter().rev().filter(|next| seen.insert(next.clone())));
            }
        }
    }
    wanted
}

fn is_within(counts: &[usize], limits: &[usize]) -> bool {
    counts.iter().zip(limits).all(|(count, limit)| count <= limit)
}

impl Copy {
    fn matches(&self, state: &State) -> bool {
        let mut keys = state.model.entries.iter().zip(&self.contents.keys);
        keys.all(|(entry, stored)| self.agrees(entry.as_ref(), stored.as_ref()))
            && is_within(&self.at_least.0, &state.done)
            && is_within(&state.done, &self.at_most.0)
    }

    fn agrees(&self, entry: Option<&Entry>, stored: Option<&Stored>) -> bool {
        let Some(entry) = entry else { return stored.is_none() };
        let Some(stored) = stored else { return entry.expiry.is_some_and(|at| at.earliest_us < self.contents.read_us) };
        entry.value == stored.value
            && match (entry.expiry, stored.expires_us) {
                (Some(expiry), Some(at_us)) => (expiry.earliest_us..=expiry.latest_us).contains(&at_us),
                (expiry, at_us) => expiry.is_none() && at_us.is_none(),
            }
    }
}

mod controls {
    use super::*;
    use crate::checks::model::Value;
    use crate::checks::written::{call, history};

    /// Whether a copy may hold 1 in just these keys, and must have what was answered by `durable_ms`.
    fn may_hold(history: &History, keys: &[usize], durable_ms: u64) -> bool {
        let mut contents = Contents::default();
        for &key in keys {
            contents.keys[key] = Some(Stored { value: Value::Number(1), expires_us: None });
        }
        let at_least = Bound::including(history, |answered| answered.at_us <= durable_ms * 1000);
        let copy = Copy { name: String::new(), contents, at_least, at_most: Bound::sent_by(history, u64::MAX) };
        holds(history, &Contents::default(), copy)
    }

    #[test]
    fn half_a_transaction_is_refused() {
        let history = history(&[&[call(1, 2, "MULTI; SET {}0 1; SET {}1 1; EXEC", "*2 +OK +OK")]]);
        assert!(may_hold(&history, &[], 0) && may_hold(&history, &[0, 1], 0));
        assert!(!may_hold(&history, &[0], 0));
    }

    #[test]
    fn a_gap_is_refused_unless_the_writes_overlap_on_two_connections() {
        let first = call(1, 3, "SET {}0 1", "+OK");
        let second = |sent_ms| call(sent_ms, 5, "SET {}1 1", "+OK");
        assert!(may_hold(&history(&[std::slice::from_ref(&first), &[second(2)]]), &[1], 0));
        assert!(!may_hold(&history(&[std::slice::from_ref(&first), &[second(4)]]), &[1], 0));
        assert!(!may_hold(&history(&[&[first, second(2)]]), &[1], 0));
    }

    #[test]
    fn the_loss_of_a_durable_write_is_refused() {
        let history = history(&[&[call(1, 2, "SET {}0 1", "+OK")]]);
        assert!(may_hold(&history, &[], 1));
        assert!(!may_hold(&history, &[], 2));
    }

    #[test]
    fn the_loss_of_a_ttl_is_refused() {
        assert!(may_hold(&history(&[&[call(1, 2, "SET {}0 1", "+OK")]]), &[0], 2));
        assert!(!may_hold(&history(&[&[call(1, 2, "SET {}0 1 PX 50", "+OK")]]), &[0], 2));
    }
}
