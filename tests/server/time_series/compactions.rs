//! Compaction rules. The keys `a`, `b`, `c` and `f` lie on four different shards.

use std::thread;

use support::{Client, Launch, Server, wait_until};

fn launch() -> Launch {
    Server::percore().shards(4).set("enable-debug-command", "yes").set("repl-diskless-sync-delay", 0)
}

const RULE: [&str; 3] = ["TS.CREATE a", "TS.CREATE b LABELS kind sum", "TS.CREATERULE a b AGGREGATION sum 10"];

fn with_rule() -> (Server, Client) {
    let server = launch().start();
    let mut client = server.client();
    client.run_all(RULE);
    (server, client)
}

fn links_of(client: &mut Client, key: &str) -> String {
    let info = client.call(["TS.INFO", key]);
    format!("{} {}", info.field("sourceKey"), info.field("rules"))
}

#[test]
fn a_destination_follows_appends_upserts_and_deletions() {
    let (_server, mut client) = with_rule();
    for (change, closed, latest) in [
        ("TS.MADD a 1 1 a 2 2", "[]", "[0, 3]"),
        ("TS.MADD a 12 4 a 25 8 a 31 16", "[[0, 3], [10, 4], [20, 8]]", "[30, 16]"),
        ("TS.ADD a 3 32", "[[0, 35], [10, 4], [20, 8]]", "[30, 16]"),
        ("TS.INCRBY a 1 TIMESTAMP 31", "[[0, 35], [10, 4], [20, 8]]", "[30, 17]"),
        ("TS.DEL a 3 19", "[[0, 3], [20, 8]]", "[30, 17]"),
        ("TS.DEL a 30 +", "[[0, 3]]", "[20, 8]"),
        ("TS.DELETERULE a b", "[[0, 3]]", "[0, 3]"),
    ] {
        assert!(!client.call(change).is_error(), "{change}");
        client.check("TS.RANGE b - +", closed);
        client.check("TS.GET b LATEST", latest);
        client.check("TS.REVRANGE b - + LATEST COUNT 1", &format!("[{latest}]"));
        client.check("TS.MGET LATEST FILTER kind=sum", &format!(r#"[["b", [], {latest}]]"#));
    }
}

#[test]
fn a_bucket_may_be_longer_than_the_retention_period() {
    let (_server, mut client) = with_rule();
    client.run_all(["TS.ALTER a RETENTION 2", "TS.MADD a 0 1 a 4 1 a 8 1"]);
    client.check("TS.DEL a 8 8", "-ERR TSDB: When a series has compactions...");
    client.run_all(["DEBUG RELOAD", "TS.ADD a 10 1"]);
    client.check("TS.RANGE b - +", "[[0, 3]]");
}

#[test]
fn a_long_read_takes_the_open_bucket_with_it() {
    let (_server, mut client) = with_rule();
    client.run_all((0..40).map(|batch| {
        (0..500).fold("TS.MADD".to_owned(), |request, n| format!("{request} a {} 1", 10 * (500 * batch + n)))
    }));
    client.check("TS.RANGE b - + LATEST AGGREGATION count 1000000", "[[0, 20000]]");
    client.check("TS.MRANGE - + LATEST AGGREGATION count 1000000 FILTER kind=sum", r#"[["b", [], [[0, 20000]]]]"#);
    assert_eq!(client.info("all").number("postponed_reads"), 2);
}

#[test]
fn rules_form_no_chains_and_no_destination_has_two() {
    let (_server, mut client) = with_rule();
    client.run_all(["TS.CREATE c", "SET f text"]);
    for (request, error) in [
        ("TS.CREATERULE b c AGGREGATION avg 1", "TSDB: the source key already has a source rule"),
        ("TS.CREATERULE c a AGGREGATION avg 1", "TSDB: the destination key already has a dst rule"),
        ("TS.CREATERULE c b AGGREGATION avg 1", "TSDB: the destination key already has a src rule"),
        ("TS.CREATERULE c c AGGREGATION avg 1", "TSDB: the source key and destination key should be different"),
        ("TS.CREATERULE c none AGGREGATION avg 1", "TSDB: the key does not exist"),
        ("TS.CREATERULE c f AGGREGATION avg 1", "WRONGTYPE..."),
        ("TS.CREATERULE a c AGGREGATION avg 1 -1", "TSDB: Couldn't parse alignTimestamp"),
        ("TS.DELETERULE a c", "TSDB: compaction rule does not exist"),
    ] {
        client.check(request, &format!("-ERR {error}"));
    }
}

#[test]
fn a_rule_follows_a_rename_and_ends_with_either_series() {
    let (_server, mut client) = with_rule();
    client.pipeline(["TS.ADD a 1 1", "RENAME a c", "RENAMENX b f", "TS.ADD c 10 1", "COPY c a", "COPY f b"]);
    client.check("TS.RANGE f - + LATEST", "[[0, 1], [10, 1]]");
    assert_eq!(links_of(&mut client, "c"), r#"nil [["f", 10, SUM, 0]]"#);
    assert_eq!(links_of(&mut client, "f"), r#""c" []"#);
    assert_eq!([links_of(&mut client, "a"), links_of(&mut client, "b")], ["nil []", "nil []"]);

    let payload = client.call("DUMP f");
    client.check([b"RESTORE", &b"f"[..], b"0", payload.bytes(), b"REPLACE"], "OK");
    client.check("TS.ADD c 20 1", "20");
    client.check("TS.RANGE f - + LATEST", "[[0, 1]]");
    client.run_all(["TS.CREATERULE c f AGGREGATION max 5", "DEL c"]);
    assert_eq!(links_of(&mut client, "f"), "nil []");
}

#[test]
fn a_rule_is_in_force_again_once_both_series_have_moved() {
    let (_server, mut client) = with_rule();
    client.run_all(["TS.ADD a 1 1", "MOVE b 1", "TS.ADD a 11 2", "MOVE a 1", "SELECT 1", "TS.ADD a 21 4"]);
    client.check("TS.RANGE b - +", "[[10, 2]]");
}

#[test]
fn a_rule_that_has_ended_holds_no_deletion_back() {
    let (_server, mut client) = with_rule();
    client.run_all(["TS.ALTER a RETENTION 2", "TS.MADD a 1 1 a 8 1"]);
    client.check("TS.DEL a 8 8", "-ERR TSDB: When a series has compactions...");
    client.check("DEL b", "1");
    client.check("TS.DEL a 8 8", "1");
}

#[test]
fn a_script_cannot_lose_a_rule_by_renaming_a_series_that_it_did_not_declare() {
    let (_server, mut client) = with_rule();
    let script = "return redis.call('rename', ARGV[1], ARGV[2])";
    client.check(["EVAL", script, "1", "{a}other", "a", "{a}new"], "-ERR TSDB: a script that makes a compaction...");
    assert_eq!(links_of(&mut client, "b"), r#""a" []"#);
}

#[test]
fn a_policy_gives_no_more_rules_than_a_file_may_hold() {
    let server = launch().start();
    let mut client = server.client();
    let policy = |count: usize| (1..=count).map(|ms| format!("max:{ms}m:0;")).collect::<String>();
    client.check(["CONFIG", "SET", "ts-compaction-policy", &policy(1025)], "-ERR CONFIG SET failed...");
    client.check(["CONFIG", "SET", "ts-compaction-policy", &policy(1024)], "OK");
    client.run_all(["TS.ADD a 1 1", "DEBUG RELOAD"]);
    assert_eq!(client.call("TS.INFO a").field("rules").items().len(), 1024);
}

#[test]
fn a_rule_within_one_slot_can_be_renamed_out_of_it() {
    let server = launch().start();
    let mut client = server.client();
    client.run_all(["TS.CREATE {a}1", "TS.CREATE {a}2", "TS.CREATERULE {a}1 {a}2 AGGREGATION sum 10"]);
    let replies = client.pipeline(["RENAME {a}2 b", "TS.ADD {a}1 1 1", "TS.ADD {a}1 10 1", "TS.GET b"]);
    assert_eq!(replies[3].to_string(), "[0, 1]");
}

#[test]
fn transactions_and_scripts_make_and_feed_rules() {
    let server = launch().start();
    let mut client = server.client();
    let queued = RULE.into_iter().chain(["TS.MADD a 1 1 a 10 2", "TS.GET b"]);
    let replies = client.pipeline(["MULTI"].into_iter().chain(queued).chain(["EXEC"]));
    assert_eq!(replies[6].to_string(), "[OK, OK, OK, [1, 10], [0, 1]]");

    client.check(["EVAL", "return redis.call('ts.add', KEYS[1], 20, 4)", "1", "a"], "20");
    client.check(["EVAL", "return redis.call('ts.add', ARGV[1], 30, 8)", "1", "{a}other", "a"], "30");
    client.check(["EVAL", "return redis.call('rename', KEYS[1], KEYS[2])", "2", "b", "c"], "OK");
    client.check("TS.RANGE c - +", "[[0, 1], [10, 2], [20, 4]]");

    client.check("TS.CREATE f", "OK");
    let hidden = "return redis.call(ARGV[1], KEYS[1], KEYS[2], 'aggregation', 'max', 5)";
    client.check(["EVAL", hidden, "2", "a", "f", "ts.createrule"], "-ERR TSDB: a script that makes a compaction...");
    client.check(["EVAL", &hidden.replace("ARGV[1]", "'TS.CREATERULE'"), "2", "a", "f"], "OK");
    client.run_all(["TS.ADD a 40 1", "TS.ADD a 45 1"]);
    client.check("TS.GET f", "[40, 1]");
}

#[test]
fn a_reader_never_sees_a_source_ahead_of_its_destination_while_rules_come_and_go() {
    let (server, mut reader) = with_rule();
    let [mut writer, mut churner] = [server.client(), server.client()];
    thread::scope(|scope| {
        let writing = scope.spawn(move || {
            for batch in 0..50 {
                writer.run_all((0..20).map(|n| format!("TS.ADD a {} 1", 10 * (20 * batch + n))));
            }
        });
        scope.spawn(move || {
            for n in 0..50 {
                let rule = format!("TS.CREATERULE a x{n} AGGREGATION sum 10");
                churner.run_all([format!("TS.CREATE x{n}"), rule, format!("RENAME x{n} y{n}"), format!("DEL y{n}")]);
            }
        });
        while !writing.is_finished() {
            let replies = reader.pipeline(["TS.GET a", "TS.GET b"]);
            let [source, closed] = [0, 1].map(|at| replies[at].items().first().map_or(-10, |time| time.integer()));
            assert!(closed >= source - 10, "{closed} after {source}");
        }
    });
    reader.check("TS.RANGE b - + AGGREGATION sum 1000000", "[[0, 999]]");
}

#[test]
fn the_destination_is_announced_before_its_source() {
    let (server, mut client) = with_rule();
    let mut listener = server.client();
    client.run_all(["CONFIG SET notify-keyspace-events Kd", "TS.ADD a 1 1"]);
    listener.call("PSUBSCRIBE *");
    client.run_all(["TS.ADD a 10 1", "TS.DELETERULE a b"]);
    for (key, event) in [("b", "ts.add:dest"), ("a", "ts.add"), ("a", "ts.deleterule:src"), ("b", "ts.deleterule:dest")]
    {
        listener.check_next(&format!(r#"["pmessage", "*", "__keyspace@0__:{key}", "{event}"]"#));
    }
}

#[test]
fn replicas_and_the_aof_get_rules_and_defaults_whatever_their_own_settings() {
    let mut master = launch().set("appendonly", "yes").set("appendfsync", "always").start();
    let mut client = master.client();
    client.run_all(RULE.into_iter().chain(["TS.MADD a 1 0.1 a 2 0.2"]));
    let replica =
        launch().shards(3).set("ts-retention-policy", 1).set("replicaof", format!("127.0.0.1 {}", master.port()));
    let replica = replica.start();
    wait_until("the replica has loaded", || replica.client().info("replication").text("master_link_status") == "up");

    client.check("CONFIG SET ts-compaction-policy max:10m:1h;std.p:1s:0:5m ts-duplicate-policy sum", "OK");
    client.check("CONFIG GET ts-compaction-policy", r#"["ts-compaction-policy", "max:10m:1h;std.p:1s:0d:5m"]"#);
    client.run_all(["TS.ADD a 10 1", "RENAME b f", "TS.ADD a 3 1", "TS.ADD c 1 1 LABELS k v", "TS.ADD c 1 2"]);
    client.run_all(["TS.INCRBY c 1 TIMESTAMP 11", "TS.ADD now * 1"]);
    client.check("TS.QUERYINDEX k=v time_bucket!=", r#"["c_MAX_10", "c_STD.P_1000_5"]"#);
    client.check("TS.RANGE c_MAX_10 - + LATEST", "[[0, 3], [10, 4]]");
    assert_eq!(client.call("TS.INFO c_MAX_10").field("retentionTime").integer(), 3_600_000);

    let digest = client.call("DEBUG DIGEST");
    client.check("WAIT 1 0", "1");
    assert_eq!(replica.client().call("DEBUG DIGEST"), digest);
    replica.client().check("TS.RANGE f - + LATEST", "[[0, 1.3], [10, 1]]");
    master.restart(&[]);
    assert_eq!(master.client().call("DEBUG DIGEST"), digest);

    master.client().run_all(["CONFIG SET aof-use-rdb-preamble no", "BGREWRITEAOF"]);
    master.client().wait_for_rewrite();
    master.restart(&[]);
    assert_eq!(master.client().call("DEBUG DIGEST"), digest);
    master.client().check("TS.GET f LATEST", "[10, 1]");
}
