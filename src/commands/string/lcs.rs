//! What two strings have in common.

use crate::commands::prelude::*;
use crate::types::string::Text;
use crate::types::string::lcs::{self, Run};

/// Redis's table takes this much for each pair of bytes. Ours is smaller, but the same limit bounds the time.
const BYTES_PER_CELL: usize = 4;

#[derive(Default)]
struct Options {
    length_only: bool,
    positions: bool,
    with_run_lengths: bool,
    min_run_len: i64,
}

impl Options {
    fn parse(args: &mut Args) -> Result<Options, Error> {
        let mut options = Options::default();
        while let Some(option) = args.option() {
            match option.as_str() {
                "LEN" => options.length_only = true,
                "IDX" => options.positions = true,
                "WITHMATCHLEN" => options.with_run_lengths = true,
                "MINMATCHLEN" => options.min_run_len = args.parse()?,
                _ => return Err(Error::SYNTAX),
            }
        }
        if options.length_only && options.positions {
            return Err(Error::new("ERR If you want both the length and indexes, please just use IDX."));
        }
        Ok(options)
    }
}

command! {
    /// Returns the longest common subsequence of two strings.
    "LCS key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]", group = String, arity = -3, flags = [ReadOnly],
    keys = [keys_from(1, 1, 1, READ)], run = lcs
}

fn lcs(call: &mut Call) -> Outcome {
    let keys: (Key, Key) = call.args.parse()?;
    let texts = call.keys.read_many::<Text>([keys.0, keys.1]);
    let texts = texts.map_err(|_| Error::new("ERR The specified keys must contain string values"))?;
    let options = Options::parse(&mut call.args)?;
    let sides = texts.iter().map(|text| text.as_ref().map_or(0, Text::len) + 1);
    let cells = sides.clone().fold(1, usize::saturating_mul);
    if cells.saturating_mul(BYTES_PER_CELL) > call.rules.config.proto_max_bulk_len {
        return Err(Error::new("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }
    call.context.foresee(Effort::of(sides.sum(), cells / 8))?;

    let [left, right] = [0, 1].map(|side| texts[side].as_ref().map(Text::contiguous).unwrap_or_default());
    let runs = lcs::runs(&left, &right);
    let len = runs.iter().map(|run| run.len).sum();
    if options.positions {
        call.reply.map(2);
        call.reply.bulk("matches");
        reply_runs(call.reply, runs, &options);
        call.reply.bulk("len");
        call.reply.count(len);
    } else if options.length_only {
        call.reply.count(len);
    } else {
        call.reply
            .bulk_with(len, |reply| runs.iter().rev().for_each(|run| reply.raw(&left[run.left_start..][..run.len])));
    }
    Ok(())
}

fn reply_runs(reply: &mut Replies, mut runs: Vec<Run>, options: &Options) {
    runs.retain(|run| run.len as i64 >= options.min_run_len);
    reply.array(runs.len());
    for run in fiber::stepping(runs.into_iter()) {
        reply.array(2 + usize::from(options.with_run_lengths));
        for start in [run.left_start, run.right_start] {
            reply.array(2);
            reply.count(start);
            reply.count(start + run.len - 1);
        }
        if options.with_run_lengths {
            reply.count(run.len);
        }
    }
}
