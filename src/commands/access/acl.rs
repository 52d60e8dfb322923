//! `ACL`: the users, their file, and the log of refusals.

use std::path::PathBuf;
use std::sync::Arc;

use super::check::{check_in, note_change_of_rights};
use crate::acl::{Access, Categories, DEFAULT_USER, LogEntry, Selector, User, Users};
use crate::commands::client::disconnect;
use crate::commands::prelude::*;
use crate::commands::{catalog, help, needs_subcommand, table};
use crate::config::Config;
use crate::propagation::Propagator;
use crate::pubsub::Topic;

const NO_FILE: Error = Error::new(
    "ERR This Redis instance is not configured to use an ACL file. You may want to specify users via the ACL SETUSER \
     command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in order to store \
     users in the Redis configuration.",
);

command! {
    /// Manages users and their rights.
    "ACL", group = Server, arity = -2, flags = [Container], run = needs_subcommand
}

command! {
    /// Prints this help.
    "ACL|HELP", group = Server, arity = 2, flags = [Loading, Stale], run = help
}

command! {
    /// Creates a user or changes one, by all of the rules or by none.
    "ACL|SETUSER username [rule [rule ...]]", group = Server, arity = -3,
    flags = [Admin, NoScript, Loading, Stale, Exclusive, Session], run = setuser
}

fn setuser(call: &mut Call) -> Outcome {
    let name = call.args.parse()?;
    let rules = call.args.collect::<Vec<_>>();
    let mut users = call.rules.users.clone();
    users.set(name, &rules, catalog(), &call.rules.config).map_err(|why| format!("ERR {why}"))?;
    if call.rules.users.get(name).is_some() {
        replace_users(call, users);
    } else {
        // No connection can be a user that is new.
        call.amend().users = users;
    }
    call.reply.ok();
    Ok(())
}

command! {
    /// Deletes users, and closes their connections.
    "ACL|DELUSER username [username ...]", group = Server, arity = -3,
    flags = [Admin, NoScript, Loading, Stale, Exclusive, Session], run = deluser
}

fn deluser(call: &mut Call) -> Outcome {
    if call.args.into_iter().any(|name| name == DEFAULT_USER) {
        return Err(Error::new("ERR The 'default' user cannot be removed"));
    }
    let mut users = call.rules.users.clone();
    call.reply.count(call.args.filter(|name| users.remove(name)).count());
    replace_users(call, users);
    Ok(())
}

command! {
    /// Replaces all users with those in the ACL file, unless it has a mistake.
    "ACL|LOAD", group = Server, arity = 2, flags = [Admin, NoScript, Loading, Stale, Exclusive, Session], run = load
}

fn load(call: &mut Call) -> Outcome {
    let config = &call.rules.config;
    let disk = call.server.environment.disk();
    let users =
        call.rules.users.reloaded(disk, &file(config)?, catalog(), config).map_err(|why| format!("ERR {why}"))?;
    replace_users(call, users);
    call.reply.ok();
    Ok(())
}

/// Also closes the connections that the new users leave without a right to be there.
fn replace_users(call: &mut Call, users: Users) {
    note_change_of_rights(call);
    for client in call.server.clients.all() {
        let earlier = client.profile().user.clone();
        let successor = users.successor(&earlier);
        if successor.is_some_and(|user| Arc::ptr_eq(user, &earlier)) {
            continue;
        }
        match successor.filter(|user| may_stay_subscribed(call.context.propagator(), client.id(), user)) {
            Some(user) => client.profile().user = user.clone(),
            None => _ = disconnect(call, &client),
        }
    }
    call.amend().users = users;
}

fn may_stay_subscribed(propagator: &Propagator, client: u64, user: &User) -> bool {
    Topic::ALL.into_iter().all(|topic| {
        propagator.subscriptions.of(client, topic).iter().all(|name| {
            user.allows(&if topic == Topic::Pattern { Access::ChannelPattern(name) } else { Access::Channel(name) })
        })
    })
}

command! {
    /// Writes all users to the ACL file.
    "ACL|SAVE", group = Server, arity = 2, flags = [Admin, NoScript, Loading, Stale, Propagator], run = save
}

fn save(call: &mut Call) -> Outcome {
    let path = file(&call.rules.config)?;
    call.rules.users.save(call.server.environment.disk(), &path).map_err(|error| {
        tracing::warn!("Can't save the users to {}: {error}", path.display());
        Error::new("ERR There was an error trying to save the ACLs. Please check the server logs for more information")
    })?;
    call.reply.ok();
    Ok(())
}

fn file(config: &Config) -> Result<PathBuf, Error> {
    config.aclfile.as_ref().map(|path| config.dir.join(path)).ok_or(NO_FILE)
}

command! {
    /// Returns each user's rules, as they are written in a file.
    "ACL|LIST", group = Server, arity = 2, flags = [Admin, NoScript, Loading, Stale], run = list
}

fn list(call: &mut Call) -> Outcome {
    call.reply.bulks(call.rules.users.iter().map(|user| user.describe()));
    Ok(())
}

command! {
    /// Returns the names of all users.
    "ACL|USERS", group = Server, arity = 2, flags = [Admin, NoScript, Loading, Stale], run = users
}

fn users(call: &mut Call) -> Outcome {
    call.reply.bulks(call.rules.users.iter().map(|user| user.name()));
    Ok(())
}

command! {
    /// Returns the name of the connection's user.
    "ACL|WHOAMI", group = Server, arity = 2, flags = [NoScript, Loading, Stale], run = whoami
}

fn whoami(call: &mut Call) -> Outcome {
    call.reply.bulk_or_null(call.rules.users.with_id(call.caller.user).map(|user| user.name()));
    Ok(())
}

