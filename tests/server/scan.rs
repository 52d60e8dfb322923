//! `SCAN` returns every key that is there from its start to its end, whatever else happens.

use std::collections::BTreeSet;
use std::ops::Range;

use support::{Client, Reply, Server};

const STAYING: Range<usize> = 0..1000;
const PASSING: usize = 40_000;

fn names(prefix: &str, numbers: Range<usize>) -> impl Iterator<Item = String> {
    numbers.map(move |n| format!("{prefix}:{n}"))
}

fn add(client: &mut Client, prefix: &str, numbers: Range<usize>) {
    client.pipeline(names(prefix, numbers).map(|key| ["SET".to_owned(), key, "v".to_owned()]));
}

/// Scans to the end, and calls `between` with the number of each page that is not the last.
fn scan(client: &mut Client, options: &str, mut between: impl FnMut(&mut Client, usize)) -> BTreeSet<String> {
    let mut seen = BTreeSet::new();
    let mut cursor = 0;
    for page in 0.. {
        let reply = client.call(format!("SCAN {cursor} {options}"));
        cursor = reply.items()[0].integer();
        assert!((0..4 * PASSING as i64).contains(&cursor), "the cursor {cursor} is far above the number of keys");
        seen.extend(reply.items()[1].items().iter().map(Reply::text));
        if cursor == 0 {
            break;
        }
        between(client, page);
    }
    seen
}

/// Scans while `change` is applied to all the passing keys, a thousand after each page.
fn assert_no_key_is_missed(client: &mut Client, change: impl Fn(&mut Client, Range<usize>)) {
    let mut changed = 0;
    let seen = scan(client, "MATCH stays:* COUNT 10", |client, page| {
        if page % 2 == 1 && changed < PASSING {
            change(client, changed..changed + 1000);
            changed += 1000;
        }
    });
    assert_eq!(changed, PASSING, "the scan ended before the table had changed");
    assert!(seen == names("stays", STAYING).collect(), "{} keys were seen", seen.len());
}

#[test]
fn no_key_is_missed_while_tables_grow_and_shrink() {
    for shards in [1, 3] {
        let server = Server::percore().shards(shards).start();
        let mut client = server.client();
        add(&mut client, "stays", STAYING);
        assert_no_key_is_missed(&mut client, |client, numbers| add(client, "passes", numbers));
        assert_no_key_is_missed(&mut client, |client, numbers| {
            client.check(["DEL".to_owned()].into_iter().chain(names("passes", numbers)).collect::<Vec<_>>(), "1000");
        });
    }
}

