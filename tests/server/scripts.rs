//! Scripts and functions across shards and cores. The differential tests compare their replies with Redis's.

use std::thread;

use support::{Client, Server, wait_until};

const SPIN: &str = "while true do end";

/// Enough connections that every core has one.
fn clients(server: &Server) -> Vec<Client> {
    (0..6).map(|_| server.client()).collect()
}

/// Starts a server, and waits until `request`, sent after `setup`, has made it busy for every client.
fn busy_server(shards: usize, setup: &[&str], request: &[&str]) -> (Server, Client, Vec<Client>) {
    let server = Server::percore().shards(shards).set("busy-reply-threshold", 20).start();
    let mut runner = server.client();
    let mut others = clients(&server);
    assert!(!runner.call(setup).is_error());
    runner.send(request);
    for other in &mut others {
        wait_until("the server is busy", || other.call("PING").is_error());
    }
    (server, runner, others)
}

#[test]
fn a_script_may_touch_keys_that_it_did_not_declare() {
    let server = Server::percore().shards(8).start();
    let mut client = server.client();
    let script = "local n = redis.call('INCR', KEYS[1]) return redis.call('SET', ARGV[1] .. n, n)";
    for n in 1..=20 {
        client.check(["EVAL", script, "1", "id", "job:"], "OK");
        client.check(format!("GET job:{n}"), &format!("\"{n}\""));
    }
}

#[test]
fn scripts_are_atomic_whether_proven_or_not() {
    let server = Server::percore().shards(4).start();
    let proven = "redis.call('DECR', KEYS[1]) return redis.call('INCR', KEYS[2])";
    let unproven = "redis.call('DECR', KEYS[1]) return redis.call('INCR', KEYS[2] .. '')";
    let audit = "local sum = 0 for _, key in ipairs(KEYS) do sum = sum + (redis.call('GET', key) or 0) end return sum";
    let accounts = ["a", "b", "c", "d", "e"];
    thread::scope(|scope| {
        for (offset, script) in [proven, unproven, proven].into_iter().enumerate() {
            let mut client = server.client();
            scope.spawn(move || {
                for turn in 0..30 {
                    let transfer = |at: usize| ["EVAL", script, "2", accounts[at % 5], accounts[(at + offset + 1) % 5]];
                    assert!(client.pipeline((turn..turn + 8).map(transfer)).iter().all(|reply| !reply.is_error()));
                }
            });
        }
        let mut client = server.client();
        (0..200).for_each(|_| client.check([&["EVAL", audit, "5"][..], &accounts].concat(), "0"));
    });
}

#[test]
fn the_cache_is_the_same_on_every_core_and_follows_the_order() {
    let server = Server::percore().shards(4).start();
    let script = "return redis.call('INCR', KEYS[1])";
    let digest = server.client().call(["SCRIPT", "LOAD", script]).text();
    for (key, client) in clients(&server).iter_mut().enumerate() {
        client.check(format!("EVALSHA {digest} 1 {key}"), "1");
        let by_digest = format!("EVALSHA {digest} 1 other{key}");
        let replies = client.pipeline(["SCRIPT FLUSH", &by_digest, &format!("EVAL \"{script}\" 1 {key}"), &by_digest]);
        assert_eq!(format!("{replies:?}"), "[OK, -NOSCRIPT No matching script. Please use EVAL., 2, 1]");
    }
}

#[test]
fn only_idle_scripts_from_eval_are_evicted() {
    let server = Server::percore().start();
    let mut client = server.client();
    let digest =
        |client: &mut Client, source| client.call(["EVAL", "return redis.sha1hex(ARGV[1])", "0", source]).text();
    let [loaded, busy, idle] =
        ["return 'loaded'", "return 'busy'", "return 0"].map(|source| digest(&mut client, source));
    client.call(["SCRIPT", "LOAD", "return 'loaded'"]);
    for batch in 0..12 {
        client.pipeline((0..100).map(|n| format!("EVAL 'return {}' 0", batch * 100 + n).replace('\'', "\"")));
        client.call(["EVAL", "return 'busy'", "0"]);
    }
    client.check(format!("SCRIPT EXISTS {loaded} {busy} {idle}"), "[1, 1, 0]");
    assert_eq!(client.info("memory").number("number_of_cached_scripts"), 501);
    assert_eq!(client.info("stats").number("evicted_scripts"), 702);
}

#[test]
fn a_library_has_one_state_whichever_core_calls_it() {
    let server = Server::percore().shards(4).start();
    let library = "#!lua name=counter\nlocal n = 0 redis.register_function('next', function() n = n + 1 return n end)";
    server.client().check(["FUNCTION", "LOAD", library], "\"counter\"");
    for (calls, client) in (1..).zip(&mut clients(&server)) {
        client.check(format!("FCALL next 1 key{calls}"), &calls.to_string());
    }
}

