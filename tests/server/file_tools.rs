//! `percore check` and `percore inspect`, on files that the peers wrote.

use std::fs;
use std::path::Path;
use std::process::Command;

use support::{Launch, Program, Server};

/// Whether the tool succeeded, and all that it printed.
pub fn run(tool: &str, path: &Path, flags: &[&str]) -> (bool, String) {
    let output = Command::new(Program::Percore.path()).arg(tool).arg(path).args(flags).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn check_passes_the_snapshot_of_each_peer_until_it_is_damaged() {
    for (program, version) in [(Program::Redis7, 10), (Program::Redis8, 14), (Program::Valkey9, 80)] {
        let server = Launch::new(program).start();
        let mut client = server.client();
        let path = server.dir().join("dump.rdb");
        crate::dump::fill(&mut client, 200);
        client.check(["FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() end)"], "\"lib\"");
        client.check("SAVE", "OK");
        let (is_ok, text) = run("check", &path, &[]);
        assert!(is_ok && text.contains(&format!("RDB version {version}; keys: 10; function libraries: 1")), "{text}");

        let whole = fs::read(&path).unwrap();
        let flipped = [&whole[..14], b"?", &whole[15..]].concat();
        for (damaged, complaint) in [(&whole[..999], "unexpected end"), (&flipped, "wrong checksum"), (&[], "offset 0")]
        {
            fs::write(&path, damaged).unwrap();
            for tool in ["check", "inspect"] {
                let (is_ok, text) = run(tool, &path, &[]);
                assert!(!is_ok && text.contains(complaint), "{text}");
            }
        }
    }
}

#[test]
fn check_lists_every_line_that_would_stop_a_start() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("redis.conf");
    fs::write(&path, "port 7000\nloadmodule json.so\nmaxclient 5\nuser ann on +nosuch\n").unwrap();
    let (is_ok, text) = run("check", &path, &[]);
    assert!(!is_ok && text.contains("3 reasons"), "{text}");
    assert!((2..=4).all(|line| text.contains(&format!("redis.conf:{line}: "))), "{text}");

    fs::write(&path, "port 7000\nsanitize-dump-payload yes\n").unwrap();
    let (is_ok, text) = run("check", &path, &[]);
    assert!(is_ok && text.contains("'sanitize-dump-payload' has no effect"), "{text}");
}

#[test]
fn inspect_ranks_types_prefixes_and_keys() {
    let server = Server::redis().start();
    let mut client = server.client();
    let path = server.dir().join("dump.rdb");
    client.check("MSET user:1:name a user:2:name b plain c", "OK");
    client.check(["RPUSH", "log:\x1b[2J", &"x".repeat(5000)], "1");
    client.check("SAVE", "OK");

    let report: serde_json::Value = serde_json::from_str(&run("inspect", &path, &["--json", "--top", "2"]).1).unwrap();
    let column = |list: &str, name: &str| {
        report[list].as_array().unwrap().iter().map(|row| row[name].to_string()).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(column("types", "type"), r#""list" "string""#);
    assert_eq!(column("prefixes", "prefix"), r#""log:*" "user:*""#);
    assert_eq!(column("prefixes", "keys"), "1 2");
    assert!((5000..6000).contains(&report["biggest_keys"][0]["bytes"].as_u64().unwrap()));

    let (is_ok, text) = run("inspect", &path, &["--depth", "2"]);
    assert!(is_ok && text.contains("user:1:*") && text.contains(r"log:\x1b[2J") && !text.contains('\x1b'), "{text}");
}

#[test]
fn check_refuses_a_library_that_does_not_compile() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("dump.rdb");
    for (body, compiles) in [("redis.register_function('f', function() end)", true), ("end", false)] {
        let source = format!("#!lua name=l\n{body}");
        let record = [&[0xf5, source.len() as u8], source.as_bytes()].concat();
        fs::write(&path, [b"REDIS0010", &record[..], b"\xff\0\0\0\0\0\0\0\0"].concat()).unwrap();
        let (is_ok, text) = run("check", &path, &[]);
        assert_eq!(is_ok, compiles, "{text}");
    }
}
