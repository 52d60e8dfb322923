use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::types::sequence::End;

type Fields = Vec<(Vec<u8>, Vec<u8>)>;

/// The owner of a released entry.
const NOBODY: u8 = u8::MAX;

/// A stream with one group, whose consumers are named by a byte, which is also the time of their deliveries.
#[derive(Clone, Default)]
struct Model {
    entries: BTreeMap<Id, Fields>,
    owners: BTreeMap<Id, u8>,
}

/// A step. Each `usize` picks an entry.
#[derive(Clone, Debug)]
enum Step {
    Append { ms_step: u64, seq_step: u64, fields: Fields },
    Delete(usize),
    Trim { excess: usize, by_id: bool, references: References },
    TrimBlocks(usize),
    Assign(usize, u8),
    Release(usize),
    ListByAge,
    Acknowledge(usize),
    RemoveConsumer(u8),
    Share,
}

fn step() -> impl Strategy<Value = Step> {
    let string = |choices: &[&str]| {
        prop::sample::select(choices.iter().map(|text| text.as_bytes().to_vec()).collect::<Vec<_>>())
    };
    let fields = prop::collection::vec((string(&["a", "a", "a", "7"]), string(&["", "-900", &"x".repeat(200)])), 1..3);
    let gap = || prop::sample::select(vec![0, 0, 1, 200, 1 << 40]);
    let references = prop::sample::select(vec![References::Keep, References::Delete, References::Respect]);
    prop_oneof![
        20 => (gap(), gap(), fields).prop_map(|(ms_step, seq_step, fields)| Step::Append { ms_step, seq_step, fields }),
        4 => any::<usize>().prop_map(Step::Delete),
        2 => (0..6usize, any::<bool>(), references).prop_map(|(excess, by_id, references)| Step::Trim { excess, by_id, references }),
        1 => (0..9usize).prop_map(Step::TrimBlocks),
        8 => (any::<usize>(), 0..3u8).prop_map(|(pick, consumer)| Step::Assign(pick, consumer)),
        3 => any::<usize>().prop_map(Step::Release),
        1 => Just(Step::ListByAge),
        3 => any::<usize>().prop_map(Step::Acknowledge),
        1 => (0..3u8).prop_map(Step::RemoveConsumer),
        1 => Just(Step::Share),
    ]
}

impl Model {
    fn pick(&self, pick: usize) -> Id {
        self.entries.keys().nth(pick % (self.entries.len() + 1)).copied().unwrap_or(Id::MAX)
    }

    fn trim(&mut self, threshold: Threshold, references: References) {
        for id in self.entries.keys().copied().collect::<Vec<_>>() {
            match threshold {
                Threshold::MaxLen(max_len) if self.entries.len() as u64 <= max_len => break,
                Threshold::MinId(min_id) if id >= min_id => break,
                _ if references == References::Respect && self.owners.contains_key(&id) => continue,
                _ if references == References::Delete => _ = self.owners.remove(&id),
                _ => {}
            }
            self.entries.remove(&id);
        }
    }
}

fn apply(step: Step, stream: &mut Contents, model: &mut Model, limits: Limits) {
    let len = model.entries.len();
    match step {
        Step::Append { ms_step, seq_step, fields } => {
            let last = stream.log.last_id;
            let id = Id { ms: last.ms + ms_step, seq: seq_step + if ms_step == 0 { last.seq + 1 } else { 0 } };
            stream.log.append(id, fields.iter().map(|(name, value)| (&name[..], &value[..])), limits);
            model.entries.insert(id, fields);
        }
        Step::Delete(pick) => {
            let id = model.pick(pick);
            assert_eq!(stream.log.delete(id), model.entries.remove(&id).is_some());
            assert!(!stream.log.delete(id));
        }
        Step::Trim { excess, by_id, references } => {
            let max_len = Threshold::MaxLen(len.saturating_sub(excess) as u64);
            // Where a trim by length stops among pending entries depends on the blocks, which the model lacks.
            let threshold =
                if by_id || references == References::Respect { Threshold::MinId(model.pick(excess)) } else { max_len };
            model.trim(threshold, references);
            assert_eq!(
                stream.trim(Trim { threshold, references, limit: None }).count,
                (len - model.entries.len()) as u64
            );
        }
        Step::TrimBlocks(excess) => {
            let threshold = Threshold::MaxLen(len.saturating_sub(excess) as u64);
            let removed = stream.trim(Trim { threshold, references: References::Keep, limit: Some(6) }).count;
            assert!(removed <= excess.min(6) as u64);
            model.trim(Threshold::MaxLen(len as u64 - removed), References::Keep);
        }
        Step::Assign(pick, owner) => {
            stream.groups.edit(b"g", |group| {
                let (consumer, _) = group.enrol(&[owner], 0);
                group.assign(model.pick(pick), &consumer, u64::from(owner), 1);
            });
            model.owners.insert(model.pick(pick), owner);
        }
        Step::Release(pick) => {
            stream.groups.edit(b"g", |group| group.release(model.pick(pick), 1));
            model.owners.insert(model.pick(pick), NOBODY);
        }
        Step::ListByAge => {
            let listed: Vec<Id> = stream.groups.edit(b"g", |group| group.longest_idle().map(|(id, _)| *id).collect());
            assert_eq!(listed.len(), model.owners.len());
            assert!(listed.iter().map(|id| model.owners[id].wrapping_add(1)).is_sorted());
        }
        Step::Acknowledge(pick) => {
            assert_eq!(
                stream.groups.edit(b"g", |group| group.acknowledge(model.pick(pick))),
                model.owners.remove(&model.pick(pick)).is_some()
            );
        }
        Step::RemoveConsumer(consumer) => {
            let owned = model.owners.extract_if(.., |_, owner| *owner == consumer).count();
            assert_eq!(stream.groups.edit(b"g", |group| group.remove_consumer(&[consumer])).unwrap_or(0), owned);
        }
        Step::Share => {}
    }
}

