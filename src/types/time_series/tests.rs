use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::types::custom::tests::reloaded;

const ALWAYS: RangeInclusive<u64> = 0..=Sample::MAX_TIME_MS;

fn series_of(samples: impl IntoIterator<Item = (u64, f64)>) -> TimeSeries {
    let mut series = TimeSeries::new(Settings::default());
    for (time_ms, value) in samples {
        series.add(Sample { time_ms, value }, None).unwrap();
    }
    series
}

fn exact(samples: impl Iterator<Item = Sample>) -> Vec<(u64, u64)> {
    samples.map(|sample| (sample.time_ms, sample.value.to_bits())).collect()
}

fn buckets(aggregator: &str, duration_ms: u64) -> Buckets {
    let aggregator = Aggregator::named(aggregator.as_bytes()).unwrap();
    Buckets { aggregator, duration_ms, alignment_ms: 0, stamp: Stamp::Start, reports_empty: true }
}

#[test]
fn regular_samples_take_under_two_bytes_each() {
    const COUNT: u64 = 20_000;
    let mut random = fastrand::Rng::with_seed(1);
    let shapes: [(&str, &mut dyn FnMut(u64) -> f64); 4] = [
        ("constant", &mut |_| std::f64::consts::PI),
        ("counter", &mut |step| (step * 17) as f64),
        ("temperature", &mut |step| (2100.0 + 500.0 * (step as f64 / 50.0).sin()).round() / 100.0),
        ("random percentage", &mut |_| random.u8(0..=100).into()),
    ];
    for (name, shape) in shapes {
        let series = series_of((0..COUNT).map(|step| (1_700_000_000_000 + step * 1000, shape(step))));
        let in_chunks: usize = series.chunks().map(|chunk| chunk.bytes).sum();
        let bytes = in_chunks.max(crate::types::Object::memory(&series));
        assert!(bytes < 2 * COUNT as usize, "{name}: {bytes} bytes");
    }
}

#[test]
fn aggregates_each_bucket_and_the_gaps_between() {
    let series = series_of([(0, 1.0), (5, 3.0), (25, 7.0), (30, 2.0)]);
    for (aggregator, wanted) in [
        ("avg", "2 NaN 7 2"),
        ("sum", "4 0 7 2"),
        ("min", "1 NaN 7 2"),
        ("max", "3 NaN 7 2"),
        ("range", "2 NaN 0 0"),
        ("count", "2 0 1 1"),
        ("first", "1 NaN 7 2"),
        ("last", "3 3 7 2"),
        ("std.p", "1 NaN 0 0"),
        ("var.p", "1 NaN 0 0"),
        ("var.s", "2 NaN 0 0"),
        ("twa", "2.75 5 5.5 2"),
    ] {
        for is_reversed in [false, true] {
            let query = Query { buckets: Some(buckets(aggregator, 10)), is_reversed, ..Query::of(ALWAYS) };
            let mut found = query.run(&series, &mut 1).unwrap();
            found.sort_by_key(|sample| sample.time_ms);
            let values: Vec<String> = found.iter().map(|sample| sample.value.to_string()).collect();
            assert_eq!(values.join(" "), wanted, "{aggregator}");
        }
    }
}

#[test]
fn a_vast_gap_is_refused_unless_the_count_is_limited() {
    let series = series_of([(0, 1.0), (Sample::MAX_TIME_MS, 2.0)]);
    let query = Query { buckets: Some(buckets("sum", 1)), ..Query::of(ALWAYS) };
    assert_eq!(query.run(&series, &mut 1000), Err(TooManyEmptyBuckets));
    assert_eq!(Query { limit: 3, ..query }.run(&series, &mut 1000).unwrap().len(), 3);
}

