//! Strings against plain vectors.

use proptest::collection::vec;
use proptest::prelude::*;

use super::chunked::CHUNK_BYTES;
use super::*;

type Model = Vec<u8>;

/// Offsets at the start, around the change of form, and around the edges of chunks.
fn offsets() -> impl Strategy<Value = usize> {
    prop_oneof![0..40usize, (1..4usize, 0..60usize).prop_map(|(chunk, near)| chunk * CHUNK_BYTES + near - 30)]
}

fn contents() -> impl Strategy<Value = Vec<u8>> {
    let run = (prop_oneof![Just(0), Just(0xff), any::<u8>()], offsets()).prop_map(|(byte, len)| vec![byte; len]);
    prop_oneof![3 => vec(any::<u8>(), 0..50), 1 => run]
}

fn write(text: &mut Text<Value>, model: &mut Model, offset: usize, bytes: &[u8]) {
    text.write_at(offset, bytes);
    model.resize(model.len().max(offset + bytes.len()), 0);
    model[offset..][..bytes.len()].copy_from_slice(bytes);
}

fn writes() -> impl Strategy<Value = Vec<(usize, Vec<u8>)>> {
    vec((offsets(), contents()), 0..4)
}

fn build(writes: &[(usize, Vec<u8>)]) -> (Text<Value>, Model) {
    let mut text = Text(Value::default());
    let mut model = Model::new();
    writes.iter().for_each(|(offset, bytes)| write(&mut text, &mut model, *offset, bytes));
    (text, model)
}

fn bit_of(model: &Model, offset: u64) -> bool {
    model.get(offset as usize / 8).is_some_and(|byte| (byte >> (7 - offset % 8)) & 1 == 1)
}

fn combine_bits(operator: BitOperator, first: bool, set_in_others: usize, others: usize) -> bool {
    let set = usize::from(first) + set_in_others;
    match operator {
        BitOperator::And => set == others + 1,
        BitOperator::Or => set > 0,
        BitOperator::Xor => set % 2 == 1,
        BitOperator::Not => !first,
        BitOperator::Diff => first && set_in_others == 0,
        BitOperator::Diff1 => !first && set_in_others > 0,
        BitOperator::AndOr => first && set_in_others > 0,
        BitOperator::One => set == 1,
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn writes_match_the_model_and_spare_shared_copies(before in writes(), after in writes(), tail in contents()) {
        let (mut text, mut model) = build(&before);
        let copy = Text(text.stored().share());
        let copied_model = model.clone();
        after.iter().for_each(|(offset, bytes)| write(&mut text, &mut model, *offset, bytes));
        text.append(&tail);
        model.extend(tail);
        prop_assert!(*text.contiguous() == *model && *copy.contiguous() == *copied_model);

        let range = model.len() / 3..model.len() - model.len() / 4;
        let pieces = text.pieces(range.clone()).map(|piece| match piece {
            Piece::Borrowed(bytes) => bytes.to_vec(),
            Piece::Shared(chunk, range) => chunk[range].to_vec(),
        });
        prop_assert!(pieces.collect::<Vec<_>>().concat() == model[range]);
    }

    #[test]
    fn counting_and_finding_match_the_model(writes in writes(), ends in (offsets(), offsets(), 0..8u64, 0..8u64)) {
        let (text, model) = build(&writes);
        let clamp = |byte: usize, bit: u64| (byte as u64 * 8 + bit).min(model.len() as u64 * 8);
        let a = clamp(ends.0, ends.2);
        let b = clamp(ends.1, ends.3);
        let bits = a.min(b)..a.max(b);
        prop_assert_eq!(text.count_ones(bits.clone()), bits.clone().filter(|&n| bit_of(&model, n)).count() as u64);
        for wanted in [false, true] {
            prop_assert_eq!(text.find_bit(wanted, bits.clone()), bits.clone().find(|&n| bit_of(&model, n) == wanted));
        }
    }

    #[test]
    fn a_field_changes_only_its_bits(writes in writes(), at in (offsets(), 0..8u64), width in 1..=64u32, value: u64) {
        let (mut text, model) = build(&writes);
        let offset = at.0 as u64 * 8 + at.1;
        let end = offset + u64::from(width);
        text.set_field(offset, width, value);
        prop_assert_eq!(text.field(offset, width), value & (u64::MAX >> (64 - width)));
        for n in offset.saturating_sub(16)..end + 16 {
            let wanted = if (offset..end).contains(&n) { (value >> (end - 1 - n)) & 1 == 1 } else { bit_of(&model, n) };
            prop_assert_eq!(text.bit(n), wanted);
        }
    }

    #[test]
    fn operators_match_their_definitions(sources in vec(writes(), 1..4), probes in vec(offsets(), 30)) {
        use BitOperator::*;
        let (texts, models): (Vec<_>, Vec<_>) = sources.iter().map(|writes| build(writes)).unzip();
        for operator in [And, Or, Xor, Not, Diff, Diff1, AndOr, One] {
            let result = Text(operator.apply(&texts[0], &texts[1..]));
            prop_assert_eq!(Some(result.len()), models.iter().map(Vec::len).max());
            for n in probes.iter().filter(|&&byte| byte < result.len()).map(|&byte| (byte * 8 + byte % 8) as u64) {
                let set_in_others = models[1..].iter().filter(|model| bit_of(model, n)).count();
                let wanted = combine_bits(operator, bit_of(&models[0], n), set_in_others, models.len() - 1);
                prop_assert_eq!(result.bit(n), wanted, "{:?}", operator);
            }
        }
    }

    #[test]
    fn the_subsequence_is_common_and_longest(left in vec(0..4u8, 0..150), right in vec(0..4u8, 0..150)) {
        let mut row = vec![0; right.len() + 1];
        for byte in &left {
            let above = row.clone();
            for (j, other) in right.iter().enumerate() {
                row[j + 1] = if byte == other { above[j] + 1 } else { row[j].max(above[j + 1]) };
            }
        }
        let runs = lcs::runs(&left, &right);
        prop_assert_eq!(runs.iter().map(|run| run.len).sum::<usize>(), row[right.len()]);
        for run in runs {
            prop_assert_eq!(&left[run.left_start..][..run.len], &right[run.right_start..][..run.len]);
        }
    }
}

#[test]
fn a_far_bit_costs_one_chunk() {
    let mut text = Text(Value::default());
    let last = u64::from(u32::MAX);
    text.set_field(last, 1, 1);
    assert_eq!(
        (text.len(), text.count_ones(0..last + 1), text.find_bit(true, 0..last + 1)),
        (512 << 20, 1, Some(last))
    );
    let Value::Boxed(mut object) = text.0 else { panic!("a long string is boxed") };
    assert!(object.memory() < 2 * CHUNK_BYTES);
    assert!((0..2).any(|_| object.dismantle()));
}
