//! Count-min sketches.

use super::*;
use crate::types::sketches::CountMin;

const MISSING: Error = Error::new("CMS: key does not exist");
const TAKEN: Error = Error::new("CMS: key already exists");

fn prefetch_item(entry: &Entry, args: Args, stage: usize, burst: &mut Burst) {
    prefetch(CountMin::prefetch, entry, args, stage, burst);
}

command! {
    /// Creates a count-min sketch of so many counters.
    "CMS.INITBYDIM key width depth", group = CountMin, arity = 4, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE.reading())], run = |call| init(call, given_dimensions)
}

command! {
    /// Creates a count-min sketch that errs by a fraction of the total, and by more only with some probability.
    "CMS.INITBYPROB key error probability", group = CountMin, arity = 4, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE.reading())], run = |call| init(call, needed_dimensions)
}

fn given_dimensions(mut args: Args) -> Result<(u64, u64), Error> {
    Ok((positive(&mut args, "CMS: invalid width")?, positive(&mut args, "CMS: invalid depth")?))
}

fn needed_dimensions(mut args: Args) -> Result<(u64, u64), Error> {
    let mut fraction = |text| args.parse::<f64>().ok().filter(|&it| it > 0.0 && it < 1.0).ok_or(Error::new(text));
    let (error, probability) = (fraction("CMS: invalid overestimation value")?, fraction("CMS: invalid prob value")?);
    // In single precision, as in Redis, since sketches merge only if their sizes agree.
    let depth = ((probability as f32).log10() / 0.5f32.log10()).ceil();
    if depth < 1.0 || depth.is_infinite() {
        return Err(Error::new("CMS: invalid init arguments"));
    }
    Ok(((2.0 / error).ceil() as u64, depth as u64))
}

fn init(call: &mut Call, dimensions: fn(Args) -> Result<(u64, u64), Error>) -> Outcome {
    if call.keys.contains(call.args.word(1)) {
        return Err(TAKEN);
    }
    let (width, depth) = dimensions(call.args.from(2))?;
    let room = room(call);
    create(call, TAKEN, || {
        CountMin::new(width, depth, &room).map_err(refused("CMS: Insufficient memory to create the key"))
    })
}

command! {
    /// Adds to the counts of items in a count-min sketch, and returns the new counts.
    "CMS.INCRBY key item increment [item increment ...]", group = CountMin, arity = -4, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading())], run = incrby, prefetch = prefetch_item
}

fn incrby(call: &mut Call) -> Outcome {
    if !call.args.total().is_multiple_of(2) {
        return Err(Error::arity("cms.incrby"));
    }
    let mut sketch = opened::<CountMin>(call.keys, call.args, MISSING)?;
    let increments = parse_all(call.args.from(2), |args| {
        let (item, increment): (&[u8], i64) = number(args, "CMS: Cannot parse number")?;
        Ok((item, increment.try_into().or(Err(Error::new("CMS: Number cannot be negative")))?))
    })?;
    call.reply.array(increments.len());
    let value = sketch.value_mut();
    for &(item, increment) in &increments {
        match value.add(item, increment) {
            u32::MAX => call.reply.error(b"CMS: INCRBY overflow"),
            count => call.reply.integer(count.into()),
        }
    }
    sketch.changed(Event::NONE);
    Ok(())
}

command! {
    /// Returns the counts of items in a count-min sketch, which are never too low.
    "CMS.QUERY key item [item ...]", group = CountMin, arity = -3, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = |call| reply_each(call, MISSING, |sketch: &CountMin, item, reply| reply.integer(sketch.count(item).into())),
    prefetch = prefetch_item
}

command! {
    /// Overwrites a count-min sketch with the weighted sum of others of its size.
    "CMS.MERGE destination numkeys source [source ...] [WEIGHTS weight [weight ...]]", group = CountMin, arity = -4,
    flags = [Write, DenyOom], keys = [key_at(1, UPDATE), keys_counted(2, READ)], run = merge
}

fn merge(call: &mut Call) -> Outcome {
    let dimensions = existing::<CountMin>(call.keys, call.args, MISSING)?.value().dimensions();
    let mut args = call.args.from(2);
    let count = usize::try_from(number::<i64>(&mut args, "CMS: invalid numkeys")?).unwrap_or(usize::MAX);
    let mut weights = args.after("WEIGHTS");
    match weights {
        None if count != args.len() => return Err(Error::new("CMS: wrong number of keys")),
        Some(weights) if count != weights.len() || args.len() != 2 * count + 1 => {
            return Err(Error::new("CMS: wrong number of keys/weights"));
        }
        _ => (),
    }
    let names = args.take(count);
    let mut factors = Vec::new();
    for name in fiber::stepping(names.clone()) {
        factors.push(weights.as_mut().map_or(Ok(1), |weights| number(weights, "CMS: invalid weight value"))?);
        if call.keys.read::<CountMin>(name)?.ok_or(MISSING)?.value().dimensions() != dimensions {
            return Err(Error::new("CMS: width/depth is not equal"));
        }
    }
    let terms: Vec<_> = names.filter_map(|name| call.keys.peek_custom(name)).zip(factors).collect();
    if terms.is_empty() {
        return Err(Error::new("CMS: Number of keys must be positive"));
    }
    let sum = CountMin::sum(&terms).ok_or(Error::new("CMS: MERGE overflow"))?;
    let mut destination = opened::<CountMin>(call.keys, call.args, MISSING)?;
    destination.set(sum);
    destination.changed(Event::NONE);
    call.reply.ok();
    Ok(())
}

command! {
    /// Returns the width and depth of a count-min sketch, and the sum of its increments.
    "CMS.INFO key", group = CountMin, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = info
}

fn info(call: &mut Call) -> Outcome {
    let sketch = existing::<CountMin>(call.keys, call.args, MISSING)?;
    let (width, depth) = sketch.value().dimensions();
    call.reply.map(3);
    reply_figures(call.reply, &[("width", width.into()), ("depth", depth.into()), ("count", sketch.value().total())]);
    Ok(())
}
