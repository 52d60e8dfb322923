//! Requests that are encoded once, and have only their numbers filled in for each use.

const DIGITS: usize = 9;

/// One more than the highest number that fits.
pub const MAX_KEYS: u64 = 10u64.pow(DIGITS as u32);

pub struct Template {
    bytes: Vec<u8>,
    /// Where the digits of each number start.
    blanks: Vec<usize>,
}

impl Template {
    /// In `line`, the word `%` is a 16-byte key, `#` a ten-digit number, and `@` a value of `value_bytes`.
    pub fn new(line: &str, value_bytes: usize) -> Template {
        let words = support::split_words(line);
        let mut template = Template { bytes: format!("*{}\r\n", words.len()).into_bytes(), blanks: Vec::new() };
        for word in words {
            let (text, is_numbered) = match &word[..] {
                b"%" => (b"key:000000000000".to_vec(), true),
                b"#" => (b"1000000000".to_vec(), true),
                b"@" => (vec![b'x'; value_bytes], false),
                _ => (word, false),
            };
            template.bytes.extend(format!("${}\r\n", text.len()).bytes().chain(text));
            if is_numbered {
                template.blanks.push(template.bytes.len() - DIGITS);
            }
            template.bytes.extend(b"\r\n");
        }
        template
    }

    pub fn write(&self, output: &mut Vec<u8>, mut next_number: impl FnMut() -> u32) {
        let start = output.len();
        output.extend_from_slice(&self.bytes);
        for blank in &self.blanks {
            let mut number = next_number();
            for digit in output[start + blank..][..DIGITS].iter_mut().rev() {
                *digit = b'0' + (number % 10) as u8;
                number /= 10;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Template;

    #[test]
    fn blanks_are_filled_in() {
        let mut output = Vec::new();
        Template::new("HSET % # @ 'a b'", 3).write(&mut output, || 42);
        assert_eq!(output, support::encode("HSET key:000000000042 1000000042 xxx 'a b'"));
    }
}
