//! What the server tells of its keys and commands: `INFO keysizes`, `HOTKEYS` and `COMMANDLOG`.

use support::{Client, Reply, Server, wait_until};

fn histograms(client: &mut Client) -> Vec<String> {
    client.call("INFO keysizes").text().lines().skip(1).map(str::to_owned).collect()
}

/// A request that changes the size or the type of one of a few keys.
fn random_write(random: &mut fastrand::Rng) -> String {
    const TEMPLATES: &str = "SET K T|APPEND K T|INCR K|SETRANGE K 70000 x|DEL K|RENAME K K|COPY K K REPLACE|MOVE K 1|\
        RPUSH K T T T|LPOP K|LTRIM K 1 -1|LMOVE K K LEFT RIGHT|SADD K N N N|SADD K T|SREM K N|SUNIONSTORE K K K|\
        ZADD K 1 N 2 N 3 T|ZPOPMIN K|HSET K N T N T|HINCRBY K N 1|HDEL K N|HEXPIRE K 1000 FIELDS 1 N|EXPIRE K 1000|\
        XADD K * a b|SWAPDB 0 1";
    let template = random.choice(TEMPLATES.split('|').collect::<Vec<_>>()).unwrap();
    let fill = |word| match word {
        "K" => format!("key{}", random.u8(..12)),
        "N" => random.u8(..12).to_string(),
        "T" => "t".repeat(1 << random.u8(..8)),
        _ => String::from(word),
    };
    template.split(' ').map(fill).collect::<Vec<_>>().join(" ")
}

/// The histograms as they follow from asking for each key's length.
fn measured_histograms(client: &mut Client) -> Vec<String> {
    let types = [
        ("string", "STRLEN", "strings_sizes"),
        ("list", "LLEN", "lists_items"),
        ("set", "SCARD", "sets_items"),
        ("zset", "ZCARD", "zsets_items"),
        ("hash", "HLEN", "hashes_items"),
    ];
    let mut lines = Vec::new();
    for db in [0, 1] {
        client.check(format!("SELECT {db}"), "OK");
        for (kind, command, title) in types {
            let keys = client.call(format!("SCAN 0 COUNT 1000 TYPE {kind}"));
            let lens = keys.items()[1].items().iter().map(|key| client.call([command, &key.text()]).integer());
            let mut powers: Vec<_> = lens.map(i64::ilog2).collect();
            powers.sort_unstable();
            let show =
                |same: &[u32]| format!("{}{}={}", 1 << (same[0] % 10), ["", "K"][same[0] as usize / 10], same.len());
            let bins: Vec<_> = powers.chunk_by(u32::eq).map(show).collect();
            if !bins.is_empty() {
                lines.push(format!("db{db}_distrib_{title}:{}", bins.join(",")));
            }
        }
    }
    client.check("SELECT 0", "OK");
    lines
}

#[test]
fn the_histograms_follow_every_change_and_a_restart() {
    let mut server = Server::percore().start();
    let mut client = server.client();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..100 {
        let writes: Vec<_> = (0..30).map(|_| random_write(&mut random)).collect();
        client.pipeline(&writes);
        assert_eq!(histograms(&mut client), measured_histograms(&mut client), "{writes:?}");
    }
    let before = histograms(&mut client);
    client.check("SAVE", "OK");
    server.restart(&[]);
    let mut client = server.client();
    assert_eq!(histograms(&mut client), before);
    client.run_all(["FLUSHALL", "SET empty ''", "SET brief value PX 1"]);
    wait_until("the key has expired", || histograms(&mut client) == ["db0_distrib_strings_sizes:0=1"]);
    assert_eq!(client.info("stats").number("expired_keys_active"), 1);
}

#[test]
fn a_script_that_is_undone_counts_once() {
    let server = Server::percore().shards(7).start();
    let mut client = server.client();
    client.check("RPUSH list a", "1");
    let script = "redis.call('RPUSH', KEYS[1], 'b') for i = 1, 8 do redis.call('SET', 'stray' .. i, 'x') end";
    client.check(["EVAL", script, "1", "list"], "nil");
    assert!(client.info("percore").number("script_reruns") > 0);
    assert_eq!(histograms(&mut client), ["db0_distrib_strings_sizes:1=8", "db0_distrib_lists_items:2=1"]);
}

#[test]
fn memory_has_histograms_on_request() {
    let server = Server::percore().set("key-memory-histograms", "yes").start();
    let mut client = server.client();
    let mut random = fastrand::Rng::with_seed(2);
    client.pipeline((0..3000).map(|_| random_write(&mut random)));
    for db in [1, 0] {
        client.check(format!("SELECT {db}"), "OK");
        client.run_all((0..12).map(|number| format!("DEL key{number}")));
    }
    client.run_all(["HSET hash field x", &format!("HSET hash field {}", "x".repeat(40))]);
    assert_eq!(histograms(&mut client), ["db0_distrib_hashes_items:1=1", "db0_distrib_hashes_sizes:32=1"]);
    client.check("CONFIG SET key-memory-histograms no", "OK");
    assert_eq!(histograms(&mut client), ["db0_distrib_hashes_items:1=1"]);
}

