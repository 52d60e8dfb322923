//! What a client can make the server hold.

use support::{Client, Server, encode, wait_until};

const MEGABYTE: usize = 1 << 20;

#[test]
fn an_argument_or_a_string_cannot_outgrow_proto_max_bulk_len() {
    let server = Server::percore().set("proto-max-bulk-len", "1mb").start();
    let mut client = server.client();
    client.check(["SET", "key", &"x".repeat(MEGABYTE)], "OK");
    let too_long = "-ERR string exceeds maximum allowed size (proto-max-bulk-len)";
    client.check("APPEND key x", too_long);
    client.check(format!("SETRANGE other {MEGABYTE} x"), too_long);
    client.check(format!("SETBIT other {} 1", 8 * MEGABYTE), "-ERR bit offset is not an integer or out of range");
    client.check("EXISTS other", "0");
    client.send_bytes(format!("*2\r\n$4\r\nECHO\r\n${}\r\n", MEGABYTE + 1).as_bytes());
    assert_eq!(client.read_until_closed(), b"-ERR Protocol error: invalid bulk length\r\n");
}

#[test]
fn a_client_over_the_query_buffer_limit_is_dropped() {
    let server = Server::percore().set("client-query-buffer-limit", "1mb").start();
    let mut client = server.client();
    // The write fails if the server hangs up first.
    let _ = client.try_send_bytes(&encode(["SET", "key", &"x".repeat(4 * MEGABYTE)]));
    assert_eq!(client.read_until_closed(), b"");
    server.client().check("EXISTS key", "0");
}

#[test]
fn maxclients_counts_the_connections_of_every_core() {
    let server = Server::percore().set("maxclients", 4).start();
    let admitted = || {
        let mut client = server.client();
        client.try_call("PING").is_ok_and(|reply| !reply.is_error()).then_some(client)
    };
    let mut clients: Vec<_> = (0..4).map(|_| admitted().expect("there is room")).collect();
    assert_eq!(server.client().read_until_closed(), b"-ERR max number of clients reached\r\n");
    assert_eq!(clients[0].info("stats").number("rejected_connections"), 1);
    clients.pop();
    wait_until("there is room again", || admitted().is_some());
}

#[test]
fn memory_follows_the_bytes_received_and_not_the_lengths_announced() {
    let server = Server::percore().shards(1).start();
    let mut observer = server.client();
    let before = server.anonymous_bytes();
    let announcements = ["*2147483647\r\n$3\r\nDEL\r\n", "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$536870912\r\nx"];
    let announce = |announcement: &&str| {
        let mut client = server.client();
        client.send_bytes(format!("PING\r\n{announcement}").as_bytes());
        client.check_next("PONG");
        client
    };
    let _waiting: Vec<_> = announcements.repeat(10).iter().map(announce).collect();
    assert!(observer.info("memory").number("used_memory") < 64 * MEGABYTE as u64);
    assert!(server.anonymous_bytes() < before + 16 * MEGABYTE as u64);
}

#[test]
fn a_client_may_write_half_a_million_requests_before_it_reads() {
    const REQUESTS: usize = 500_000;
    let server = Server::percore().start();
    let mut client = server.client();
    // Both the requests and the replies are far more than the sockets' buffers hold.
    let value = "v".repeat(50);
    client.check(["SET", "key", &value], "OK");
    client.send_bytes(&[encode("GET key"), encode("INCR counter")].concat().repeat(REQUESTS / 2));
    let wanted: String = (1..=REQUESTS / 2).map(|count| format!("$50\r\n{value}\r\n:{count}\r\n")).collect();
    assert!(client.read_bytes(wanted.len()) == wanted.as_bytes());
}

#[test]
fn a_client_that_does_not_read_holds_little_and_delays_nobody() {
    let server = Server::percore().shards(1).start();
    let mut idler = server.client();
    let mut other = server.client();
    other.check(["SET", "key", &"x".repeat(10_000)], "OK");
    let before = server.anonymous_bytes();
    idler.send_bytes(&encode("GET key").repeat(50_000));
    (0..200).for_each(|_| other.check("STRLEN key", "10000"));
    assert!(server.anonymous_bytes() < before + 100 * MEGABYTE as u64, "500 MB of replies were built unread");
    assert_eq!(idler.read().bytes().len(), 10_000);
}

