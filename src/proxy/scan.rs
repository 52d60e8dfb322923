//! `SCAN` over the whole cluster: one master after another, with all of its state in the cursor.
//!
//! Two things could make it miss a key. If the masters change, the cursor means nothing, and the scan starts again. And a
//! key may move to a node that has been passed. So a last page, with no keys, asks the masters about their slots. If any
//! has moved since the start, or is moving, there is a second pass, which finds each key that has come to rest.
//!
//! From the lowest digit up, a cursor has a mark of the masters, a mark of the slots at the start or else zero in the
//! second pass, the place of a master, and that master's own cursor.

use std::rc::Rc;

use super::frame;
use super::request::{Join, Kind, Part, ProxiedRequest, Target, any_master, encode};
use super::routes::{Node, Routes};
use crate::resp::{Args, Error, Replies};

const MARKS: u64 = 1 << 12;
const SECOND_PASS: u64 = 0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Cursor {
    masters_mark: u64,
    slots_mark: u64,
    /// The place after the last master is that of the last page.
    place: u64,
    masters: u64,
    inner: u64,
}

impl Cursor {
    fn start(routes: &Routes) -> Cursor {
        let mark = |hash: u64| 1 + hash % (MARKS - 1);
        let masters = routes.masters.len() as u64;
        Cursor {
            masters_mark: mark(routes.masters_hash),
            slots_mark: mark(routes.slots_hash),
            place: 0,
            masters,
            inner: 0,
        }
    }

    fn from_number(number: u64, routes: &Routes) -> Cursor {
        let start = Cursor::start(routes);
        if number % MARKS != start.masters_mark {
            return start;
        }
        let rest = number / MARKS / MARKS;
        let places = start.masters + 1;
        Cursor { slots_mark: number / MARKS % MARKS, place: rest % places, inner: rest / places, ..start }
    }

    fn number(self) -> Option<u64> {
        let rest = self.inner.checked_mul(self.masters + 1)?.checked_add(self.place)?;
        Some(rest.checked_mul(MARKS * MARKS)? + self.slots_mark * MARKS + self.masters_mark)
    }

    /// The number that follows a page, after which its master's cursor is `inner`.
    fn number_after(self, inner: u64) -> Option<u64> {
        let next = Cursor { place: self.place + u64::from(inner == 0), inner, ..self };
        if next.place == self.masters && self.slots_mark == SECOND_PASS { Some(0) } else { next.number() }
    }

    pub fn write_page(self, answer: &[u8], out: &mut Replies) -> Option<()> {
        let [inner, keys] = frame::items(answer)?[..] else { return None };
        let number = self.number_after(parse_number(frame::text(inner)?)?)?;
        write(number, keys, out);
        Some(())
    }
}

/// What the last page of the first pass goes by.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Review {
    second_pass: Cursor,
    has_map_changed: bool,
    slot_counts: Vec<usize>,
}

impl Review {
    /// `answers` are those of the masters to `CLUSTER NODES`. One that will not say counts as unsettled.
    pub fn write_page(&self, answers: &[Vec<u8>], out: &mut Replies) -> Option<()> {
        let settled = answers.iter().map(|answer| settled_slots(str::from_utf8(frame::text(answer)?).ok()?));
        let is_done = !self.has_map_changed && settled.eq(self.slot_counts.iter().copied().map(Some));
        write(if is_done { 0 } else { self.second_pass.number()? }, b"*0\r\n", out);
        Some(())
    }
}

/// How many slots a node says that it has, unless it is importing or migrating one.
fn settled_slots(nodes: &str) -> Option<usize> {
    let own = nodes.lines().find(|line| line.split(' ').nth(2).is_some_and(|flags| flags.contains("myself")))?;
    let count = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some(usize::from(last.parse::<u16>().ok()?.checked_sub(first.parse().ok()?)?) + 1)
    };
    own.split(' ').skip(8).map(count).sum()
}

fn write(number: u64, keys: &[u8], out: &mut Replies) {
    out.array(2);
    out.bulk_integer(number);
    out.raw(keys);
}

fn parse_number(word: &[u8]) -> Option<u64> {
    str::from_utf8(word).ok()?.parse().ok()
}

pub(super) fn plan(args: Args, routes: &Routes) -> Result<ProxiedRequest, Error> {
    any_master(routes)?;
    let cursor = Cursor::from_number(parse_number(args.word(1)).ok_or(Error::new("ERR invalid cursor"))?, routes);
    let part = |node: &Rc<Node>, bytes| Part {
        target: Target::Node(node.clone()),
        kind: Kind::Keyless,
        bytes,
        commands: 1,
        is_read: true,
    };
    if let Some(master) = routes.masters.get(cursor.place as usize) {
        let inner = cursor.inner.to_string();
        let words: Vec<_> = [args.word(0), inner.as_bytes()].into_iter().chain(args.from(2)).collect();
        return Ok(ProxiedRequest { join: Join::Page(cursor), ..part(master, encode(words.into_iter())).into() });
    }
    let start = Cursor::start(routes);
    let review = Review {
        second_pass: Cursor { slots_mark: SECOND_PASS, ..start },
        has_map_changed: cursor.slots_mark != start.slots_mark,
        slot_counts: routes.slot_counts.clone(),
    };
    let question = encode([&b"CLUSTER"[..], b"NODES"].into_iter());
    let parts = routes.masters.iter().map(|master| part(master, question.clone())).collect();
    Ok(ProxiedRequest { parts, join: Join::Review(Box::new(review)) })
}
