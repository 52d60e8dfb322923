use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;

use super::Dict;

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn key(number: usize) -> Vec<u8> {
    format!("{number:016}").into_bytes()
}

fn filled(len: usize, value_len: usize) -> Dict {
    let mut dict = Dict::default();
    (0..len).for_each(|number| assert!(dict.insert(&key(number), &vec![7; value_len])));
    dict
}

fn assert_same(dict: &Dict, model: &Model) {
    assert_eq!(dict.len(), model.len());
    assert_eq!(&dict.iter().map(|(key, value)| (key.to_vec(), value.to_vec())).collect::<Model>(), model);
    for (key, value) in model {
        (0..2).for_each(|stage| dict.prefetch(key, stage, &mut Default::default()));
        assert_eq!(dict.get(key), Some(&value[..]));
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    /// Each step writes or removes a run of keys, so that segments split and merge.
    #[test]
    fn agrees_with_a_map_and_leaves_clones_alone(
        steps in prop::collection::vec((0..1500usize, 1..900usize, prop::option::of(0..200usize)), 1..12),
    ) {
        let mut dict = Dict::default();
        let mut model = Model::new();
        for (step, (first, count, value_len)) in steps.into_iter().enumerate() {
            let before = (dict.clone(), model.clone());
            for number in first..first + count {
                let key = key(number);
                if let Some(len) = value_len {
                    let value = vec![step as u8; len + number % 3];
                    prop_assert_eq!(dict.insert(&key, &value), model.insert(key, value).is_none());
                } else {
                    prop_assert_eq!(dict.remove(&key), model.remove(&key).is_some());
                }
            }
            assert_same(&dict, &model);
            assert_same(&before.0, &before.1);
        }
    }
}

#[test]
fn grows_a_second_level_and_gives_the_memory_back() {
    // Long records fill segments soonest.
    let mut dict = filled(20_000, 200);
    assert_eq!(dict.iter().map(|(key, _)| key).collect::<BTreeSet<_>>().len(), 20_000);
    (0..20_000).for_each(|number| assert!(dict.remove(&key(number))));
    assert_eq!(dict.random(), None);
    assert!(dict.memory() < 1000, "{} bytes", dict.memory());
}

#[test]
fn a_record_costs_little_more_than_its_bytes() {
    for len in [4200, 6000, 8000] {
        let memory = filled(len, 32).memory();
        assert!((50 * len..66 * len).contains(&memory), "{memory} bytes for {len} records");
    }
}

#[test]
fn a_scan_visits_lasting_keys_once_while_the_table_grows_and_shrinks() {
    let mut dict = filled(1000, 0);
    let mut seen = Vec::new();
    let mut cursor = 0;
    for step in 0.. {
        cursor = dict.scan(cursor, 100, |key, _| seen.push(key.to_vec()));
        if cursor == 0 {
            break;
        }
        for number in 1000..3000 {
            assert!(if step % 2 == 0 { dict.insert(&key(number), b"") } else { dict.remove(&key(number)) });
        }
    }
    seen.retain(|seen| *seen < key(1000));
    seen.sort();
    assert_eq!(seen, (0..1000).map(key).collect::<Vec<_>>());
    assert_eq!(dict.scan(u64::MAX, usize::MAX, |_, _| panic!("nothing lies past the end")), 0);
}

#[test]
fn random_records_are_uniform() {
    let dict = filled(1000, 0);
    let mut counts = BTreeMap::new();
    for _ in 0..50_000 {
        *counts.entry(dict.random().unwrap().0).or_insert(0.0) += 1.0;
    }
    assert_eq!(counts.len(), 1000);
    // The statistic has a mean of 999 and a deviation of 45.
    let chi_square: f64 = counts.values().map(|count| (count - 50.0) * (count - 50.0) / 50.0).sum();
    assert!(chi_square < 1300.0, "{chi_square}");
}

#[test]
fn dismantling_takes_slices_and_spares_a_clone() {
    let mut dict = filled(4000, 200);
    let clone = dict.clone();
    dict.insert(b"one more", b"");
    assert!((0..).take_while(|_| !dict.dismantle()).count() > 3);
    assert_eq!(clone.iter().count(), 4000);
}
