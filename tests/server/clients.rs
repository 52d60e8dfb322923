//! `CLIENT`, `MONITOR` and `SLOWLOG`, across cores.

use support::{Reply, Server, encode, wait_until};

#[test]
fn the_list_shows_every_connection_as_it_is() {
    let server = Server::percore().start();
    let mut admin = server.client();
    for (requests, wanted) in [
        (
            &["CLIENT SETNAME n", "SELECT 2", "CLIENT SETINFO LIB-NAME l"][..],
            &["name=n", "db=2", "lib-name=l", "flags=N"][..],
        ),
        (&["SUBSCRIBE a", "PSUBSCRIBE b"], &["flags=P", "sub=1", "psub=1", "cmd=psubscribe"]),
        (&["WATCH a b", "MULTI", "GET a"], &["flags=x", "multi=1", "watch=2"]),
        (&["HELLO 3", "CLIENT TRACKING ON BCAST", "CLIENT NO-TOUCH ON"], &["flags=tBT", "resp=3", "redir=0"]),
    ] {
        let mut client = server.client();
        let id = client.call("CLIENT ID").integer();
        client.pipeline(requests);
        let line = admin.call(format!("CLIENT LIST ID {id}")).text();
        assert!(wanted.iter().all(|field| line.split(' ').any(|other| other == *field)), "{wanted:?} in {line}");
    }
}

#[test]
fn kill_closes_idle_blocked_and_subscribed_connections() {
    let server = Server::percore().start();
    let mut admin = server.client();
    let mut victims = [(); 3].map(|()| server.client());
    victims[0].check("PING", "PONG");
    victims[1].call("SUBSCRIBE c");
    victims[2].send("BLPOP list 0");
    admin.wait_for_blocked(1);
    admin.check("CLIENT KILL TYPE pubsub", "1");
    admin.check("CLIENT KILL USER default", "2");
    let replies = admin.pipeline(["PUBLISH c x", "RPUSH list x", "LLEN list"]);
    assert_eq!(replies.iter().map(Reply::integer).collect::<Vec<_>>(), [0, 1, 1]);
    victims.iter_mut().for_each(|victim| assert_eq!(victim.read_until_closed(), b""));
    admin.check("CLIENT KILL SKIPME no", "1");
    assert_eq!(admin.read_until_closed(), b"");
}

#[test]
fn a_client_that_was_unblocked_takes_no_element() {
    let server = Server::percore().start();
    let mut admin = server.client();
    let mut waiter = server.client();
    let unblock = format!("CLIENT UNBLOCK {} ERROR", waiter.call("CLIENT ID").integer());
    waiter.send("BLPOP list 0");
    admin.wait_for_blocked(1);
    let replies = admin.pipeline([&unblock, &unblock, "RPUSH list x", "LLEN list"]);
    assert_eq!(replies.iter().map(Reply::integer).collect::<Vec<_>>(), [1, 0, 1, 1]);
    waiter.check_bytes(b"-UNBLOCKED client unblocked via CLIENT UNBLOCK\r\n");
}

#[test]
fn replies_can_be_skipped_in_a_pipeline() {
    let server = Server::percore().start();
    let mut client = server.client();
    let requests =
        ["CLIENT REPLY SKIP", "INCR n", "INCR n", "CLIENT REPLY OFF", "INCR n", "NOSUCH", "CLIENT REPLY ON", "INCR n"];
    client.send_bytes(&requests.map(encode).concat());
    client.check_bytes(b":2\r\n+OK\r\n:4\r\n");
}