#[test]
fn a_small_keyspace_takes_one_page_at_any_shard_count() {
    let server = Server::percore().shards(7).start();
    let mut client = server.client();
    client.check("SCAN 0", r#"["0", []]"#);
    add(&mut client, "key", 0..5);
    assert_eq!(scan(&mut client, "", |_, _| panic!("there was a second page")), names("key", 0..5).collect());
}

#[test]
fn pages_are_few_and_hold_no_two_shards_together() {
    let server = Server::percore().shards(16).start();
    let mut client = server.client();
    add(&mut client, "key", 0..500);
    add(&mut client, "user{7}", 0..500);
    client.check("RPUSH user{7}:list x", "1");
    let joint_rounds = |client: &mut Client| client.info("percore").number("joint_rounds");
    let before = joint_rounds(&mut client);
    let few_pages = |_: &mut Client, page| assert!(page < 15);
    assert_eq!(scan(&mut client, "COUNT 100", few_pages).len(), 1001);
    assert_eq!(scan(&mut client, "COUNT 100 TYPE list", few_pages), ["user{7}:list".to_owned()].into());
    assert_eq!(
        scan(&mut client, "COUNT 100 MATCH user{7}:? TYPE string", few_pages),
        names("user{7}", 0..10).collect()
    );
    assert_eq!(scan(&mut client, "COUNT 100 MATCH *{7}:?", few_pages), names("user{7}", 0..10).collect());
    assert_eq!(client.call("KEYS *").items().len(), 1001);
    assert_eq!(joint_rounds(&mut client), before);
    client.call("RANDOMKEY");
    assert_eq!(joint_rounds(&mut client), before + 1);
}

#[test]
fn a_tag_that_a_wildcard_could_move_does_not_narrow_the_scan() {
    let server = Server::percore().shards(7).start();
    let mut client = server.client();
    let keys: BTreeSet<_> = (0..20).map(|n| format!("{{{n}}}{{tag}}")).collect();
    client.run_all(keys.iter().map(|key| ["SET", key, "v"]));
    for pattern in ["*{tag}", "{*}{tag}", "{[0-9]*}{tag}"] {
        assert_eq!(scan(&mut client, &format!("MATCH {pattern}"), |_, _| ()), keys);
    }
}

#[test]
fn a_cursor_holds_in_and_out_of_transactions_and_no_key_comes_twice() {
    let server = Server::percore().shards(7).start();
    let mut client = server.client();
    add(&mut client, "key", 0..300);
    let mut seen = Vec::new();
    let mut cursor = 0;
    for is_queued in [false, true].into_iter().cycle() {
        let request = format!("SCAN {cursor}");
        let replies = if is_queued { client.pipeline(["MULTI", &request, "EXEC"]) } else { client.pipeline([request]) };
        let page = if is_queued { &replies[2].items()[0] } else { &replies[0] };
        seen.extend(page.items()[1].items().iter().map(Reply::text));
        cursor = page.items()[0].integer();
        if cursor == 0 {
            break;
        }
    }
    assert_eq!(seen.len(), 300);
    assert_eq!(BTreeSet::from_iter(seen), names("key", 0..300).collect());
}

#[test]
fn a_made_up_cursor_comes_to_an_end() {
    let server = Server::percore().start();
    let mut client = server.client();
    add(&mut client, "key", 0..100);
    for cursor in [1, 12345, 1 << 40, 1 << 53, u64::MAX] {
        client.check(format!("SCAN {cursor} COUNT 100000"), r#"["0", ..."#);
    }
}

#[test]
fn the_cursor_of_a_value_fits_a_signed_32_bit_integer() {
    let server = Server::percore().start();
    let mut client = server.client();
    client
        .run_all((0..3000).flat_map(|n| [format!("HSET h m{n} v"), format!("SADD s m{n}"), format!("ZADD z 1 m{n}")]));
    for (opening, options) in [("HSCAN h", "NOVALUES"), ("SSCAN s", ""), ("ZSCAN z", "NOSCORES")] {
        let mut seen = Vec::new();
        let mut cursor = 0;
        loop {
            let page = client.call(format!("{opening} {cursor} {options}"));
            cursor = i32::try_from(page.items()[0].integer()).unwrap();
            seen.extend(page.items()[1].items().iter().map(Reply::text));
            if cursor == 0 {
                break;
            }
        }
        assert_eq!((seen.len(), BTreeSet::from_iter(seen).len()), (3000, 3000), "{opening}");
    }
}

#[test]
fn only_the_expired_keys_that_match_are_reclaimed() {
    let server = Server::percore().set("enable-debug-command", "yes").start();
    let mut client = server.client();
    client.run_all(["DEBUG SET-ACTIVE-EXPIRE 0", "MSETEX 2 matching v other v PXAT 1"]);
    client.check("SCAN 0 MATCH m*", r#"["0", []]"#);
    client.check("DBSIZE", "1");
}

#[test]
fn randomkey_reaches_every_key() {
    let server = Server::percore().shards(7).start();
    let mut client = server.client();
    client.check("RANDOMKEY", "nil");
    add(&mut client, "key", 0..20);
    let drawn: BTreeSet<_> = client.pipeline(["RANDOMKEY"; 5000]).iter().map(Reply::text).collect();
    assert_eq!(drawn, names("key", 0..20).collect());
}

#[test]
fn a_pattern_has_as_many_stars_as_redis_allows() {
    for launch in [Server::percore(), Server::redis()] {
        let server = launch.start();
        let mut client = server.client();
        client.check(["SET", &"a".repeat(2000), "v"], "OK");
        let found = [1000, 1001].map(|stars| client.call(["KEYS", &("**?".repeat(stars) + "*")]).items().len());
        assert_eq!(found, [1, 0]);
    }
}
