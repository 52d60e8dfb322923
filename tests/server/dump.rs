//! Values pass between percore and its peers through `DUMP` and `RESTORE`.

use support::{Client, Launch, Program, Server};

/// Fills one key of every type that Redis 7.0 has, each with `len` members, and returns how to read them.
pub fn fill(client: &mut Client, len: i64) -> Vec<&'static str> {
    let mut requests = Vec::new();
    for n in 1..=len {
        let word = if n % 2 == 0 { (n.pow(6) * (n % 4 - 1)).to_string() } else { format!("{n:=>30}") };
        requests.extend([
            format!("APPEND text {word}"),
            format!("INCRBY counter {n}"),
            format!("RPUSH list {word}"),
            format!("SADD set {word}"),
            format!("SADD integers {}", n.pow(3)),
            format!("ZADD ranking {} {word}", if n == 1 { f64::INFINITY } else { 3.0 / n as f64 }),
            format!("HSET hash {word} {n}"),
            format!("PFADD sketch {word}"),
            format!("XADD stream {n}-{} f{} {word} g {n}", n % 7, n % 5 / 4),
        ]);
    }
    requests.extend(
        [
            "XDEL stream 2-2",
            "XGROUP CREATE stream late $",
            "XGROUP CREATE stream early 0",
            "XREADGROUP GROUP early ann COUNT 2 STREAMS stream >",
            "XCLAIM stream early bob 0 1-1 RETRYCOUNT 5",
            "XGROUP CREATE vacant group $ MKSTREAM",
        ]
        .map(String::from),
    );
    assert!(!client.pipeline(requests).iter().any(|reply| reply.is_error()));
    vec![
        "GET text",
        "GET counter",
        "LRANGE list 0 -1",
        "SORT set ALPHA",
        "SORT integers",
        "ZRANGE ranking 0 -1",
        "ZCOUNT ranking 0.75 1.5",
        "HMGET hash 64 4096 =============================1",
        "HLEN hash",
        "PFCOUNT sketch",
        "XRANGE stream - +",
        "XPENDING stream early",
        "XINFO GROUPS vacant",
        "XREADGROUP GROUP early ann COUNT 1 STREAMS stream >",
    ]
}

fn copy_all(from: &mut Client, to: &mut Client) {
    for key in from.call("KEYS *").items() {
        let payload = from.call([b"DUMP", key.bytes()]);
        to.check([b"RESTORE", key.bytes(), b"0", payload.bytes(), b"REPLACE"], "OK");
    }
}

fn passes_both_ways(program: Program) {
    let servers = [Server::percore().start(), Launch::new(program).start()];
    for (len, source) in [(4, 0), (4, 1), (600, 0), (600, 1)] {
        let [mut from, mut to] = [source, 1 - source].map(|index| servers[index].client());
        from.check("FLUSHALL", "OK");
        let reads = fill(&mut from, len);
        copy_all(&mut from, &mut to);
        for read in reads {
            assert_eq!(to.call(read), from.call(read), "{read}, with {len} members, from server {source}");
        }
    }
}

#[test]
fn every_type_passes_to_and_from_redis_8() {
    passes_both_ways(Program::Redis8);
}

#[test]
fn every_type_passes_to_and_from_redis_7() {
    passes_both_ways(Program::Redis7);
}

#[test]
fn every_type_passes_to_and_from_valkey() {
    passes_both_ways(Program::Valkey9);
}

#[test]
fn field_deadlines_come_from_both_peers_and_go_to_redis() {
    let percore = Server::percore().start();
    let redis = Server::redis().start();
    for source in [Program::Redis8, Program::Valkey9].map(|program| Launch::new(program).start()) {
        let [mut from, mut through, mut to] = [&source, &percore, &redis].map(Server::client);
        for value in ["short".into(), "long".repeat(20)] {
            from.call(format!("HSET hash a {value} b 2 c 3"));
            from.check("HPEXPIREAT hash 4102444800000 FIELDS 1 a", "[1]");
            from.check("HPEXPIREAT hash 4102444800123 FIELDS 1 c", "[1]");
            copy_all(&mut from, &mut through);
            copy_all(&mut through, &mut to);
            to.check("HPEXPIRETIME hash FIELDS 3 a b c", "[4102444800000, -1, 4102444800123]");
        }
    }
}

