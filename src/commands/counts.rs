//! The counts and limits that commands of several types read in the same way.

use super::prelude::*;
use crate::resp::{FromArgs, integer};

/// Takes an integer that is at least `least`, and gives `refusal` for any other word.
pub fn parse_at_least(args: &mut Args, least: usize, refusal: Error) -> Result<usize, Error> {
    let number = integer::parse(args.parse()?).and_then(|number| usize::try_from(number).ok());
    number.filter(|&number| number >= least).ok_or(refusal)
}

pub fn zero_is_all(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

pub fn parse_key_count(args: &mut Args) -> Result<usize, Error> {
    parse_at_least(args, 1, Error::new("ERR numkeys should be greater than 0"))
}

/// Reads the `[LIMIT limit]` that ends `SINTERCARD` and `ZINTERCARD`, and returns how far to count.
pub fn parse_cardinality_limit(mut args: Args) -> Result<usize, Error> {
    let mut limit = 0;
    while args.keyword("LIMIT") {
        limit = parse_at_least(&mut args, 0, Error::new("ERR LIMIT can't be negative"))?;
    }
    args.end()?;
    Ok(zero_is_all(limit))
}

/// Reads the `numkeys key [key ...] end [COUNT count]` of `LMPOP` and `ZMPOP`: the keys, the end and the count.
pub fn parse_multiple_pop<'a, End: FromArgs<'a>>(mut args: Args<'a>) -> Result<(Args<'a>, End, usize), Error> {
    let key_count = parse_key_count(&mut args)?;
    let keys = args.split_off(key_count).ok_or(Error::SYNTAX)?;
    let end = args.parse()?;
    let mut count = 1;
    if args.keyword("COUNT") {
        count = parse_at_least(&mut args, 1, Error::new("ERR count should be greater than 0"))?;
    }
    args.end()?;
    Ok((keys, end, count))
}