#[test]
fn a_replaced_function_gets_the_shards_that_it_needs() {
    let server = Server::percore().shards(8).start();
    let library = |key| {
        format!("#!lua name=l\nredis.register_function('f', function(keys) return redis.call('INCR', {key}) end)")
    };
    let mut client = server.client();
    for turn in 1..=5 {
        for key in ["keys[1]", "'elsewhere'"] {
            let replies = client.pipeline([&["FUNCTION", "LOAD", "REPLACE", &library(key)], &["FCALL", "f", "1", "k"]]);
            assert_eq!(replies[1].integer(), turn);
        }
    }
    client.pipeline([&["MULTI"][..], &["FUNCTION", "LOAD", "REPLACE", &library("'new'")], &["FCALL", "f", "1", "k"]]);
    client.check("EXEC", "[\"l\", 1]");
}

#[test]
fn libraries_survive_a_dump_and_a_failed_restore_changes_nothing() {
    let server = Server::percore().start();
    let mut client = server.client();
    let library =
        |name, result| format!("#!lua name={name}\nredis.register_function('f', function() return {result} end)");
    client.call(["FUNCTION", "LOAD", &library("old", 1)]);
    let dump = client.call("FUNCTION DUMP");
    client.call("FUNCTION FLUSH");
    client.call(["FUNCTION", "LOAD", &library("new", 2)]);
    client.check([b"FUNCTION", &b"RESTORE"[..], dump.bytes(), b"REPLACE"], "-ERR Function f already exists");
    client.check("FCALL f 0", "2");
    client.check([b"FUNCTION", &b"RESTORE"[..], dump.bytes(), b"FLUSH"], "OK");
    client.check("FCALL f 0", "1");
}

#[test]
fn strict_keys_refuses_the_same_scripts_at_any_shard_count() {
    for shards in [1, 5] {
        let server = Server::percore().shards(shards).set("lua-strict-keys", "yes").start();
        let mut client = server.client();
        // The second time, the server knows each script and takes only its keys' shards.
        for _ in 0..2 {
            let dynamic = "return redis.call(unpack(ARGV))";
            client.check(["EVAL", dynamic, "1", "a", "SET", "a", "1"], "OK");
            client.check(
                ["EVAL", dynamic, "1", "a", "GET", "b"],
                "-ERR Script attempted to access undeclared key 'b'...",
            );
            client.check(
                ["EVAL", dynamic, "1", "a", "DBSIZE"],
                "-ERR Script called 'dbsize', which needs every shard...",
            );
            client.check(["EVAL", "return redis.call('DBSIZE')", "1", "a"], "1");
        }
    }
}

#[test]
fn a_script_has_the_rights_of_its_user() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.pipeline(["ACL SETUSER reader on nopass ~own:* +eval +get", "AUTH reader any"]);
    client.check(["EVAL", "return redis.call('GET', 'own:1')", "0"], "nil");
    client.check(["EVAL", "return redis.call('GET', 'other')", "0"], "-ERR ACL failure in script: No permissions...");
    client.check(["EVAL", "return redis.call('SET', 'own:1', 1)", "0"], "-ERR ACL failure in script: User reader...");
    client.check(
        ["EVAL", "return {redis.acl_check_cmd('GET', 'own:1'), redis.acl_check_cmd('SET', 'k', 'v')}", "0"],
        "[1, nil]",
    );
}

#[test]
fn a_greedy_or_deep_script_gets_an_error() {
    let server = Server::percore().set("lua-memory-limit", "4mb").start();
    let mut client = server.client();
    client.check(["EVAL", "local s = 'x' while true do s = s .. s end", "0"], "-ERR not enough memory");
    let deep = "local t, n = {}, 0 t[1] = t cjson.encode_max_depth(1e9)
        local function f() n = n + 1 if n < 190 then ('x'):gsub('x', f) else cjson.encode(t) end end f()";
    client.check(["EVAL", deep, "0"], "-ERR user_script:2: Cannot serialise, excessive nesting...");
    client.check(["EVAL", "return #('x'):rep(1e6)", "0"], "1000000");
}

