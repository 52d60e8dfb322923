//! The wire: exact bytes, inline commands, and requests that are malformed.

use support::{Server, encode};

#[test]
fn replies_have_the_bytes_of_their_protocol() {
    let server = Server::percore().start();
    let requests =
        [encode(r#"SET "\x00\r\n" "\xff\r\n""#), encode(r#"MGET "\x00\r\n" none"#), encode("INCR n")].concat();
    let mut old = server.client();
    old.send_bytes(&requests);
    old.check_bytes(b"+OK\r\n*2\r\n$3\r\n\xff\r\n\r\n$-1\r\n:1\r\n");
    let mut new = server.resp3_client();
    new.send_bytes(&requests);
    new.check_bytes(b"+OK\r\n*2\r\n$3\r\n\xff\r\n\r\n_\r\n:2\r\n");
}

#[test]
fn inline_commands_and_empty_requests_mix_with_arrays() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.send_bytes(b"\r\n  set  'a b' \"\\x41\\n\"\n*0\r\n*-1\r\n*2\r\n$3\r\nGET\r\n$3\r\na b\r\nPING\r\n");
    client.check_bytes(b"+OK\r\n$2\r\nA\n\r\n+PONG\r\n");
}

#[test]
fn a_request_may_be_cut_at_any_byte() {
    let server = Server::percore().shards(1).start();
    let mut client = server.client();
    let mut other = server.client();
    let requests = [&encode("SET key 0123456789")[..], b"GET key\r\n"].concat();
    for cut in 1..requests.len() {
        client.send_bytes(&requests[..cut]);
        // By the time that the one core answers another client, it has read the first part.
        other.check("PING", "PONG");
        client.send_bytes(&requests[cut..]);
        client.check_bytes(b"+OK\r\n$10\r\n0123456789\r\n");
    }
}

#[test]
fn a_malformed_request_closes_its_own_connection_after_earlier_replies() {
    let endless = |start: &str| format!("{start}{}", "1".repeat(64 * 1024 + 1));
    let cases = [
        ("*x\r\n".to_owned(), "invalid multibulk length"),
        ("*2147483648\r\n".to_owned(), "invalid multibulk length"),
        ("*1\r\n+PING\r\n".to_owned(), "expected '$', got '+'"),
        ("*1\r\n$-1\r\n".to_owned(), "invalid bulk length"),
        ("*1\r\n$1x\r\n".to_owned(), "invalid bulk length"),
        ("*1\r\n$536870913\r\n".to_owned(), "invalid bulk length"),
        ("*1\r\n$99999999999999999999\r\n".to_owned(), "invalid bulk length"),
        ("GET \"key\r\n".to_owned(), "unbalanced quotes in request"),
        ("GET 'key'x\r\n".to_owned(), "unbalanced quotes in request"),
        (endless(""), "too big inline request"),
        (endless("*"), "too big mbulk count string"),
        (endless("*1\r\n$"), "too big bulk count string"),
    ];
    let server = Server::percore().start();
    let mut bystander = server.client();
    for (count, (request, fault)) in (1..).zip(cases) {
        let mut client = server.client();
        client.send_bytes(format!("INCR before\r\n{request}").as_bytes());
        let replies = String::from_utf8(client.read_until_closed()).unwrap();
        assert_eq!(replies, format!(":{count}\r\n-ERR Protocol error: {fault}\r\n"));
        bystander.check("PING", "PONG");
    }
}

#[test]
fn nothing_runs_after_a_malformed_request_or_a_quit() {
    let server = Server::percore().start();
    for (before, exists) in [("*x\r\n", "0"), ("QUIT\r\n", "0"), ("PING\r\n", "1")] {
        let mut client = server.client();
        client.send_bytes(format!("{before}SET after 1\r\nQUIT\r\n").as_bytes());
        client.read_until_closed();
        server.client().check("EXISTS after", exists);
    }
}

#[test]
fn a_users_line_breaks_stay_inside_an_error() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.send(["NO\r\n+OK", "a\nb"]);
    client.check_bytes(b"-ERR unknown command 'NO  +OK', with args beginning with: 'a b' \r\n");
    client.check("PING", "PONG");
}

#[test]
fn a_big_value_is_sent_as_it_was_when_it_was_read() {
    let server = Server::percore().start();
    let mut client = server.client();
    let value: Vec<u8> = (0..5_000_000u32).map(|n| (n % 251) as u8).collect();
    client.check([b"SET", &b"big"[..], &value], "OK");
    let replies =
        client.pipeline(["GET big", "SETRANGE big 4000000 changed", "GETRANGE big 3999999 4000006", "DEL big"]);
    assert!(replies[0].bytes() == value);
    assert_eq!(replies[2].bytes(), [&[value[3_999_999]][..], b"changed"].concat());
}

#[test]
fn a_request_that_opens_like_the_last_is_still_judged_by_its_own_words() {
    let server = Server::percore().start();
    let mut client = server.client();
    let mut check_all = |exchanges: &[(&str, &str)]| {
        client.send_bytes(&Vec::from_iter(exchanges.iter().flat_map(|&(request, _)| encode(request))));
        exchanges.iter().for_each(|(_, reply)| client.check_next(reply));
    };
    check_all(&[
        ("INCR a", "1"),
        ("INCR a", "2"),
        ("INCR a b", "-ERR wrong number of arguments..."),
        ("INCRBY a", "-ERR wrong number of arguments..."),
        ("OBJECT ENCODING a", r#""int""#),
        ("OBJECT REFCOUNT b", "nil"),
        ("MULTI", "OK"),
        ("INCR a", "QUEUED"),
        ("EXEC", "[3]"),
        ("INCR a", "4"),
    ]);
    check_all(&[
        ("ACL SETUSER default resetkeys ~a", "OK"),
        ("INCR a", "5"),
        ("INCR a", "6"),
        ("INCR b", "-NOPERM..."),
    ]);
}
