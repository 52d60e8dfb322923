//! Making and removing consumer groups and their consumers.

use super::{contents_or_new, ids, no_group};
use crate::commands::prelude::*;
use crate::commands::{bad_subcommand, help, needs_subcommand};
use crate::keyspace::{Keys, Write};
use crate::types::stream::{Group, Stream};

const NO_KEY: Error = Error::new(
    "ERR The XGROUP subcommand requires the key to exist. \
     Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.",
);

command! {
    /// Manages the consumer groups of a stream.
    "XGROUP", group = Stream, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "XGROUP|HELP", group = Stream, arity = 2, flags = [Loading, Stale], run = help
}

#[derive(Default)]
struct Options {
    makes_stream: bool,
    entries_read: Option<u64>,
}

impl Options {
    fn parse(mut args: Args, may_make_stream: bool) -> Result<Options, Error> {
        let mut options = Options::default();
        while let Some(option) = args.option() {
            match option.as_str() {
                "MKSTREAM" if may_make_stream => options.makes_stream = true,
                "ENTRIESREAD" if !args.is_done() => match args.parse::<i64>()? {
                    ..-1 => return Err(Error::new("ERR value for ENTRIESREAD must be positive or -1")),
                    count => options.entries_read = count.try_into().ok(),
                },
                _ => return Err(bad_subcommand(args)),
            }
        }
        Ok(options)
    }
}

fn open<'a>(keys: &'a mut Keys, key: Key<'a>) -> Result<Stream<Write<'a>>, Error> {
    keys.write::<Stream>(key)?.ok_or(NO_KEY)
}

/// Opens a stream that has the group `name`.
fn open_with_group<'a>(keys: &'a mut Keys, key: Key<'a>, name: &[u8]) -> Result<Stream<Write<'a>>, Error> {
    let stream = open(keys, key)?;
    if stream.group(name).is_some() { Ok(stream) } else { Err(no_group(key, name)) }
}

command! {
    /// Creates a group, which will be given the entries after an identifier.
    "XGROUP|CREATE key group <id|$> [MKSTREAM] [ENTRIESREAD entries-read]", group = Stream, arity = -5,
    flags = [Write, DenyOom], keys = [key_at(2, INSERT)], run = create
}

fn create(call: &mut Call) -> Outcome {
    let (key, name, place): (Key, &[u8], &[u8]) = call.args.parse()?;
    let options = Options::parse(call.args, true)?;
    let mut stream = call.keys.write_or_create::<Stream>(key)?;
    if stream.is_new() && !options.makes_stream {
        return Err(NO_KEY);
    }
    if call.args.len() > 3 {
        return Err(bad_subcommand(call.args));
    }
    let log = stream.log();
    let last_id = if place == b"$" { log.last_id } else { ids::exact(place, 0)? };
    if stream.group(name).is_some() {
        return Err(Error::new("BUSYGROUP Consumer Group name already exists"));
    }
    let group = Group::new(last_id, options.entries_read.map(|read| read.min(log.entries_added)));
    contents_or_new(&mut stream, &call.rules.config).groups.insert(name.into(), group);
    let event = Event::stream("xgroup-create");
    if stream.is_new() {
        stream.changed(event)
    } else {
        stream.changed_aside(event)
    }
    call.reply.ok();
    Ok(())
}

command! {
    /// Sets the last entry that a group counts as delivered.
    "XGROUP|SETID key group <id|$> [ENTRIESREAD entries-read]", group = Stream, arity = -5, flags = [Write],
    keys = [key_at(2, UPDATE)], run = setid
}

fn setid(call: &mut Call) -> Outcome {
    let (key, name, place): (Key, &[u8], &[u8]) = call.args.parse()?;
    let options = Options::parse(call.args, false)?;
    let mut stream = open_with_group(call.keys, key, name)?;
    let end = stream.log().last_id;
    let entries_added = stream.log().entries_added;
    if call.args.len() > 2 {
        return Err(bad_subcommand(call.args));
    }
    let last_id = if place == b"$" { end } else { ids::bound(place, 0)? };
    stream.contents_mut().groups.edit(name, |group| {
        group.last_id = last_id;
        group.entries_read = options.entries_read.map(|read| read.min(entries_added));
    });
    stream.changed_aside(Event::stream("xgroup-setid"));
    call.reply.ok();
    Ok(())
}

command! {
    /// Removes a group, with its consumers and pending entries.
    "XGROUP|DESTROY key group", group = Stream, arity = 4, flags = [Write], keys = [key_at(2, DELETE)], run = destroy
}

fn destroy(call: &mut Call) -> Outcome {
    let (key, name): (Key, &[u8]) = call.args.parse()?;
    let mut stream = open(call.keys, key)?;
    let existed = stream.contents_mut().groups.remove(name).is_some();
    if existed {
        stream.changed_aside(Event::stream("xgroup-destroy"));
        stream.wake_waiters();
    } else {
        stream.unchanged();
    }
    call.reply.flag(existed);
    Ok(())
}

command! {
    /// Adds a consumer to a group.
    "XGROUP|CREATECONSUMER key group consumer", group = Stream, arity = 5, flags = [Write, DenyOom],
    keys = [key_at(2, INSERT)], run = createconsumer
}

fn createconsumer(call: &mut Call) -> Outcome {
    let (key, group, consumer) = call.args.parse()?;
    let now_ms = call.keys.now_ms;
    let mut stream = open_with_group(call.keys, key, group)?;
    let (_, is_new) = stream.contents_mut().groups.edit(group, |group| group.enrol(consumer, now_ms));
    if is_new {
        stream.changed_aside(Event::stream("xgroup-createconsumer"));
    } else {
        stream.unchanged();
    }
    call.reply.flag(is_new);
    Ok(())
}

command! {
    /// Removes a consumer from a group, and returns how many pending entries went with it.
    "XGROUP|DELCONSUMER key group consumer", group = Stream, arity = 5, flags = [Write], keys = [key_at(2, DELETE)],
    run = delconsumer
}

fn delconsumer(call: &mut Call) -> Outcome {
    let (key, group, consumer) = call.args.parse()?;
    let mut stream = open_with_group(call.keys, key, group)?;
    let pending = stream.contents_mut().groups.edit(group, |group| group.remove_consumer(consumer));
    if pending.is_some() {
        stream.changed_aside(Event::stream("xgroup-delconsumer"));
    } else {
        stream.unchanged();
    }
    call.reply.count(pending.unwrap_or(0));
    Ok(())
}
