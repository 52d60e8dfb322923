//! Released and idle entries, and idempotent producers: over time, in files, and to and from Redis.

use support::{Client, Reply, Server, wait_until};

fn stream_info(client: &mut Client, key: &str, name: &str) -> i64 {
    client.call(format!("XINFO STREAM {key}")).field(name).integer()
}

/// The identifiers in the reply to an `XREADGROUP` of one stream.
fn delivered(reply: &Reply) -> Vec<String> {
    reply.items()[0].items()[1].items().iter().map(|entry| entry.items()[0].text()).collect()
}

/// Gives the consumer `first` of the group `g` so many new entries.
fn hand_out(client: &mut Client, key: &str, count: usize) {
    client.run_all((1..=count).map(|id| format!("XADD {key} {id} f v")));
    client.run_all([format!("XGROUP CREATE {key} g 0"), format!("XREADGROUP GROUP g first STREAMS {key} >")]);
}

#[test]
fn released_entries_are_claimed_first_and_then_the_longest_idle() {
    let server = Server::percore().start();
    let mut client = server.client();
    hand_out(&mut client, "s", 6);
    client.run_all(["XCLAIM s g first 0 2 IDLE 7000000", "XCLAIM s g first 0 3 6 IDLE 8000000", "XDEL s 6"]);
    client.run_all(["XNACK s g FATAL IDS 1 5", "XNACK s g SILENT IDS 1 1", "XADD s 7 f v"]);
    let reply = client.call("XREADGROUP GROUP g second CLAIM 3600000 STREAMS s >");
    assert_eq!(delivered(&reply), ["5-0", "1-0", "3-0", "2-0", "7-0"]);
    let counts: Vec<_> = client.call("XPENDING s g - + 9").items().iter().map(|row| row.items()[3].integer()).collect();
    assert_eq!(counts, [1, 3, 3, 1, i64::MAX, 2, 1]);
    assert!(client.call("XREADGROUP GROUP g second CLAIM 3600000 STREAMS s >").is_nil());
}

