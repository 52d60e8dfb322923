//! `percore top --once`, and the commands that it is built on. `tests/apps/tools` runs it in a terminal.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::process::Command;

use support::{Client, Program, Server, wait_until};

const HOSTILE_KEY: &str = "a\x1b[2J\r\nb";

/// Whether it succeeded, and all that it printed.
pub fn top(port: u16, flags: &[&str]) -> (bool, String) {
    let mut command = Command::new(Program::Percore.path());
    command.args(["top", "--once", "--interval", "0.1", "--port", &port.to_string()]).args(flags);
    let output = command.env_remove("REDISCLI_AUTH").output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn hot_keys(client: &mut Client) -> Vec<String> {
    client.call("PERCORE HOTKEYS").items().iter().map(|key| key.field("key").text()).collect()
}

#[test]
fn a_hot_key_stands_out_under_any_policy_and_in_any_command() {
    for (policy, request) in [("noeviction", "GET hot"), ("allkeys-lru", "MGET hot"), ("allkeys-lfu", "INCR hot")] {
        let server = Server::percore().set("maxmemory-policy", policy).start();
        let mut client = server.resp3_client();
        let mut cold_keys = 0..;
        wait_until("the key is the hottest", || {
            client.pipeline(cold_keys.by_ref().take(500).flat_map(|key| [format!("GET {key}"), request.into()]));
            hot_keys(&mut client) == ["hot"]
        });
        client.check("CONFIG RESETSTAT", "OK");
        client.check("PERCORE HOTKEYS", "[]");
    }
}

#[test]
fn a_scan_weighs_every_key_once() {
    let server = Server::percore().start();
    let mut client = server.resp3_client();
    client.pipeline((0..5000).map(|index| format!("SET key:{index:04} value")));
    client.check("SETRANGE big 100000 x", "100001");
    let [small_bytes, big_bytes] = ["key:0000", "big"].map(|key| client.call(["MEMORY", "USAGE", key]).integer());
    let mut cursor = 0;
    let mut bytes = 0;
    let mut found = Vec::new();
    while cursor != 0 || found.is_empty() {
        let step = client.call(format!("PERCORE BIGKEYS {cursor} 1"));
        bytes += step.field("shard_bytes").items().iter().map(|bytes| bytes.integer()).sum::<i64>();
        found.extend(
            step.field("keys").items().iter().map(|key| (key.field("bytes").integer(), key.field("key").text())),
        );
        cursor = step.field("cursor").integer();
    }
    assert!(found.len() > 1);
    assert_eq!((found.into_iter().max().unwrap(), bytes), ((big_bytes, "big".into()), 5000 * small_bytes + big_bytes));
    client.check("PERCORE BIGKEYS -1", "-ERR invalid cursor");
    client.check("PERCORE HOTKEYS 0", "-ERR count should be between 1 and 100");
}

#[test]
fn a_frame_has_every_pane_and_escapes_keys() {
    let server = Server::percore().set("slowlog-log-slower-than", 0).set("requirepass", "word").start();
    let mut client = server.client();
    client.check("AUTH word", "OK");
    client.check("SELECT 5", "OK");
    client.check(["SET", HOSTILE_KEY, "value"], "OK");
    let escaped = r#""a\x1b[2J\r\nb""#;
    wait_until("the key is hot and big", || {
        client.pipeline([["GET", HOSTILE_KEY]; 1000]);
        let (succeeded, frame) = top(server.port(), &["-a", "word"]);
        assert!(succeeded && !frame.contains(['\x1b', '\r']), "{frame}");
        for text in ["node", "busy", "p99", "cross-shard", "Hottest keys", "Biggest keys", "PERCORE CORES"] {
            assert!(frame.contains(text), "{frame}");
        }
        frame.matches(&format!("5  {escaped}")).count() == 2
    });
}

#[test]
fn a_function_that_holds_every_shard_is_named_until_the_statistics_are_reset() {
    let server = Server::percore().shards(3).start();
    let mut client = server.client();
    let library = "#!lua name=jobs\nredis.register_function('Sweep_all', function() return redis.call('DBSIZE') end)";
    client.check(["FUNCTION", "LOAD", library], r#""jobs""#);
    assert!(!top(server.port(), &[]).1.contains("Holding several shards"));
    client.check("FCALL sweep_all 0", "0");
    assert!(client.info("jointstats").text("jointstat_function_Sweep_all").starts_with("calls=1,shards=3,held_usec="));
    wait_until("a frame names the function", || {
        let port = server.port();
        let frame = std::thread::spawn(move || top(port, &[]).1);
        while !frame.is_finished() {
            client.check("FCALL sweep_all 0", "0");
        }
        frame.join().unwrap().lines().any(|line| line.contains(" 3.0 ") && line.contains("function Sweep_all"))
    });
    client.check("CONFIG RESETSTAT", "OK");
    assert!(!client.call("INFO jointstats").text().contains("Sweep_all"));
}

#[test]
fn an_even_load_has_no_hot_key_until_one_is_added() {
    let server = Server::percore().start();
    let mut client = server.resp3_client();
    let wide =
        |first: usize| format!("MGET {}", Vec::from_iter((first..first + 100).map(|key| key.to_string())).join(" "));
    for _ in 0..10 {
        client.pipeline((0..2000).map(|key| format!("GET {key}")).chain((0..20).map(|first| wide(100 * first))));
        assert_eq!(hot_keys(&mut client), [""; 0]);
    }
    wait_until("the key is hot", || {
        client.pipeline(["GET hot"; 2000]);
        hot_keys(&mut client) == ["hot"]
    });
}

#[test]
fn a_frame_shows_no_keys_as_zero_and_types_whole_and_long_names_apart() {
    let server = Server::percore().start();
    let (_, frame) = top(server.port(), &[]);
    assert!(frame.contains("keys 0 "), "{frame}");
    let mut client = server.client();
    let names = ["alpha", "omega"].map(|end| format!("{}{end}", "tenant:".repeat(40)));
    client.pipeline([format!("BF.ADD {} item", names[0]), format!("TS.ADD {} 1 1", names[1])]);
    let types = names.clone().map(|name| client.call(["TYPE", &name]).text());
    wait_until("both keys are hot and big", || {
        client.pipeline(names.iter().cycle().take(1000).map(|name| format!("EXISTS {name}")));
        let (_, frame) = top(server.port(), &[]);
        let lists = frame.split("Slow log").next().unwrap();
        types.iter().all(|kind| lists.contains(kind))
            && ["tenant:alpha", "tenant:omega"].iter().all(|end| lists.matches(end).count() == 2)
    });
}

#[test]
fn a_user_sees_only_the_keys_that_it_may_read() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check("ACL SETUSER watcher on >word %R~open:* %W~* +percore +info", "OK");
    let long = format!("open:{}", "x".repeat(200));
    let keys = ["open:key", "secret:key", &long];
    keys.iter().for_each(|key| client.check(["SET", key, "value"], "OK"));
    let mut watcher = server.resp3_client();
    watcher.check("AUTH watcher word", "OK");
    wait_until("all are hot", || {
        client.pipeline(keys.repeat(500).into_iter().map(|key| ["GET", key]));
        hot_keys(&mut client).len() == 3 && hot_keys(&mut watcher) == ["open:key"]
    });
    let (succeeded, frame) = top(server.port(), &["--user", "watcher", "--pass", "word"]);
    assert!(
        succeeded && frame.contains("open:key") && frame.contains("NOPERM") && !frame.contains("secret"),
        "{frame}"
    );
}

#[test]
fn what_cannot_be_watched_is_an_error() {
    let guarded = Server::percore().set("requirepass", "word").start();
    let redis = Server::redis().start();
    for (port, flags, wanted) in [
        (guarded.port(), &[][..], "NOAUTH"),
        (guarded.port(), &["-a", "wrong"], "WRONGPASS"),
        (guarded.port(), &["--cacert", "ca.crt"], "--tls"),
        (redis.port(), &[], "not percore"),
    ] {
        let (succeeded, output) = top(port, flags);
        assert!(!succeeded && output.contains(wanted), "{output}");
    }
    for reply in ["*1\r\n".repeat(100), "*99999999999\r\n".into(), "-\x1b[2J\r\n".into(), "HTTP/1.1 400\r\n".into()] {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let port = listener.local_addr().unwrap().port();
        let impostor = std::thread::spawn(move || {
            let (mut socket, _) = listener.accept().unwrap();
            socket.write_all(reply.as_bytes()).unwrap();
            let _ = socket.read_to_end(&mut Vec::new());
        });
        let (succeeded, output) = top(port, &[]);
        assert!(!succeeded && output.starts_with("percore: ") && !output.contains('\x1b'), "{output}");
        impostor.join().unwrap();
    }
}
