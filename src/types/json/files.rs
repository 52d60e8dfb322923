//! A document in RDB files and `DUMP` payloads.
//!
//! | version | written by | fields |
//! |---|---|---|
//! | 0 | RedisJSON 1 | a type and its contents, for each value |
//! | 2 | previews of RedisJSON 2 | the text, and a count; if that is not zero, two names of a search index |
//! | 3 | RedisJSON 2, and percore | the text |
//! | 4 | RedisJSON 8.8 | CBOR, as one string |
//!
//! Every RedisJSON since the second reads version 3.

use std::str::from_utf8;

use futures_lite::future;

use super::builder::Builder;
use super::parse::parse_exactly;
use super::text::Chunks;
use super::{Node, Number, Value, cbor};
use crate::types::custom::{Format, Sink, Source};

pub const TEXT: Format = Format::new(b"ReJSON-RL", 3);
pub const CBOR: Format = Format::new(b"ReJSON-RL", 4);

/// What a server does with a key when `JSON.DEL` leaves nothing in its root. RedisJSON has deleted it since 8.2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EmptiedRoot {
    #[default]
    Unknown,
    Stays,
    IsDeleted,
}

impl EmptiedRoot {
    /// For the Redis of this major and minor release, by a file of its own and the format of any document in that.
    pub fn in_redis(release: (u32, u32), documents: Option<Format>) -> EmptiedRoot {
        match documents {
            Some(CBOR) => EmptiedRoot::IsDeleted,
            _ if release < (8, 2) => EmptiedRoot::Stays,
            _ if release < (8, 8) => EmptiedRoot::IsDeleted,
            // The module is older than its server.
            Some(_) => EmptiedRoot::Stays,
            None => EmptiedRoot::Unknown,
        }
    }
}

/// A string's length comes before it, so a long text is made twice rather than kept.
pub async fn save(root: Value<'_>, sink: &mut dyn Sink) {
    let mut text = Vec::with_capacity(root.memory().min(super::text::CHUNK_BYTES) * 2);
    let mut chunks = Chunks::new(root);
    let mut earlier_bytes = 0;
    while !chunks.fill(&mut text) {
        earlier_bytes += text.len();
        future::yield_now().await;
    }
    if earlier_bytes == 0 {
        return sink.bytes(&text);
    }
    sink.begin_bytes(earlier_bytes + text.len());
    let mut chunks = Chunks::new(root);
    while !chunks.fill(&mut text) {
        sink.more_bytes(&text);
        sink.breathe().await;
    }
    sink.more_bytes(&text);
}

pub fn load(format: Format, source: &mut dyn Source) -> Option<Node> {
    match format.version {
        0 => {
            let mut builder = Builder::default();
            load_typed(source, &mut builder)?;
            Some(builder.finish().node)
        }
        2 => {
            let node = load_text(source)?;
            if source.number()? > 0 {
                source.bytes()?;
                source.bytes()?;
            }
            Some(node)
        }
        3 => load_text(source),
        4 => cbor::decode(&source.bytes()?),
        _ => None,
    }
}

fn load_text(source: &mut dyn Source) -> Option<Node> {
    Some(parse_exactly(from_utf8(&source.bytes()?).ok()?).ok()?.node)
}

/// Reads one value of version 0.
fn load_typed(source: &mut dyn Source, builder: &mut Builder) -> Option<()> {
    const NULL: u64 = 0x01;
    const STRING: u64 = 0x02;
    const FLOAT: u64 = 0x04;
    const INTEGER: u64 = 0x08;
    const BOOLEAN: u64 = 0x10;
    const OBJECT: u64 = 0x20;
    const ARRAY: u64 = 0x40;
    const NAME: u64 = 0x80;
    match source.number()? {
        NULL => builder.scalar(Value::Null),
        STRING => builder.scalar(Value::String(from_utf8(&source.bytes()?).ok()?.as_bytes())),
        FLOAT => builder.scalar(Value::Number(Number::of_float(source.double()?)?)),
        INTEGER => builder.scalar(Value::integer(source.signed()?)),
        BOOLEAN => builder.scalar(Value::Bool(*source.bytes()?.first()? == b'1')),
        kind @ (OBJECT | ARRAY) => {
            let mut container = builder.open(kind == OBJECT)?;
            for _ in 0..source.number()? {
                if kind == OBJECT {
                    source.number().filter(|&kind| kind == NAME)?;
                    builder.name(from_utf8(&source.bytes()?).ok()?);
                }
                load_typed(source, builder)?;
                builder.end_entry(&mut container);
            }
            builder.close(container);
        }
        _ => return None,
    }
    Some(())
}