#[test]
fn an_idle_connection_costs_under_four_kilobytes() {
    const CONNECTIONS: usize = 600;
    // One more huge page would be most of what all these connections may take.
    let server = Server::percore().shards(1).set("huge-pages", "no").start();
    let value = "x".repeat(10_000);
    let used_connection = |_| -> Client {
        let mut client = server.client();
        assert_eq!(client.call(["ECHO", &value]).bytes().len(), value.len());
        client
    };
    // The buffers that a core shares among its connections are touched first.
    (0..3000).for_each(|n| drop(used_connection(n)));
    let before = server.anonymous_bytes();
    let _idle: Vec<_> = (0..CONNECTIONS).map(used_connection).collect();
    wait_until("idle connections have given up their buffers", || {
        server.anonymous_bytes().saturating_sub(before) < (CONNECTIONS * 4096) as u64
    });
}

#[test]
fn a_reply_is_given_up_once_it_passes_the_output_limit() {
    let server =
        Server::percore().set("client-output-buffer-limit", "normal 1mb 0 0").set("lua-memory-limit", "4mb").start();
    let mut client = server.client();
    let wide = "x".repeat(100_000);
    client.pipeline([vec!["HSET", "h", "f", &wide], vec!["SADD", "s", &wide]]);
    let peak_bytes = server.status_bytes("VmHWM");
    let requests =
        [("HMGET h", " f"), ("HGETEX h FIELDS 2000", " f"), ("SORT s ALPHA", " GET #"), ("SRANDMEMBER s -2000", "")];
    for (start, repeated) in requests {
        let mut greedy = server.client();
        greedy.send(format!("{start}{}", repeated.repeat(2000)));
        assert_eq!(greedy.read_until_closed(), b"", "{start}");
    }
    let reply = client.call(["EVAL", "return redis.call('srandmember', 's', -5000)", "0"]);
    assert!(reply.is_error() && reply.to_string().contains("not enough memory"), "{reply}");
    assert!(server.status_bytes("VmHWM") < peak_bytes + 64 * MEGABYTE as u64);
    assert_eq!(client.info("stats").number("client_output_buffer_limit_disconnections"), 4);
    assert_eq!(client.call("HMGET h f f f").items().len(), 3);
    client.send("CLIENT REPLY SKIP");
    client.send("SRANDMEMBER s -20");
    client.check("PING", "PONG");
}

#[test]
fn a_sparse_string_is_saved_without_being_filled_in() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check("SETBIT sparse 1073741823 1", "0");
    let peak_bytes = server.status_bytes("VmHWM");
    client.check("SAVE", "OK");
    assert!(server.status_bytes("VmHWM") < peak_bytes + 32 * MEGABYTE as u64);
    client.check(["SETRANGE", "sparse", "0", &"x".repeat(48 * MEGABYTE)], "134217728");
    assert!(server.status_bytes("VmHWM") > peak_bytes + 32 * MEGABYTE as u64, "filling it in would have shown");
}

