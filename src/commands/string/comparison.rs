//! Conditions on the string that a key holds, or on its digest, and the deletions that depend on them.

use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use super::delete_and_log;
use crate::commands::key_spec::{DELETE, KeyFlags, REMOVE};
use crate::commands::prelude::*;
use crate::types::string::Text;

const DIGEST_DIGITS: usize = 16;

/// `IFEQ`, `IFNE`, `IFDEQ` or `IFDNE`.
#[derive(Clone, Copy, PartialEq)]
pub struct Comparison {
    of_digest: bool,
    wants_equal: bool,
}

impl Comparison {
    const EQUAL: Comparison = Comparison { of_digest: false, wants_equal: true };

    pub fn of_option(option: &str) -> Option<Comparison> {
        match option {
            "IFEQ" => Some(Comparison::EQUAL),
            "IFNE" => Some(Comparison { of_digest: false, wants_equal: false }),
            "IFDEQ" => Some(Comparison { of_digest: true, wants_equal: true }),
            "IFDNE" => Some(Comparison { of_digest: true, wants_equal: false }),
            _ => None,
        }
    }

    pub fn is_among(mut words: Args) -> bool {
        words.any(|word| Comparison::of_option(Keyword::new(word).as_str()).is_some())
    }

    /// A key that does not exist differs from everything.
    pub fn holds(self, text: Option<&Text<impl Holder>>, operand: &[u8]) -> Result<bool, Error> {
        let is_equal = match text {
            None => false,
            Some(text) if !self.of_digest => equals(text, operand),
            Some(text) if operand.len() == DIGEST_DIGITS => operand.eq_ignore_ascii_case(digest_of(text).as_bytes()),
            Some(_) => return Err(Error::new("ERR must be exactly 16 hexadecimal characters")),
        };
        Ok(is_equal == self.wants_equal)
    }
}

fn equals(text: &Text<impl Holder>, mut bytes: &[u8]) -> bool {
    text.len() == bytes.len()
        && text.slices(0..text.len()).all(|slice| bytes.split_off(..slice.len()).is_some_and(|head| head == slice))
}

/// The 64-bit XXH3 hash, in hexadecimal.
fn digest_of(text: &Text<impl Holder>) -> String {
    let hash = match text.packed() {
        Some(bytes) => xxh3_64(bytes),
        None => {
            let mut hasher = Xxh3Default::new();
            text.slices(0..text.len()).for_each(|slice| hasher.update(slice));
            hasher.digest()
        }
    };
    format!("{hash:0DIGEST_DIGITS$x}")
}

command! {
    /// Returns the XXH3 hash of the string at a key, which `IFDEQ` and `IFDNE` compare.
    "DIGEST key", group = String, arity = 2, flags = [ReadOnly, Fast], keys = [key_at(1, READ)], run = digest
}

fn digest(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let text = call.keys.read::<Text>(key)?;
    call.context.foresee(Effort::of(0, text.as_ref().map_or(0, Text::len)))?;
    call.reply.bulk_or_null(text.as_ref().map(digest_of));
    Ok(())
}

command! {
    /// Deletes a key, if its string or the digest of that equals the one given, or differs from it.
    "DELEX key [IFEQ value | IFNE value | IFDEQ digest | IFDNE digest]", group = String, arity = -2,
    flags = [Write, Fast], keys = [key_at(1, DELETE.union(KeyFlags::VARIABLE_FLAGS))], run = delex,
    find_keys = key_of_delex
}

fn key_of_delex(args: Args, visit: &mut dyn FnMut(usize, KeyFlags)) {
    visit(1, if Comparison::is_among(args.from(2)) { DELETE } else { REMOVE });
}

fn delex(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let applies = match call.args.len() {
        0 => true,
        2 => meets_condition(call, key)?,
        _ => return Err(Error::arity("delex")),
    };
    let deleted = applies && delete_and_log(call, key);
    call.reply.flag(deleted);
    Ok(())
}

fn meets_condition(call: &mut Call, key: Key) -> Result<bool, Error> {
    const NOT_STRING: Error = Error::new("ERR Key should be of string type if conditions are specified");
    const UNKNOWN: Error = Error::new("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE");
    let (option, operand): (Keyword, &[u8]) = call.args.parse()?;
    let Some(text) = call.keys.read::<Text>(key).map_err(|_| NOT_STRING)? else { return Ok(false) };
    Comparison::of_option(option.as_str()).ok_or(UNKNOWN)?.holds(Some(&text), operand)
}

command! {
    /// Deletes a key if it holds this string. It is Valkey's form of DELEX with IFEQ.
    "DELIFEQ key value", group = String, arity = 3, flags = [Write, Fast], keys = [key_at(1, REMOVE)], run = delifeq
}

fn delifeq(call: &mut Call) -> Outcome {
    let (key, operand): (Key, &[u8]) = call.args.parse()?;
    let applies = Comparison::EQUAL.holds(call.keys.write::<Text>(key)?.as_ref(), operand)?;
    let deleted = applies && delete_and_log(call, key);
    call.reply.flag(deleted);
    Ok(())
}
