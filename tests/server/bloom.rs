//! Bloom filters. The replies are those of RedisBloom 2.8.

use support::Server;

#[test]
fn items_are_added_found_and_counted() {
    let server = Server::percore().start();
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
    let server = Server::percore().start();
    let mut client = server.client();
    client.check("BF.RESERVE small 0.0001 2 NONSCALING", "OK");
    client.check("BF.MADD small a a b c d", "[1, 0, 1, -ERR non scaling filter is full]");
    client.check("BF.ADD small c", "-ERR non scaling filter is full");
    client.check("BF.ADD small a", "0");
    client.check("BF.INFO small EXPANSION", "[nil]");
}

#[test]
fn bad_input_gets_an_error_and_creates_nothing() {
    let server = Server::percore().start();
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
