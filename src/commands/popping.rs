//! The arguments that `LMPOP`, `ZMPOP` and their blocking forms share.

use super::list::parse_at_least;
use super::prelude::*;
use crate::resp::FromArgs;

/// Reads `numkeys key [key ...] end [COUNT count]`, and returns the keys, the end and the count.
pub fn parse_multiple_pop<'a, End: FromArgs<'a>>(mut args: Args<'a>) -> Result<(Args<'a>, End, usize), Error> {
    let key_count = parse_at_least(&mut args, 1, Error::new("ERR numkeys should be greater than 0"))?;
    let keys = args.split_off(key_count).ok_or(Error::SYNTAX)?;
    let (end, mut count) = (args.parse()?, 1);
    if args.keyword("COUNT") {
        count = parse_at_least(&mut args, 1, Error::new("ERR count should be greater than 0"))?;
    }
    args.end()?;
    Ok((keys, end, count))
}
