//! Looking at keys as they are stored, and making many at once.

use crate::commands::generic::encoding;
use crate::commands::prelude::*;
use crate::commands::string::max_string_bytes;
use crate::keyspace::{Expiry, Keys};
use crate::rdb::payload;
use crate::types::string::Text;

/// Runs `look` on a view in which the keys that have expired, but are not yet reclaimed, still exist.
pub(super) fn with_expired<T>(keys: &mut Keys, look: impl FnOnce(&Keys) -> T) -> T {
    let expiry = std::mem::replace(&mut keys.expiry, Expiry::Ignore);
    let seen = look(keys);
    keys.expiry = expiry;
    seen
}

pub(super) fn describe(call: &mut Call) -> Outcome {
    /// A payload's type, version and checksum.
    const FRAME_BYTES: usize = 1 + 2 + 8;

    let (key, compresses): (Key, _) = (call.args.parse()?, call.rules.config.rdbcompression);
    let description = with_expired(call.keys, |keys| {
        let entry = keys.peek(key)?;
        Some(format!(
            "Value at:{entry:p} refcount:1 encoding:{} serializedlength:{} lru:{} lru_seconds_idle:{} shard:{}",
            encoding(entry),
            payload::dump(entry.kind(), entry.stored(), compresses).len() - FRAME_BYTES,
            entry.access(),
            keys.usage.idle_seconds(entry.access(), keys.now_ms).unwrap_or(0),
            keys.shard_index(key),
        ))
    });
    call.reply.status(description.ok_or(Error::NO_SUCH_KEY)?);
    Ok(())
}

/// Sets `prefix:n` to `value:n`, cut or padded with zeros to the size, wherever it does not exist.
pub(super) fn populate(call: &mut Call) -> Outcome {
    let (count, prefix, size): (i64, Option<&[u8]>, Option<i64>) = call.args.parse()?;
    let size = usize::try_from(size.unwrap_or(0)).ok().filter(|_| count >= 0).ok_or(Error::NOT_POSITIVE)?;
    if size > max_string_bytes(call) {
        return Err(Error::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    for number in 0..count {
        let key = [prefix.unwrap_or(b"key"), b":", itoa::Buffer::new().format(number).as_bytes()].concat();
        if call.keys.contains(&key) {
            continue;
        }
        let mut bytes = format!("value:{number}").into_bytes();
        if size > 0 {
            bytes.resize(size, 0);
        }
        let contents = Contents { kind: Kind::String, value: Text::value_of(&bytes), deadline_ms: None };
        call.keys.put(&key, contents).changed(Event::string("set"));
    }
    call.reply.ok();
    Ok(())
}
