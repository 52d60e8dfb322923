//! The reads that together cover a key, for each type.
//!
//! A probe is one read of bounded size. Its reply, once [normalised](Probe::normalise), is the same on any two servers
//! that hold the same data, whatever their encodings. The source's reply says which probes [follow](Probe::follow_up).
//! Hashes and sets have no common order, so their members are listed on one side and then looked up on both.

use std::rc::Rc;

use super::module_probe::ModulePart;
use crate::cli::session::Reply;
use crate::types::hyperloglog::HyperLogLog;
use crate::types::string::Text;

/// About how much of a value one probe reads. It exceeds any HyperLogLog.
const PIECE_BYTES: u64 = 64 << 10;
const MAX_PIECE_ELEMENTS: u64 = 1000;
/// What a probe counts as at least.
const MIN_COST_BYTES: u64 = 512;
/// A value that can only be read whole is read if it is no bigger.
const MAX_WHOLE_BYTES: u64 = 8 << 20;
const LAST_ARRAY_INDEX: u64 = u64::MAX - 1;
/// Valkey takes later TTLs for hash fields than Redis and percore, which end them here.
const LAST_FIELD_EXPIRY_MS: i64 = crate::types::hash::MAX_DEADLINE_MS as i64;

const STREAM_FIELDS: [&str; 4] = ["length", "last-generated-id", "max-deleted-entry-id", "entries-added"];
/// Redis does not tell its replicas of every idle consumer, read or repeated delivery, so those counts are left out.
const GROUP_FIELDS: [&str; 3] = ["name", "last-delivered-id", "pending"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sides {
    Source,
    Target,
    Both,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Collection {
    Hash,
    Set,
    SortedSet,
    List,
    Array,
}

#[derive(Clone)]
enum Part {
    /// The memory that the value takes, which decides how many elements make a piece.
    Size,
    Type,
    /// The type alone, of a key that was found on the target.
    Presence,
    Expiry,
    Text {
        start: u64,
    },
    Length(Collection),
    Scan {
        of: Collection,
        on: Sides,
        cursor: Vec<u8>,
    },
    Members(Collection, Vec<Vec<u8>>),
    FieldExpiries(Vec<Vec<u8>>),
    /// The piece of a list that is `done` elements from one end.
    Elements {
        done: u64,
        len: u64,
        is_from_tail: bool,
    },
    Slots {
        start: u64,
    },
    NextSlot,
    Stream,
    Entries {
        start: Vec<u8>,
        last: Vec<u8>,
    },
    Groups {
        last: Vec<u8>,
    },
    Pending {
        group: Vec<u8>,
        start: Vec<u8>,
        last: Vec<u8>,
    },
    Module(ModulePart),
}

#[derive(Clone)]
pub struct Probe {
    pub key: Rc<[u8]>,
    part: Part,
    value_bytes: u64,
    piece_elements: u64,
    /// Whether the source can hold TTLs on hash fields.
    has_field_ttls: bool,
}

impl Probe {
    /// The first of those that cover a key.
    pub fn of_value(key: &[u8], has_field_ttls: bool) -> Probe {
        Probe { key: key.into(), part: Part::Size, value_bytes: 0, piece_elements: MAX_PIECE_ELEMENTS, has_field_ttls }
    }

    pub fn of_presence(key: &[u8]) -> Probe {
        Probe::of_value(key, false).then(Part::Presence)
    }

    fn then(&self, part: Part) -> Probe {
        let Probe { value_bytes, piece_elements, has_field_ttls, .. } = *self;
        Probe { key: self.key.clone(), part, value_bytes, piece_elements, has_field_ttls }
    }

    /// The same, with pieces that suit a value of so many elements.
    fn sized_for(&self, len: u64) -> Probe {
        let piece_elements = (PIECE_BYTES.saturating_mul(len) / self.value_bytes.max(1)).clamp(1, MAX_PIECE_ELEMENTS);
        Probe { piece_elements, ..self.clone() }
    }

    pub fn sides(&self) -> Sides {
        match self.part {
            Part::Size => Sides::Source,
            Part::Scan { on, .. } => on,
            _ => Sides::Both,
        }
    }

    /// About how much the request and its reply hold.
    pub fn cost_bytes(&self) -> u64 {
        let reply_bytes = match self.part {
            Part::Size | Part::Type | Part::Presence | Part::Expiry | Part::Length(_) | Part::NextSlot => 0,
            Part::Module(ref part) if part.reads_whole_value() => self.value_bytes,
            _ => self.value_bytes.min(PIECE_BYTES),
        };
        (reply_bytes + self.key.len() as u64).max(MIN_COST_BYTES)
    }

    /// What differs if the replies do.
    pub fn subject(&self) -> &'static str {
        match self.part {
            Part::Size | Part::Type | Part::Presence => "type",
            Part::Expiry => "TTL",
            Part::Length(_) => "length",
            Part::FieldExpiries(_) => "fields' TTLs",
            Part::Groups { .. } => "consumer groups",
            Part::Pending { .. } => "pending entries",
            Part::Stream => "length or IDs",
            _ => "contents",
        }
    }

    pub fn is_about_type(&self) -> bool {
        matches!(self.part, Part::Type | Part::Presence)
    }

    /// Whether a server that lacks the command has nothing for it to read.
    pub fn is_optional(&self) -> bool {
        matches!(self.part, Part::FieldExpiries(_))
    }

    /// Why it cannot be sent, if so. Redis lists the elements of a vector set only from 8.4.
    pub fn obstacle(&self, can_list_vectors: bool) -> Option<&'static str> {
        match &self.part {
            Part::Module(ModulePart::Elements { .. }) if !can_list_vectors => Some("a server lacks VRANGE"),
            Part::Module(part) if part.reads_whole_value() && self.value_bytes > MAX_WHOLE_BYTES => {
                Some("it is too big to read at once")
            }
            _ => None,
        }
    }

    /// For two normalised replies.
    pub fn agrees(&self, one: &Reply, other: &Reply) -> bool {
        if let Part::Module(part) = &self.part { part.agrees(one, other) } else { one == other }
    }

    pub fn request(&self) -> Vec<Vec<u8>> {
        let words = |text: &str| Vec::from_iter(text.split_whitespace().map(|word| word.as_bytes().to_vec()));
        let with = |command: &str, rest: Vec<Vec<u8>>| [words(command), vec![self.key.to_vec()], rest].concat();
        let plain = |command: &str| with(command, Vec::new());
        let count = self.piece_elements;
        match &self.part {
            Part::Size => plain("MEMORY USAGE"),
            Part::Type | Part::Presence => plain("TYPE"),
            Part::Expiry => plain("PEXPIRETIME"),
            Part::Text { start } => with("GETRANGE", words(&format!("{start} {}", start + PIECE_BYTES - 1))),
            Part::Length(of) => plain(["HLEN", "SCARD", "ZCARD", "LLEN", "ARCOUNT"][*of as usize]),
            Part::Scan { of, cursor, .. } => with(
                ["HSCAN", "SSCAN", "ZSCAN"][*of as usize],
                [vec![cursor.clone()], words(&format!("COUNT {count}"))].concat(),
            ),
            Part::Members(of, members) => with(["HMGET", "SMISMEMBER", "ZMSCORE"][*of as usize], members.clone()),
            Part::FieldExpiries(fields) => {
                with("HPEXPIRETIME", [words(&format!("FIELDS {}", fields.len())), fields.clone()].concat())
            }
            Part::Elements { done, is_from_tail: false, .. } => {
                with("LRANGE", words(&format!("{done} {}", done + count - 1)))
            }
            Part::Elements { done, .. } => with("LRANGE", words(&format!("-{} -{}", done + count, done + 1))),
            Part::Slots { start } => with("ARSCAN", words(&format!("{start} {LAST_ARRAY_INDEX} LIMIT {count}"))),
            Part::NextSlot => plain("ARNEXT"),
            Part::Stream => plain("XINFO STREAM"),
            Part::Entries { start, last } => {
                with("XRANGE", [vec![start.clone(), last.clone()], words(&format!("COUNT {count}"))].concat())
            }
            Part::Groups { .. } => plain("XINFO GROUPS"),
            Part::Pending { group, start, last } => with(
                "XPENDING",
                vec![group.clone(), start.clone(), last.clone(), MAX_PIECE_ELEMENTS.to_string().into()],
            ),
            Part::Module(part) => {
                let (command, rest) = part.request(count);
                with(command, rest)
            }
        }
    }

    pub fn normalise(&self, reply: Reply) -> Reply {
        let each = |change: &dyn Fn(&Reply) -> Reply| Reply::Array(reply.items().iter().map(change).collect());
        match &self.part {
            Part::Text { start: 0 } => registers(reply.bytes()).unwrap_or(reply),
            Part::Members(Collection::SortedSet, _) => each(&Reply::as_bits),
            Part::FieldExpiries(fields) => {
                let expiry = |index| Reply::Integer(reply.item(index).integer().clamp(0, LAST_FIELD_EXPIRY_MS));
                Reply::Array((0..fields.len()).map(expiry).collect())
            }
            Part::Stream => reply.only(&STREAM_FIELDS),
            Part::Groups { .. } => each(&|group| group.only(&GROUP_FIELDS)),
            Part::Pending { .. } => each(&|entry| Reply::Array(vec![entry.item(0).clone(), entry.item(1).clone()])),
            Part::Module(part) => part.normalise(reply),
            _ => reply,
        }
    }

    /// What to ask again after replies that differ. Members that were equal are settled, and are left out.
    pub fn narrowed(&self, on_source: &Reply, on_target: &Reply) -> Probe {
        let unequal = |members: &[Vec<u8>]| {
            let indices = (0..members.len()).filter(|&index| on_source.item(index) != on_target.item(index));
            let unequal = Vec::from_iter(indices.map(|index| members[index].clone()));
            if unequal.is_empty() { members.to_vec() } else { unequal }
        };
        self.then(match &self.part {
            Part::Members(of, members) => Part::Members(*of, unequal(members)),
            Part::FieldExpiries(fields) => Part::FieldExpiries(unequal(fields)),
            // Some servers count expired fields and others do not, so look for a field that only the target has.
            Part::Length(Collection::Hash) => {
                let scan = Part::Scan { of: Collection::Hash, on: Sides::Target, cursor: b"0".into() };
                return self.sized_for(on_source.count()).then(scan);
            }
            part => part.clone(),
        })
    }

    /// The probes that the first reply leads to.
    pub fn follow_up(&self, reply: &Reply) -> Vec<Probe> {
        let is_full = reply.items().len() as u64 >= self.piece_elements;
        let last_item = reply.items().last().unwrap_or(&Reply::Nil).item(0);
        // No ID follows the last, and it is an error to ask for one.
        let after_last_item = |last: &[u8]| (last_item.bytes() != last).then(|| [b"(", last_item.bytes()].concat());
        let mut sized = self.clone();
        let parts = match &self.part {
            Part::Size => {
                sized.value_bytes = reply.count();
                vec![Part::Type]
            }
            Part::Type => first_part(reply.bytes()).map_or(Vec::new(), |part| vec![part, Part::Expiry]),
            Part::Text { start } if reply.bytes().len() as u64 == PIECE_BYTES => {
                vec![Part::Text { start: start + PIECE_BYTES }]
            }
            Part::Length(of) => {
                sized = self.sized_for(reply.count());
                match of {
                    Collection::List => vec![Part::Elements { done: 0, len: reply.count(), is_from_tail: false }],
                    Collection::Array => vec![Part::Slots { start: 0 }, Part::NextSlot],
                    _ => vec![Part::Scan { of: *of, on: Sides::Source, cursor: b"0".into() }],
                }
            }
            Part::Scan { of, on, .. } => self.after_scan(*of, *on, reply),
            &Part::Elements { done, len, is_from_tail } => {
                let next = done + self.piece_elements;
                if next < len {
                    vec![Part::Elements { done: next, len, is_from_tail }]
                } else if done > 0 && !is_from_tail {
                    // Pops at the head move elements past a reader that counts from there, but not past one from the tail.
                    vec![Part::Elements { done: 0, len, is_from_tail: true }]
                } else {
                    Vec::new()
                }
            }
            Part::Slots { .. } if is_full => {
                let index = last_item.text().parse().unwrap_or(last_item.count());
                Vec::from_iter((index < LAST_ARRAY_INDEX).then(|| Part::Slots { start: index + 1 }))
            }
            Part::Stream if *reply.item(1) != Reply::Nil => {
                sized = self.sized_for(reply.item(0).count());
                let last = reply.item(1).bytes().to_vec();
                vec![Part::Entries { start: b"-".into(), last: last.clone() }, Part::Groups { last }]
            }
            Part::Entries { last, .. } if is_full => {
                Vec::from_iter(after_last_item(last).map(|start| Part::Entries { start, last: last.clone() }))
            }
            Part::Groups { last } => {
                let pending = |group: &Reply| Part::Pending {
                    group: group.item(0).bytes().to_vec(),
                    start: b"-".into(),
                    last: last.clone(),
                };
                reply.items().iter().filter(|group| group.item(2).count() > 0).map(pending).collect()
            }
            Part::Pending { group, last, .. } if reply.items().len() as u64 >= MAX_PIECE_ELEMENTS => {
                Vec::from_iter(after_last_item(last).map(|start| Part::Pending {
                    group: group.clone(),
                    start,
                    last: last.clone(),
                }))
            }
            Part::Module(part) => part.follow_up(reply, is_full).into_iter().map(Part::Module).collect(),
            _ => Vec::new(),
        };
        parts.into_iter().map(|part| sized.then(part)).collect()
    }

    fn after_scan(&self, of: Collection, on: Sides, reply: &Reply) -> Vec<Part> {
        let mut parts = Vec::new();
        let cursor = reply.item(0).bytes();
        if !matches!(cursor, b"0" | b"") {
            parts.push(Part::Scan { of, on, cursor: cursor.to_vec() });
        }
        let stride = if of == Collection::Set { 1 } else { 2 };
        let members =
            Vec::from_iter(reply.item(1).items().iter().step_by(stride).map(|member| member.bytes().to_vec()));
        // A compact value comes whole, however many were asked for.
        for members in members.chunks(2 * MAX_PIECE_ELEMENTS as usize) {
            if of == Collection::Hash && self.has_field_ttls {
                parts.push(Part::FieldExpiries(members.to_vec()));
            }
            parts.push(Part::Members(of, members.to_vec()));
        }
        parts
    }
}

fn first_part(type_name: &[u8]) -> Option<Part> {
    Some(match type_name {
        b"none" => return None,
        b"string" => Part::Text { start: 0 },
        b"hash" => Part::Length(Collection::Hash),
        b"set" => Part::Length(Collection::Set),
        b"zset" => Part::Length(Collection::SortedSet),
        b"list" => Part::Length(Collection::List),
        b"array" => Part::Length(Collection::Array),
        b"stream" => Part::Stream,
        _ => Part::Module(ModulePart::first(type_name)),
    })
}

/// A HyperLogLog's bytes depend on a setting, and on whether a server has been asked for its count.
fn registers(bytes: &[u8]) -> Option<Reply> {
    if !bytes.starts_with(b"HYLL") || bytes.len() as u64 == PIECE_BYTES {
        return None;
    }
    let registers = HyperLogLog::open(Text(Text::value_of(bytes))).ok()?.unpacked().ok()?;
    Some(Reply::Array(vec![Reply::Text(registers.ranks().to_vec())]))
}
