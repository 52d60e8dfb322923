//! `maxmemory` and its policies.

use std::ops::Range;

use support::{Client, Server, wait_until};

const MEGABYTE: u64 = 1 << 20;
const OOM: &str = "-OOM command not allowed when used memory > 'maxmemory'.";

fn used(client: &mut Client) -> u64 {
    client.info("memory").number("used_memory")
}

/// Runs `template` with each number in place of `%`, and a value of 900 bytes in place of `@`.
fn run(client: &mut Client, template: &str, numbers: Range<usize>) -> Vec<support::Reply> {
    let value = "x".repeat(900);
    let request = |number: &usize| -> Vec<String> {
        let word = |word: &str| if word == "@" { value.clone() } else { word.replace('%', &number.to_string()) };
        template.split(' ').map(word).collect()
    };
    let numbers: Vec<usize> = numbers.collect();
    let replies: Vec<_> = numbers.chunks(50).flat_map(|batch| client.pipeline(batch.iter().map(request))).collect();
    assert!(!replies.iter().any(support::Reply::is_error), "{template} failed");
    replies
}

fn survivors(client: &mut Client, key: &str, numbers: Range<usize>) -> i64 {
    run(client, &format!("EXISTS {key}"), numbers).iter().map(support::Reply::integer).sum()
}

fn limit_to(client: &mut Client, bytes: u64) {
    client.check(format!("CONFIG SET maxmemory {bytes}"), "OK");
}

#[test]
fn without_eviction_what_could_grow_is_refused_whole() {
    let server = Server::percore().shards(4).start();
    let mut client = server.client();
    let mut queuer = server.client();
    client.check("SET a 1", "OK");
    queuer.pipeline(["MULTI", "DEL a", "SET b 1"]);
    limit_to(&mut client, 1);
    client.check("SET b 1", OOM);
    queuer.check("EXEC", &format!("-EXECABORT Transaction discarded because of: {}", &OOM[1..]));
    assert!(client.call(["EVAL", "redis.call('set', 'b', 1)", "0"]).is_error());
    assert!(client.call(["EVAL", "#!lua\nreturn 1", "0"]).is_error());
    client.check("EXISTS a b", "1");
    client.check(["EVAL", "redis.call('del', 'a') return redis.call('set', 'b', 1)", "0"], "OK");
    client.check("DEL b", "1");
    limit_to(&mut client, 0);
    client.check("SET b 1", "OK");
}

#[test]
fn a_full_server_takes_writes_again_as_soon_as_it_is_flushed() {
    let server = Server::percore().shards(4).start();
    let mut client = server.client();
    let limit = used(&mut client) + 2 * MEGABYTE;
    let value = "x".repeat(900);
    limit_to(&mut client, limit);
    let stored = (0..5000).take_while(|key| !client.call(format!("SET {key} {value}")).is_error()).count();
    assert!((1500..2400).contains(&stored), "{stored} keys");
    client.check("FLUSHALL", "OK");
    client.check("SET a 1", "OK");
}

#[test]
fn every_policy_holds_the_limit_and_volatile_ones_spare_lasting_keys() {
    let policies = ["lru", "lfu", "random", "adaptive"].map(|rule| format!("allkeys-{rule}"));
    for policy in policies.into_iter().chain(["lru", "lfu", "random", "ttl"].map(|rule| format!("volatile-{rule}"))) {
        let server = Server::percore().shards(3).set("maxmemory-policy", &policy).start();
        let mut client = server.client();
        run(&mut client, "SET lasting:% @", 0..200);
        let limit = used(&mut client) + MEGABYTE;
        limit_to(&mut client, limit);
        run(&mut client, "SET key:% @ EX 1000", 0..4000);
        assert!(used(&mut client) < limit + limit / 20, "{policy}");
        let evicted = client.info("stats").number("evicted_keys");
        assert!((2500..3800).contains(&evicted), "{policy} evicted {evicted}");
        if policy.starts_with("volatile") {
            assert_eq!(survivors(&mut client, "lasting:%", 0..200), 200, "{policy}");
            limit_to(&mut client, 1);
            wait_until("no key with a deadline is left", || client.call("DBSIZE").integer() == 200);
            wait_until("writes are refused", || client.call("APPEND lasting:0 xxxxxxxxxxxxxxxx").is_error());
        }
    }
}

