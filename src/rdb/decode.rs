//! Building a value from its bytes, in any layout.
//!
//! Members go in one at a time as they are read, so no count in the input ever sizes an allocation.

use std::borrow::Cow;

use itoa::Buffer;

use super::compact::{self, Parser};
use super::error::Result;
use super::format::Layout;
use super::input::Input;
use super::{Fault, Framed, ModuleId, array, long_string, module, stream};
use crate::config::Config;
use crate::memory::Home;
use crate::resp::{float, integer};
use crate::types::element::Element;
use crate::types::hash::{self, Field, Hash};
use crate::types::list::{self, List};
use crate::types::sequence::End;
use crate::types::set::{self, Set};
use crate::types::sorted_set::{self, Change, SortedSet};
use crate::types::stream::Window;
use crate::types::{Holder, Kind, Value};

/// The thresholds that decide each value's form.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    pub list: list::Limits,
    pub set: set::Limits,
    pub sorted_set: sorted_set::Limits,
    pub hash: hash::Limits,
    pub stream: Window,
    pub array: crate::types::array::Limits,
}

impl From<&Config> for Limits {
    fn from(config: &Config) -> Limits {
        Limits {
            list: config.into(),
            set: config.into(),
            sorted_set: config.into(),
            hash: config.into(),
            stream: config.into(),
            array: config.into(),
        }
    }
}

impl Framed {
    /// Builds the value from the bytes that it was framed in. A collection without members, which old versions of
    /// Redis could save, is `None`. Hash fields are kept even if they have expired.
    pub fn decode(&self, bytes: &[u8], limits: &Limits) -> Result<Option<(Kind, Value)>> {
        match &self.built {
            Some(string) => Ok(Some((Kind::String, string.stored().share()))),
            None => decode(self.layout, &mut self.input(bytes), limits),
        }
    }

    /// The value if it is a string, but not a very long one. It is borrowed where the file holds it plain, which spares
    /// a loader one allocation a key.
    #[inline]
    pub fn string<'a>(&self, bytes: &'a [u8]) -> Result<Option<Cow<'a, [u8]>>> {
        if self.layout != Layout::String || self.built.is_some() {
            return Ok(None);
        }
        // Only a long record can expand to a very long string.
        if self.range.len() > 1 << 16 && long_string::is_compressed(self.input(bytes)) {
            return Ok(None);
        }
        self.input(bytes).string().map(Some)
    }

    /// Fails if the value is of a module's type that percore lacks. It builds nothing.
    pub fn check_type(&self, bytes: &[u8]) -> Result<()> {
        if self.layout == Layout::Module { module::identify(&mut self.input(bytes)).map(drop) } else { Ok(()) }
    }

    fn input<'a>(&self, bytes: &'a [u8]) -> Input<'a> {
        Input::new(&bytes[self.range.clone()], self.offset)
    }
}

pub fn decode(layout: Layout, input: &mut Input, limits: &Limits) -> Result<Option<(Kind, Value)>> {
    Home::build_value(|| build(layout, input, limits))
}

fn build(layout: Layout, input: &mut Input, limits: &Limits) -> Result<Option<(Kind, Value)>> {
    use Layout as L;
    let (kind, value) = match layout {
        L::String => return Ok(Some((Kind::String, long_string::read(input)?))),
        L::List | L::ListZiplist | L::Quicklist1 | L::Quicklist2 => (Kind::List, list(layout, input, limits.list)?),
        L::Set => (Kind::Set, plain_set(input, &limits.set)?),
        L::SetIntset | L::SetListpack => (Kind::Set, compact_set(layout, input, &limits.set)?),
        L::SortedSet | L::SortedSetWithTextScores => {
            (Kind::SortedSet, plain_sorted_set(layout, input, limits.sorted_set)?)
        }
        L::SortedSetZiplist | L::SortedSetListpack => {
            (Kind::SortedSet, compact_sorted_set(layout, input, limits.sorted_set)?)
        }
        L::Hash | L::HashWithDeadlines | L::PrereleaseHashWithDeadlines | L::ValkeyHashWithDeadlines => {
            (Kind::Hash, plain_hash(layout, input, &limits.hash)?)
        }
        L::HashZipmap
        | L::HashZiplist
        | L::HashListpack
        | L::HashListpackWithDeadlines
        | L::PrereleaseHashListpackWithDeadlines => (Kind::Hash, compact_hash(layout, input, &limits.hash)?),
        L::Stream1 | L::Stream2 | L::Stream3 | L::Stream4 | L::Stream5 => {
            (Kind::Stream, stream::decode(layout, input, limits.stream)?)
        }
        L::Array => (Kind::Array, array::decode(input, limits.array)?),
        L::Module => (Kind::Custom, Value::Boxed(module::decode(input)?)),
        L::PrereleaseModule => return Err(Fault::Module(ModuleId(input.length()?)).at(input.offset())),
    };
    let is_empty = matches!(&value, Value::Packed(bytes) if bytes.is_empty());
    Ok((!is_empty).then_some((kind, value)))
}