fn hot_keys(client: &mut Client, field: &str) -> String {
    client.call("HOTKEYS GET").items()[0].field(field).to_string()
}

#[test]
fn hot_keys_add_up_over_the_cores_from_the_start_to_the_stop() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check("HOTKEYS GET", "nil");
    client.run_all(["SET early 1", "HOTKEYS START METRICS 2 CPU NET COUNT 2", "SET a 1", "SET b 1", "GET c", "PING"]);
    client.check("HOTKEYS RESET", "-ERR hotkey tracking session in progress...");
    for _ in 0..3 {
        server.client().check("GET b", r#""1""#);
    }
    assert_eq!(client.info("hotkeys").number("hotkeys-tracking-active"), 1);
    client.run_all(["HOTKEYS STOP", "GET a"]);
    // A `SET` takes 27 bytes and its reply 5. A `GET` takes 20, and its reply 7, or 5 for a miss.
    assert_eq!(hot_keys(&mut client, "by-net-bytes"), r#"["b", 113, "a", 32]"#);
    assert_eq!(hot_keys(&mut client, "total-net-bytes"), "170");
    assert_eq!(client.call("HOTKEYS GET").items()[0].field("by-cpu-time-us").items().len(), 4);

    client.run_all(["ACL SETUSER narrow on >word +@all ~a ~c", "AUTH narrow word"]);
    assert_eq!(hot_keys(&mut client, "by-net-bytes"), r#"["a", 32, "c", 25]"#);
    client.check("HOTKEYS RESET", "OK");
    client.check("HOTKEYS GET", "nil");
}

#[test]
fn hot_keys_stop_after_their_duration() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check("HOTKEYS START METRICS 1 NET DURATION 1", "OK");
    wait_until("it has stopped", || hot_keys(&mut client, "tracking-active") == "0");
    client.check("GET late", "nil");
    assert_eq!(hot_keys(&mut client, "by-net-bytes"), "[]");
    assert_eq!(hot_keys(&mut client, "collection-duration-ms"), "1000");
    client.check("HOTKEYS STOP", "nil");
}

/// Each entry's figure and command, the newest first.
fn logged(client: &mut Client, log: &str) -> Vec<String> {
    let show = |entry: &Reply| format!("{} {}", entry.items()[2], entry.items()[3].items()[0].text());
    client.call(["COMMANDLOG", "GET", "-1", log]).items().iter().map(show).collect()
}

#[test]
fn large_requests_and_replies_are_logged_from_their_exact_sizes() {
    let server = Server::percore().set("commandlog-request-larger-than", 1029).start();
    let mut client = server.client();
    let value = "x".repeat(1000);
    client.run_all([["SET", "k", &value[1..]], ["SET", "k", &value]]);
    assert_eq!(logged(&mut client, "large-request"), ["1029 SET"]);

    client.run_all(["SETRANGE k 1999999 x", "GET k", "STRLEN k"]);
    client.run_all(["EVAL \"for i = 1, 20000 do redis.call('RPUSH', KEYS[1], string.rep('x', 93)) end\" 1 list"]);
    let postponed = client.info("percore").number("postponed_reads");
    client.run_all(["LRANGE list 0 -1"]);
    assert_eq!(client.info("percore").number("postponed_reads"), postponed + 1);
    assert_eq!(logged(&mut client, "large-reply"), ["2000008 LRANGE", "2000012 GET"]);

    client.check("CONFIG SET commandlog-large-reply-max-len 1", "OK");
    client.check("COMMANDLOG LEN large-reply", "1");
    client.check("COMMANDLOG RESET large-reply", "OK");
    client.check("COMMANDLOG LEN large-reply", "0");
    client.check("COMMANDLOG LEN large-request", "1");
    client.check("COMMANDLOG LEN huge", "-ERR type should be one of...");
}

#[test]
fn the_slow_log_is_abridged_by_the_settings_and_counted_by_command() {
    let server = Server::percore().set("slowlog-entry-max-argc", 3).set("slowlog-entry-max-string-len", 5).start();
    let mut client = server.client();
    client.run_all(["CONFIG RESETSTAT", "CONFIG SET slowlog-log-slower-than 0", "RPUSH longname a b"]);
    assert_eq!(
        client.call("COMMANDLOG GET 1 slow").items()[0].items()[3].to_string(),
        r#"["RPUSH", "longn... (3 more bytes)", "... (2 more arguments)"]"#
    );
    client.run_all(["CONFIG SET slowlog-log-slower-than -1", "SLOWLOG RESET"]);
    assert!(client.info("commandstats").text("cmdstat_rpush").contains(",slowlog_count=1,"));
    assert!(client.info("stats").number("slowlog_commands_count") >= 3);
    client.check("CONFIG RESETSTAT", "OK");
    assert_eq!(client.info("stats").number("slowlog_commands_count"), 0);
}