fn assert_holds(stream: &Contents, model: &Model, ids: std::ops::RangeInclusive<Id>) {
    assert_eq!(stream.log.len(), model.entries.len() as u64);
    assert_eq!(stream.log.first_id(), model.entries.keys().next().copied().unwrap_or_default());
    for from in [End::Front, End::Back] {
        let found = stream.log.range(ids.clone(), from).map(|entry| {
            let fields: Fields = entry.fields().map(|(name, value)| (name.to_vec(), value.to_vec())).collect();
            assert_eq!(entry.field_count(), fields.len());
            (entry.id, fields)
        });
        let expected = from.walk(model.entries.iter()).filter(|(id, _)| ids.contains(id));
        assert!(found.eq(expected.map(|(id, fields)| (*id, fields.clone()))));
    }
    let group = stream.groups.get(&b"g"[..]).unwrap();
    let owner = |pending: &Pending| pending.consumer.as_ref().map_or(NOBODY, |name| name[0]);
    assert!(group.pending().iter().map(|(id, pending)| (*id, owner(pending))).eq(model.owners.clone()));
    assert_eq!(stream.groups.has_released(), model.owners.values().any(|owner| *owner == NOBODY));
    for (name, consumer) in group.consumers().iter() {
        let owned = model.owners.iter().filter(|(_, owner)| **owner == name[0]).map(|(id, _)| *id);
        assert!(group.pending_of(consumer, Id::MIN).map(|(id, _)| *id).eq(owned));
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn agrees_with_plain_maps(max_entries in 0..6usize, steps in prop::collection::vec(step(), 0..300)) {
        let mut stream = Contents::default();
        let mut model = Model::default();
        stream.groups.insert(Name::from(*b"g"), Group::new(Id::MAX, None));
        let mut snapshots = Vec::new();
        for (number, step) in steps.into_iter().enumerate() {
            if matches!(step, Step::Share) {
                snapshots.push((stream.share(), model.clone()));
            }
            apply(step, &mut stream, &mut model, Limits::new(max_entries, 1000));
            let low = model.pick(number * 7).previous().unwrap();
            assert_holds(&stream, &model, low..=model.pick(number * 7 + 9));
        }
        assert_holds(&stream, &model, Id::MIN..=Id::MAX);
        while !stream.dismantle() {}
        for (stream, model) in &snapshots {
            assert_holds(stream.cast(), model, Id::MIN..=Id::MAX);
        }
    }
}

#[test]
fn records_go_by_count_and_by_age_and_leave_nothing_behind() {
    let mut records = Idempotence::new(Window { seconds: 1, records: 3 });
    for ms in 1..=10 {
        records.record(&[ms as u8 % 2], &[ms as u8], Id { ms, seq: 0 });
    }
    assert_eq!((records.producer_count(), records.record_count(), records.added), (2, 6, 10));
    assert_eq!([4, 6].map(|token| records.find(&[0], &[token], 1005)), [None, Some(Id { ms: 6, seq: 0 })]);
    assert_eq!([records.find(&[0], &[6], 1006), records.find(&[1], &[6], 0)], [None; 2]);

    records.record(&[1], &[5], Id { ms: 500, seq: 0 });
    assert_eq!((records.record_count(), records.next_deadline_ms()), (6, Some(1005)));
    assert_eq!([1005, 1010, 1010, 1010].map(|now_ms| records.expire(now_ms, 4)), [0, 4, 1, 0]);
    assert_eq!((records.producer_count(), records.next_deadline_ms()), (1, Some(1499)));
    assert_eq!((records.expire(1500, 4), records.memory()), (1, 0));
}
