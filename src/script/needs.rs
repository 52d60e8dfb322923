//! Judges a script's calls by the command table, to find which shards it needs.

use super::proof::{Analysis, Argument, CallSite};
use crate::commands::key_spec::{Begin, Extent};
use crate::commands::{Command, Flag, table};
use crate::resp::Words;
use crate::script_store::ScriptNeeds;

pub fn needs(analysis: &Analysis) -> ScriptNeeds {
    let Some(calls) = &analysis.calls else { return ScriptNeeds::Unproven };
    calls.iter().map(needs_of_call).max().unwrap_or(ScriptNeeds::Keys)
}

/// Whether a command needs more than the shards of its keys, whatever its arguments.
pub fn is_global(command: &Command) -> bool {
    command.is_any([Flag::AllShards, Flag::Propagator, Flag::Publishes, Flag::Watched, Flag::Exclusive])
}

fn needs_of_call(site: &CallSite) -> ScriptNeeds {
    let is_literal = |index: usize| matches!(site.arguments.get(index), Some(Argument::Literal(_)));
    let words = site.arguments.iter().map(|argument| if let Argument::Literal(word) = argument { *word } else { b"" });
    let words: Words = words.collect();
    let command = match is_literal(0).then(|| table().find(words.args())) {
        Some(Ok(command)) if !command.is(Flag::Container) => command,
        _ => return ScriptNeeds::Unproven,
    };
    if is_global(command) {
        return ScriptNeeds::Everything;
    }
    if command.takes_all_if.is_some() || command.has_unspecified_keys() {
        return ScriptNeeds::Unproven;
    }
    // An index past the end is no key at all, if nothing follows the known arguments.
    let is_key =
        |index: usize| site.arguments.get(index).or(site.rest.as_ref()).is_none_or(|word| *word == Argument::Key);
    let confined = command.keys.iter().all(|spec| match (spec.begin, spec.extent) {
        (Begin::Index(first), Extent::Range { last: last @ 0.., step, .. }) => {
            (first..=first + last.unsigned_abs()).step_by(step).all(is_key)
        }
        (Begin::Index(first), Extent::Range { step, .. }) if site.rest.is_some() => {
            (first..=site.arguments.len().max(first) + step).step_by(step).all(is_key)
        }
        (Begin::Index(_), Extent::Range { .. }) => spec.find(words.args()).all(is_key),
        (Begin::Index(count), Extent::Counted { .. }) if is_literal(count) && site.rest.is_none() => {
            spec.find(words.args()).all(is_key)
        }
        (Begin::Index(count), Extent::Counted { step }) => {
            (count + 1..site.arguments.len().max(count + 1) + step).step_by(step).all(is_key)
        }
        // Any argument that is not a literal could be the keyword.
        (Begin::Keyword(..), _) => false,
    });
    if confined { ScriptNeeds::Keys } else { ScriptNeeds::Unproven }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::script::proof::analyse;

    #[test]
    fn every_key_of_every_call_must_come_from_keys() {
        for (arguments, expected) in [
            ("'SET', KEYS[1], ARGV[1], unpack(ARGV, 2)", ScriptNeeds::Keys),
            ("'mset', KEYS[1], 1, KEYS[2], ARGV[1]", ScriptNeeds::Keys),
            ("'del', KEYS[1], unpack(KEYS)", ScriptNeeds::Keys),
            ("'sintercard', 2, KEYS[1], KEYS[2], 'limit', ARGV[1]", ScriptNeeds::Keys),
            ("'sintercard', #KEYS, unpack(KEYS)", ScriptNeeds::Keys),
            ("'msetex', 2, KEYS[1], 1, KEYS[2], ARGV[1], 'ex', ARGV[2]", ScriptNeeds::Keys),
            ("'msetex', 2, KEYS[1], KEYS[2], ARGV[1], 1", ScriptNeeds::Unproven),
            ("'msetex', ARGV[1], KEYS[1], unpack(ARGV)", ScriptNeeds::Unproven),
            ("'time'", ScriptNeeds::Keys),
            ("'get', 'name'", ScriptNeeds::Unproven),
            ("'get', unpack(ARGV)", ScriptNeeds::Unproven),
            ("ARGV[1], KEYS[1]", ScriptNeeds::Unproven),
            ("'object', ARGV[1], KEYS[1]", ScriptNeeds::Unproven),
            ("'mset', KEYS[1], 1, ARGV[1], 2", ScriptNeeds::Unproven),
            ("'mset', KEYS[1], unpack(ARGV)", ScriptNeeds::Unproven),
            ("'sintercard', ARGV[1], KEYS[1], 'limit', 1", ScriptNeeds::Unproven),
            ("'sort', KEYS[1], 'by', ARGV[1]", ScriptNeeds::Unproven),
            ("'dbsize'", ScriptNeeds::Everything),
        ] {
            assert_eq!(needs(&analyse(format!("redis.call({arguments})").as_bytes())), expected, "{arguments}");
        }
    }
}
