//! Keeps passwords out of what shows requests to others: `MONITOR` and the slow log.

use super::Command;
use crate::config::{self, Setting};
use crate::resp::{Args, Keyword};

/// The words of a request, with a mark in place of each secret.
pub(super) fn redact<'a>(command: &Command, request: Args<'a>) -> Vec<&'a [u8]> {
    let mut words: Vec<&[u8]> = request.collect();
    let mut hide =
        |first: usize, count: usize| words.iter_mut().skip(first).take(count).for_each(|word| *word = b"(redacted)");
    let options = |first: usize| request.enumerate().skip(first).map(|(index, word)| (index, Keyword::new(word)));
    match command.name() {
        "AUTH" => hide(1, usize::MAX),
        "ACL|SETUSER" | "ACL|GETUSER" | "ACL|DELUSER" => hide(2, usize::MAX),
        "HELLO" => options(1).filter(|(_, option)| option.as_str() == "AUTH").for_each(|(index, _)| hide(index + 1, 2)),
        "MIGRATE" => options(6).for_each(|(index, option)| match option.as_str() {
            "AUTH" => hide(index + 1, 1),
            "AUTH2" => hide(index + 1, 2),
            _ => {}
        }),
        "CONFIG|SET" => {
            let is_secret = |name| Setting::find(name).is_some_and(|setting| setting.is(config::Flag::Secret));
            let names = request.enumerate().skip(2).step_by(2);
            names.filter(|&(_, name)| is_secret(name)).for_each(|(index, _)| hide(index + 1, 1));
        }
        _ => {}
    }
    words
}
