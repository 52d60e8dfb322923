use std::fmt::Write;

use super::compact::ListpackWriter;
use super::format::{Layout, opcode};
use super::payload::{self, Payload};
use super::slicer::SLICE_BYTES;
use super::*;
use crate::types::array::Array;
use crate::types::element::Element;
use crate::types::hash::{Field, Hash};
use crate::types::list::List;
use crate::types::sequence::End;
use crate::types::set::Set;
use crate::types::sketches::{Bloom, StandardBloom};
use crate::types::sorted_set::SortedSet;
use crate::types::stream::{self, Group, Id, Stream};
use crate::types::string::Text;
use crate::types::time_series::{DuplicatePolicy, Sample, Settings, TimeSeries};
use crate::types::{Holder, Kind, Stored, Value};

/// A value of every type, each of `len` members.
fn samples(len: u64) -> Vec<(Kind, Value)> {
    let limits = Limits::default();
    let mut list = List(Value::default());
    let mut sorted_set = SortedSet(Value::default());
    let [mut set, mut integers] = [(); 2].map(|()| Set(Value::default()));
    let [mut hash, mut expiring] = [(); 2].map(|()| Hash(Value::default()));
    let mut array = Array(Value::default());
    let mut text = Vec::new();
    let mut stream = Stream(Value::default());
    let mut bloom = Bloom::Standard(StandardBloom::new(len, 0.01, 2, true, &|_| true).unwrap());
    let mut series = TimeSeries::new(Settings::default());
    let mut group = Group::new(Id { ms: 1, seq: 2 }, Some(1));
    let (consumer, _) = group.enrol(b"consumer", 7);
    for n in 1..=len {
        let member = if n % 2 == 0 { (n * n * n).to_string() } else { format!("{n:->25}") }.into_bytes();
        text.extend(&member);
        list.push(End::Back, &member, limits.list);
        array.set(n * n * n, &member, limits.array);
        array.set_cursor(n, limits.array);
        set.insert(&member, &limits.set);
        integers.insert(format!("-{n}").as_bytes(), &limits.set);
        sorted_set.insert(&member, 1.0 / (n - 1) as f64, limits.sorted_set);
        hash.insert(&member, b"value", &limits.hash);
        expiring.put(Field { name: &member, value: b"1", deadline_ms: (n % 3 > 0).then_some(9000 - n) }, &limits.hash);
        let id = Id { ms: n, seq: u64::MAX / n };
        let name: &[u8] = if n % 3 == 0 { b"rare" } else { b"usual" };
        stream.contents_mut().log.append(id, [(name, &member[..])].into_iter(), stream::Limits::default());
        group.assign(id, &consumer, n, 2);
        bloom.insert(&member, &|_| true).unwrap();
        series.add(Sample { time_ms: n * n, value: (n as f64).sqrt() }, DuplicatePolicy::Block).unwrap();
    }
    stream.contents_mut().log.delete(Id { ms: 1, seq: u64::MAX });
    stream.contents_mut().groups.insert(b"group"[..].into(), group);
    vec![
        (Kind::String, Text::value_of(&text)),
        (Kind::List, list.0),
        (Kind::Set, set.0),
        (Kind::Set, integers.0),
        (Kind::SortedSet, sorted_set.0),
        (Kind::Hash, hash.0),
        (Kind::Hash, expiring.0),
        (Kind::Stream, stream.0),
        (Kind::Array, array.0),
        (Kind::Custom, Value::Boxed(Box::new(bloom))),
        (Kind::Custom, Value::Boxed(Box::new(series))),
    ]
}

/// All that a value holds, as text.
fn describe(kind: Kind, value: Stored) -> String {
    let text = |bytes: &[u8]| bytes.escape_ascii().to_string();
    let mut words: Vec<String> = match kind {
        Kind::String => vec![text(&Text(value).contiguous())],
        Kind::List => List(value).iter().map(|element| element.with_bytes(text)).collect(),
        Kind::Set => Set(value).iter().map(|member| text(&member)).collect(),
        Kind::SortedSet => SortedSet(value).iter().map(|(member, score)| format!("{}={score}", text(member))).collect(),
        Kind::Hash => {
            let word =
                |field: Field| format!("{}={}@{}", text(field.name), text(field.value), field.deadline_ms.unwrap_or(0));
            Hash(value).iter().map(word).collect()
        }
        Kind::Stream => vec![describe_stream(Stream(value).contents())],
        Kind::Array => vec![format!("{} {:?}", Array(value).cursor(), Vec::from_iter(Array(value).iter()))],
        Kind::Custom => vec![text(&payload::dump(kind, value, false))],
    };
    if matches!((kind, value), (Kind::Set | Kind::Hash, Stored::Boxed(_))) {
        words.sort();
    }
    words.join(" ")
}

