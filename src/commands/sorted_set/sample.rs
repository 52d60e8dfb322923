//! Reading members out of order: at random, or a page at a time.

use super::Layout;
use crate::commands::prelude::*;
use crate::commands::sampling::{Population, Sample};
use crate::commands::scanning::{Scan, parse_cursor, reply_page};
use crate::resp::float;
use crate::types::Stored;
use crate::types::sorted_set::SortedSet;

command! {
    /// Returns members at random: different ones for a positive count, and any for a negative one.
    "ZRANDMEMBER key [count [WITHSCORES]]", group = SortedSet, arity = -2, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = zrandmember
}

fn zrandmember(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let sample = (!call.args.is_done()).then(|| Sample::parse(call, Some("WITHSCORES"))).transpose()?;
    match (call.keys.read::<SortedSet>(key)?, sample) {
        (set, None) => call.reply.bulk_or_null(set.as_ref().map(|set| set.random().0)),
        (None, Some(_)) => call.reply.array(0),
        (Some(set), Some(sample)) => {
            call.context.foresee(sample.effort(set.stored(), set.len()))?;
            // Asked for all of them, Redis lists the members from the highest score down.
            let members = Population { len: set.len(), all: set.range(0..set.len(), true), any: || set.random() };
            let layout = if sample.with_values { Layout::Flat } else { Layout::Members };
            sample.reply(call.reply, members, |(member, _)| member, |reply, item| layout.item(reply, item))?;
        }
    }
    Ok(())
}

command! {
    /// Returns some of the members with their scores, and the cursor for the next call.
    "ZSCAN key cursor [MATCH pattern] [COUNT count] [NOSCORES]", group = SortedSet, arity = -3, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = zscan
}

fn zscan(call: &mut Call) -> Outcome {
    let (key, cursor): (Key, _) = (call.args.parse()?, parse_cursor(call.args.parse()?)?);
    let Some(set) = call.keys.read::<SortedSet>(key)? else {
        reply_page(call.reply, |_| (0, 0));
        return Ok(());
    };
    let scan = Scan::parse(call.args, Kind::SortedSet)?;
    call.context.foresee(scan.effort(set.stored(), set.len()))?;
    // Here alone, Redis spells the scores of a big set with more digits than they need.
    let spell = if let Stored::Packed(_) = set.stored() { float::write } else { float::write_17_digits };
    reply_page(call.reply, |reply| {
        let mut strings = 0;
        let mut text = Vec::new();
        let cursor = set.scan(cursor, scan.count, |(member, score)| {
            if !scan.matches(member) {
                return;
            }
            reply.bulk(member);
            strings += 1;
            if scan.with_values {
                text.clear();
                spell(score, &mut text);
                reply.bulk(&text);
                strings += 1;
            }
        });
        (cursor, strings)
    });
    Ok(())
}
