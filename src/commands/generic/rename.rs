//! Taking a value to another key or database.

use super::database::parse_database;
use crate::commands::prelude::*;
use crate::commands::slots::refuse_in_cluster;
use crate::commands::time_series;

const SAME_KEY: Error = Error::new("ERR source and destination objects are the same");

command! {
    /// Renames a key, replacing any key of the new name.
    "RENAME key newkey", group = Generic, arity = 3, flags = [Write],
    keys = [key_at(1, DELETE.reading()), key_at(2, REPLACE)], run = rename,
    follows_links_if = |_| true, exclusive_if = time_series::may_rename_linked
}

fn rename(call: &mut Call) -> Outcome {
    rename_key(call, true)?;
    call.reply.ok();
    Ok(())
}

command! {
    /// Renames a key, unless the new name is taken.
    "RENAMENX key newkey", group = Generic, arity = 3, flags = [Write, Fast],
    keys = [key_at(1, DELETE.reading()), key_at(2, CREATE)], run = renamenx,
    follows_links_if = |_| true, exclusive_if = time_series::may_rename_linked
}

fn renamenx(call: &mut Call) -> Outcome {
    let renamed = rename_key(call, false)?;
    call.reply.flag(renamed);
    Ok(())
}

fn rename_key(call: &mut Call, replaces: bool) -> Result<bool, Error> {
    let (from, to): (Key, Key) = call.args.parse()?;
    let is_free = from != to && (replaces || call.keys.write_any(to).is_none());
    if is_free {
        time_series::follow_rename(call, from, to)?;
    }
    let source = call.keys.write_any(from).ok_or(Error::NO_SUCH_KEY)?;
    if is_free {
        let contents = source.take(Event::NONE);
        let outgoing = (Event::generic("rename_from"), call.caller.db, from);
        call.keys.install(to, contents, Event::generic("rename_to"), Some(outgoing));
    }
    Ok(is_free)
}

command! {
    /// Copies a key's value and its TTL.
    "COPY source destination [DB database] [REPLACE]", group = Generic, arity = -3, flags = [Write, DenyOom],
    keys = [key_at(1, READ), key_at(2, REPLACE)], run = copy
}

fn copy(call: &mut Call) -> Outcome {
    let (from, to): (Key, Key) = call.args.parse()?;
    let mut db = call.keys.db;
    let mut replaces = false;
    while let Some(option) = call.args.option() {
        match option.as_str() {
            "DB" => db = parse_database(call)?,
            "REPLACE" => replaces = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    if (from, call.keys.db) == (to, db) {
        return Err(SAME_KEY);
    }
    let mut contents = call.keys.read_any(from).map(Contents::of);
    if let Some(contents) = &mut contents
        && let Some(value) = time_series::without_rules(contents.value.stored())
    {
        contents.value = value;
    }
    let copied = call.keys.in_db(db, |keys| {
        let contents = contents.filter(|_| replaces || keys.write_any(to).is_none());
        contents.map(|contents| keys.install(to, contents, Event::generic("copy_to"), None).unshare())
    });
    call.reply.flag(copied.is_some());
    Ok(())
}

command! {
    /// Moves a key to another database, unless it exists there.
    "MOVE key database", group = Generic, arity = 3, flags = [Write, Fast], keys = [key_at(1, UPDATE.reading())],
    run = move_key
}

fn move_key(call: &mut Call) -> Outcome {
    refuse_in_cluster(call, "MOVE")?;
    let (key, db): (Key, u16) = (call.args.parse()?, parse_database(call)?);
    if db == call.keys.db {
        return Err(SAME_KEY);
    }
    let is_free = call.keys.in_db(db, |keys| keys.write_any(key).is_none());
    let contents = call.keys.write_any(key).filter(|_| is_free).map(|source| source.take(Event::NONE));
    call.reply.flag(contents.is_some());
    if let Some(contents) = contents {
        let outgoing = (Event::generic("move_from"), call.caller.db, key);
        call.keys.in_db(db, |keys| drop(keys.install(key, contents, Event::generic("move_to"), Some(outgoing))));
    }
    Ok(())
}