fn describe_stream(stream: &stream::Contents) -> String {
    let log = &stream.log;
    let mut text = format!("{:?}", (log.last_id, log.max_deleted_id, log.entries_added, log.block_count()));
    for entry in log.iter() {
        write!(text, " {:?}{:?}", entry.id, entry.fields().collect::<Vec<_>>()).unwrap();
    }
    for (name, group) in stream.groups.iter() {
        let consumers: Vec<_> = group.consumers().iter().map(|(name, consumer)| (name, consumer.seen_ms)).collect();
        let pending: Vec<_> = group.pending().iter().collect();
        write!(text, " {:?}", (name, group.last_id, group.entries_read, consumers, pending)).unwrap();
    }
    text
}

fn file(version: Version, write: impl FnOnce(&mut Output)) -> Vec<u8> {
    let mut out = Output::new(true);
    out.raw(&version.header());
    write(&mut out);
    out.end();
    if version.has_checksum() {
        out.raw(&Checksum::of(&out.bytes).value().to_le_bytes());
    }
    out.bytes
}

/// Loads a file that arrives `piece_len` bytes at a time, and describes each record.
fn load(file: &[u8], piece_len: usize) -> Result<Vec<String>, Error> {
    let mut framer = Framer::new(true);
    let mut buffer = Vec::new();
    let mut lines = Vec::new();
    for piece in file.chunks(piece_len) {
        buffer.extend(piece);
        let mut records = Vec::new();
        let consumed = framer.feed(&buffer, |record| records.push(record))?;
        for record in records {
            lines.push(match record {
                Record::Key(KeyRecord { db, key, metadata, value }) => {
                    let value = value.decode(&buffer, &Limits::default())?;
                    let value = value.map_or("nothing".into(), |(kind, value)| describe(kind, value.stored()));
                    format!("{db} {} {:?} {value}", key.escape_ascii(), metadata.deadline_ms)
                }
                Record::Aux { name, value } => format!("aux {} {}", name.escape_ascii(), value.escape_ascii()),
                Record::Function(source) => format!("function {}", source.escape_ascii()),
                Record::SizeHint { db, keys, deadlines } => format!("hint {db} {keys} {deadlines}"),
                Record::Refused(error) => return Err(error),
            });
        }
        buffer.drain(..consumed);
    }
    framer.finish().map(|_| lines)
}

const METADATA: Metadata = Metadata { deadline_ms: Some(5), idle_seconds: Some(70), frequency: Some(9) };

#[test]
fn a_file_of_every_type_loads_from_pieces_of_any_size() {
    for (len, piece_len) in [(4, 1), (4, usize::MAX), (700, 997)] {
        let mut wanted = ["aux redis-bits 64", "function return 1", "hint 3 10 2"].map(String::from).to_vec();
        let file = file(Version::NEWEST, |out| {
            out.aux("redis-bits", b"64");
            out.function(b"return 1");
            out.select(3);
            out.size_hint(10, 2);
            for (kind, value) in samples(len) {
                out.key(b"-70000", METADATA, kind, value.stored());
                wanted.push(format!("3 -70000 Some(5) {}", describe(kind, value.stored())));
            }
            out.key(b"last", Metadata::default(), Kind::String, Stored::Packed(b""));
            wanted.push("3 last None ".into());
        });
        assert_eq!(load(&file, piece_len), Ok(wanted));
    }
}

#[test]
fn a_big_value_is_written_in_small_slices() {
    let mut huge_element = List(Value::default());
    huge_element.push(End::Back, &vec![7; 200_000], Limits::default().list);
    for (kind, value) in samples(5000).into_iter().chain([(Kind::List, huge_element.0)]) {
        let [mut at_once, mut sliced] = [false; 2].map(Output::new);
        at_once.key(b"key", METADATA, kind, value.stored());
        let mut encoder = KeyEncoder::new(b"key", METADATA, kind, value, Output::new(false));
        let mut is_whole = false;
        while !is_whole {
            let before = sliced.bytes.len();
            is_whole = encoder.step(&mut sliced);
            assert!(sliced.bytes.len() - before <= 2 * SLICE_BYTES, "{kind:?}");
        }
        assert!(sliced.bytes == at_once.bytes, "{kind:?}");
    }
}

#[test]
fn a_long_block_of_entries_with_a_long_name_is_restored() {
    let mut stream = Stream(Value::default());
    let name = vec![b'n'; 8000];
    for ms in 1..=1000 {
        let fields = [(&name[..], &b"1"[..])].into_iter();
        stream.contents_mut().log.append(Id { ms, seq: 0 }, fields, stream::Limits::new(0, 0));
    }
    let dump = |value: &Value| payload::dump(Kind::Stream, value.stored(), false);
    let payload = dump(&stream.0);
    let (_, restored) = Payload::open(&payload).unwrap().value(&Limits::default()).unwrap();
    assert!(payload.len() < 100_000 && dump(&restored) == payload);
}

