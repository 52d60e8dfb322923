//! Handing pending entries back to their group.

use super::{ids, open_with_group};
use crate::commands::counts::parse_at_least;
use crate::commands::prelude::*;
use crate::types::stream::{Contents, Pending};

/// Why a consumer gives an entry up, which decides its count of deliveries.
#[derive(Clone, Copy)]
enum Reason {
    /// The delivery does not count.
    Silent,
    Fail,
    /// No consumer will do better.
    Fatal,
}

struct Release {
    reason: Reason,
    ids: ids::Ids,
    deliveries: Option<u64>,
    /// Whether an entry that is not pending is released too.
    force: bool,
}

impl Release {
    fn parse(mut args: Args) -> Result<Release, Error> {
        const BAD_COUNT: Error = Error::new("ERR numids must be a positive integer");
        const BAD_RETRY_COUNT: Error = Error::new("ERR Invalid RETRYCOUNT value, must be >= 0");
        let reason = match args.parse::<Keyword>()?.as_str() {
            "SILENT" => Reason::Silent,
            "FAIL" => Reason::Fail,
            "FATAL" => Reason::Fatal,
            _ => return Err(Error::new("ERR mode must be SILENT, FAIL, or FATAL")),
        };
        let mut words = None;
        let mut deliveries = None;
        let mut force = false;
        while let Some(word) = args.next() {
            match (Keyword::new(word).as_str(), args.len()) {
                ("IDS", 1..) => {
                    let count = parse_at_least(&mut args, 1, BAD_COUNT)?;
                    if count > i32::MAX as usize {
                        return Err(BAD_COUNT);
                    }
                    words = Some(args.split_off(count).ok_or(Error::new("ERR number of IDs doesn't match numids"))?);
                }
                ("RETRYCOUNT", 1..) => deliveries = Some(args.parse::<i64>()?.try_into().or(Err(BAD_RETRY_COUNT))?),
                ("FORCE", _) => force = true,
                _ => return Err(Error::quoting("ERR Unrecognized XNACK option '", word, "'")),
            }
        }
        let ids = ids::all(words.ok_or(Error::new("ERR syntax error, expected IDS keyword"))?)?;
        Ok(Release { reason, ids, deliveries, force })
    }

    fn deliveries_after(&self, before: u64) -> u64 {
        self.deliveries.unwrap_or(match self.reason {
            Reason::Silent => before.saturating_sub(1),
            Reason::Fail => before,
            Reason::Fatal => Pending::MAX_DELIVERIES,
        })
    }
}

command! {
    /// Takes pending entries from their consumers, for any other to claim at once, and returns how many.
    "XNACK key group <SILENT|FAIL|FATAL> IDS numids id [id ...] [RETRYCOUNT count] [FORCE]", group = Stream,
    arity = -7, flags = [Write, Fast], keys = [key_at(1, UPDATE)], run = xnack
}

fn xnack(call: &mut Call) -> Outcome {
    let (key, name): (Key, &[u8]) = call.args.parse()?;
    let mut stream = open_with_group(call.keys, key, name)?;
    let release = Release::parse(call.args)?;
    let Contents { log, groups, .. } = stream.contents_mut();
    let mut released = 0;
    groups.edit(name, |group| {
        for &id in &release.ids {
            let deliveries = match group.pending().get(&id) {
                Some(pending) => pending.deliveries,
                None if release.force && log.get(id).is_some() => 0,
                None => continue,
            };
            group.release(id, release.deliveries_after(deliveries));
            released += 1;
        }
    });
    if released > 0 {
        stream.changed_aside(Event::NONE);
        stream.wake_waiters();
    } else {
        stream.unchanged();
    }
    call.reply.count(released);
    Ok(())
}