/// What is wrong with the contents of a container.
pub type Flaw = &'static str;

const DUPLICATE: Flaw = "a member that appears twice";

/// Reads the container that `layout` calls for, and shows `build` its elements.
pub fn with_elements<T>(
    layout: Layout,
    input: &mut Input,
    build: impl FnOnce(&[Element]) -> std::result::Result<T, Flaw>,
) -> Result<T> {
    let (parse, flaw): (Parser, Flaw) = match layout {
        Layout::HashZipmap => (compact::zipmap, "a bad zipmap"),
        Layout::SetIntset => (compact::intset, "a bad intset"),
        Layout::ListZiplist | Layout::SortedSetZiplist | Layout::HashZiplist | Layout::Quicklist1 => {
            (compact::ziplist, "a bad ziplist")
        }
        _ => (compact::listpack, "a bad listpack"),
    };
    let offset = input.offset();
    let container = input.string()?;
    parse(&container).ok_or(flaw).and_then(|elements| build(&elements)).map_err(|flaw| Fault::Corrupt(flaw).at(offset))
}

fn list(layout: Layout, input: &mut Input, limits: list::Limits) -> Result<Value> {
    const PLAIN_NODE: u64 = 1;
    const PACKED_NODE: u64 = 2;
    let mut list = List(Value::default());
    for _node in 0..if layout == Layout::ListZiplist { 1 } else { input.length()? } {
        let form = match layout {
            Layout::List => PLAIN_NODE,
            Layout::Quicklist2 => input.length()?,
            _ => PACKED_NODE,
        };
        match form {
            PLAIN_NODE => list.push(End::Back, &input.string()?, limits),
            PACKED_NODE => with_elements(layout, input, |elements| {
                for element in elements.iter() {
                    element.with_bytes(|bytes| list.push(End::Back, bytes, limits));
                }
                Ok(())
            })?,
            _ => return Err(input.corrupt("a list's node of unknown form")),
        }
    }
    Ok(list.0)
}

/// An empty set in the encoding that suits its members, so that a small one keeps their order.
fn set_for(count: usize, are_integers: bool, limits: &set::Limits) -> Set<Value> {
    let mut set = Set(Value::default());
    if count > 0 {
        set.reserve(count, if are_integers { b"0" } else { b"" }, limits);
    }
    set
}

fn plain_set(input: &mut Input, limits: &set::Limits) -> Result<Value> {
    let count = input.length()? as usize;
    let mut ahead = Input::new(input.rest(), 0);
    let are_integers = count <= limits.intset_entries
        && (0..count).all(|_| ahead.string().is_ok_and(|member| integer::parse(&member).is_some()));
    let mut set = set_for(count, are_integers, limits);
    for _ in 0..count {
        let is_new = set.insert(&input.string()?, limits);
        input.require(is_new, DUPLICATE)?;
    }
    Ok(set.0)
}

fn compact_set(layout: Layout, input: &mut Input, limits: &set::Limits) -> Result<Value> {
    with_elements(layout, input, |members| {
        let mut set = set_for(members.len(), layout == Layout::SetIntset, limits);
        let are_new = members.iter().all(|member| member.with_bytes(|member| set.insert(member, limits)));
        are_new.then_some(set.0).ok_or(DUPLICATE)
    })
}

struct SortedSetBuilder(SortedSet<Value>, sorted_set::Limits);

impl SortedSetBuilder {
    fn new(count: usize, limits: sorted_set::Limits) -> SortedSetBuilder {
        let mut set = SortedSet(Value::default());
        set.reserve(count, limits);
        SortedSetBuilder(set, limits)
    }

