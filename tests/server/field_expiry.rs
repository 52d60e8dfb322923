//! Fields of a hash go when their deadlines pass, whether or not anybody looks.

use support::{Client, Server, wait_until};

use crate::expiry::let_pass;

/// Leaves `key` with the live field `b` and the expired field `a`.
fn expire_one_of_two(client: &mut Client, value: &str) {
    client.call("DEL key");
    client.check(format!("HSET key a 5 b {value}"), "2");
    client.check("HPEXPIRE key 2 FIELDS 1 a", "[1]");
    let_pass(client, 2);
}

#[test]
fn no_command_but_hdel_sees_a_field_after_its_deadline() {
    let server = Server::percore().set("enable-debug-command", "yes").start();
    let mut client = server.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0", "OK");
    let cases = [
        ("HGET key a", "nil"),
        ("HMGET key a a", "[nil, nil]"),
        ("HEXISTS key a", "0"),
        ("HSTRLEN key a", "0"),
        ("HKEYS key", r#"["b"]"#),
        ("HSCAN key 0 NOVALUES", r#"["0", ["b"]]"#),
        ("HRANDFIELD key -3", r#"["b", "b", "b"]"#),
        ("HTTL key FIELDS 2 a b", "[-2, -1]"),
        ("HPERSIST key FIELDS 1 a", "[-2]"),
        ("HEXPIRE key 100 FIELDS 1 a", "[-2]"),
        ("HGETEX key PERSIST FIELDS 1 a", "[nil]"),
        ("HGETDEL key FIELDS 1 a", "[nil]"),
        ("HSETEX key FXX FIELDS 1 a 1", "0"),
        ("HDEL key a", "1"),
        ("HSET key a 1", "1"),
        ("HSETNX key a 1", "1"),
        ("HINCRBY key a 1", "1"),
    ];
    for value in ["small", &"big".repeat(30)] {
        for (command, wanted) in cases {
            expire_one_of_two(&mut client, value);
            client.check(command, wanted);
        }
        client.check("HTTL key FIELDS 1 a", "[-1]");
    }
}

#[test]
fn a_key_whose_last_field_expires_loses_its_own_deadline() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check("HSET key a 1", "1");
    client.check("EXPIRE key 1000", "1");
    client.check("HPEXPIRE key 2 FIELDS 1 a", "[1]");
    let_pass(&mut client, 2);
    client.check("HINCRBY key a 7", "7");
    client.check("TTL key", "-1");
    client.check("OBJECT ENCODING key", r#""listpack""#);
}

#[test]
fn fields_that_nobody_reads_expire_even_after_their_key_moves() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.pipeline((0..3000).map(|n| format!("HSETEX big PX {} FIELDS 1 field{n} v", 200 + n % 50)));
    client.pipeline((0..300).map(|n| format!("HSETEX small{n} PX 200 FIELDS 2 a 1 b 2")));
    client.check("HSET big lasting v", "1");
    client.check("RENAME big moved", "OK");
    wait_until("only the lasting field is left", || {
        client.call("HLEN moved").integer() == 1 && client.call("DBSIZE").integer() == 1
    });
}
