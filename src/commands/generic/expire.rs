//! Setting, reading and removing the TTLs of keys.

use crate::commands::prelude::*;
use crate::commands::time_form::{LAST_DEADLINE_MS, TimeForm, has_passed, log_expiry};

/// Sets a key's expiry time, or deletes the key if that has passed. Either is propagated so that a replay does the
/// same.
pub fn expire_at(call: &mut Call, key: Key, deadline_ms: u64) {
    let has_passed = has_passed(deadline_ms, call.keys);
    let Some(mut write) = call.keys.write_any(key) else { return };
    if has_passed {
        write.delete(Event::DEL);
        log_expiry(call, key);
    } else {
        write.set_deadline(Some(deadline_ms));
        write.changed(Event::EXPIRE);
        call.log.instead(|words| words.push(b"PEXPIREAT").push(key).number(deadline_ms));
    }
}

/// Removes a key's TTL, and says whether it had one.
pub fn persist_key(call: &mut Call, key: Key) -> bool {
    let Some(mut write) = call.keys.write_any(key).filter(|write| write.entry().deadline_ms().is_some()) else {
        return false;
    };
    write.set_deadline(None);
    write.changed(Event::generic("persist"));
    true
}

/// What must hold of the old TTL for a new one to be set.
#[derive(Default)]
pub struct TtlConditions {
    absent: bool,
    present: bool,
    earlier: bool,
    later: bool,
}

impl TtlConditions {
    fn parse(words: Args) -> Result<TtlConditions, Error> {
        let mut conditions = TtlConditions::default();
        for word in words {
            if !conditions.add(Keyword::new(word).as_str()) {
                return Err(Error::quoting("ERR Unsupported option ", word, ""));
            }
        }
        conditions.check().map(|()| conditions)
    }

    /// Says whether the option is a condition.
    pub fn add(&mut self, option: &str) -> bool {
        match option {
            "NX" => self.absent = true,
            "XX" => self.present = true,
            "GT" => self.earlier = true,
            "LT" => self.later = true,
            _ => return false,
        }
        true
    }

    /// The option that states the conditions, if it takes just one.
    pub fn sole_option(&self) -> Option<&'static str> {
        match (self.absent, self.present, self.earlier, self.later) {
            (true, false, false, false) => Some("NX"),
            (false, true, false, false) => Some("XX"),
            (false, false, true, false) => Some("GT"),
            (false, false, false, true) => Some("LT"),
            _ => None,
        }
    }

    /// Refuses conditions that exclude each other.
    pub fn check(&self) -> Outcome {
        if self.absent && (self.present || self.earlier || self.later) {
            return Err(Error::new("ERR NX and XX, GT or LT options at the same time are not compatible"));
        }
        if self.earlier && self.later {
            return Err(Error::new("ERR GT and LT options at the same time are not compatible"));
        }
        Ok(())
    }

    /// A key with no TTL counts as expiring later than any other.
    pub fn hold(&self, old_ms: Option<u64>, new_ms: u64) -> bool {
        match old_ms {
            None => !self.present && !self.earlier,
            Some(old_ms) => !self.absent && (!self.earlier || old_ms < new_ms) && (!self.later || old_ms > new_ms),
        }
    }
}

command! {
    /// Has a key expire after some seconds.
    "EXPIRE key seconds [NX | XX | GT | LT]", group = Generic, arity = -3, flags = [Write, Fast],
    keys = [key_at(1, UPDATE)], run = |call| expire(call, TimeForm::Seconds)
}

command! {
    /// Has a key expire after some milliseconds.
    "PEXPIRE key milliseconds [NX | XX | GT | LT]", group = Generic, arity = -3, flags = [Write, Fast],
    keys = [key_at(1, UPDATE)], run = |call| expire(call, TimeForm::Milliseconds)
}

command! {
    /// Has a key expire at a Unix time in seconds.
    "EXPIREAT key unix-seconds [NX | XX | GT | LT]", group = Generic, arity = -3, flags = [Write, Fast],
    keys = [key_at(1, UPDATE)], run = |call| expire(call, TimeForm::UnixSeconds)
}

command! {
    /// Has a key expire at a Unix time in milliseconds.
    "PEXPIREAT key unix-milliseconds [NX | XX | GT | LT]", group = Generic, arity = -3, flags = [Write, Fast],
    keys = [key_at(1, UPDATE)], run = |call| expire(call, TimeForm::UnixMilliseconds)
}

fn expire(call: &mut Call, form: TimeForm) -> Outcome {
    let conditions = TtlConditions::parse(call.args.from(3))?;
    let (key, time): (Key, i64) = call.args.parse()?;
    let deadline_ms = form.deadline_ms(call, time, LAST_DEADLINE_MS)?;
    let applies =
        call.keys.write_any(key).is_some_and(|write| conditions.hold(write.entry().deadline_ms(), deadline_ms));
    if applies {
        expire_at(call, key, deadline_ms);
    }
    call.reply.flag(applies);
    Ok(())
}

command! {
    /// Removes a key's TTL.
    "PERSIST key", group = Generic, arity = 2, flags = [Write, Fast], keys = [key_at(1, UPDATE)], run = persist
}

fn persist(call: &mut Call) -> Outcome {
    let had_deadline = persist_key(call, call.args.word(1));
    call.reply.flag(had_deadline);
    Ok(())
}

command! {
    /// Returns the seconds that a key has left, -1 if it has no TTL, or -2 if it does not exist.
    "TTL key", group = Generic, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| deadline(call, TimeForm::Seconds)
}

command! {
    /// As TTL, in milliseconds.
    "PTTL key", group = Generic, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| deadline(call, TimeForm::Milliseconds)
}

command! {
    /// As TTL, as a Unix time in seconds.
    "EXPIRETIME key", group = Generic, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| deadline(call, TimeForm::UnixSeconds)
}

command! {
    /// As TTL, as a Unix time in milliseconds.
    "PEXPIRETIME key", group = Generic, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)],
    run = |call| deadline(call, TimeForm::UnixMilliseconds)
}

fn deadline(call: &mut Call, form: TimeForm) -> Outcome {
    let key: Key = call.args.parse()?;
    call.reply.integer(match call.keys.inspect(key).map(|entry| entry.deadline_ms()) {
        Some(Some(deadline_ms)) => form.express(deadline_ms, call.keys.now_ms),
        Some(None) => -1,
        None => -2,
    });
    Ok(())
}
