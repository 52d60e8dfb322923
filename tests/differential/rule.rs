//! How two replies may differ and still agree.

use std::mem::discriminant;

use support::Reply;

#[derive(Clone, Copy)]
pub enum Rule {
    Exact,
    /// The elements may come in any order, in runs of this many.
    Unordered(usize),
    Deep,
    Near(f64),
    Shape,
    Kind,
    Timeless,
    /// The command is repeated to the end of its iteration, which returns runs of this many elements.
    Scan(usize),
}

impl Rule {
    pub fn parse(text: &str) -> Rule {
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            ["unordered"] => Rule::Unordered(1),
            ["pairs"] => Rule::Unordered(2),
            ["deep"] => Rule::Deep,
            ["near", tolerance] => Rule::Near(tolerance.parse().expect("a tolerance")),
            ["shape"] => Rule::Shape,
            ["kind"] => Rule::Kind,
            ["timeless"] => Rule::Timeless,
            ["scan"] => Rule::Scan(1),
            ["scan", "pairs"] => Rule::Scan(2),
            _ => panic!("{text:?} is not a rule"),
        }
    }

    pub fn accepts(self, wanted: &Reply, got: &Reply) -> bool {
        if wanted == got {
            return true;
        }
        if discriminant(wanted) != discriminant(got) || wanted.is_error() || wanted.is_nil() {
            return false;
        }
        match (self, wanted.aggregate().zip(got.aggregate())) {
            (Rule::Kind, _) | (Rule::Shape, None) => true,
            (Rule::Unordered(run), Some((wanted, got))) => sorted_runs(wanted, run) == sorted_runs(got, run),
            (Rule::Scan(run), Some((wanted, got))) => distinct_runs(wanted, run) == distinct_runs(got, run),
            (Rule::Timeless, _) => timeless(wanted.clone()) == timeless(got.clone()),
            (Rule::Deep, _) => deeply_sorted(wanted.clone()) == deeply_sorted(got.clone()),
            (Rule::Shape | Rule::Near(_), Some((wanted, got))) => {
                wanted.len() == got.len() && wanted.iter().zip(got).all(|(wanted, got)| self.accepts(wanted, got))
            }
            (Rule::Near(tolerance), None) => {
                number(wanted).zip(number(got)).is_some_and(|(a, b)| (a - b).abs() <= tolerance)
            }
            _ => false,
        }
    }
}

fn sorted_runs(items: &[Reply], run: usize) -> Vec<&[Reply]> {
    // RESP3 nests some pairs that RESP2 lays flat.
    let nested = items.iter().all(|item| item.aggregate().is_some());
    let mut runs: Vec<_> = items.chunks(if nested { 1 } else { run }).collect();
    runs.sort();
    runs
}

fn distinct_runs(items: &[Reply], run: usize) -> Vec<&[Reply]> {
    let mut runs = sorted_runs(items, run);
    runs.dedup();
    runs
}

fn deeply_sorted(mut reply: Reply) -> Reply {
    if let Some(items) = reply.aggregate_mut() {
        *items = items.drain(..).map(deeply_sorted).collect();
        items.sort();
    }
    reply
}

/// Zeroes what a stream's reports take from the clock, or from the shape of Redis's own index.
fn timeless(mut reply: Reply) -> Reply {
    const NAMES: [&[u8]; 5] = [b"idle", b"inactive", b"seen-time", b"active-time", b"radix-tree-nodes"];
    let Some(items) = reply.aggregate_mut() else { return reply };
    // A pending entry ends in a time and a count.
    if let [Reply::Bulk(_), .., Reply::Integer(time), Reply::Integer(_)] = &mut items[..] {
        *time = 0;
    }
    for pair in items.chunks_mut(2) {
        if let [Reply::Bulk(name), Reply::Integer(value @ 0..)] = pair
            && NAMES.contains(&&name[..])
        {
            *value = 0;
        }
    }
    *items = items.drain(..).map(timeless).collect();
    reply
}

/// Negative integers are left out: they are codes, such as the -1 and -2 of `TTL`.
fn number(reply: &Reply) -> Option<f64> {
    match reply {
        Reply::Integer(number) if *number >= 0 => Some(*number as f64),
        Reply::Bulk(_) | Reply::Double(_) => reply.text().parse().ok(),
        _ => None,
    }
}