    fn add(&mut self, member: &[u8], score: Option<f64>) -> std::result::Result<(), Flaw> {
        let score = score.filter(|score| !score.is_nan()).ok_or("a score that is no number")?;
        matches!(self.0.insert(member, score, self.1), Change::Added).then_some(()).ok_or(DUPLICATE)
    }
}

fn plain_sorted_set(layout: Layout, input: &mut Input, limits: sorted_set::Limits) -> Result<Value> {
    let count = input.length()?;
    if count > sorted_set::MAX_MEMBERS as u64 {
        return Err(input.corrupt("a sorted set of too many members"));
    }
    let mut builder = SortedSetBuilder::new(count as usize, limits);
    for _ in 0..count {
        let member = input.string()?;
        let score =
            if layout == Layout::SortedSet { f64::from_le_bytes(input.array()?) } else { input.text_double()? };
        builder.add(&member, Some(score)).map_err(|flaw| input.corrupt(flaw))?;
    }
    Ok(builder.0.0)
}

fn compact_sorted_set(layout: Layout, input: &mut Input, limits: sorted_set::Limits) -> Result<Value> {
    with_elements(layout, input, |elements| {
        let (pairs, []) = elements.as_chunks() else { return Err("a member without a score") };
        let mut builder = SortedSetBuilder::new(pairs.len(), limits);
        for [member, score] in pairs {
            builder.add(member.bytes(&mut Buffer::new()), score.with_bytes(float::parse))?;
        }
        Ok(builder.0.0)
    })
}

fn hash_for(count: usize, limits: &hash::Limits) -> Hash<Value> {
    let mut hash = Hash(Value::default());
    if count > 0 {
        hash.reserve(count, limits);
    }
    hash
}

/// Valkey allows later expiry times than Redis does, so one beyond the year 4199 is brought forward.
fn field<'a>(name: &'a [u8], value: &'a [u8], deadline_ms: Option<u64>) -> Field<'a> {
    Field { name, value, deadline_ms: deadline_ms.map(|deadline_ms| deadline_ms.clamp(1, hash::MAX_DEADLINE_MS)) }
}

fn plain_hash(layout: Layout, input: &mut Input, limits: &hash::Limits) -> Result<Value> {
    let earliest_ms = if layout == Layout::HashWithDeadlines { input.time_ms()? as u64 } else { 1 };
    let count = input.length()?;
    let mut hash = hash_for(count as usize, limits);
    for _ in 0..count {
        let mut deadline_ms = None;
        if matches!(layout, Layout::HashWithDeadlines | Layout::PrereleaseHashWithDeadlines) {
            deadline_ms = input.length()?.checked_sub(1).map(|distance_ms| earliest_ms.saturating_add(distance_ms));
        }
        let name = input.string()?;
        let value = input.string()?;
        if layout == Layout::ValkeyHashWithDeadlines {
            deadline_ms = input.time_ms()?.try_into().ok();
        }
        input.require(hash.put(field(&name, &value, deadline_ms), limits), DUPLICATE)?;
    }
    Ok(hash.0)
}

/// A field is its name, its value, and in some layouts its expiry time or 0.
fn compact_hash(layout: Layout, input: &mut Input, limits: &hash::Limits) -> Result<Value> {
    let width = match layout {
        Layout::HashListpackWithDeadlines => input.time_ms().map(|_earliest| 3)?,
        Layout::PrereleaseHashListpackWithDeadlines => 3,
        _ => 2,
    };
    with_elements(layout, input, |elements| {
        let mut hash = hash_for(elements.len() / width, limits);
        for row in elements.chunks(width) {
            let deadline_ms = match *row {
                [_, _] if width == 2 => None,
                [_, _, Element::Integer(deadline_ms @ 0..)] => Some(deadline_ms as u64).filter(|_| deadline_ms > 0),
                _ => return Err("a field without its value or TTL"),
            };
            let mut name = Buffer::new();
            let mut value = Buffer::new();
            if !hash.put(field(row[0].bytes(&mut name), row[1].bytes(&mut value), deadline_ms), limits) {
                return Err(DUPLICATE);
            }
        }
        Ok(hash.0)
    })
}
