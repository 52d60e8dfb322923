//! The append-only file: what it holds, how it is loaded and rewritten, and what its faults do.

mod durability;
mod replay;

use std::fs;
use std::path::Path;

use support::{Client, Launch, Program, Server, encode, wait_until};

use crate::file_tools::run;

const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";
const FIRST_INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";
const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/aof-0");

fn logging(launch: Launch) -> Launch {
    launch.set("appendonly", "yes").set("enable-debug-command", "yes")
}

fn spelled(commands: &[&str]) -> Vec<u8> {
    commands.iter().flat_map(|command| encode(*command)).collect()
}

/// A server whose log is these increments.
fn with_increments(increments: &[&[u8]]) -> Launch {
    let mut launch = logging(Server::percore());
    fs::create_dir(launch.dir().join("appendonlydir")).unwrap();
    let mut manifest = String::new();
    for (contents, number) in increments.iter().zip(1..) {
        launch = launch.file(&format!("appendonlydir/appendonly.aof.{number}.incr.aof"), contents);
        manifest += &format!("file appendonly.aof.{number}.incr.aof seq {number} type i\n");
    }
    launch.file(MANIFEST, manifest)
}

fn with_folder(launch: Launch, folder: &Path) -> Launch {
    fs::create_dir(launch.dir().join("appendonlydir")).unwrap();
    for file in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), launch.dir().join("appendonlydir").join(file.file_name())).unwrap();
    }
    logging(launch)
}

fn fill(client: &mut Client, prefix: &str) {
    let commands = [
        "SET %s value PXAT 99999999999999",
        "RPUSH %l a 1 c",
        "SADD %set a b",
        "ZADD %z 1.5 a inf b",
        "HSET %h f v",
        "XADD %x 1-1 f v",
        "XGROUP CREATE %x g 0",
        "XREADGROUP GROUP g me STREAMS %x >",
        "PFADD %p a b",
        "GEOADD %g 13.3 38.1 place",
        "SELECT 3",
        "EVAL \"redis.call('incr', '%a') redis.call('incr', '%b')\" 0",
        "FUNCTION LOAD \"#!lua name=%\\nredis.register_function('%', function() return 7 end)\"",
    ];
    let replies = client.pipeline(commands.map(|command| command.replace('%', prefix)));
    assert!(replies.iter().all(|reply| !reply.is_error()), "{replies:?}");
}

#[test]
fn the_file_holds_effects_in_order_before_their_replies() {
    let server = logging(Server::percore()).start();
    let mut client = server.client();
    client.pipeline([
        "SET a 1",
        "GET a",
        "DEL nothing",
        "SADD s x",
        "SPOP s",
        "MULTI",
        "INCR a",
        "SELECT 2",
        "INCR b",
        "EXEC",
    ]);
    client.call("EVAL \"redis.call('incr', 'c') redis.set_repl(redis.REPL_REPLICA) redis.call('incr', 'd')\" 0");
    client.call("EVAL \"redis.call('incr', 'c') redis.call('incr', 'd')\" 0");
    let wanted = spelled(&[
        "SELECT 0", "SET a 1", "SADD s x", "SREM s x", "MULTI", "INCR a", "SELECT 2", "INCR b", "EXEC", "incr c",
        "MULTI", "incr c", "incr d", "EXEC",
    ]);
    let got = fs::read(server.dir().join(FIRST_INCREMENT)).unwrap();
    assert_eq!(got.escape_ascii().to_string(), wanted.escape_ascii().to_string());
}

#[test]
fn a_folder_passes_between_redis_and_percore() {
    for has_preamble in ["yes", "no"] {
        let percore = |shards| Server::percore().shards(shards);
        let mut last: Option<Server> = None;
        let launches = [Launch::new(Program::Redis7), percore(2), Launch::new(Program::Redis7), percore(5)];
        for (index, launch) in launches.into_iter().chain([Server::redis(), percore(1), Server::redis()]).enumerate() {
            let launch = launch.set("aof-use-rdb-preamble", has_preamble).set("aof-timestamp-enabled", "yes");
            let server = match &last {
                Some(last) => with_folder(launch, &last.dir().join("appendonlydir")).start(),
                None => logging(launch).start(),
            };
            let mut client = server.client();
            if let Some(last) = &last {
                assert_eq!(client.call("DEBUG DIGEST"), last.client().call("DEBUG DIGEST"), "server {index}");
                client.check("FCALL base0 0", "7");
                assert_eq!(client.call("XPENDING base0x g").items()[0].integer(), 1);
            }
            fill(&mut server.client(), &format!("base{index}"));
            client.call("BGREWRITEAOF");
            client.wait_for_rewrite();
            fill(&mut server.client(), &format!("increment{index}"));
            assert!(run("check", &server.dir().join(MANIFEST), &[]).0);
            last = Some(server);
        }
    }
}

