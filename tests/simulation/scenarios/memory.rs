//! Loads that would take far more memory than the limits allow. Each has a control that lifts its limit.

use support::Reply;

use crate::checks::memory::{MB, check_keeps_keys, check_peak};
use crate::clients::Client;
use crate::seeds::{self, failure_of, pick, reach, reach_if};
use crate::world::{Setup, World};

/// What a core's buffers may come to.
const BYTES_PER_SHARD: usize = 32 << 10;

fn start(setup: Setup) -> (World, u16, Client) {
    let mut world = World::default();
    let port = world.start(&setup);
    // Each core that has served a client keeps buffers, and these limits have room for those of a few.
    world.node(port).moves_connections = false;
    let client = Client::connect(&world, port);
    (world, port, client)
}

fn check_server(world: &mut World, port: u16, max_bytes: usize, what: &str) {
    let shards = world.node(port).loops.len();
    check_peak(world, port, max_bytes + shards * BYTES_PER_SHARD, what);
}

fn assert_too_much_memory(scenario: fn()) {
    let failure = failure_of(scenario);
    assert!(failure.contains("too much memory"), "{failure}");
}

/// One pipeline asks for 30 MB of copies.
fn copy_in_one_pipeline(maxmemory: usize) {
    const COPIES: usize = 60;
    let policy = pick(&["noeviction", "allkeys-lru"]);
    let (mut world, port, mut client) = start(Setup::any().set("maxmemory", maxmemory).set("maxmemory-policy", policy));
    // With one hash tag, the round holds the only shard that has anything to evict.
    let tag = pick(&["", "{tag}"]);
    client.call(&mut world, ["SET", &format!("{tag}source"), &"x".repeat(MB / 2)]);
    for number in 0..COPIES {
        client.send(format!("COPY {tag}source {tag}copy{number}"));
    }
    let replies = client.await_replies(&mut world, COPIES);
    reach_if(replies.iter().any(Reply::is_error), "a request is refused");
    reach_if(client.info(&mut world, "stats", "evicted_keys") > 0, "a key is evicted");
    // A round that can evict may get 4 MB ahead.
    check_server(&mut world, port, (3 + 4 + 2) * MB, "a pipeline of COPY");
}

#[test]
fn maxmemory_holds_against_a_pipeline() {
    seeds::run(8, &["a request is refused", "a key is evicted"], || copy_in_one_pipeline(3 * MB));
    assert_too_much_memory(|| copy_in_one_pipeline(0));
}

/// A full cache takes twice its size in new values, while a snapshot of it is slow to be written.
fn save_a_full_cache(meanwhile: &str) {
    const BATCH: usize = 8;
    let setup = Setup::any();
    let limit_bytes = 2 * MB + setup.shards * BYTES_PER_SHARD;
    let setup = setup.set("maxmemory", limit_bytes).set("maxmemory-policy", pick(&["allkeys-lru", "allkeys-random"]));
    let (mut world, port, mut client) = start(setup.set("rdb-key-save-delay", 2000).set("rdbcompression", "no"));
    let value = "x".repeat(pick(&[8000, 20_000]));
    let batches_to_fill = limit_bytes / value.len() / BATCH + 1;
    let mut keys = 0..;
    let mut write_batch = |world: &mut World, client: &mut Client| {
        for key in keys.by_ref().take(BATCH) {
            client.send(["SET", &format!("key{key}"), &value]);
        }
        client.send("DBSIZE");
        let replies = client.await_replies(world, BATCH + 1);
        assert!(!replies.iter().any(Reply::is_error), "a cache refuses a write: {replies:?}");
        replies[BATCH].integer()
    };
    let full_keys = (0..batches_to_fill).map(|_| write_batch(&mut world, &mut client)).last().unwrap();
    client.call(&mut world, "BGSAVE");
    client.call(&mut world, meanwhile);
    for _ in 0..2 * batches_to_fill {
        check_keeps_keys(full_keys, write_batch(&mut world, &mut client));
    }
    if client.info(&mut world, "persistence", "current_cow_size") > limit_bytes as i64 / 4 {
        reach("a snapshot holds evicted values");
    }
    // At worst the snapshot holds all that the cache did.
    check_server(&mut world, port, 2 * limit_bytes + 2 * MB, "a cache with a snapshot");
}

