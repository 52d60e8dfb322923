//! What a start, and `percore check`, make of the commands in an AOF.

use std::fs;

use support::{Port, Server};

use super::{FIRST_INCREMENT, MANIFEST, logging, spelled, with_increments};
use crate::file_tools::run;

#[test]
fn a_write_that_fails_stops_the_start_and_the_check() {
    // The same `LSET` succeeds first, and the failure lies beyond the first block that is read.
    let value = "x".repeat(100_000);
    let big = format!("SET text {value}");
    let sound = spelled(&[&big, &big, &big, "RPUSH list a", "LSET list 0 b", "DEL list"]);
    let cases: [(&[&str], &str); 5] = [
        (&["SET key 1 NOSUCH"], "'SET'"),
        (&["LSET list 0 b"], "'LSET'"),
        (&["MULTI", "SET key 1", "INCR text", "EXEC"], "'INCR'"),
        (&["EVAL \"redis.call('set', 'key', 1) redis.call('nosuch')\" 0"], "'nosuch'"),
        (&["FCALL nosuch 0"], "'FCALL'"),
    ];
    let first = spelled(&["SET early 1"]);
    assert!(run("check", &with_increments(&[&first, &sound]).dir().join(MANIFEST), &[]).0);
    for (commands, name) in cases {
        let second = [&sound[..], &spelled(commands), &spelled(&["SET late 1"])].concat();
        let facts = [name, "2.incr.aof", &format!("offset {} ", sound.len())];
        let launch = with_increments(&[&first, &second]);
        let (is_ok, report) = run("check", &launch.dir().join(MANIFEST), &["--fix"]);
        assert!(!is_ok && facts.iter().all(|fact| report.contains(fact)), "{report}");
        assert!(fs::read(launch.dir().join("appendonlydir/appendonly.aof.2.incr.aof")).unwrap() == second);
        let refusal = launch.refusal();
        assert!(facts.iter().all(|fact| refusal.contains(fact)), "{refusal}");
    }
}

#[test]
fn writes_that_fail_are_skipped_on_request() {
    let commands = ["SET a 1", "NOSUCH", "SET b 1 NOSUCH", "MULTI", "SET c 1", "NOSUCH", "EXEC", "INCR a"];
    let mut server = with_increments(&[&spelled(&commands)]).set("aof-skip-failed-writes", "yes").start();
    let mut client = server.client();
    client.check("MGET a b c", r#"["2", nil, nil]"#);
    client.call("BGREWRITEAOF");
    client.wait_for_rewrite();
    server.restart(&[("aof-skip-failed-writes", "no")]);
    server.client().check("GET a", r#""2""#);
}

#[test]
fn an_increment_is_checked_after_the_files_that_it_builds_on() {
    let launch = with_increments(&[&spelled(&["SET a 1"]), &spelled(&["RENAME a b"])]);
    let second = launch.dir().join("appendonlydir/appendonly.aof.2.incr.aof");
    assert!(run("check", &second, &[]).0);
    fs::write(launch.dir().join(FIRST_INCREMENT), spelled(&["SET other 1"])).unwrap();
    let (is_ok, report) = run("check", &second, &[]);
    assert!(!is_ok && report.contains("no such key"), "{report}");
}

#[test]
fn scripts_are_replayed_whatever_would_refuse_them_now() {
    let file = spelled(&[
        "EVAL \"for n = 1, 9 do redis.call('incr', KEYS[1] .. n) end\" 1 key",
        "EVAL \"#!lua flags=no-cluster\\nredis.call('incr', 'key1')\" 0",
        "FUNCTION LOAD \"#!lua name=l\\nredis.register_function('f', function(k) redis.call('incr', k[1]) end)\"",
        "FCALL f 1 key1",
    ]);
    let nobody = Port::reserve();
    let master = format!("127.0.0.1 {}", nobody.number);
    let hindrances: [&[(&str, &str)]; 3] = [
        &[("replicaof", &master), ("replica-serve-stale-data", "no")],
        &[("min-replicas-to-write", "1"), ("maxmemory", "1")],
        &[("lua-strict-keys", "yes")],
    ];
    for settings in hindrances {
        let launch = logging(Server::percore()).file("appendonly.aof", &file);
        let server = settings.iter().fold(launch, |launch, (name, value)| launch.set(name, value)).start();
        let mut client = server.client();
        client.check("CONFIG SET replica-serve-stale-data yes", "OK");
        client.check("MGET key1 key9", r#"["3", "1"]"#);
        client.check("EVAL \"redis.call('incr', 'key1')\" 0", "-...");
    }
}

#[test]
fn the_check_names_the_first_write_that_fails_and_every_unknown_command() {
    let launch = with_increments(&[&spelled(&["SET a 1", "SET a 2 NOSUCH", "FT.CREATE a", "FT.DROPINDEX a"])]);
    let (is_ok, report) = run("check", &launch.dir().join(MANIFEST), &[]);
    assert!(
        !is_ok && ["offset 27 ", "'FT.CREATE'", "'FT.DROPINDEX'"].iter().all(|fact| report.contains(fact)),
        "{report}"
    );
}

#[test]
fn commands_behind_a_damaged_length_are_kept_when_the_tail_is_cut() {
    let torn = b"*3\r\n$3\r\nSET\r\n$1\r\nb\r\n$900\r\n1\r\n".to_vec();
    let damaged = [torn.clone(), spelled(&["SET c 1"])].concat();
    for (tail, is_kept) in [(torn, false), (damaged, true)] {
        let server = with_increments(&[&[&spelled(&["SET a 1"])[..], &tail].concat()]).start();
        server.client().check("DBSIZE", "1");
        let copy = fs::read(server.dir().join(format!("{FIRST_INCREMENT}.tail-27")));
        assert_eq!(copy.ok(), is_kept.then_some(tail));
    }
}
