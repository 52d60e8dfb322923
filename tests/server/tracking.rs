//! Client-side caching.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use support::{Client, Reply, Server, encode, wait_until};

fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.resp3_client();
    client.check(format!("CLIENT TRACKING ON {options}"), "OK");
    client
}

/// The keys that have been invalidated so far, in order.
fn invalidated(client: &mut Client) -> Vec<String> {
    client.send("PING");
    let pushes = std::iter::repeat_with(|| client.read()).take_while(|reply| matches!(reply, Reply::Push(_)));
    pushes.flat_map(|push| push.items()[1].items().iter().map(Reply::text).collect::<Vec<_>>()).collect()
}

/// A client that keeps each value until it is told not to.
struct Cache {
    client: Client,
    values: HashMap<String, i64>,
}

impl Cache {
    fn next_reply(&mut self) -> Reply {
        loop {
            match self.client.read() {
                Reply::Push(push) => push[1].items().iter().for_each(|key| _ = self.values.remove(&key.text())),
                reply => return reply,
            }
        }
    }

    fn fill(&mut self, keys: &[String]) {
        let missing: Vec<_> = keys.iter().filter(|key| !self.values.contains_key(*key)).collect();
        self.client.send_bytes(&missing.iter().flat_map(|key| encode(["GET", key])).collect::<Vec<_>>());
        for key in missing {
            let value = self.next_reply().text().parse().unwrap();
            self.values.insert(key.clone(), value);
        }
    }

    fn catch_up(&mut self) {
        self.client.send("PING");
        self.next_reply();
    }
}

/// The values only grow. So a cache that has caught up holds none that is below what was read just before that.
#[test]
fn a_cache_never_keeps_a_stale_value() {
    let server = Server::percore().set("tracking-table-max-keys", 10).start();
    let keys: Vec<String> = (0..12).map(|number| format!("k{number}")).collect();
    server.client().pipeline(keys.iter().map(|key| format!("SET {key} 0")));
    let is_done = AtomicBool::new(false);
    let write = |mut client: Client| {
        while !is_done.load(Ordering::Relaxed) {
            let [a, b] = [(); 2].map(|()| fastrand::choice(&keys).unwrap());
            match fastrand::u8(..3) {
                0 => client.pipeline([format!("INCR {a}")]),
                1 => client.pipeline(["MULTI", &format!("INCR {a}"), &format!("INCR {b}"), "EXEC"]),
                _ => client.pipeline([["EVAL", "redis.call('incr', ARGV[1])", "0", a]]),
            };
        }
    };
    let read = |mut cache: Cache, mut witness: Client| {
        for _ in 0..150 {
            cache.fill(&keys);
            let truth = witness.call(format!("MGET {}", keys.join(" ")));
            cache.catch_up();
            for (key, truth) in keys.iter().zip(truth.items()) {
                let truth: i64 = truth.text().parse().unwrap();
                assert!(cache.values.get(key).is_none_or(|&kept| kept >= truth), "{key} is stale");
            }
        }
        cache
    };
    thread::scope(|scope| {
        for client in [server.client(), server.client()] {
            scope.spawn(|| write(client));
        }
        let readers = ["", "", "BCAST PREFIX k"].map(|options| {
            let cache = Cache { client: tracker(&server, options), values: HashMap::new() };
            let witness = server.client();
            scope.spawn(|| read(cache, witness))
        });
        let caches = readers.map(|reader| reader.join());
        is_done.store(true, Ordering::Relaxed);
        for cache in caches {
            let mut cache = cache.expect("no value is stale");
            wait_until("the cache does keep values once the writes end", || {
                cache.fill(&keys);
                cache.catch_up();
                !cache.values.is_empty()
            });
        }
    });
}

#[test]
fn an_invalidation_does_not_overtake_the_reply_to_a_blocked_read() {
    let server = Server::percore().start();
    let mut cache = tracker(&server, "");
    let mut writer = server.client();
    cache.send("XREAD BLOCK 0 STREAMS s $");
    writer.wait_for_blocked(1);
    writer.pipeline(["XADD s 1 f v", "XADD s 2 f v"]);
    let before_reply = std::iter::repeat_with(|| cache.read()).take_while(|reply| matches!(reply, Reply::Push(_)));
    assert_eq!(before_reply.count(), 1);
    assert_eq!(invalidated(&mut cache), ["s"]);
}

