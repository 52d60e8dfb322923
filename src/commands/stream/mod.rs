//! Streams.

mod claim;
mod group;
mod idempotence;
mod ids;
mod info;
mod pending;
mod read;
mod release;
mod visit;
mod write;

use super::list::reply_element;
use super::prelude::*;
use crate::config::Config;
use crate::keyspace::{Keys, Write};
use crate::types::stream::{Contents, Entry, Id, Idempotence, Stream};

#[inline]
fn reply_id(reply: &mut Replies, id: Id) {
    reply.bulk(&*id.text());
}

fn reply_entry(reply: &mut Replies, entry: Entry) {
    reply.array(2);
    reply_id_and_fields(reply, entry);
}

#[inline]
fn reply_id_and_fields(reply: &mut Replies, entry: Entry) {
    reply_id(reply, entry.id);
    reply.array(2 * entry.field_count());
    for (name, value) in entry.fields() {
        reply_element(reply, name);
        reply_element(reply, value);
    }
}

/// Replies with an array of what `reply_item` makes of each of `items`.
fn reply_each<T>(reply: &mut Replies, items: impl Iterator<Item = T>, mut reply_item: impl FnMut(&mut Replies, T)) {
    let start = reply.mark();
    let count = items.map(|item| reply_item(reply, item)).count();
    reply.prepend(start, |reply| reply.array(count));
}

/// Takes a count, of which a negative one is zero.
fn parse_count(args: &mut Args) -> Result<usize, Error> {
    Ok(usize::try_from(args.parse::<i64>()?).unwrap_or(0))
}

/// An error that quotes two names, each after its text.
fn quoting_both(first: (&str, &[u8]), second: (&str, &[u8]), after: &str) -> Error {
    [Error::quoting(first.0, first.1, "").text(), Error::quoting(second.0, second.1, after).text()].concat().into()
}

fn no_key_or_group(key: Key, group: &[u8], after: &str) -> Error {
    quoting_both(("NOGROUP No such key '", key), ("' or consumer group '", group), &format!("'{after}"))
}

fn no_group(key: Key, group: &[u8]) -> Error {
    quoting_both(("NOGROUP No such consumer group '", group), ("' for key name '", key), "'")
}

/// Opens a stream that has the group.
fn open_with_group<'a>(keys: &'a mut Keys, key: Key<'a>, group: &[u8]) -> Result<Stream<Write<'a>>, Error> {
    let stream = keys.write::<Stream>(key)?.filter(|stream| stream.group(group).is_some());
    stream.ok_or_else(|| no_key_or_group(key, group, ""))
}

/// The contents of a stream that may be new, in which case it keeps the settings that hold now.
#[inline]
fn contents_or_new<'a>(stream: &'a mut Stream<Write>, config: &Config) -> &'a mut Contents {
    let is_new = stream.is_new();
    let contents = stream.contents_mut();
    if is_new {
        contents.idempotence = Idempotence::new(config.into());
    }
    contents
}

/// To Redis, acknowledging and claiming read the stream: they count as a hit or a miss, and announce a miss.
fn count_as_read(keys: &mut Keys, key: Key) {
    keys.inspect(key);
}
