//! A long churn under a limit, with many connections and slow readers among them. `scripts/soak` runs it.

use std::time::{Duration, Instant};

use support::{Client, Reply, Server, encode};

const CONNECTIONS: usize = 10_000;
const SLOW_READERS: usize = 100;
const SAMPLES: u32 = 20;
const LIMIT_BYTES: u64 = 1 << 30;

/// Sends a batch of writes of every size, some with deadlines, and some reads and deletions.
fn churn(client: &mut Client, random: &mut fastrand::Rng, filler: &str) {
    let mut request = || {
        let most_bytes = 1 << random.usize(5..=13);
        let key = format!("key:{}", random.u32(..2_000_000));
        let value = &filler[..random.usize(1..most_bytes)];
        match random.u8(..10) {
            0 => encode(["DEL", &key]),
            1 => encode(["GET", &key]),
            2 => encode(["SET", &key, value, "EX", "5"]),
            3 => encode(["HSET", &format!("hash:{}", random.u32(..20_000)), &key[key.len() - 1..], value]),
            _ => encode(["SET", &key, value]),
        }
    };
    client.send_bytes(&std::iter::repeat_with(&mut request).take(20).collect::<Vec<_>>().concat());
    assert_eq!((0..20).map(|_| client.read()).find(Reply::is_error).map(|error| error.to_string()), None);
}

#[test]
#[ignore = "takes ten minutes"]
fn soak_resident_memory_stays_flat() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(600, |text| text.parse().expect("a number of seconds"));
    let server = Server::percore().set("maxmemory", LIMIT_BYTES).set("maxmemory-policy", "allkeys-lru");
    let server = server.set("maxmemory-clients", "10%").set("maxclients", 2 * CONNECTIONS);
    let server = server.set("activedefrag", "yes").set("active-defrag-ignore-bytes", "8mb");
    let server = server.set("active-defrag-threshold-lower", 5).start();
    let mut clients: Vec<Client> = (SLOW_READERS..CONNECTIONS).map(|_| server.client()).collect();
    let mut slow_readers: Vec<Client> = (0..SLOW_READERS).map(|_| server.client()).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let filler = "x".repeat(1 << 13);
    let mut samples = Vec::new();
    let backlog = [encode(["SET", "popular", &filler]), encode(["GET", "popular"]).repeat(50)].concat();

    while clients[0].info("stats").number("evicted_keys") == 0 {
        (0..100).for_each(|_| churn(&mut clients[0], &mut random, &filler));
    }
    for _ in 0..SAMPLES {
        let end = Instant::now() + Duration::from_secs(seconds) / SAMPLES;
        while Instant::now() < end {
            for _ in 0..20 {
                churn(&mut clients[random.usize(..CONNECTIONS - SLOW_READERS)], &mut random, &filler);
            }
            // It never reads, so the server closes it in the end, and another takes its place.
            let slow_reader = &mut slow_readers[random.usize(..SLOW_READERS)];
            if slow_reader.try_send_bytes(&backlog).is_err() {
                *slow_reader = server.client();
            }
        }
        let resident = server.resident_bytes();
        let used = clients[0].info("memory").number("used_memory");
        println!("resident {} MB, used {} MB", resident >> 20, used >> 20);
        samples.push(resident);
    }
    let stats = clients[0].info("stats");
    println!("evicted {} keys and {} clients", stats.number("evicted_keys"), stats.number("evicted_clients"));
    let peaks: Vec<_> = samples.chunks(SAMPLES as usize / 4).filter_map(|quarter| quarter.iter().max()).collect();
    assert!(*peaks[3] < peaks[1] + peaks[1] / 20, "resident memory grows: {peaks:?}");
    assert!(*peaks[3] < LIMIT_BYTES / 100 * 115, "resident memory is far above the limit: {peaks:?}");
}