command! {
    /// Returns a user's flags, password hashes and rights.
    "ACL|GETUSER username", group = Server, arity = 3, flags = [Admin, NoScript, Loading, Stale], run = getuser
}

fn getuser(call: &mut Call) -> Outcome {
    let reply = &mut *call.reply;
    let Some(user) = call.rules.users.get(call.args.parse()?) else {
        reply.null();
        return Ok(());
    };
    reply.map(3 + right_count(user.root()));
    reply.field("flags").set(user.flags().len());
    for flag in user.flags() {
        reply.bulk(flag);
    }
    reply.field("passwords").bulks(user.password_hashes());
    reply_rights(reply, user.root());
    reply.field("selectors").array(user.selectors().len());
    for selector in user.selectors() {
        reply.map(right_count(selector));
        reply_rights(reply, selector);
    }
    Ok(())
}

/// The databases are shown only where they are limited, so that clients written for Redis see what they expect.
fn right_count(selector: &Selector) -> usize {
    if selector.describe_databases().is_some() { 4 } else { 3 }
}

/// [`right_count`] pairs of a map.
fn reply_rights(reply: &mut Replies, selector: &Selector) {
    reply.field("commands").bulk(selector.describe_commands());
    reply.field("keys").bulk(selector.describe_keys());
    reply.field("channels").bulk(selector.describe_channels());
    if let Some(databases) = selector.describe_databases() {
        reply.field("databases").bulk(databases);
    }
}

command! {
    /// Lists the categories, or the commands in one.
    "ACL|CAT [category]", group = Server, arity = -2, flags = [NoScript, Loading, Stale], run = cat
}

fn cat(call: &mut Call) -> Outcome {
    call.takes_at_most(1)?;
    let mut names: Vec<String> = Categories::all().names().collect();
    if let Some(name) = call.args.peek() {
        let unknown = || Error::quoting("ERR Unknown category '", &name[..name.len().min(128)], "'");
        let ids = catalog().ids_in(Categories::named(name).ok_or_else(unknown)?);
        names = ids.map(|id| catalog().0[id].name.clone()).collect();
        names.sort();
    }
    call.reply.bulks(names);
    Ok(())
}

command! {
    /// Says whether a user could run a command, without running it.
    "ACL|DRYRUN username command [arg [arg ...]]", group = Server, arity = -4,
    flags = [Admin, NoScript, Loading, Stale], run = dryrun
}

fn dryrun(call: &mut Call) -> Outcome {
    let name = call.args.parse()?;
    let user = call.rules.users.get(name).ok_or_else(|| Error::quoting("ERR User '", name, "' not found"))?;
    let request = call.args.rest();
    let command = table().find(request).map_err(|_| Error::quoting("ERR Command '", request.word(0), "' not found"))?;
    if !command.takes(request.total()) {
        return Err(Error::arity(command.name()));
    }
    match check_in(call.caller.db, user, command, request, &call.rules.config) {
        Ok(()) => call.reply.ok(),
        Err(refusal) => call.reply.bulk(refusal.explain(user)),
    }
    Ok(())
}

command! {
    /// Returns a random password of 256 bits, or of as many as asked, in hexadecimal.
    "ACL|GENPASS [bits]", group = Server, arity = -2, flags = [NoScript, Loading, Stale], run = genpass
}

fn genpass(call: &mut Call) -> Outcome {
    call.takes_at_most(1)?;
    let bits @ 1..=4096 = call.args.parse::<Option<i64>>()?.unwrap_or(256) else {
        return Err(Error::new(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    };
    let mut random = vec![0; (bits as usize).div_ceil(4)];
    call.server
        .environment
        .fill_with_secret(&mut random)
        .map_err(|error| format!("ERR can't read /dev/urandom: {error}"))?;
    call.reply.bulk(random.iter().map(|byte| b"0123456789abcdef"[usize::from(byte % 16)]).collect::<Vec<_>>());
    Ok(())
}

command! {
    /// Returns the latest refusals, ten unless a count is given, or forgets them all.
    "ACL|LOG [count | RESET]", group = Server, arity = -2, flags = [Admin, NoScript, Loading, Stale], run = log
}

fn log(call: &mut Call) -> Outcome {
    call.takes_at_most(1)?;
    let mut log = call.server.acl_log.lock();
    if call.args.keyword("RESET") {
        log.clear();
        call.reply.ok();
        return Ok(());
    }
    let count = usize::try_from(call.args.parse::<Option<i64>>()?.unwrap_or(10)).unwrap_or(0);
    let entries = log.entries().take(count);
    let now_ms = call.server.environment.unix_micros() / 1000;
    call.reply.array(entries.len());
    entries.for_each(|entry| reply_log_entry(call.reply, entry, now_ms));
    Ok(())
}

fn reply_log_entry(reply: &mut Replies, entry: &LogEntry, now_ms: u64) {
    let incident = &entry.incident;
    reply.map(10);
    reply.field("count").integer(entry.count.cast_signed());
    reply.field("reason").bulk(incident.reason.as_str());
    reply.field("context").bulk(incident.context.as_str());
    reply.field("object").bulk(&incident.object);
    reply.field("username").bulk(&incident.username);
    reply.field("age-seconds").double(now_ms.saturating_sub(entry.updated_ms) as f64 / 1000.0);
    reply.field("client-info").bulk(&entry.client_info);
    reply.field("entry-id").integer(entry.id.cast_signed());
    reply.field("timestamp-created").integer(entry.created_ms.cast_signed());
    reply.field("timestamp-last-updated").integer(entry.updated_ms.cast_signed());
}
