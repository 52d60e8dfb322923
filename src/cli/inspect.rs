//! `percore inspect`: what takes the memory in a snapshot, by type, by key prefix and by key.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Arg, ArgAction, Command, value_parser};
use hashbrown::HashMap;
use serde_json::{Value as Json, json};

use super::wording::{shown, size};
use super::{parse_flags, print, snapshot_file};
use crate::rdb::{self, KeyRecord, Limits, Record};
use crate::snapshot::LoadCause;
use crate::types::{Holder, Object, Stored};

/// Bounds the tool's memory where each key has a prefix of its own. Keys of further prefixes are counted together.
const MAX_PREFIXES: usize = 100_000;

/// An entry's header, its share of the table, and on average what rounding to a size class adds.
const KEY_OVERHEAD_BYTES: usize = 6 + 10 + 4;

fn command() -> Command {
    let option = |name, value_name, default| Arg::new(name).long(name).value_name(value_name).default_value(default);
    Command::new("percore inspect")
        .no_binary_name(true)
        .about("Estimates the memory that percore needs for an RDB snapshot. See docs/files.md.")
        .arg(Arg::new("FILE").required(true).value_parser(value_parser!(PathBuf)).help("The snapshot"))
        .arg(option("top", "N", "10").value_parser(value_parser!(usize)).help("How many prefixes and keys to list"))
        .arg(option("separator", "CHARACTERS", ":").help("A prefix ends at any of these"))
        .arg(option("depth", "N", "1").value_parser(value_parser!(usize)).help("How many parts a prefix has at most"))
        .arg(Arg::new("json").long("json").action(ArgAction::SetTrue).help("Print JSON instead of tables"))
}

pub fn run(args: &[OsString]) -> Result<ExitCode, String> {
    let Some(flags) = parse_flags(command(), args)? else { return Ok(ExitCode::SUCCESS) };
    let path: &PathBuf = flags.get_one("FILE").expect("it is required");
    let number = |name| *flags.get_one::<usize>(name).expect("it has a default");
    let separators = flags.get_one::<String>("separator").expect("it has a default").clone().into_bytes();
    let mut report = MemoryReport { top: number("top"), depth: number("depth"), separators, ..MemoryReport::default() };

    let mut first_error = None;
    let ending = snapshot_file::read(path, true, |record, bytes| {
        if let Record::Key(record) = record {
            first_error = first_error.or(report.count(&record, bytes).err());
        }
    })?;
    if let Some(error) = first_error.or(ending.len.err()) {
        let error = LoadCause::Format(error).in_file(ending.origin.as_ref());
        return Err(format!("'{}': {error}", path.display()));
    }
    print(&if flags.get_flag("json") { format!("{:#}\n", report.json()) } else { report.tables() })
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct GroupSize {
    bytes: u64,
    keys: u64,
}

/// The keys of one type or prefix.
type Group<'a> = (&'a [u8], GroupSize);

