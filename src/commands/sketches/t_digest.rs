//! T-digests.

use super::*;
use crate::types::sketches::{Reader, TDigest};

const MISSING: Error = Error::new("ERR T-Digest: key does not exist");
const WRONG_KEYWORD: Error = Error::new("ERR T-Digest: wrong keyword");
const OVERFLOW: Error = Error::new("ERR T-Digest: overflow detected");

fn reader(call: &Call) -> Reader {
    if call.is_replayed() { Reader::Applier } else { Reader::Client }
}

fn parse_compression(mut args: Args) -> Result<u64, Error> {
    number::<i64>(&mut { args }, "ERR T-Digest: error parsing compression parameter")?;
    positive(&mut args, "ERR T-Digest: compression parameter needs to be a positive integer")
}

command! {
    /// Creates a t-digest, which estimates quantiles.
    "TDIGEST.CREATE key [COMPRESSION compression]", group = TDigest, arity = -2, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, UPDATE.reading())], run = create_digest
}

fn create_digest(call: &mut Call) -> Outcome {
    if !matches!(call.args.total(), 2 | 4) {
        return Err(Error::arity("tdigest.create"));
    }
    let (options, room) = (call.args.from(2), room(call));
    create(call, Error::new("ERR T-Digest: key already exists"), || {
        let compression = match options.after("COMPRESSION") {
            _ if options.is_done() => 100,
            Some(rest) => parse_compression(rest)?,
            None => return Err(WRONG_KEYWORD),
        };
        TDigest::new(compression, &room).map_err(refused("ERR T-Digest: allocation failed"))
    })
}

command! {
    /// Empties a t-digest.
    "TDIGEST.RESET key", group = TDigest, arity = 2, flags = [Write, DenyOom, Fast], keys = [key_at(1, UPDATE)], run = reset
}

fn reset(call: &mut Call) -> Outcome {
    let mut digest = opened::<TDigest>(call.keys, call.args, MISSING)?;
    digest.value_mut().reset();
    digest.changed(Event::NONE);
    call.reply.ok();
    Ok(())
}

command! {
    /// Adds observations to a t-digest.
    "TDIGEST.ADD key value [value ...]", group = TDigest, arity = -3, flags = [Write, DenyOom], keys = [key_at(1, UPDATE)],
    run = add
}

fn add(call: &mut Call) -> Outcome {
    let writer = reader(call);
    let mut digest = opened::<TDigest>(call.keys, call.args, MISSING)?;
    let values =
        parse_all(call.args.from(2), |args| match number::<f64>(args, "ERR T-Digest: error parsing val parameter")? {
            value if value.is_finite() => Ok(value),
            _ => Err(Error::new("ERR T-Digest: val parameter needs to be a finite number")),
        })?;
    if !digest.value().can_take(values.len() as f64) {
        return Err(OVERFLOW);
    }
    let value = digest.value_mut();
    if value.settle(writer) {
        // Any read makes a replica merge at this point too, be it percore or Redis.
        call.log.instead(|words| words.push(b"TDIGEST.CDF").push(call.args.word(1)).push(b"0"));
        log_words(call.log, call.args, call.args.total());
    }
    values.iter().for_each(|&observation| value.add(observation));
    digest.changed(Event::NONE);
    call.reply.ok();
    Ok(())
}

command! {
    /// Merges t-digests into one, which keeps its own observations unless told to override them.
    "TDIGEST.MERGE destination numkeys source [source ...] [COMPRESSION compression] [OVERRIDE]", group = TDigest,
    arity = -4, flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading()), keys_counted(2, READ)], run = merge
}

struct Merge<'a> {
    sources: Args<'a>,
    compression: Option<u64>,
    overrides: bool,
}