#[test]
fn each_value_needs_the_oldest_version_that_has_it() {
    let versions: Vec<u16> =
        samples(2).iter().map(|(kind, value)| Version::needed_by(*kind, value.stored()).0).collect();
    assert_eq!(versions, [9, 9, 9, 9, 9, 9, 12, 10, 14, 9, 9]);
}

/// A listpack or a ziplist of short words, as a string of the file.
fn container(is_ziplist: bool, words: &str) -> Vec<u8> {
    let mut listpack = ListpackWriter::default();
    let mut entries = Vec::new();
    let mut last_size = 0;
    for word in words.split(' ') {
        listpack.element(Element::new(word.as_bytes()));
        entries.extend([last_size, word.len() as u8].into_iter().chain(word.bytes()));
        last_size = word.len() as u8 + 2;
    }
    let size = entries.len() as u8 + 11;
    let count = words.split(' ').count() as u8;
    let ziplist = [&[size, 0, 0, 0, size - 1 - last_size, 0, 0, 0, count, 0], &entries[..], &[0xff]].concat();
    let container = if is_ziplist { ziplist } else { listpack.finish() };
    [vec![container.len() as u8], container].concat()
}

/// A version, a type and a value in each layout that we never write, with what it holds.
fn foreign_layouts() -> Vec<(u16, u8, Vec<u8>, &'static str)> {
    let ziplist = |words| container(true, words);
    let listpack = |words| container(false, words);
    let time = |time_ms: i64| time_ms.to_le_bytes().to_vec();
    let id = u128::from(Id { ms: 5, seq: 0 }).to_be_bytes();
    let node = [b"\x01\x10", &id[..], &listpack("1 1 1 f 0 3 0 0 8 4 2 0 1 9 4"), b"\x01\x05\x01"].concat();
    vec![
        (1, 3, b"\x02\x01a\x031.5\x01b\xff".into(), "b=-inf a=1.5"),
        (2, 9, b"\x07\x01\x01f\x01\x00v\xff".into(), "f=v@0"),
        (2, 10, ziplist("a 7"), "a 7"),
        (2, 11, b"\x0c\x02\0\0\0\x02\0\0\0\xff\xff\x07\0".into(), "-1 7"),
        (2, 12, ziplist("a 2 b 1.5"), "b=1.5 a=2"),
        (4, 13, ziplist("f v g 1"), "f=v@0 g=1@0"),
        (6, 2, vec![0], "nothing"),
        (7, 14, [vec![2], ziplist("a b"), ziplist("c")].concat(), "a b c"),
        (
            9,
            15,
            [&node[..], b"\x01\x01g\x05\x01\0\0"].concat(),
            "(5-1, 0-0, 1, 1) 5-1[(Text([102]), Integer(9))] ([103], 5-1, Some(1), [], [])",
        ),
        (10, 16, listpack("f v g 1"), "f=v@0 g=1@0"),
        (10, 17, listpack("a 2 b inf"), "a=2 b=inf"),
        (10, 18, [b"\x02\x01\x01a\x02", &listpack("b 3")[..]].concat(), "a b 3"),
        (11, 20, listpack("3 1 a"), "3 1 a"),
        (
            11,
            21,
            [&node[..], b"\x05\x01\x05\x00\x02\x01\x01g\0\0\0\0\x01\x01c", &time(8), &time(-1), b"\0"].concat(),
            "(5-1, 5-0, 2, 1) 5-1[(Text([102]), Integer(9))] ([103], 0-0, Some(0), [([99], 8)], [])",
        ),
        (12, 22, b"\x02\x09\x01f\x01v\x00\x01g\x01w".into(), "f=v@9 g=w@0"),
        (12, 23, listpack("f v 9 g w 0"), "f=v@9 g=w@0"),
        (12, 25, [time(9), listpack("f v 9 g w 0")].concat(), "f=v@9 g=w@0"),
        (80, 22, [b"\x02\x01f\x01v", &time(9)[..], b"\x01g\x01w", &time(-1)].concat(), "f=v@9 g=w@0"),
    ]
}

#[test]
fn every_old_or_foreign_layout_loads() {
    for (version, code, value, wanted) in foreign_layouts() {
        let file = file(Version(version), |out| {
            out.raw(&[opcode::DEADLINE_SECONDS, 2, 0, 0, 0, code, 1, b'k']);
            out.raw(&value);
        });
        assert_eq!(load(&file, 3), Ok(vec![format!("0 k Some(2000) {wanted}")]), "type {code}");
    }
}

