use std::collections::BTreeSet;

use proptest::prelude::*;

use super::*;

type Model = BTreeSet<Vec<u8>>;

const SMALL: Limits = Limits { intset_entries: 12, listpack_entries: 20, listpack_value_bytes: 300 };

fn number() -> impl Strategy<Value = i64> {
    // The shifted numbers agree with small ones in their low bytes.
    (-60..60i64, prop::sample::select(vec![0, 0, 0, 1 << 16, -1 << 32])).prop_map(|(low, high)| low + high)
}

fn member() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        12 => number().prop_map(|number| (number / 8).to_string().into_bytes()),
        1 => prop::sample::select(vec![0, 1, 254, 255, 300, 301]).prop_map(|len| vec![b'0'; len]),
    ]
}

fn contents<'a>(members: impl IntoIterator<Item = Member<'a>>) -> Model {
    members.into_iter().map(|member| member.to_vec()).collect()
}

fn set_of(model: &Model) -> Set<Value> {
    Set::from_members(model.iter().map(|member| Member::Stored(member)), &Limits::default())
}

fn model() -> impl Strategy<Value = Model> {
    let numbers = |number: BoxedStrategy<i64>| {
        prop::collection::btree_set(number.prop_map(|number| number.to_string().into_bytes()), 0..100)
    };
    prop_oneof![numbers(number().boxed()), numbers((-90..90i64).boxed()), prop::collection::btree_set(member(), 0..9)]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn agrees_with_a_model(steps in prop::collection::vec((member(), prop::bool::weighted(0.7)), 0..80)) {
        let mut set = Set(Value::default());
        let mut model = Model::new();
        for (member, add) in steps {
            let snapshot = Set(set.stored().share());
            let before = model.clone();
            if add {
                prop_assert_eq!(set.insert(&member, &SMALL), model.insert(member.clone()));
            } else {
                prop_assert_eq!(set.remove(&member), model.remove(&member));
            }
            prop_assert_eq!(set.contains(&member), add);
            prop_assert_eq!(set.len(), model.len());
            prop_assert_eq!(set.random().is_some_and(|member| model.contains(&*member)), !model.is_empty());
            prop_assert_eq!(&contents(set.iter()), &model);
            prop_assert_eq!(contents(snapshot.iter()), before);
        }
    }

    #[test]
    fn algebra_agrees_with_a_model(models in prop::collection::vec(model(), 1..5)) {
        let sets: Vec<_> = models.iter().map(set_of).collect();
        let fold = |step: fn(&Model, &Model) -> Model| models[1..].iter().fold(models[0].clone(), |a, b| step(&a, b));
        prop_assert_eq!(contents(union(&sets, &Limits::default()).iter()), fold(|a, b| a | b));
        prop_assert_eq!(contents(difference(&sets, &Limits::default()).iter()), fold(|a, b| a - b));
        prop_assert_eq!(contents(intersection(&sets)), fold(|a, b| a & b));
    }
}

#[test]
fn a_listpack_keeps_the_order_of_the_intset_that_it_was() {
    let members = ["70000", "-3", "word", "1"].map(|text| Member::Stored(text.as_bytes()));
    let set = Set::from_members(members, &SMALL);
    assert_eq!(set.encoding(), "listpack");
    assert_eq!(set.iter().map(|member| member.to_vec()).collect::<Vec<_>>(), [&b"-3"[..], b"70000", b"word", b"1"]);
}
