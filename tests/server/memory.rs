//! The accounts of memory, giving it back, and the limit on clients' buffers.

use support::{Client, Reply, Server, wait_until};

const MEGABYTE: u64 = 1 << 20;

fn value(key: usize) -> String {
    format!("{key:08}").repeat([5, 20, 60, 120, 300, 700][key % 6])
}

fn for_keys(client: &mut Client, keys: &[usize], request: impl Fn(usize) -> String) -> Vec<Reply> {
    keys.chunks(50).flat_map(|batch| client.pipeline(batch.iter().map(|&key| request(key)))).collect()
}

#[test]
fn defragmentation_gives_pages_back_and_keeps_every_value() {
    let server = Server::percore().shards(2).set("active-defrag-ignore-bytes", "1mb").start();
    let mut client = server.client();
    let keys = Vec::from_iter(0..20_000);
    client.call("XADD boxed 1-1 field value");
    for_keys(&mut client, &keys, |key| format!("SET {key} {} EX 9000", value(key)));
    let (kept, deleted): (Vec<usize>, Vec<usize>) = keys.iter().partition(|&key| key % 5 == 0);
    for_keys(&mut client, &deleted, |key| format!("DEL {key}"));
    assert!(client.call("MEMORY DOCTOR").text().contains("activedefrag"));

    let before = server.anonymous_bytes();
    client.check("CONFIG SET activedefrag yes", "OK");
    wait_until("the waste is gone", || client.info("memory").number("allocator_frag_bytes") < 5 * MEGABYTE);
    wait_until("the pages are back", || server.anonymous_bytes() < before - 18 * MEGABYTE);
    assert!(client.info("stats").number("active_defrag_hits") > 1000);
    let values = for_keys(&mut client, &kept, |key| format!("GET {key}"));
    assert!(values.iter().zip(kept).all(|(found, key)| found.text() == value(key)));
    assert_eq!(client.call("XLEN boxed").integer(), 1);
}

/// Requests that grow the key `%` as a big value of each kind, by the member `#`.
const GROWTHS: [&str; 7] = [
    "HSET % # @",
    "HSETEX % EX 9000 FIELDS 1 # @",
    "SADD % #@",
    "ZADD % # #@",
    "RPUSH % #@",
    "XADD % * field @",
    "APPEND % @",
];

#[test]
fn defragmentation_moves_the_chunks_of_big_values() {
    let server = Server::percore().shards(1).set("enable-debug-command", "yes");
    let server = server.set("active-defrag-ignore-bytes", "1mb").set("active-defrag-cycle-min", 25).start();
    let mut client = server.client();
    let keys = Vec::from_iter(0..5 * GROWTHS.len());
    let filler = "x".repeat(200);
    for member in 0..2000 {
        let growth = |key: usize| GROWTHS[key / 5].replace('%', &key.to_string()).replace('#', &member.to_string());
        let replies = for_keys(&mut client, &keys, |key| growth(key).replace('@', &filler));
        assert!(!replies.iter().any(Reply::is_error), "{replies:?}");
    }
    let doomed = Vec::from_iter(keys.iter().copied().filter(|key| key % 5 > 0));
    for_keys(&mut client, &doomed, |key| format!("DEL {key}"));
    wait_until("they are freed", || client.info("memory").number("lazyfree_pending_objects") == 0);
    let waste = |client: &mut Client| {
        client.check("MEMORY PURGE", "OK");
        client.info("memory").number("allocator_frag_bytes")
    };
    let before = waste(&mut client);
    let digest = client.call("DEBUG DIGEST").text().to_owned();

    client.check("CONFIG SET activedefrag yes", "OK");
    wait_until("chunks have moved and the pass is over", || {
        let info = client.info("all");
        let moved_chunks = info.number("active_defrag_hits") - info.number("active_defrag_key_hits");
        moved_chunks > 1000 && info.number("active_defrag_running") == 0
    });
    wait_until("half of the waste is gone", || waste(&mut client) < before / 2);
    assert_eq!(client.call("DEBUG DIGEST").text(), digest);
}

#[test]
fn a_big_value_is_counted_and_its_pages_go_back_after_it() {
    let server = Server::percore().shards(1).start();
    let mut client = server.client();
    let before = server.anonymous_bytes();
    for_keys(&mut client, &Vec::from_iter(0..4000), |_| format!("APPEND big {}", "x".repeat(10_000)));
    assert!((40_000_000..44_000_000).contains(&client.call("MEMORY USAGE big SAMPLES 0").integer()));
    let stats = client.call("MEMORY STATS");
    assert_eq!(stats.field("keys.count").integer(), 1);
    assert!(stats.field("dataset.bytes").integer() > 39_000_000);
    assert!(server.anonymous_bytes() > before + 35 * MEGABYTE);

    client.check("DEL big", "1");
    assert!(client.call("MEMORY USAGE big").is_nil());
    wait_until("the pages are back", || server.anonymous_bytes() < before + 15 * MEGABYTE);
    assert!(client.info("memory").number("used_memory_peak") > 40_000_000);
}

#[test]
fn the_biggest_client_is_closed_when_all_together_hold_too_much() {
    let server = Server::percore().shards(3).set("maxmemory-clients", "1mb").start();
    let hold = |bytes: usize| {
        let mut client = server.client();
        let _ = client.try_send_bytes(format!("*2\r\n$4\r\nECHO\r\n$9000000\r\n{}", "x".repeat(bytes)).as_bytes());
        client
    };
    let _small = [hold(200_000), hold(200_000)];
    let mut big = hold(900_000);
    assert_eq!(big.read_until_closed(), b"");
    assert_eq!(hold(2_000_000).read_until_closed(), b"");
    let mut observer = server.client();
    assert_eq!(observer.info("stats").number("evicted_clients"), 2);
    assert_eq!(observer.info("clients").number("connected_clients"), 3);
}
