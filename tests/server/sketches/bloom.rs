//! Bloom filters.

use super::*;

#[test]
fn items_are_added_found_and_counted() {
    let server = launch().start();
    let mut client = server.client();
    let mut resp3 = server.resp3_client();
    client.check("BF.INSERT seen CAPACITY 2 ERROR 0.0001 EXPANSION 3 ITEMS a b a c", "[1, 1, 0, 1]");
    client.check("BF.MEXISTS seen a c z", "[1, 1, 0]");
    resp3.check("BF.ADD seen d", "true");
    resp3.check("BF.MADD seen d e", "[false, true]");
    resp3.check("BF.EXISTS missing a", "false");
    client.check("BF.CARD seen", "5");
    client.check("BF.CARD missing", "0");
    client.check("BF.INFO seen", "[Capacity, 8, Size, ...");
    client.check("BF.INFO seen filters", "[2]");
    resp3.check("BF.INFO seen EXPANSION", "{Expansion rate: 3}");
    client.check("TYPE seen", "MBbloom--");
}

#[test]
fn a_filter_that_may_not_grow_refuses_new_items_when_full() {
    let server = launch().start();
    let mut client = server.client();
    client.check("BF.RESERVE small 0.0001 2 NONSCALING", "OK");
    client.check("BF.MADD small a a b c d", "[1, 0, 1, -ERR non scaling filter is full]");
    client.check("BF.ADD small c", "-ERR non scaling filter is full");
    client.check("BF.ADD small a", "0");
    client.check("BF.INFO small EXPANSION", "[nil]");
}

#[test]
fn bad_input_gets_an_error_and_creates_nothing() {
    let server = launch().start();
    let mut client = server.client();
    client.check("TS.CREATE series", "OK");
    client.check("BF.ADD taken a", "1");
    for (request, error) in [
        ("BF.RESERVE key x 10", "-ERR bad error rate"),
        ("BF.RESERVE key 1 10", "-ERR (0 < error rate range < 1) "),
        ("BF.RESERVE key 0.1 0", "-ERR (capacity should be larger than 0)"),
        ("BF.RESERVE key 0.1 9223372036854775807", "-ERR Insufficient memory to create filter"),
        ("BF.RESERVE key 0.1 10 EXPANSION", "-ERR no expansion"),
        ("BF.RESERVE key 0.1 10 EXPANSION 0", "-ERR expansion should be greater or equal to 1"),
        ("BF.RESERVE key 0.1 10 EXPANSION 2 NONSCALING", "-Nonscaling filters cannot expand"),
        ("BF.RESERVE taken 0.1 10", "-ERR item exists"),
        ("BF.INSERT key NOCREATE ITEMS a", "-ERR not found"),
        ("BF.INSERT key CAPACITY 0 ITEMS a", "-Bad argument received"),
        ("BF.INSERT key NOCREATE ITEMS", "-ERR wrong number of arguments for 'bf.insert' command"),
        ("BF.INFO key", "-ERR not found"),
        ("BF.INFO taken colour", "-Invalid information value"),
        ("BF.ADD series a", "-WRONGTYPE ..."),
    ] {
        client.check(request, error);
    }
    client.check("DBSIZE", "2");
}

