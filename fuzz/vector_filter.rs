//! The expression of a `VSIM ... FILTER`, on the first line, and the attributes that it is run on.

use fastrand::Rng;
use percore::types::vector_set::filter::{Filter, Refusal};

use crate::differential::group::Group;

pub fn run(input: &[u8]) {
    let (text, attributes) = input.split_at(memchr::memchr(b'\n', input).unwrap_or(input.len()));
    match Filter::parse(text) {
        Ok(filter) => _ = filter.accepts(attributes),
        Err(Refusal::Syntax(offset)) => assert!(offset <= text.len()),
        Err(Refusal::TooLong | Refusal::TooDeep) => {}
    }
}

/// The filters and attributes of the differential test, in pairs.
pub fn seeds() -> Vec<Vec<u8>> {
    let (group, mut random) = (Group::load("vector_filter"), Rng::with_seed(0));
    let commands: Vec<_> = (0..400).flat_map(|_| group.draw(&mut random)).collect();
    let after = |keyword: &'static [u8]| {
        commands.iter().filter_map(move |command| command.words.iter().skip_while(|word| *word != keyword).nth(1))
    };
    after(b"FILTER").zip(after(b"SETATTR")).map(|(text, attributes)| [&text[..], attributes].join(&b'\n')).collect()
}