impl<'a> Merge<'a> {
    fn parse(mut args: Args<'a>) -> Result<Merge<'a>, Error> {
        number::<i64>(&mut { args }, "ERR T-Digest: error parsing numkeys")?;
        let count = positive(&mut args, "ERR T-Digest: numkeys needs to be a positive integer")?;
        let sources = args.split_off(count as usize).ok_or_else(|| Error::arity("tdigest.merge"))?;
        let overrides = args.after("OVERRIDE").is_some();
        let compression = match args.after("COMPRESSION") {
            Some(rest) if rest.is_done() => return Err(Error::arity("tdigest.merge")),
            Some(rest) => Some(parse_compression(rest)?),
            None if overrides || args.is_done() => None,
            None => return Err(WRONG_KEYWORD),
        };
        Ok(Merge { sources, compression, overrides })
    }
}

/// As in Redis, the destination is a new key, with no TTL.
fn merge(call: &mut Call) -> Outcome {
    let (key, room) = (call.args.word(1), room(call));
    call.keys.read::<TDigest>(key)?;
    let Merge { sources, compression, overrides } = Merge::parse(call.args.from(2))?;
    for name in fiber::stepping(sources) {
        call.keys.read::<TDigest>(name)?.ok_or(MISSING)?;
    }
    let own = call.keys.peek_custom::<TDigest>(key).filter(|_| !overrides);
    let sources = sources.filter_map(|name| call.keys.peek_custom::<TDigest>(name));
    let inherited = own.map(TDigest::compression).or_else(|| sources.clone().map(TDigest::compression).max());
    let merged = TDigest::new(compression.or(inherited.map(u64::from)).ok_or(MISSING)?, &room);
    let mut merged = merged.map_err(refused("ERR T-Digest: allocation of destination digest failed"))?;
    for source in fiber::stepping(own.into_iter().chain(sources)) {
        let centroids = source.read(Reader::Client);
        if !merged.can_take(centroids.weight()) {
            return Err(OVERFLOW);
        }
        merged.absorb(centroids);
    }
    let mut destination = call.keys.write_or_create::<TDigest>(key)?;
    destination.set(merged);
    destination.set_deadline(None);
    destination.changed(Event::NONE);
    call.reply.ok();
    Ok(())
}

command! {
    /// Returns the least observation of a t-digest.
    "TDIGEST.MIN key", group = TDigest, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| reply_bound(call, |(min, _)| min)
}

command! {
    /// Returns the greatest observation of a t-digest.
    "TDIGEST.MAX key", group = TDigest, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| reply_bound(call, |(_, max)| max)
}

fn reply_bound(call: &mut Call, pick: fn((f64, f64)) -> f64) -> Outcome {
    let digest = existing::<TDigest>(call.keys, call.args, MISSING)?;
    call.reply.double(digest.value().bounds().map_or(f64::NAN, pick));
    Ok(())
}

/// Replies with an array that has an `answer` for each word after the key.
#[inline]
fn estimate<T: Copy>(
    call: &mut Call,
    parse: impl Fn(&mut Args) -> Result<T, Error>,
    answer: impl Fn(&TDigest, Reader, T, &mut Replies),
) -> Outcome {
    let reader = reader(call);
    let digest = existing::<TDigest>(call.keys, call.args, MISSING)?;
    let questions = parse_all(call.args.from(2), parse)?;
    call.reply.array(questions.len());
    for &question in fiber::stepping(questions.iter()) {
        answer(digest.value(), reader, question, call.reply);
    }
    Ok(())
}

command! {
    /// Estimates for each fraction the value that so many of a t-digest's observations lie below.
    "TDIGEST.QUANTILE key quantile [quantile ...]", group = TDigest, arity = -3, flags = [ReadOnly, Fast],
    keys = [key_at(1, READ)], run = quantile
}

fn quantile(call: &mut Call) -> Outcome {
    let parse = |args: &mut Args| match number(args, "ERR T-Digest: error parsing quantile")? {
        fraction @ 0.0..=1.0 => Ok(fraction),
        _ => Err(Error::new("ERR T-Digest: quantile should be in [0,1]")),
    };
    estimate(call, parse, |digest, reader, fraction, reply| reply.double(digest.read(reader).quantile(fraction)))
}

command! {
    /// Estimates for each value the fraction of a t-digest's observations that lie below it.
    "TDIGEST.CDF key value [value ...]", group = TDigest, arity = -3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = cdf
}

fn cdf(call: &mut Call) -> Outcome {
    let parse = |args: &mut Args| number(args, "ERR T-Digest: error parsing cdf");
    estimate(call, parse, |digest, reader, value, reply| reply.double(digest.read(reader).cdf(value)))
}

command! {
    /// Estimates for each value how many of a t-digest's observations lie below it.
    "TDIGEST.RANK key value [value ...]", group = TDigest, arity = -3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| rank(call, false)
}

command! {
    /// Estimates for each value how many of a t-digest's observations lie above it.
    "TDIGEST.REVRANK key value [value ...]", group = TDigest, arity = -3, flags = [ReadOnly, Fast],
    keys = [key_at(1, READ)], run = |call| rank(call, true)
}

/// Half a rank is rounded down, from whichever end it is counted.
fn rank(call: &mut Call, is_reversed: bool) -> Outcome {
    let parse = |args: &mut Args| number::<f64>(args, "ERR T-Digest: error parsing value");
    estimate(call, parse, |digest, reader, value, reply| {
        let total = digest.weight();
        let rank = match digest.bounds() {
            None => -2.0,
            Some((min, max)) if (is_reversed && value > max) || (!is_reversed && value < min) => -1.0,
            Some((min, max)) if value < min || value > max => total,
            Some(_) if is_reversed => total - (digest.read(reader).cdf(value) * total).round(),
            Some(_) => (digest.read(reader).cdf(value) * total - 0.5).ceil(),
        };
        reply.integer(rank as i64);
    })
}

command! {
    /// Estimates the observations of a t-digest that have these ranks, counted from the least.
    "TDIGEST.BYRANK key rank [rank ...]", group = TDigest, arity = -3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| by_rank(call, false)
}

command! {
    /// Estimates the observations of a t-digest that have these ranks, counted from the greatest.
    "TDIGEST.BYREVRANK key rank [rank ...]", group = TDigest, arity = -3, flags = [ReadOnly, Fast],
    keys = [key_at(1, READ)], run = |call| by_rank(call, true)
}

fn by_rank(call: &mut Call, is_reversed: bool) -> Outcome {
    let parse = |args: &mut Args| match number::<i64>(args, "ERR T-Digest: error parsing rank")? {
        ..0 => Err(Error::new("ERR T-Digest: rank needs to be non negative")),
        rank => Ok(rank as f64),
    };
    estimate(call, parse, |digest, reader, rank, reply| {
        let total = digest.weight();
        reply.double(match (digest.bounds(), is_reversed) {
            (None, _) => f64::NAN,
            (Some((min, _)), false) if rank == 0.0 => min,
            (Some((_, max)), true) if rank == 0.0 => max,
            (_, false) if rank >= total => f64::INFINITY,
            (_, true) if rank >= total => f64::NEG_INFINITY,
            (_, false) => digest.read(reader).quantile(rank / total),
            (_, true) => digest.read(reader).quantile((total - rank - 1.0) / total),
        });
    })
}

command! {
    /// Estimates the mean of a t-digest's observations between two quantiles.
    "TDIGEST.TRIMMED_MEAN key low_quantile high_quantile", group = TDigest, arity = 4, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = trimmed_mean
}

fn trimmed_mean(call: &mut Call) -> Outcome {
    let reader = reader(call);
    let digest = existing::<TDigest>(call.keys, call.args, MISSING)?;
    let mut args = call.args.from(2);
    let low = number(&mut args, "ERR T-Digest: error parsing low_cut_percentile")?;
    let high = number(&mut args, "ERR T-Digest: error parsing high_cut_percentile")?;
    if ![low, high].iter().all(|cut: &f64| (0.0..=1.0).contains(cut)) {
        return Err(Error::new("ERR T-Digest: low_cut_percentile and high_cut_percentile should be in [0,1]"));
    }
    if low >= high {
        return Err(Error::new("ERR T-Digest: low_cut_percentile should be lower than high_cut_percentile"));
    }
    call.reply.double(digest.value().read(reader).trimmed_mean(low, high));
    Ok(())
}

command! {
    /// Describes a t-digest.
    "TDIGEST.INFO key", group = TDigest, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = info
}

fn info(call: &mut Call) -> Outcome {
    let figures = existing::<TDigest>(call.keys, call.args, MISSING)?.value().figures();
    call.reply.map(figures.len());
    reply_figures(call.reply, &figures);
    Ok(())
}