#[test]
fn custom_types_pass_between_two_percores_and_redis_refuses_them() {
    let servers = [Server::percore().start(), Server::percore().shards(1).start(), Server::redis().start()];
    let [mut from, mut to, mut redis] = servers.each_ref().map(Server::client);
    from.check("BF.INSERT filter CAPACITY 1 ITEMS a b", "[1, 1]");
    from.check("TS.ADD series 5 1.5 LABELS a b", "5");
    copy_all(&mut from, &mut to);
    to.check("BF.MEXISTS filter a b c", "[1, 1, 0]");
    to.check("TS.MGET FILTER a=b", r#"[["series", [], [5, 1.5]]]"#);
    redis.check([b"RESTORE", &b"key"[..], b"0", from.call("DUMP filter").bytes()], "-ERR Bad data format");
}

/// This holds a filter's hash and a chunk's coding still, as well as the layouts.
#[test]
fn the_first_saved_form_of_each_custom_type_still_loads() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check([b"RESTORE", &b"filter"[..], b"0", include_bytes!("../fixtures/bloom-0.payload")], "OK");
    client.check("BF.MEXISTS filter a b c d", "[1, 1, 1, 0]");
    client.check([b"RESTORE", &b"series"[..], b"0", include_bytes!("../fixtures/time-series-0.payload")], "OK");
    let samples = "[[1000, 1], [2000, 1], [3000, 2], [3007, 2.25], [4000, 0.1234567890123], [5000, -70000], [6000, 9]]";
    client.check("TS.MRANGE - + FILTER a=b", &format!(r#"[["series", [], {samples}]]"#));
}

#[test]
fn restore_answers_as_redis_does() {
    let servers = [Server::percore().start(), Server::redis().start()];
    let [mut percore, mut redis] = servers.each_ref().map(Server::client);
    percore.check("MSET source value", "OK");
    let payload = percore.call("DUMP source").bytes().to_vec();
    let flipped = [&[1], &payload[1..]].concat();
    for line in [
        "DUMP missing",
        "RESTORE key 0 flipped",
        "RESTORE key 0 short",
        "RESTORE key -1 payload",
        "RESTORE key x payload",
        "RESTORE key 0 payload IDLETIME -1",
        "RESTORE key 0 payload IDLETIME",
        "RESTORE key 0 payload FREQ 256",
        "RESTORE key 0 payload FREQ 1 IDLETIME 1",
        "RESTORE key 1 payload ABSTTL",
        "EXISTS key",
        "RESTORE key 4102444800000 payload ABSTTL",
        "PEXPIRETIME key",
        "RESTORE key -1 short",
        "RESTORE key 0 flipped REPLACE",
        "RESTORE key 0 payload REPLACE",
        "PEXPIRETIME key",
        "GET key",
        "RESTORE key 1 payload REPLACE ABSTTL",
        "EXISTS key",
    ] {
        let word = |word: &'static str| match word {
            "payload" => &payload,
            "flipped" => &flipped,
            _ => word.as_bytes(),
        };
        let request: Vec<&[u8]> = line.split(' ').map(word).collect();
        assert_eq!(percore.call(&request), redis.call(&request), "{line}");
    }
    percore.check([b"RESTORE", &b"key"[..], b"900000", &payload, b"IDLETIME", b"1000"], "OK");
    assert!((1000..1100).contains(&percore.call("OBJECT IDLETIME key").integer()));
    assert!((800..=900).contains(&percore.call("TTL key").integer()));
}

#[test]
fn a_long_string_is_dumped_and_loaded_without_a_copy() {
    const LEN: usize = 100 << 20;
    let mut server = Server::percore().start();
    let redis = Server::redis().start();
    let mut ours = server.client();
    let mut theirs = redis.client();
    let peak_bytes = |server: &Server| server.status_bytes("VmHWM") as usize;
    let resting_bytes = peak_bytes(&server);
    ours.pipeline(["SET text start EX 1000", &format!("SETRANGE text {} end", LEN - 3), "SET other value"]);
    let check = |client: &mut Client| {
        client.check("STRLEN text", &LEN.to_string());
        client.check("GETRANGE text 0 4", r#""start""#);
        client.check("GETRANGE text -3 -1", r#""end""#);
        client.check("BITCOUNT text", "32");
    };
    theirs.check([b"RESTORE", &b"text"[..], b"0", ours.call("DUMP text").bytes()], "OK");
    check(&mut theirs);
    // Redis compresses it.
    ours.check([b"RESTORE", &b"text"[..], b"999000", theirs.call("DUMP text").bytes(), b"REPLACE"], "OK");
    check(&mut ours);
    ours.check("SAVE", "OK");
    assert!(peak_bytes(&server) < resting_bytes + LEN / 2);

    server.restart(&[]);
    let mut ours = server.client();
    check(&mut ours);
    ours.check("GET other", r#""value""#);
    assert!(ours.call("TTL text").integer() > 0 && peak_bytes(&server) < resting_bytes + LEN / 2);
    // The peak does show a string that has to be held.
    ours.check("BITOP NOT ones text", &LEN.to_string());
    assert!(peak_bytes(&server) > LEN);
}

#[test]
fn a_file_that_ends_within_a_long_string_is_refused() {
    let file = [&b"REDIS0010\xfe\0\0\x01k\x80\x7f\0\0\0"[..], &[b'x'; 1000]].concat();
    assert!(Server::percore().file("dump.rdb", file).refusal().contains("unexpected end of data"));
}
