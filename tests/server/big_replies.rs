//! Replies that are far bigger than their requests: postponed until the client reads, or refused.

use support::{Client, Launch, MB, Server, encode, wait_until};

fn launch() -> Launch {
    Server::percore().set("huge-pages", "no")
}

/// Makes a collection of each type, of about `items` times 5 KB.
fn fill(client: &mut Client, items: usize) {
    let padding = "x".repeat(5000);
    client.run_all((1..=items).flat_map(|n| {
        [
            format!("RPUSH list {n}{padding}"),
            format!("HSET hash {n} {padding}"),
            format!("ZADD zset {n}.5 {n}{padding}"),
            format!("ZADD other {n} {n}{padding}"),
            format!("SADD set {n}{padding}"),
            format!("XADD stream {n}-1 field {padding}"),
        ]
    }));
    // Short replies let the client's runs grow long.
    client.run_all(["PING"; 2000]);
}

#[test]
fn a_pipeline_of_big_reads_takes_little_memory_and_is_answered_in_full() {
    let server = launch().start();
    for read in ["LRANGE list 0 -1", "HVALS hash", "ZRANGE zset 0 -1", "SMEMBERS set", "XRANGE stream - +"] {
        let mut client = server.client();
        client.check("FLUSHALL", "OK");
        fill(&mut client, 100);
        let growth_bytes = server.peak_growth_bytes(|| {
            client.send_bytes(&encode(read).repeat(150));
            (0..150).for_each(|_| assert_eq!(client.read().items().len(), 100));
        });
        assert!(growth_bytes < 24 * MB, "75 MB of replies to {read} took {growth_bytes} bytes");
    }
}

#[test]
fn a_pipeline_is_cut_off_at_the_output_limit_and_not_after_it_has_run() {
    let reads: [&[&str]; 4] = [
        &["LRANGE list 0 -1"],
        &["SORT list BY nosort"],
        &["MULTI", "LRANGE list 0 -1", "EXEC"],
        &["EVAL \"return redis.call('LRANGE', KEYS[1], 0, -1)\" 1 list"],
    ];
    for read in reads {
        let server = launch().set("client-output-buffer-limit", "normal 4mb 0 0").start();
        let mut client = server.client();
        let mut other = server.client();
        fill(&mut client, 100);
        let growth_bytes = server.peak_growth_bytes(|| {
            client.send_bytes(&read.iter().flat_map(encode).collect::<Vec<_>>().repeat(200));
            let closed = "client_output_buffer_limit_disconnections";
            wait_until("the client is closed", || other.info("stats").number(closed) == 1);
            client.read_until_closed();
        });
        assert!(growth_bytes < 32 * MB, "100 MB of replies to {read:?} took {growth_bytes} bytes");
    }
}

/// Reads of each type, between writes that change what they would give.
fn reads_among_writes() -> Vec<String> {
    let reads = [
        "LRANGE list 0 -1",
        "HMGET hash 1 2 3 new absent",
        "HLEN hash",
        "HPEXPIRETIME hash FIELDS 2 1 2",
        "ZRANGE zset 0 -1 WITHSCORES",
        "ZINTER 2 zset other WITHSCORES",
        "ZUNION 3 zset absent zset",
        "ZSCORE zset absent",
        "SCARD set",
        "SINTERCARD 2 set set",
        "XREVRANGE stream + - COUNT 3",
        "LRANGE hash 0 -1",
        "LRANGE list 0 wrong",
    ];
    let writes: [&[&str]; 8] = [
        &["LRANGE list 0 -1"; 30],
        &["LPOP list", "HSET hash new 1", "ZPOPMAX zset", "SADD set new", "XADD stream 99-1 a b"],
        &["LSET list 3 changed", "HDEL hash 3", "HPEXPIREAT hash 9000000000000 FIELDS 1 2"],
        &["MULTI", "LRANGE list 0 -1", "RPOP list", "LRANGE list 0 -1", "EXEC"],
        &["COPY list list DB 1", "SELECT 1"],
        &["SELECT 0", "DEL other", "RENAME set moved"],
        &["PEXPIREAT zset 1", "UNLINK stream"],
        &["FLUSHALL"],
    ];
    writes.iter().flat_map(|writes| writes.iter().chain(&reads)).map(|request| request.to_string()).collect()
}

