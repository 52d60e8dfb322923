//! Series in RedisTimeSeries's files.

use support::{Client, Server};

/// What the module itself answers for the same file.
fn check_fixture(client: &mut Client) {
    client.check("TS.RANGE raw 700 +", "[[729, 1.25], [784, -0.5], [841, 0.5]]");
    client.check("TS.RANGE raw - + AGGREGATION sum 1000", "[[0, 6.25]]");
    client.check("TS.RANGE plain - 400", "[[361, 1.5], [400, -0.25]]");
    client.check("TS.GET empty", "[]");
    client.run_all(["TS.ADD raw 850 4", "TS.ADD raw 1000 2"]);
    for (aggregator, wanted) in [
        ("avg", 2.25),
        ("count", 2.0),
        ("first", 0.5),
        ("last", 4.0),
        ("max", 4.0),
        ("min", 0.5),
        ("range", 3.5),
        ("std.p", 1.75),
        ("std.s", 2.4748737341529163),
        ("sum", 4.5),
        ("twa", 2.3344964912280703),
        ("var.p", 3.0625),
        ("var.s", 6.125),
    ] {
        let bucket = client.call(["TS.GET", aggregator]);
        let value: f64 = bucket.items()[1].to_string().parse().unwrap();
        assert!(bucket.items()[0].integer() == 807 && (value - wanted).abs() < 1e-12, "{aggregator}: {bucket}");
    }
    assert_eq!(client.call("TS.QUERYINDEX kind=bucket").items().len(), 13);
}

#[test]
fn a_file_of_the_module_loads_with_its_open_buckets_and_is_saved_again() {
    for saves_again in [false, true] {
        let file = include_bytes!("../../fixtures/redistimeseries-1.12.rdb");
        let mut server = Server::percore().shards(4).file("dump.rdb", file).start();
        if saves_again {
            server.client().check("SAVE", "OK");
            server.restart(&[]);
        }
        check_fixture(&mut server.client());
    }
}

#[test]
fn a_series_without_a_duplicate_policy_is_replayed_under_the_one_that_it_had() {
    let file = include_bytes!("../../fixtures/redistimeseries-1.12.rdb");
    let mut server = Server::percore().shards(4).file("dump.rdb", file).start();
    let mut client = server.client();
    assert_eq!(client.call("TS.INFO plain").field("duplicatePolicy").to_string(), "nil");
    client.run_all(["TS.CREATE new", "CONFIG SET appendonly yes appendfsync always ts-duplicate-policy sum"]);
    client.wait_for_rewrite();
    client.run_all(["TS.ADD plain 361 1", "TS.MADD new 1 1 plain 361 2 new 2 2"]);
    server.restart(&[("appendonly", "yes")]);
    server.client().check("TS.RANGE plain 361 361", "[[361, 4.5]]");
    server.client().check("TS.RANGE new - +", "[[1, 1], [2, 2]]");
}