#[test]
fn a_short_request_for_a_vast_amount_is_refused_before_any_of_it_is_made() {
    let server = Server::percore().set("lua-memory-limit", "16mb").start();
    let mut client = server.client();
    client.pipeline(["SADD s a", "ZADD z 1 a", "HSET h f v", "SETRANGE text 1000000 x"]);
    client.pipeline([["SADD", "wide", &"x".repeat(100_000)]]);
    client.pipeline(["TS.ADD t 1 1", "TS.ADD t 1000000000000 1"]);
    let peak_bytes = server.status_bytes("VmHWM");
    server.limit(libc::RLIMIT_AS, server.status_bytes("VmSize") + 256 * MEGABYTE as u64);
    let script = |source: &str| format!(r#"EVAL "{source}" 0"#);
    for (request, refusal) in [
        ("SRANDMEMBER s -16777217", "value is out of range"),
        ("ZRANDMEMBER z -16777217", "value is out of range"),
        ("HRANDFIELD h -16777217 WITHVALUES", "value is out of range"),
        ("SRANDMEMBER wide -16000000", "value is out of range"),
        ("SETRANGE text 536870912 x", "string exceeds maximum allowed size"),
        ("LCS text text", "transient memory for LCS exceeds"),
        ("ZUNION 2000000000 z", "syntax error"),
        ("SELECT 16", "DB index is out of range"),
        ("BF.RESERVE b 0.01 100000000000", "Insufficient memory to create filter"),
        ("TS.RANGE t - + AGGREGATION avg 1 EMPTY", "too many empty buckets"),
        ("TS.CREATE u CHUNK_SIZE 8000000000", "CHUNK_SIZE value must be"),
        (&script("return string.rep('x', 2^30)"), "not enough memory"),
        (
            &script("local t = {} for i = 1, 2000 do t[i] = 'text' end redis.call('mget', unpack(t))"),
            "not enough memory",
        ),
        (&script("local function f() return 1 + f() end return f()"), "stack overflow"),
        (&script("return cjson.decode(string.rep('[', 2000))"), "too many nested data structures"),
        (&script("return cjson.encode({[2^30] = 1})"), "excessively sparse array"),
    ] {
        let reply = client.call(request);
        assert!(reply.is_error() && reply.to_string().contains(refusal), "{request} gave {reply}");
    }
    client.check("DBSIZE", "6");
    assert!(server.status_bytes("VmHWM") < peak_bytes + 48 * MEGABYTE as u64);
}

#[test]
fn a_line_or_a_stranger_that_goes_on_too_long_is_cut_off() {
    let server = Server::percore().set("requirepass", "secret").start();
    for (is_known, request, refusal) in [
        (true, "x".repeat((64 << 10) + 1), "too big inline request"),
        (false, "*11\r\n".into(), "unauthenticated multibulk length"),
        (false, "*1\r\n$16385\r\n".into(), "unauthenticated bulk length"),
    ] {
        let mut client = server.client();
        if is_known {
            client.check("AUTH secret", "OK");
        }
        client.send_bytes(request.as_bytes());
        assert_eq!(client.read_until_closed(), format!("-ERR Protocol error: {refusal}\r\n").as_bytes());
    }
}

#[test]
fn too_many_shards_or_databases_stop_the_start() {
    assert!(Server::percore().shards(257).refusal().contains("256"));
    assert!(Server::percore().set("databases", 65_537).refusal().contains("65536"));
}

#[test]
fn a_pipeline_s_replies_count_together_against_the_output_limit() {
    let server = Server::percore().set("client-output-buffer-limit", "normal 100000 0 0").start();
    server.client().check(["SET", "key", &"x".repeat(10_000)], "OK");
    let mut client = server.client();
    client.send_bytes(&["PING", "PING", "PING", "GET key"].map(encode).concat().repeat(15));
    assert_eq!(client.read_until_closed(), b"");
}

#[test]
fn running_out_of_file_descriptors_is_survived() {
    let mut server = Server::percore().set("appendonly", "yes").start();
    let mut client = server.client();
    client.check("INCR n", "1");
    let open = server.open_files();
    let plenty = server.limit(libc::RLIMIT_NOFILE, open as u64 + 8);
    let mut crowd = Vec::new();
    let mut refusal = Vec::new();
    while refusal.is_empty() {
        let mut newcomer = server.client();
        match newcomer.try_call("PING") {
            Ok(reply) if reply.is_error() => refusal = reply.to_string().into(),
            _ => crowd.push(newcomer),
        }
    }
    assert_eq!(refusal, b"-ERR max number of clients reached");
    // The one descriptor that is kept in reserve is free for a moment after each refusal.
    server.limit(libc::RLIMIT_NOFILE, 3);
    client.check("SAVE", "-ERR...");
    client.call("BGREWRITEAOF");
    wait_until("the rewrite fails", || client.info("persistence").text("aof_last_bgrewrite_status") == "err");
    client.check("INCR n", "2");

    server.limit(libc::RLIMIT_NOFILE, plenty);
    server.client().check("SAVE", "OK");
    server.restart(&[]);
    server.client().check("GET n", r#""2""#);
}

#[test]
fn running_out_of_disk_is_survived_by_every_file_at_once() {
    let launch = Server::percore().set("appendonly", "yes").set("save", "3600 1000000").set("rdbcompression", "no");
    let mut server = launch.config("").start();
    let mut client = server.client();
    client.check(["SET", "old", &"x".repeat(10_000)], "OK");
    client.check("SAVE", "OK");
    let snapshot = std::fs::read(server.dir().join("dump.rdb")).unwrap();
    let plenty = server.limit(libc::RLIMIT_FSIZE, 0);
    assert!(server.client().try_call("SET new 1").is_err(), "a write that is not in the file has no reply");
    client.check("SET refused 1", "-MISCONF...");
    client.check("SAVE", "-ERR...");
    client.check("CONFIG REWRITE", "-ERR...");
    client.call("BGREWRITEAOF");
    wait_until("the rewrite fails", || client.info("persistence").text("aof_last_bgrewrite_status") == "err");
    client.check("STRLEN old", "10000");
    assert!(std::fs::read(server.dir().join("dump.rdb")).unwrap() == snapshot);

    server.limit(libc::RLIMIT_FSIZE, plenty);
    client.check("SAVE", "OK");
    wait_until("writes are admitted", || !client.call("SET last 1").is_error());
    server.restart(&[]);
    server.client().check("MGET new refused last", r#"["1", nil, "1"]"#);
}
