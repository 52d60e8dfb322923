//! Streams: their nodes, their counters, and their groups.
//!
//! A node is a base identifier and a listpack:
//!
//! ```text
//! live count, deleted count, number of names, names, 0
//! for each entry: flags, ms - base, seq - base, fields, the number of elements so far in the entry
//! ```
//!
//! The fields are only values if the entry has the node's names, and else a count and pairs.
//!
//! The second layout added the counters that give a group's lag. The third added when each consumer was last
//! active. Redis 7.0 cannot read that one, so we write the second, and the time a consumer was seen stands in.
//!
//! The fourth added the records of idempotent producers, after the groups. The fifth added the entries that have been
//! released, after each group's consumers. We write those only for a stream that has such things.

use std::collections::BTreeMap;

use itoa::Buffer;

use super::Output;
use super::compact::ListpackWriter;
use super::decode::with_elements;
use super::error::Result;
use super::format::Layout;
use super::input::Input;
use super::slicer::Slicer;
use crate::types::Value;
use crate::types::element::Element;
use crate::types::stream::{
    Contents, Entry, Group, Id, Idempotence, Limits, Log, MAX_BLOCK_BYTES, Name, Stream, Window,
};

const DELETED: u64 = 1;
const SAME_NAMES: u64 = 2;

/// How many times bigger than its node the entries may be with their names spelled out. Redis's default of a
/// hundred entries to a node keeps well under it. In a longer node, we spell the names out this often.
const MAX_EXPANSION: usize = 256;

/// The oldest layout that holds the stream.
#[inline]
pub fn layout(stream: &Contents) -> Layout {
    if stream.groups.has_released() {
        Layout::Stream5
    } else if stream.idempotence.is_unused() {
        Layout::Stream2
    } else {
        Layout::Stream4
    }
}

fn has_active_times(layout: Layout) -> bool {
    layout == Layout::Stream3 || has_producers(layout)
}

fn has_producers(layout: Layout) -> bool {
    matches!(layout, Layout::Stream4 | Layout::Stream5)
}

pub async fn encode(stream: &Contents, out: &mut Slicer<'_>) {
    let layout = layout(stream);
    let log = &stream.log;
    out.length(log.block_count() as u64);
    for block in log.blocks() {
        let entries: Vec<Entry> = block.collect();
        out.string(&id_bytes(entries[0].id));
        out.long_string(&encode_node(&entries)).await;
    }
    out.length(log.len());
    for id in [log.last_id, log.first_id(), log.max_deleted_id] {
        encode_id(id, out);
    }
    out.length(log.entries_added);
    out.length(stream.groups.len() as u64);
    for (name, group) in stream.groups.iter() {
        out.long_string(name).await;
        encode_group(layout, group, out).await;
    }
    if has_producers(layout) {
        encode_idempotence(&stream.idempotence, out).await;
    }
}

fn encode_node(entries: &[Entry]) -> Vec<u8> {
    let mut node = ListpackWriter::default();
    let first = entries[0];
    node.integers([entries.len() as u64, 0, first.field_count() as u64]);
    for (name, _) in first.fields() {
        node.element(name);
    }
    node.integers([0]);
    let mut with_same_names = 0;
    for entry in entries {
        let count = entry.field_count() as u64;
        let has_same_names = entry.fields().map(|field| field.0).eq(first.fields().map(|field| field.0));
        with_same_names += usize::from(has_same_names);
        let omits_names = has_same_names && !with_same_names.is_multiple_of(MAX_EXPANSION);
        let flags = if omits_names { SAME_NAMES } else { 0 };
        node.integers([flags, entry.id.ms - first.id.ms, entry.id.seq.wrapping_sub(first.id.seq)]);
        if omits_names {
            for (_, value) in entry.fields() {
                node.element(value);
            }
            node.integers([3 + count]);
        } else {
            node.integers([count]);
            for element in entry.fields().flat_map(<[Element; 2]>::from) {
                node.element(element);
            }
            node.integers([4 + 2 * count]);
        }
    }
    node.finish()
}

async fn encode_group(layout: Layout, group: &Group, out: &mut Slicer<'_>) {
    encode_id(group.last_id, out);
    out.length(group.entries_read.unwrap_or(u64::MAX));
    out.length(group.pending().len() as u64);
    for (id, pending) in group.pending().iter() {
        out.raw(&id_bytes(*id));
        out.time_ms(pending.delivered_ms);
        out.length(pending.deliveries);
        out.breathe().await;
    }
    out.length(group.consumers().len() as u64);
    for (name, consumer) in group.consumers().iter() {
        out.long_string(name).await;
        out.time_ms(consumer.seen_ms);
        if has_active_times(layout) {
            out.time_ms(consumer.active_ms.unwrap_or(u64::MAX));
        }
        out.length(consumer.pending().len() as u64);
        for (id, ()) in consumer.pending().iter() {
            out.raw(&id_bytes(*id));
            out.breathe().await;
        }
    }
    if layout == Layout::Stream5 {
        out.length(group.released_count() as u64);
        for id in group.released() {
            out.raw(&id_bytes(id));
            out.breathe().await;
        }
    }
}

