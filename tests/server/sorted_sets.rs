//! What a comparison of single replies cannot show of sorted sets and HyperLogLogs.

use support::{Client, Launch, Program, Server, wait_until};

fn block(server: &Server, observer: &mut Client, request: &str) -> Client {
    let before = observer.blocked_clients();
    let mut waiter = server.client();
    waiter.send(request);
    observer.wait_for_blocked(before + 1);
    waiter
}

#[test]
fn waiters_are_served_in_order_of_arrival() {
    let server = Server::percore().shards(4).start();
    let mut feeder = server.client();
    let requests = ["BZPOPMAX a b c jobs 0", "BZMPOP 0 2 d jobs MIN COUNT 2", "BZPOPMIN jobs 0", "BZPOPMIN jobs 0"];
    let mut waiters = requests.map(|request| block(&server, &mut feeder, request));

    feeder.check("ZADD jobs 1 one 2 two 3 three 4 four", "4");
    feeder.check("EXISTS jobs", "0");
    waiters[0].check_next(r#"["jobs", "four", "4"]"#);
    waiters[1].check_next(r#"["jobs", [["one", "1"], ["two", "2"]]]"#);
    waiters[2].check_next(r#"["jobs", "three", "3"]"#);

    feeder.check("SADD plain five", "1");
    feeder.check("ZUNIONSTORE jobs 1 plain WEIGHTS 5", "1");
    waiters[3].check_next(r#"["jobs", "five", "5"]"#);
}

#[test]
fn a_key_of_another_type_wakes_nobody() {
    let server = Server::percore().start();
    let mut feeder = server.client();
    let mut waiter = block(&server, &mut feeder, "BZPOPMIN jobs 0");
    feeder.pipeline(["SET jobs text", "DEL jobs", "ZINCRBY jobs 1.5 late"]);
    waiter.check_next(r#"["jobs", "late", "1.5"]"#);
}

#[test]
fn a_copy_of_a_big_set_is_its_own() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.pipeline((0..5000).map(|number| format!("ZADD first {number} m{number}")));
    client.check("COPY first second", "1");
    client.check("ZREMRANGEBYSCORE first 10 4989", "4980");
    client.check("ZADD second -1 m4999", "0");
    client.check("ZRANK first m4999 WITHSCORE", r#"[19, "4999"]"#);
    client.check("ZRANK second m4998", "4999");
}

#[test]
fn a_damaged_hyperloglog_is_refused_and_left_alone() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check("PFADD log a b c", "1");
    // Enough long runs of zeros to overflow a 32-bit count of registers.
    client.call([&b"APPEND"[..], b"log", &[0x7f, 0xff].repeat(300_000)]);
    let damaged = client.call("GET log");
    for request in ["PFADD log d e", "PFCOUNT log", "PFCOUNT other log", "PFMERGE other log", "PFDEBUG GETREG log"] {
        client.check(request, "-INVALIDOBJ...");
    }
    assert_eq!(client.call("GET log"), damaged);
    client.check("EXISTS other", "0");
}

#[test]
fn a_replica_takes_the_spellings_of_numbers_that_its_master_has_taken() {
    let master = Launch::new(Program::Redis7).set("repl-diskless-sync-delay", 0).start();
    let replica = Server::percore().set("replicaof", format!("127.0.0.1 {}", master.port())).start();
    let mut writer = master.client();
    let mut reader = replica.client();
    wait_until("the link is up", || reader.info("replication").text("master_link_status") == "up");
    writer.pipeline([
        "RPUSH list 0x10 ' 3' 2",
        "SORT list STORE sorted",
        "ZADD set 1 a 16 b 20 c",
        "ZRANGESTORE part set ' 2' 0x10 BYSCORE",
        "ZREMRANGEBYSCORE set (0x10 inf",
    ]);
    writer.check("WAIT 1 0", "1");
    reader.check("LRANGE sorted 0 -1", r#"["2", " 3", "0x10"]"#);
    reader.check("ZRANGE part 0 -1", r#"["b"]"#);
    reader.check("ZCARD set", "2");
    reader.check("SORT_RO list", "-ERR One or more scores can't be converted into double");
}