#[test]
fn a_pause_of_writes_holds_all_that_could_be_logged() {
    let server = Server::percore().start();
    let mut admin = server.client();
    admin.pipeline(["MULTI", "SET brief x PX 1", "CLIENT PAUSE 600000 WRITE", "EXEC"]);
    let mut writers = ["INCR a", "PUBLISH c x", "EVAL 'return 1' 0", "INCR abandoned"].map(|request| {
        let mut client = server.client();
        client.send(request);
        Some(client)
    });
    admin.wait_for_blocked(4);
    writers[3] = None;
    admin.wait_for_blocked(3);
    admin.check(["EVAL", "#!lua flags=no-writes\nreturn redis.call('exists', 'a')", "0"], "0");
    wait_until("the key has expired", || admin.call("GET brief").is_nil());
    assert_eq!(admin.info("stats").number("expired_keys"), 0);
    admin.check("CLIENT UNPAUSE", "OK");
    assert_eq!(writers.iter_mut().flatten().map(|writer| writer.read().integer()).collect::<Vec<_>>(), [1, 0, 1]);
    admin.check("EXISTS abandoned", "0");
}

#[test]
fn a_pause_of_everything_ends_by_itself() {
    let server = Server::percore().start();
    let replies = server.client().pipeline(["SET brief x PX 100", "CLIENT PAUSE 150", "EXISTS brief"]);
    assert_eq!(replies[2].integer(), 0);
}

#[test]
fn a_monitor_sees_whole_commands_in_order_and_no_secret() {
    let server = Server::percore().start();
    let mut monitor = server.client();
    let mut client = server.client();
    monitor.check("MONITOR", "OK");
    client.pipeline(["MSET a 1 b 2 c \"\\r\\n\"", "CONFIG GET port", "AUTH me secret", "MULTI", "GET a", "EXEC"]);
    client.call(["EVAL", "redis.call('del', 'a')", "0"]);
    for wanted in [
        r#"] "MSET" "a" "1" "b" "2" "c" "\r\n""#,
        r#"] "AUTH" "(redacted)" "(redacted)""#,
        r#"] "MULTI""#,
        r#"] "GET" "a""#,
        r#"] "EXEC""#,
        r#"] "EVAL" "redis.call('del', 'a')" "0""#,
        r#" [0 lua] "del" "a""#,
    ] {
        let line = monitor.read().text();
        assert!(line.ends_with(wanted), "{line} for {wanted}");
    }
    monitor.check("RESET", "RESET");
    client.call("GET a");
    monitor.check("PING", "PONG");
}

#[test]
fn the_slow_log_is_bounded_and_keeps_no_secret() {
    let server = Server::percore().set("slowlog-log-slower-than", 0).set("slowlog-max-len", 4).start();
    let mut client = server.client();
    let long = format!("ECHO {}", "x".repeat(130));
    client.pipeline(["PING", "MSET a 1 b 2", &long, "HELLO 2 AUTH me secret", "CONFIG SET hz 10 requirepass secret"]);
    let entries = client.call("SLOWLOG GET -1");
    let words = |entry: &Reply| entry.items()[3].items().iter().map(Reply::text).collect::<Vec<_>>().join(" ");
    assert_eq!(
        entries.items().iter().map(words).collect::<Vec<_>>(),
        [
            "CONFIG SET hz 10 requirepass (redacted)",
            "HELLO 2 AUTH (redacted) (redacted)",
            &format!("ECHO {}... (2 more bytes)", "x".repeat(128)),
            "MSET a 1 b 2",
        ]
    );
}

#[test]
fn reset_is_answered_while_replies_are_off_but_not_when_it_is_skipped() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.send_bytes(b"CLIENT REPLY SKIP\r\nRESET\r\nPING\r\nCLIENT REPLY OFF\r\nRESET\r\n");
    client.check_bytes(b"+PONG\r\n+RESET\r\n");
}

#[test]
fn switching_replies_in_a_transaction_leaves_its_reply_whole() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.pipeline(["MULTI", "CLIENT REPLY SKIP", "INCR n", "CLIENT REPLY OFF", "INCR n"]);
    client.check("EXEC", "[OK, 1, OK, 2]");
    client.send_bytes(b"INCR n\r\nINCR n\r\n");
    client.check("CLIENT REPLY ON", "OK");
    client.check("INCR n", "5");
}
