//! Cuckoo filters.

use std::ops::RangeInclusive;

use super::*;
use crate::config::Config;
use crate::types::sketches::{Cuckoo, CuckooShape, Layered, Room};

const TOO_SMALL: Error = Error::new("Capacity must be at least (BucketSize * 2)");

fn shape_from_settings(config: &Config, capacity: u64) -> CuckooShape {
    CuckooShape::new(capacity, config.cf_bucket_size, config.cf_max_iterations, config.cf_expansion_factor)
}

fn build(shape: CuckooShape, room: Room) -> Result<Cuckoo, Error> {
    Cuckoo::new(shape, room).map_err(refused(bloom::TOO_BIG))
}

/// Propagates the making of a filter in full, since the settings may differ where it is replayed.
fn log_shape(log: &mut Log, key: Key, shape: CuckooShape) {
    log.instead(|words| {
        words.push(b"CF.RESERVE").push(key).number(shape.buckets * u64::from(shape.bucket_size));
        words.push(b"BUCKETSIZE").number(shape.bucket_size).push(b"MAXITERATIONS").number(shape.max_iterations);
        words.push(b"EXPANSION").number(shape.expansion)
    });
}

fn prefetch_item(entry: &Entry, args: Args, stage: usize, burst: &mut Burst) {
    prefetch(Cuckoo::prefetch, entry, args, stage, burst);
}

command! {
    /// Creates a cuckoo filter.
    "CF.RESERVE key capacity [BUCKETSIZE size] [MAXITERATIONS count] [EXPANSION expansion]", group = Cuckoo, arity = -3,
    flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE.reading())], run = reserve
}

fn reserve(call: &mut Call) -> Outcome {
    if call.args.total().is_multiple_of(2) {
        return Err(Error::arity("cf.reserve"));
    }
    let mut args = call.args.from(2);
    let config = &call.rules.config;
    let capacity: i64 = number(&mut args, "Bad capacity")?;
    let max_iterations = option(args, "MAXITERATIONS", 1..=65535)?.unwrap_or(config.cf_max_iterations);
    let bucket_size = option(args, "BUCKETSIZE", 1..=255)?.map_or(config.cf_bucket_size, |size| size as u8);
    let expansion = option(args, "EXPANSION", 0..=32768)?.unwrap_or(config.cf_expansion_factor);
    if capacity < 2 * i64::from(bucket_size) {
        return Err(TOO_SMALL);
    }
    let shape = CuckooShape::new(capacity as u64, bucket_size, max_iterations, expansion);
    let room = room(call);
    create(call, ITEM_EXISTS, || build(shape, &room))?;
    log_shape(call.log, call.args.word(1), shape);
    Ok(())
}

fn option(options: Args, name: &str, range: RangeInclusive<u16>) -> Result<Option<u16>, Error> {
    let Some(mut rest) = options.after(name) else { return Ok(None) };
    let value: i64 = rest.parse().map_err(|_| format!("Couldn't parse {name}"))?;
    let complaint =
        || format!("{name}: value must be an integer between {} and {}, inclusive.", range.start(), range.end());
    Ok(Some(value.try_into().ok().filter(|value| range.contains(value)).ok_or_else(complaint)?))
}

/// What a request to add items asks for.
#[derive(Clone, Copy)]
struct Insertion {
    only_if_new: bool,
    is_array: bool,
    creates: bool,
    capacity: Option<u64>,
    first_item: usize,
}

impl Insertion {
    const ONE: Insertion =
        Insertion { only_if_new: false, is_array: false, creates: true, capacity: None, first_item: 2 };

    fn reply(self, reply: &mut Replies, outcome: Result<bool, Refusal>) {
        match outcome {
            Ok(is_added) if self.is_array && self.only_if_new => reply.flag(is_added),
            Ok(is_added) => reply.boolean(is_added),
            Err(_) if reply.is_resp3() && !self.only_if_new => reply.boolean(false),
            Err(_) => reply.integer(-1),
        }
    }
}

