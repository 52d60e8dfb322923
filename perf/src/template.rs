//! Requests that are encoded once, and have only their numbers filled in for each use.

/// Keys have a fixed length, for which their numbers are padded to this many digits.
const KEY_DIGITS: usize = 9;
const KEY_PREFIX: &[u8] = b"key:000";

/// One more than the highest number that fits.
pub const MAX_KEYS: u64 = 10u64.pow(KEY_DIGITS as u32);

/// What a number in a request stands for. The load that sends the request picks the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blank {
    Key,
    /// A key of which a few are far likelier than the rest.
    HotKey,
    /// The connection's last key again.
    SameKey,
    Queue,
    /// The connection's last queue again.
    SameQueue,
    /// The connection's own number.
    Client,
    /// A number that was not used before.
    Serial,
}

/// Each may stand anywhere in a word, which may have one of them.
const NAMED_BLANKS: [(&str, Blank); 7] = [
    ("<key>", Blank::Key),
    ("<hot-key>", Blank::HotKey),
    ("<same-key>", Blank::SameKey),
    ("<queue>", Blank::Queue),
    ("<same-queue>", Blank::SameQueue),
    ("<client>", Blank::Client),
    ("<serial>", Blank::Serial),
];

/// What `%` is for this number.
pub fn key(number: u32) -> Vec<u8> {
    [KEY_PREFIX, format!("{number:0KEY_DIGITS$}").as_bytes()].concat()
}

pub struct Template {
    parts: Vec<Part>,
}

enum Part {
    Encoded(Vec<u8>),
    Numbered { before: Vec<u8>, blank: Blank, min_digits: usize, after: Vec<u8> },
}

impl Template {
    /// In `line`, the word `%` is a 16-byte key, `#` a ten-digit number, and `@` a value of `value_bytes`.
    /// See also [`NAMED_BLANKS`].
    pub fn new(line: &str, value_bytes: usize) -> Template {
        let words = support::split_words(line);
        let mut parts = vec![Part::Encoded(format!("*{}\r\n", words.len()).into_bytes())];
        for word in words {
            match (Part::of(&word, value_bytes), parts.last_mut()) {
                (Part::Encoded(bytes), Some(Part::Encoded(earlier))) => earlier.extend(bytes),
                (part, _) => parts.push(part),
            }
        }
        Template { parts }
    }

    pub fn write(&self, output: &mut Vec<u8>, mut number_for: impl FnMut(Blank) -> u32) {
        for part in &self.parts {
            match part {
                Part::Encoded(bytes) => output.extend_from_slice(bytes),
                Part::Numbered { before, blank, min_digits, after } => {
                    let mut buffer = itoa::Buffer::new();
                    let digits = buffer.format(number_for(*blank)).as_bytes();
                    let padding = &[b'0'; KEY_DIGITS][..min_digits.saturating_sub(digits.len())];
                    write_word(output, &[before, padding, digits, after]);
                }
            }
        }
    }
}

impl Part {
    fn of(word: &[u8], value_bytes: usize) -> Part {
        match word {
            b"%" => Part::numbered(b"", Blank::Key, b""),
            b"#" => Part::Numbered { before: b"1".into(), blank: Blank::Key, min_digits: KEY_DIGITS, after: vec![] },
            b"@" => Part::encoded(&vec![b'x'; value_bytes]),
            _ => Part::with_named_blank(word).unwrap_or_else(|| Part::encoded(word)),
        }
    }

    fn with_named_blank(word: &[u8]) -> Option<Part> {
        NAMED_BLANKS.into_iter().find_map(|(name, blank)| {
            let start = word.windows(name.len()).position(|window| window == name.as_bytes())?;
            Some(Part::numbered(&word[..start], blank, &word[start + name.len()..]))
        })
    }

    fn numbered(before: &[u8], blank: Blank, after: &[u8]) -> Part {
        let is_key = matches!(blank, Blank::Key | Blank::HotKey | Blank::SameKey);
        let (prefix, min_digits) = if is_key { (KEY_PREFIX, KEY_DIGITS) } else { (&b""[..], 1) };
        Part::Numbered { before: [before, prefix].concat(), blank, min_digits, after: after.into() }
    }

    fn encoded(word: &[u8]) -> Part {
        let mut bytes = Vec::new();
        write_word(&mut bytes, &[word]);
        Part::Encoded(bytes)
    }
}

fn write_word(output: &mut Vec<u8>, pieces: &[&[u8]]) {
    let len: usize = pieces.iter().map(|piece| piece.len()).sum();
    output.push(b'$');
    output.extend_from_slice(itoa::Buffer::new().format(len).as_bytes());
    output.extend_from_slice(b"\r\n");
    for piece in pieces {
        output.extend_from_slice(piece);
    }
    output.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::{Blank, Template};

    #[test]
    fn blanks_are_filled_in() {
        let mut output = Vec::new();
        Template::new("HSET % # @ 'a b'", 3).write(&mut output, |_| 42);
        assert_eq!(output, support::encode("HSET key:000000000042 1000000042 xxx 'a b'"));
    }

    #[test]
    fn a_named_blank_may_stand_inside_a_word_and_change_its_length() {
        let template = Template::new("X to-<same-key> {j<client>}:n q<queue> <other> 50%", 0);
        for (client, queue) in [(0, 7), (511, 1_234_567_890)] {
            let mut output = Vec::new();
            template.write(&mut output, |blank| match blank {
                Blank::SameKey => 42,
                Blank::Client => client,
                Blank::Queue => queue,
                other => panic!("{other:?} is not in the template"),
            });
            assert_eq!(output, support::encode(format!("X to-key:000000000042 {{j{client}}}:n q{queue} <other> 50%")));
        }
    }
}
