//! The commands that read a vector set without searching it.

use std::ops::{Bound, RangeBounds};

use super::similarity;
use crate::commands::prelude::*;
use crate::commands::sampling::{Population, Sample};
use crate::keyspace::Keys;
use crate::types::vector_set::{Quantization, Slot, VectorSet};

/// The set at the request's key.
fn open<'k>(keys: &'k mut Keys, args: Args) -> Result<Option<&'k VectorSet>, Error> {
    Ok(keys.read::<VectorSet>(args.from(1).parse()?)?.map(|set| set.into_value()))
}

/// The same, and the slot of the element that follows the key.
fn open_element<'k>(keys: &'k mut Keys, args: Args) -> Result<Option<(&'k VectorSet, Slot)>, Error> {
    Ok(open(keys, args)?.and_then(|set| Some((set, set.members().find(args.word(2))?))))
}

command! {
    /// Returns the number of elements in a vector set.
    "VCARD key", group = VectorSet, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = vcard
}

fn vcard(call: &mut Call) -> Outcome {
    call.reply.count(open(call.keys, call.args)?.map_or(0, |set| set.members().count()));
    Ok(())
}

command! {
    /// Returns the dimension of the vectors in a vector set, after any reduction.
    "VDIM key", group = VectorSet, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = vdim
}

fn vdim(call: &mut Call) -> Outcome {
    let set = open(call.keys, call.args)?.ok_or(Error::new("ERR key does not exist"))?;
    call.reply.count(set.encoding().dimension);
    Ok(())
}

command! {
    /// Describes a vector set.
    "VINFO key", group = VectorSet, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = vinfo
}

fn vinfo(call: &mut Call) -> Outcome {
    let Some(set) = open(call.keys, call.args)? else {
        call.reply.null_array();
        return Ok(());
    };
    let numbers = [
        ("hnsw-m", set.degree()),
        ("vector-dim", set.encoding().dimension),
        ("projection-input-dim", set.projection().map_or(0, |projection| projection.inputs())),
        ("size", set.members().count()),
        ("max-level", set.top_layer().into()),
        ("attributes-count", set.members().with_attributes()),
        ("vset-uid", set.id() as usize),
        ("hnsw-max-node-uid", set.insertions() as usize),
    ];
    call.reply.map(1 + numbers.len());
    call.reply.status("quant-type");
    call.reply.status(set.encoding().quantization.name());
    for (name, number) in numbers {
        call.reply.status(name);
        call.reply.count(number);
    }
    Ok(())
}

command! {
    /// Says whether a vector set has an element.
    "VISMEMBER key element", group = VectorSet, arity = 3, flags = [ReadOnly], keys = [key_at(1, READ)], run = vismember
}

fn vismember(call: &mut Call) -> Outcome {
    call.reply.boolean(open_element(call.keys, call.args)?.is_some());
    Ok(())
}

command! {
    /// Returns the JSON attributes of an element of a vector set.
    "VGETATTR key element", group = VectorSet, arity = 3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = vgetattr
}

fn vgetattr(call: &mut Call) -> Outcome {
    let attributes = open_element(call.keys, call.args)?.and_then(|(set, slot)| set.members().attributes(slot));
    call.context.foresee(Effort::of(1, attributes.map_or(0, <[u8]>::len)))?;
    call.reply.stream();
    call.reply.bulk_or_null(attributes);
    Ok(())
}

command! {
    /// Returns about the vector that an element was given, or exactly what is stored for it.
    "VEMB key element [RAW]", group = VectorSet, arity = -3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = vemb
}

fn vemb(call: &mut Call) -> Outcome {
    if !call.args.from(3).all(|option| option.eq_ignore_ascii_case(b"RAW")) {
        return Err(Error::new("ERR invalid option"));
    }
    let Some((set, slot)) = open_element(call.keys, call.args)? else {
        call.reply.null();
        return Ok(());
    };
    let (encoding, vector) = (set.encoding(), set.vector(slot));
    if call.args.total() > 3 {
        let has_range = encoding.quantization == Quantization::Bytes;
        call.reply.array(if has_range { 4 } else { 3 });
        call.reply.status(encoding.quantization.name());
        call.reply.bulk(vector.components);
        call.reply.double(vector.length.into());
        if has_range {
            call.reply.double(vector.range.into());
        }
        return Ok(());
    }
    call.context.foresee(Effort::of(encoding.dimension, 0).with_searching())?;
    call.reply.array(encoding.dimension);
    for value in fiber::stepping(encoding.decode(vector).into_iter()) {
        call.reply.double(value.into());
    }
    Ok(())
}

