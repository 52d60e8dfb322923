//! Reading the requests that take `FIELDS`.
//!
//! Redis takes options on both sides of the fields. Valkey takes a few more, and propagates some requests as they were
//! sent, with repeated options or a misspelt `FIELDS`. An applier takes those too, since its master has.

use crate::commands::generic::TtlConditions;
use crate::commands::prelude::*;
use crate::commands::time_form::TimeForm;
use crate::resp::integer;
use crate::types::hash::MAX_DEADLINE_MS;

/// Takes the next word as an expiry time.
fn parse_deadline(call: &mut Call, form: TimeForm) -> Result<u64, Error> {
    match call.args.parse()? {
        ..0 => Err(Error::new("ERR invalid expire time, must be >= 0")),
        time => form.deadline_ms(call, time, MAX_DEADLINE_MS),
    }
}

fn parse_count(args: &mut Args) -> Option<usize> {
    usize::try_from(integer::parse(args.next()?)?).ok().filter(|&count| count > 0)
}

/// Reads the `FIELDS count` of a request that has no options, and returns the names that follow.
pub fn parse_names<'a>(call: &Call<'a>) -> Result<Args<'a>, Error> {
    let mut args = call.args;
    if args.parse::<Keyword>()?.as_str() != "FIELDS" && !call.is_replayed() {
        return Err(Error::new("ERR Mandatory argument FIELDS is missing or not at the right position"));
    }
    if parse_count(&mut args).ok_or(Error::new("ERR Number of fields must be a positive integer"))? != args.len() {
        return Err(Error::new("ERR The `numfields` parameter must match the number of arguments"));
    }
    Ok(args)
}

/// Reads the rest of a request, and returns the words of its fields. `parse_len` reads how many those are, after
/// `FIELDS`, and `add_option` says whether it knows any other word.
fn parse_fields<'a>(
    call: &mut Call<'a>,
    parse_len: impl Fn(&mut Call) -> Result<usize, Error>,
    mut add_option: impl FnMut(&mut Call, &str) -> Result<bool, Error>,
) -> Result<Args<'a>, Error> {
    let mut fields = None;
    while let Some(word) = call.args.next() {
        match Keyword::new(word).as_str() {
            "FIELDS" if fields.is_some() => return Err(Error::new("ERR FIELDS keyword specified multiple times")),
            "FIELDS" => {
                let len = parse_len(call)?;
                fields = Some(call.args.split_off(len).ok_or(Error::new("ERR wrong number of arguments"))?);
            }
            option => {
                if !add_option(call, option)? {
                    return Err(Error::quoting("ERR unknown argument: ", word, ""));
                }
            }
        }
    }
    fields.ok_or(Error::new("ERR missing FIELDS argument"))
}

/// Such a count must fit a C `int`.
fn parse_small_count(args: &mut Args, refusal: &'static str) -> Result<usize, Error> {
    parse_count(args).filter(|&count| i32::try_from(count).is_ok()).ok_or(Error::new(refusal))
}

/// The count of `HGETEX` and `HSETEX`.
fn parse_field_count(call: &mut Call) -> Result<usize, Error> {
    if call.args.is_done() {
        return Err(Error::arity(call.command.name()));
    }
    parse_small_count(&mut call.args, "ERR invalid number of fields")
}

/// What follows the key in `HEXPIRE` and its kin.
pub struct ExpireRequest<'a> {
    pub deadline_ms: u64,
    pub conditions: TtlConditions,
    pub names: Args<'a>,
}

impl<'a> ExpireRequest<'a> {
    pub fn parse(call: &mut Call<'a>, form: TimeForm) -> Result<ExpireRequest<'a>, Error> {
        let deadline_ms = parse_deadline(call, form)?;
        let parse_len = |call: &mut Call| match call.args.len() {
            ..2 => Err(Error::new("ERR FIELDS requires at least numfields and one field argument")),
            _ => parse_small_count(&mut call.args, "ERR Parameter `numFields` should be greater than 0"),
        };
        let mut conditions = TtlConditions::default();
        let names = parse_fields(call, parse_len, |_, option| Ok(conditions.add(option)))?;
        // Valkey also takes `XX` together with `GT` or `LT`, as `EXPIRE` does.
        conditions.check().map_err(|_| Error::new("ERR Multiple condition flags specified"))?;
        Ok(ExpireRequest { deadline_ms, conditions, names })
    }
}

/// Reads an option that decides the TTLs of fields, and says whether it is one. `untimed` is the one without a time,
/// with its meaning.
fn add_deadline(
    call: &mut Call,
    option: &str,
    untimed: (&str, Deadline),
    deadline: &mut Option<Deadline>,
) -> Result<bool, Error> {
    let (name, meaning) = untimed;
    let form = TimeForm::of_option(option);
    if form.is_none() && option != name {
        return Ok(false);
    }
    if deadline.is_some() && !call.is_replayed() {
        return Err(format!("ERR Only one of EX, PX, EXAT, PXAT or {name} arguments can be specified").into());
    }
    *deadline = Some(match form {
        None => meaning,
        Some(_) if call.args.is_done() => return Err(Error::new("ERR missing expire time")),
        Some(form) => Deadline::AtMs(parse_deadline(call, form)?),
    });
    Ok(true)
}

/// Reads what follows the key in `HGETEX`: the names, and what becomes of their TTLs.
pub fn parse_get_request<'a>(call: &mut Call<'a>) -> Result<(Args<'a>, Deadline), Error> {
    let mut deadline = None;
    let names = parse_fields(call, parse_field_count, |call, option| {
        add_deadline(call, option, ("PERSIST", Deadline::Never), &mut deadline)
    })?;
    Ok((names, deadline.unwrap_or(Deadline::Keep)))
}

/// What follows the key in `HSETEX`.
pub struct SetRequest<'a> {
    pub key_must_exist: Option<bool>,
    pub fields_must_exist: Option<bool>,
    pub deadline: Deadline,
    pub pairs: Args<'a>,
}

impl<'a> SetRequest<'a> {
    pub fn parse(call: &mut Call<'a>) -> Result<SetRequest<'a>, Error> {
        let mut key_must_exist = None;
        let mut fields_must_exist = None;
        let mut deadline = None;
        let parse_len = |call: &mut Call| parse_field_count(call).map(|count| 2 * count);
        let pairs = parse_fields(call, parse_len, |call, option| {
            match option {
                "FNX" | "FXX" if fields_must_exist.is_some() => {
                    return Err(Error::new("ERR Only one of FXX or FNX arguments can be specified"));
                }
                "FNX" | "FXX" => fields_must_exist = Some(option == "FXX"),
                // Redis refuses these two of Valkey's.
                "NX" | "XX" if call.is_replayed() => key_must_exist = Some(option == "XX"),
                _ => return add_deadline(call, option, ("KEEPTTL", Deadline::Keep), &mut deadline),
            }
            Ok(true)
        })?;
        Ok(SetRequest { key_must_exist, fields_must_exist, deadline: deadline.unwrap_or(Deadline::Never), pairs })
    }
}
