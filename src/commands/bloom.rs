//! Bloom filters, with RedisBloom's commands and errors.

use super::prelude::*;
use crate::types::bloom::{Bloom, Refusal};

const NOT_FOUND: Error = Error::new("ERR not found");

/// How to make a filter.
#[derive(Clone, Copy)]
struct Shape {
    capacity: i64,
    error_rate: f64,
    expansion: i64,
    scales: bool,
}

impl Shape {
    const DEFAULT: Shape = Shape { capacity: 100, error_rate: 0.01, expansion: 2, scales: true };

    fn check(self) -> Result<Shape, Error> {
        let complaint = match self {
            Shape { error_rate, .. } if error_rate <= 0.0 || error_rate >= 1.0 => "ERR (0 < error rate range < 1) ",
            Shape { capacity: ..1, .. } => "ERR (capacity should be larger than 0)",
            Shape { expansion: ..1, .. } => "ERR expansion should be greater or equal to 1",
            _ => return Ok(self),
        };
        Err(Error::new(complaint))
    }

    fn build(self) -> Result<Bloom, Error> {
        Bloom::new(self.capacity as u64, self.error_rate, self.scales.then_some(self.expansion as u64))
            .or(Err(Error::new("ERR Insufficient memory to create filter")))
    }
}

command! {
    /// Creates a Bloom filter.
    "BF.RESERVE key error_rate capacity [EXPANSION expansion] [NONSCALING]", group = Bloom, arity = -4,
    flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE.reading())], run = reserve
}

fn reserve(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let error_rate = call.args.parse().or(Err(Error::new("ERR bad error rate")))?;
    let capacity = call.args.parse().or(Err(Error::new("ERR bad capacity")))?;
    let mut shape = Shape { capacity, error_rate, ..Shape::DEFAULT }.check()?;
    let mut has_expansion = false;
    while let Some(option) = call.args.option() {
        match option.as_str() {
            "NONSCALING" => shape.scales = false,
            "EXPANSION" if call.args.is_done() => return Err(Error::new("ERR no expansion")),
            "EXPANSION" => {
                shape.expansion = call.args.parse().or(Err(Error::new("ERR bad expansion")))?;
                has_expansion = true;
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    if has_expansion && !shape.scales {
        return Err(Error::new("Nonscaling filters cannot expand"));
    }
    let shape = shape.check()?;
    let mut filter = call.keys.write_or_create::<Bloom>(key)?;
    if !filter.is_new() {
        return Err(Error::new("ERR item exists"));
    }
    filter.set(shape.build()?);
    filter.changed(Event::NONE);
    call.reply.ok();
    Ok(())
}

command! {
    /// Adds an item to a Bloom filter, and says whether it is new.
    "BF.ADD key item", group = Bloom, arity = 3, flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())],
    run = |call| add_items(call, 2, Some(Shape::DEFAULT), false)
}

command! {
    /// Adds items to a Bloom filter, and says of each whether it is new.
    "BF.MADD key item [item ...]", group = Bloom, arity = -3, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading())], run = |call| add_items(call, 2, Some(Shape::DEFAULT), true)
}

command! {
    /// Adds items to a Bloom filter, with the settings for creating it.
    "BF.INSERT key [CAPACITY capacity] [ERROR error_rate] [EXPANSION expansion] [NOCREATE] [NONSCALING] ITEMS item [item ...]",
    group = Bloom, arity = -4, flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())], run = insert
}

fn insert(call: &mut Call) -> Outcome {
    let mut args = call.args.from(2);
    let mut shape = Shape::DEFAULT;
    let mut creates = true;
    loop {
        let option = args.option().filter(|_| !args.is_done()).ok_or_else(|| Error::arity("bf.insert"))?;
        match option.as_str() {
            "CAPACITY" => shape.capacity = args.parse().or(Err(Error::new("Bad capacity")))?,
            "ERROR" => shape.error_rate = args.parse().or(Err(Error::new("Bad error rate")))?,
            "EXPANSION" => shape.expansion = args.parse().or(Err(Error::new("Bad expansion")))?,
            "NOCREATE" => creates = false,
            "NONSCALING" => shape.scales = false,
            "ITEMS" => break,
            _ => return Err(Error::new("Unknown argument received")),
        }
    }
    let shape = shape.check().or(Err(Error::new("Bad argument received")))?;
    add_items(call, args.index(), creates.then_some(shape), true)
}

