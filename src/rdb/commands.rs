//! A key as the commands that build it, for a reader that takes no RDB records.
//!
//! A small value is one command. A big one is many small ones, so that it never keeps its reader busy for long. No
//! commands rebuild a custom type or a stream's groups exactly, so each of those is one `RESTORE` whatever its size.

use super::payload::{self, PayloadSlices};
use super::slicer::{SLICE_BYTES, Slicer};
use super::{Dialect, Output};
use crate::resp::{Words, float, request};
use crate::types::array::Array;
use crate::types::hash::Hash;
use crate::types::list::List;
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::stream::{Contents, Id, Log, Stream};
use crate::types::string::Text;
use crate::types::{Kind, Stored};

const MEMBERS_PER_COMMAND: usize = 64;

impl Output {
    /// Writes the one command that creates a key, which suits a small value.
    pub fn key_as_command(&mut self, key: &[u8], deadline_ms: Option<u64>, kind: Kind, value: Stored) {
        let mut digits = itoa::Buffer::new();
        // To `RESTORE`, zero means no TTL.
        let at_ms = digits.format(deadline_ms.map_or(0, |at_ms| at_ms.max(1))).as_bytes();
        match (kind, deadline_ms) {
            (Kind::String, None) => self.command(&[b"SET", key, &Text(value).contiguous()]),
            (Kind::String, Some(_)) => self.command(&[b"SET", key, &Text(value).contiguous(), b"PXAT", at_ms]),
            _ => self.command(&[b"RESTORE", key, at_ms, &payload::dump(kind, value, false), b"ABSTTL"]),
        }
    }

    pub fn command(&mut self, words: &[&[u8]]) {
        request::write(&mut self.bytes, words).expect("a vector takes any write");
    }
}

pub(super) async fn encode(key: &[u8], deadline_ms: Option<u64>, kind: Kind, value: Stored<'_>, out: &mut Slicer<'_>) {
    let mut builder = Builder { key, out };
    match kind {
        Kind::String => builder.text(Text(value)).await,
        Kind::List => builder.list(List(value)).await,
        Kind::Set => builder.set(Set(value)).await,
        Kind::SortedSet => builder.sorted_set(SortedSet(value)).await,
        Kind::Hash => builder.hash(Hash(value)).await,
        Kind::Array => builder.array(Array(value)).await,
        Kind::Stream => builder.stream(Stream(value).contents()).await,
        Kind::Custom => builder.restore(kind, value).await,
    }
    if let Some(deadline_ms) = deadline_ms {
        builder.command("PEXPIREAT", |words| words.number(deadline_ms)).await;
    }
}

struct Builder<'a, 'b> {
    key: &'a [u8],
    out: &'a mut Slicer<'b>,
}

impl Builder<'_, '_> {
    /// `spell` adds the words that follow the key.
    async fn command(&mut self, name: &str, spell: impl FnOnce(&mut Words) -> &mut Words) {
        let mut words = Words::default();
        spell(words.push(name.as_bytes()).push(self.key));
        self.out.command(&words.args().collect::<Vec<_>>());
        self.out.breathe().await;
    }

    async fn batches<T>(&mut self, name: &str, members: impl Iterator<Item = T>, spell: impl Fn(&mut Words, T)) {
        let mut members = members.peekable();
        while members.peek().is_some() {
            self.command(name, |words| {
                for member in members.by_ref().take(MEMBERS_PER_COMMAND) {
                    spell(words, member);
                    if words.memory() >= SLICE_BYTES {
                        break;
                    }
                }
                words
            })
            .await;
        }
    }

    /// Stretches of zeros are left out, so that a sparse bitmap stays so.
    async fn text(&mut self, text: Text<Stored<'_>>) {
        self.command("SET", |words| words.push(b"")).await;
        let mut offset = 0;
        for slice in text.slices(0..text.len()) {
            for piece in slice.chunks(SLICE_BYTES) {
                if offset + piece.len() == text.len() || piece.iter().any(|&byte| byte != 0) {
                    self.command("SETRANGE", |words| words.number(offset).push(piece)).await;
                }
                offset += piece.len();
            }
        }
    }

    async fn list(&mut self, list: List<Stored<'_>>) {
        self.batches("RPUSH", list.iter(), |words, element| _ = words.push(element.bytes(&mut itoa::Buffer::new())))
            .await;
    }

    async fn set(&mut self, set: Set<Stored<'_>>) {
        self.batches("SADD", set.iter(), |words, member| _ = words.push(&member)).await;
    }

    async fn sorted_set(&mut self, set: SortedSet<Stored<'_>>) {
        self.batches("ZADD", set.iter(), |words, (member, score)| {
            let mut digits = Vec::new();
            float::write(score, &mut digits);
            words.push(&digits).push(member);
        })
        .await;
    }

    async fn hash(&mut self, hash: Hash<Stored<'_>>) {
        self.batches("HMSET", hash.iter(), |words, field| _ = words.push(field.name).push(field.value)).await;
        if hash.next_deadline_ms().is_none() {
            return;
        }
        for field in hash.iter() {
            if let Some(at_ms) = field.deadline_ms {
                self.command("HPEXPIREAT", |words| words.number(at_ms).push(b"FIELDS").number(1).push(field.name))
                    .await;
            }
        }
    }

    async fn array(&mut self, array: Array<Stored<'_>>) {
        self.batches("ARMSET", array.iter(), |words, (index, element)| {
            words.number(index).push(element.bytes(&mut itoa::Buffer::new()));
        })
        .await;
        self.command("ARSEEK", |words| words.number(array.cursor())).await;
    }

    /// The stream is restored with all but its entries, which are then added one by one.
    async fn stream(&mut self, stream: &Contents) {
        let text = |id: Id| format!("{}-{}", id.ms, id.seq);
        let log = &stream.log;
        let mut frame = Contents { log: Log::default(), ..stream.clone() };
        frame.log.entries_added = log.entries_added - log.len();
        self.restore(Kind::Stream, Stored::Boxed(&frame)).await;
        for entry in log.blocks().flatten() {
            self.command("XADD", |words| {
                words.push(text(entry.id).as_bytes());
                for element in entry.fields().flat_map(|(name, value)| [name, value]) {
                    words.push(element.bytes(&mut itoa::Buffer::new()));
                }
                words
            })
            .await;
        }
        self.command("XSETID", |words| {
            words.push(text(log.last_id).as_bytes()).push(b"ENTRIESADDED").number(log.entries_added);
            words.push(b"MAXDELETEDID").push(text(log.max_deleted_id).as_bytes())
        })
        .await;
    }

    /// The payload's length comes first, so it is made twice, and never held.
    async fn restore(&mut self, kind: Kind, value: Stored<'_>) {
        let mut len = 0;
        payload::dump_in_slices(Dialect::Redis, kind, value, false, |slice| len += slice.len());
        request::write_header(&mut self.out.bytes, b'*', 4);
        for word in [b"RESTORE", self.key, b"0"] {
            request::write_header(&mut self.out.bytes, b'$', word.len());
            self.out.raw(word);
            self.out.raw(b"\r\n");
        }
        request::write_header(&mut self.out.bytes, b'$', len);
        let mut slices = PayloadSlices::of(Dialect::Redis, kind, value, false);
        while let Some(slice) = slices.next_slice() {
            self.out.raw_in_slices(slice).await;
        }
        self.out.raw(b"\r\n");
    }
}