#[test]
fn the_files_of_the_first_version_still_load() {
    let server = with_folder(Server::percore(), FIXTURE.as_ref()).start();
    let mut client = server.client();
    client.check("MGET base increment", r#"["1", "2"]"#);
    client.check("LRANGE list 0 -1", r#"["a", "b"]"#);
    client.check("HPEXPIRETIME hash FIELDS 1 f", "[9999999999999]");
    client.check("BF.MEXISTS filter a b", "[1, 1]");
    client.check("TS.GET series", "[2, 20]");
}

#[test]
fn a_single_file_becomes_the_base() {
    let mut server = logging(Server::percore()).file("appendonly.aof", spelled(&["SET a 1", "INCR a"])).start();
    server.client().check("INCR a", "3");
    assert!(!server.dir().join("appendonly.aof").exists());
    server.restart(&[]);
    server.client().check("GET a", "\"3\"");
}

#[test]
fn replay_leaves_expiry_to_the_log() {
    let server =
        with_increments(&[&spelled(&["SET a 1 PXAT 5", "INCR a", "PERSIST a", "SET b 1 PXAT 5", "INCR b"])]).start();
    server.client().check("MGET a b", r#"["2", nil]"#);
}

#[test]
fn it_is_switched_on_and_off_at_run_time() {
    let mut server = Server::percore().set("enable-debug-command", "yes").start();
    let mut client = server.client();
    for _ in 0..3 {
        client.pipeline(["CONFIG SET appendonly no", "INCR n", "CONFIG SET appendonly yes", "INCR n"]);
    }
    client.wait_for_rewrite();
    client.pipeline(["MULTI", "INCR n", "BGREWRITEAOF", "INCR n", "EXEC"]);
    client.wait_for_rewrite();
    client.check("DEBUG LOADAOF", "OK");
    client.check("INCR n", "9");
    server.restart(&[("appendonly", "yes")]);
    server.client().check("GET n", "\"9\"");
    assert_eq!(fs::read_dir(server.dir().join("appendonlydir")).unwrap().count(), 3);
}

#[test]
fn growth_starts_a_rewrite() {
    let server = logging(Server::percore()).set("auto-aof-rewrite-min-size", "10kb").start();
    let mut client = server.client();
    client.pipeline(["INCR n"; 1000]);
    wait_until("the first increment is replaced", || !server.dir().join(FIRST_INCREMENT).exists());
    client.check("DEBUG LOADAOF", "OK");
    client.check("GET n", "\"1000\"");
}

#[test]
fn waitaof_waits_for_the_sync() {
    let server = logging(Server::percore()).set("appendfsync", "no").start();
    let mut client = server.client();
    client.call("INCR n");
    client.check("WAITAOF 1 0 50", "[0, 0]");
    for policy in ["everysec", "always"] {
        client.pipeline([&format!("CONFIG SET appendfsync {policy}"), "INCR n"]);
        client.check("WAITAOF 1 0 0", "[1, 0]");
    }
}

#[test]
fn a_torn_tail_is_cut_with_its_transaction() {
    let whole = spelled(&["SET a 1"]);
    let torn = spelled(&["SET a 1", "MULTI", "INCR a", "INCR b"]);
    let refusal = with_increments(&[&torn]).set("aof-load-truncated", "no").refusal();
    assert!(refusal.contains("Unexpected end of file") && refusal.contains("offset 27"), "{refusal}");
    assert!(with_increments(&[&torn, &whole]).refusal().contains("not the last file"));
    let mut server = with_increments(&[&torn[..torn.len() - 3]]).start();
    assert!(server.log().contains("at offset 27"));
    server.client().check("INCR a", "2");
    server.restart(&[]);
    server.client().check("MGET a b", r#"["2", nil]"#);
}

#[test]
fn damage_stops_the_start_until_it_is_fixed() {
    for (bad, complaint) in [
        (&b"?junk\r\n"[..], "Bad file format"),
        (&spelled(&["FT.CREATE a"]), "Unknown command 'FT.CREATE'"),
        (&spelled(&["SELECT 99"]), "'databases' is 16"),
    ] {
        let refusal = with_increments(&[&[&spelled(&["SET a 1"])[..], bad].concat()]).refusal();
        assert!([complaint, "1.incr.aof", "offset 27"].iter().all(|text| refusal.contains(text)), "{refusal}");
    }
    let damaged = [spelled(&["SET a 1"]), b"?junk".to_vec(), spelled(&["SET a 2"])].concat();
    let launch = with_increments(&[&damaged]);
    let (is_ok, text) = run("check", &launch.dir().join(MANIFEST), &[]);
    assert!(!is_ok && text.contains("offset 27"), "{text}");
    assert!(run("check", &launch.dir().join(MANIFEST), &["--fix"]).0);
    assert_eq!(fs::read(launch.dir().join(format!("{FIRST_INCREMENT}.damaged-1"))).unwrap(), damaged);
    launch.start().client().check("GET a", "\"1\"");
}

#[test]
fn a_manifest_that_is_too_big_stops_the_start() {
    let comments = format!("#{}\n", " ".repeat(1022)).repeat(17 << 10);
    let manifest = comments + "file appendonly.aof.1.incr.aof seq 1 type i\n";
    let refusal = with_increments(&[&spelled(&["SET a 1"])]).file(MANIFEST, manifest).refusal();
    assert!(refusal.contains("too big"), "{refusal}");
}

#[test]
fn a_failed_rewrite_leaves_the_files_whole() {
    let mut server = logging(Server::percore()).set("rdbcompression", "no").start();
    let mut client = server.client();
    client.call("SETRANGE big 100000 x");
    server.limit(libc::RLIMIT_FSIZE, 20_000);
    client.call("BGREWRITEAOF");
    client.wait_for_rewrite();
    assert_eq!(client.info("persistence").text("aof_last_bgrewrite_status"), "err");
    client.check("APPEND big y", "100002");
    server.restart(&[]);
    server.client().check("STRLEN big", "100002");
}
