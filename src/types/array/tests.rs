use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::types::Unshare;

type Model = BTreeMap<u64, Vec<u8>>;

/// Indices that crowd around a few places, the two ends among them.
fn draw_index(random: &mut Rng) -> u64 {
    let spread = *random.choice(&[20, 300, 5000, 70_000]).unwrap();
    match random.u8(..8) {
        0 => MAX_INDEX - random.u64(..spread),
        1 => random.u64(..=MAX_INDEX),
        2 => (1 << 40) - 100 + random.u64(..spread),
        _ => random.u64(..spread),
    }
}

fn draw_range(random: &mut Rng, most: u64) -> RangeInclusive<u64> {
    let start = draw_index(random);
    start..=start.saturating_add(random.u64(..most)).min(MAX_INDEX)
}

fn draw_string(random: &mut Rng) -> Vec<u8> {
    match random.u8(..100) {
        0 => vec![b'x'; random.usize(..20_000)],
        1..50 => random.i32(..).to_string().into(),
        _ => vec![random.u8(..); random.usize(..20)],
    }
}

fn assert_agrees(array: &Array<Value>, model: &Model, range: RangeInclusive<u64>) {
    assert_eq!(array.count(), model.len());
    assert_eq!(array.length(), model.last_key_value().map_or(0, |(last, _)| last + 1));
    assert_eq!(array.count_in(range.clone()), model.range(range.clone()).count());
    assert_eq!(array.get(*range.start()).map(Element::to_vec).as_ref(), model.get(range.start()));
    for from in [End::Front, End::Back] {
        let wanted = from.walk(model.range(range.clone())).map(|(&index, string)| (index, Element::new(string)));
        assert!(array.walk(range.clone(), from).eq(wanted), "{range:?} from the {from:?}");
    }
}

#[test]
fn agrees_with_a_plain_map_and_spares_its_shares() {
    let settings = [(4096, 10, 5), (256, 0, 0), (65_536, 256, 100), (65_536, 3, 1)];
    for (seed, (slice_size, max_sparse, min_sparse)) in (0..).zip(settings) {
        let limits = Limits { slice_size, max_sparse, min_sparse };
        let random = &mut Rng::with_seed(seed);
        let mut array = Array(Value::default());
        let mut model = Model::new();
        let mut shares = Vec::new();
        for _ in 0..3000 {
            match random.u8(..100) {
                0 => shares.push((Array(array.stored().share()), model.clone())),
                1 => array.0.unshare(),
                2..25 => {
                    let most = if random.u8(..100) == 0 { u64::MAX } else { *random.choice(&[1, 10, 500]).unwrap() };
                    let range = draw_range(random, most);
                    assert_eq!(array.remove(range.clone(), limits), model.extract_if(range, |_, _| true).count());
                }
                _ => {
                    for index in draw_range(random, 6) {
                        let string = draw_string(random);
                        assert_eq!(array.set(index, &string, limits), model.insert(index, string).is_none());
                    }
                }
            }
            assert_agrees(&array, &model, draw_range(random, 200));
        }
        shares.push((array, model));
        for (mut array, model) in shares {
            assert_agrees(&array, &model, 0..=MAX_INDEX);
            assert_eq!(array.shapes().map(|shape| shape.count).sum::<usize>(), model.len());
            assert_eq!(array.remove(0..=MAX_INDEX, limits), model.len());
            assert_eq!(array.stored().memory(), size_of::<Contents>());
        }
    }
}

fn places(array: &Array<Value>) -> String {
    let places = array.walk_with_holes(0..=array.length() - 1, End::Front);
    places.map(|place| place.map_or('_', |element| element.to_vec()[0].into())).collect()
}

#[test]
fn a_ring_keeps_its_latest_elements_through_a_change_of_size() {
    let limits = Limits::default();
    let mut ring = Array(Value::default());
    let push = |ring: &mut Array<Value>, size, letters: &str| {
        ring.fit_ring(size, limits);
        for letter in letters.bytes() {
            ring.push_to_ring(size, &[letter], limits);
        }
        places(ring)
    };
    assert_eq!(push(&mut ring, 4, "abcdef"), "efcd");
    assert!(ring.latest(3).eq([3..=3, 0..=1]));
    assert_eq!(push(&mut ring, 6, "g"), "cdefg");
    assert_eq!(push(&mut ring, 3, "h"), "hfg");
    ring.remove(1..=1, limits);
    assert_eq!(places(&ring), "h_g");
    assert_eq!(push(&mut ring, 5, "i"), "ghi");
}

#[test]
fn a_big_array_is_freed_in_steps() {
    let mut array = Array(Value::default());
    for number in 0..20_000 {
        array.set(number << 20, b"element", Limits::default());
    }
    let Value::Boxed(mut object) = array.0 else { panic!("an array is boxed") };
    assert!((0..).take_while(|_| !object.dismantle()).count() > 100);
}
