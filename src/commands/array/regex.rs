//! The regular expressions of `ARGREP`: POSIX's extended ones over bytes, with the escapes that Redis adds.
//!
//! An expression is respelled in the syntax of `regex-automata`, which reads brackets, escapes and stray operators otherwise.
//! That makes a lazy DFA of it, which we feed a byte at a time. So matching takes linear time and bounded memory, and can pause
//! anywhere in a long element.

use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::{start, syntax};

use crate::commands::prelude::*;

pub const MAX_BYTES: usize = 2048;
const MAX_REPEATS: u32 = 255;
/// Compiling is recursive.
const MAX_DEPTH: u32 = 100;
/// For all the expressions of one request: what their NFAs may take, and what their DFAs may besides their least.
const MAX_MEMORY_BYTES: usize = 2 << 20;

const CLASSES: [&str; 12] =
    ["alnum", "alpha", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space", "upper", "xdigit"];

/// Why an expression is invalid, in Redis's words.
type Flaw = &'static str;

const OPEN_BRACE: Flaw = "Missing '}'";
const BAD_BOUND: Flaw = "Invalid contents of {}";
const BAD_RANGE: Flaw = "Invalid character range";
const BAD_CLASS: Flaw = "Unknown character class name";

fn invalid(flaw: Flaw) -> Error {
    format!("ERR invalid regular expression: {flaw}").into()
}

/// A valid expression, in the crate's syntax.
pub struct Expression {
    text: String,
    /// About how many states it makes, at most.
    size: usize,
}

impl Expression {
    pub fn parse(pattern: &[u8]) -> Result<Expression, Error> {
        if pattern.is_empty() {
            return Err(Error::new("ERR regular expression is empty"));
        }
        fiber::steps(pattern.len());
        let mut parser = Parser { rest: pattern, copies: 1, ..Parser::default() };
        parser.parse().map_err(invalid)?;
        match parser.highest_reference {
            Some(group) if group > parser.groups => Err(invalid("Invalid back reference")),
            Some(_) => Err(Error::new("ERR regular expression backreferences are not supported")),
            None => Ok(Expression { text: parser.out, size: pattern.len().saturating_mul(parser.copies) }),
        }
    }

    /// To compile it.
    pub fn effort(&self) -> Effort {
        Effort::of(self.size, 0).with_searching()
    }
}

pub struct Matcher {
    dfa: DFA,
    cache: Cache,
}

pub fn compile(expressions: &[Expression], ignores_case: bool) -> Result<Vec<Matcher>, Error> {
    let syntax = syntax::Config::new().unicode(false).utf8(false).dot_matches_new_line(true);
    let syntax = syntax.case_insensitive(ignores_case).nest_limit(MAX_DEPTH);
    let cache_bytes = MAX_MEMORY_BYTES / expressions.len().max(1);
    let mut spare_bytes = MAX_MEMORY_BYTES;
    let compile_one = |expression: &Expression| {
        fiber::pause_if_due();
        let nfa = thompson::Config::new().utf8(false).which_captures(WhichCaptures::None);
        let dfa = DFA::builder()
            .syntax(syntax)
            .thompson(nfa.nfa_size_limit(Some(spare_bytes)))
            .configure(DFA::config().cache_capacity(cache_bytes).skip_cache_capacity_check(true))
            .build(&expression.text)
            .map_err(|_| invalid("Too big or too deeply nested"))?;
        spare_bytes = spare_bytes.saturating_sub(dfa.get_nfa().memory_usage());
        Ok(Matcher { cache: dfa.create_cache(), dfa })
    };
    expressions.iter().map(compile_one).collect()
}

impl Matcher {
    /// Whether the expression matches anywhere in `text`.
    pub fn is_match(&mut self, text: &[u8]) -> bool {
        const NEVER_FAILS: &str = "the DFA has no byte that stops it, and may clear its cache any number of times";
        let Matcher { dfa, cache } = self;
        // A byte that leads to a new state may visit the whole NFA.
        let steps_per_byte = 1 + dfa.get_nfa().states().len() / 256;
        let mut state = dfa.start_state(cache, &start::Config::new()).expect(NEVER_FAILS);
        for &byte in text {
            state = dfa.next_state(cache, state, byte).expect(NEVER_FAILS);
            if state.is_match() || state.is_dead() {
                return state.is_match();
            }
            fiber::steps(steps_per_byte);
        }
        dfa.next_eoi_state(cache, state).expect(NEVER_FAILS).is_match()
    }
}

#[derive(Default)]
struct Parser<'a> {
    rest: &'a [u8],
    out: String,
    /// Whether `out` ends with something that can be repeated.
    has_operand: bool,
    depth: usize,
    groups: u8,
    highest_reference: Option<u8>,
    /// The product of all bounds.
    copies: usize,
}

