//! Messages and keyspace notifications, between clients on different cores.

use std::thread;

use support::{Client, Server, wait_until};

fn subscriber(server: &Server, request: &str) -> Client {
    let mut client = server.client();
    client.call(request);
    client
}

#[test]
fn each_kind_of_subscription_has_its_own_framing_in_both_protocols() {
    let server = Server::percore().start();
    let mut publisher = server.client();
    let mut old = server.client();
    let mut new = server.resp3_client();
    for (client, kind) in [(&mut old, '*'), (&mut new, '>')] {
        client.send("SUBSCRIBE a");
        client.check_bytes(format!("{kind}3\r\n$9\r\nsubscribe\r\n$1\r\na\r\n:1\r\n").as_bytes());
        assert_eq!(client.call("PSUBSCRIBE ?").items()[2].integer(), 2);
        assert_eq!(client.call("SSUBSCRIBE a").items()[2].integer(), 1);
    }
    publisher.check("PUBLISH a x", "4");
    publisher.check("SPUBLISH a y", "2");
    for (client, kind) in [(&mut old, '*'), (&mut new, '>')] {
        client.check_bytes(format!("{kind}3\r\n$7\r\nmessage\r\n$1\r\na\r\n$1\r\nx\r\n").as_bytes());
        client.check_bytes(format!("{kind}4\r\n$8\r\npmessage\r\n$1\r\n?\r\n$1\r\na\r\n$1\r\nx\r\n").as_bytes());
        client.check_bytes(format!("{kind}3\r\n$8\r\nsmessage\r\n$1\r\na\r\n$1\r\ny\r\n").as_bytes());
    }
    assert!(old.call("GET k").is_error());
    new.check("GET k", "nil");
    old.check("RESET", "RESET");
    publisher.check("PUBSUB NUMSUB a", r#"["a", 1]"#);
    drop(new);
    wait_until("the last subscriber has gone", || publisher.call("PUBSUB NUMPAT").integer() == 0);
    publisher.check("PUBSUB SHARDCHANNELS", "[]");
}

#[test]
fn all_subscribers_hear_one_order_which_keeps_each_publishers() {
    const PUBLISHERS: usize = 3;
    const MESSAGES: usize = 1000;
    let server = Server::percore().start();
    let subscribers: Vec<_> = (0..3).map(|_| subscriber(&server, "PSUBSCRIBE *")).collect();
    thread::scope(|scope| {
        for publisher in 0..PUBLISHERS {
            let mut client = server.client();
            let messages = (0..MESSAGES).map(move |number| format!("PUBLISH c{} {publisher}:{number}", number % 7));
            scope.spawn(move || client.pipeline(messages));
        }
    });
    let hear = |mut client: Client| (0..PUBLISHERS * MESSAGES).map(|_| client.read().items()[3].text()).collect();
    let heard: Vec<Vec<String>> = subscribers.into_iter().map(hear).collect();
    assert!(heard.iter().all(|order| *order == heard[0]));
    for publisher in 0..PUBLISHERS {
        let own = heard[0].iter().filter_map(|message| message.strip_prefix(&format!("{publisher}:")));
        assert!(own.map(|number| number.parse::<usize>().unwrap()).eq(0..MESSAGES));
    }
}

#[test]
fn messages_come_only_between_the_two_confirmations() {
    let server = Server::percore().start();
    let mut publisher = server.client();
    let mut client = server.client();
    let listening = thread::spawn(move || {
        let mut heard = 0;
        for _ in 0..300 {
            client.check("SUBSCRIBE c", r#"["subscribe", "c", 1]"#);
            client.send("UNSUBSCRIBE c");
            heard +=
                std::iter::repeat_with(|| client.read()).take_while(|push| push.items()[0].text() == "message").count();
            client.check("PING", "PONG");
        }
        heard
    });
    let mut reached = 0;
    while !listening.is_finished() {
        reached += publisher.pipeline(["PUBLISH c x"; 10]).iter().map(|count| count.integer() as usize).sum::<usize>();
    }
    assert_eq!(listening.join().unwrap(), reached);
}

#[test]
fn notifications_and_messages_keep_the_order_of_a_pipeline_over_shards() {
    let server = Server::percore().set("notify-keyspace-events", "K$").start();
    let mut listener = subscriber(&server, "PSUBSCRIBE __keyspace@0__:*");
    let request = |number| match number % 50 {
        49 => format!("PUBLISH __keyspace@0__:{number} set"),
        _ => format!("SET {number} x"),
    };
    let mut writer = server.client();
    writer.pipeline((0..200).map(request));
    writer.check("MSET 200 x 201 x 202 x 203 x", "OK");
    for number in 0..204 {
        listener.check_next(&format!(r#"["pmessage", "__keyspace@0__:*", "__keyspace@0__:{number}", "set"]"#));
    }
}

#[test]
fn a_key_that_nobody_reads_is_announced_when_it_expires() {
    let server = Server::percore().set("notify-keyspace-events", "Ex").start();
    let mut listener = subscriber(&server, "SUBSCRIBE __keyevent@3__:expired");
    server.client().pipeline(["SELECT 3", "SET k v PX 1"]);
    listener.check_next(r#"["message", "__keyevent@3__:expired", "k"]"#);
}

#[test]
fn confirmations_and_messages_pass_while_replies_are_off() {
    let server = Server::percore().start();
    let mut client = server.resp3_client();
    ["CLIENT REPLY OFF", "PING", "SUBSCRIBE c", "PUBLISH c own"].into_iter().for_each(|request| client.send(request));
    assert_eq!(client.read().items()[0].text(), "subscribe");
    assert_eq!(client.read().items()[2].text(), "own");
    client.check("CLIENT REPLY ON", "OK");
}

#[test]
fn a_subscriber_that_does_not_read_is_closed_at_its_limit() {
    let server = Server::percore().set("client-output-buffer-limit", "pubsub 200000 0 0").start();
    let _deaf = subscriber(&server, "SUBSCRIBE c");
    let mut publisher = server.client();
    let message = "x".repeat(100_000);
    wait_until("the subscriber is closed", || publisher.call(["PUBLISH", "c", &message]).integer() == 0);
    assert_eq!(publisher.info("stats").number("client_output_buffer_limit_disconnections"), 1);
}

#[test]
fn a_subscriber_that_loses_its_channel_is_closed() {
    let server = Server::percore().start();
    let mut admin = server.client();
    admin.check("ACL SETUSER u on nopass +@all &a &b", "OK");
    let [mut loser, mut keeper] = ["a", "b"].map(|channel| {
        let mut client = server.client();
        client.pipeline(["AUTH u x", &format!("SUBSCRIBE {channel}")]);
        client
    });
    admin.check("ACL SETUSER u resetchannels &b", "OK");
    admin.check("PUBLISH a x", "0");
    admin.check("PUBLISH b x", "1");
    assert_eq!(loser.read_until_closed(), b"");
    keeper.check_next(r#"["message", "b", "x"]"#);
}

#[test]
fn messages_and_subscriptions_hold_no_two_shards_together_but_patterns_do() {
    let server = Server::percore().shards(7).start();
    let mut client = server.client();
    let joint_rounds = |client: &mut Client| client.info("percore").number("joint_rounds");
    let before = joint_rounds(&mut client);
    let mut stays = subscriber(&server, "SUBSCRIBE news");
    let leaves = subscriber(&server, "SUBSCRIBE news");
    let replies = client.pipeline(["SET a 1", "PUBLISH news x", "SET b 1", "PUBLISH other y", "SPUBLISH news z"]);
    assert_eq!([1, 3, 4].map(|index| replies[index].integer()), [2, 0, 0]);
    stays.check_next(r#"["message", "news", "x"]"#);
    stays.check("UNSUBSCRIBE", r#"["unsubscribe", "news", 0]"#);
    drop(leaves);
    wait_until("the subscriber has gone", || client.call("PUBLISH news x").integer() == 0);
    assert_eq!(joint_rounds(&mut client), before);
    stays.call("PSUBSCRIBE *");
    assert_eq!(joint_rounds(&mut client), before + 1);
}

#[test]
fn a_pipeline_keeps_the_order_of_its_messages_across_shards_and_pieces() {
    let server = Server::percore().shards(16).start();
    let mut listener = subscriber(&server, "PSUBSCRIBE *");
    let mut publisher = server.client();
    let requests = (0..2000).map(|number| match number % 20 {
        10 => vec!["COPY a b REPLACE".to_owned(), format!("PUBLISH c{number} {number}")],
        15 => vec!["MULTI".to_owned(), "COPY b a".to_owned(), format!("PUBLISH c{number} {number}"), "EXEC".to_owned()],
        _ => vec![format!("PUBLISH c{number} {number}")],
    });
    publisher.run_all(requests.flatten());
    for number in 0..2000 {
        assert_eq!(listener.read().items()[3].integer(), number);
    }
}

#[test]
fn a_message_is_counted_if_and_only_if_it_is_heard() {
    let server = Server::percore().shards(7).start();
    let mut publisher = server.client();
    let mut listener = server.client();
    let mut counted = Vec::new();
    let heard = thread::scope(|scope| {
        let listening = scope.spawn(move || {
            let mut heard = Vec::new();
            let ways =
                [["SUBSCRIBE news", "UNSUBSCRIBE"], ["PSUBSCRIBE n*", "PUNSUBSCRIBE"], ["SUBSCRIBE news", "RESET"]];
            for [start, end] in ways.into_iter().cycle().take(150) {
                listener.call(start);
                let mut reply = listener.read();
                listener.send(end);
                while reply.to_string().contains("message") {
                    heard.push(reply.items().last().unwrap().integer());
                    reply = listener.read();
                }
            }
            heard
        });
        for number in (0..).take_while(|_| !listening.is_finished()) {
            if publisher.call(format!("PUBLISH news {number}")).integer() == 1 {
                counted.push(number);
            }
        }
        listening.join().unwrap()
    });
    assert_eq!(heard, counted);
}

#[test]
fn a_subscriber_that_is_killed_is_not_counted_by_the_next_command() {
    let server = Server::percore().shards(7).start();
    let _subscribers = ["SUBSCRIBE a", "PSUBSCRIBE *", "SSUBSCRIBE b"].map(|request| subscriber(&server, request));
    let requests = ["PUBLISH a x", "SPUBLISH b x", "CLIENT KILL TYPE pubsub", "PUBLISH a x", "SPUBLISH b x"];
    let replies = server.client().pipeline(requests);
    assert_eq!(replies.iter().map(|reply| reply.integer()).collect::<Vec<_>>(), [2, 1, 3, 0, 0]);
}

#[test]
fn a_script_publishes_under_its_own_hash_tag_without_other_shards() {
    let server = Server::percore().shards(7).start();
    let mut client = server.client();
    let source = "redis.call('INCR', KEYS[1]) return redis.call('PUBLISH', ARGV[1], ARGV[2])";
    let digest = client.call(["SCRIPT", "LOAD", source]).text();
    let mut publish = |channel: &str, message: &str| {
        let before = client.info("percore").number("joint_rounds");
        let receivers = client.call(["EVALSHA", &digest, "1", "lock", channel, message]).integer();
        (receivers, client.info("percore").number("joint_rounds") - before)
    };
    assert_eq!(publish("{lock}", "unheard"), (0, 0));
    let mut listener = subscriber(&server, "SUBSCRIBE {lock}");
    // The first time that it is heard, it is run again with everything.
    assert_eq!(publish("{lock}", "first"), (1, 1));
    assert_eq!(publish("{lock}", "second"), (1, 0));
    listener.check_next(r#"["message", "{lock}", "first"]"#);
    listener.check_next(r#"["message", "{lock}", "second"]"#);
    listener.call("SUBSCRIBE elsewhere");
    assert_eq!(publish("elsewhere", "third"), (1, 1));
    listener.check_next(r#"["message", "elsewhere", "third"]"#);
    client.check("GET lock", r#""4""#);
}

#[test]
fn the_message_of_a_script_that_is_undone_is_sent_once() {
    let server = Server::percore().shards(7).start();
    let mut client = server.client();
    let mut listener = subscriber(&server, "SUBSCRIBE {lock}");
    let source = "redis.call('PUBLISH', '{lock}', ARGV[1]) return redis.call('INCR', ARGV[1])";
    for key in ["{lock}a", "{lock}b", "elsewhere", "{lock}c"] {
        client.check(["EVAL", source, "1", "lock", key], "1");
        assert_eq!(listener.read().items()[2].text(), key);
    }
    // Once when its message is first heard, and once for the key elsewhere.
    assert_eq!(client.info("percore").number("script_reruns"), 2);
}

#[test]
fn the_fields_of_a_hash_are_announced_as_by_the_peer_redis() {
    for letters in ["KEhSTIV", "hS", "gSTIV"] {
        let [ours, theirs] = [Server::percore(), Server::redis()].map(|launch| {
            let server = launch.set("notify-keyspace-events", letters).start();
            let mut listener = subscriber(&server, "PSUBSCRIBE *");
            let mut client = server.client();
            client.run_all([
                "HSET user name Ann age 30 '' empty a,b c",
                "HSETNX user name Bea",
                "HINCRBY user age 1",
                "HINCRBYFLOAT user weight 1.5",
                "HEXPIRE user 1000 FIELDS 2 age absent",
                "HPERSIST user FIELDS 2 name age",
                "HSETEX user EX 1000 FIELDS 1 token x",
                "HGETEX user EXAT 1 FIELDS 2 token absent",
                "HGETDEL user FIELDS 2 absent weight",
                "HDEL user absent name name",
            ]);
            client.check(["HSET", "two\nlines", "field", "value"], "1");
            client.check("HPEXPIRE user 20 FIELDS 1 age", "[1]");
            wait_until("the field has expired", || client.call("HLEN user").integer() == 2);
            client.check("PUBLISH end ''", "1");
            let messages = std::iter::repeat_with(|| listener.read());
            messages.take_while(|message| message.items()[2].text() != "end").collect::<Vec<_>>()
        });
        assert_eq!(ours, theirs, "{letters}");
        assert_eq!(ours.is_empty(), !letters.contains('h'));
    }
}

#[test]
fn a_last_field_that_has_expired_goes_with_the_events_of_the_peer_redis() {
    let [ours, theirs] = [Server::percore(), Server::redis()].map(|launch| {
        let server = launch.set("notify-keyspace-events", "KAn").set("enable-debug-command", "yes").start();
        let mut listener = subscriber(&server, "PSUBSCRIBE *");
        let mut client = server.client();
        client.check("DEBUG SET-ACTIVE-EXPIRE 0", "OK");
        for request in ["HGET k f", "HMGET k f", "HSETEX k FXX FIELDS 1 f v", "HSETEX k FNX FIELDS 1 f v"] {
            client.check("HSETEX k PX 20 FIELDS 1 f v", "1");
            wait_until("the field has expired", || client.call("HPTTL k FIELDS 1 f").items()[0].integer() == -2);
            // A field lives through the millisecond in which it has no time left.
            client.check("DEBUG SLEEP 0.002", "OK");
            client.run_all([request]);
        }
        client.check("PUBLISH end ''", "1");
        let messages = std::iter::repeat_with(|| listener.read().items()[3].text());
        messages.take_while(|event| !event.is_empty()).collect::<Vec<_>>()
    });
    assert_eq!(ours, theirs);
}
