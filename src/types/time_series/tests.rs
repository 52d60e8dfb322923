use std::collections::BTreeMap;

use proptest::prelude::*;

use super::DuplicatePolicy::*;
use super::chunk::Chunk;
use super::*;
use crate::types::custom::tests::reloaded;

const ALWAYS: RangeInclusive<u64> = 0..=Sample::MAX_TIME_MS;

fn series_of(samples: impl IntoIterator<Item = (u64, f64)>) -> TimeSeries {
    let mut series = TimeSeries::new(Settings::default());
    for (time_ms, value) in samples {
        series.add(Sample { time_ms, value }, Block).unwrap();
    }
    series
}

fn exact(samples: impl Iterator<Item = Sample>) -> Vec<(u64, u64)> {
    samples.map(|sample| (sample.time_ms, sample.value.to_bits())).collect()
}

fn buckets(aggregator: &str, duration_ms: u64) -> Buckets {
    let aggregator = Aggregator::named(aggregator.as_bytes()).unwrap();
    Buckets {
        aggregators: vec![aggregator],
        grid: Grid { duration_ms, alignment_ms: 0 },
        stamp: Stamp::Start,
        reports_empty: true,
    }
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
            let mut found = query.run(View::of(&series), &mut 1).unwrap();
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
    assert_eq!(query.run(View::of(&series), &mut 1000), Err(TooManyEmptyBuckets));
    assert_eq!(Query { limit: 3, ..query }.run(View::of(&series), &mut 1000).unwrap().len(), 3);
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
    let add = (0..600u64, value, prop::sample::select(&[Block, First, Last, Min, Max, Sum][..]));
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
    fn holds_what_a_map_holds(steps in steps(), scale in prop_oneof![Just(1u64), Just(1 << 53)], from in 0..600u64, to in 0..600u64, is_compressed: bool) {
        let mut series = TimeSeries::new(Settings { chunk_bytes: 48, is_compressed, ignored_change: -1.0, ..Settings::default() });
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
                        Some(&old) => resolve(policy, old, value),
                        None => Ok(value),
                    };
                    let wanted = wanted.map(|value| _ = model.insert(time_ms, value));
                    prop_assert_eq!(series.add(Sample { time_ms, value }, policy).map(drop), wanted);
                }
                Step::Remove(from, to) => {
                    let span = from * scale..=to * scale;
                    prop_assert_eq!(series.remove(span.clone()).0, model.extract_if(span, |_, _| true).count());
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
        let query = Query { buckets: Some(Buckets { grid: Grid { duration_ms, alignment_ms }, ..buckets(aggregator, duration_ms) }), ..Query::of(from_ms..=to_ms) };
        let forwards = query.run(View::of(&series), &mut 1000).unwrap();
        let backwards = Query { is_reversed: true, ..query }.run(View::of(&series), &mut 1000).unwrap();
        prop_assert_eq!(exact(forwards.iter().copied()), exact(backwards.into_iter().rev()));
        if aggregator == "count" {
            let total: f64 = forwards.iter().map(|bucket| bucket.value).sum();
            prop_assert_eq!(total as usize, series.range(from_ms..=to_ms).count());
        }
    }

    #[test]
    fn a_destination_and_its_open_bucket_are_what_a_query_gives(
        steps in steps(),
        (duration_ms, alignment_ms) in (1..90u64, 0..100u64),
        aggregator in prop::sample::select(&["min", "max", "count", "first", "last", "range", "countall"][..]),
    ) {
        let grid = Grid { duration_ms, alignment_ms };
        let buckets = Buckets { grid, reports_empty: false, ..buckets(aggregator, duration_ms) };
        let (mut source, mut destination) = (series_of([]), series_of([]));
        source.rules.push(Rule::new(b"destination", buckets.aggregators[0], grid));
        for step in steps {
            let outputs = match step {
                Step::Add(time_ms, value, policy) => source.add(Sample { time_ms, value }, policy).unwrap_or_default(),
                Step::Remove(from_ms, to_ms) => source.remove(from_ms..=to_ms).1,
                Step::Retain(_) | Step::Snapshot => {
                    source = reloaded(&source);
                    continue;
                }
            };
            outputs.iter().flat_map(|output| &output.edits).for_each(|edit| destination.apply(edit));
        }
        let wanted = Query { buckets: Some(buckets), ..Query::of(ALWAYS) }.run(View::of(&source), &mut 0).unwrap();
        let found: Vec<_> = destination.range(ALWAYS).chain(source.rules[0].open_bucket()).collect();
        prop_assert_eq!(found, wanted);
    }

    #[test]
    fn any_bits_decode_without_a_fault(len in 1..40u64, first_ms: u64, bytes: Vec<u8>) {
        let samples = Chunk::unpack(len, first_ms, &bytes, Sample::default());
        prop_assert!(samples.is_none_or(|samples| samples.len() as u64 == len));
        let mut coder = gorilla::Coder::after(Sample { time_ms: first_ms, value: 0.0 });
        let mut bits = bits::BitReader::new(&bytes);
        prop_assert!(std::iter::from_fn(|| coder.decode(&mut bits)).count() <= 4 * bytes.len());
    }
}

