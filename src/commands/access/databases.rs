//! The databases that a request uses, for users who are kept to some.

use crate::acl::Categories;
use crate::commands::Command;
use crate::config::Config;
use crate::resp::{Args, integer};

/// Calls `visit` with each database that a request uses when it runs in database `current`.
///
/// A word that is not the number of a database is passed over, since the command will refuse it.
pub(super) fn for_each(command: &Command, args: Args, current: u16, config: &Config, mut visit: impl FnMut(u32)) {
    let mut visit_named = |word: &[u8]| {
        if let Some(db) = named(word, config) {
            visit(db.into());
        }
    };
    match command.name() {
        "SELECT" | "SWAPDB" => return args.from(1).for_each(visit_named),
        "FLUSHALL" => return (0..config.databases as u32).for_each(visit),
        "MOVE" => visit_named(args.word(2)),
        "COPY" => {
            let options = args.from(3).zip(args.from(3).skip(1));
            options.filter(|(option, _)| option.eq_ignore_ascii_case(b"DB")).for_each(|(_, db)| visit_named(db));
        }
        _ => {}
    }
    let uses_data = Categories::KEYSPACE | Categories::READ | Categories::WRITE;
    if command.categories().intersects(uses_data) || !command.keys.is_empty() {
        visit(current.into());
    }
}

/// The database of this number, if the server has one.
pub fn named(word: &[u8], config: &Config) -> Option<u16> {
    u16::try_from(integer::parse(word)?).ok().filter(|&db| usize::from(db) < config.databases)
}
