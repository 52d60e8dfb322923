//! Sets.

mod algebra;

use super::counts::parse_at_least;
use super::prelude::*;
use super::sampling::{Population, Sample};
use super::scanning::{Scan, parse_cursor, reply_page};
use crate::keyspace::Entry;
use crate::memory::Burst;
use crate::types::Stored;
use crate::types::set::{Limits, Member, Set};

const SADD: Event = Event::set("sadd");
const SREM: Event = Event::set("srem");
const SPOP: Event = Event::set("spop");
/// How many members one propagated `SREM` names.
const LOGGED_MEMBERS: usize = 1024;

#[inline]
fn limits(call: &Call) -> Limits {
    Limits::from(&call.rules.config)
}

/// For the commands whose third word is a member.
fn prefetch_member(entry: &Entry, args: Args, stage: usize, burst: &mut Burst) {
    if let (Kind::Set, Some(member)) = (entry.kind(), args.get(2)) {
        Set(entry.stored()).prefetch(member, stage, burst);
    }
}

#[inline]
fn or_empty(set: Option<Set<Stored>>) -> Set<Stored> {
    set.unwrap_or(Set(Stored::Packed(&[])))
}

/// For going through all of a set.
#[inline]
fn effort(set: &Set<Stored>) -> Effort {
    Effort::of(set.len(), set.stored().memory())
}

fn reply_members<'a>(reply: &mut Replies, len: usize, members: impl IntoIterator<Item = Member<'a>>) {
    reply.set(len);
    reply.stream();
    for member in members {
        reply.bulk(member);
    }
}

fn population<'a>(
    set: &'a Set<impl Holder>,
) -> Population<impl Iterator<Item = Member<'a>>, impl FnMut() -> Member<'a>> {
    Population { len: set.len(), all: set.iter(), any: || set.random().expect("a key's set is not empty") }
}

command! {
    /// Adds members, and returns how many are new.
    "SADD key member [member ...]", group = Set, arity = -3, flags = [Write, DenyOom, Fast],
    keys = [key_at(1, INSERT)], run = sadd, prefetch = prefetch_member
}

fn sadd(call: &mut Call) -> Outcome {
    let (key, limits): (Key, _) = (call.args.parse()?, limits(call));
    let mut set = call.keys.write_or_create::<Set>(key)?;
    set.reserve(call.args.len(), call.args.word(2), &limits);
    let added = fiber::stepping(call.args).filter(|member| set.insert(member, &limits)).count();
    set.changed_if(added > 0, SADD);
    call.reply.count(added);
    Ok(())
}

command! {
    /// Removes members, and returns how many there were.
    "SREM key member [member ...]", group = Set, arity = -3, flags = [Write, Fast], keys = [key_at(1, DELETE)],
    run = srem, prefetch = prefetch_member
}

fn srem(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let mut removed = 0;
    if let Some(mut set) = call.keys.write::<Set>(key)? {
        removed = fiber::stepping(call.args).filter(|member| set.remove(member)).count();
        set.changed_if(removed > 0, SREM);
    }
    call.reply.count(removed);
    Ok(())
}

command! {
    /// Moves a member from one set to another.
    "SMOVE source destination member", group = Set, arity = 4, flags = [Write, Fast],
    keys = [key_at(1, DELETE.reading()), key_at(2, INSERT)], run = smove
}

fn smove(call: &mut Call) -> Outcome {
    let (source, destination, member): (Key, Key, &[u8]) = call.args.parse()?;
    let limits = limits(call);
    let destination_type = call.keys.write::<Set>(destination).map(drop);
    let Some(mut from) = call.keys.write::<Set>(source)? else {
        call.reply.flag(false);
        return Ok(());
    };
    destination_type?;
    let is_member = from.contains(member);
    if is_member && source != destination {
        from.remove(member);
        from.changed(SREM);
        drop(from);
        let mut to = call.keys.write_or_create::<Set>(destination)?;
        if to.is_new() {
            to.reserve(1, member, &limits);
        }
        let is_added = to.insert(member, &limits);
        to.changed_if(is_added, SADD);
    }
    call.reply.flag(is_member);
    Ok(())
}

command! {
    /// Tells whether a set has a member.
    "SISMEMBER key member", group = Set, arity = 3, flags = [ReadOnly, Fast], keys = [key_at(1, LOOK)],
    run = reply_membership, prefetch = prefetch_member
}

command! {
    /// Tells for each of several members whether a set has it.
    "SMISMEMBER key member [member ...]", group = Set, arity = -3, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = smismember, prefetch = prefetch_member
}

