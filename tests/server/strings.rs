//! Strings and keys, where comparing replies with Redis's cannot tell.

use support::{Server, wait_until};

#[test]
fn clearing_a_bit_beyond_the_end_sets_memory_aside() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.pipeline(["SET near head", "SETBIT near 1600000 0", "SETBIT sparse 1600000 1", "SETBIT far 16000000 0"]);
    let usage = ["near", "sparse", "far"].map(|key| client.call(["MEMORY", "USAGE", key]).integer());
    assert!(usage[0] > 200_000 && usage[1] < 20_000 && usage[2] < 20_000, "{usage:?}");
    client.check("GETRANGE near 0 4", r#""head\x00""#);
    client.check("BITCOUNT near 4 -1", "0");
}

#[test]
fn a_sparse_bitmap_and_its_copies_cost_only_what_is_set() {
    let server = Server::percore().start();
    let mut client = server.client();
    let before = client.info("memory").number("used_memory");
    client.check("SETBIT far 4294967295 1", "0");
    client.check("COPY far copy", "1");
    client.check("SETBIT copy 7 1", "0");
    client.check("BITOP XOR changes far copy", "536870912");
    client.check("BITCOUNT far", "1");
    client.check("BITCOUNT copy", "2");
    client.check("BITPOS changes 1", "7");
    client.check("GETRANGE far -3 -1", r#""\x00\x00\x01""#);
    assert!(client.info("memory").number("used_memory") < before + (16 << 20));
}

#[test]
fn an_edited_string_is_raw_until_it_is_set_again() {
    let server = Server::percore().start();
    let mut client = server.client();
    let steps = [
        ("APPEND k 1", "int"),
        ("APPEND k 2", "raw"),
        ("INCR k", "int"),
        ("SETBIT k 0 1", "raw"),
        ("SET k ab", "embstr"),
    ];
    for (command, encoding) in steps {
        assert_eq!(client.pipeline([command, "OBJECT ENCODING k"])[1].text(), encoding, "after {command}");
    }
}

#[test]
fn looking_at_a_key_is_not_using_it() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check("SET key v", "OK");
    wait_until("the key has been idle", || {
        client.pipeline(["EXISTS key", "TYPE key", "TTL key", "OBJECT IDLETIME key"])[3].integer() >= 1
    });
    assert_eq!(client.pipeline(["MULTI", "TOUCH key", "OBJECT IDLETIME key", "EXEC"])[3].to_string(), "[1, 0]");
}

#[test]
fn hits_and_misses_are_counted_as_redis_counts_them() {
    let commands = [
        "SET a 1",
        "SET a 2 GET",
        "SET b 1 XX",
        "GET a",
        "MGET a b",
        "GETSET c 1",
        "GETDEL c",
        "GETEX c",
        "INCR a",
        "STRLEN b",
        "EXISTS a b",
        "TTL b",
        "EXPIRE b 9",
        "COPY a c",
        "RENAME c d",
        "LCS a b",
        "BITOP OR e a b",
        "SETNX a 1",
        "DEL a b",
    ];
    let [ours, theirs] = [Server::percore(), Server::redis()].map(|launch| {
        let server = launch.start();
        let mut client = server.client();
        commands.map(|command| {
            client.call(command);
            let stats = client.info("stats");
            (command, stats.number("keyspace_hits"), stats.number("keyspace_misses"))
        })
    });
    assert_eq!(ours, theirs);
}

#[test]
fn the_clock_stands_still_only_inside_a_transaction() {
    for shards in [1, 3] {
        let server = Server::percore().shards(shards).start();
        let mut client = server.client();
        let mut times_in_a_transaction = || {
            let replies = client.pipeline([&["MULTI"][..], &["TIME"; 100], &["EXEC"]].concat());
            let times = replies[101].items();
            assert_eq!(times[0], times[99]);
            times[0].clone()
        };
        assert_ne!(times_in_a_transaction(), times_in_a_transaction());
    }
}
