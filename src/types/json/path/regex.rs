//! The `=~` of filters, in the syntax of the `regex` crate, which RedisJSON uses too.
//!
//! A lazy DFA is fed a few bytes at a time, so that matching can pause, and be charged for what it really takes. It cannot
//! judge `\b` beside a letter that is not ASCII. Such a text goes to the slower NFA, and is paid for beforehand.

use regex_automata::Input;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::pikevm::PikeVM;
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::{start, syntax};

use super::{Budget, Refusal};

const MAX_PATTERN_BYTES: usize = 2048;
const MAX_NFA_BYTES: usize = 1 << 20;
const CACHE_BYTES: usize = 1 << 20;
/// Compiling is recursive.
const MAX_DEPTH: u32 = 32;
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
        budget.spend(256 + 16 * pattern.len())?;
        let nfa = thompson::Compiler::new()
            .syntax(syntax::Config::new().nest_limit(MAX_DEPTH))
            .configure(
                thompson::Config::new().which_captures(WhichCaptures::Implicit).nfa_size_limit(Some(MAX_NFA_BYTES)),
            )
            .build(&String::from_utf8_lossy(pattern));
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
                budget.spend(text.len().saturating_mul(steps_per_new_state))?;
                let slow = PikeVM::new_from_nfa(dfa.get_nfa().clone()).or(Err(Refusal::BigExpression))?;
                return Ok(slow.is_match(&mut slow.create_cache(), Input::new(text)));
            }
            if state.is_match() || state.is_dead() {
                return Ok(state.is_match());
            }
        }
        Ok(dfa.next_eoi_state(cache, state).expect(NEVER_FAILS).is_match())
    }
}
