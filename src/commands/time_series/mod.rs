//! Time series, with RedisTimeSeries's commands and errors.

mod filter;
mod many;
mod query;
mod read;
mod settings;
mod write;

use super::prelude::*;
use crate::keyspace::Keys;
use crate::resp::{float, integer};
use crate::types::Stored;
use crate::types::custom::Custom;
use crate::types::time_series::{Sample, TimeSeries};

const MISSING: Error = Error::new("ERR TSDB: the key does not exist");
const WRONG_TYPE: Error = Error::new("ERR WRONGTYPE Operation against a key holding the wrong kind of value");

fn existing<'a>(keys: &'a mut Keys, key: Key) -> Result<Custom<TimeSeries, Stored<'a>>, Error> {
    keys.read::<TimeSeries>(key).or(Err(WRONG_TYPE))?.ok_or(MISSING)
}

/// A time or a duration.
fn parse_ms(word: &[u8]) -> Option<u64> {
    integer::parse(word)?.try_into().ok()
}

fn parse_value(word: &[u8]) -> Option<f64> {
    float::parse(word).filter(|value| value.is_finite())
}

fn reply_sample(reply: &mut Replies, sample: Sample) {
    reply.array(2);
    reply.integer(sample.time_ms as i64);
    if reply.is_resp3() {
        return reply.double(sample.value);
    }
    // The module's RESP2 values are status lines, and its NaN is spelled as Java and JavaScript can parse it.
    let mut text = Vec::new();
    if sample.value.is_nan() {
        text.extend(b"NaN")
    } else {
        float::write(sample.value, &mut text)
    }
    reply.status(text);
}

/// They are streamed if the reply `is_final`.
fn reply_samples(reply: &mut Replies, len: usize, samples: impl Iterator<Item = Sample>, is_final: bool) {
    reply.array(len);
    for sample in fiber::stepping(samples) {
        if is_final {
            reply.stream();
        }
        reply_sample(reply, sample);
    }
}

fn reply_newest(reply: &mut Replies, series: &TimeSeries) {
    match series.last() {
        Some(sample) => reply_sample(reply, sample),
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