#[test]
fn postponed_reads_give_the_replies_of_their_place_in_the_order() {
    for (shards, protocol, step) in [(1, 2, 1), (3, 3, 1), (3, 2, 3), (5, 3, 2)] {
        let server = launch().shards(shards).start();
        // A transaction or a change of session ends a run, so the steps vary where runs start.
        let mut requests = Vec::new();
        for (index, request) in reads_among_writes().into_iter().enumerate() {
            let repeats = if index % step == 0 && request.starts_with("LRANGE list 0 -1") { 12 } else { 1 };
            requests.extend(std::iter::repeat_n(request, repeats));
        }
        let mut client = server.client();
        client.run_all([format!("HELLO {protocol}")]);
        fill(&mut client, 20);
        let one_by_one: Vec<_> = requests.iter().map(|request| client.call(request)).collect();
        fill(&mut client, 20);
        for (index, reply) in client.pipeline(&requests).iter().enumerate() {
            assert!(*reply == one_by_one[index], "{shards} shards, request {index}: {}", requests[index]);
        }
    }
}

/// Sends reads with 50 MB of replies, and waits until they have had their place in the order.
fn send_unread(server: &Server, client: &mut Client, read: &str) {
    client.send_bytes(&[encode(read).repeat(100), encode("SET done 1")].concat());
    wait_until("the reads have run", || server.client().call("DEL done").integer() == 1);
}

#[test]
fn what_happens_to_a_key_later_does_not_show_in_a_postponed_read() {
    let server = launch().start();
    let mut other = server.client();
    for later in ["HSET hash 100 changed", "DEL hash", "FLUSHALL", "PEXPIRE hash 1", "HPEXPIRE hash 1 FIELDS 1 100"] {
        let mut client = server.client();
        client.check("FLUSHALL", "OK");
        fill(&mut client, 100);
        let wanted = client.call("HGETALL hash");
        client.run_all(["PING"; 2000]);
        send_unread(&server, &mut client, "HGETALL hash");
        other.run_all([later]);
        wait_until("the field has changed", || other.call("HSTRLEN hash 100").integer() != 5000);
        (0..100).for_each(|index| assert!(client.read() == wanted, "reply {index} after {later}"));
        client.check_next("OK");
    }
}

#[test]
fn a_client_that_leaves_with_reads_postponed_frees_their_values() {
    let server = launch().start();
    let mut other = server.client();
    let empty_bytes = other.used_memory();
    for is_killed in [false, true] {
        let mut client = server.client();
        let id = client.call("CLIENT ID").integer();
        fill(&mut client, 100);
        client.run_all([[&["RPUSH", "list"][..], &["x".repeat(10_000).as_str(); 1000]].concat()]);
        client.run_all(["PING"; 2000]);
        send_unread(&server, &mut client, "LRANGE list 0 99");
        other.check("FLUSHALL", "OK");
        assert!(other.used_memory() > empty_bytes + 8 * MB, "the reads keep the list");
        if is_killed {
            other.check(format!("CLIENT KILL ID {id}"), "1");
        } else {
            drop(client);
        }
        wait_until("the list is freed", || other.used_memory() < empty_bytes + 2 * MB);
    }
}

