//! What a consumer does to its group in one command, and how that is propagated.
//!
//! Deliveries and claims depend on the clock, so the request itself is never propagated. In its place go an `XCLAIM`
//! that forces each pending entry into its new state, and an `XGROUP SETID` for the group's progress.
//!
//! As in Redis, each entry gets a command of its own. But each of those repeats the names, so with long ones the entries
//! that are alike share a command.

use std::collections::BTreeMap;

use crate::commands::prelude::*;
use crate::keyspace::Write;
use crate::resp::Words;
use crate::types::stream::{Consumer, Contents, Group, Id, Log, Name, Pending, Stream};

const MAX_REPEATED_NAME_BYTES: usize = 512;

pub struct Visit<'a> {
    pub log: &'a Log,
    pub group: &'a mut Group,
    pub now_ms: u64,
    key: Key<'a>,
    group_name: &'a [u8],
    consumer: Name,
    effects: &'a mut crate::commands::Log,
    /// Whether the consumer was handed an entry to acknowledge.
    is_active: bool,
    has_changed_pending: bool,
    /// Whether the AOF and replicas have yet to learn of the consumer, and of the group's progress.
    owes_consumer: bool,
    owes_progress: bool,
    /// What has yet to be propagated for its long names: claims by their time and count, and entries to forget.
    owed_claims: BTreeMap<(u64, u64), Vec<Id>>,
    owed_acks: Vec<Id>,
}

impl Visit<'_> {
    /// Enrols the consumer in the group, which exists, and lets `act` change the group on its behalf.
    pub fn make(
        stream: &mut Stream<Write>,
        (key, group_name, consumer): (Key, &[u8], &[u8]),
        now_ms: u64,
        effects: &mut crate::commands::Log,
        act: impl FnOnce(&mut Visit),
    ) {
        let Contents { log, groups, .. } = stream.contents_mut();
        let (is_new, has_changed) = groups.edit(group_name, |group| {
            let (consumer, is_new) = group.enrol(consumer, now_ms);
            let mut visit = Visit {
                log,
                group,
                now_ms,
                key,
                group_name,
                consumer,
                effects,
                is_active: false,
                has_changed_pending: false,
                owes_consumer: is_new,
                owes_progress: false,
                owed_claims: BTreeMap::new(),
                owed_acks: Vec::new(),
            };
            act(&mut visit);
            let has_changed = visit.has_changed_pending || visit.owes_progress;
            visit.finish();
            (is_new, has_changed)
        });
        if is_new {
            stream.changed_aside(Event::stream("xgroup-createconsumer"));
        } else if has_changed {
            stream.changed_aside(Event::NONE);
        } else {
            // Only times and counts of delivery have moved, which to Redis are no change that calls for a save.
            stream.unchanged();
        }
    }

    pub fn consumer(&self) -> &Consumer {
        self.group.consumers().get(&*self.consumer).expect("the consumer is enrolled")
    }

    /// Hands the consumer the group's next entry.
    pub fn deliver(&mut self, id: Id, needs_ack: bool) {
        self.group.advance(id, self.log);
        if needs_ack {
            self.claim(id, self.now_ms, 1);
        }
        self.owes_progress = true;
    }

    /// Counts another delivery of an entry that the consumer has pending.
    pub fn deliver_again(&mut self, id: Id) {
        let deliveries = self.group.pending().get(&id).map_or(0, |pending| pending.deliveries);
        self.assign(id, self.now_ms, Pending::count_on(deliveries));
    }

    /// Makes an entry pending for the consumer, whoever had it.
    pub fn claim(&mut self, id: Id, delivered_ms: u64, deliveries: u64) {
        self.is_active = true;
        self.has_changed_pending = true;
        self.assign(id, delivered_ms, deliveries);
    }

    /// Forgets a pending entry that the stream no longer has, as a replica then does on being told to claim it.
    pub fn forget(&mut self, id: Id) {
        let Some(pending) = self.group.pending().get(&id).cloned() else { return };
        match pending.consumer.filter(|owner| !self.has_long_names(owner)) {
            Some(owner) => self.log_claim(&[id], &owner, pending.delivered_ms, pending.deliveries),
            None => self.owed_acks.push(id),
        }
        self.group.acknowledge(id);
        self.has_changed_pending = true;
    }

    /// Moves the group on to `id`, if that is ahead.
    pub fn skip_to(&mut self, id: Id) {
        if id > self.group.last_id {
            self.group.last_id = id;
            self.owes_progress = true;
        }
    }

    fn assign(&mut self, id: Id, delivered_ms: u64, deliveries: u64) {
        let consumer = self.consumer.clone();
        if self.has_long_names(&consumer) {
            self.owed_claims.entry((delivered_ms, deliveries)).or_default().push(id);
        } else {
            self.log_claim(&[id], &consumer, delivered_ms, deliveries);
        }
        self.group.assign(id, &consumer, delivered_ms, deliveries);
        self.owes_consumer = false;
    }

    fn has_long_names(&self, owner: &[u8]) -> bool {
        self.key.len() + self.group_name.len() + owner.len() > MAX_REPEATED_NAME_BYTES
    }

    fn log_claim(&mut self, ids: &[Id], owner: &[u8], delivered_ms: u64, deliveries: u64) {
        self.effects.instead(|words| {
            words.extend([b"XCLAIM", self.key, self.group_name, owner, b"0"]);
            push_ids(words, ids);
            words.push(b"TIME").number(delivered_ms).push(b"RETRYCOUNT").number(deliveries);
            words.push(b"FORCE").push(b"JUSTID").push(b"LASTID").push(&self.group.last_id.text())
        });
        self.owes_progress = false;
    }

    fn log_owed_entries(&mut self) {
        let consumer = self.consumer.clone();
        let owes_progress = self.owes_progress;
        for ((delivered_ms, deliveries), ids) in std::mem::take(&mut self.owed_claims) {
            self.log_claim(&ids, &consumer, delivered_ms, deliveries);
        }
        self.owes_progress = owes_progress;
        if !self.owed_acks.is_empty() {
            self.effects
                .instead(|words| push_ids(words.push(b"XACK").push(self.key).push(self.group_name), &self.owed_acks));
        }
    }

    fn finish(mut self) {
        self.log_owed_entries();
        let consumer = self.group.consumer_mut(&self.consumer).expect("the consumer is enrolled");
        consumer.seen_ms = self.now_ms;
        if self.is_active {
            consumer.active_ms = Some(self.now_ms);
        }
        let key = self.key;
        let group_name = self.group_name;
        self.effects.nothing();
        if self.owes_consumer {
            self.effects.instead(|words| {
                words.push(b"XGROUP").push(b"CREATECONSUMER").push(key).push(group_name).push(&self.consumer)
            });
        }
        if self.owes_progress {
            self.effects.instead(|words| {
                words.extend([b"XGROUP", &b"SETID"[..], key, group_name, &self.group.last_id.text(), b"ENTRIESREAD"]);
                words.number(self.group.entries_read.map_or(-1, |read| read as i64))
            });
        }
    }
}

fn push_ids<'a>(words: &'a mut Words, ids: &[Id]) -> &'a mut Words {
    ids.iter().fold(words, |words, id| words.push(&id.text()))
}
