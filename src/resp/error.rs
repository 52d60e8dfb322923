//! A client's mistake, as the error reply that it gets.

use std::borrow::Cow;
use std::fmt;

/// How a handler ends. On an error, whatever it had replied is taken back.
pub type Outcome = Result<(), Error>;

/// The text of an error reply, its code included, as in `ERR syntax error`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Cow<'static, [u8]>);

impl Error {
    pub const OUT_OF_MEMORY: Error = Error::new("OOM command not allowed when used memory > 'maxmemory'.");
    pub const NOT_ENOUGH_MEMORY: Error = Error::new("ERR not enough memory");
    pub const SYNTAX: Error = Error::new("ERR syntax error");
    pub const NOT_INTEGER: Error = Error::new("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Error = Error::new("ERR value is not a valid float");
    pub const NOT_POSITIVE: Error = Error::new("ERR value is out of range, must be positive");
    pub const OVERFLOW: Error = Error::new("ERR increment or decrement would overflow");
    pub const NO_SUCH_KEY: Error = Error::new("ERR no such key");
    pub const BAD_DB: Error = Error::new("ERR DB index is out of range");
    pub const WRONG_TYPE: Error = Error::new("WRONGTYPE Operation against a key holding the wrong kind of value");

    pub const fn new(text: &'static str) -> Error {
        Error(Cow::Borrowed(text.as_bytes()))
    }

    /// An error that quotes a client's bytes between two texts.
    #[cold]
    pub fn quoting(before: &str, word: &[u8], after: &str) -> Error {
        let word = word.split(|&byte| byte == 0).next().unwrap_or_default();
        [before.as_bytes(), word, after.as_bytes()].concat().into()
    }

    /// The error for a wrong number of arguments to `name`, as in `get` or `config|get`.
    #[cold]
    pub fn arity(name: &str) -> Error {
        Error::arity_as_spelled(&name.to_ascii_lowercase())
    }

    #[cold]
    pub fn arity_as_spelled(name: &str) -> Error {
        format!("ERR wrong number of arguments for '{name}' command").into()
    }

    pub fn text(&self) -> &[u8] {
        &self.0
    }
}

impl From<String> for Error {
    fn from(text: String) -> Error {
        text.into_bytes().into()
    }
}

impl From<Vec<u8>> for Error {
    fn from(text: Vec<u8>) -> Error {
        Error(Cow::Owned(text))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.0))
    }
}