async fn encode_idempotence(idempotence: &Idempotence, out: &mut Slicer<'_>) {
    out.length(idempotence.window().seconds.into());
    out.length(idempotence.window().records.into());
    out.length(idempotence.producer_count() as u64);
    for (name, producer) in idempotence.producers() {
        out.long_string(name).await;
        out.length(producer.record_count() as u64);
        for (token, id) in producer.records() {
            out.long_string(token).await;
            encode_id(id, out);
        }
    }
    out.length(idempotence.added);
    out.length(idempotence.duplicates);
}

fn id_bytes(id: Id) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

fn encode_id(id: Id, out: &mut Output) {
    out.length(id.ms);
    out.length(id.seq);
}

fn decode_id(input: &mut Input) -> Result<Id> {
    Ok(Id { ms: input.length()?, seq: input.length()? })
}

fn decode_raw_id(input: &mut Input) -> Result<Id> {
    Ok(u128::from_be_bytes(input.array()?).into())
}

/// Skips what follows a stream's entries.
pub fn skip_state(layout: Layout, input: &mut Input) -> Result<()> {
    let skip_ids = |input: &mut Input| input.length().and_then(|count| input.take(count.saturating_mul(16)).map(drop));
    let has_counters = layout != Layout::Stream1;
    input.skip_lengths(if has_counters { 8 } else { 3 })?;
    for _group in 0..input.length()? {
        input.skip_string()?;
        input.skip_lengths(if has_counters { 3 } else { 2 })?;
        for _pending in 0..input.length()? {
            input.take(16 + 8)?;
            input.length()?;
        }
        for _consumer in 0..input.length()? {
            input.skip_string()?;
            input.take(if has_active_times(layout) { 16 } else { 8 })?;
            skip_ids(input)?;
        }
        if layout == Layout::Stream5 {
            skip_ids(input)?;
        }
    }
    if has_producers(layout) {
        input.skip_lengths(2)?;
        for _producer in 0..input.length()? {
            input.skip_string()?;
            for _record in 0..input.length()? {
                input.skip_string()?;
                input.skip_lengths(2)?;
            }
        }
        input.skip_lengths(2)?;
    }
    Ok(())
}

/// `window` is that of the server's settings.
pub fn decode(layout: Layout, input: &mut Input, window: Window) -> Result<Value> {
    let mut stream = Stream(Value::default());
    let Contents { log, groups, idempotence } = stream.contents_mut();
    let node_count = input.length()?;
    for _node in 0..node_count {
        let base = input.string()?.as_ref().try_into().map_err(|_| input.corrupt("a bad key of a stream's node"))?;
        let base = u128::from_be_bytes(base).into();
        with_elements(layout, input, |node| Node(node).decode(base, log).ok_or("a bad node of a stream"))?;
    }
    // Some releases of Redis miscounted as they trimmed, so the entries decide. There is no such excuse without a node.
    let stated_len = input.length()?;
    let last_id = decode_id(input)?;
    input
        .require((node_count > 0 || stated_len == 0) && last_id >= log.last_id, "a stream at odds with its entries")?;
    log.last_id = last_id;
    if layout != Layout::Stream1 {
        let _first_id = decode_id(input)?;
        log.max_deleted_id = decode_id(input)?;
        log.entries_added = input.length()?.max(log.len());
    }
    for _group in 0..input.length()? {
        let name = input.string()?;
        let group = decode_group(layout, input, log)?;
        input.require(groups.insert(name.as_ref().into(), group).is_none(), "a group that appears twice")?;
    }
    *idempotence = Idempotence::new(window);
    if has_producers(layout) {
        decode_idempotence(input, idempotence)?;
    }
    Ok(stream.0)
}

/// Records that have expired are kept, and go as any others do.
fn decode_idempotence(input: &mut Input, idempotence: &mut Idempotence) -> Result<()> {
    let mut limit = || input.length().map(|limit| u32::try_from(limit).unwrap_or(u32::MAX));
    let window = Window { seconds: limit()?, records: limit()? };
    let is_in_range = Window::SECONDS.contains(&window.seconds) && Window::RECORDS.contains(&window.records);
    input.require(is_in_range, "a stream's IDMP-DURATION or IDMP-MAXSIZE that is out of range")?;
    idempotence.set_window(window);
    for _producer in 0..input.length()? {
        let producer = input.string()?;
        for _record in 0..input.length()? {
            let token = input.string()?;
            idempotence.record(&producer, &token, decode_id(input)?);
        }
    }
    idempotence.added = input.length()?;
    idempotence.duplicates = input.length()?;
    Ok(())
}

