//! Fits the names of keys into a column, so that different names look different.

use crate::resp::quoting::quote_if_needed;

/// Stands for what is left out. No escaped name has it, since those are ASCII.
const GAP: &str = "…";
/// Of a huge name, only so much of each end is kept.
const MAX_END_BYTES: usize = 512;
/// How much is shown ahead of the place where two names part.
const CONTEXT: usize = 4;

/// A name as a terminal can show it.
pub fn label(name: &[u8]) -> String {
    if name.len() <= 2 * MAX_END_BYTES {
        return quote_if_needed(name);
    }
    label_of_ends(&name[..MAX_END_BYTES], &name[name.len() - MAX_END_BYTES..])
}

/// The same for a name whose middle is not known.
pub fn label_of_ends(start: &[u8], end: &[u8]) -> String {
    [quote_if_needed(start), quote_if_needed(end)].join(GAP)
}

/// Shortens each label to `width` columns. It keeps both ends, and if those do not tell a label from the others, the
/// place where it differs. Shortened labels that still look alike are numbered.
pub fn fit_apart(labels: &[String], width: usize) -> Vec<String> {
    let ends: Vec<_> = labels.iter().map(|label| fit(label, width)).collect();
    let mut fitted = ends.clone();
    for (index, label) in labels.iter().enumerate() {
        let look_alikes = labels.iter().zip(&ends).filter(|&(other, end)| other != label && *end == ends[index]);
        let letters = letters_of(label);
        let shared = look_alikes.map(|(other, _)| shared_letters(&letters, &letters_of(other))).max();
        if let Some(shared) = shared {
            fitted[index] = fit_around(&letters, shared, width);
        }
    }
    let is_ambiguous = |text: &String| text.contains(GAP) && fitted.iter().filter(|other| *other == text).count() > 1;
    let number = |index: usize| {
        let mark = format!(" #{}", index + 1);
        fit(&labels[index], width.saturating_sub(mark.len())) + &mark
    };
    fitted
        .iter()
        .enumerate()
        .map(|(index, text)| if is_ambiguous(text) { number(index) } else { text.clone() })
        .collect()
}

/// Shortens a text to `width` columns, in the middle.
pub fn fit(text: &str, width: usize) -> String {
    if text.chars().count() <= width {
        return text.into();
    }
    let letters = letters_of(text);
    let start = first_within(&letters, width / 2);
    let end = last_within(&letters, width.saturating_sub(start.chars().count() + 1));
    [start, end].join(GAP)
}

/// Shows the start, and then what lies around the letter at `place`.
fn fit_around(letters: &[&str], place: usize, width: usize) -> String {
    let start = first_within(letters, width / 4);
    let room = width.saturating_sub(start.chars().count() + 2);
    let before = last_within(&letters[..place], CONTEXT.max(room / 3));
    let rest = letters[place..].concat();
    let after = first_within(&letters[place..], room.saturating_sub(before.chars().count()));
    let closing = if after.len() < rest.len() { GAP } else { "" };
    fit(&[&start, GAP, &before, &after, closing].concat(), width)
}

/// The characters of a text, with each escape as one, so that none is cut in two.
fn letters_of(mut text: &str) -> Vec<&str> {
    let mut letters = Vec::new();
    while !text.is_empty() {
        let count = match text.as_bytes() {
            [b'\\', b'x', ..] => 4,
            [b'\\', ..] => 2,
            _ => 1,
        };
        let (letter, rest) = text.split_at(text.char_indices().nth(count).map_or(text.len(), |(at, _)| at));
        letters.push(letter);
        text = rest;
    }
    letters
}

fn shared_letters(left: &[&str], right: &[&str]) -> usize {
    left.iter().zip(right).take_while(|(left, right)| left == right).count()
}

fn first_within(letters: &[&str], width: usize) -> String {
    letters[..count_within(letters.iter(), width)].concat()
}

fn last_within(letters: &[&str], width: usize) -> String {
    letters[letters.len() - count_within(letters.iter().rev(), width)..].concat()
}

fn count_within<'a>(letters: impl Iterator<Item = &'a &'a str>, width: usize) -> usize {
    let mut used = 0;
    let fits = |letter: &&&str| {
        used += letter.chars().count();
        used <= width
    };
    letters.take_while(fits).count()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn fitted(names: &[String], width: usize) -> Vec<String> {
        fit_apart(&Vec::from_iter(names.iter().map(|name| label(name.as_bytes()))), width)
    }

    #[test]
    fn names_show_where_they_differ_at_any_width() {
        let long = "tenant:eu-west:".repeat(6);
        let binary = "\x1b\0é".repeat(20);
        for (start, end) in [(&*long, ""), ("", &*long), (&long, &long), (&binary, &binary)] {
            let names = ["A", "B", "C"].map(|middle| format!("{start}{middle}{end}"));
            for width in 16..400 {
                for (text, middle) in fitted(&names, width).iter().zip(["A", "B", "C"]) {
                    assert!(text.contains(middle) && text.chars().count() <= width, "{text} in {width}");
                    assert!(letters_of(text).iter().all(|letter| letter.is_ascii() || *letter == GAP), "{text}");
                }
            }
        }
    }

    #[test]
    fn names_that_differ_only_where_they_are_not_known_are_numbered() {
        let names = ["A", "B"].map(|middle| format!("{0}{middle}{0}", "x".repeat(1000)));
        for width in 0..50 {
            assert_eq!(HashSet::<String>::from_iter(fitted(&names, width)).len(), 2);
        }
        assert_eq!(fitted(&["same".into(), "same".into()], 20), ["same", "same"]);
    }
}