#[test]
fn a_client_that_waits_to_claim_is_served_by_a_release_and_by_time() {
    let server = Server::percore().shards(4).start();
    let [mut client, mut waiter] = [(); 2].map(|()| server.client());
    hand_out(&mut client, "a", 1);
    client.check("XGROUP CREATE b g 0 MKSTREAM", "OK");
    waiter.send("XREADGROUP GROUP g second BLOCK 0 CLAIM 3600000 STREAMS b a > >");
    client.wait_for_blocked(1);
    client.check("XNACK a g FAIL IDS 1 1", "1");
    assert_eq!(delivered(&waiter.read()), ["1-0"]);

    // Each claim starts the entry's idle time again.
    for _ in 0..2 {
        let reply = waiter.call("XREADGROUP GROUP g third BLOCK 0 CLAIM 200 STREAMS b a > >");
        assert!(reply.items()[0].items()[1].items()[0].items()[2].integer() >= 200);
    }
    client.check("XPENDING a g", r#"[1, "1-0", "1-0", [["third", "1"]]]"#);
}

#[test]
fn a_client_that_waits_to_claim_gets_what_became_pending_later_or_else_times_out() {
    let server = Server::percore().start();
    let [mut client, mut waiter] = [(); 2].map(|()| server.client());
    client.check("XGROUP CREATE s g 0 MKSTREAM", "OK");
    assert!(waiter.call("XREADGROUP GROUP g second BLOCK 250 CLAIM 20 STREAMS s >").is_nil());
    waiter.send("XREADGROUP GROUP g second BLOCK 0 CLAIM 300 STREAMS s >");
    client.wait_for_blocked(1);
    client.pipeline(["MULTI", "XADD s 1 f v", "XREADGROUP GROUP g first STREAMS s >", "EXEC"]);
    assert_eq!(delivered(&waiter.read()), ["1-0"]);
}

#[test]
fn a_claim_that_time_has_served_is_in_the_aof() {
    let mut server = Server::percore().set("appendonly", "yes").set("appendfsync", "always").start();
    let mut client = server.client();
    hand_out(&mut client, "s", 1);
    assert_eq!(delivered(&client.call("XREADGROUP GROUP g second BLOCK 0 CLAIM 150 STREAMS s >")), ["1-0"]);
    server.restart(&[]);
    server.client().check("XPENDING s g", r#"[1, "1-0", "1-0", [["second", "1"]]]"#);
}

#[test]
fn records_expire_in_a_stream_that_nobody_writes_to() {
    let server = Server::percore().set("stream-idmp-duration", 1).start();
    let mut client = server.client();
    client.run_all((0..2000).map(|producer| format!("XADD brief IDMP {producer} token * f v")));
    client.run_all(["RENAME brief moved", "COPY moved copied", "CONFIG SET stream-idmp-duration 3600"]);
    let lasting = client.call("XADD lasting IDMP 0 token * f v");
    for key in ["moved", "copied"] {
        wait_until("the records have gone", || stream_info(&mut client, key, "pids-tracked") == 0);
        client.run_all([format!("XADD {key} IDMP 0 token * f v")]);
        client.check(format!("XLEN {key}"), "2001");
    }
    assert_eq!(client.call("XADD lasting IDMP 0 token * f v"), lasting);
}

#[test]
fn a_replay_adds_what_was_added_whatever_has_expired_since() {
    let mut server = Server::percore().set("appendonly", "yes").set("stream-idmp-duration", 1).start();
    let mut client = server.client();
    client.pipeline(["MULTI", "XADD s IDMP p token * f v", "XADD s IDMP p token * f v", "EXEC"]);
    wait_until("the record has gone", || stream_info(&mut client, "s", "iids-tracked") == 0);
    client.run_all(["XADD s IDMP p token * f v"]);
    let entries = client.call("XRANGE s - +");
    assert_eq!(entries.items().len(), 2);
    for seconds in ["1", "3600"] {
        server.restart(&[("stream-idmp-duration", seconds)]);
        assert_eq!(server.client().call("XRANGE s - +"), entries);
        assert_eq!(stream_info(&mut server.client(), "s", "iids-duplicates"), 1);
    }
}

#[test]
fn a_stream_is_dumped_in_the_oldest_layout_that_holds_it() {
    let server = Server::percore().set("stream-idmp-duration", 500).set("enable-debug-command", "yes").start();
    let mut client = server.client();
    hand_out(&mut client, "s", 2);
    let steps = [
        ("XREADGROUP GROUP g c CLAIM 0 STREAMS s >", 19),
        ("XNACK s g FAIL IDS 2 1 2", 27),
        ("XACK s g 1", 27),
        ("XGROUP DESTROY s g", 19),
        ("XCFGSET s IDMP-DURATION 500", 19),
        ("XCFGSET s IDMP-DURATION 100", 26),
        ("DEL s", 0),
        ("XADD s IDMPAUTO p * f v", 26),
    ];
    for (request, layout) in steps {
        client.run_all([request, "DEBUG RELOAD"]);
        let payload = client.call("DUMP s");
        assert_eq!(if payload.is_nil() { 0 } else { payload.bytes()[0] }, layout, "after {request}");
    }
}

#[test]
fn a_stream_whose_length_is_miscounted_is_loaded() {
    let mut server = Server::percore().set("rdbcompression", "no").start();
    server.client().run_all(["XADD s 41-42 f v", "XADD s 43-44 f v", "XADD s 45-46 f v", "SAVE"]);
    let path = server.dir().join("dump.rdb");
    let mut file = std::fs::read(&path).unwrap();
    let length_at = file.windows(5).position(|bytes| bytes == [3, 45, 46, 41, 42]).unwrap();
    // A checksum of zero is not checked.
    file.last_chunk_mut::<8>().unwrap().fill(0);
    for length in [1, 9] {
        file[length_at] = length;
        std::fs::write(&path, &file).unwrap();
        server.restart(&[]);
        server.client().check("XLEN s", "3");
    }
}

/// Uses all that is new in a stream of this name.
fn exercise(client: &mut Client, key: &str) {
    hand_out(client, key, 8);
    let requests = [
        "XCFGSET @ IDMP-DURATION 5000 IDMP-MAXSIZE 3",
        "XADD @ IDMP p old * f 1",
        "XADD @ IDMP p b * f 2",
        "XADD @ IDMP p b * f 2",
        "XADD @ IDMP p c MAXLEN ~ 1000 * f 3",
        "XADD @ IDMPAUTO p * name value 12 -7 other thing",
        "XNACK @ g FATAL IDS 2 6 2",
        "XNACK @ g SILENT IDS 3 5 4 3",
        "XREADGROUP GROUP g second COUNT 1 CLAIM 3600000 STREAMS @ >",
        "XDEL @ 4",
        "XAUTOCLAIM @ g third 3600000 4 COUNT 1",
        "XACK @ g 1 7",
        "XTRIM @ MAXLEN 2 ACKED",
    ];
    client.run_all(requests.map(|request| request.replace('@', key)));
}

/// All that files and replicas must hold of a stream.
fn describe(client: &mut Client, key: &str) -> String {
    let stream = client.call(format!("XINFO STREAM {key} FULL COUNT 0"));
    let group = &stream.field("groups").items()[0];
    let names = ["entries", "idmp-duration", "idmp-maxsize", "iids-tracked", "iids-added", "iids-duplicates"];
    let of_group = ["last-delivered-id", "nacked-count", "pending"].map(|name| group.field(name));
    names.map(|name| stream.field(name)).iter().chain(&of_group).map(|fact| format!("{fact}\n")).collect()
}

/// Checks that an exercised stream still knows its producer's entries, and the order of its releases.
fn assert_goes_on(client: &mut Client, key: &str) {
    let len = client.call(format!("XLEN {key}")).integer();
    client.run_all([
        format!("XADD {key} IDMP p b * f 2"),
        format!("XADD {key} IDMPAUTO p * other thing name value 12 -7"),
    ]);
    client.check(format!("XLEN {key}"), &len.to_string());
    client.run_all([format!("XADD {key} IDMP p old * f 1")]);
    client.check(format!("XLEN {key}"), &(len + 1).to_string());
    let reply = client.call(format!("XREADGROUP GROUP g last COUNT 3 CLAIM 3600000 STREAMS {key} >"));
    assert_eq!(delivered(&reply), ["2-0", "5-0", "3-0"]);
}

const DIRECTIONS: [[fn() -> support::Launch; 2]; 3] =
    [[Server::percore, Server::redis], [Server::redis, Server::percore], [Server::percore, Server::percore]];

#[test]
fn a_peer_and_percore_follow_each_other() {
    for [master, replica] in DIRECTIONS {
        let master = master().set("repl-diskless-sync-delay", 0).start();
        let replica = replica().start();
        let [mut writer, mut reader] = [&master, &replica].map(Server::client);
        exercise(&mut writer, "synced");
        reader.check(format!("REPLICAOF 127.0.0.1 {}", master.port()), "OK");
        wait_until("the link is up", || reader.info("replication").text("master_link_status") == "up");
        exercise(&mut writer, "streamed");
        writer.check("WAIT 1 0", "1");
        reader.check("REPLICAOF NO ONE", "OK");
        for key in ["synced", "streamed"] {
            assert_eq!(describe(&mut reader, key), describe(&mut writer, key));
            assert_goes_on(&mut reader, key);
        }
    }
}

#[test]
fn a_peer_and_percore_load_each_others_aof() {
    for ([from, to], preamble) in DIRECTIONS.into_iter().flat_map(|pair| [(pair, "yes"), (pair, "no")]) {
        let source = from().set("appendonly", "yes").set("appendfsync", "always");
        let source = source.set("aof-use-rdb-preamble", preamble).start();
        let mut writer = source.client();
        exercise(&mut writer, "base");
        writer.run_all(["BGREWRITEAOF"]);
        writer.wait_for_rewrite();
        exercise(&mut writer, "tail");

        let target = to().set("appendonly", "yes");
        std::fs::create_dir(target.dir().join("appendonlydir")).unwrap();
        for file in std::fs::read_dir(source.dir().join("appendonlydir")).unwrap().map(Result::unwrap) {
            // The files from before the rewrite may go meanwhile.
            _ = std::fs::copy(file.path(), target.dir().join("appendonlydir").join(file.file_name()));
        }
        let target = target.start();
        let mut reader = target.client();
        assert_eq!(describe(&mut reader, "tail"), describe(&mut writer, "tail"));
        // Redis leaves the counters out of a base of commands.
        assert_eq!(reader.call("XRANGE base - +"), writer.call("XRANGE base - +"));
        for key in ["base", "tail"] {
            assert_goes_on(&mut reader, key);
        }
    }
}

#[test]
fn a_long_name_is_not_logged_again_for_each_entry() {
    let mut server = Server::percore().set("appendonly", "yes").start();
    let mut client = server.client();
    let name = "n".repeat(10_000);
    hand_out(&mut client, "s", 300);
    client.run_all(["XCLAIM s g first 0 7 8", "XDEL s 9 10", "XADD s 301 f v"]);
    client.run_all([
        format!("XAUTOCLAIM s g {name} 0 0 COUNT 300"),
        format!("XREADGROUP GROUP g {name} STREAMS s >"),
        "XDEL s 11 12".into(),
        "XCLAIM s g first 0 11 12".into(),
    ]);
    assert!(client.info("persistence").number("aof_current_size") < 200_000);
    let pending = |client: &mut Client| {
        let without_idle_time = |row: &Reply| [0, 1, 3].map(|column| row.items()[column].clone());
        Vec::from_iter(client.call("XPENDING s g - + 400").items().iter().map(without_idle_time))
    };
    let before = pending(&mut client);
    assert_eq!(before.len(), 297);
    server.kill();
    server.restart(&[]);
    assert_eq!(pending(&mut server.client()), before);
}
