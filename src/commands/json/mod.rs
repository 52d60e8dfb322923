//! JSON documents, with RedisJSON's commands and errors.
//!
//! Most commands have two forms of reply. For a JSONPath it is an array with an item for each match, which is null if the
//! match has the wrong type. For a legacy path it is one item, and no match is an error.

mod arrays;
mod editing;
mod get;
mod inspect;
mod reading;
mod replies;
mod scalars;
mod set;

use super::prelude::*;
use crate::types::json::path::{Malformed, Path, Refusal};
use crate::types::json::{self, Parsed};

const NO_KEY: Error = Error::new("ERR could not perform this operation on a key that doesn't exist");
const WRONG_TYPE: Error = Error::new("Existing key has wrong Redis type");

/// The words of a request, as RedisJSON takes them.
struct Request<'a> {
    name: &'static str,
    args: Args<'a>,
}

impl<'a> Request<'a> {
    #[inline]
    fn of(call: &Call<'a>) -> Request<'a> {
        Request { name: call.command.name(), args: call.args }
    }

    #[cold]
    fn wrong_arity(&self) -> Error {
        Error::arity(&self.name.to_ascii_lowercase())
    }

    #[inline]
    fn word(&mut self) -> Result<&'a [u8], Error> {
        self.args.next().ok_or_else(|| self.wrong_arity())
    }

    #[inline]
    fn text(&mut self) -> Result<&'a str, Error> {
        as_text(self.word()?)
    }

    #[inline]
    fn path(&mut self) -> Result<Path<'a>, Error> {
        self.text().map(Path::new)
    }

    fn path_or_root(&mut self) -> Result<Path<'a>, Error> {
        if self.args.is_done() { Ok(Path::DEFAULT) } else { self.path() }
    }

    fn integer(&mut self) -> Result<i64, Error> {
        crate::resp::integer::parse(self.word()?).ok_or(Error::new("Couldn't parse as integer"))
    }
}

#[inline]
fn as_text(word: &[u8]) -> Result<&str, Error> {
    str::from_utf8(word).or(Err(Error::new("Couldn't parse as UTF-8 string")))
}

/// A value that is to be stored.
#[inline]
fn parse_value(text: &str) -> Result<Parsed, Error> {
    json::parse_start(text).map_err(|error| error.to_string().into())
}

/// A value that is to be looked for, or combined with another.
fn parse_operand(text: &str) -> Result<Parsed, Error> {
    json::parse(text).map_err(|error| format!("ERR {error}").into())
}

fn no_path(path: &str) -> Error {
    format!("ERR Path '{path}' does not exist").into()
}

fn no_path_or(path: &str, otherwise: &str) -> Error {
    format!("ERR Path '{path}' does not exist or {otherwise}").into()
}

fn wrong_path_type(expected: &str, found: &str) -> Error {
    format!("WRONGTYPE wrong type of path value - expected {expected} but found {found}").into()
}

fn malformed(Malformed(text): Malformed) -> Error {
    text.into()
}

fn refused(refusal: Refusal) -> Error {
    Error::new(match refusal {
        Refusal::TooSlow => "ERR the path takes too many steps for the size of the document",
        Refusal::TooManyMatches => "ERR the path has too many matches for the size of the document",
        Refusal::BigExpression => "ERR the regular expression is too big",
    })
}
