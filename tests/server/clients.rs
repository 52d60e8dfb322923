//! `CLIENT`, `MONITOR` and `SLOWLOG`, across cores.

use support::{Launch, Program, Reply, Server, encode, wait_until};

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

#[test]
fn filters_choose_the_clients_that_they_do_in_the_peer_valkey() {
    const FILTERS: &str = "NAME a|NOT-NAME a|NAME ''|DB 2|NOT-DB 2|DB 16|NOT-DB x|LIB-NAME lib|NOT-LIB-NAME lib|LIB-VER 1|\
        NOT-LIB-VER 1|FLAGS N|FLAGS eT|FLAGS eP|NOT-FLAGS P|FLAGS ?|NOT-FLAGS ?|CAPA r|NOT-CAPA r|CAPA x|IP 127.0.0.1|\
        NOT-IP 127.0.0.1|IP 127.0.0|TYPE pubsub|NOT-TYPE pubsub|NOT-TYPE x|USER default|NOT-USER default|NOT-USER x|\
        SKIPME yes|SKIPME x|IDLE 1000|IDLE 0|MAXAGE 1000|NOT-IDLE 1|NOT-LADDR x|NOT-ADDR x|NOT-ID 0|NAME|ID <a> <b> DB 0|\
        NOT-ID <a> <b>|NOT-ID <a> NOT-ID <c>|TYPE normal NOT-NAME me NOT-DB 2";
    let [ours, theirs] = [Server::percore(), Launch::new(Program::Valkey9)].map(|launch| {
        let server = launch.start();
        let set_ups: [(&str, &[&str]); 4] = [
            ("me", &[]),
            ("a", &["SELECT 2", "CLIENT SETINFO LIB-NAME lib", "CLIENT SETINFO LIB-VER 1"]),
            ("b", &["CLIENT NO-EVICT ON", "CLIENT NO-TOUCH ON", "CLIENT CAPA unknown redirect"]),
            ("c", &["SUBSCRIBE channel"]),
        ];
        let mut filters = FILTERS.to_owned();
        let mut clients = set_ups.map(|(name, requests)| {
            let mut client = server.client();
            client.check(["CLIENT", "SETNAME", name], "OK");
            filters = filters.replace(&format!("<{name}>"), &client.call("CLIENT ID").to_string());
            client.run_all(requests);
            client
        });
        let mut list = |filter: &str| {
            let reply = clients[0].call(format!("CLIENT LIST {filter}"));
            let text = if reply.is_error() { return reply.to_string() } else { reply.text() };
            let names = text.split(' ').filter_map(|field| field.strip_prefix("name="));
            names.filter(|name| !name.is_empty()).collect::<Vec<_>>().join(" ")
        };
        let mut lists: Vec<_> = filters.split('|').map(&mut list).collect();
        lists.push(clients[0].call("CLIENT KILL NOT-DB 2 NOT-NAME '' FLAGS e").to_string());
        FILTERS.split('|').chain(["KILL"]).zip(lists).collect::<Vec<_>>()
    });
    for (ours, theirs) in ours.iter().zip(&theirs) {
        assert_eq!(ours, theirs);
    }
}

#[test]
fn a_replica_redirects_the_clients_that_can_follow() {
    let servers = [(); 2].map(|()| Server::percore().set("repl-diskless-sync-delay", 0).start());
    let mut client = servers[1].client();
    client.check(format!("REPLICAOF 127.0.0.1 {}", servers[0].port()), "OK");
    wait_until("the replica is in sync", || client.info("replication").text("master_link_status") == "up");
    client.check("SET key value", "-READONLY...");
    client.check("CLIENT CAPA redirect", "OK");
    let redirection = format!("-REDIRECT 127.0.0.1:{}", servers[0].port());
    client.check("SET key value", &redirection);
    client.check("GET key", &redirection);
    client.check("MULTI", "OK");
    client.check("GET key", &redirection);
    client.check("EXEC", "-EXECABORT...");
    client.check("READONLY", "OK");
    client.check("GET key", "nil");
    client.check("SET key value", &redirection);
    client.check("REPLICAOF NO ONE", "OK");
    client.check("SET key value", "OK");
}

#[test]
fn the_zone_is_named_once_it_is_set() {
    let server = Server::percore().start();
    let mut client = server.resp3_client();
    assert!(!client.call("INFO server").text().contains("availability_zone"));
    client.check("CONFIG SET availability-zone east-1", "OK");
    assert_eq!(client.info("server").text("availability_zone"), "east-1");
    assert_eq!(client.call("HELLO").field("availability_zone").text(), "east-1");
}