#[test]
fn a_request_that_repeats_a_name_cannot_ask_for_gigabytes() {
    let server = launch().set("maxmemory", "64mb").start();
    let mut client = server.client();
    let wide = "x".repeat(1_000_000);
    client.run_all([
        vec!["HSET", "hash", "f", &wide],
        vec!["SADD", "set", &wide],
        vec!["ZADD", "zset", "1", &wide],
        vec!["RPUSH", "list", &wide],
        vec!["SET", "text", &wide[..8000]],
        vec!["XADD", "stream", "1-1", "f", &wide],
    ]);
    type Repeating = fn(usize) -> String;
    let requests: [(usize, Repeating); 9] = [
        (2000, |n| format!("HMGET hash{}", " f".repeat(n))),
        (2000, |n| format!("HGETEX hash FIELDS {n}{}", " f".repeat(n))),
        (2000, |n| format!("XREAD STREAMS{}{}", " stream".repeat(n), " 0".repeat(n))),
        (2000, |n| format!("SORT list BY nosort{}", " GET #".repeat(n))),
        (2000, |n| format!("SRANDMEMBER set -{n}")),
        (2000, |n| format!("ZRANDMEMBER zset -{n}")),
        (2000, |n| format!("HRANDFIELD hash -{n} WITHVALUES")),
        (100_000, |n| format!("MGET{}", " text".repeat(n))),
        (100_000, |n| format!("MGET absent other{}", " text".repeat(n))),
    ];
    for (many, request) in requests {
        let few = request(3);
        assert!(client.call(&few).items().len() >= 3, "{few}");
        let growth_bytes = server.peak_growth_bytes(|| assert!(client.call(request(many)).is_error(), "{few}"));
        assert!(growth_bytes < 300 * MB, "{few} took {growth_bytes} bytes");
    }
    let store = |times: usize| format!("SORT list BY nosort{} STORE sorted", " GET #".repeat(times));
    client.check(store(3), "3");
    client.check(store(2000), "-ERR the reply would be over...");
    client.check("LLEN sorted", "3");
}

#[test]
fn a_write_whose_reply_is_too_big_is_never_answered_with_an_error_and_reaches_the_aof() {
    let mut server = launch().set("appendonly", "yes").set("appendfsync", "always").start();
    let mut client = server.client();
    let wide = "x".repeat(1_000_000);
    client.run_all([
        vec!["HSET", "hash", "f", &wide],
        vec!["XADD", "stream", "1-1", "f", &wide],
        vec!["XADD", "stream", "2-1", "f", "v"],
        vec!["XGROUP", "CREATE", "stream", "group", "0"],
        vec!["XREADGROUP", "GROUP", "group", "me", "COUNT", "1", "STREAMS", "stream", ">"],
    ]);
    for write in [
        format!("HGETEX hash EX 1000 FIELDS 300{}", " f".repeat(300)),
        format!("XCLAIM stream group you 0{}", " 1-1".repeat(300)),
        format!("XREADGROUP GROUP group you STREAMS{}{} >", " stream".repeat(301), " 0".repeat(300)),
    ] {
        let mut writer = server.client();
        let growth_bytes = server.peak_growth_bytes(|| {
            writer.send(&write);
            assert_eq!(writer.read_until_closed(), b"");
        });
        assert!(growth_bytes < 300 * MB, "{} took {growth_bytes} bytes", &write[..30]);
    }
    let reads = ["HPEXPIRETIME hash FIELDS 1 f", "XPENDING stream group"];
    let before = client.pipeline(reads);
    assert!(before[0].items()[0].integer() > 0 && before[1].to_string().ends_with(r#"[["you", "2"]]]"#), "{before:?}");
    server.restart(&[]);
    assert_eq!(server.client().pipeline(reads), before);
}

#[test]
fn a_reply_of_many_small_parts_is_given_up_at_the_output_limit() {
    let server = launch().set("client-output-buffer-limit", "normal 1mb 0 0").start();
    let mut other = server.client();
    other.run_all((1..=2000).flat_map(|n| [format!("RPUSH list {n}"), format!("XADD stream {n}-1 f {n}")]));
    other.run_all(["XGROUP CREATE stream group 0", "XREADGROUP GROUP group me STREAMS stream >"]);
    let streams = format!("STREAMS{}{}", " stream".repeat(10_000), " 0".repeat(10_000));
    for request in [
        format!("SORT list{}", " GET absent:*".repeat(10_000)),
        format!("XREAD {streams}"),
        format!("COMMAND INFO{}", " cluster".repeat(50_000)),
        format!("COMMAND DOCS{}", " cluster".repeat(50_000)),
        format!("XREADGROUP GROUP group me {streams}"),
    ] {
        let mut client = server.client();
        let growth_bytes = server.peak_growth_bytes(|| {
            client.send(&request);
            assert_eq!(client.read_until_closed(), b"");
        });
        assert!(growth_bytes < 24 * MB, "{} took {growth_bytes} bytes", &request[..30]);
    }
}