#[test]
fn what_cannot_be_loaded_is_named_with_its_offset() {
    let search = ModuleId::new(b"ft_index0", 3).0;
    let with_module = |head: &[u8]| {
        file(Version::NEWEST, |out| {
            out.raw(head);
            out.length(search);
            out.raw(b"\x02\x01\x05\x02{}\x04eightbyt\0");
        })
    };
    let mut flipped = file(Version::PLAIN, |out| out.aux("a", b"b"));
    flipped[11] ^= 1;
    for (file, wanted) in [
        (b"REDIS0015\x63".to_vec(), "unknown record type 99 (at offset 9)"),
        (b"VALKEY081\x18".to_vec(), "unknown record type 24 (at offset 9)"),
        (b"REDIS0013\xf3\x01\x10\x83\x10\x00\x02\x07\0".to_vec(), "data of the module type 'META-ABCD' (version 2)"),
        (b"*1\r\n$4\r\nPING\r\n".to_vec(), "corrupt data: no RDB header (at offset 0)"),
        (b"REDIS0010\x00\x01k\x05ab".to_vec(), "unexpected end of data (at offset 13)"),
        (b"REDIS0010\x63".to_vec(), "unknown record type 99 (at offset 9)"),
        (b"REDIS0010\x02\x01k\x02\x01a\x01a".to_vec(), "corrupt data: a member that appears twice (at offset 17)"),
        (
            b"REDIS0010\x00\x01k\xc3\x01\x81\x7f\0\0\0\0\0\0\0\0".to_vec(),
            "corrupt data: a bad compressed string (at offset 12)",
        ),
        (with_module(&[Layout::Module as u8, 1, b'k']), "data of the module type 'ft_index0' (version 3), which"),
        (with_module(&[opcode::MODULE_AUX]), "data of the module type 'ft_index0' (version 3), which"),
        (flipped, "wrong checksum"),
    ] {
        let message = load(&file, 5).unwrap_err().to_string();
        assert!(message.starts_with(wanted), "{message}");
    }
}

#[test]
fn a_file_is_judged_by_its_records() {
    let module = |fields: &[u8]| [b"\xf7\x81ft_index\x02\x01", fields, b"\0"].concat();
    let droppable_metadata = b"\xf3\x01\x11\x83\x10\x00\x02\x07\0".to_vec();
    for (version, before) in
        [(15, vec![]), (81, vec![]), (10, module(b"")), (10, module(b"\x02\0\x05\0")), (13, droppable_metadata)]
    {
        let file = file(Version(version), |out| out.raw(&[&before[..], b"\0\x01k\x01v"].concat()));
        assert_eq!(load(&file, 1), Ok(vec!["0 k None v".into()]), "{before:?}");
    }
}

#[test]
fn a_payload_of_functions_gives_them_back() {
    let payload = payload::dump_functions([&b"one"[..], b"two"], true);
    assert_eq!(Payload::open(&payload).and_then(|payload| payload.functions()), Ok(vec![b"one".into(), b"two".into()]));
}

#[test]
fn a_damaged_value_is_refused_or_comes_out_sound() {
    let mut bodies: Vec<_> =
        foreign_layouts().into_iter().map(|case| (case.0, [vec![case.1], case.2].concat())).collect();
    for (index, (kind, value)) in samples(4).into_iter().chain(samples(3)).enumerate() {
        let mut out = Output::new(index >= 10);
        out.tagged_value(kind, value.stored());
        bodies.push((12, out.bytes));
    }
    let mut random = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for (version, body) in bodies.iter().cycle().take(20_000) {
        let mut out = Output::new(false);
        out.raw(body);
        for _ in 0..random.usize(1..3) {
            let at = random.usize(..out.bytes.len());
            match random.u8(..4) {
                0 => out.bytes[at] = random.u8(..),
                1 => out.bytes[at] ^= 1 << random.u8(..8),
                2 => out.bytes[at] = random.u8(..26),
                _ => _ = out.bytes.splice(at..=at, *b"\x81\xff\xff\xff\xff\xff\xff\xff\xff"),
            }
        }
        _ = load(&[&Version(*version).header(), &out.bytes[..1], b"\x01k", &out.bytes[1..]].concat(), 16);
        let restore = |payload: &[u8]| Payload::open(payload)?.value(&Limits::default());
        let Ok((kind, value)) = restore(&payload::seal(out, Version(*version))) else {
            refused += 1;
            continue;
        };
        let (_, again) = restore(&payload::dump(kind, value.stored(), true)).expect("what was accepted can be saved");
        let words = |value: &Value| {
            describe(kind, value.stored()).split(' ').map(String::from).collect::<std::collections::BTreeSet<_>>()
        };
        assert_eq!(words(&again), words(&value));
    }
    assert!((5000..19_000).contains(&refused), "{refused}");
}
