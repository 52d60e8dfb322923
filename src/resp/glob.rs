//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a-z]`, and `\` to escape.
//!
//! Every element but `*` consumes exactly one byte, so a mismatch need only go back to the latest star: anything that
//! an earlier star could absorb, that one can too. Matching takes O(pattern × text) time at worst, and no stack.

/// Redis matches nothing with a pattern that has more runs of stars than this.
const MAX_STAR_RUNS: usize = 1000;

/// As in Redis, the empty text matches only the empty pattern, not even `*`. Commands that list everything for a lone
/// `*` (`KEYS`, `SCAN`) test for that pattern first.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte)
}

/// Like [`matches`], with ASCII letters of either case equal.
pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte.to_ascii_lowercase())
}

fn matches_folded(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    if text.is_empty() {
        return pattern.is_empty();
    }
    // The pattern after the latest star, and the text to try it on if the present attempt fails.
    let mut retry = None;
    let mut star_runs = 0;
    while let [byte, text_after @ ..] = text {
        if let [b'*', after_star @ ..] = pattern {
            if after_star.is_empty() {
                return true;
            }
            if after_star[0] != b'*' {
                star_runs += 1;
            }
            if star_runs > MAX_STAR_RUNS {
                return false;
            }
            pattern = after_star;
            retry = Some((after_star, text_after));
        } else if let Some(pattern_after) = consume(pattern, fold(*byte), fold) {
            pattern = pattern_after;
            text = text_after;
        } else if let Some((retry_pattern, retry_text)) = retry {
            pattern = retry_pattern;
            text = retry_text;
            retry = Some((pattern, text.get(1..).unwrap_or_default()));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&element| element == b'*')
}

/// The rest of the pattern, if its first element accepts `byte`.
fn consume(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    let (accepted, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = search_class(class, byte, fold);
            (!found, rest)
        }
        [b'[', class @ ..] => search_class(class, byte, fold),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (fold(*literal) == byte, rest),
    };
    accepted.then_some(rest)
}

/// Whether a class holds `byte`, and the pattern after it. A class that is never closed runs to the pattern's end.
fn search_class(mut class: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (from, to, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        // Redis compares the ends of a range as C's signed `char`.
        let from = fold(*from).cast_signed();
        let to = fold(*to).cast_signed();
        found |= (from.min(to)..=from.max(to)).contains(&byte.cast_signed());
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_as_redis_does() {
        let cases = [
            ("", "", true),
            ("*", "", false),
            ("*", "a", true),
            ("a**", "a", true),
            ("h?llo", "hello", true),
            ("h?llo", "hllo", false),
            ("*a*b", "xaxbxb", true),
            ("*a*b", "xaxbx", false),
            ("*ab", "aab", true),
            ("h[ae]llo", "hallo", true),
            ("h[^e]llo", "hello", false),
            ("[c-a]", "b", true),
            ("[a-]", "_", true),
            (r"[\]]", "]", true),
            ("[]", "a", false),
            ("[ab", "b", true),
            ("[^", "b", true),
            (r"\*", "a", false),
            (r"\*", "*", true),
            (r"a\", r"a\", true),
            ("A", "a", false),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern:?} on {text:?}");
        }
    }

    #[test]
    fn can_ignore_case() {
        assert!(matches_ignoring_case(b"MAX[A-N]*", b"maxmemory"));
    }

    #[test]
    fn many_stars_do_not_multiply_the_work() {
        let pattern = "a*".repeat(50_000) + "b";
        assert!(!matches(pattern.as_bytes(), "a".repeat(100_000).as_bytes()));
    }
}
