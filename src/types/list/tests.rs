use std::collections::VecDeque;

use proptest::prelude::*;

use super::*;
use crate::types::Value;

type Model = VecDeque<Vec<u8>>;

#[derive(Clone, Debug)]
enum Step {
    Push(End, Vec<Vec<u8>>),
    Discard(End, usize),
    Keep(usize, usize),
    Insert(usize, Vec<u8>),
    Set(usize, Vec<u8>),
    Remove(End, usize, Vec<u8>),
    Share,
}

fn step() -> impl Strategy<Value = Step> {
    let end = || prop_oneof![Just(End::Front), Just(End::Back)];
    let string = || {
        prop_oneof![
            10 => (0..6u32, -1..2i64).prop_map(|(power, sign)| (sign * 1000i64.pow(power)).to_string().into_bytes()),
            10 => prop::sample::select(vec![0, 1, 30, 64, 300]).prop_map(|len| vec![b'x'; len]),
            1 => prop::sample::select(vec![3000, 9000]).prop_map(|len| vec![b'y'; len]),
        ]
    };
    prop_oneof![
        8 => (end(), prop::collection::vec(string(), 1..6)).prop_map(|(end, strings)| Step::Push(end, strings)),
        4 => (end(), 0..8usize).prop_map(|(end, count)| Step::Discard(end, count)),
        1 => (0..5usize, 0..400usize).prop_map(|(start, len)| Step::Keep(start, start + len)),
        3 => (0..1000usize, string()).prop_map(|(index, string)| Step::Insert(index, string)),
        3 => (0..1000usize, string()).prop_map(|(index, string)| Step::Set(index, string)),
        2 => (end(), 1..9usize, string()).prop_map(|(end, most, string)| Step::Remove(end, most, string)),
        1 => Just(Step::Share),
    ]
}

fn apply(step: Step, list: &mut List<Value>, model: &mut Model, limits: Limits) {
    match step {
        Step::Push(end, strings) => {
            list.push_all(end, strings.iter().map(Vec::as_slice), limits);
            strings
                .into_iter()
                .for_each(|string| model.insert(if end == End::Front { 0 } else { model.len() }, string));
        }
        Step::Discard(end, count) => {
            list.discard(end, count, limits);
            (0..count).for_each(|_| _ = if end == End::Front { model.pop_front() } else { model.pop_back() });
        }
        Step::Keep(start, end) => {
            list.keep(start..end, limits);
            *model = model.drain(..).take(end).skip(start).collect();
        }
        Step::Insert(index, string) => {
            let index = index % (model.len() + 1);
            list.insert(index, &string, limits);
            model.insert(index, string);
        }
        Step::Set(index, string) if !model.is_empty() => {
            let index = index % model.len();
            list.set(index, &string, limits);
            model[index] = string;
        }
        Step::Remove(from, most, string) => {
            let mut doomed: Vec<_> = from.walk(0..model.len()).filter(|&at| model[at] == string).take(most).collect();
            assert_eq!(list.remove(&string, most, from, limits), doomed.len());
            doomed.sort_unstable();
            doomed.into_iter().rev().for_each(|at| _ = model.remove(at));
        }
        Step::Set(..) | Step::Share => {}
    }
}

fn assert_holds(list: &List<Value>, model: &Model, skip: usize) {
    assert_eq!(list.len(), model.len());
    for from in [End::Front, End::Back] {
        let expected = || from.walk(model.iter()).map(|string| Element::new(string));
        assert_eq!(list.peek(from), expected().next());
        assert!(list.walk(from, skip).eq(expected().skip(skip)));
    }
    match list.form() {
        Form::Packed(run) => assert_eq!(matches!(list.stored(), Stored::Packed([])), run.len == 0),
        Form::Boxed(blocks) => {
            assert_eq!(blocks.bytes, list.iter().map(Element::packed_len).sum::<usize>());
            assert!(blocks.quicklist || blocks.has_one_block());
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn agrees_with_a_plain_deque(
        listpack_size in prop::sample::select(vec![-2, -1, 0, 2, 5, 128]),
        steps in prop::collection::vec(step(), 0..200),
    ) {
        let mut list = List(Value::default());
        let mut model = Model::new();
        let mut snapshots = Vec::new();
        for (number, step) in steps.into_iter().enumerate() {
            if matches!(step, Step::Share) {
                snapshots.push((List(list.stored().share()), model.clone()));
            }
            apply(step, &mut list, &mut model, Limits::new(listpack_size));
            assert_holds(&list, &model, number * 7 % (model.len() + 2));
        }
        snapshots.iter().for_each(|(list, model)| assert_holds(list, model, 0));
    }
}

#[test]
fn is_a_quicklist_past_the_limit_and_a_listpack_again_at_half() {
    let mut list = List(Value::default());
    let limits = Limits::new(4);
    let mut encodings = Vec::new();
    for step in 0..8 {
        if step < 5 {
            list.push(End::Back, b"x", limits)
        } else {
            list.discard(End::Back, 1, limits)
        }
        encodings.push(&list.encoding()[..1]);
    }
    assert_eq!(encodings.concat(), "llllqqql");
}