#[test]
fn each_mode_picks_its_keys() {
    let server = Server::percore().start();
    let mut writer = server.client();
    for (options, requests, wanted) in [
        ("", &["MGET a b", "STRLEN c", "GETDEL d"][..], &["a", "b", "c"][..]),
        ("", &["EVAL_RO \"return redis.call('get', 'b')\" 1 a"], &["b"]),
        ("OPTIN", &["GET a", "CLIENT CACHING YES", "GET b", "GET c"], &["b"]),
        ("OPTIN", &["CLIENT CACHING YES", "MULTI", "GET a", "GET b", "EXEC", "GET c"], &["a", "b"]),
        ("OPTOUT", &["GET a", "CLIENT CACHING NO", "GET b", "GET c"], &["a", "c"]),
        ("NOLOOP", &["MGET a b", "SET a own"], &["b"]),
        ("BCAST PREFIX c PREFIX d NOLOOP", &["GET a", "SET cc own"], &["c", "d"]),
        ("", &["GET a", "CLIENT TRACKING OFF"], &[]),
    ] {
        let mut cache = tracker(&server, options);
        assert!(!cache.pipeline(requests).iter().any(Reply::is_error));
        writer.check("MSET a 1 b 1 c 1 d 1", "OK");
        assert_eq!(invalidated(&mut cache), wanted, "{options} {requests:?}");
    }
}

#[test]
fn invalidations_are_redirected_until_their_receiver_goes() {
    let server = Server::percore().start();
    let mut receiver = server.client();
    let mut writer = server.client();
    let id = receiver.call("CLIENT ID").integer();
    receiver.call("SUBSCRIBE __redis__:invalidate");
    let mut cache = tracker(&server, &format!("REDIRECT {id}"));
    cache.check("GET a", "nil");
    writer.pipeline(["SET a 1", "FLUSHALL"]);
    receiver.check_next(r#"["message", "__redis__:invalidate", ["a"]]"#);
    receiver.check_next(r#"["message", "__redis__:invalidate", nil]"#);
    receiver.check("QUIT", "OK");
    cache.check("GET a", "nil");
    writer.check("SET a 2", "OK");
    assert_eq!(cache.read().items()[0].text(), "tracking-redir-broken");
}

#[test]
fn the_table_is_bounded_and_is_freed_after_the_last_cache() {
    let server = Server::percore().set("tracking-table-max-keys", 5).start();
    let mut cache = tracker(&server, "");
    let mut admin = server.client();
    cache.call("MGET a b c d e f g h");
    assert_eq!(invalidated(&mut cache).len(), 3);
    admin.check("CONFIG SET tracking-table-max-keys 1", "OK");
    assert_eq!(invalidated(&mut cache).len(), 4);
    assert_eq!(admin.info("stats").number("tracking_total_keys"), 1);
    drop(cache);
    wait_until("the table is empty", || admin.info("stats").number("tracking_total_items") == 0);
}

#[test]
fn a_broadcast_names_only_the_keys_that_its_user_may_read() {
    let server = Server::percore().start();
    let mut writer = server.client();
    writer.check("ACL SETUSER tenant on >word +@all ~own:* %W~drop:* (+get %R~shared:*)", "OK");
    let mut admin = tracker(&server, "BCAST");
    let mut tenant = tracker(&server, "BCAST");
    tenant.check("AUTH tenant word", "OK");
    let mut write = |requests: &[&str]| {
        writer.run_all(requests.iter().copied());
        writer.run_all(["MULTI", "MSET drop:1 v own:1 v secret v shared:1 v", "EXEC"]);
    };
    write(&[]);
    assert_eq!(invalidated(&mut admin), ["drop:1", "own:1", "secret", "shared:1"]);
    assert_eq!(invalidated(&mut tenant), ["own:1", "shared:1"]);
    write(&["ACL SETUSER tenant clearselectors resetkeys ~secret"]);
    assert_eq!(invalidated(&mut tenant), ["secret"]);
    write(&["ACL SETUSER tenant allkeys db=0", "SELECT 1", "SET elsewhere v", "SELECT 0"]);
    assert_eq!(invalidated(&mut tenant), ["drop:1", "own:1", "secret", "shared:1"]);
    write(&["ACL SETUSER tenant resetkeys"]);
    tenant.check("PING", "PONG");
}
