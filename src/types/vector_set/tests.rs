use std::collections::{BTreeMap, HashSet};

use fastrand::Rng;

use super::filter::Refusal;
use super::*;
use crate::types::Unshare;
use crate::types::custom::CustomType;
use crate::types::custom::tests::reloaded;

fn set_of(dimension: usize, quantization: Quantization, degree: usize) -> VectorSet {
    VectorSet::new(Encoding { dimension, quantization }, degree, None)
}

fn random_vector(rng: &mut Rng, dimension: usize) -> Vec<f32> {
    (0..dimension).map(|_| rng.f32() - 0.5).collect()
}

/// How many members can be reached from the first in the bottom layer.
fn reachable(set: &VectorSet) -> usize {
    let mut seen = HashSet::from([0]);
    let mut pending = vec![0];
    while let Some(slot) = pending.pop() {
        pending.extend(set.graph.links.get(0, slot).iter().filter(|&&link| seen.insert(link)));
    }
    seen.len()
}

/// All that decides how a set answers and grows.
fn state(set: &VectorSet) -> impl PartialEq + std::fmt::Debug {
    let member = |slot| {
        let links: Vec<_> = (0..=set.level(slot)).map(|layer| set.graph.links.get(layer, slot)).collect();
        (set.members.name(slot), set.members.attributes(slot), set.graph.record(slot), links)
    };
    (set.graph.links.entry(), set.insertions, (0..set.graph.len() as Slot).map(member).collect::<Vec<_>>())
}

#[test]
fn holds_what_a_map_holds_and_a_reloaded_copy_grows_the_same_graph() {
    for (seed, quantization, degree) in
        [(1, Quantization::Floats, 4), (2, Quantization::Bytes, 40), (3, Quantization::Bits, 5)]
    {
        let mut rng = Rng::with_seed(seed);
        let mut set = set_of(5, quantization, degree);
        set.insert(b"kept", &[1.0; 5], None, 10);
        let mut model = BTreeMap::from([(b"kept".to_vec(), (set.encoding().encode(&[1.0; 5]), None))]);
        let mut replica = set.clone();
        let mut snapshots = Vec::new();
        for step in 0..1500 {
            let name = rng.u8(..).to_string().into_bytes();
            if rng.u8(..10) < if step < 900 { 8 } else { 1 } {
                let values = random_vector(&mut rng, 5);
                let attributes = rng.bool().then(|| step.to_string().into_bytes());
                assert_eq!(set.insert(&name, &values, attributes.as_deref(), 100), !model.contains_key(&name));
                replica.insert(&name, &values, attributes.as_deref(), 100);
                let attributes = attributes.or_else(|| model.get(&name)?.1.clone());
                model.insert(name, (set.encoding().encode(&values), attributes));
            } else if model.remove(&name).is_some() {
                let slot = set.members.find(&name).unwrap();
                set.remove(slot);
                replica.remove(slot);
            }
            if step % 100 == 50 {
                assert_eq!(state(&replica), state(&set));
                replica = reloaded(&set);
                snapshots.push((set.clone(), model.clone()));
            }
        }
        set.unshare();
        snapshots.push((set, model));
        for (set, model) in snapshots {
            assert!(set.has_sound_links() && reachable(&set) == model.len());
            assert!(set.members.names_from(b"").eq(model.keys().map(Vec::as_slice)));
            assert_eq!(set.members.with_attributes(), model.values().filter(|held| held.1.is_some()).count());
            for (name, (record, attributes)) in &model {
                let slot = set.members.find(name).unwrap();
                assert_eq!((set.members.name(slot), set.graph.record(slot)), (&name[..], &record[..]));
                assert_eq!(set.members.attributes(slot), attributes.as_deref());
            }
        }
    }
}

