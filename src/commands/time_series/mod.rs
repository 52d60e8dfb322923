//! Time series, with RedisTimeSeries's commands and errors.

mod compactions;
mod filter;
mod links;
mod many;
mod options;
mod query;
mod read;
mod settings;
mod write;

pub use compactions::{follow_rename, link_restored, without_rules};
pub use links::{may_rename_linked, may_restore_rules, script_may_link};

use super::prelude::*;
use crate::keyspace::Keys;
use crate::resp::{float, integer};
use crate::types::time_series::{Sample, TimeSeries, View};

const MISSING: Error = Error::new("ERR TSDB: the key does not exist");
const WRONG_TYPE: Error = Error::new("ERR WRONGTYPE Operation against a key holding the wrong kind of value");

/// A series to read, with the keys that its rules may lead to.
fn existing<'k>(keys: &'k mut Keys, key: Key) -> Result<(&'k TimeSeries, &'k Keys), Error> {
    keys.read_any(key).ok_or(MISSING)?;
    Ok((keys.peek_custom::<TimeSeries>(key).ok_or(WRONG_TYPE)?, keys))
}

/// A time or a duration.
fn parse_ms(word: &[u8]) -> Option<u64> {
    integer::parse(word)?.try_into().ok()
}

fn parse_value(word: &[u8]) -> Option<f64> {
    float::parse(word).filter(|value| value.is_finite())
}

/// A time and one or more values.
fn reply_row(reply: &mut Replies, row: &[Sample]) {
    reply.array(1 + row.len());
    reply.integer(row[0].time_ms as i64);
    for &Sample { value, .. } in row {
        // The module's RESP2 values are status lines, and its NaN is spelled as Java and JavaScript can parse it.
        if reply.is_resp3() {
            reply.double(value);
        } else if value.is_nan() {
            reply.status("NaN");
        } else {
            let mut text = Vec::new();
            float::write(value, &mut text);
            reply.status(text);
        }
    }
}

/// They are streamed if the reply `is_final`.
fn reply_rows(reply: &mut Replies, len: usize, rows: impl Iterator<Item = impl AsRef<[Sample]>>, is_final: bool) {
    reply.array(len);
    for row in fiber::stepping(rows) {
        if is_final {
            reply.stream();
        }
        reply_row(reply, row.as_ref());
    }
}

fn reply_newest(reply: &mut Replies, view: View) {
    match view.last() {
        Some(sample) => reply_row(reply, &[sample]),
        None => reply.array(0),
    }
}

/// A map in RESP3, and an array of pairs in RESP2.
fn reply_labels<'a>(reply: &mut Replies, labels: impl ExactSizeIterator<Item = (&'a [u8], Option<&'a [u8]>)>) {
    reply_table(reply, labels.len());
    for (name, value) in labels {
        if !reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(name);
        reply.bulk_or_null(value);
    }
}

/// Announces what is a map in RESP3, and an array of rows in RESP2.
fn reply_table(reply: &mut Replies, rows: usize) {
    if reply.is_resp3() { reply.map(rows) } else { reply.array(rows) }
}

/// Starts a row of such a table with its name. The caller adds `more` elements.
fn start_row(reply: &mut Replies, name: &[u8], more: usize) {
    if reply.is_resp3() {
        reply.bulk(name);
        reply.array(more);
    } else {
        reply.array(1 + more);
        reply.bulk(name);
    }
}
