//! A cache's resident memory stays near `maxmemory`, and the cache stays full.

use fastrand::Rng;
use support::{Server, wait_until};

/// The least for which two shards use huge pages.
const LIMIT_BYTES: usize = 128 << 20;
const BATCH_BYTES: usize = 256 << 10;

/// Each phase is a prefix for keys and the sizes of their values, and writes as many bytes as the limit.
#[track_caller]
fn check_cache(policy: &str, phases: &[(&str, &[usize])]) {
    let server = Server::percore().shards(2).set("maxmemory", LIMIT_BYTES).set("maxmemory-policy", policy).start();
    let mut client = server.client();
    let idle_bytes = server.anonymous_bytes();
    let mut random = Rng::with_seed(1);
    let percent = |bytes: u64| bytes * 100 / LIMIT_BYTES as u64;
    for &(prefix, sizes) in phases {
        let values = Vec::from_iter(sizes.iter().map(|&size| "x".repeat(size)));
        let batch_keys = BATCH_BYTES * sizes.len() / sizes.iter().sum::<usize>();
        for _ in 0..LIMIT_BYTES / BATCH_BYTES {
            let keys = Vec::from_iter((0..batch_keys).map(|_| format!("{prefix}{}", random.u64(..))));
            let requests = keys.iter().map(|key| ["SET", key, random.choice(&values).unwrap(), "EX", "9000"]);
            assert!(!client.pipeline(requests).iter().any(|reply| reply.is_error()), "a write was refused");
        }
        // How far it overshoots on the way depends on the machine, but where it settles does not.
        wait_until("resident memory is near the limit", || percent(server.anonymous_bytes() - idle_bytes) < 112);
    }
    let info = client.info("all");
    assert!(info.number("evicted_keys") > 0);
    assert!(percent(info.number("used_memory")) >= 90, "only {} bytes were kept", info.number("used_memory"));
}

#[test]
fn an_even_load_stays_near_the_limit() {
    check_cache("allkeys-lru", &[("", &[900, 2700]), ("", &[900, 2700])]);
}

#[test]
fn pages_are_won_back_when_sizes_shift() {
    check_cache("allkeys-random", &[("", &[1500]), ("", &[20_000]), ("", &[5000])]);
}

#[test]
fn pages_are_won_back_when_the_load_moves_to_another_shard() {
    // The slots of these tags are 15495 and 3300.
    check_cache("volatile-lfu", &[("{a}", &[2000]), ("{b}", &[2000])]);
}
