//! The sketches. The replies, and the fixture `redisbloom-2.8.rdb`, are those of RedisBloom 2.8.

mod bloom;
mod copies;
mod counters;
mod cuckoo;
mod limits;
mod t_digest;

use support::{Client, Launch, Server};

const FROM_REDIS: &[u8] = include_bytes!("../../fixtures/redisbloom-2.8.rdb");

fn launch() -> Launch {
    Server::percore().set("enable-debug-command", "yes")
}

fn words(count: usize, word: impl Fn(usize) -> String) -> String {
    (0..count).map(word).collect::<Vec<_>>().join(" ")
}

fn numbers(count: usize) -> String {
    words(count, |index| index.to_string())
}

fn items(count: usize) -> String {
    words(count, |index| format!("item:{}", index * index % 997))
}

/// The sum of a reply's integers.
fn sum(client: &mut Client, request: String) -> i64 {
    client.call(request).items().iter().map(|item| item.integer()).sum()
}

/// What Redis was sent before it saved the fixture.
fn fill(client: &mut Client) {
    client.run_all(["BF.RESERVE bloom 0.01 20", "BF.RESERVE long-bloom 0.01 4000 NONSCALING"]);
    client.run_all(["CF.RESERVE cuckoo 32 BUCKETSIZE 3 EXPANSION 2", "CMS.INITBYDIM counts 30 6"]);
    client.run_all(["TOPK.RESERVE top 5 20 5 1", "TDIGEST.CREATE digest COMPRESSION 20"]);
    client.run_all(["TDIGEST.CREATE sole", "TDIGEST.ADD sole 5"]);
    client.run_all([
        format!("BF.MADD bloom {}", items(100)),
        format!("BF.MADD long-bloom {}", items(300)),
        format!("CF.INSERT cuckoo ITEMS {}", items(100)),
        format!("CMS.INCRBY counts {}", words(100, |index| format!("item:{index} {index}"))),
        format!("TOPK.ADD top {}", words(200, |index| format!("item:{}", index * index % 37))),
        format!("TDIGEST.ADD digest {}", words(1000, |index| (index * index % 97).to_string())),
    ]);
    client.run_all((0..20).map(|index| format!("CF.DEL cuckoo item:{}", index * index)));
}

/// A server that has loaded the fixture, and one that was sent the same requests.
fn loaded_and_filled() -> [Server; 2] {
    let plain = || launch().set("rdbcompression", "no");
    let servers = [plain().file("dump.rdb", FROM_REDIS), plain()].map(Launch::start);
    fill(&mut servers[1].client());
    servers
}

#[track_caller]
fn check_all(client: &mut Client, cases: &[(&str, &str)]) {
    for &(request, reply) in cases {
        client.check(request, reply);
    }
}