#[test]
fn lists_that_outgrow_their_records_are_kept_and_mended() {
    let mut rng = Rng::with_seed(4);
    let mut set = set_of(8, Quantization::Bytes, 200);
    for name in 0..150u8 {
        set.insert(&[name], &random_vector(&mut rng, 8), None, 200);
    }
    assert!(set.graph.links.get(0, 0).len() > 64);
    for left in (140..150).rev() {
        set.remove(rng.u32(..=left));
        assert!(set.has_sound_links() && reachable(&set) == left as usize);
    }
    assert_eq!(state(&reloaded(&set)), state(&set));
}

#[test]
fn copies_of_one_vector_cut_nothing_off() {
    let mut rng = Rng::with_seed(5);
    let mut set = set_of(4, Quantization::Bytes, 4);
    let originals = [(); 3].map(|()| random_vector(&mut rng, 4));
    for name in 0..600u16 {
        set.insert(&name.to_le_bytes(), &originals[usize::from(name / 200)], None, 20);
    }
    assert_eq!(reachable(&set), 600);
}

#[test]
fn is_freed_in_steps_that_spare_a_snapshot() {
    let mut set = set_of(1, Quantization::Bits, 4);
    for name in 0..2000u16 {
        set.insert(&name.to_le_bytes(), &[1.0], None, 1);
    }
    let mut snapshot = set.clone();
    set.remove(7);
    while !CustomType::dismantle(&mut set) {}
    drop(set);
    assert!(snapshot.has_sound_links() && snapshot.members.names_from(b"").count() == 2000);
    assert!((0..).take_while(|_| !CustomType::dismantle(&mut snapshot)).count() > 20);
}

#[test]
fn a_write_copies_a_small_part_of_a_shared_set() {
    let mut rng = Rng::with_seed(6);
    let mut set = set_of(4096, Quantization::Floats, 4);
    let values = random_vector(&mut rng, 4096);
    for name in 0..200u8 {
        set.insert(&[name], &values, None, 1);
    }
    let before = crate::memory::allocated_by_thread();
    let snapshot = set.clone();
    set.insert(&[7], &random_vector(&mut rng, 4096), None, 1);
    let copied = (crate::memory::allocated_by_thread() - before) as usize;
    assert!((16 << 10..CustomType::memory(&snapshot) / 20).contains(&copied), "{copied}");
}

#[test]
fn a_projection_keeps_the_weights_of_its_file() {
    let weights: Vec<u8> = [1f32, 2.0, 3.0, 0.0, 0.0, -1.0].iter().flat_map(|weight| weight.to_le_bytes()).collect();
    let projection = Projection::new(3, 2).unwrap().with_weights(&weights);
    let mut set = VectorSet::new(Encoding { dimension: 2, quantization: Quantization::Floats }, 4, projection);
    set.insert(b"a", &[1.0, 0.0], None, 1);
    assert_eq!(reloaded(&set).projection().unwrap().apply(&[1.0, 10.0, 100.0]), [321.0, -100.0]);
}

#[test]
fn filters_read_json_as_redis_does() {
    let json = br#"{"skip": {"n": [1, "}"]}, "n": 3, "s": "a\"b", "on": true, "none": null, "l": [1, "x", [2], []], "o": [{}]}"#;
    let accepts = |text: &str| Filter::parse(text.as_bytes()).unwrap().accepts(json);
    for text in [".n == 3", ".n -1 == '2'", "2 ** .n ** 2 == 512", r#"'"' in .s"#, ".on", ".none == null", "'x' in .l"]
    {
        assert!(accepts(text), "{text}");
    }
    for text in ["not .n == 3", ".missing or 1", ".skip", ".o", "2 in .l", ".none == 0", ".n in [1, 2,]", "''"] {
        assert!(!accepts(text), "{text}");
    }
    let refusal = |text: &str| Filter::parse(text.as_bytes()).err();
    assert_eq!(refusal(".n == #3"), Some(Refusal::Syntax(6)));
    assert_eq!(refusal("(.n"), Some(Refusal::Syntax(0)));
    assert_eq!(refusal(&"(".repeat(filter::MAX_DEPTH + 1)), Some(Refusal::TooDeep));
}
