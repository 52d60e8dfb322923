use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::types::Value;

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<u64>)>;

#[derive(Clone, Debug)]
enum Step {
    Put(Vec<u8>, Option<u64>),
    SetDeadline(Option<u64>),
    Remove,
    Expire(u64),
}

fn step() -> impl Strategy<Value = Step> {
    let deadline = || prop::option::weighted(0.3, 1..50u64);
    let len = prop_oneof![20 => 0..3usize, 2 => 254..257usize, 1 => Just(301)];
    prop_oneof![
        8 => (any::<u8>(), len, deadline()).prop_map(|(byte, len, deadline)| Step::Put(vec![byte; len], deadline)),
        3 => deadline().prop_map(Step::SetDeadline),
        2 => Just(Step::Remove),
        1 => (0..40u64).prop_map(Step::Expire),
    ]
}

fn contents(hash: &Hash<Value>) -> Model {
    hash.iter().map(|field| (field.name.to_vec(), (field.value.to_vec(), field.deadline_ms))).collect()
}

fn apply(step: Step, name: &[u8], hash: &mut Hash<Value>, model: &mut Model) {
    match step {
        Step::Put(value, deadline_ms) => {
            let limits = Limits { listpack_entries: 12, listpack_value_bytes: 300 };
            let added = hash.put(Field { name, value: &value, deadline_ms }, &limits);
            assert_eq!(added, model.insert(name.to_vec(), (value, deadline_ms)).is_none());
        }
        Step::SetDeadline(deadline_ms) => {
            hash.set_deadline(name, deadline_ms);
            model.entry(name.to_vec()).and_modify(|field| field.1 = deadline_ms);
        }
        Step::Remove => assert_eq!(hash.remove(name), model.remove(name).is_some()),
        Step::Expire(now_ms) => {
            let due = model.values().filter(|field| field.1.is_some_and(|deadline_ms| deadline_ms < now_ms)).count();
            let names = hash.expire(now_ms, 2);
            assert_eq!(names.len(), due.min(2));
            for name in names {
                let earliest = model.values().filter_map(|field| field.1).min();
                assert_eq!(model.remove(&name).unwrap().1, earliest);
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn agrees_with_a_model(steps in prop::collection::vec((0..20u8, step()), 0..90)) {
        let mut hash = Hash(Value::default());
        let mut model = Model::new();
        for (number, step) in steps {
            let name = vec![number; usize::from(number % 3)];
            let snapshot = Hash(hash.stored().share());
            let before = model.clone();
            apply(step, &name, &mut hash, &mut model);
            let field = hash.get(&name).map(|field| (field.value.to_vec(), field.deadline_ms));
            prop_assert_eq!(field.as_ref(), model.get(&name));
            prop_assert_eq!((hash.len(), hash.is_empty()), (model.len(), model.is_empty()));
            prop_assert_eq!(hash.next_deadline_ms(), model.values().filter_map(|field| field.1).min());
            prop_assert_eq!(hash.random().is_some_and(|field| model.contains_key(field.name)), !model.is_empty());
            prop_assert_eq!(&contents(&hash), &model);
            prop_assert_eq!(contents(&snapshot), before);
        }
    }
}

#[test]
fn a_small_hash_lists_its_fields_in_the_order_of_their_deadlines() {
    let mut hash = Hash(Value::default());
    for name in [b"a", b"b", b"c", b"d"] {
        hash.insert(name, b"", &Limits::default());
    }
    assert_eq!(hash.encoding(), "listpack");
    for (name, deadline_ms) in [(b"a", Some(1)), (b"c", Some(9)), (b"d", Some(5)), (b"a", None)] {
        hash.set_deadline(name, deadline_ms);
    }
    assert_eq!(hash.encoding(), "listpackex");
    assert_eq!(hash.iter().map(|field| field.name).collect::<Vec<_>>().concat(), b"dcba");
}