#[test]
fn a_runaway_script_meets_busy_and_script_kill() {
    for (shards, key_count) in [(1, "0"), (1, "1"), (3, "0"), (3, "1")] {
        let (_server, mut runner, mut others) =
            busy_server(shards, &["SCRIPT", "LOAD", SPIN], &["EVAL", SPIN, key_count, "k"]);
        runner.send("PING");
        for other in &mut others {
            other.check(
                "GET k",
                "-BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
            );
            other.check("FUNCTION KILL", "-BUSY...");
        }
        others[0].check("SCRIPT KILL", "OK");
        runner.check_next("-ERR Script killed by user with SCRIPT KILL......");
        runner.check_next("PONG");
        others.iter_mut().for_each(|other| other.check("GET k", "nil"));
        others[0].check("SCRIPT KILL", "-NOTBUSY...");
    }
}

#[test]
fn a_runaway_function_shows_in_stats_and_meets_function_kill() {
    let library = format!("#!lua name=l\nredis.register_function('spin', function() {SPIN} end)");
    let (server, mut runner, _others) = busy_server(2, &["FUNCTION", "LOAD", &library], &["FCALL", "spin", "1", "k"]);
    let mut latecomer = server.client();
    let stats = latecomer.call("FUNCTION STATS");
    assert_eq!(stats.field("running_script").field("command").to_string(), r#"["FCALL", "spin", "1", "k"]"#);
    latecomer.check("SCRIPT KILL", "-BUSY Redis is busy running a script. You can only call FUNCTION KILL...");
    latecomer.check("FUNCTION KILL", "OK");
    runner.check_next("-ERR Script killed by user with FUNCTION KILL......");
}

#[test]
fn a_runaway_script_that_has_written_ends_only_with_the_server() {
    for shards in [1, 3] {
        let script = format!("redis.call('SET', KEYS[1], 1) {SPIN}");
        let (mut server, _runner, mut others) = busy_server(shards, &["PING"], &["EVAL", &script, "1", "k"]);
        others[0].check("SCRIPT KILL", "-UNKILLABLE...");
        others[0].check("SHUTDOWN", "-BUSY...");
        others[0].send("SHUTDOWN NOSAVE");
        assert!(server.wait_for_exit().success());
    }
}

#[test]
fn a_request_that_was_waiting_for_a_runaway_script_is_told_so() {
    for shards in [1, 3] {
        let server = Server::percore().shards(shards).set("busy-reply-threshold", 300).start();
        let mut runner = server.client();
        let mut others = clients(&server);
        let warm_up = "local start = os.clock() repeat until os.clock() > start + 0.03 redis.log(3, 'spinning')";
        runner.send(["EVAL", &format!("{warm_up} {SPIN}"), "0"]);
        server.wait_for_log("spinning");
        others.iter_mut().for_each(|other| other.send("GET k"));
        others.iter_mut().for_each(|other| other.check_next("-BUSY..."));
        others[0].check("SCRIPT KILL", "OK");
        runner.check_next("-ERR Script killed...");
    }
}

#[test]
fn a_script_feeds_blocked_clients_only_when_it_ends() {
    let server = Server::percore().shards(4).start();
    let mut waiter = server.client();
    let mut client = server.client();
    let script = "redis.call('LPUSH', KEYS[1], 'a') return redis.call('LPUSH', KEYS[1], 'b')";
    for _ in 0..2 {
        waiter.send("BLMOVE todo doing LEFT LEFT 0");
        client.wait_for_blocked(1);
        client.check(["EVAL", script, "1", "todo"], "2");
        waiter.check_next("\"b\"");
        client.check("DEL todo doing", "2");
    }
    client.check(["EVAL", "return redis.call('BLPOP', KEYS[1], 0)", "1", "todo"], "nil");
}

#[test]
fn a_core_calls_the_right_one_of_many_libraries_and_forgets_those_that_are_replaced() {
    let server = Server::percore().shards(1).start();
    let mut client = server.client();
    let padding = "x".repeat(10_000);
    let mut heap_bytes = Vec::new();
    for version in 0..16 {
        for number in 0..50 {
            let result = 100 * version + number;
            let body = format!("local padding = '{padding}{result}' return {result}");
            let source = format!("#!lua name=l{number}\nredis.register_function('f{number}', function() {body} end)");
            client.check(["FUNCTION", "LOAD", "REPLACE", &source], &format!(r#""l{number}""#));
            client.check(format!("FCALL f{number} 0"), &result.to_string());
        }
        client.call(["EVAL", "collectgarbage()", "0"]);
        heap_bytes.push(client.call(["EVAL", "return 1024 * collectgarbage('count')", "0"]).integer());
    }
    assert!(heap_bytes[0] > 500_000 && heap_bytes[15] < 8 * heap_bytes[0], "{heap_bytes:?}");
    client.check("FUNCTION DELETE l7", "OK");
    client.check("FCALL f7 0", "-ERR Function not found");
    client.check("FCALL F8 0", "1508");
}