/// Loads the fields that `text` lists: a number, a double with a point, or else a string.
fn load_fields(version: u16, text: &str) -> Option<TimeSeries> {
    struct Fields<'a>(std::str::Split<'a, char>);

    impl Source for Fields<'_> {
        fn number(&mut self) -> Option<u64> {
            self.0.next()?.parse().ok()
        }

        fn float(&mut self) -> Option<f32> {
            None
        }

        fn double(&mut self) -> Option<f64> {
            self.0.next().filter(|field| field.contains('.'))?.parse().ok()
        }

        fn bytes(&mut self) -> Option<std::borrow::Cow<'_, [u8]>> {
            self.0.next().map(|field| field.as_bytes().into())
        }

        fn is_at_end(&self) -> bool {
            self.0.clone().next().is_none()
        }
    }

    let mut fields = Fields(text.split(' '));
    file::load(version, &mut fields).filter(|_| fields.is_at_end())
}

#[test]
fn each_version_of_the_modules_format_loads() {
    let chunk = format!("1 8 1 0 {} 5 5 0 0 32 32 00000000", 1.5f64.to_bits());
    for (version, text) in [
        (0, "k 0 256 1 a b 1 to 10 3 0 1.5 1 5 1.5".to_owned()),
        (1, "k 0 256 2 1 a b 1 to 10 1 0 0.0 1.5 x 1 5 1.5".to_owned()),
        (2, format!("k 0 4096 2 5 1.5 1 0 1 a b 1 to 10 4 0 1.5 1.0 {chunk}")),
        (4, format!("k 0 4096 2 5 1.5 1 0 0 1 a b 1 to 10 7 0 1.5 0 {chunk}")),
        (7, format!("k 0 4096 2 5 1.5 1 0 0 1 a b 1 to 10 0 7 0 1.5 {chunk}")),
        (9, format!("k 0 4096 2 5 1.5 1 1 0 0 0.0 1 a b 1 to 10 0 6 0 1 1.5 0 {chunk}")),
    ] {
        let series = load_fields(version, &text).unwrap_or_else(|| panic!("version {version}"));
        assert_eq!(series.last(), Some(Sample { time_ms: 5, value: 1.5 }));
        assert_eq!(series.rules[0].open_bucket(), Some(Sample { time_ms: 0, value: 1.5 }), "version {version}");
        assert_eq!((series.settings.chunk_bytes, series.settings.label(b"a")), (4096, Some(&b"b"[..])));
    }
    assert!(load_fields(2, "k 0 4096 2 5 1.5 1 0 0 0 1 8 99999999999 0 0 5 5 0 0 32 32 00000000").is_none());
}

#[test]
fn a_file_cannot_give_a_series_more_rules_than_the_limit() {
    let with_rules = |count: usize| load_fields(0, &format!("k 0 256 0 {count}{} 0", " to 10 3 0 1.5".repeat(count)));
    assert!(with_rules(1024).is_some() && with_rules(1025).is_none());
}
