//! `DEBUG`. Other tests compare servers by their digests, so those must be Redis's.

use support::{Server, wait_until};

fn pair() -> [Server; 2] {
    [Server::percore().shards(4), Server::redis()].map(|launch| launch.set("enable-debug-command", "yes").start())
}

fn agree(servers: &[Server; 2], connect: fn(&Server) -> support::Client, requests: &[String]) {
    let [mut ours, mut theirs] = servers.each_ref().map(connect);
    for request in requests {
        assert_eq!(ours.call(&**request).to_string(), theirs.call(&**request).to_string(), "{request}");
    }
}

#[test]
fn digests_equal_redis_s() {
    let many: String = (0..600).map(|n| format!(" {n} m{n}")).collect();
    let big = ["RPUSH biglist", "SADD bigset", "HSET bighash", "ZADD bigzset"].map(|start| format!("{start}{many}"));
    let small = [
        "SET text hello",
        "SET number -12 EX 1000",
        "SETRANGE long 300000 x",
        "PFADD sketch a b c",
        "RPUSH list a 1 a",
        "SADD integers 1 2 3",
        "ZADD zset 1.5 a inf b -inf c 0.1 d 100000000 e 1e-9 f 123456789012345678 g 0 h",
        "HSET hash a 1 b 2",
        "HEXPIRE hash 1000 FIELDS 1 a",
        "XADD stream 1-1 a 1 b x",
        "XADD stream 2-0 c 3",
        "XGROUP CREATE stream readers 0",
        "SELECT 3",
        "DEBUG POPULATE 100",
        "DEBUG POPULATE 5 padded 20",
        "DEBUG POPULATE 5 cut 3",
    ];
    let mut requests = vec!["DEBUG DIGEST".to_owned()];
    for write in big.into_iter().chain(small.map(String::from)) {
        let value = format!("DEBUG DIGEST-VALUE absent {}", write.split(' ').nth(1).unwrap());
        requests.extend([write, value, "DEBUG DIGEST".into()]);
    }
    agree(&pair(), Server::client, &requests);
}

#[test]
fn a_custom_value_s_digest_follows_its_contents() {
    let server = Server::percore().set("enable-debug-command", "yes").start();
    let mut client = server.client();
    client.pipeline(["BF.ADD a x", "BF.ADD b x", "BF.ADD c y"]);
    let digests = client.call("DEBUG DIGEST-VALUE a b c");
    let [a, b, c] = digests.items() else { panic!("{digests}") };
    assert!(a.text() == b.text() && a.text() != c.text(), "{digests}");
}

#[test]
fn samples_and_errors_are_redis_s() {
    let types = "string integer double bignum null array set map verbatim true false other";
    let samples = types.split(' ').map(|name| format!("PROTOCOL {name}"));
    let others = ["nosuch", "SLEEP", "SLEEP 0", "ERROR oops", "LOG x", "OBJECT absent", "POPULATE -1"];
    let requests: Vec<_> = samples.chain(others.map(String::from)).map(|words| format!("DEBUG {words}")).collect();
    let servers = pair();
    agree(&servers, Server::client, &requests);
    agree(&servers, Server::resp3_client, &requests);
}

#[test]
fn without_active_expiry_a_key_stays_until_it_is_read() {
    let server = Server::percore().set("enable-debug-command", "yes").start();
    let mut client = server.client();
    client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET k v PX 1", "DEBUG SLEEP 0.1", "PING"]);
    assert!(client.call("DEBUG OBJECT k").text().contains(" encoding:embstr serializedlength:2 "));
    client.check("DBSIZE", "1");
    client.check("DEBUG SET-ACTIVE-EXPIRE 1", "OK");
    wait_until("the key is reclaimed", || client.call("DBSIZE").integer() == 0);
}

#[test]
fn an_expired_key_that_is_swapped_in_is_no_change_to_a_watcher() {
    let setup = ["DEBUG SET-ACTIVE-EXPIRE 0", "SET k v PX 1", "SET live v", "DEBUG SLEEP 0.01", "SELECT 1"];
    let rounds = ["WATCH k", "SWAPDB 0 1", "MULTI", "EXEC", "WATCH live", "SWAPDB 0 1", "MULTI", "EXEC"];
    agree(&pair(), Server::client, &Vec::from_iter(setup.into_iter().chain(rounds).map(String::from)));
}

#[test]
fn expired_keys_and_fields_can_be_shown() {
    let server = Server::percore().set("enable-debug-command", "yes").start();
    let mut client = server.client();
    client.run_all(["DEBUG SET-ALLOW-ACCESS-EXPIRED 1", "SET k v PXAT 1", "HSETEX h PXAT 1 FIELDS 1 f v"]);
    client.check("GET k", r#""v""#);
    client.check("HGET h f", r#""v""#);
    client.check("DEBUG SET-ALLOW-ACCESS-EXPIRED 0", "OK");
    client.check("GET k", "nil");
    client.check("HGET h f", "nil");
}