impl Parser<'_> {
    fn parse(&mut self) -> Result<(), Flaw> {
        while let Some(&byte) = self.rest.split_off_first() {
            let had_operand = std::mem::replace(&mut self.has_operand, true);
            match byte {
                b'*' | b'+' | b'?' | b'{' => self.repetition(byte, had_operand)?,
                b'(' => self.group()?,
                b')' if self.depth > 0 => {
                    self.depth -= 1;
                    self.out.push(')');
                }
                b'|' => {
                    self.has_operand = false;
                    self.out.push('|');
                }
                b'.' | b'^' | b'$' => self.out.push(byte.into()),
                b'[' => self.brackets()?,
                b'\\' => self.escape()?,
                _ => self.literal(byte),
            }
        }
        if self.depth == 0 { Ok(()) } else { Err("Missing ')'") }
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix.as_bytes()).map(|rest| self.rest = rest).is_some()
    }

    /// Takes up to `most` digits. A number that is too big for any use stays so.
    fn number(&mut self, radix: u32, most: usize) -> Option<u32> {
        let digits = self.rest.iter().take(most).map_while(|&byte| char::from(byte).to_digit(radix));
        let number = digits.clone().reduce(|number, digit| number.saturating_mul(radix).saturating_add(digit));
        self.rest = &self.rest[digits.count()..];
        number
    }

    fn literal(&mut self, byte: u8) {
        self.out += &format!("\\x{byte:02x}");
    }

    fn repetition(&mut self, operator: u8, has_operand: bool) -> Result<(), Flaw> {
        let (least, most) = match operator {
            b'*' => (0, None),
            b'+' => (1, None),
            b'?' => (0, Some(1)),
            _ => self.bound()?,
        };
        // Whether it is lazy does not change whether there is a match.
        if !self.eat("?") && matches!(self.rest, [b'*' | b'+', ..]) {
            return Err("Invalid use of repetition operators");
        }
        if !has_operand {
            self.out += "(?:)";
        }
        self.copies = self.copies.saturating_mul(most.unwrap_or(least).max(1) as usize);
        self.out += &format!("{{{least},{}}}", most.map_or(String::new(), |most| most.to_string()));
        Ok(())
    }

    fn bound(&mut self) -> Result<(u32, Option<u32>), Flaw> {
        let first = self.number(10, usize::MAX);
        let has_comma = self.eat(",");
        let least = first.unwrap_or(0);
        let most = if has_comma { self.number(10, usize::MAX) } else { first };
        if most.is_some_and(|most| most < least) {
            return Err(BAD_BOUND);
        }
        if most.unwrap_or(least) > MAX_REPEATS {
            return Err("Maximum repetition in {} larger than 255");
        }
        if self.rest.is_empty() {
            return Err(OPEN_BRACE);
        }
        if (first.is_some() || has_comma) && self.eat("}") { Ok((least, most)) } else { Err(BAD_BOUND) }
    }

    fn group(&mut self) -> Result<(), Flaw> {
        self.has_operand = false;
        if !self.eat("?") {
            self.groups = self.groups.saturating_add(1);
            self.depth += 1;
            self.out += "(?:";
            return Ok(());
        }
        let flags =
            ["i:", "-i:", ":", "i)", "-i)"].into_iter().find(|flags| self.eat(flags)).ok_or("Invalid regexp")?;
        self.depth += usize::from(flags.ends_with(':'));
        self.out += "(?";
        self.out += flags;
        Ok(())
    }

    fn escape(&mut self) -> Result<(), Flaw> {
        match *self.rest.split_off_first().ok_or("Trailing backslash")? {
            letter @ (b'a' | b'f' | b'n' | b'r' | b't' | b'd' | b'D' | b's' | b'S' | b'w' | b'W' | b'B') => {
                self.out += &format!("\\{}", char::from(letter));
            }
            // To Redis, either end of an element is a boundary, whatever stands there.
            b'b' => self.out += r"(?:^|$|\b)",
            b'<' => self.out += r"\b{start}",
            b'>' => self.out += r"\b{end}",
            b'e' => self.literal(0x1b),
            b'x' => self.hexadecimal()?,
            b'Q' => self.quotation(),
            digit @ b'0'..=b'9' => self.highest_reference = self.highest_reference.max(Some(digit - b'0')),
            other => self.literal(other),
        }
        Ok(())
    }

    fn hexadecimal(&mut self) -> Result<(), Flaw> {
        let is_braced = self.eat("{");
        let code = self.number(16, if is_braced { 8 } else { 2 }).unwrap_or(0);
        if is_braced && !self.eat("}") {
            return Err(OPEN_BRACE);
        }
        match u8::try_from(code) {
            Ok(byte) => self.literal(byte),
            Err(_) => self.out += r"[^\x00-\xff]",
        }
        Ok(())
    }

    /// All is literal up to `\E`. No operator applies to the last of it.
    fn quotation(&mut self) {
        self.has_operand = false;
        while !self.eat(r"\E")
            && let Some(&byte) = self.rest.split_off_first()
        {
            self.literal(byte);
        }
    }

    /// A backslash is itself here, as is a `]` at the start and a `-` at either end.
    fn brackets(&mut self) -> Result<(), Flaw> {
        let opening = if self.eat("^") { "[^" } else { "[" };
        self.out += opening;
        let len = self.rest.len();
        loop {
            let is_first = self.rest.len() == len;
            self.rest = match *self.rest {
                [] => return Err("Missing ']'"),
                [b']', ..] if !is_first => break,
                [low, b'-', high, ..] if high != b']' => {
                    if low > high {
                        return Err(BAD_RANGE);
                    }
                    self.out += &format!("\\x{low:02x}-\\x{high:02x}");
                    &self.rest[3..]
                }
                [b'[', b'.' | b'=', ..] => return Err("Unknown collating element"),
                [b'[', b':', ..] => {
                    let spellings = CLASSES.map(|name| format!("[:{name}:]"));
                    let class =
                        spellings.iter().find(|class| self.rest.starts_with(class.as_bytes())).ok_or(BAD_CLASS)?;
                    self.out += class;
                    &self.rest[class.len()..]
                }
                [b'-', next, ..] if next != b']' && !is_first => return Err(BAD_RANGE),
                [byte, ..] => {
                    self.literal(byte);
                    &self.rest[1..]
                }
            };
        }
        self.eat("]");
        self.out.push(']');
        Ok(())
    }
}