/// The unread elements of a node.
struct Node<'a>(&'a [Element<'a>]);

impl<'a> Node<'a> {
    fn number(&mut self) -> Option<u64> {
        match self.0.split_off_first()? {
            Element::Integer(number) => Some(*number as u64),
            Element::Text(_) => None,
        }
    }

    fn take(&mut self, count: u64) -> Option<&'a [Element<'a>]> {
        self.0.split_off(..count as usize)
    }

    /// Appends the live entries to `log` as one block, so that approximate trims cut where they did before.
    fn decode(mut self, base: Id, log: &mut Log) -> Option<()> {
        let mut allowance_bytes = MAX_EXPANSION * size_of_elements(self.0.iter());
        let live = self.number()?;
        let deleted = self.number()?;
        let name_count = self.number()?;
        let names = self.take(name_count)?;
        self.number().filter(|&end| end == 0)?;
        let len_before = log.len();
        let mut digits = Vec::new();
        for _entry in 0..live.checked_add(deleted)? {
            let unread = self.0.len();
            let flags = self.number()?;
            let id = Id { ms: base.ms.wrapping_add(self.number()?), seq: base.seq.wrapping_add(self.number()?) };
            let fields: Vec<&Element> = if flags & SAME_NAMES != 0 {
                names.iter().zip(self.take(name_count)?).flat_map(<[&Element; 2]>::from).collect()
            } else {
                self.number()?.checked_mul(2).and_then(|count| self.take(count))?.iter().collect()
            };
            let len = unread - self.0.len();
            self.number().filter(|&stated| stated == len as u64)?;
            if flags & DELETED != 0 {
                continue;
            }
            let bytes = size_of_elements(fields.iter().copied());
            allowance_bytes = allowance_bytes.checked_sub(bytes)?;
            if id <= log.last_id || fields.is_empty() || bytes > MAX_BLOCK_BYTES {
                return None;
            }
            digits.resize_with(fields.len(), Buffer::new);
            let mut strings = fields.iter().zip(&mut digits).map(|(element, digits)| element.bytes(digits));
            let limits = Limits::new(usize::from(log.len() == len_before), 0);
            log.append(id, std::iter::from_fn(|| strings.next().zip(strings.next())), limits);
        }
        // A trim that miscounted the stream's length also took live entries for deleted ones here, so only the sum holds.
        self.0.is_empty().then_some(())
    }
}

fn size_of_elements<'a>(elements: impl Iterator<Item = &'a Element<'a>>) -> usize {
    elements.map(|element| element.packed_len()).sum()
}

fn decode_group(layout: Layout, input: &mut Input, log: &Log) -> Result<Group> {
    let last_id = decode_id(input)?;
    let entries_read = match layout {
        Layout::Stream1 => log.entries_up_to(last_id),
        _ => Some(input.length()?).filter(|&read| read <= i64::MAX as u64),
    };
    let mut group = Group::new(last_id, entries_read);
    let mut unowned = BTreeMap::new();
    for _pending in 0..input.length()? {
        let old = unowned.insert(decode_raw_id(input)?, (input.time_ms()?.max(0) as u64, input.length()?));
        input.require(old.is_none(), "a pending entry that appears twice")?;
    }
    // Assigned in order of identifier, which is how the entries of one millisecond are then claimed.
    let mut owned = BTreeMap::<Id, (Name, u64, u64)>::new();
    for _consumer in 0..input.length()? {
        let name = input.string()?;
        let seen_ms = input.time_ms()?.max(0);
        let active_ms = if has_active_times(layout) { input.time_ms()? } else { seen_ms };
        let (name, is_new) = group.enrol(&name, seen_ms as u64);
        input.require(is_new, "a consumer that appears twice")?;
        group.consumer_mut(&name).expect("it was just enrolled").active_ms = active_ms.try_into().ok();
        for _pending in 0..input.length()? {
            let id = decode_raw_id(input)?;
            let (delivered_ms, deliveries) =
                unowned.remove(&id).ok_or_else(|| input.corrupt("a consumer's entry that its group lacks"))?;
            owned.insert(id, (name.clone(), delivered_ms, deliveries));
        }
    }
    for (id, (consumer, delivered_ms, deliveries)) in owned {
        group.assign(id, &consumer, delivered_ms, deliveries);
    }
    if layout == Layout::Stream5 {
        for _released in 0..input.length()? {
            let id = decode_raw_id(input)?;
            let (_, deliveries) =
                unowned.remove(&id).ok_or_else(|| input.corrupt("a released entry that is not pending for nobody"))?;
            group.release(id, deliveries);
        }
    }
    input.require(unowned.is_empty(), "a pending entry without a consumer")?;
    Ok(group)
}
