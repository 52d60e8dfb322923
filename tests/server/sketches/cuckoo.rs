//! Cuckoo filters.

use super::*;

#[test]
fn items_are_added_counted_and_deleted() {
    let server = launch().start();
    check_all(
        &mut server.client(),
        &[
            ("CF.ADD seen a", "1"),
            ("CF.ADDNX seen a", "0"),
            ("CF.INSERT seen ITEMS a b", "[1, 1]"),
            ("CF.COUNT seen a", "2"),
            ("CF.DEL seen b", "1"),
            ("CF.DEL seen b", "0"),
            ("CF.MEXISTS seen a b", "[1, 0]"),
            ("CF.COUNT missing a", "0"),
            ("TYPE seen", "MBbloomCF"),
        ],
    );
    check_all(
        &mut server.resp3_client(),
        &[
            ("CF.INSERT seen ITEMS c", "[true]"),
            ("CF.INSERTNX seen ITEMS c d", "[0, 1]"),
            ("CF.EXISTS seen d", "true"),
            ("CF.INFO seen", "{Size: 1080, Number of buckets: 512, ..."),
        ],
    );
}

#[test]
fn a_filter_grows_and_shrinks_as_in_redis() {
    for server in loaded_and_filled() {
        let line = r#""bktsize:3 buckets:16 items:80 deletes:1 filters:2 max_iterations:20 expansion:2""#;
        let mut client = server.client();
        client.check("CF.DEBUG cuckoo", line);
        client.run_all((20..90).map(|index| format!("CF.DEL cuckoo item:{}", index * index % 997)));
        client.check("CF.COMPACT cuckoo", "OK");
        client.check("CF.INFO cuckoo", "[Size, 104, Number of buckets, 16, Number of filters, 1, ...");
    }
}

#[test]
fn a_filter_that_may_grow_no_more_refuses_items() {
    let server = launch().start();
    check_all(
        &mut server.client(),
        &[
            ("CF.RESERVE small 2 BUCKETSIZE 1 EXPANSION 0", "OK"),
            (&format!("CF.INSERT small ITEMS {}", numbers(20)), "[1, ..."),
            ("CF.INSERT small ITEMS a", "[-1]"),
            ("CF.ADD small a", "-Filter is full"),
            (
                "CONFIG SET cf-initial-size 8 cf-bucket-size 4 cf-max-iterations 3 cf-expansion-factor 7 cf-max-expansions 2",
                "OK",
            ),
            ("CF.INSERT set ITEMS a a a a a a a a a", "[1, 1, 1, 1, 1, 1, 1, 1, 1]"),
            ("CF.DEBUG set", r#""bktsize:4 buckets:2 items:9 deletes:0 filters:2 max_iterations:3 expansion:8""#),
            ("CF.ADD set b", "-Maximum expansions reached"),
        ],
    );
}

#[test]
fn bad_input_gets_an_error_and_creates_nothing() {
    let server = launch().start();
    check_all(
        &mut server.client(),
        &[
            ("CF.RESERVE key x", "-Bad capacity"),
            ("CF.RESERVE key 3", "-Capacity must be at least (BucketSize * 2)"),
            ("CF.RESERVE key 9 BUCKETSIZE", "-ERR wrong number of arguments..."),
            ("CF.RESERVE key 9 other EXPANSION", "-Couldn't parse EXPANSION"),
            (
                "CF.RESERVE key 999 BUCKETSIZE 256",
                "-BUCKETSIZE: value must be an integer between 1 and 255, inclusive.",
            ),
            ("CF.INSERT key NOCREATE ITEMS a", "-ERR not found"),
            ("CF.INSERT key SIZE 9 ITEMS a", "-Unknown argument received"),
            ("CF.DEL key a", "-Not found"),
            ("CF.COMPACT key", "-Cuckoo filter was not found"),
            ("DBSIZE", "0"),
        ],
    );
}
