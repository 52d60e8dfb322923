//! Times in requests and replies.

use super::prelude::*;
use crate::keyspace::{Expiry, Keys};
use crate::resp::integer;

/// The latest expiry time that a key can have.
pub const LAST_DEADLINE_MS: u64 = i64::MAX as u64;

/// The ways in which a request or a reply states a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TimeForm {
    Seconds,
    Milliseconds,
    UnixSeconds,
    UnixMilliseconds,
}

impl TimeForm {
    pub fn of_option(option: &str) -> Option<TimeForm> {
        match option {
            "EX" => Some(TimeForm::Seconds),
            "PX" => Some(TimeForm::Milliseconds),
            "EXAT" => Some(TimeForm::UnixSeconds),
            "PXAT" => Some(TimeForm::UnixMilliseconds),
            _ => None,
        }
    }

    /// The expiry time that `time` states, where a time that is not above zero is a mistake.
    pub fn positive_deadline_ms(self, call: &Call, time: &[u8]) -> Result<u64, Error> {
        match integer::parse(time).ok_or(Error::NOT_INTEGER)? {
            time @ 1.. => self.deadline_ms(call, time, LAST_DEADLINE_MS),
            _ => Err(invalid_time(call)),
        }
    }

    /// The expiry time that `time` states, or zero for one before 1970. One after `last_ms` is a mistake.
    pub fn deadline_ms(self, call: &Call, time: i64, last_ms: u64) -> Result<u64, Error> {
        let (unit_ms, origin_ms) = self.scale(call.keys.now_ms);
        let deadline_ms = time.checked_mul(unit_ms as i64).and_then(|time_ms| time_ms.checked_add_unsigned(origin_ms));
        // A master has taken the write already, and Valkey's fields may expire later than ours can.
        let is_replayed = call.is_replayed();
        let deadline_ms = deadline_ms.map(|ms| ms.max(0) as u64).filter(|&ms| ms <= last_ms || is_replayed);
        deadline_ms.map(|ms| ms.min(last_ms)).ok_or_else(|| invalid_time(call))
    }

    /// States an expiry time, to the nearest unit.
    pub fn express(self, deadline_ms: u64, now_ms: u64) -> i64 {
        let (unit_ms, origin_ms) = self.scale(now_ms);
        ((deadline_ms.saturating_sub(origin_ms) + unit_ms / 2) / unit_ms) as i64
    }

    /// The unit, and the moment that it counts from.
    pub fn scale(self, now_ms: u64) -> (u64, u64) {
        match self {
            TimeForm::Seconds => (1000, now_ms),
            TimeForm::Milliseconds => (1, now_ms),
            TimeForm::UnixSeconds => (1000, 0),
            TimeForm::UnixMilliseconds => (1, 0),
        }
    }
}

/// Whether an expiry time that a command is about to set has come already. None has for an applier, since the AOF and
/// the replication stream hold their own deletions.
#[inline]
pub fn has_passed(deadline_ms: u64, keys: &Keys) -> bool {
    deadline_ms <= keys.now_ms && keys.expiry != Expiry::Ignore
}

/// Propagates the deletion of a key that has been given an expiry time in the past.
pub fn log_expiry(call: &mut Call, key: Key) {
    let command = if call.rules.config.lazyfree_lazy_expire { "UNLINK" } else { "DEL" };
    call.log.instead(|words| words.push(command.as_bytes()).push(key));
}

#[cold]
fn invalid_time(call: &Call) -> Error {
    format!("ERR invalid expire time in '{}' command", call.command.lower_name()).into()
}