#[test]
fn a_filter_has_the_sizes_of_redis() {
    for server in loaded_and_filled() {
        let layer = "bytes:4800 bits:38400 hashes:7 hashwidth:64 capacity:4000 size:300 ratio:0.01";
        server.client().check("BF.DEBUG long-bloom", &format!(r#"["size:300", "{layer}"]"#));
        let info = "[Capacity, 140, Size, 464, Number of filters, 3, Number of items inserted, 100, Expansion rate, 2]";
        server.client().check("BF.INFO bloom", info);
    }
}

/// The count of false positives holds the hashes and the growth of each still.
#[test]
fn filters_in_the_early_formats_of_redis_take_items_as_they_do_there() {
    let server = launch().start();
    let mut client = server.client();
    for (family, payload, false_positives) in [
        ("BF", &include_bytes!("../../fixtures/bloom-version-0.payload")[..], 173),
        ("BF", include_bytes!("../../fixtures/bloom-version-1.payload"), 116),
        ("BF", include_bytes!("../../fixtures/bloom-version-3.payload"), 120),
        ("CF", include_bytes!("../../fixtures/cuckoo-version-3.payload"), 469),
    ] {
        client.check([b"RESTORE", &b"key"[..], b"0", payload, b"REPLACE"], "OK");
        client.run_all([format!("{family}.INSERT key ITEMS {}", items(100)), "DEBUG RELOAD".into()]);
        assert_eq!(sum(&mut client, format!("{family}.MEXISTS key {}", numbers(5000))), false_positives);
    }
}

/// The figures are what percore 0.1 gave.
#[test]
fn a_filter_of_the_first_release_answers_and_grows_as_it_did() {
    let server = launch().start();
    let mut client = server.client();
    client.check([b"RESTORE", &b"old"[..], b"0", include_bytes!("../../fixtures/bloom-0-grown.payload")], "OK");
    assert_eq!(sum(&mut client, format!("BF.MEXISTS old {}", numbers(5000))), 343);
    assert_eq!(sum(&mut client, format!("BF.MADD old {}", numbers(1000))), 734);
    client.check("DEBUG RELOAD", "OK");
    assert_eq!(sum(&mut client, format!("BF.MEXISTS old {}", numbers(5000))), 1139);
    client.check("BF.INFO old", "[Capacity, 1500, Size, 2133, Number of filters, 4, ...");
    for request in ["BF.SCANDUMP old 0", "BF.LOADCHUNK old 2 x", "BF.DEBUG old"] {
        client.check(request, "-ERR this filter was made by percore 0.1...");
    }
}

#[test]
fn the_settings_shape_a_filter_that_is_made_without_options() {
    let server = launch().start();
    check_all(
        &mut server.client(),
        &[
            ("CONFIG SET bf-error-rate 1", "-ERR CONFIG SET failed..."),
            ("CONFIG SET bf-error-rate 1e-7 bf-initial-size 2 bf-expansion-factor 0", "OK"),
            ("BF.MADD small a b c", "[1, 1, -ERR non scaling filter is full]"),
            (
                "BF.DEBUG small",
                r#"["size:2", "bytes:16 bits:128 hashes:24 hashwidth:64 capacity:2 size:2 ratio:1e-07"]"#,
            ),
            ("BF.INSERT growing EXPANSION 4 ITEMS a b c", "[1, 1, 1]"),
            ("BF.INFO growing CAPACITY", "[10]"),
        ],
    );
}

/// Of these 300 items, the hashes of percore 0.1 take 75 for duplicates, which it left out of its AOF.
#[test]
fn the_writes_of_the_first_release_are_replayed_with_its_hashes() {
    for (name, base) in [("rdb", &include_bytes!("../../fixtures/bloom-aof-0/base.rdb")[..]), ("aof", b"")] {
        let manifest =
            format!("file appendonly.aof.1.base.{name} seq 1 type b\nfile appendonly.aof.1.incr.aof seq 1 type i\n");
        let launch = launch().set("appendonly", "yes").set("bf-initial-size", 5);
        std::fs::create_dir(launch.dir().join("appendonlydir")).unwrap();
        let mut server = launch
            .file("appendonlydir/appendonly.aof.manifest", manifest)
            .file(&format!("appendonlydir/appendonly.aof.1.base.{name}"), base)
            .file("appendonlydir/appendonly.aof.1.incr.aof", include_bytes!("../../fixtures/bloom-aof-0/incr.aof"))
            .start();
        let mut client = server.client();
        client.check("BF.RESERVE new 0.5 300 NONSCALING", "OK");
        client.run_all((0..300).map(|item| format!("BF.ADD new {item}")));
        server.restart(&[]);
        let mut client = server.client();
        for key in ["old", "new"] {
            assert_eq!(sum(&mut client, format!("BF.MEXISTS {key} {}", numbers(300))), 300, "{key}");
        }
        client.check("BF.INFO implied CAPACITY", "[100]");
        client.check("BF.DEBUG implied", "-ERR this filter was made by percore 0.1...");
        client.check("BF.SCANDUMP new 0", "[1, ...");
    }
}
