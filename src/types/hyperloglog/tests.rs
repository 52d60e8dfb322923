use proptest::prelude::*;

use super::*;
use crate::types::Value;

fn filled(elements: impl IntoIterator<Item = u32>, sparse_max_bytes: usize) -> HyperLogLog<Value> {
    let mut log = HyperLogLog::create(Text(Value::default()));
    for element in elements {
        log.add(element.to_string().as_bytes(), sparse_max_bytes).unwrap();
    }
    log
}

#[test]
fn has_the_bytes_that_redis_has() {
    let log = filled(1..=3, 3000);
    assert_eq!(log.count(), Ok(3));
    assert_eq!(&*log.text.contiguous(), b"HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80]f\x80Mt\x80Q,\x8cC\xf3");
}

#[test]
fn passes_its_own_test() {
    assert_eq!(self_test(1 << 15), Ok(()));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn a_union_has_the_registers_of_its_model(left in 0..2500u32, right in 0..2500u32, limit in 0..6000usize) {
        let mut model = [0; REGISTERS];
        for (register, rank) in (0..left).chain(2000..2000 + right).map(|n| observe(n.to_string().as_bytes())) {
            model[register] = rank.max(model[register]);
        }
        let mut target = filled(0..left, limit);
        let mut union = target.unpacked().unwrap();
        union.absorb(&filled(2000..2000 + right, limit)).unwrap();
        target.adopt(&union, limit).unwrap();
        prop_assert!(target.unpacked().unwrap().ranks == model);
        prop_assert_eq!(target.count(), Ok(union.count()));
    }
}

proptest! {
    #[test]
    fn damage_is_found_and_never_mended(at: prop::sample::Index, junk: Vec<u8>, cut: bool) {
        let mut text = filled(0..100, 3000).text;
        let mut bytes = text.contiguous().to_vec();
        let at = HEADER_BYTES + at.index(bytes.len() - HEADER_BYTES);
        bytes.splice(at..if cut { bytes.len() } else { at + 1 }, junk);
        text.set(&bytes);
        let mut log = HyperLogLog::open(text).unwrap();
        let was_sound = log.count().is_ok();
        let took_all = (0..50u8).all(|element| log.add(&[element], 3000).is_ok());
        prop_assert!(took_all || !was_sound);
        prop_assert_eq!(log.unpacked().is_ok(), was_sound);
    }
}
