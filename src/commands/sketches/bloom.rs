//! Bloom filters.

use super::*;
use crate::rdb::payload;
use crate::resp::float;
use crate::types::sketches::{Bloom, FormerBloom, Layered, Room, StandardBloom};

pub(super) const TOO_BIG: &str = "ERR Insufficient memory to create filter";

/// The filter, unless it is of the kind that only percore has.
pub(super) fn standard(filter: &Bloom) -> Result<&StandardBloom, Error> {
    match filter {
        Bloom::Standard(filter) => Ok(filter),
        Bloom::Former(_) => Err(Error::new("ERR this filter was made by percore 0.1: move it with DUMP and RESTORE")),
    }
}

/// How to make a filter.
#[derive(Clone, Copy)]
struct Shape {
    capacity: i64,
    error_rate: f64,
    expansion: i64,
    scales: bool,
}

impl Shape {
    /// percore 0.1 had no settings for it.
    #[inline]
    fn default_for(call: &Call) -> Shape {
        if is_of_first_release(call) {
            return Shape { capacity: 100, error_rate: 0.01, expansion: 2, scales: true };
        }
        let config = &call.rules.config;
        let expansion = config.bf_expansion_factor;
        Shape { capacity: config.bf_initial_size, error_rate: config.bf_error_rate, expansion, scales: expansion > 0 }
    }

    fn check(self) -> Outcome {
        if self.error_rate <= 0.0 || self.error_rate >= 1.0 {
            return Err(Error::new("ERR (0 < error rate range < 1) "));
        }
        if self.capacity < 1 { Err(Error::new("ERR (capacity should be larger than 0)")) } else { Ok(()) }
    }

    /// A master that runs Redis 8 takes an expansion of zero for `NONSCALING`.
    fn expand_by(&mut self, expansion: i64, is_applier: bool) -> Outcome {
        if expansion < 0 || (expansion == 0 && !is_applier) {
            return Err(Error::new("ERR expansion should be greater or equal to 1"));
        }
        self.expansion = expansion;
        self.scales = expansion > 0;
        Ok(())
    }

    /// Gives a new key its filter, and propagates that whole, so that no setting or release can change it on a replay.
    #[cold]
    fn build(self, filter: &mut Custom<Bloom, Write>, key: Key, room: Room, log: &mut Log, is_former: bool) -> Outcome {
        let (capacity, expansion) = (self.capacity as u64, self.scales.then_some(self.expansion as u64));
        if is_former {
            filter
                .set(Bloom::Former(FormerBloom::new(capacity, self.error_rate, expansion).map_err(refused(TOO_BIG))?));
            let payload = || payload::dump(Kind::Custom, filter.stored(), false);
            log.instead(|words| words.push(b"RESTORE").push(key).push(b"0").push(&payload()));
        } else {
            // A filter that never grows has an expansion in its saved form all the same.
            let expansion = expansion.map_or(2, |expansion| expansion.try_into().unwrap_or(u32::MAX));
            let new = StandardBloom::new(capacity, self.error_rate, expansion, self.scales, room)
                .map_err(refused(TOO_BIG))?;
            log.instead(|words| words.push(b"BF.LOADCHUNK").push(key).push(b"1").push(&new.header()));
            filter.set(Bloom::Standard(new));
        }
        Ok(())
    }
}

/// Whether a request that makes a filter is one of percore 0.1. That release left out the items which its hashes took
/// for duplicates, so other hashes would miss them. No later one passes such a request on as it came.
#[inline]
fn is_of_first_release(call: &Call) -> bool {
    call.is_replayed() && call.keys.shards().any(|shard| shard.follows_first_release)
}

fn prefetch_item(entry: &Entry, args: Args, stage: usize, burst: &mut Burst) {
    prefetch(Bloom::prefetch, entry, args, stage, burst);
}

command! {
    /// Creates a Bloom filter.
    "BF.RESERVE key error_rate capacity [EXPANSION expansion] [NONSCALING]", group = Bloom, arity = -4,
    flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE.reading())], run = reserve
}

