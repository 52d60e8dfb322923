use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::memory::{Placement, Slabs};
use crate::types::Kind;

/// A table beside its model, which maps each key to its expiry time.
struct Pair {
    table: Table,
    slabs: Slabs,
    model: BTreeMap<u32, Option<u64>>,
}

fn number(entry: &Entry) -> u32 {
    u32::from_le_bytes(entry.key().try_into().unwrap())
}

impl Pair {
    fn new() -> Pair {
        Pair { table: Table::default(), slabs: Slabs::new(Placement::default()), model: BTreeMap::new() }
    }

    fn set(&mut self, number: u32, wanted: Option<Option<u64>>) {
        let key = number.to_le_bytes();
        let hash = hash_bytes(&key);
        let expected = self.model.remove(&number);
        let found = self.table.find(hash, &key).map(|place| self.table.remove(hash, place));
        assert_eq!(found.as_ref().map(|entry| entry.deadline_ms()), expected);
        found.and_then(|entry| entry.free(&mut self.slabs));
        if let Some(deadline_ms) = wanted {
            self.table.insert(hash, Loose::new(&mut self.slabs, Kind::String, &key, b"v", deadline_ms));
            self.model.insert(number, deadline_ms);
        }
        assert_eq!(self.table.len(), self.model.len());
    }
}

#[test]
fn a_scan_sees_each_lasting_key_once_while_the_table_grows_and_shrinks() {
    const LASTING: u32 = 300;
    let mut pair = Pair::new();
    let mut seen = Vec::new();
    for number in 0..LASTING {
        pair.set(number, Some(None));
    }
    for step in 0..64u32 {
        let first = u64::from(step) << 58;
        pair.table.visit(first..=first | u64::MAX >> 6, &mut |entry| seen.push(number(entry)));
        let batch = LASTING + step % 32 * 500;
        for number in batch..batch + 500 {
            pair.set(number, (step < 32).then_some(None));
        }
        if step == 31 {
            assert!(pair.table.memory() < 11 * pair.table.len());
        }
    }
    seen.retain(|&number| number < LASTING);
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(0..LASTING));
    assert!(pair.table.memory() < 40 * pair.table.len());
}

#[test]
fn a_sweep_finds_exactly_the_keys_that_are_past_due() {
    let mut pair = Pair::new();
    let mut random = fastrand::Rng::with_seed(1);
    for now_ms in (0..1000).step_by(50) {
        for _ in 0..1000 {
            pair.set(random.u32(..8000), Some(random.bool().then(|| now_ms + random.u64(..300))));
        }
        let mut found = BTreeSet::new();
        while !pair.table.sweep(now_ms, &mut 16, &mut |entry| assert!(found.insert(number(entry)))) {}
        let due = pair.model.iter().filter(|(_, deadline_ms)| deadline_ms.is_some_and(|ms| ms < now_ms));
        assert_eq!(found, due.map(|(&number, _)| number).collect());
        for number in found {
            pair.set(number, None);
        }
    }
    while !pair.table.dismantle(|entry| _ = entry.free(&mut pair.slabs)) {}
    assert_eq!(pair.slabs.used_bytes(), 0);
}
