//! Pages are on their shard's node, or the tier's.

use percore::keyspace::{shard_of, slot_of};
use support::{Client, Launch, Server};

use crate::{per_shard, percore, read};

const MB: u64 = 1 << 20;

/// These tests count tens of megabytes. One huge page under a core's buffers would be a tenth of that.
fn on_small_pages() -> Launch {
    percore().set("huge-pages", "no")
}

/// The anonymous bytes that the kernel has given the server on each node, whichever mapping they are in.
fn resident(server: &Server) -> [u64; 3] {
    let maps = read(format!("/proc/{}/numa_maps", server.pid()));
    let anonymous = maps.lines().filter(|line| !line.contains("file=")).flat_map(|line| line.split(' '));
    ["N0=", "N1=", "N2="].map(|node| {
        anonymous.clone().filter_map(|word| word.strip_prefix(node)?.parse::<u64>().ok()).sum::<u64>() * 4096
    })
}

/// The bytes that `work` takes on each node.
fn growth(server: &Server, work: impl FnOnce()) -> [u64; 3] {
    let before = resident(server);
    work();
    let after = resident(server);
    [0, 1, 2].map(|node| after[node].saturating_sub(before[node]))
}

/// Expects `work` to take at least `least_bytes`, and 95% of all that it takes to be on `node`.
#[track_caller]
fn check_growth(server: &Server, node: usize, least_bytes: u64, work: impl FnOnce()) {
    let growth = growth(server, work);
    assert!(growth[node] >= least_bytes && growth[node] * 100 >= growth.iter().sum::<u64>() * 95, "{growth:?}");
}

/// Expects the values that `work` stores to be on the tier. Their keys and tables rightly grow elsewhere.
#[track_caller]
fn check_tiered(server: &Server, value_bytes: u64, work: impl FnOnce()) {
    let [first, second, tier] = growth(server, work);
    assert!(tier * 100 >= value_bytes * 95 && first + second < value_bytes / 2, "{first} {second} {tier}");
}

/// A hash tag for keys of one shard out of four.
fn tag_of(shard: usize) -> String {
    (0..).map(|n| format!("{{{n}}}")).find(|tag| shard_of(slot_of(tag.as_bytes()), 4) == shard).unwrap()
}

/// A client that one core serves, with the others that had to be opened to get it. The core has touched all of its
/// receive buffers, which are on its own node and would otherwise count as growth there.
fn client_on(server: &Server, core: usize) -> (Client, Vec<Client>) {
    let mut others = Vec::new();
    loop {
        let mut client = server.client();
        if per_shard(&mut client, "connections")[core] > 0 {
            (0..200).for_each(|_| _ = client.call(["ECHO", &"v".repeat(40_000)]));
            return (client, others);
        }
        others.push(client);
    }
}

/// Sends commands made of `head`, a numbered name and a value, in pipelines that keep the buffers small.
fn fill(client: &mut Client, head: &[&str], name: &str, count: usize, value_bytes: usize) {
    let value = "v".repeat(value_bytes);
    for batch in Vec::from_iter(0..count).chunks((32_000 / (value_bytes + 50)).max(1)) {
        let names: Vec<_> = batch.iter().map(|n| format!("{name}{n}")).collect();
        let replies = client.pipeline(names.iter().map(|name| [head, &[name, &value]].concat()));
        assert!(replies.iter().all(|reply| !reply.is_error()), "{replies:?}");
    }
}

#[test]
#[ignore = "needs scripts/guest"]
fn a_shard_s_pages_are_on_its_node_whichever_core_writes() {
    let server = on_small_pages().start();
    let (mut client, _others) = client_on(&server, 0);
    for (shard, node) in [(0, 0), (2, 1), (1, 0), (3, 1)] {
        let tag = tag_of(shard);
        check_growth(&server, node, 20 * MB, || {
            fill(&mut client, &["SET"], &format!("{tag}small"), 10_000, 400);
            fill(&mut client, &["SET"], &format!("{tag}packed"), 2000, 3000);
            fill(&mut client, &["SET"], &format!("{tag}chunked"), 150, 40_000);
            fill(&mut client, &["HSET", &format!("{tag}hash")], "field", 3000, 2000);
        });
    }
    let on_node = per_shard(&mut client, "bytes_on_node");
    let off_node = per_shard(&mut client, "bytes_off_node");
    assert!(on_node.iter().all(|&bytes| bytes > 0) && off_node == [0; 4], "{on_node:?} {off_node:?}");
}

#[test]
#[ignore = "needs scripts/guest"]
fn a_borrowed_shard_still_grows_on_its_own_node() {
    let server = on_small_pages().start();
    let (mut client, _others) = client_on(&server, 0);
    let script = "local v = ('v'):rep(8000) \
                  for n = 1, 1000 do \
                      redis.call('SET', ARGV[1] .. n, v .. v .. v) redis.call('HSET', ARGV[1], n, v) collectgarbage() \
                  end";
    for (shard, node) in [(3, 1), (0, 0)] {
        check_growth(&server, node, 30 * MB, || client.check(["EVAL", script, "0", &tag_of(shard)], "nil"));
    }
}

#[test]
#[ignore = "needs scripts/guest"]
fn big_values_go_to_the_tier_and_keys_do_not() {
    let server = on_small_pages().set("memory-tier-node", 2).set("memory-tier-min-size", "4kb").start();
    let (mut client, _others) = client_on(&server, 2);
    let tag = tag_of(2);
    check_growth(&server, 1, 8 * MB, || fill(&mut client, &["SET"], &format!("{tag}small"), 3000, 3000));
    assert_eq!(resident(&server)[2], 0);
    check_tiered(&server, 3000 * 6000 + 200 * 40_000 + 4000 * 2000, || {
        fill(&mut client, &["SET"], &format!("{tag}big"), 3000, 6000);
        fill(&mut client, &["SET"], &format!("{tag}huge"), 200, 40_000);
        fill(&mut client, &["HSET", &format!("{tag}hash")], "field", 4000, 2000);
    });
    assert!(per_shard(&mut client, "bytes_off_node")[2] > 0);

    fill(&mut client, &["HSET", &format!("{tag}source")], "field", 200, 2000);
    let dump = client.call(["DUMP", &format!("{tag}source")]).bytes().to_vec();
    check_tiered(&server, 40 * 200 * 2000, || {
        (0..40).for_each(|n| client.check([b"RESTORE", format!("{tag}{n}").as_bytes(), b"0", &dump], "OK"));
    });

    // A key too long for a slab comes from the same allocator as a big value.
    let growth = growth(&server, || fill(&mut client, &["SET"], &(tag + &"k".repeat(4000)), 2000, 4096));
    assert!(growth[1] > 4 * MB, "{growth:?}");
}

#[test]
#[ignore = "needs scripts/guest"]
fn a_full_node_spills_and_the_server_lives() {
    let server = percore().set("shard-cores", "4").start();
    let mut client = server.client();
    client.check(["SET", "seed", &"v".repeat(16_000)], "OK");
    for batch in 0..40 {
        client.pipeline((0..1000).map(|n| format!("COPY seed {batch}:{n}")));
    }
    let [first, own, third] = resident(&server);
    assert!(own > 250 * MB && first + third > 100 * MB, "{first} {own} {third}");
    assert!(per_shard(&mut client, "bytes_off_node")[0] > 50 * MB as i64);
    client.check("DBSIZE", "40001");
}
