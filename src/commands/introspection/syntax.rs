//! Reads a command's syntax line into the tree of arguments that `COMMAND DOCS` returns.
//!
//! | written | means |
//! |---|---|
//! | `name`, `TOKEN`, `TOKEN name` | a value, a literal word, and a value after a literal word |
//! | `[a b]`, `<a b>` | an optional group, and a required one |
//! | `a \| b`, `A\|B` | alternatives: of the whole group, or without spaces of these literal words alone |
//! | `a b [a b ...]`, `[a b ...]` | one or more times, and any number of times |

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Shape {
    Value(&'static str),
    /// The token alone.
    Token,
    OneOf(Vec<Argument>),
    Block(Vec<Argument>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Argument {
    pub token: Option<&'static str>,
    pub shape: Shape,
    pub is_optional: bool,
    pub repeats: bool,
    /// Each repeat starts with the token again.
    pub repeats_token: bool,
}

impl Argument {
    fn new(token: Option<&'static str>, shape: Shape) -> Self {
        Self { token, shape, is_optional: false, repeats: false, repeats_token: false }
    }

    pub fn name(&self) -> String {
        match (&self.shape, self.token) {
            (Shape::Value(name), _) => name.to_string(),
            (_, Some(token)) => token.to_ascii_lowercase(),
            (Shape::OneOf(parts) | Shape::Block(parts), None) => {
                parts.iter().map(Self::name).collect::<Vec<_>>().join("-")
            }
            (Shape::Token, None) => String::new(),
        }
    }

    fn repeated(self) -> Self {
        Self { repeats: true, repeats_token: self.token.is_some(), ..self }
    }
}

/// The arguments after the command's name.
pub(super) fn parse(syntax: &'static str) -> Vec<Argument> {
    let mut symbols = syntax.split_whitespace().skip(1).flat_map(symbols);
    match read_group(&mut symbols) {
        Argument { token: None, shape: Shape::Block(arguments), is_optional: false, repeats: false, .. } => arguments,
        only => vec![only],
    }
}

fn is_token(word: &str) -> bool {
    !word.contains(|letter: char| letter.is_ascii_lowercase())
}

/// Splits brackets and bars off a word. The bars in a run of literal words stay.
fn symbols(word: &'static str) -> Vec<&'static str> {
    let is_bracket = |letter| "[]<>".contains(letter);
    let keeps_bars = is_token(word) && word.split('|').all(|part| !part.trim_matches(is_bracket).is_empty());
    let mut symbols = Vec::new();
    let mut start = 0;
    for (at, mark) in word.match_indices(|letter| is_bracket(letter) || (letter == '|' && !keeps_bars)) {
        symbols.extend([&word[start..at], mark]);
        start = at + 1;
    }
    symbols.push(&word[start..]);
    symbols.retain(|symbol| !symbol.is_empty());
    symbols
}

/// Reads up to a closing bracket, or to the end.
fn read_group(symbols: &mut impl Iterator<Item = &'static str>) -> Argument {
    let mut alternatives = Vec::new();
    let mut sequence = Vec::new();
    let mut repeats = false;
    while let Some(symbol) = symbols.next() {
        match symbol {
            "]" | ">" => break,
            "..." => repeats = true,
            "|" => alternatives.push(block(std::mem::take(&mut sequence))),
            "<" => sequence.push(read_group(symbols)),
            "[" => push_optional(&mut sequence, read_group(symbols)),
            tokens if tokens.contains('|') => {
                let choices = tokens.split('|').map(|token| Argument::new(Some(token), Shape::Token));
                sequence.push(Argument::new(None, Shape::OneOf(choices.collect())));
            }
            token if is_token(token) => sequence.push(Argument::new(Some(token), Shape::Token)),
            name => sequence.push(Argument::new(None, Shape::Value(name))),
        }
    }
    alternatives.push(block(sequence));
    let group = single(alternatives).unwrap_or_else(|several| Argument::new(None, Shape::OneOf(several)));
    if repeats { group.repeated() } else { group }
}

fn single(arguments: Vec<Argument>) -> Result<Argument, Vec<Argument>> {
    <[Argument; 1]>::try_from(arguments).map(|[only]| only)
}

/// An optional repeat of what comes just before it makes that repeat.
fn push_optional(sequence: &mut Vec<Argument>, group: Argument) {
    let repeats_tail = |&start: &usize| group.repeats && block(sequence[start..].to_vec()).repeated() == group;
    match (0..sequence.len()).find(repeats_tail) {
        Some(start) => drop(sequence.splice(start.., [group])),
        None => sequence.push(Argument { is_optional: true, ..group }),
    }
}

/// Makes one argument of a sequence. A literal word at its start becomes the token of the rest.
fn block(mut sequence: Vec<Argument>) -> Argument {
    let takes_token = |argument: &Argument| argument.token.is_none() && !argument.is_optional;
    let token = match &sequence[..] {
        [first @ Argument { shape: Shape::Token, is_optional: false, .. }, next, ..] if takes_token(next) => {
            first.token
        }
        _ => None,
    };
    sequence.drain(..usize::from(token.is_some()));
    let argument = single(sequence).unwrap_or_else(|several| Argument::new(None, Shape::Block(several)));
    Argument { token: token.or(argument.token), ..argument }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tree on one line: `?` is optional, `+` repeats, and `++` repeats with the token.
    fn outline(arguments: &[Argument], separator: &str) -> String {
        let outline_one = |argument: &Argument| {
            let shape = match &argument.shape {
                Shape::Value(name) => name.to_string(),
                Shape::Token => String::new(),
                Shape::OneOf(parts) => format!("({})", outline(parts, "|")),
                Shape::Block(parts) => format!("({})", outline(parts, " ")),
            };
            let marks = [(argument.repeats, "+"), (argument.repeats_token, "+"), (argument.is_optional, "?")];
            let marks: String = marks.iter().filter(|(holds, _)| *holds).map(|(_, mark)| *mark).collect();
            format!("{}{shape}{marks}", argument.token.unwrap_or(""))
        };
        arguments.iter().map(outline_one).collect::<Vec<_>>().join(separator)
    }

    #[test]
    fn reads_each_form() {
        let cases = [
            ("PING", ""),
            ("DEL key [key ...]", "key+"),
            ("HSET key field value [field value ...]", "key (field value)+"),
            ("SET key [NX | XX] [EX seconds | KEEPTTL]", "key (NX|XX)? (EXseconds|KEEPTTL)?"),
            ("SORT key [LIMIT offset count] [GET pattern [GET pattern ...]]", "key LIMIT(offset count)? GETpattern++?"),
            ("Z [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN]", "WEIGHTSweight+? AGGREGATE(SUM|MIN)?"),
            ("LMOVE <LEFT | RIGHT> LEFT|RIGHT", "(LEFT|RIGHT) (LEFT|RIGHT)"),
            ("X [start end [BYTE|BIT]] [arg ...]", "(start end (BYTE|BIT)?)? arg+?"),
            ("XADD <* | id>", "(*|id)"),
        ];
        for (syntax, expected) in cases {
            assert_eq!(outline(&parse(syntax), " "), expected, "{syntax}");
        }
    }
}