impl GroupSize {
    fn add(&mut self, bytes: u64) {
        *self = GroupSize { bytes: self.bytes + bytes, keys: self.keys + 1 };
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct BigKey {
    bytes: u64,
    db: u32,
    key: Vec<u8>,
    type_name: &'static str,
}

impl BigKey {
    fn json(&self) -> Json {
        json!({ "key": String::from_utf8_lossy(&self.key), "db": self.db, "type": self.type_name, "bytes": self.bytes })
    }
}

#[derive(Default)]
struct MemoryReport {
    top: usize,
    depth: usize,
    separators: Vec<u8>,
    total: GroupSize,
    types: HashMap<Vec<u8>, GroupSize>,
    /// Each prefix ends in `*`.
    prefixes: HashMap<Vec<u8>, GroupSize>,
    biggest: BinaryHeap<Reverse<BigKey>>,
}

impl MemoryReport {
    fn count(&mut self, record: &KeyRecord, file_bytes: &[u8]) -> Result<(), rdb::Error> {
        let Some((kind, value)) = record.value.decode(file_bytes, &Limits::default())? else { return Ok(()) };
        let value_bytes = match value.stored() {
            Stored::Packed(bytes) => bytes.len(),
            Stored::Boxed(object) => size_of::<Box<dyn Object>>() + object.memory(),
        };
        let ttl_bytes = record.metadata.deadline_ms.map_or(0, |deadline_ms| size_of_val(&deadline_ms));
        let bytes = (KEY_OVERHEAD_BYTES + record.key.len() + ttl_bytes + value_bytes) as u64;
        let type_name = kind.name_of(value.stored());

        self.total.add(bytes);
        self.types.entry_ref(type_name.as_bytes()).or_default().add(bytes);
        let prefix = self.prefix_of(&record.key);
        self.prefixes.entry(prefix).or_default().add(bytes);
        if self.biggest.len() < self.top || self.biggest.peek().is_some_and(|least| least.0.bytes < bytes) {
            self.biggest.push(Reverse(BigKey { bytes, db: record.db, key: record.key.to_vec(), type_name }));
        }
        if self.biggest.len() > self.top {
            self.biggest.pop();
        }
        Ok(())
    }

    fn prefix_of(&self, key: &[u8]) -> Vec<u8> {
        let ends = (1..=key.len()).filter(|end| self.separators.contains(&key[end - 1]));
        let prefix = [&key[..ends.take(self.depth).last().unwrap_or(0)], b"*"].concat();
        if self.prefixes.len() < MAX_PREFIXES || self.prefixes.contains_key(&prefix) { prefix } else { b"*".into() }
    }

    fn biggest_keys(&self) -> impl Iterator<Item = &BigKey> {
        let mut keys: Vec<_> = self.biggest.iter().collect();
        keys.sort();
        keys.into_iter().map(|key| &key.0)
    }

    /// The heading of each grouping, and its groups from the biggest down.
    fn groupings(&self) -> [(&str, Vec<Group<'_>>); 2] {
        [("type", &self.types, usize::MAX), ("prefix", &self.prefixes, self.top)].map(|(heading, sizes, limit)| {
            let mut groups: Vec<_> = sizes.iter().map(|(name, size)| (&name[..], *size)).collect();
            groups.sort_by_key(|&(name, size)| (Reverse(size), name));
            groups.truncate(limit);
            (heading, groups)
        })
    }

    fn json(&self) -> Json {
        let text = String::from_utf8_lossy;
        let [types, prefixes] = self.groupings().map(|(heading, groups)| {
            let group =
                |(name, GroupSize { bytes, keys })| json!({ heading: text(name), "keys": keys, "bytes": bytes });
            groups.into_iter().map(group).collect::<Json>()
        });
        let GroupSize { bytes, keys } = self.total;
        let biggest = self.biggest_keys().map(BigKey::json).collect::<Json>();
        json!({ "keys": keys, "bytes": bytes, "types": types, "prefixes": prefixes, "biggest_keys": biggest })
    }

    fn tables(&self) -> String {
        let mut text = format!("keys: {}; estimated memory: {}\n", self.total.keys, size(self.total.bytes));
        for (heading, groups) in self.groupings() {
            text += &format!("\n{:>10}  {:>6}  {:>11}  {heading}\n", "memory", "share", "keys");
            for (name, GroupSize { bytes, keys }) in groups {
                let percent = 100.0 * bytes as f64 / self.total.bytes as f64;
                text += &format!("{:>10}  {percent:>5.1}%  {keys:>11}  {}\n", size(bytes), shown(name));
            }
        }
        text += &format!("\n{:>10}  {:>6}  {:>11}  key\n", "memory", "db", "type");
        for big in self.biggest_keys() {
            text += &format!("{:>10}  {:>6}  {:>11}  {}\n", size(big.bytes), big.db, big.type_name, shown(&big.key));
        }
        text
    }
}
