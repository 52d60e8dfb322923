//! The reads that together cover a value of one of the modules' types.
//!
//! Two servers that took the same writes may hold some of these types differently, even if both are Redis: a top-k
//! decays at random, a t-digest merges when it is read, and a vector set's graph is built by chance. Of those, only what
//! must be equal is read.

use crate::cli::session::Reply;
use crate::rdb::Limits;
use crate::rdb::payload::{self, Payload};
use crate::types::Holder;

/// Servers round a vector differently when they normalise and quantise it. This is the most that it may be off, as a
/// share of its length.
const MAX_VECTOR_ERROR: f64 = 0.01;

const SERIES_FIELDS: &[&str] = &["totalSamples", "retentionTime", "duplicatePolicy", "labels", "sourceKey", "rules"];
const VECTOR_SET_FIELDS: &[&str] = &["size", "quant-type", "vector-dim", "attributes-count"];

/// A sketch's command for its parameters and counts, those of them that are compared, and what is read after that.
pub struct Summary {
    command: &'static str,
    fields: &'static [&'static str],
    rest: &'static [ModulePart],
}

static BLOOM: Summary = Summary {
    command: "BF.INFO",
    fields: &["Capacity", "Number of filters", "Number of items inserted", "Expansion rate"],
    rest: &[ModulePart::Dump],
};
static CUCKOO: Summary = Summary {
    command: "CF.INFO",
    fields: &["Number of buckets", "Number of filters", "Number of items inserted", "Number of items deleted"],
    rest: &[ModulePart::Dump],
};
static COUNT_MIN: Summary =
    Summary { command: "CMS.INFO", fields: &["width", "depth", "count"], rest: &[ModulePart::Dump] };
static TOP_K: Summary = Summary { command: "TOPK.INFO", fields: &["k", "width", "depth"], rest: &[] };
static T_DIGEST: Summary = Summary {
    command: "TDIGEST.INFO",
    fields: &["Compression", "Observations"],
    rest: &[ModulePart::Number("TDIGEST.MIN"), ModulePart::Number("TDIGEST.MAX")],
};

#[derive(Clone)]
pub enum ModulePart {
    DocumentType,
    Document,
    Summary(&'static Summary),
    Number(&'static str),
    Series,
    Samples { start: i64, last: i64 },
    VectorSet,
    Elements { start: Vec<u8> },
    Vector(Vec<u8>),
    Attributes(Vec<u8>),
    Dump,
}

impl ModulePart {
    pub fn first(type_name: &[u8]) -> ModulePart {
        match type_name {
            b"ReJSON-RL" => ModulePart::DocumentType,
            b"MBbloom--" => ModulePart::Summary(&BLOOM),
            b"MBbloomCF" => ModulePart::Summary(&CUCKOO),
            b"CMSk-TYPE" => ModulePart::Summary(&COUNT_MIN),
            b"TopK-TYPE" => ModulePart::Summary(&TOP_K),
            b"TDIS-TYPE" => ModulePart::Summary(&T_DIGEST),
            b"TSDB-TYPE" => ModulePart::Series,
            b"vectorset" => ModulePart::VectorSet,
            _ => ModulePart::Dump,
        }
    }

    pub fn reads_whole_value(&self) -> bool {
        matches!(self, ModulePart::Document | ModulePart::Dump)
    }

    /// The command, and what follows the key. A piece has at most `count` samples or elements.
    pub fn request(&self, count: u64) -> (&'static str, Vec<Vec<u8>>) {
        let count = count.to_string().into_bytes();
        match self {
            ModulePart::DocumentType => ("JSON.TYPE", Vec::new()),
            ModulePart::Document => ("JSON.GET", Vec::new()),
            ModulePart::Summary(summary) => (summary.command, Vec::new()),
            ModulePart::Number(command) => (command, Vec::new()),
            ModulePart::Series => ("TS.INFO", Vec::new()),
            ModulePart::Samples { start, last } => {
                ("TS.RANGE", vec![start.to_string().into(), last.to_string().into(), b"COUNT".into(), count])
            }
            ModulePart::VectorSet => ("VINFO", Vec::new()),
            ModulePart::Elements { start } => ("VRANGE", vec![start.clone(), b"+".into(), count]),
            ModulePart::Vector(element) => ("VEMB", vec![element.clone()]),
            ModulePart::Attributes(element) => ("VGETATTR", vec![element.clone()]),
            ModulePart::Dump => ("DUMP", Vec::new()),
        }
    }

    pub fn normalise(&self, reply: Reply) -> Reply {
        let sample = |sample: &Reply| Reply::Array(vec![sample.item(0).clone(), sample.item(1).as_bits()]);
        match self {
            ModulePart::Summary(summary) => reply.only(summary.fields),
            ModulePart::Number(_) => reply.as_bits(),
            ModulePart::Series => Reply::Array(vec![reply.only(SERIES_FIELDS), reply.field("lastTimestamp").clone()]),
            ModulePart::Samples { .. } => Reply::Array(reply.items().iter().map(sample).collect()),
            ModulePart::VectorSet => reply.only(VECTOR_SET_FIELDS),
            ModulePart::Dump => dumped_again(reply.bytes()).map_or(reply, Reply::Text),
            _ => reply,
        }
    }

    pub fn agrees(&self, one: &Reply, other: &Reply) -> bool {
        one == other || matches!(self, ModulePart::Vector(_)) && are_close(one.items(), other.items())
    }

    /// The parts that a normalised reply leads to. It `is_full` if it has as many items as were asked for.
    pub fn follow_up(&self, reply: &Reply, is_full: bool) -> Vec<ModulePart> {
        let last_item = reply.items().last().unwrap_or(&Reply::Nil);
        match self {
            ModulePart::DocumentType => vec![ModulePart::Document],
            ModulePart::Summary(summary) => summary.rest.to_vec(),
            ModulePart::Series => vec![ModulePart::Samples { start: 0, last: reply.item(1).integer() }],
            &ModulePart::Samples { last, .. } if is_full && last_item.item(0).integer() < last => {
                vec![ModulePart::Samples { start: last_item.item(0).integer() + 1, last }]
            }
            ModulePart::VectorSet => vec![ModulePart::Elements { start: b"-".into() }],
            ModulePart::Elements { .. } => {
                let next = is_full.then(|| ModulePart::Elements { start: [b"(", last_item.bytes()].concat() });
                let of_element =
                    |name: &Reply| [ModulePart::Vector, ModulePart::Attributes].map(|part| part(name.bytes().to_vec()));
                next.into_iter().chain(reply.items().iter().flat_map(of_element)).collect()
            }
            _ => Vec::new(),
        }
    }
}

/// A payload as percore would write it without compression, which each server does in its own way.
fn dumped_again(bytes: &[u8]) -> Option<Vec<u8>> {
    let (kind, value) = Payload::open(bytes).ok()?.value(&Limits::default()).ok()?;
    Some(payload::dump(kind, value.stored(), false))
}

fn are_close(one: &[Reply], other: &[Reply]) -> bool {
    let mut squared_length = 0.0;
    let mut squared_error = 0.0;
    for (one, other) in one.iter().zip(other) {
        let [one, other] = [one, other].map(|number| number.text().parse().unwrap_or(f64::NAN));
        squared_length += one * one;
        squared_error += (one - other).powi(2);
    }
    one.len() == other.len() && squared_error.sqrt() <= MAX_VECTOR_ERROR * squared_length.sqrt()
}
