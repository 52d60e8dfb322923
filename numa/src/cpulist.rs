//! Sets of CPU or node numbers, in the kernel's list format.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use crate::Error;

/// The most CPUs that Linux can be built for.
const MAX_CPUS: usize = 8192;

/// A set written as `2-5,8`. A range may have a stride, as in Redis: `0-7:2` is `0,2,4,6`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CpuList(BTreeSet<usize>);

impl CpuList {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, id: usize) -> bool {
        self.0.contains(&id)
    }

    /// The members in rising order.
    pub fn iter(&self) -> impl Iterator<Item = usize> + Clone + '_ {
        self.0.iter().copied()
    }

    pub fn intersection(&self, other: &Self) -> Self {
        Self(&self.0 & &other.0)
    }

    pub fn union(&self, other: &Self) -> Self {
        Self(&self.0 | &other.0)
    }

    pub fn without(&self, other: &Self) -> Self {
        Self(&self.0 - &other.0)
    }

    /// This set, or `fallback` if it is empty.
    pub fn or(self, fallback: Self) -> Self {
        if self.is_empty() { fallback } else { self }
    }

    /// The set as sysfs writes a mask: 32-bit words in hexadecimal, the highest first, joined by commas.
    pub fn to_mask(&self) -> String {
        let mut words = vec![0u32; self.0.last().map_or(1, |last| last / 32 + 1)];
        for id in self.iter() {
            words[id / 32] |= 1 << (id % 32);
        }
        words.iter().rev().map(|word| format!("{word:08x}")).collect::<Vec<_>>().join(",")
    }

    pub fn from_mask(mask: &str) -> Option<Self> {
        let mut ids = BTreeSet::new();
        for (index, word) in mask.rsplit(',').enumerate() {
            let word = u32::from_str_radix(word, 16).ok()?;
            ids.extend((0..32).filter(|bit| word >> bit & 1 == 1).map(|bit| index * 32 + bit));
        }
        Some(Self(ids))
    }
}

fn parse_range(text: &str) -> Option<impl Iterator<Item = usize>> {
    let number = |digits: &str| digits.parse::<usize>().ok().filter(|&id| id < MAX_CPUS);
    let (first, rest) = text.split_once('-').unwrap_or((text, text));
    let (last, stride) = rest.split_once(':').unwrap_or((rest, "1"));
    let first = number(first)?;
    let last = number(last)?;
    let stride = number(stride)?;
    (first <= last && stride > 0).then(|| (first..=last).step_by(stride))
}

impl FromStr for CpuList {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut ids = BTreeSet::new();
        if text.trim().is_empty() {
            return Ok(Self(ids));
        }
        for part in text.split(',').map(str::trim) {
            ids.extend(parse_range(part).ok_or_else(|| {
                Error(format!("{part:?} is not a number below {MAX_CPUS} or a rising range; a list looks like 2-5,8"))
            })?);
        }
        Ok(Self(ids))
    }
}

impl fmt::Display for CpuList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ids: Vec<usize> = self.iter().collect();
        let runs = ids.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
        f.pad(&runs.collect::<Vec<_>>().join(","))
    }
}

impl FromIterator<usize> for CpuList {
    fn from_iter<I: IntoIterator<Item = usize>>(ids: I) -> Self {
        Self(ids.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_print_in_their_shortest_form() {
        for (text, shown) in [("2-5,8", "2-5,8"), ("0-7:2", "0,2,4,6"), ("3, 1,2,2", "1-3"), ("4-4", "4"), ("", "")] {
            assert_eq!(text.parse::<CpuList>().unwrap().to_string(), shown);
        }
    }

    #[test]
    fn malformed_lists_are_refused() {
        for text in ["a", "5-2", "1,", "-1", "1-", "0-7:0", "3:2", "0-99999999999", "1-2-3"] {
            assert!(text.parse::<CpuList>().is_err(), "{text}");
        }
    }

    #[test]
    fn masks_span_words() {
        let list: CpuList = "0,4,33".parse().unwrap();
        assert_eq!(list.to_mask(), "00000002,00000011");
        assert_eq!(CpuList::from_mask("002,00000011"), Some(list));
        assert_eq!(CpuList::from_mask("00"), Some(CpuList::default()));
    }
}
