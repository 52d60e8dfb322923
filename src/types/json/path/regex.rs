//! The `=~` of filters, in the syntax of the `regex` crate, which RedisJSON uses too.
//!
//! A lazy DFA is fed a few bytes at a time, so that matching can pause, and be charged for what it really takes. It cannot
//! judge `\b` beside a letter that is not ASCII. Such a text goes through the NFA, which we step ourselves, because
//! the crate's own search cannot pause.

use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{self, NFA, State, WhichCaptures};
use regex_automata::util::{start, syntax};

use super::{Budget, Refusal};

const MAX_PATTERN_BYTES: usize = 2048;
const MAX_NFA_BYTES: usize = 1 << 20;
const CACHE_BYTES: usize = 1 << 20;
/// Compiling is recursive.
const MAX_DEPTH: u32 = 32;
/// To ignore case, compiling goes through each character of a class. That can take milliseconds, and cannot pause.
const MAX_FOLDED_CLASSES: usize = 16;
const STEPS_PER_FOLDED_CLASS: usize = 4096;
/// How many compiled expressions one query keeps.
const MAX_KEPT: usize = 8;
const CHUNK_BYTES: usize = 16;
/// How many states of the NFA can be visited in a step.
const STATES_PER_STEP: usize = 16;

/// Each pattern that a query has met. One that is not valid has no matcher, and matches nothing.
#[derive(Default)]
pub struct Expressions<'a>(Vec<(&'a [u8], Option<Matcher>)>);

impl<'a> Expressions<'a> {
    pub fn is_match(&mut self, pattern: &'a [u8], text: &[u8], budget: &mut Budget) -> Result<bool, Refusal> {
        let index = match self.0.iter().position(|(known, _)| *known == pattern) {
            Some(index) => index,
            None => {
                self.0.truncate(MAX_KEPT - 1);
                self.0.push((pattern, Matcher::compile(pattern, budget)?));
                self.0.len() - 1
            }
        };
        self.0[index].1.as_mut().map_or(Ok(false), |matcher| matcher.is_match(text, budget))
    }
}

struct Matcher {
    dfa: DFA,
    cache: Cache,
}

impl Matcher {
    fn compile(pattern: &[u8], budget: &mut Budget) -> Result<Option<Matcher>, Refusal> {
        if pattern.len() > MAX_PATTERN_BYTES {
            return Err(Refusal::BigExpression);
        }
        let pattern = String::from_utf8_lossy(pattern);
        let classes = count_folded_classes(&pattern);
        if classes > MAX_FOLDED_CLASSES {
            return Err(Refusal::BigExpression);
        }
        budget.spend(256 + 16 * pattern.len() + classes * STEPS_PER_FOLDED_CLASS)?;
        let nfa = thompson::Compiler::new()
            .syntax(syntax::Config::new().nest_limit(MAX_DEPTH))
            .configure(
                thompson::Config::new().which_captures(WhichCaptures::Implicit).nfa_size_limit(Some(MAX_NFA_BYTES)),
            )
            .build(&pattern);
        let nfa = match nfa {
            Ok(nfa) => nfa,
            Err(error) if error.size_limit().is_some() => return Err(Refusal::BigExpression),
            Err(_) => return Ok(None),
        };
        budget.spend(nfa.memory_usage() / 4)?;
        let config = DFA::config().cache_capacity(CACHE_BYTES).skip_cache_capacity_check(true);
        let dfa = DFA::builder().configure(config.unicode_word_boundary(true)).build_from_nfa(nfa);
        let dfa = dfa.or(Err(Refusal::BigExpression))?;
        Ok(Some(Matcher { cache: dfa.create_cache(), dfa }))
    }

    fn is_match(&mut self, text: &[u8], budget: &mut Budget) -> Result<bool, Refusal> {
        const NEVER_FAILS: &str = "the DFA may clear its cache any number of times";
        let Matcher { dfa, cache } = self;
        let steps_per_new_state = 1 + dfa.get_nfa().states().len() / STATES_PER_STEP;
        let mut state = dfa.start_state(cache, &start::Config::new()).expect(NEVER_FAILS);
        for chunk in text.chunks(CHUNK_BYTES) {
            let cache_bytes = cache.memory_usage();
            for &byte in chunk {
                if !(state.is_match() || state.is_dead() || state.is_quit()) {
                    state = dfa.next_state(cache, state, byte).expect(NEVER_FAILS);
                }
            }
            budget.spend(if cache.memory_usage() == cache_bytes { 2 } else { chunk.len() * steps_per_new_state })?;
            if state.is_quit() {
                return is_match_by_nfa(dfa.get_nfa(), text, budget);
            }
            if state.is_match() || state.is_dead() {
                return Ok(state.is_match());
            }
        }
        Ok(dfa.next_eoi_state(cache, state).expect(NEVER_FAILS).is_match())
    }
}

/// At least as many as the classes that may hold much of Unicode, and in which case is ignored.
fn count_folded_classes(pattern: &str) -> usize {
    const WIDENERS: [&str; 10] = [r"\S", r"\W", r"\D", r"\p", r"\P", r"\x", r"\u", r"\U", "[^", ":^"];
    let sets_flag = |flag| {
        let mut groups = pattern.split('?').skip(1);
        groups.any(|group| group.chars().take_while(|letter| "imsxRUu-".contains(*letter)).any(|letter| letter == flag))
    };
    // With the flag `x`, white space may stand inside any of the wideners.
    let may_be_wide = !pattern.is_ascii() || sets_flag('x') || WIDENERS.iter().any(|text| pattern.contains(text));
    if !(sets_flag('i') && may_be_wide) {
        return 0;
    }
    ["[", r"\p", r"\P", "&&", "--", "~~"].iter().map(|text| pattern.matches(text).count()).sum()
}

/// Thompson's simulation: it keeps every state that the text so far can lead to.
fn is_match_by_nfa(nfa: &NFA, text: &[u8], budget: &mut Budget) -> Result<bool, Refusal> {
    budget.spend(nfa.states().len() / STATES_PER_STEP)?;
    let mut visited_at = vec![usize::MAX; nfa.states().len()];
    let mut pending = vec![nfa.start_unanchored()];
    let mut after_byte = Vec::new();
    for at in 0..=text.len() {
        let mut visits = 0;
        while let Some(id) = pending.pop() {
            visits += 1;
            if std::mem::replace(&mut visited_at[id.as_usize()], at) == at {
                continue;
            }
            match nfa.state(id) {
                State::ByteRange { trans } => after_byte.extend(trans.matches(text, at).then_some(trans.next)),
                State::Sparse(ranges) => after_byte.extend(ranges.matches(text, at)),
                State::Dense(table) => after_byte.extend(table.matches(text, at)),
                State::Look { look, next } => {
                    pending.extend(nfa.look_matcher().matches(*look, text, at).then_some(*next))
                }
                State::Union { alternates } => pending.extend_from_slice(alternates),
                State::BinaryUnion { alt1, alt2 } => pending.extend([*alt1, *alt2]),
                State::Capture { next, .. } => pending.push(*next),
                State::Fail => {}
                State::Match { .. } => return Ok(true),
            }
        }
        budget.spend(1 + visits / STATES_PER_STEP)?;
        std::mem::swap(&mut pending, &mut after_byte);
    }
    Ok(false)
}
