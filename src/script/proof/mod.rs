//! Proves from its source that a script touches only the keys that it is given.
//!
//! The proof follows three things through the source: the table `KEYS`, its members, and `redis.call`. It holds if
//! `KEYS` is only ever read, and `redis.call` only ever called, directly or through locals that are never assigned
//! again. Then every command that the script can run is known as a [`CallSite`], and the command table can say
//! whether each of its keys is a member of `KEYS`. Whatever the analysis does not understand is unproven, which
//! costs speed and never correctness.
//!
//! For a library, `KEYS` is the first parameter of each function that is used only as a callback.

mod lexer;
mod syntax;
mod values;

use self::syntax::Parser;
use self::values::Facts;

/// A longer source is not worth the time.
pub const MAX_SOURCE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Argument<'a> {
    Literal(&'a [u8]),
    /// A member of `KEYS`.
    Key,
    Unknown,
}

/// The arguments of one `redis.call` or `redis.pcall` in the source.
#[derive(Debug, PartialEq, Eq)]
pub struct CallSite<'a> {
    pub arguments: Vec<Argument<'a>>,
    /// What any number of further arguments are, as after `unpack(...)`.
    pub rest: Option<Argument<'a>>,
}

#[derive(Debug, Default)]
pub struct Analysis<'a> {
    /// Every call that the source can make, if they are all known.
    pub calls: Option<Vec<CallSite<'a>>>,
    /// Whether a library's functions provably keep nothing from one call to the next.
    pub stateless: bool,
}

/// Analyses Lua that has compiled, which bounds how deeply it nests.
pub fn analyse(body: &[u8]) -> Analysis<'_> {
    if body.len() > MAX_SOURCE_BYTES {
        return Analysis::default();
    }
    let tokens = lexer::tokens(body);
    // The first pass learns which locals change, the second which functions are callbacks, and the third uses both.
    let mut known = Facts::default();
    for _ in 0..2 {
        let Some(findings) = Parser::run(&tokens, &known) else { return Analysis::default() };
        known = findings.facts();
    }
    Parser::run(&tokens, &known).map(values::Findings::conclude).unwrap_or_default()
}

#[cfg(test)]
mod tests;