command! {
    /// Adds an item to a cuckoo filter, even if it is there already.
    "CF.ADD key item", group = Cuckoo, arity = 3, flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())],
    run = |call| add_items(call, Insertion::ONE), prefetch = prefetch_item
}

command! {
    /// Adds an item to a cuckoo filter unless it may be there, and says whether it did.
    "CF.ADDNX key item", group = Cuckoo, arity = 3, flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())],
    run = |call| add_items(call, Insertion { only_if_new: true, ..Insertion::ONE }), prefetch = prefetch_item
}

command! {
    /// Adds items to a cuckoo filter, with the capacity for creating it.
    "CF.INSERT key [CAPACITY capacity] [NOCREATE] ITEMS item [item ...]", group = Cuckoo, arity = -4,
    flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())], run = |call| insert(call, false, "cf.insert")
}

command! {
    /// As CF.INSERT, but leaves out the items that may be there.
    "CF.INSERTNX key [CAPACITY capacity] [NOCREATE] ITEMS item [item ...]", group = Cuckoo, arity = -4,
    flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())], run = |call| insert(call, true, "cf.insertnx")
}

/// An option is known by its first letter.
fn insert(call: &mut Call, only_if_new: bool, name: &str) -> Outcome {
    let mut args = call.args.from(2);
    let mut insertion = Insertion { only_if_new, is_array: true, ..Insertion::ONE };
    let least_capacity = 2 * if call.is_replayed() { 1 } else { i64::from(call.rules.config.cf_bucket_size) };
    loop {
        match args.next().ok_or_else(|| Error::arity(name))?.first().map(u8::to_ascii_uppercase) {
            Some(b'C' | b'I') if args.is_done() => return Err(Error::arity(name)),
            Some(b'C') => match number::<i64>(&mut args, "Bad capacity")? {
                capacity if capacity < least_capacity => return Err(TOO_SMALL),
                capacity => insertion.capacity = Some(capacity as u64),
            },
            Some(b'N') => insertion.creates = false,
            Some(b'I') => return add_items(call, Insertion { first_item: args.index(), ..insertion }),
            _ => return Err(Error::new("Unknown argument received")),
        }
    }
}

#[inline]
fn add_items(call: &mut Call, insertion: Insertion) -> Outcome {
    let (room, config) = (room(call), &call.rules.config);
    let max_layers = if call.is_replayed() { u64::MAX } else { config.cf_max_expansions };
    let mut filter = call.keys.write_or_create::<Cuckoo>(call.args.word(1))?;
    let is_new = filter.is_new();
    if is_new && !insertion.creates {
        return Err(NOT_FOUND);
    }
    if (if is_new { 1 } else { filter.value().layer_count() }) >= max_layers {
        return Err(Error::new("Maximum expansions reached"));
    }
    if is_new {
        let capacity = insertion.capacity.unwrap_or(config.cf_initial_size).max(2 * u64::from(config.cf_bucket_size));
        let shape = shape_from_settings(config, capacity);
        filter.set(build(shape, &room)?);
        log_shape(call.log, call.args.word(1), shape);
    }
    let items = call.args.from(insertion.first_item);
    if insertion.is_array {
        call.reply.array(items.len());
    }
    let value = filter.value_mut();
    let (mut tried, mut has_changed, mut outcome) = (0, false, Ok(false));
    for item in items {
        // A replica may have room for what is refused here, so it is sent only the items before the first of those.
        if outcome != Err(Refusal::NoRoom) {
            outcome = value.insert(item, insertion.only_if_new, &room);
            tried += usize::from(outcome != Err(Refusal::NoRoom));
            has_changed |= outcome == Ok(true);
        }
        insertion.reply(call.reply, outcome);
    }
    filter.changed_if(has_changed, Event::NONE);
    if has_changed && (is_new || tried < items.len()) {
        log_words(call.log, call.args, insertion.first_item + tried);
    }
    match outcome {
        Err(Refusal::Full) if !insertion.is_array => Err(Error::new("Filter is full")),
        Err(refusal) if !insertion.is_array => Err(refused("ERR Insufficient memory")(refusal)),
        _ => Ok(()),
    }
}

