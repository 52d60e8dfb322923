//! The entry points for libFuzzer. `PERCORE_FUZZ` names the target, and `PERCORE_CORPUS` a folder for its seeds.

use std::path::Path;
use std::sync::LazyLock;

use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};

use crate::{Target, commands, target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| target(&std::env::var("PERCORE_FUZZ").unwrap_or_default()));

fn write_seeds() {
    let Some(corpus) = std::env::var_os("PERCORE_CORPUS") else { return };
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        std::fs::write(Path::new(&corpus).join(format!("seed-{number}")), seed).expect("the corpus is writable");
    }
}

fuzz_target!(init: write_seeds(), |input: &[u8]| (TARGET.run)(input));

fuzz_mutator!(|buffer: &mut [u8], len: usize, max_len: usize, seed: u32| {
    let mut random = fastrand::Rng::with_seed(seed.into());
    if TARGET.name != "commands" || random.u8(..4) == 0 {
        return fuzzer_mutate(buffer, len, max_len);
    }
    let mutated = commands::mutate(&buffer[..len], &mut random);
    let len = mutated.len().min(max_len);
    buffer[..len].copy_from_slice(&mutated[..len]);
    len
});
