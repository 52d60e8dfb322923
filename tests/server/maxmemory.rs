//! What counts against `maxmemory` and `maxmemory-clients`, and that one pipeline cannot outrun them.

use support::{Client, Launch, MB, Reply, Server, wait_until};

fn limited(limit: &str) -> Launch {
    Server::percore().set("maxmemory", limit).set("huge-pages", "no").set("enable-debug-command", "yes")
}

fn is_oom(reply: &Reply) -> bool {
    reply.is_error() && reply.to_string().contains("OOM command not allowed")
}

/// Short requests that each make about a megabyte. `#` stands for a number.
const GROWERS: [&[&str]; 6] = [
    &["COPY {a}text {a}#"],
    &["COPY {a}list #"],
    &["SETRANGE # 0 x", "APPEND # y", "COPY {a}text # REPLACE"],
    &["SORT {a}list BY nosort STORE {a}#"],
    &["MULTI", "COPY {a}text #", "EXEC"],
    &["EVAL \"return redis.call('SET', KEYS[1], string.rep(string.rep('x', 1000), 1000))\" 1 #"],
];

/// Sends 80 MB worth of `templates` at once, and returns the replies.
fn outgrow(server: &Server, templates: &[&str]) -> Vec<Reply> {
    let mut client = server.client();
    let item = "x".repeat(10_000);
    client.check(["SET", "{a}text", &item.repeat(100)], "OK");
    client.run_all([[&["RPUSH", "{a}list"][..], &[item.as_str(); 100]].concat()]);
    // Short replies let the client's runs grow long.
    client.run_all(["PING"; 2000]);
    let requests = (0..80).flat_map(|n| templates.iter().map(move |text| text.replace('#', &n.to_string())));
    let mut replies = Vec::new();
    let growth_bytes = server.peak_growth_bytes(|| replies = client.pipeline(requests));
    assert!(growth_bytes < 40 * MB, "{templates:?} took {growth_bytes} bytes");
    replies
}

#[test]
fn a_pipeline_is_refused_from_where_it_passes_the_limit() {
    for (templates, shards) in GROWERS.into_iter().flat_map(|templates| [(templates, 1), (templates, 3)]) {
        let server = limited("16mb").shards(shards).start();
        let replies = outgrow(&server, templates);
        // Writes that share no key run at once on their shards, so a quick one may take the room before a slow one starts.
        let is_in_order = shards == 1 || templates.iter().any(|template| template.contains("{a}"));
        let candidates = if is_in_order { &replies[..5 * templates.len()] } else { &replies[..] };
        let admitted = candidates.iter().filter(|reply| !reply.is_error()).count();
        assert!(admitted >= 5 * templates.len(), "{templates:?}: {replies:?}");
        assert!(replies[79 * templates.len()..].iter().any(is_oom), "{templates:?}: {replies:?}");
        assert!(server.client().used_memory() < 22 * MB, "{templates:?}");
    }
}

#[test]
fn a_write_is_admitted_right_after_the_deletion_that_makes_room_for_it() {
    let sets = || (0..12).map(|n| format!("SET key{n} value"));
    for (deletion, is_pipelined) in [("DEL big", false), ("DEL big", true), ("FLUSHALL", false), ("FLUSHALL", true)] {
        let server = limited("0").shards(3).start();
        let mut client = server.client();
        client.run_all((0..3000).map(|_| format!("RPUSH big {}", "x".repeat(8000))));
        client.check("CONFIG SET maxmemory 4mb", "OK");
        wait_until("writes are refused", || is_oom(&client.call("SET key value")));
        let replies = if is_pipelined {
            client.pipeline([deletion.to_owned()].into_iter().chain(sets()))
        } else {
            client.run_all([deletion]);
            sets().map(|set| client.call(set)).collect()
        };
        assert!(!replies.iter().any(Reply::is_error), "after {deletion}: {replies:?}");
    }
}

#[test]
fn a_pipeline_evicts_as_it_goes_under_a_policy() {
    for templates in GROWERS {
        // Only the new keys may go, so that the sources stay.
        let server = limited("16mb").set("maxmemory-policy", "volatile-lru").start();
        let expire = if templates[0].ends_with("{a}#") { "EXPIRE {a}# 1000" } else { "EXPIRE # 1000" };
        let replies = outgrow(&server, &[templates, &[expire]].concat());
        assert_eq!(replies.iter().find(|reply| reply.is_error()), None, "{templates:?}");
        assert!(server.client().info("stats").number("evicted_keys") > 50, "{templates:?}");
    }
}

#[test]
fn a_pipeline_of_writes_that_shards_run_apart_obeys_the_limit() {
    let server = limited("16mb").start();
    let mut client = server.client();
    client.run_all(["PING"; 2000]);
    client.run_all([[&["RPUSH", "list"][..], &["x".repeat(10_000).as_str(); 100]].concat()]);
    // The value compresses well, so each request is a hundredth of its value.
    let payload = client.call("DUMP list");
    let names: Vec<_> = (0..200).map(|key| key.to_string()).collect();
    let replies = client.pipeline(names.iter().map(|key| [b"RESTORE", key.as_bytes(), b"0", payload.bytes()]));
    assert!(replies.iter().filter(|reply| !reply.is_error()).count() >= 5, "{replies:?}");
    assert!(is_oom(&replies[199]), "{}", replies[199]);
    assert!(client.used_memory() < 22 * MB);
}

