//! `SORT`: the elements of a list, a set or a sorted set, ordered by themselves or by other keys.

use std::ops::Range;

use smallvec::SmallVec;

use super::access;
use super::generic::store_result;
use super::hash::read_values;
use super::key_spec::{KeyFlags, READ, REPLACE};
use super::prelude::*;
use super::repeats::TOO_REPETITIVE;
use super::sorted_set::parse_loose_score;
use crate::clients::Mode;
use crate::fiber::LongList;
use crate::keyspace::{Keys, hash_tag, slot_of};
use crate::resp::float;
use crate::server::{Rules, Server};
use crate::types::list::{self, List};
use crate::types::sequence::End;
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::string::Text;
use crate::types::{Stored, Value};

type Bytes = SmallVec<[u8; 24]>;

command! {
    /// Sorts the elements of a list, a set or a sorted set, and returns or stores them.
    "SORT key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA] \
     [STORE destination]",
    group = List, arity = -2, flags = [Write, DenyOom], keys = [key_at(1, READ), key_after("STORE", 2, REPLACE)],
    acl = [SET, SORTEDSET, DANGEROUS], run = sort, find_keys = find_keys, takes_all_if = reads_other_keys
}

command! {
    /// As `SORT`, without `STORE`.
    "SORT_RO key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA]",
    group = List, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)], acl = [SET, SORTEDSET, DANGEROUS],
    run = sort, find_keys = |_, visit| visit(1, READ), takes_all_if = reads_other_keys
}

/// Each option that takes one word, with the index of that word. It steps as [`Query::parse`] does.
fn operands(args: Args) -> impl Iterator<Item = (Keyword, usize)> {
    let mut args = args.from(2);
    std::iter::from_fn(move || {
        loop {
            let option = args.option()?;
            match option.as_str() {
                "BY" | "GET" | "STORE" => return args.next().map(|_| (option, args.index() - 1)),
                "LIMIT" => _ = args.nth(1),
                _ => {}
            }
        }
    })
}

fn find_keys(args: Args, visit: &mut dyn FnMut(usize, KeyFlags)) {
    visit(1, READ);
    if let Some((_, index)) = operands(args).filter(|(option, _)| option.as_str() == "STORE").last() {
        visit(index, REPLACE);
    }
}

fn reads_other_keys(args: Args, _: &Rules, _: &Server) -> bool {
    operands(args).any(|(option, index)| option.as_str() != "STORE" && args.word(index).contains(&b'*'))
}

/// What a `BY` or `GET` option makes of an element.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`
    Element,
    /// A pattern with no `*`.
    Nothing,
    /// `prefix*suffix`, or `prefix*suffix->field`.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    fn new(word: &'a [u8]) -> Pattern<'a> {
        let Some(star) = memchr::memchr(b'*', word) else {
            return if word == b"#" { Pattern::Element } else { Pattern::Nothing };
        };
        let prefix = &word[..star];
        let rest = &word[star + 1..];
        match memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Pattern::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Pattern::Key { prefix, suffix: rest, field: None },
        }
    }

    /// A key of the wrong type counts as missing.
    fn look_up(self, keys: &mut Keys, element: &[u8]) -> Option<Bytes> {
        let (key, field) = match self {
            Pattern::Element => return Some(Bytes::from_slice(element)),
            Pattern::Nothing => return None,
            Pattern::Key { prefix, suffix, field } => ([prefix, element, suffix].concat(), field),
        };
        let Some(field) = field else { return Some(Bytes::from_slice(&keys.read::<Text>(&key).ok()??.contiguous())) };
        let mut found = None;
        read_values(keys, &key, [field], |value| found = value.map(Bytes::from_slice)).ok()?;
        found
    }
}

struct Query<'a> {
    key: Key<'a>,
    /// What to sort by, unless the elements stay in their own order.
    by: Option<Pattern<'a>>,
    get: Vec<Pattern<'a>>,
    /// The offset and the count. A negative count is no limit.
    limit: (i64, i64),
    descending: bool,
    alpha: bool,
    store: Option<Key<'a>>,
}

