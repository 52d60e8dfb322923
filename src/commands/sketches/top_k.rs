//! Top-k sketches.

use super::*;
use crate::resp::integer;
use crate::types::sketches::TopK;

const MISSING: Error = Error::new("TopK: key does not exist");
const TAKEN: Error = Error::new("TopK: key already exists");

/// The gap is in Redis's text too.
const BAD_INCREMENT: &[u8] =
    b"TopK: increment must be an integer greater or equal to 0                            and smaller or equal to 100,000";

fn prefetch_item(entry: &Entry, args: Args, stage: usize, burst: &mut Burst) {
    prefetch(TopK::prefetch, entry, args, stage, burst);
}

command! {
    /// Creates a sketch that keeps the k most frequent items.
    "TOPK.RESERVE key k [width depth decay]", group = TopK, arity = -3, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE.reading())], run = reserve
}

fn reserve(call: &mut Call) -> Outcome {
    const BAD_DECAY: Error = Error::new("TopK: invalid decay value. must be '<= 1' & '> 0'");
    if !matches!(call.args.total(), 3 | 6) {
        return Err(Error::arity("topk.reserve"));
    }
    if call.keys.contains(call.args.word(1)) {
        return Err(TAKEN);
    }
    let mut args = call.args.from(2);
    let k = positive(&mut args, "TopK: invalid k")?;
    let (width, depth, decay) = match args.is_done() {
        true => (8, 7, 0.9),
        false => (
            positive(&mut args, "TopK: invalid width")?,
            positive(&mut args, "TopK: invalid depth")?,
            args.parse::<f64>().ok().filter(|&decay| decay > 0.0 && decay <= 1.0).ok_or(BAD_DECAY)?,
        ),
    };
    let (room, too_big) = (room(call), refused("ERR Insufficient memory to create topk data structure"));
    create(call, TAKEN, || TopK::new(k, width, depth, decay, &room).map_err(too_big))
}

command! {
    /// Counts items in a top-k sketch, and returns for each the item that it pushed out of the top, if any.
    "TOPK.ADD key item [item ...]", group = TopK, arity = -3, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading())], run = add, prefetch = prefetch_item
}

fn add(call: &mut Call) -> Outcome {
    let mut sketch = opened::<TopK>(call.keys, call.args, MISSING)?;
    let (value, items) = (sketch.value_mut(), call.args.from(2));
    call.reply.array(items.len());
    for item in items {
        call.reply.bulk_or_null(value.add(item, 1).as_deref());
    }
    sketch.changed(Event::NONE);
    Ok(())
}

command! {
    /// As TOPK.ADD, with an increment of up to 100,000 for each item.
    "TOPK.INCRBY key item increment [item increment ...]", group = TopK, arity = -4, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading())], run = incrby, prefetch = prefetch_item
}

/// An increment that is refused ends the reply, and those before it stay.
fn incrby(call: &mut Call) -> Outcome {
    if !call.args.total().is_multiple_of(2) {
        return Err(Error::arity("topk.incrby"));
    }
    let mut sketch = opened::<TopK>(call.keys, call.args, MISSING)?;
    let parse = |word| integer::parse(word).filter(|increment| (0..=100_000).contains(increment));
    let pairs = call.args.from(2).pairs().map_while(|(item, increment)| Some((item, parse(increment)? as u32)));
    let taken = fiber::stepping(pairs.clone()).count();
    let is_cut_short = 2 + 2 * taken < call.args.total();
    call.reply.array(taken + usize::from(is_cut_short));
    let value = sketch.value_mut();
    for (item, increment) in pairs {
        call.reply.bulk_or_null(value.add(item, increment).as_deref());
    }
    if is_cut_short {
        call.reply.error(BAD_INCREMENT);
    }
    if is_cut_short && taken > 0 {
        log_words(call.log, call.args, 2 + 2 * taken);
    }
    sketch.changed_if(taken > 0, Event::NONE);
    Ok(())
}

command! {
    /// Says of each item whether it is in the top of a top-k sketch.
    "TOPK.QUERY key item [item ...]", group = TopK, arity = -3, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = |call| reply_each(call, MISSING, |sketch: &TopK, item, reply| reply.boolean(sketch.contains(item)))
}

command! {
    /// Estimates the counts of items in a top-k sketch, which may be far too low.
    "TOPK.COUNT key item [item ...]", group = TopK, arity = -3, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = |call| reply_each(call, MISSING, |sketch: &TopK, item, reply| reply.integer(sketch.count(item).into()))
}

command! {
    /// Returns the top of a top-k sketch, most frequent first.
    "TOPK.LIST key [WITHCOUNT]", group = TopK, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)], run = list
}

fn list(call: &mut Call) -> Outcome {
    let (_, option): (Key, Option<&[u8]>) = call.args.parse()?;
    call.args.end().map_err(|_| Error::arity("topk.list"))?;
    if option.is_some_and(|word| !b"WITHCOUNT".get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word)))
    {
        return Err(Error::new("WITHCOUNT keyword expected"));
    }
    let sketch = existing::<TopK>(call.keys, call.args, MISSING)?;
    call.context.foresee(Effort::of(sketch.value().k(), sketch.value().top_bytes()).with_searching())?;
    let list = sketch.value().list();
    call.reply.stream();
    call.reply.array(if option.is_some() { 2 * list.len() } else { list.len() });
    for (item, count) in fiber::stepping(list.into_iter()) {
        call.reply.bulk(item);
        if option.is_some() {
            call.reply.integer(count.into());
        }
    }
    Ok(())
}

command! {
    /// Returns the k, width, depth and decay of a top-k sketch.
    "TOPK.INFO key", group = TopK, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = info
}

fn info(call: &mut Call) -> Outcome {
    let sketch = existing::<TopK>(call.keys, call.args, MISSING)?;
    let (sketch, (width, depth)) = (sketch.value(), sketch.value().dimensions());
    call.reply.map(4);
    reply_figures(call.reply, &[("k", sketch.k() as u64), ("width", width.into()), ("depth", depth.into())]);
    call.reply.status("decay");
    call.reply.double(sketch.decay());
    Ok(())
}
