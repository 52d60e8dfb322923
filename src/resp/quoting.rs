//! The quoting that inline commands and configuration files share.
//!
//! Words are separated by white space. Inside double quotes, `\xHH`, `\n`, `\r`, `\t`, `\b` and `\a` are escapes, and
//! a backslash before any other byte stands for that byte. Inside single quotes only `\'` is special. A quote may
//! open in the middle of a word, but must close at its end.

/// Splits a line into words. `None` means that its quotes are unbalanced. As in Redis, a NUL byte ends the line.
pub fn split(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut rest = &line[..memchr::memchr(0, line).unwrap_or(line.len())];
    let mut words = Vec::new();
    while let Some(start) = rest.iter().position(|&byte| !is_space(byte)) {
        rest = &rest[start..];
        let bare_len = rest.iter().position(|byte| b" \t\r\n\"'".contains(byte)).unwrap_or(rest.len());
        let mut word = rest[..bare_len].to_vec();
        rest = match &rest[bare_len..] {
            [b'"', quoted @ ..] => read_double_quoted(quoted, &mut word)?,
            [b'\'', quoted @ ..] => read_single_quoted(quoted, &mut word)?,
            after => after,
        };
        if rest.first().is_some_and(|&byte| !is_space(byte)) {
            return None;
        }
        words.push(word);
    }
    Some(words)
}

/// Puts `word` in double quotes, as printable ASCII that [`split`] reads back.
pub fn quote(word: &[u8]) -> String {
    let mut quoted = String::with_capacity(word.len() + 2);
    quoted.push('"');
    for &byte in word {
        match byte {
            b'\'' => quoted.push('\''),
            0x07 => quoted.push_str("\\a"),
            0x08 => quoted.push_str("\\b"),
            _ => quoted.extend(byte.escape_ascii().map(char::from)),
        }
    }
    quoted.push('"');
    quoted
}

/// Like [`quote`], but leaves a word bare if it reads back the same that way.
pub fn quote_if_needed(word: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
    if !word.is_empty() && word.iter().all(is_plain) {
        word.iter().copied().map(char::from).collect()
    } else {
        quote(word)
    }
}

/// C's `isspace`, which unlike Rust's includes the vertical tab.
fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Appends the text up to the closing quote to `word`, and returns what follows that quote.
fn read_double_quoted<'a>(mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let (byte, rest) = match text {
            [] => return None,
            [b'"', rest @ ..] => return Some(rest),
            [b'\\', b'x', high, low, rest @ ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                (hex_digit(*high) << 4 | hex_digit(*low), rest)
            }
            [b'\\', escaped, rest @ ..] => (unescape(*escaped), rest),
            [byte, rest @ ..] => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}

fn read_single_quoted<'a>(mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        match text {
            [] => return None,
            [b'\'', rest @ ..] => return Some(rest),
            [b'\\', byte @ b'\'', rest @ ..] | [byte, rest @ ..] => {
                word.push(*byte);
                text = rest;
            }
        }
    }
}

fn hex_digit(digit: u8) -> u8 {
    if digit.is_ascii_digit() { digit - b'0' } else { digit.to_ascii_lowercase() - b'a' + 10 }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'a' => 0x07,
        b'b' => 0x08,
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn splits_words() {
        let cases: &[(&str, &[&str])] = &[
            ("", &[]),
            (" \t\r\n", &[]),
            ("set  key\tvalue\r\n", &["set", "key", "value"]),
            (r#"a "b c" 'd e' """#, &["a", "b c", "d e", ""]),
            (r#""\x41\n\q\xZZ\"""#, &["A\nqxZZ\""]),
            (r"'it\'s \n'", &[r"it's \n"]),
            (r#"pre"fix ed""#, &["prefix ed"]),
            ("a\0b", &["a"]),
        ];
        for (line, words) in cases {
            let words: Vec<Vec<u8>> = words.iter().map(|word| word.as_bytes().to_vec()).collect();
            assert_eq!(split(line.as_bytes()), Some(words), "{line:?}");
        }
    }

    #[test]
    fn refuses_unbalanced_quotes() {
        for line in [r#""open"#, "'open", r#""a"b"#, "'a'b", r#""a\""#, r#""a\"#] {
            assert_eq!(split(line.as_bytes()), None, "{line:?}");
        }
    }

    proptest! {
        #[test]
        fn quoted_words_read_back(word: Vec<u8>) {
            let line = format!("{} {}", quote(&word), quote_if_needed(&word));
            prop_assert_eq!(split(line.as_bytes()), Some(vec![word.clone(), word]));
        }
    }
}
