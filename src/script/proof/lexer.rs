//! The tokens of Lua source that is known to compile.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Name(&'a [u8]),
    /// A keyword, an operator or punctuation.
    Symbol(&'static str),
    /// A string, with its bytes if no escape hides them.
    String(Option<&'a [u8]>),
    Number(&'a [u8]),
    End,
}

const KEYWORDS: &str =
    "and break do else elseif end false for function if in local nil not or repeat return then true until while";

/// Longer ones come first.
const MARKS: &str = "... .. == ~= <= >= + - * / % ^ # < > = ( ) { } [ ] ; : , .";

pub fn tokens(mut rest: &[u8]) -> Vec<Token<'_>> {
    let mut tokens = Vec::new();
    while !rest.is_empty() {
        let (token, length) = first_token(rest);
        tokens.extend(token);
        rest = &rest[length.min(rest.len())..];
    }
    tokens
}

/// The token that `text` starts with, unless that is space or a comment, and its length.
fn first_token(text: &[u8]) -> (Option<Token<'_>>, usize) {
    let run =
        |from: usize, belongs: fn(&u8) -> bool| from + text[from..].iter().take_while(|byte| belongs(byte)).count();
    let in_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    match text {
        [b'-', b'-', comment @ ..] => {
            (None, long_bracket(comment).map_or_else(|| run(2, |byte| !b"\r\n".contains(byte)), |length| 2 + length))
        }
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            let digits = run(0, |byte| byte.is_ascii_digit() || *byte == b'.');
            let signed_exponent = matches!(text[digits..], [b'e' | b'E', b'+' | b'-', ..]);
            let length = run(digits + 2 * usize::from(signed_exponent), in_word);
            (Some(Token::Number(&text[..length])), length)
        }
        [first, ..] if in_word(first) => {
            let word = &text[..run(0, in_word)];
            let keyword = KEYWORDS.split(' ').find(|keyword| keyword.as_bytes() == word);
            (Some(keyword.map_or(Token::Name(word), Token::Symbol)), word.len())
        }
        [quote @ (b'"' | b'\''), ..] => {
            let mut end = 1;
            while text.get(end).is_some_and(|byte| byte != quote) {
                end += if text[end] == b'\\' { 2 } else { 1 };
            }
            (Some(Token::String(text.get(1..end).filter(|bytes| !bytes.contains(&b'\\')))), end + 1)
        }
        [b' ' | b'\t'..=b'\r', ..] => (None, 1),
        _ => long_bracket(text).map_or_else(|| mark(text), |length| (Some(Token::String(None)), length)),
    }
}

fn mark(text: &[u8]) -> (Option<Token<'_>>, usize) {
    let mark = MARKS.split(' ').find(|mark| text.starts_with(mark.as_bytes()));
    mark.map_or((Some(Token::End), 1), |mark| (Some(Token::Symbol(mark)), mark.len()))
}

/// The length of the `[==[ ... ]==]` that `text` starts with, if it does.
fn long_bracket(text: &[u8]) -> Option<usize> {
    let level = text.strip_prefix(b"[")?.iter().take_while(|&&byte| byte == b'=').count();
    let content = text[1 + level..].strip_prefix(b"[")?;
    let close = [b"]", &text[1..=level], b"]"].concat();
    Some(memchr::memmem::find(content, &close)? + 2 * close.len())
}