#[test]
fn a_hot_shard_takes_the_memory_of_cold_ones() {
    let server = Server::percore().shards(4).set("maxmemory-policy", "allkeys-lru").start();
    let mut client = server.client();
    client.check(["SET", "model", &"x".repeat(900)], "OK");
    let payload = client.call("DUMP model").bytes().to_vec();
    for key in 0..3000 {
        let key = format!("cold:{key}");
        client.check([&b"RESTORE"[..], key.as_bytes(), b"0", &payload, b"IDLETIME", b"5000"], "OK");
    }
    let limit = used(&mut client);
    limit_to(&mut client, limit);
    run(&mut client, "SET {hot}% @", 0..2000);
    assert!(survivors(&mut client, "{hot}%", 0..2000) > 1800);
    assert!(survivors(&mut client, "cold:%", 0..3000) < 1300);
}

#[test]
fn frequent_keys_and_late_deadlines_outlast_the_rest() {
    for (policy, favour) in
        [("allkeys-lfu", "GET key:%"), ("allkeys-adaptive", "GET key:%"), ("volatile-ttl", "EXPIRE key:% 90000")]
    {
        let server = Server::percore().shards(2).set("maxmemory-policy", policy).start();
        let mut client = server.client();
        run(&mut client, "SET key:% @ EX 1000", 0..3000);
        run(&mut client, favour, 0..500);
        let limit = used(&mut client) - MEGABYTE;
        limit_to(&mut client, limit);
        wait_until("the limit is reached", || used(&mut client) < limit + 50_000);
        assert!(survivors(&mut client, "key:%", 0..500) > 490, "{policy}");
    }
}

#[test]
#[ignore = "slow in a debug build: scripts/soak runs it"]
fn soak_twenty_megabytes_are_enough_for_sixty_four_shards() {
    let server = Server::percore().shards(64).set("maxmemory", "20mb").set("maxmemory-policy", "allkeys-lru").start();
    let mut client = server.client();
    run(&mut client, "SET key:% @", 0..24_000);
    assert!(used(&mut client) < 21 * MEGABYTE);
    assert!(client.call("DBSIZE").integer() > 8000);
}

#[test]
fn an_eviction_spoils_a_watch() {
    let server = Server::percore().set("maxmemory-policy", "allkeys-random").start();
    let mut client = server.client();
    client.pipeline(["SET key 1", "WATCH key", "CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "MULTI"]);
    assert!(client.call("EXEC").is_nil());
    assert_eq!(client.info("stats").number("evicted_keys"), 1);
}

#[test]
fn object_tells_what_the_policy_tracks() {
    let server = Server::percore().set("maxmemory-policy", "allkeys-lfu").set("lfu-decay-time", 0).start();
    let mut client = server.client();
    client.check("SET key 1", "OK");
    client.check("OBJECT FREQ key", "5");
    let payload = client.call("DUMP key").bytes().to_vec();
    client.check("OBJECT FREQ key", "6");
    assert!(client.call("OBJECT IDLETIME key").is_error());
    client.check([&b"RESTORE"[..], b"copy", b"0", &payload, b"FREQ", b"100"], "OK");
    client.check("OBJECT FREQ copy", "100");
}

#[test]
fn lrm_evicts_the_keys_that_were_only_read() {
    let server = Server::percore().set("maxmemory-policy", "allkeys-lrm").start();
    let mut client = server.client();
    run(&mut client, "SET model @", 0..1);
    let payload = client.call("DUMP model");
    for name in (0..1000).flat_map(|number| [format!("read:{number}"), format!("changed:{number}")]) {
        client.check([b"RESTORE", name.as_bytes(), b"0", payload.bytes(), b"IDLETIME", b"5000"], "OK");
    }
    run(&mut client, "SETRANGE changed:% 0 y", 0..1000);
    run(&mut client, "GET read:%", 0..1000);
    run(&mut client, "SET read:% @ NX", 0..1000);
    assert!(client.call("OBJECT IDLETIME read:0").integer() >= 5000);
    assert!(client.call("OBJECT IDLETIME changed:0").integer() < 5000);

    // Part of what is used now is the pipelines' buffers, which go with no eviction.
    let limit = used(&mut client) - MEGABYTE / 2;
    client.check(format!("CONFIG SET maxmemory {limit}"), "OK");
    wait_until("keys are evicted", || client.info("stats").number("evicted_keys") >= 200);
    let [read, changed] = ["read:%", "changed:%"].map(|key| 1000 - survivors(&mut client, key, 0..1000));
    assert!(read > 3 * changed, "{read} keys that were read are gone, and {changed} that were changed");
}