fn smismember(call: &mut Call) -> Outcome {
    call.reply.array(call.args.len() - 1);
    reply_membership(call)
}

fn reply_membership(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let set = or_empty(call.keys.read::<Set>(key)?);
    call.args.for_each(|member| call.reply.flag(set.contains(member)));
    Ok(())
}

command! {
    /// Returns the number of members.
    "SCARD key", group = Set, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, LOOK)], run = scard
}

fn scard(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    call.reply.count(or_empty(call.keys.read::<Set>(key)?).len());
    Ok(())
}

command! {
    /// Returns every member.
    "SMEMBERS key", group = Set, arity = 2, flags = [ReadOnly], keys = [key_at(1, READ)], run = smembers
}

fn smembers(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let set = or_empty(call.keys.read::<Set>(key)?);
    call.context.foresee(effort(&set))?;
    reply_members(call.reply, set.len(), set.iter());
    Ok(())
}

command! {
    /// Removes members at random, and returns them.
    "SPOP key [count]", group = Set, arity = -2, flags = [Write, Fast], keys = [key_at(1, DELETE.reading())],
    run = spop
}

fn spop(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    if call.args.len() == 1 {
        let count = parse_at_least(&mut call.args, 0, Error::NOT_POSITIVE)?;
        return pop_many(call, key, count);
    }
    call.args.end()?;
    let Some(mut set) = call.keys.write::<Set>(key)? else {
        call.reply.null();
        return Ok(());
    };
    let member = set.pop().expect("a key's set is not empty");
    set.changed(SPOP);
    call.log.instead(|words| words.push(b"SREM").push(key).push(&member));
    call.reply.bulk(member);
    Ok(())
}

fn pop_many(call: &mut Call, key: Key, count: usize) -> Outcome {
    let Some(mut set) = call.keys.write::<Set>(key)?.filter(|_| count > 0) else {
        call.reply.set(0);
        return Ok(());
    };
    set.changed(SPOP);
    if count >= set.len() {
        reply_members(call.reply, set.len(), set.iter());
        call.log.instead(|words| words.push(b"DEL").push(key));
        set.0.delete(Event::DEL);
        return Ok(());
    }
    call.reply.set(count);
    for done in (0..count).step_by(LOGGED_MEMBERS) {
        fiber::steps(LOGGED_MEMBERS);
        let members: Vec<_> = std::iter::from_fn(|| set.pop()).take(LOGGED_MEMBERS.min(count - done)).collect();
        members.iter().for_each(|member| call.reply.bulk(member));
        call.log.instead(|words| words.push(b"SREM").push(key).all(members));
    }
    Ok(())
}

command! {
    /// Returns members at random: different ones for a positive count, and any for a negative one.
    "SRANDMEMBER key [count]", group = Set, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)], run = srandmember
}

fn srandmember(call: &mut Call) -> Outcome {
    let (key, count): (Key, Option<&[u8]>) = call.args.parse()?;
    call.args.end()?;
    let sample = count.map(|_| Sample::parse(call, None)).transpose()?;
    match (sample, call.keys.read::<Set>(key)?) {
        (None, set) => call.reply.bulk_or_null(or_empty(set).random()),
        (Some(_), None) => call.reply.array(0),
        (Some(sample), Some(set)) => {
            call.context.foresee(sample.effort(set.stored(), set.len()))?;
            sample.reply(call.reply, population(&set), |member| member, Replies::bulk)?;
        }
    }
    Ok(())
}

command! {
    /// Returns some of the members, and the cursor for the next call.
    "SSCAN key cursor [MATCH pattern] [COUNT count]", group = Set, arity = -3, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = sscan
}

fn sscan(call: &mut Call) -> Outcome {
    let (key, cursor): (Key, &[u8]) = call.args.parse()?;
    let cursor = parse_cursor(cursor)?;
    let Some(set) = call.keys.read::<Set>(key)? else {
        reply_page(call.reply, |_| (0, 0));
        return Ok(());
    };
    let scan = Scan::parse(call.args, Kind::Set)?;
    call.context.foresee(scan.effort(set.stored(), set.len()))?;
    reply_page(call.reply, |reply| {
        let mut strings = 0;
        let cursor = set.scan(cursor, scan.count, |member| {
            if scan.matches(&member) {
                reply.bulk(member);
                strings += 1;
            }
        });
        (cursor, strings)
    });
    Ok(())
}