fn reserve(call: &mut Call) -> Outcome {
    if call.args.total() > 7 {
        return Err(Error::arity("bf.reserve"));
    }
    let mut args = call.args.from(2);
    let mut shape = Shape::default_for(call);
    shape.error_rate = number(&mut args, "ERR bad error rate")?;
    shape.check()?;
    shape.capacity = number(&mut args, "ERR bad capacity")?;
    shape.check()?;
    let is_nonscaling = args.after("NONSCALING").is_some();
    match args.after("EXPANSION") {
        None => shape.scales &= !is_nonscaling,
        Some(rest) if rest.is_done() => return Err(Error::new("ERR no expansion")),
        Some(rest) if is_nonscaling && !(call.is_replayed() && rest.peek() == Some(b"0")) => {
            return Err(Error::new("Nonscaling filters cannot expand"));
        }
        Some(mut rest) => shape.expand_by(number(&mut rest, "ERR bad expansion")?, call.is_replayed())?,
    }
    let (key, room, is_former) = (call.args.word(1), room(call), is_of_first_release(call));
    let mut filter = call.keys.write_or_create::<Bloom>(key)?;
    if !filter.is_new() {
        return Err(ITEM_EXISTS);
    }
    shape.build(&mut filter, key, &room, call.log, is_former)?;
    filter.changed(Event::NONE);
    call.reply.ok();
    Ok(())
}

command! {
    /// Adds an item to a Bloom filter, and says whether it is new.
    "BF.ADD key item", group = Bloom, arity = 3, flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())],
    run = |call| add_items(call, 2, Some(Shape::default_for(call)), false), prefetch = prefetch_item
}

command! {
    /// Adds items to a Bloom filter, and says of each whether it is new.
    "BF.MADD key item [item ...]", group = Bloom, arity = -3, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading())], run = |call| add_items(call, 2, Some(Shape::default_for(call)), true)
}

command! {
    /// Adds items to a Bloom filter, with the settings for creating it.
    "BF.INSERT key [CAPACITY capacity] [ERROR error_rate] [EXPANSION expansion] [NOCREATE] [NONSCALING] ITEMS item [item ...]",
    group = Bloom, arity = -4, flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())], run = insert
}

/// An option is known by its first letters.
fn insert(call: &mut Call) -> Outcome {
    let mut args = call.args.from(2);
    let mut shape = Shape::default_for(call);
    let (mut creates, mut may_scale, mut expansion) = (true, true, None);
    loop {
        let option = args.next().ok_or_else(|| Error::arity("bf.insert"))?;
        match [0, 1, 2].map(|index| option.get(index).map_or(0, u8::to_ascii_uppercase)) {
            [b'C' | b'E' | b'I', ..] if args.is_done() => return Err(Error::arity("bf.insert")),
            [b'C', ..] => shape.capacity = number(&mut args, "Bad capacity")?,
            [b'E', b'R', _] => shape.error_rate = number(&mut args, "Bad error rate")?,
            [b'E', ..] => expansion = Some(number(&mut args, "Bad expansion")?),
            [b'N', _, b'C'] => creates = false,
            [b'N', ..] => may_scale = false,
            [b'I', ..] => break,
            _ => return Err(Error::new("Unknown argument received")),
        }
    }
    let expanded = expansion.map_or(Ok(()), |expansion| shape.expand_by(expansion, call.is_replayed()));
    expanded.and(shape.check()).or(Err(Error::new("Bad argument received")))?;
    shape.scales &= may_scale;
    add_items(call, args.index(), creates.then_some(shape), true)
}

