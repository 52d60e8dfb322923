use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;

use super::*;

type Model = BTreeMap<Vec<u8>, f64>;

/// Members of many lengths, from empty to too long for a slot.
fn member(number: usize) -> Vec<u8> {
    let copies = match number % 16 {
        0 => number % 61,
        _ => 1,
    };
    format!("{number}:").repeat(copies).into_bytes()
}

fn sorted(model: &Model) -> Vec<Item<'_>> {
    let mut items: Vec<Item> = model.iter().map(|(member, score)| (&member[..], *score)).collect();
    items.sort_by(compare);
    items
}

fn assert_matches(set: &SortedSet<Value>, model: &Model, random: &mut fastrand::Rng) {
    let items = sorted(model);
    assert_eq!(set.iter().collect::<Vec<_>>(), items);
    assert_eq!(set.score(b"absent"), None);
    for _ in 0..items.len().min(50) {
        let start = random.usize(..items.len());
        let end = random.usize(start..items.len().min(start + 200));
        let (member, low) = items[start];
        let high = items[end].1;
        assert_eq!(set.rank(member), Some((start, low)));
        assert!(set.range(start..end, true).eq(items[start..end].iter().rev().copied()));
        let ranks = items.partition_point(|item| item.1 < low)..items.partition_point(|item| item.1 <= high);
        assert_eq!(set.ranks_by_score(ScoreCut::Before(low), ScoreCut::After(high)), ranks);
    }
}

/// Grows a set and shrinks it again, while checking it and the snapshots taken on the way.
fn exercise(seed: u64, members: usize, scores: i32, limits: Limits) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut set = SortedSet(Value::default());
    let mut model = Model::new();
    let mut snapshots = Vec::new();
    for insert_percent in [95, 80, 50, 10, 0, 70] {
        for _ in 0..members {
            let member = member(random.usize(..members));
            if random.u8(..100) < insert_percent {
                let score = f64::from(random.i32(-scores..=scores)) * [1.0, 1.0, 0.25, 1e5][random.usize(..4)];
                let expected = match model.insert(member.clone(), score) {
                    None => Change::Added,
                    Some(old) if old == score => Change::None,
                    Some(_) => Change::Rescored,
                };
                assert_eq!(set.insert(&member, score, limits), expected);
            } else {
                assert_eq!(set.remove(&member), model.remove(&member).is_some());
            }
        }
        snapshots.push((SortedSet(set.stored().share()), model.clone()));
        let start = random.usize(..=model.len());
        let ranks = start..random.usize(start..=model.len());
        let doomed: Vec<_> = sorted(&model)[ranks.clone()].iter().map(|item| item.0.to_vec()).collect();
        doomed.iter().for_each(|member| assert!(model.remove(member).is_some()));
        set.remove_ranks(ranks);
        assert_matches(&set, &model, &mut random);
    }
    if let Value::Boxed(object) = &mut set.0 {
        while !object.dismantle() {}
    }
    for (snapshot, model) in &snapshots {
        assert_matches(snapshot, model, &mut random);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn behaves_as_its_model(seed: u64, members in 1..400usize, scores in prop::sample::select(vec![0, 3, 500]), packs: bool) {
        let limits = if packs { Limits { entries: 128, member_bytes: 1000 } } else { Limits::default() };
        exercise(seed, members, scores, limits);
    }
}

#[test]
fn a_deep_tree_behaves_as_its_model() {
    for scores in [0, 100_000] {
        exercise(7, 15_000, scores, Limits::default());
    }
}

fn numbered(len: usize, score: impl Fn(usize) -> f64) -> SortedSet<Value> {
    let mut set = SortedSet(Value::default());
    for number in 0..len {
        set.insert(format!("{number:016}").as_bytes(), score(number), Limits::default());
    }
    set
}

#[test]
fn ranges_by_member_in_both_forms() {
    for len in [100, 5000] {
        let set = numbered(len, |_| 0.0);
        let low = format!("{:016}", 10);
        let high = format!("{:016}", 90);
        let low = low.as_bytes();
        let high = high.as_bytes();
        assert_eq!(set.ranks_by_member(MemberCut::Before(low), MemberCut::After(high)), 10..91);
        assert_eq!(set.ranks_by_member(MemberCut::After(low), MemberCut::End), 11..len);
        assert!(set.ranks_by_member(MemberCut::Before(high), MemberCut::Start).is_empty());
    }
}

#[test]
fn a_scan_sees_what_stays_while_the_set_grows_and_shrinks() {
    let mut set = numbered(500, |number| number as f64);
    let mut seen = BTreeSet::new();
    let mut cursor = 0;
    for step in 0.. {
        cursor = set.scan(cursor, 100, |(member, _)| assert!(seen.insert(member.to_vec())));
        if cursor == 0 {
            break;
        } else if step % 2 == 1 {
            set.remove_ranks(500..set.len());
        } else {
            (0..2000).for_each(|number| _ = set.insert(&member(number), 1e9, Limits::default()));
        }
    }
    assert!(set.range(0..500, false).all(|(member, _)| seen.contains(member)));
}

#[test]
fn a_set_that_shrinks_at_random_gives_memory_back() {
    let memory = |set: &SortedSet<Value>| if let Stored::Boxed(big) = set.stored() { big.memory() } else { 0 };
    let mut random = fastrand::Rng::with_seed(1);
    let mut set = numbered(20_000, |number| (number * 7919 % 20_011) as f64);
    assert!(memory(&set) < 64 * set.len());
    while set.len() > 400 {
        let rank = random.usize(..set.len());
        set.remove_ranks(rank..rank + 1);
    }
    assert!(memory(&set) < 300 * set.len(), "{}", memory(&set));
}

#[test]
fn there_is_room_up_to_the_limit() {
    let mut set = SortedSet(Value::default());
    assert!(set.has_room_for(MAX_MEMBERS / 2) && !set.has_room_for(usize::MAX));
    (0..500).for_each(|number| _ = set.insert(format!("{number}").as_bytes(), 1.0, Limits::default()));
    assert!(set.has_room_for(MAX_MEMBERS - 500) && !set.has_room_for(MAX_MEMBERS - 499));
}
