//! `COMMAND`: what the declarations say, for cluster clients, shells and the manual.

mod docs;
mod info;
mod syntax;
mod tips;

pub use docs::reference;

use super::key_spec::{Extent, KeyFlags, KeySpec};
use super::prelude::*;
use super::{Command, Flag, help, table};
use crate::acl::Categories;
use crate::resp::{Words, glob};

command! {
    /// Returns the arity, flags and keys of every command.
    "COMMAND", group = Server, arity = -1, flags = [Loading, Stale, Container], acl = [CONNECTION], run = info
}

command! {
    /// Prints this help.
    "COMMAND|HELP", group = Server, arity = 2, flags = [Loading, Stale], acl = [CONNECTION], run = help
}

command! {
    /// Returns the arity, flags and keys of the named commands, or of all.
    "COMMAND|INFO [command-name [command-name ...]]", group = Server, arity = -2, flags = [Loading, Stale],
    acl = [CONNECTION], run = |call| call.bounded_by(0, info)
}

fn info(call: &mut Call) -> Outcome {
    let commands = requested(call.args);
    call.reply.array(commands.len());
    for command in commands {
        match command {
            _ if call.reply.is_cut_short() => break,
            Some(command) => info::reply(call.reply, command),
            None => call.reply.null(),
        }
    }
    Ok(())
}

command! {
    /// Returns the summary and the arguments of the named commands, or of all.
    "COMMAND|DOCS [command-name [command-name ...]]", group = Server, arity = -2, flags = [Loading, Stale],
    acl = [CONNECTION], run = |call| call.bounded_by(0, docs)
}

fn docs(call: &mut Call) -> Outcome {
    docs::reply(call.reply, &requested(call.args).into_iter().flatten().collect::<Vec<_>>());
    Ok(())
}

/// The command for each name, such as `get` or `config|get`, or every command if there is no name.
fn requested(names: Args) -> Vec<Option<&'static Command>> {
    if names.is_done() {
        return table().commands().map(|(_, command)| Some(command)).collect();
    }
    let look_up = |name: &[u8]| {
        let words: Words = name.splitn(2, |&byte| byte == b'|').collect();
        table().find(words.args()).ok().filter(|command| command.is_subcommand == (words.len() == 2))
    };
    names.map(look_up).collect()
}

/// Every command, each followed by its subcommands.
fn all_served() -> impl Iterator<Item = &'static Command> {
    table().commands().flat_map(|(_, command)| [command].into_iter().chain(table().subcommands(command)))
}

command! {
    /// Returns the number of commands.
    "COMMAND|COUNT", group = Server, arity = 2, flags = [Loading, Stale], acl = [CONNECTION], run = count
}

fn count(call: &mut Call) -> Outcome {
    call.reply.count(table().commands().len());
    Ok(())
}

command! {
    /// Returns the names of the commands and subcommands.
    "COMMAND|LIST [FILTERBY <MODULE module-name | ACLCAT category | PATTERN pattern>]", group = Server, arity = -2,
    flags = [Loading, Stale], acl = [CONNECTION], run = list
}

enum Filter<'a> {
    Module(&'a [u8]),
    Category(Categories),
    Pattern(&'a [u8]),
}

impl Filter<'_> {
    fn passes(&self, command: &Command) -> bool {
        match *self {
            Filter::Module(name) => command.group.module().is_some_and(|module| module.name.as_bytes() == name),
            Filter::Category(category) => command.categories().intersects(category),
            Filter::Pattern(pattern) => glob::matches_ignoring_case(pattern, command.lower_name().as_bytes()),
        }
    }
}

fn list(call: &mut Call) -> Outcome {
    let mut filter = Filter::Pattern(b"*");
    while call.args.keyword("FILTERBY") {
        let (kind, value): (Keyword, &[u8]) = call.args.parse()?;
        filter = match kind.as_str() {
            "MODULE" => Filter::Module(value),
            "ACLCAT" => Filter::Category(Categories::named(value).unwrap_or_default()),
            "PATTERN" => Filter::Pattern(value),
            _ => return Err(Error::SYNTAX),
        };
    }
    call.args.end()?;
    let names: Vec<_> = all_served().filter(|command| filter.passes(command)).map(Command::lower_name).collect();
    call.reply.bulks(names);
    Ok(())
}

command! {
    /// Returns the keys in a request.
    "COMMAND|GETKEYS command [arg [arg ...]]", group = Server, arity = -3, flags = [Loading, Stale],
    acl = [CONNECTION], run = getkeys
}

fn getkeys(call: &mut Call) -> Outcome {
    call.reply.bulks(keys_of(call.args.rest())?.into_iter().map(|(key, _)| key));
    Ok(())
}

command! {
    /// Returns the keys in a request, and what it does to each.
    "COMMAND|GETKEYSANDFLAGS command [arg [arg ...]]", group = Server, arity = -3, flags = [Loading, Stale],
    acl = [CONNECTION], run = getkeysandflags
}

fn getkeysandflags(call: &mut Call) -> Outcome {
    let keys = keys_of(call.args.rest())?;
    call.reply.array(keys.len());
    for (key, flags) in keys {
        call.reply.array(2);
        call.reply.bulk(key);
        info::reply_key_flags(call.reply, flags);
    }
    Ok(())
}

fn keys_of(request: Args<'_>) -> Result<Vec<(&[u8], KeyFlags)>, Error> {
    let command = table().find(request).map_err(|_| Error::new("ERR Invalid command specified"))?;
    if command.find_keys.is_none() && command.keys.iter().all(|spec| spec.flags.contains(KeyFlags::NOT_KEY)) {
        return Err(Error::new("ERR The command has no key arguments"));
    }
    if !command.takes(request.total()) {
        return Err(Error::new("ERR Invalid number of arguments specified for command"));
    }
    let mut keys = Vec::new();
    command.for_each_key(request, |index, flags| keys.push((request.word(index), flags)));
    let is_miscounted =
        |spec: &KeySpec| matches!(spec.extent, Extent::Counted { .. }) && spec.find(request).next().is_none();
    if (keys.is_empty() || command.keys.iter().any(is_miscounted)) && !command.is(Flag::NoMandatoryKeys) {
        return Err(Error::new("ERR Invalid arguments specified for command"));
    }
    Ok(keys)
}
