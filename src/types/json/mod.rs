//! JSON documents, which behave and are saved as RedisJSON's are.
//!
//! A value of up to 2 KB is *packed*: one block of tagged bytes, in which a container says how long it is, so that a
//! look-up steps over what it does not need. Most documents are one such block, a little shorter than their text. A
//! bigger array or object is a copy-on-write B+tree of *runs* of packed entries, and one with many names has an index of
//! them. A look-up or a write so reads or copies one run on each level of the document, however big that is.
//!
//! [`Value`] reads either form, and [`Node`] owns and changes one. `serde_json` parses text straight into them, and `ryu`
//! spells numbers. The crates for JSONPath do not fit: they select from a tree of `serde_json::Value`s, follow RFC 9535
//! where clients expect RedisJSON's dialect, allocate for each path, and can neither pause nor give up.

mod builder;
mod cbor;
mod files;
mod large;
mod node;
mod packed;
mod parse;
pub mod path;
pub mod text;
mod value;

pub use builder::Parsed;
pub use files::EmptiedRoot;
pub use node::{Node, Trash};
pub use parse::{parse, parse_start};
pub use value::{Entries, Number, Step, Value};

use super::Unshare;
use super::custom::{CustomType, Format, Sink, Source};
use super::sequence::{DISMANTLE_BUDGET, Dismantle};
use crate::memory::Compactor;

/// How many containers may enclose a value. It bounds every recursion here, and RedisJSON loads no deeper text.
pub const MAX_DEPTH: usize = 127;
/// A cursor cannot name a place in nested containers, so a document is defragmented in one step or not at all.
const MAX_COMPACTED_BYTES: usize = 128 << 10;

/// The value of a key.
#[derive(Clone)]
pub struct Json {
    pub root: Node,
}

crate::custom_type!(Json);

impl CustomType for Json {
    const NAME: &'static str = "ReJSON-RL";
    const FORMATS: &'static [Format] = &[files::CBOR];

    fn format(&self) -> Format {
        files::TEXT
    }

    fn memory(&self) -> usize {
        self.root.memory()
    }

    async fn save(&self, sink: &mut dyn Sink) {
        files::save(self.root.value(), sink).await;
    }

    fn load(format: Format, source: &mut dyn Source) -> Option<Json> {
        Some(Json { root: files::load(format, source)? })
    }

    fn unshare_chunks(&mut self) {
        self.root.unshare();
    }

    fn dismantle(&mut self) -> bool {
        self.root.dismantle(&mut { DISMANTLE_BUDGET })
    }

    fn compact_chunks(&mut self, _cursor: u64, compactor: &mut Compactor) -> Option<u64> {
        if self.root.memory() <= MAX_COMPACTED_BYTES {
            self.root.compact(compactor);
        }
        None
    }
}
