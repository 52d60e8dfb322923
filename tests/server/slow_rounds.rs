//! Who is served while a script has its shard for as long as the test likes. With four shards, `a`, `b`, `c` and `d` each
//! have their own.

use support::{Client, Launch, Server, wait_until};

use crate::top::top;

pub fn launch() -> Launch {
    Server::percore().shards(4).set("busy-reply-threshold", 600_000).set("gather-connections", 0)
}

/// A script on the shard of `a` that the server has not met before.
pub struct EndlessScript(Client);

impl EndlessScript {
    pub fn start(server: &Server) -> EndlessScript {
        EndlessScript::start_on(server.client(), server)
    }

    pub fn start_on(mut runner: Client, server: &Server) -> EndlessScript {
        runner.send("EVAL \"redis.call('GET', KEYS[1]) while true do end\" 1 a");
        let mut watcher = server.client();
        wait_until("the script is slow", || watcher.call("INFO percore").text().contains("slow_command0:name=eval,"));
        EndlessScript(runner)
    }

    pub fn kill(mut self, server: &Server) {
        // On a busy host a script can be slow before its first instruction, and there is nothing to kill until that.
        wait_until("the script is killed", || !server.client().call("SCRIPT KILL").is_error());
        self.0.check_next("-ERR Script killed by user...");
    }
}

/// Has clients on every core use the other shards, while some wait for the script's. Leaves 8 in `b` and `c`.
fn serve_beside_a_script(server: &Server) {
    server.client().check("SET a old", "OK");
    let script = EndlessScript::start(server);
    let waits = [
        ("GET a", r#""old""#),
        ("MGET a absent", r#"["old", nil]"#),
        ("COPY a {b}copy", "1"),
        ("BLPOP {a}queue {c}queue 0.01", "nil"),
        ("RANDOMKEY", "..."),
        ("KEYS a", r#"["a"]"#),
    ];
    let waiters = waits.map(|(request, reply)| {
        let mut client = server.client();
        client.send(request);
        (client, reply)
    });
    for (count, mut client) in (1..).zip([(); 8].map(|()| server.client())) {
        client.check("PING", "PONG");
        client.check("INCR b", &count.to_string());
        client.check("EVAL \"return redis.call('INCR', KEYS[1])\" 1 c", &count.to_string());
        client.run_all(["MULTI", "SET {c}x 1", "RENAME {c}x d", "EXEC", "MGET b c d", "PUBLISH a news"]);
        assert!(client.info("all").text("slow_command0").starts_with("name=eval,"));
    }
    script.kill(server);
    waiters.into_iter().for_each(|(mut client, reply)| client.check_next(reply));
}

#[test]
fn other_shards_are_served() {
    serve_beside_a_script(&launch().start());
}

#[test]
fn other_shards_are_served_and_logged_under_the_aof() {
    let mut server = launch().set("appendonly", "yes").set("appendfsync", "always").start();
    serve_beside_a_script(&server);
    server.restart(&[]);
    server.client().check("MGET a b c d {b}copy", r#"["old", "8", "8", "1", "old"]"#);
}

#[test]
fn a_replica_gets_the_writes_of_other_shards_meanwhile() {
    let server = launch().set("repl-diskless-sync-delay", 0).start();
    let replica = Server::percore().set("replicaof", format!("127.0.0.1 {}", server.port())).start();
    let mut client = server.client();
    wait_until("the replica is up", || client.call("WAIT 1 10").integer() == 1);
    serve_beside_a_script(&server);
    let script = EndlessScript::start(&server);
    client.check("INCR b", "9");
    wait_until("the write has arrived", || replica.client().call("GET b").to_string() == r#""9""#);
    script.kill(&server);
}

#[test]
fn listeners_hear_of_other_shards_meanwhile() {
    let server = launch().set("notify-keyspace-events", "KEA").start();
    let [mut subscriber, mut monitor, mut writer] = [(); 3].map(|()| server.client());
    let mut tracker = server.resp3_client();
    subscriber.run_all(["SUBSCRIBE __keyspace@0__:{b}heard", "SUBSCRIBE a"]);
    tracker.run_all(["CLIENT TRACKING ON", "GET {b}heard"]);
    monitor.check("MONITOR", "OK");
    let script = EndlessScript::start(&server);
    writer.check("SET {b}heard 1", "OK");
    writer.check("PUBLISH a hello", "1");
    subscriber.check_next(r#"["message", "__keyspace@0__:{b}heard", "set"]"#);
    subscriber.check_next(r#"["message", "a", "hello"]"#);
    assert!(tracker.read().to_string().contains("{b}heard"));
    while !monitor.read().text().contains(r#""SET" "{b}heard""#) {}
    script.kill(&server);
    serve_beside_a_script(&server);
}

#[test]
fn a_request_that_waits_is_refused_once_the_script_is_busy() {
    let server = launch().set("busy-reply-threshold", 200).start();
    let script = EndlessScript::start(&server);
    server.client().check("GET a", "-BUSY...");
    assert!(server.client().info("percore").text("slow_command0").contains(",shards=3,"));
    script.kill(&server);
    server.client().check("GET a", "nil");
}

#[test]
fn top_shows_what_is_running() {
    let server = launch().start();
    server.client().check("SET a 1", "OK");
    let script = EndlessScript::start(&server);
    let (succeeded, frame) = top(server.port(), &[]);
    let mut pane = frame.lines().skip_while(|line| !line.contains("Running now"));
    assert!(succeeded && pane.nth(2).is_some_and(|row| row.contains(" 3 ") && row.contains("eval")), "{frame}");
    script.kill(&server);
    assert!(!top(server.port(), &[]).1.contains("Running now"));
}