/// Adds the words from `first_item` on. An item that is refused ends the reply, and those before it stay.
#[inline]
fn add_items(call: &mut Call, first_item: usize, shape: Option<Shape>, is_array: bool) -> Outcome {
    let (room, is_applier, is_former) = (room(call), call.is_replayed(), is_of_first_release(call));
    let mut filter = call.keys.write_or_create::<Bloom>(call.args.word(1))?;
    let is_new = filter.is_new();
    if is_new {
        let shape = shape.ok_or(NOT_FOUND)?;
        shape.build(&mut filter, call.args.word(1), &room, call.log, is_former)?;
    }
    let start = call.reply.mark();
    let value = filter.value_mut();
    let (mut taken, mut has_changed) = (0, false);
    let refusal = call.args.from(first_item).try_for_each(|item| {
        let is_new = value.insert(item, &room)?;
        has_changed |= is_new;
        taken += 1;
        call.reply.boolean(is_new);
        Ok(())
    });
    filter.changed_if(has_changed, Event::NONE);
    // A replica may have room for an item that was refused here.
    if has_changed && (is_new || refusal.is_err()) {
        log_words(call.log, call.args, first_item + taken);
    }
    if is_array {
        call.reply.prepend(start, |reply| reply.array(taken + usize::from(refusal.is_err())));
    }
    let error = match refusal {
        Ok(()) => return Ok(()),
        Err(Refusal::Full) => Error::new("ERR non scaling filter is full"),
        Err(refusal) => refused("ERR problem inserting into filter")(refusal),
    };
    // Redis passes on even a request that a full filter has refused.
    if is_array || (is_applier && refusal == Err(Refusal::Full)) {
        call.reply.error(error.text());
        return Ok(());
    }
    Err(error)
}

command! {
    /// Says whether an item may be in a Bloom filter.
    "BF.EXISTS key item", group = Bloom, arity = 3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| reply_membership(call, false, Bloom::contains), prefetch = prefetch_item
}

command! {
    /// Says of several items whether each may be in a Bloom filter.
    "BF.MEXISTS key item [item ...]", group = Bloom, arity = -3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| reply_membership(call, true, Bloom::contains)
}

command! {
    /// Returns how many of the items added to a Bloom filter were new.
    "BF.CARD key", group = Bloom, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = card
}

fn card(call: &mut Call) -> Outcome {
    let filter = call.keys.read::<Bloom>(call.args.parse()?)?;
    call.reply.integer(filter.map_or(0, |filter| filter.value().facts().items as i64));
    Ok(())
}

command! {
    /// Describes a Bloom filter.
    "BF.INFO key [CAPACITY | SIZE | FILTERS | ITEMS | EXPANSION]", group = Bloom, arity = -2, flags = [ReadOnly, Fast],
    keys = [key_at(1, READ)], run = info
}

fn info(call: &mut Call) -> Outcome {
    let (_, wanted): (Key, Option<Keyword>) = call.args.parse()?;
    call.args.end().map_err(|_| Error::arity("bf.info"))?;
    let facts = existing::<Bloom>(call.keys, call.args, NOT_FOUND)?.value().facts();
    let mut facts = vec![
        ("CAPACITY", "Capacity", Some(facts.capacity)),
        ("SIZE", "Size", Some(facts.size_bytes)),
        ("FILTERS", "Number of filters", Some(facts.layers)),
        ("ITEMS", "Number of items inserted", Some(facts.items)),
        ("EXPANSION", "Expansion rate", facts.expansion),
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

command! {
    /// Describes each layer of a Bloom filter.
    "BF.DEBUG key", group = Bloom, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = debug
}

fn debug(call: &mut Call) -> Outcome {
    let filter = existing::<Bloom>(call.keys, call.args, NOT_FOUND)?;
    let filter = standard(filter.value())?;
    call.reply.array(1 + filter.layer_figures().len());
    call.reply.bulk(spell_figures(&[("size", filter.items())]));
    for (figures, error_rate) in filter.layer_figures() {
        let mut line = format!("{} ratio:", spell_figures(&figures)).into_bytes();
        float::write_digits(error_rate, 6, &mut line);
        call.reply.bulk(line);
    }
    Ok(())
}
