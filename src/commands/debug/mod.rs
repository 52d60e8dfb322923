//! `DEBUG`: what test suites need and applications do not.
//!
//! As in Redis it is one command, so that one guard and one ACL rule cover all of its subcommands.

mod digest;
mod keys;
mod protocol;

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::prelude::*;
use super::{Handler, bad_subcommand};
use crate::config::Coverage;
use crate::resp::glob;

command! {
    /// Inspects and disturbs the server, for tests. DEBUG HELP lists the ways.
    "DEBUG subcommand [arg ...]", group = Server, arity = -2,
    flags = [Admin, NoScript, Loading, Stale, Protected, Exclusive, Blocking], run = debug
}

struct Subcommand {
    /// It starts with the name.
    syntax: &'static str,
    /// How many words may follow the name.
    words: RangeInclusive<usize>,
    run: Handler,
    summary: &'static str,
}

const fn row(syntax: &'static str, words: RangeInclusive<usize>, run: Handler, summary: &'static str) -> Subcommand {
    Subcommand { syntax, words, run, summary }
}

const ANY: RangeInclusive<usize> = 0..=usize::MAX;

/// In order of name.
const SUBCOMMANDS: &[Subcommand] = &[
    row("CONFIG-REWRITE-FORCE-ALL", 0..=0, rewrite_all, "As CONFIG REWRITE, but writes out the defaults too."),
    row("DIGEST", 0..=0, digest::of_all, "Returns a checksum of all data, the same as Redis's."),
    row("DIGEST-VALUE [key ...]", ANY, digest::of_values, "Returns a checksum of each key's value."),
    row("ERROR text", 1..=1, error, "Replies with the text as an error."),
    row("HELP", 0..=0, help, "Prints this help."),
    row(
        "INTERNAL_SECRET",
        0..=0,
        super::cluster::secret_checksum,
        "Returns a checksum of the secret that nodes share.",
    ),
    row("LOADAOF", 0..=0, super::aof::reload, "Empties the server, and loads the append-only file."),
    row("LOG text", 1..=1, log, "Writes the text to the server's log."),
    row("OBJECT key", 1..=1, keys::describe, "Describes how a key is stored, even one whose TTL has run out."),
    row(
        "PAUSE-CRON <0 | 1>",
        1..=1,
        no_effect,
        "Has no effect: there is no periodic task that does all maintenance jobs.",
    ),
    row("POPULATE count [prefix [size]]", 1..=3, keys::populate, "Creates strings, but not in the AOF or on replicas."),
    row("PROTOCOL type", 1..=1, protocol::sample, "Replies with a sample of a RESP3 type."),
    row("QUICKLIST-PACKED-THRESHOLD size", 1..=1, no_effect, "Has no effect: lists have one kind of block."),
    row("RELOAD [NOSAVE] [NOFLUSH] [MERGE]", ANY, super::saving::reload, "Saves, empties the server, and loads."),
    row("REPLYBUFFER setting value", 2..=2, no_effect, "Has no effect: an idle client holds no reply buffer."),
    row("SET-ACTIVE-EXPIRE <0 | 1>", 1..=1, set_active_expire, "With 0, keys expire only as they are looked up."),
    row("SET-ALLOW-ACCESS-EXPIRED <0 | 1>", 1..=1, show_expired, "With 1, no key or field expires."),
    row("SET-DISABLE-DENY-SCRIPTS <0 | 1>", 1..=1, free_scripts, "With 1, scripts may call noscript commands."),
    row("SLEEP seconds", 1..=1, sleep, "Stops every shard for that long."),
    row("STRINGMATCH-LEN", 0..=0, fuzz_patterns, "Matches random patterns against random text."),
];

fn debug(call: &mut Call) -> Outcome {
    let name: &[u8] = call.args.parse()?;
    let fits = |subcommand: &&Subcommand| {
        subcommand.syntax.split(' ').next().is_some_and(|known| name.eq_ignore_ascii_case(known.as_bytes()))
            && subcommand.words.contains(&call.args.len())
    };
    let subcommand = SUBCOMMANDS.iter().find(fits).ok_or_else(|| bad_subcommand(call.args))?;
    (subcommand.run)(call)
}

fn help(call: &mut Call) -> Outcome {
    call.reply.array(1 + 2 * SUBCOMMANDS.len());
    call.reply.status("DEBUG <subcommand> [<arg> [value] [opt] ...]. Subcommands are:");
    for subcommand in SUBCOMMANDS {
        call.reply.status(subcommand.syntax);
        call.reply.status(format!("    {}", subcommand.summary));
    }
    Ok(())
}

/// For the switches that tune a part of Redis which has no counterpart here, and that change no reply there.
fn no_effect(call: &mut Call) -> Outcome {
    call.reply.ok();
    Ok(())
}

fn rewrite_all(call: &mut Call) -> Outcome {
    super::config::rewrite(call, Coverage::Everything)
}

fn error(call: &mut Call) -> Outcome {
    call.reply.error(call.args.parse()?);
    Ok(())
}

fn log(call: &mut Call) -> Outcome {
    tracing::warn!("DEBUG LOG: {}", String::from_utf8_lossy(call.args.parse()?));
    call.reply.ok();
    Ok(())
}

fn set_active_expire(call: &mut Call) -> Outcome {
    call.amend().expires_actively = call.args.parse::<i64>()? != 0;
    call.reply.ok();
    Ok(())
}

fn show_expired(call: &mut Call) -> Outcome {
    call.amend().ignores_expiry = call.args.parse::<i64>()? != 0;
    call.reply.ok();
    Ok(())
}

fn free_scripts(call: &mut Call) -> Outcome {
    call.server.scripts.may_call_anything.store(call.args.parse::<i64>()? != 0, Ordering::Relaxed);
    call.reply.ok();
    Ok(())
}

fn sleep(call: &mut Call) -> Outcome {
    call.server.environment.sleep(Duration::try_from_secs_f64(call.args.parse()?).unwrap_or_default());
    call.reply.ok();
    Ok(())
}

fn fuzz_patterns(call: &mut Call) -> Outcome {
    const ALPHABET: &[u8] = b"ab*?[]^-\\";
    let word =
        || -> Vec<u8> { (0..fastrand::usize(..32)).filter_map(|_| fastrand::choice(ALPHABET)).copied().collect() };
    for _ in 0..100_000 {
        std::hint::black_box(glob::matches(&word(), &word()));
    }
    call.reply.status("Apparently Redis did not crash: test passed");
    Ok(())
}