command! {
    /// Says whether an item may be in a cuckoo filter.
    "CF.EXISTS key item", group = Cuckoo, arity = 3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| reply_membership(call, false, Cuckoo::contains), prefetch = prefetch_item
}

command! {
    /// Says of several items whether each may be in a cuckoo filter.
    "CF.MEXISTS key item [item ...]", group = Cuckoo, arity = -3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| reply_membership(call, true, Cuckoo::contains)
}

command! {
    /// Estimates how many times an item is in a cuckoo filter.
    "CF.COUNT key item", group = Cuckoo, arity = 3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = count,
    prefetch = prefetch_item
}

fn count(call: &mut Call) -> Outcome {
    let (key, item) = call.args.parse()?;
    let filter = call.keys.read::<Cuckoo>(key).unwrap_or(None);
    call.reply.count(filter.map_or(0, |filter| filter.value().count(item)));
    Ok(())
}

command! {
    /// Deletes an item from a cuckoo filter once, and says whether it was found.
    "CF.DEL key item", group = Cuckoo, arity = 3, flags = [Write, Fast], keys = [key_at(1, DELETE.reading())], run = del,
    prefetch = prefetch_item
}

fn del(call: &mut Call) -> Outcome {
    let (key, item) = call.args.parse()?;
    let mut filter = call.keys.write::<Cuckoo>(key).unwrap_or(None).ok_or(Error::new("Not found"))?;
    let was_found = filter.value_mut().remove(item);
    filter.changed_if(was_found, Event::NONE);
    call.reply.boolean(was_found);
    Ok(())
}

command! {
    /// Moves a cuckoo filter's items into its older layers, and drops those that this empties.
    "CF.COMPACT key", group = Cuckoo, arity = 2, flags = [Write], keys = [key_at(1, UPDATE)], run = compact
}

fn compact(call: &mut Call) -> Outcome {
    let filter = call.keys.write::<Cuckoo>(call.args.parse()?).unwrap_or(None);
    let mut filter = filter.ok_or(Error::new("Cuckoo filter was not found"))?;
    filter.value_mut().compact(true);
    filter.changed(Event::NONE);
    call.reply.ok();
    Ok(())
}

command! {
    /// Describes a cuckoo filter.
    "CF.INFO key", group = Cuckoo, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = info
}

fn info(call: &mut Call) -> Outcome {
    let filter = existing::<Cuckoo>(call.keys, call.args, NOT_FOUND)?;
    let (filter, shape) = (filter.value(), filter.value().shape());
    let figures = [
        // With what Redis adds for the filter and for each layer.
        ("Size", filter.size_bytes() + 40 + 16 * filter.layer_count()),
        ("Number of buckets", shape.buckets),
        ("Number of filters", filter.layer_count()),
        ("Number of items inserted", filter.items()),
        ("Number of items deleted", filter.deletions()),
        ("Bucket size", shape.bucket_size.into()),
        ("Expansion rate", shape.expansion.into()),
        ("Max iterations", shape.max_iterations.into()),
    ];
    call.reply.map(figures.len());
    reply_figures(call.reply, &figures);
    Ok(())
}

command! {
    /// Describes a cuckoo filter in one line.
    "CF.DEBUG key", group = Cuckoo, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = debug
}

fn debug(call: &mut Call) -> Outcome {
    let filter = existing::<Cuckoo>(call.keys, call.args, NOT_FOUND)?;
    let (filter, shape) = (filter.value(), filter.value().shape());
    call.reply.bulk(spell_figures(&[
        ("bktsize", shape.bucket_size.into()),
        ("buckets", shape.buckets),
        ("items", filter.items()),
        ("deletes", filter.deletions()),
        ("filters", filter.layer_count()),
        ("max_iterations", shape.max_iterations.into()),
        ("expansion", shape.expansion.into()),
    ]));
    Ok(())
}