#[derive(Clone, Debug)]
enum Step {
    Add(u64, f64, DuplicatePolicy),
    Remove(u64, u64),
    Retain(u64),
    Snapshot,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let value =
        prop_oneof![(-999..999).prop_map(|cents| f64::from(cents) / 100.0), any::<f64>(), Just(-0.0), Just(1e19)];
    let add = (0..600u64, value, prop::sample::select(&DuplicatePolicy::ALL[..]));
    let step = prop_oneof![
        80 => add.prop_map(|(time_ms, value, policy)| Step::Add(time_ms, value, policy)),
        2 => (0..600u64, 0..100u64).prop_map(|(from_ms, len)| Step::Remove(from_ms, from_ms + len)),
        1 => (0..900u64).prop_map(Step::Retain),
        2 => Just(Step::Snapshot),
    ];
    prop::collection::vec(step, 0..300)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn holds_what_a_map_holds(steps in steps(), scale in prop_oneof![Just(1u64), Just(1 << 53)], from in 0..600u64, to in 0..600u64) {
        let mut series = TimeSeries::new(Settings { chunk_bytes: 48, ignored_change: -1.0, ..Settings::default() });
        let mut model = BTreeMap::<u64, f64>::new();
        let mut snapshots = Vec::new();
        let horizon = |model: &BTreeMap<u64, f64>, retention_ms| {
            model.keys().last().filter(|_| retention_ms > 0).map_or(0, |last| last.saturating_sub(retention_ms))
        };
        for step in steps {
            match step {
                Step::Add(time, value, policy) => {
                    let time_ms = time * scale;
                    let wanted = match model.get(&time_ms) {
                        _ if time_ms < horizon(&model, series.settings.retention_ms) => Err(Rejection::OlderThanRetention),
                        Some(&old) => policy.resolve(old, value),
                        None => Ok(value),
                    };
                    let wanted = wanted.map(|value| _ = model.insert(time_ms, value));
                    prop_assert_eq!(series.add(Sample { time_ms, value }, Some(policy)), wanted);
                }
                Step::Remove(from, to) => {
                    let span = from * scale..=to * scale;
                    prop_assert_eq!(series.remove(span.clone()), model.extract_if(span, |_, _| true).count());
                }
                Step::Retain(time) => series.alter(Settings { retention_ms: time * scale, ..series.settings.clone() }),
                Step::Snapshot => snapshots.push((series.clone(), model.clone())),
            }
            model = model.split_off(&horizon(&model, series.settings.retention_ms));
        }
        snapshots.push((reloaded(&series), model));
        for (series, model) in snapshots {
            prop_assert_eq!(series.sample_count(), model.len());
            for span in [ALWAYS, from * scale..=to * scale] {
                let wanted = model.iter().filter(|entry| span.contains(entry.0)).map(|(&time_ms, &value)| Sample { time_ms, value });
                prop_assert_eq!(exact(series.range(span.clone())), exact(wanted.clone()));
                prop_assert_eq!(exact(series.range(span.clone()).rev()), exact(wanted.rev()));
            }
        }
    }

    #[test]
    fn buckets_are_the_same_in_both_directions(
        times in prop::collection::btree_set(0..300u64, 0..30),
        (from_ms, to_ms, duration_ms, alignment_ms) in (0..300u64, 0..300u64, 1..50u64, 0..400u64),
        aggregator in prop::sample::select(&["count", "last", "twa"][..]),
    ) {
        let series = series_of(times.iter().map(|&time_ms| (time_ms, time_ms as f64)));
        let query = Query { buckets: Some(Buckets { alignment_ms, ..buckets(aggregator, duration_ms) }), ..Query::of(from_ms..=to_ms) };
        let forwards = query.run(&series, &mut 1000).unwrap();
        let backwards = Query { is_reversed: true, ..query }.run(&series, &mut 1000).unwrap();
        prop_assert_eq!(exact(forwards.iter().copied()), exact(backwards.into_iter().rev()));
        if aggregator == "count" {
            let total: f64 = forwards.iter().map(|bucket| bucket.value).sum();
            prop_assert_eq!(total as usize, series.range(from_ms..=to_ms).count());
        }
    }

    #[test]
    fn any_bits_decode_to_a_sound_chunk_or_none(len in 0..40u64, first_ms: u64, bytes: Vec<u8>) {
        let last = Sample { time_ms: Sample::MAX_TIME_MS, value: 0.0 };
        if let Some(chunk) = Chunk::restore(len, first_ms, &bytes, last) {
            prop_assert!(chunk.samples().is_sorted_by_key(|sample| sample.time_ms));
        }
    }
}