/// For each type: a write that adds the item `#`, a small change, and a read that would show it.
const TYPES: [(&str, &str, &str); 9] = [
    ("APPEND key #~", "SETRANGE key 9 changed", "GETRANGE key 0 20"),
    ("RPUSH key #~", "LSET key 9 changed", "LINDEX key 9"),
    ("SADD key #~", "SADD key changed", "SISMEMBER key changed"),
    ("HSET key # ~", "HSET key 9 changed", "HGET key 9"),
    ("HSETEX key EX 1000 FIELDS 1 # ~", "HPERSIST key FIELDS 1 9", "HEXPIRETIME key FIELDS 1 9"),
    ("ZADD key # #~", "ZPOPMIN key", "ZRANGE key 0 0"),
    ("XADD key #-1 field ~", "XDEL key 9-1", "XRANGE key 9 9"),
    ("TS.ADD key #000 #.#1", "TS.DEL key 9000 9000", "TS.RANGE key 9000 9000"),
    ("BF.INSERT key CAPACITY 500000 ITEMS #", "BF.ADD key changed", "BF.EXISTS key changed"),
];

#[test]
fn a_copy_of_any_type_is_counted_in_full_and_is_independent() {
    const COPIES: u64 = 40;
    let padding = "x".repeat(400);
    for (add, change, read) in TYPES {
        let server = limited("0").shards(2).start();
        let mut client = server.client();
        client.run_all((1..1500).map(|n| add.replace('#', &n.to_string()).replace('~', &padding)));
        let value_bytes = client.call("MEMORY USAGE key SAMPLES 0").integer() as u64;
        let before = client.used_memory();
        client.run_all((0..COPIES).map(|copy| format!("COPY key copy:{copy}")));
        let each_bytes = (client.used_memory() - before) / COPIES;
        assert!(each_bytes > value_bytes * 3 / 4, "{add}: a copy of {value_bytes} bytes counts as {each_bytes}");

        let original = client.call(read);
        let on = |request: &str, key: &str| request.replace("key", key);
        client.run_all([on(change, "copy:0")]);
        assert_ne!(client.call(on(read, "copy:0")), original, "{add}");
        assert_eq!(client.call(read), original, "{add}");
        client.run_all([change, "DEL key"]);
        assert_eq!(client.call(on(read, "copy:1")), original, "{add}");
    }
}

#[test]
fn many_empty_shards_leave_a_small_limit_to_the_data() {
    for policy in ["noeviction", "allkeys-lru"] {
        let server = limited("4mb").shards(32).set("maxmemory-policy", policy).start();
        let mut client = server.client();
        for batch in 0..20 {
            client.run_all((0..100).map(|key| format!("SET {batch}:{key} {}", "x".repeat(100))));
        }
        client.check("DBSIZE", "2000");
    }
}

/// Sends `command` with a hundred new long names, until the client is closed or has named `total`.
fn name_many(client: &mut Client, command: &str, total: usize) -> std::io::Result<()> {
    let separator = if command.starts_with("CLIENT") { " PREFIX " } else { " " };
    for batch in 0..total / 100 {
        let names: String = (0..100).map(|n| format!("{separator}{batch}:{n}:{}", "x".repeat(1000))).collect();
        assert!(!client.try_call(format!("{command}{names}"))?.is_error());
        for _ in 1..if command.ends_with("SUBSCRIBE") { 100 } else { 1 } {
            client.try_read()?;
        }
    }
    Ok(())
}

#[test]
fn what_a_client_watches_and_listens_to_counts_against_maxmemory_clients() {
    let server = Server::percore().set("maxmemory-clients", "1mb").start();
    let mut observer = server.client();
    for (index, command) in ["WATCH", "SUBSCRIBE", "PSUBSCRIBE", "CLIENT TRACKING ON BCAST"].into_iter().enumerate() {
        let mut client = server.resp3_client();
        name_many(&mut client, command, 100).unwrap();
        assert_eq!(observer.info("stats").number("evicted_clients"), index as u64, "{command}");
        client.check("RESET", "RESET");
        if name_many(&mut client, command, 1500).is_ok() {
            client.read_until_closed();
        }
        wait_until("the client is evicted", || observer.info("stats").number("evicted_clients") == index as u64 + 1);
    }
}

#[test]
fn what_a_client_has_given_up_no_longer_counts() {
    let server = Server::percore().set("maxmemory-clients", "1mb").start();
    let mut client = server.resp3_client();
    for (command, undo) in [("WATCH", "UNWATCH"), ("SUBSCRIBE", "RESET"), ("CLIENT TRACKING ON BCAST", "RESET")] {
        for _ in 0..15 {
            name_many(&mut client, command, 100).unwrap();
            client.run_all([undo]);
        }
    }
    assert_eq!(client.info("stats").number("evicted_clients"), 0);
}