command! {
    /// Returns an element's neighbours in each layer of a vector set's graph, from the top down.
    "VLINKS key element [WITHSCORES]", group = VectorSet, arity = -3, flags = [ReadOnly, Fast],
    keys = [key_at(1, READ)], run = vlinks
}

fn vlinks(call: &mut Call) -> Outcome {
    let mut options = call.args.from(3);
    let with_scores = options.keyword("WITHSCORES");
    options.end().map_err(|_| call.command.wrong_arity())?;
    let Some((set, slot)) = open_element(call.keys, call.args)? else {
        call.reply.null();
        return Ok(());
    };
    let links = 2 * set.degree();
    let bytes_each = set.vector(slot).components.len() + set.members().mean_name_bytes();
    call.context.foresee(Effort::of(links, links * bytes_each))?;
    let level = set.level(slot);
    call.reply.array(usize::from(level) + 1);
    for layer in (0..=level).rev() {
        let neighbours = set.neighbours(layer, slot);
        if with_scores {
            call.reply.map(neighbours.len());
        } else {
            call.reply.array(neighbours.len());
        }
        for near in fiber::stepping(neighbours.into_iter()) {
            call.reply.bulk(set.members().name(near.slot()));
            if with_scores {
                call.reply.double((similarity(near.distance()) as f32).into());
            }
        }
    }
    Ok(())
}

command! {
    /// Returns elements of a vector set at random. A negative count allows repeats.
    "VRANDMEMBER key [count]", group = VectorSet, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = vrandmember
}

fn vrandmember(call: &mut Call) -> Outcome {
    if call.args.total() > 3 {
        return Err(call.command.wrong_arity());
    }
    let count: Option<i64> = call.args.from(2).parse().or(Err(Error::new("ERR COUNT value is not an integer")))?;
    let sample = count.map(|_| Sample::parse(call, None)).transpose()?;
    // Redis does not look at the key if nothing is wanted.
    let stored = if count == Some(0) { None } else { call.keys.read::<VectorSet>(call.args.parse()?)? };
    match (sample, stored) {
        (None, None) => call.reply.null(),
        (Some(_), None) => call.reply.array(0),
        (sample, Some(set)) => {
            let members = set.value().members();
            let len = members.count();
            let any = || fastrand::u32(..len as Slot);
            let write = |reply: &mut Replies, slot| reply.bulk(members.name(slot));
            let Some(sample) = sample else {
                write(call.reply, any());
                return Ok(());
            };
            call.context.foresee(sample.effort(set.stored(), len))?;
            let population = Population { len, all: fiber::stepping(0..len as Slot), any };
            sample.reply(call.reply, population, |slot| slot, write)?;
        }
    }
    Ok(())
}

command! {
    /// Returns the elements of a vector set whose names are in a range, in the order of their bytes.
    "VRANGE key start end [count]", group = VectorSet, arity = -4, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = vrange
}

fn vrange(call: &mut Call) -> Outcome {
    if call.args.total() > 5 {
        return Err(call.command.wrong_arity());
    }
    let count: Option<i64> = call.args.from(4).parse().or(Err(Error::new("ERR invalid COUNT value")))?;
    let count = count.and_then(|count| usize::try_from(count).ok()).unwrap_or(usize::MAX);
    let (start, end) = (call.args.word(2), call.args.word(3));
    let from = parse_bound(start).ok_or(Error::new("ERR invalid start range format"))?;
    let to = parse_bound(end).ok_or(Error::new("ERR invalid end range format"))?;
    if start == b"+" || end == b"-" {
        return Err(Error::new("ERR '-' can only be used as first argument, '+' only as second"));
    }
    let Some(set) = open(call.keys, call.args)? else {
        call.reply.array(0);
        return Ok(());
    };
    let names = || {
        let names = set.members().names_from(&start[1..]).skip_while(|name| from == Bound::Excluded(name));
        names.take_while(|name| RangeBounds::<[u8]>::contains(&(from, to), *name)).take(count)
    };
    call.context.reply_uncounted(call.reply, Replies::array, names, Replies::bulk)
}

fn parse_bound(word: &[u8]) -> Option<Bound<&[u8]>> {
    match word {
        b"-" | b"+" => Some(Bound::Unbounded),
        [b'[', name @ ..] if !name.is_empty() => Some(Bound::Included(name)),
        [b'(', name @ ..] if !name.is_empty() => Some(Bound::Excluded(name)),
        _ => None,
    }
}
