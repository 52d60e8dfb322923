//! Options as the module finds them: each by its name, wherever it stands, and with no complaint about other words.
//!
//! A master's stream and an AOF have requests as they were sent, so a stricter reading would lose writes.

use crate::commands::prelude::*;

#[derive(Clone, Copy)]
pub struct Options<'a>(pub Args<'a>);

impl<'a> Options<'a> {
    /// The words after the first that is `name`.
    pub fn after(self, name: &str) -> Option<Args<'a>> {
        self.0.after(name)
    }

    pub fn has(self, name: &str) -> bool {
        self.after(name).is_some()
    }

    /// What `parse` makes of the words after `name`, if that is there.
    pub fn parse<T>(self, name: &str, parse: impl FnOnce(Args<'a>) -> Result<T, Error>) -> Result<Option<T>, Error> {
        self.after(name).map(parse).transpose()
    }
}

/// Takes the words before the first of `keywords`.
pub fn take_until<'a>(args: &mut Args<'a>, keywords: &[&str]) -> Args<'a> {
    let count = (*args).take_while(|word| !keywords.contains(&Keyword::new(word).as_str())).count();
    args.split_off(count).expect("they were counted")
}

/// The words up to the first `keyword`, and those after it if it is there. It stays among the first, where an option
/// that lacks its value takes it for that.
pub fn split_after<'a>(mut args: Args<'a>, keyword: &str) -> (Args<'a>, Option<Args<'a>>) {
    let rest = Options(args).after(keyword);
    let count = args.len() - rest.map_or(0, |rest| rest.len());
    (args.split_off(count).expect("they were counted"), rest)
}

/// The module's answer to an option that lacks its value.
pub fn too_few_words(args: Args) -> Error {
    Error::arity(&String::from_utf8_lossy(args.word(0)).to_ascii_lowercase())
}