/// Adds the words from `first_item` on. An item that is refused ends the reply, and those before it stay.
fn add_items(call: &mut Call, first_item: usize, shape: Option<Shape>, is_array: bool) -> Outcome {
    let mut filter = call.keys.write_or_create::<Bloom>(call.args.word(1))?;
    if filter.is_new() {
        filter.set(shape.ok_or(NOT_FOUND)?.build()?);
    }
    let start = call.reply.mark();
    let mut answers = 0;
    let mut has_changed = false;
    for item in call.args.from(first_item) {
        answers += 1;
        let error = match filter.value_mut().insert(item) {
            Ok(is_new) => {
                has_changed |= is_new;
                call.reply.boolean(is_new);
                continue;
            }
            Err(Refusal::Full) => Error::new("ERR non scaling filter is full"),
            Err(Refusal::TooBig) => Error::new("ERR problem inserting into filter"),
        };
        if !is_array {
            filter.unchanged();
            return Err(error);
        }
        call.reply.error(error.text());
        break;
    }
    if is_array {
        call.reply.prepend(start, |reply| reply.array(answers));
    }
    filter.changed_if(has_changed, Event::NONE);
    Ok(())
}

command! {
    /// Says whether an item may be in a Bloom filter.
    "BF.EXISTS key item", group = Bloom, arity = 3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = exists
}

command! {
    /// Says of several items whether each may be in a Bloom filter.
    "BF.MEXISTS key item [item ...]", group = Bloom, arity = -3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = mexists
}

fn mexists(call: &mut Call) -> Outcome {
    call.reply.array(call.args.len() - 1);
    exists(call)
}

/// A key of another type holds no item, and is no error.
fn exists(call: &mut Call) -> Outcome {
    let filter = call.keys.read::<Bloom>(call.args.parse()?).unwrap_or(None);
    for item in call.args {
        call.reply.boolean(filter.as_ref().is_some_and(|filter| filter.value().contains(item)));
    }
    Ok(())
}

command! {
    /// Returns how many of the items added to a Bloom filter were new.
    "BF.CARD key", group = Bloom, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = card
}

fn card(call: &mut Call) -> Outcome {
    let filter = call.keys.read::<Bloom>(call.args.parse()?)?;
    call.reply.integer(filter.map_or(0, |filter| filter.value().items() as i64));
    Ok(())
}

command! {
    /// Describes a Bloom filter.
    "BF.INFO key [CAPACITY | SIZE | FILTERS | ITEMS | EXPANSION]", group = Bloom, arity = -2, flags = [ReadOnly, Fast],
    keys = [key_at(1, READ)], run = info
}

fn info(call: &mut Call) -> Outcome {
    let (key, wanted): (Key, Option<Keyword>) = call.args.parse()?;
    call.args.end().map_err(|_| Error::arity("bf.info"))?;
    let filter = call.keys.read::<Bloom>(key)?.ok_or(NOT_FOUND)?;
    let filter = filter.value();
    let mut facts = vec![
        ("CAPACITY", "Capacity", Some(filter.capacity())),
        ("SIZE", "Size", Some(filter.size_bytes())),
        ("FILTERS", "Number of filters", Some(filter.layer_count() as u64)),
        ("ITEMS", "Number of items inserted", Some(filter.items())),
        ("EXPANSION", "Expansion rate", filter.expansion()),
    ];
    facts.retain(|fact| wanted.is_none_or(|wanted| wanted.as_str() == fact.0));
    let has_names = wanted.is_none() || call.reply.is_resp3();
    match facts.len() {
        0 => return Err(Error::new("Invalid information value")),
        len if has_names => call.reply.map(len),
        len => call.reply.array(len),
    }
    for (_, name, number) in facts {
        if has_names {
            call.reply.status(name);
        }
        match number {
            Some(number) => call.reply.integer(number as i64),
            None => call.reply.null(),
        }
    }
    Ok(())
}