#[test]
fn a_full_cache_keeps_its_keys_during_a_snapshot() {
    seeds::run(30, &["a snapshot holds evicted values", "64 shards"], || save_a_full_cache("PING"));
    let failure = failure_of(|| save_a_full_cache("CONFIG SET maxmemory 1mb"));
    assert!(failure.contains("the cache has lost its keys"), "{failure}");
}

/// A client pipes in 12 MB that overwrite a few keys, behind a request that keeps them waiting.
fn pipe_in(first_request: &str) {
    const WRITES: usize = 400;
    let (mut world, port, mut client) =
        start(Setup::any().set("maxmemory", 2 * MB).set("maxmemory-policy", "allkeys-lru"));
    let value = "x".repeat(30_000);
    client.send(first_request);
    for number in 0..WRITES {
        client.send(["SET", &format!("key{}", number % 10), &value]);
    }
    let replies = client.await_replies(&mut world, 1 + WRITES);
    assert!(!replies.iter().any(Reply::is_error), "input has caused a refusal");
    assert_eq!(client.info(&mut world, "stats", "evicted_keys"), 0, "input has caused eviction");
    check_server(&mut world, port, 5 * MB, "a bulk load");
}

#[test]
fn input_is_held_back() {
    seeds::run(4, &[], || pipe_in("CLIENT PAUSE 50 WRITE"));
    // A blocked client is read on, so that its hanging up is noticed.
    assert_too_much_memory(|| pipe_in("BLPOP list 0.05"));
}

/// A client asks for 50 MB of replies, and reads none of them for a while.
fn read_late(by_script: bool) {
    const READS: usize = 64;
    const ITEMS: usize = 80;
    let (mut world, port, mut client) = start(Setup::any());
    let item = "x".repeat(10_000);
    client.call(&mut world, [&["RPUSH", "list"], &[&*item; ITEMS][..]].concat());
    for _ in 0..READS {
        if by_script {
            // What a script replies cannot be put off.
            client.send(["EVAL", "return redis.call('LRANGE', KEYS[1], 0, -1)", "1", "list"]);
        } else {
            client.send("LRANGE list 0 -1");
        }
    }
    world.settle();
    // Requests that come one by one run until 16 MB are unsent, in a buffer that grows by doubling.
    check_server(&mut world, port, (2 * 16 + 4) * MB, "a pipeline of LRANGE");
    let replies = client.await_replies(&mut world, READS);
    assert!(replies.iter().all(|reply| reply.items().len() == ITEMS));
}

#[test]
fn replies_are_made_as_the_client_reads_them() {
    seeds::run(2, &[], || read_late(false));
    assert_too_much_memory(|| read_late(true));
}

/// A subscriber is sent 12 MB, and reads none of it.
fn flood_a_subscriber(limit: &str) {
    let (mut world, port, mut subscriber) = start(Setup::any().set("client-output-buffer-limit pubsub", limit));
    subscriber.call(&mut world, "SUBSCRIBE news");
    let mut publisher = Client::connect(&world, port);
    let message = "x".repeat(60_000);
    let counts: Vec<_> =
        (0..200).map(|_| publisher.call(&mut world, ["PUBLISH", "news", &message]).integer()).collect();
    // A mailbox takes 4 MB before it holds the publisher back.
    check_server(&mut world, port, (1 + 4 + 1) * MB, "a subscriber that does not read");
    assert_eq!([counts[0], counts[counts.len() - 1]], [1, 0], "the subscriber is closed");
}

#[test]
fn a_subscriber_that_does_not_read_is_closed_at_its_limit() {
    seeds::run(4, &[], || flood_a_subscriber("1mb 0 0"));
    assert_too_much_memory(|| flood_a_subscriber("0 0 0"));
}