impl<'a> Query<'a> {
    fn parse(call: &mut Call<'a>) -> Result<Query<'a>, Error> {
        let key = call.args.parse()?;
        let by = Some(Pattern::Element);
        let mut query =
            Query { key, by, get: Vec::new(), limit: (0, -1), descending: false, alpha: false, store: None };
        // The check reads the whole request, and its answer is the same for every pattern.
        let mut is_checked = false;
        let mut check_rights_once = |call: &Call, option: &str| {
            if std::mem::replace(&mut is_checked, true) { Ok(()) } else { check_rights(call, option) }
        };
        while let Some(option) = call.args.option() {
            match option.as_str() {
                "ASC" => query.descending = false,
                "DESC" => query.descending = true,
                "ALPHA" => query.alpha = true,
                "LIMIT" if call.args.len() >= 2 => query.limit = call.args.parse()?,
                "STORE" if call.command.is(super::Flag::Write) => query.store = Some(call.args.parse()?),
                "BY" => match Pattern::new(call.args.parse()?) {
                    pattern @ Pattern::Key { .. } => {
                        check_slot(call, "BY")?;
                        check_rights_once(call, "BY")?;
                        query.by = query.by.and(Some(pattern));
                    }
                    _ => query.by = None,
                },
                "GET" => {
                    query.get.push(Pattern::new(call.args.parse()?));
                    check_slot(call, "GET")?;
                    check_rights_once(call, "GET")?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        if query.get.is_empty() {
            query.get.push(Pattern::Element);
        }
        Ok(query)
    }

    /// The ranks that `LIMIT` leaves of `len` elements.
    fn window(&self, len: usize) -> Range<usize> {
        let start = usize::try_from(self.limit.0).unwrap_or(0).min(len);
        start..start + usize::try_from(self.limit.1).unwrap_or(len).min(len - start)
    }

    /// The elements of the result, in order.
    fn select(&mut self, call: &mut Call) -> Result<LongList<Bytes>, Error> {
        let is_replayed = call.is_replayed();
        let Some(entry) = call.keys.read_any(self.key) else { return Ok(LongList::of(0, std::iter::empty())) };
        // A set has no order of its own that a replica would share.
        let must_repeat = self.store.is_some() || call.caller.mode.contains(Mode::IN_SCRIPT);
        if self.by.is_none() && entry.kind() == Kind::Set && must_repeat {
            self.by = Some(Pattern::Element);
            self.alpha = true;
        }
        let value = entry.stored();
        let len = match entry.kind() {
            Kind::List => List(value).len(),
            Kind::SortedSet => SortedSet(value).len(),
            Kind::Set => Set(value).len(),
            _ => return Err(Error::WRONG_TYPE),
        };
        let ranks = if self.by.is_some() { 0..len } else { self.window(len) };
        let reads_other_keys = self.by.iter().chain(&self.get).any(|pattern| matches!(pattern, Pattern::Key { .. }));
        if self.store.is_none() && !reads_other_keys {
            call.context.foresee(Effort::in_value(value, ranks.end, len).with_searching())?;
        }
        let mut elements = self.elements(entry.kind(), value, ranks);
        let Some(by) = self.by else { return Ok(elements) };
        let weights = elements.iter().map(|element| by.look_up(call.keys, element));
        let ranks = if self.alpha {
            // Redis collates a reply with `strcoll`, which stops at a NUL.
            let collated = |mut text: Bytes| {
                text.truncate(memchr::memchr(0, &text).filter(|_| self.store.is_none()).unwrap_or(text.len()));
                text
            };
            let texts = LongList::of(elements.len(), weights.map(|weight| weight.map(collated)));
            self.rank(texts.len(), |left, right| texts[left].cmp(&texts[right]))
        } else {
            let scores = weights.map_while(|weight| weight.map_or(Some(0.0), |text| score(&text, is_replayed)));
            let scores = LongList::of(elements.len(), scores);
            if scores.len() < elements.len() {
                return Err(Error::new("ERR One or more scores can't be converted into double"));
            }
            self.rank(scores.len(), |left, right| {
                scores[left].total_cmp(&scores[right]).then_with(|| elements[left].cmp(&elements[right]))
            })
        };
        Ok(LongList::of(ranks.len(), ranks.iter().map(|&index| std::mem::take(&mut elements[index]))))
    }

    /// The elements of a list, a sorted set or a set that are at `ranks` in the direction in which it is read.
    fn elements(&self, kind: Kind, stored: Stored, ranks: Range<usize>) -> LongList<Bytes> {
        let backwards = self.by.is_none() && self.descending;
        let len = ranks.len();
        match kind {
            Kind::List => {
                let list = List(stored);
                let elements = list.walk(if backwards { End::Back } else { End::Front }, ranks.start);
                LongList::of(len, elements.take(len).map(|element| element.with_bytes(Bytes::from_slice)))
            }
            Kind::SortedSet => {
                let set = SortedSet(stored);
                let ranks = if backwards { set.len() - ranks.end..set.len() - ranks.start } else { ranks };
                LongList::of(len, set.range(ranks, backwards).map(|(member, _)| Bytes::from_slice(member)))
            }
            _ => {
                let set = Set(stored);
                let members = set.iter().skip(ranks.start).take(len);
                let mut members = LongList::of(len, members.map(|member| Bytes::from_slice(&member)));
                // Equal weights keep this order, so a replica must start from the same.
                if self.store.is_some() && self.alpha && matches!(self.by, Some(Pattern::Key { .. })) {
                    members.sort_unstable_by(|left, right| {
                        fiber::step();
                        left.cmp(right)
                    });
                }
                members
            }
        }
    }

    /// The indices of the elements in the window, in order. What lies outside it is not sorted.
    fn rank(&self, len: usize, compare: impl Fn(usize, usize) -> std::cmp::Ordering) -> Vec<usize> {
        let order = |&left: &usize, &right: &usize| {
            fiber::step();
            if self.descending { compare(right, left) } else { compare(left, right) }.then(left.cmp(&right))
        };
        let window = self.window(len);
        let mut indices: Vec<_> = fiber::stepping(0..len).collect();
        if window.end < len {
            indices.select_nth_unstable_by(window.end, order);
            indices.truncate(window.end);
        }
        if (1..indices.len()).contains(&window.start) {
            indices.select_nth_unstable_by(window.start, order);
        }
        indices.drain(..window.start);
        indices.sort_unstable_by(order);
        indices
    }
}

/// Before 8.8, Redis took more spellings of a weight, so a master or an AOF may have sorted by them. Adding zero turns -0
/// into 0, so that the total order of floats is their numeric order.
fn score(text: &[u8], is_replayed: bool) -> Option<f64> {
    let score = if is_replayed { parse_loose_score(text) } else { float::parse(text) };
    score.map(|score| score + 0.0)
}

/// In a cluster, the pattern that was just read may only name keys in the slot of the key to sort.
fn check_slot(call: &Call, option: &str) -> Outcome {
    let pattern = call.args.word(call.args.index() - 1);
    if call.rules.slots.is_none() || pattern == b"#" || slot_of_pattern(pattern) == Some(slot_of(call.args.word(1))) {
        return Ok(());
    }
    let reason = "when keys formed by the pattern may be in different slots.";
    Err(format!("ERR {option} option of SORT denied in Cluster mode {reason}").into())
}

/// A pattern has a slot if it has no wildcard, or a whole hash tag before the first.
fn slot_of_pattern(pattern: &[u8]) -> Option<u16> {
    let fixed = pattern.split(|byte| b"*?[\\".contains(byte)).next()?;
    (fixed.len() == pattern.len() || hash_tag(fixed).is_some()).then(|| slot_of(fixed))
}

/// A pattern can name any key, so one selector of the user must allow both the request and reading every key.
fn check_rights(call: &Call, option: &str) -> Outcome {
    if access::may_read(call, None) {
        return Ok(());
    }
    Err(format!("ERR {option} option of SORT denied due to insufficient ACL permissions.").into())
}

/// Patterns may name any keys, and each of them for every element.
fn sort(call: &mut Call) -> Outcome {
    let has_patterns = call.args.clone().any(|word| word.eq_ignore_ascii_case(b"GET"));
    if has_patterns { call.bounded_by(crate::memory::used_bytes(), sort_and_reply) } else { sort_and_reply(call) }
}

fn sort_and_reply(call: &mut Call) -> Outcome {
    let mut query = Query::parse(call)?;
    let elements = query.select(call)?;
    let cells = elements.iter().flat_map(|element| query.get.iter().map(move |pattern| (pattern, element)));
    let cells = fiber::stepping(cells);
    let len = elements.len() * query.get.len();
    let Some(destination) = query.store else {
        call.reply.array(len);
        call.reply.stream();
        for (pattern, element) in cells {
            call.reply.bulk_or_null(pattern.look_up(call.keys, element));
            if call.reply.is_cut_short() {
                break;
            }
        }
        return Ok(());
    };
    let limits = list::Limits::from(&call.rules.config);
    let mut list = List(Value::default());
    let max_bytes = if query.get.len() > 1 { call.max_repeated_bytes(crate::memory::used_bytes()) } else { None };
    let mut stored_bytes = 0;
    for value in cells.map(|(pattern, element)| pattern.look_up(call.keys, element).unwrap_or_default()) {
        stored_bytes += 1 + value.len();
        if max_bytes.is_some_and(|max_bytes| stored_bytes > max_bytes.get()) {
            return Err(TOO_REPETITIVE);
        }
        list.push(End::Back, &value, limits);
    }
    store_result(call, destination, Kind::List, list.0, len, Event::list("sortstore"));
    Ok(())
}
