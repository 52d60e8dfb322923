//! `cluster-proxy-port`, with a client that knows nothing of clusters.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use support::{Authority, Client, Port, Program, Reply, Server, wait_until};

use crate::rig::{NODE_TIMEOUT_MS, ask, form, id, is_master, is_up, node, order, settle};

/// A cluster with a proxy on its third node. The tags b and f are on the first node, c on the second, a on the third.
struct JobContext {
    servers: Vec<Server>,
    port: Port,
}

impl JobContext {
    /// The second master is a Redis. No node is suspected however slow the machine.
    fn start(nodes: usize) -> JobContext {
        let port = Port::reserve();
        let launch = |index| {
            let launch = match index {
                1 => node(Program::Redis8),
                2 => node(Program::Percore).set("cluster-proxy-port", port.number).set("cluster-proxy-threads", 2),
                _ => node(Program::Percore),
            };
            launch.set("cluster-node-timeout", 60_000).set("cluster-ping-interval", 100)
        };
        JobContext { servers: form((0..nodes).map(launch)), port }
    }

    fn client(&self) -> Client {
        Client::connect((Ipv4Addr::LOCALHOST, self.port.number)).unwrap()
    }

    fn figure(&self, name: &str) -> u64 {
        self.servers[2].client().info("proxy").number(name)
    }

    fn open_slot(&self, slot: u16, from: usize, to: usize) {
        order(&self.servers[to], format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(&self.servers[from])));
        order(&self.servers[from], format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(&self.servers[to])));
    }

    /// Moves the keys one at a time, and then the slot.
    fn empty_slot(&self, slot: u16, from: usize, to: usize) {
        let mut source = self.servers[from].client();
        let target = &self.servers[to];
        while let [key] = source.call(format!("CLUSTER GETKEYSINSLOT {slot} 1")).items() {
            assert!(!source.call(format!("MIGRATE 127.0.0.1 {} {} 0 60000", target.port(), key.text())).is_error());
        }
        for server in [target, &self.servers[from]] {
            order(server, format!("CLUSTER SETSLOT {slot} NODE {}", id(target)));
        }
    }
}

fn texts(replies: Vec<Reply>) -> Vec<String> {
    replies.iter().map(Reply::to_string).collect()
}

#[test]
fn it_answers_as_one_server_would_or_says_why_not() {
    const SCRIPT: &str = "\"return redis.call('incr', KEYS[1])\"";
    const DIGEST: &str = "2bab3b661081db58bd2341920e0ba7cf5dc77b25";
    let site = JobContext::start(3);
    let plain = Server::redis().start();
    let requests = format!(
        "FLUSHALL ; PING ; PING a ; PING a b ; ECHO a ; SELECT 0 ; SELECT x ; NOSUCH a ; GET ; AUTH x ; HELLO 4 ; \
         MSET a 1 b 2 c 3 {{b}}2 4 ; MSET a 1 b ; MGET c nothing a {{b}}2 b a ; EXISTS a b c a d ; TOUCH a b ; DBSIZE ; \
         KEYS c* ; DEL a c d ; UNLINK b d ; HSET c f v ; HGETALL c ; ZADD a 1.5 m ; ZSCORE a m ; INCR c ; GET b ; \
         RENAME {{b}}2 b ; XADD s 1-1 f v ; XREAD STREAMS s 0 ; BLPOP l 0.01 ; RPUSH l x ; BLPOP l 0 ; PUBLISH c m ; \
         EVALSHA {DIGEST} 1 n ; SCRIPT EXISTS {DIGEST} ; SCRIPT LOAD {SCRIPT} ; SCRIPT EXISTS {DIGEST} 0 ; \
         EVALSHA {DIGEST} 1 {{a}}n ; EVALSHA {DIGEST} 1 {{b}}n ; EVALSHA {DIGEST} 1 {{c}}n ; EVAL 'return 1' 0 ; \
         SCRIPT FLUSH ; MULTI ; INCR b ; PING ; LPUSH b x ; MULTI ; WATCH b ; EXEC ; MULTI ; EXEC ; EXEC ; DISCARD ; \
         MULTI ; INCR b ; GET ; EXEC ; MULTI ; INCR b ; DISCARD ; WATCH b ; MULTI ; INCR b ; EXEC ; WATCH b ; INCR b ; \
         MULTI ; INCR b ; EXEC ; WATCH b ; INCR b ; UNWATCH ; MULTI ; INCR b ; EXEC ; CLIENT SETNAME me ; \
         CLIENT GETNAME ; CLIENT SETINFO LIB-NAME x ; ACL WHOAMI ; RESET ; CLIENT GETNAME ; HGETALL c ; QUIT"
    );
    for version in ["2", "3"] {
        let [ours, theirs] = [site.client(), plain.client()].map(|mut client| {
            assert_eq!(client.call(["HELLO", version]).field("mode").text(), "standalone");
            let replies = client.pipeline(requests.split(" ; "));
            assert_eq!(client.read_until_closed(), b"");
            requests.split(" ; ").zip(replies).collect::<Vec<_>>()
        });
        ours.iter().zip(&theirs).for_each(|(ours, theirs)| assert_eq!(ours, theirs));
    }

    let mut client = site.client();
    for request in [
        "PUBSUB CHANNELS",
        "CONFIG SET timeout 1",
        "CLIENT TRACKING ON",
        "MONITOR",
        "CLIENT REPLY OFF",
        "ASKING",
        "WAIT 0 0",
    ] {
        assert!(client.call(request).to_string().contains("is not available on the proxy port"), "{request}");
    }
    client.check("SELECT 1", "-ERR SELECT is not allowed in cluster mode");
    client.check("MSETNX a 1 b 2", "-CROSSSLOT...");
    for second in ["SET c 1", "FLUSHALL", "SELECT 0"] {
        let replies = texts(client.pipeline(["MULTI", "SET f 1", second, "EXEC", "EXISTS f"]));
        assert!(replies[2].starts_with('-') && replies[3].starts_with("-EXECABORT") && replies[4] == "0");
    }
    client.send_bytes(b"GET b\r\n*1\r\n$x\r\n");
    assert_eq!(client.read_until_closed(), b"$1\r\n9\r\n-ERR Protocol error: invalid bulk length\r\n");

    let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, site.port.number)).unwrap();
    socket.write_all(b"INCR b\r\n").and_then(|()| socket.shutdown(Shutdown::Write)).unwrap();
    let mut heard = String::new();
    socket.read_to_string(&mut heard).unwrap();
    assert_eq!(heard, ":10\r\n");

    let mut crowd: Vec<_> = (0..40).map(|_| site.client()).collect();
    let accepted = || site.servers[0].client().info("stats").number("total_connections_received");
    let before = accepted();
    crowd.iter_mut().for_each(|client| client.check("GET b", r#""10""#));
    assert!(accepted() <= before + 3, "clients share a link for each thread");
}

#[test]
fn a_client_is_the_same_user_on_every_node() {
    let site = JobContext::start(3);
    let mut admins: Vec<_> = site.servers.iter().map(Server::client).collect();
    for admin in &mut admins {
        admin.check("ACL SETUSER app on >secret +@all ~a* ~b* ~c*", "OK");
        admin.check("CONFIG SET requirepass open-sesame", "OK");
    }
    admins[0].check("ACL SETUSER app -incr", "OK");
    admins[1].check("ACL SETUSER app resetpass >other", "OK");
    let mut app = site.client();
    let mut root = site.client();
    let mut stranger = site.client();
    for request in ["GET a", "PING", "MULTI", "HELLO 3"] {
        stranger.check(request, "-NOAUTH...");
    }
    stranger.check("AUTH app wrong", "-WRONGPASS...");
    assert_eq!(admins[2].call("ACL LOG").items()[0].field("username").text(), "app");
    stranger.send_bytes(b"*11\r\n");
    assert_eq!(stranger.read_until_closed(), b"-ERR Protocol error: unauthenticated multibulk length\r\n");

    assert_eq!(texts(root.pipeline(["AUTH open-sesame", "INCR b", "INCR c"])), ["OK", "1", "1"]);
    app.call("HELLO 3 AUTH app secret");
    app.check("ACL WHOAMI", r#""app""#);
    app.check("MSET a 1 f 1", "-NOPERM No permissions to access a key");
    app.check("INCR a", "1");
    app.check("INCR b", "-NOPERM User app has no permissions to run the 'incr' command");
    let replies = texts(app.pipeline(["MULTI", "DEL b", "INCR b", "EXEC", "GET b"]));
    assert!(replies[3].starts_with("-EXECABORT Transaction discarded because of: NOPERM") && replies[4] == r#""1""#);
    assert!(app.call("INCR c").to_string().contains("refuses the proxy: WRONGPASS"));
    root.check("GET c", r#""1""#);
    assert!(texts(root.pipeline(["RESET", "GET c"]))[1].starts_with("-NOAUTH"));
    admins[2].check("ACL DELUSER app", "1");
    assert_eq!(app.read_until_closed(), b"");
}

#[test]
#[ignore = "scripts/test cluster"]
fn waits_and_watches_follow_their_slot() {
    let site = JobContext::start(3);
    let [mut waiter, mut quitter, mut watcher, mut client] = [(); 4].map(|()| site.client());
    waiter.send_bytes(b"BLPOP {b}jobs 0\r\nINCR a\r\n");
    quitter.send("BLPOP {b}jobs 0");
    site.servers[0].client().wait_for_blocked(2);
    client.check("MSET b 1 a 10", "OK");
    drop(quitter);
    site.servers[0].client().wait_for_blocked(1);
    assert_eq!(texts(watcher.pipeline(["WATCH b", "MULTI", "INCR b"])), ["OK", "OK", "QUEUED"]);

    site.open_slot(3300, 0, 1);
    let replies = client.pipeline(["WATCH {b}new", "MULTI", "INCR {b}new", "EXEC", "MULTI", "INCR {b}new", "EXEC"]);
    assert_eq!([replies[3].to_string(), replies[6].to_string()], ["[1]", "[2]"]);
    client.send("MGET b {b}new");
    site.empty_slot(3300, 0, 1);
    client.check_next(r#"["1", "2"]"#);
    assert!(watcher.call("EXEC").is_nil());
    site.servers[1].client().wait_for_blocked(1);
    client.check("RPUSH {b}jobs work", "1");
    waiter.check_next(r#"["{b}jobs", "work"]"#);
    waiter.check_next("11");
    assert!(site.figure("proxy_redirections") > 0);
}

/// Runs `events` while clients keep deep pipelines going, whose every reply says whether all before it ran once.
fn under_load(site: &JobContext, events: impl FnOnce()) {
    let is_over = AtomicBool::new(false);
    let count = |worker: usize| {
        let mut client = site.client();
        let mut total = 0;
        let x = format!("{{b}}{worker}:x");
        let y = format!("{{b}}{worker}:y");
        while !is_over.load(Ordering::Relaxed) || total == 0 {
            // A key that is deleted is made again on the importing node, so its commands change nodes in mid-pipeline.
            let step = |n| [format!("INCR {x}"), format!("SET {y} {n}"), format!("MGET {x} c"), format!("GETDEL {y}")];
            let replies = texts(client.pipeline((total + 1..=total + 20).flat_map(step)));
            for replies in replies.chunks(4) {
                total += 1;
                assert_eq!(
                    replies,
                    [format!("{total}"), "OK".into(), format!(r#"["{total}", nil]"#), format!(r#""{total}""#)]
                );
            }
        }
    };
    thread::scope(|scope| {
        (0..3).for_each(|worker| _ = scope.spawn(move || count(worker)));
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(events));
        is_over.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

#[test]
#[ignore = "scripts/test cluster"]
fn pipelines_keep_their_order_through_resharding_and_a_handover() {
    let site = JobContext::start(4);
    let progress = || {
        let before = site.figure("proxy_requests");
        wait_until("the clients get on", || site.figure("proxy_requests") > before + 500);
    };
    under_load(&site, || {
        for (from, to) in [(0, 1), (1, 2), (2, 0)] {
            progress();
            site.open_slot(3300, from, to);
            progress();
            site.empty_slot(3300, from, to);
            settle(&site.servers);
        }
        // A handover that has not finished in five seconds is called off.
        let mut next_try = Instant::now();
        wait_until("the replica has taken over", || {
            if Instant::now() >= next_try {
                ask(&site.servers[3], "CLUSTER FAILOVER");
                next_try = Instant::now() + Duration::from_secs(10);
            }
            is_master(&site.servers[3])
        });
        progress();
    });
    assert!(site.figure("proxy_redirections") > 0);
    assert_eq!(site.figure("proxy_failures"), 0);
}

#[test]
#[ignore = "scripts/test cluster"]
fn commands_wait_out_the_failover_of_a_master_that_hangs() {
    let mut site = JobContext::start(4);
    order(&site.servers[2], "CONFIG SET cluster-proxy-timeout 120000");
    assert_eq!(texts(site.servers[0].client().pipeline(["SET b 1", "WAIT 1 0"])), ["OK", "1"]);
    let mut waiter = site.client();
    let mut client = site.client();
    let mut subscriber = site.client();
    subscriber.check("SSUBSCRIBE b", r#"["ssubscribe", "b", 1]"#);
    waiter.send("BLPOP {b}jobs 0");
    site.servers[0].client().wait_for_blocked(1);
    client.check("GET b", r#""1""#);
    site.servers.iter().for_each(|server| order(server, format!("CONFIG SET cluster-node-timeout {NODE_TIMEOUT_MS}")));
    site.servers[0].freeze();
    client.check("GET b", r#""1""#);
    client.check("INCR b", "2");
    wait_until("the subscription has followed", || client.call("SPUBLISH b after").integer() == 1);
    subscriber.check_next(r#"["smessage", "b", "after"]"#);
    assert!(waiter.read().to_string().ends_with("may or may not have run"));
}

#[test]
#[ignore = "scripts/test cluster"]
fn every_buffer_and_wait_has_an_end() {
    let mut site = JobContext::start(3);
    let mut admin = site.servers[2].client();
    let mut client = site.client();
    client.check(["SET", "b", &"x".repeat(1 << 20)], "OK");
    client.send_bytes(&b"GET b\r\n".repeat(100));
    wait_until("replies pile up", || site.figure("proxy_buffer_bytes") >= 16 << 20);
    site.client().check("STRLEN b", "1048576");
    assert!(site.figure("proxy_buffer_bytes") < 48 << 20);
    (0..100).for_each(|_| assert_eq!(client.read().bytes().len(), 1 << 20));
    wait_until("the buffers are given back", || site.figure("proxy_buffer_bytes") < 1 << 20);

    admin.check("CONFIG SET client-output-buffer-limit 'normal 4mb 0 0' client-query-buffer-limit 1mb", "OK");
    client.send_bytes(&b"GET b\r\n".repeat(100));
    let _ = site.client().try_call(["SET", "b", &"x".repeat(4 << 20)]);
    wait_until("both are closed", || site.figure("proxy_limit_disconnections") == 2);
    wait_until("none is left", || site.figure("proxy_clients") == 0);

    admin.check("CONFIG SET maxclients 20", "OK");
    let mut crowd: Vec<_> = (0..20).map(|_| site.client()).collect();
    crowd.iter_mut().for_each(|client| client.check("PING", "PONG"));
    assert_eq!(site.client().read_until_closed(), b"-ERR max number of clients reached\r\n");
    admin.check("CONFIG SET maxclients 100 cluster-proxy-timeout 200", "OK");
    site.servers[1].kill();
    crowd[0].check("SET c 1", "-CLUSTERDOWN The proxy cannot reach the node at 127.0.0.1:...");
    admin.check("CONFIG SET timeout 1", "OK");
    assert_eq!(crowd[0].read_until_closed(), b"");
}

#[test]
fn only_a_node_has_a_proxy() {
    let port = Port::reserve();
    let launch = Server::percore();
    assert!(launch.set("cluster-proxy-port", port.number).refusal().contains("needs cluster-enabled"));
}

#[test]
#[ignore = "scripts/test cluster"]
fn with_tls_in_the_cluster_the_proxy_asks_for_it_too() {
    let authority = Authority::new();
    let [tls, proxy] = [(); 2].map(|()| Port::reserve());
    let launch = authority.equip(node(Program::Percore)).set("tls-port", tls.number).set("tls-cluster", "yes");
    let server = launch.set("cluster-proxy-port", proxy.number).start();
    order(&server, "CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the node is up", || is_up(&server));
    server.client().check(["SET", "big", &"x".repeat(3 << 20)], "OK");
    let fetch = |files: &[(&str, &str)]| {
        let mut command = Command::new("redis-cli");
        files.iter().for_each(|(flag, name)| _ = command.args(["--tls", flag]).arg(authority.file(name)));
        command.args(["-p", &proxy.number.to_string(), "GET", "big"]).output().unwrap().stdout.len()
    };
    let files = [("--cacert", "ca.crt"), ("--cert", "client.crt"), ("--key", "client.key")];
    assert_eq!(fetch(&files), (3 << 20) + 1);
    assert_eq!([fetch(&files[..1]), fetch(&[])], [0, 0]);
}

#[test]
#[ignore = "scripts/test cluster"]
fn the_proxy_does_not_lend_its_clients_the_user_of_its_certificate() {
    let authority = Authority::new();
    let [tls, proxy] = [(); 2].map(|()| Port::reserve());
    let launch = authority.equip(node(Program::Percore)).set("tls-port", tls.number).set("tls-cluster", "yes");
    let server = launch.set("cluster-proxy-port", proxy.number).set("tls-auth-clients-user", "CN").start();
    order(&server, "CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the node is up", || is_up(&server));
    server.client().pipeline(["ACL SETUSER server on ~* +@all", "ACL SETUSER default -set"]);
    let write = |port: &Port| {
        let output = Command::new("redis-cli")
            .args("--tls --cacert ca.crt --cert server.crt --key server.key -p".split(' '))
            .args([&port.number.to_string(), "EVAL", "return redis.call('SET', KEYS[1], 1)", "1", "key"])
            .current_dir(authority.file("."))
            .output();
        String::from_utf8(output.unwrap().stdout).unwrap()
    };
    assert_eq!(write(&tls), "OK\n");
    assert!(write(&proxy).contains("no permissions"), "{}", write(&proxy));
}

/// Scans to the end, and calls `between` after each page with the number of pages so far.
fn scan(client: &mut Client, options: &str, mut between: impl FnMut(usize)) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    let mut cursor = "0".to_owned();
    for pages in 1.. {
        let page = client.call(format!("SCAN {cursor} {options}"));
        found.extend(page.items()[1].items().iter().map(|key| key.text()));
        cursor = page.items()[0].text();
        assert!(cursor.parse::<u64>().unwrap() < 1 << 53);
        if cursor == "0" {
            break;
        }
        between(pages);
    }
    found
}

#[test]
fn it_shows_the_keys_and_clients_of_the_whole_cluster() {
    let site = JobContext::start(3);
    let mut client = site.client();
    client.check("RANDOMKEY", "nil");
    let keys: BTreeSet<_> = (0..300).map(|n| format!("key{n}")).collect();
    client.run_all(keys.iter().map(|key| format!("SET {key} 1")));
    client.run_all(["EXPIRE key0 1000", "HSET c f v"]);
    assert_eq!(scan(&mut client, "TYPE string COUNT 20", |_| ()), keys);
    client.check("SCAN x", "-ERR invalid cursor");
    client.check("SCAN 0 COUNT 0", "-ERR syntax error");

    let picks = client.pipeline(["RANDOMKEY"; 200]);
    let holds_a_pick =
        |server: &Server| picks.iter().any(|key| !server.client().call(["TYPE", &key.text()]).is_error());
    assert!(site.servers.iter().all(holds_a_pick));

    for version in ["2", "3"] {
        client.call(["HELLO", version, "SETNAME", "first"]);
        let info = client.info("everything");
        assert!(info.text("db0").starts_with("keys=301,expires=1,"));
        assert_eq!([info.text("redis_mode"), info.text("cluster_enabled")], ["standalone", "0"]);
    }
    assert_eq!(client.call("CONFIG GET maxmemory-policy").field("maxmemory-policy").text(), "noeviction");
    client.run_all(["CLIENT NO-EVICT on", "CLIENT TRACKING off", "CLIENT SETINFO LIB-VER 7"]);
    assert!(client.call("CLIENT INFO").text().contains(" name=first "));
    assert!(site.client().call("CLIENT LIST").text().contains(" lib-ver=7 "));
}

#[test]
fn a_scan_finds_the_keys_that_move_to_a_node_which_it_has_passed() {
    let site = JobContext::start(3);
    let mut client = site.client();
    // The scan takes the masters in the order of their ports, and each gives its few keys in one page.
    let mut by_port = [(0, "b", 3300), (1, "c", 7365), (2, "a", 15495)];
    by_port.sort_by_key(|&(index, ..)| site.servers[index].port());
    let [(first, ..), _, (last, tag, slot)] = by_port;
    let keys: BTreeSet<_> = (0..5).map(|n| format!("{{{tag}}}{n}")).collect();
    client.run_all(keys.iter().map(|key| format!("SET {key} 1")));
    let found = scan(&mut client, "COUNT 1000", |pages| {
        if pages == 1 {
            site.open_slot(slot, last, first);
            let migrate = format!("MIGRATE 127.0.0.1 {} {{{tag}}}0 0 60000", site.servers[first].port());
            site.servers[last].client().check(migrate, "OK");
        }
    });
    assert_eq!(found, keys);
    assert_eq!(
        scan(&mut client, "COUNT 1000", |pages| if pages == 1 {
            site.empty_slot(slot, last, first)
        }),
        keys
    );
}

#[test]
fn subscribers_hear_what_they_would_from_one_server() {
    let site = JobContext::start(3);
    let plain = Server::redis().start();
    // Each request, with how many replies and messages it brings. One in lower case is another client's.
    let steps = [
        ("UNSUBSCRIBE", 1),
        ("SUBSCRIBE a b a", 3),
        ("PSUBSCRIBE c*", 1),
        ("SSUBSCRIBE a b c", 3),
        ("publish a 1", 1),
        ("publish cat 2", 1),
        ("spublish a 3", 1),
        ("spublish b 4", 1),
        ("spublish c 5", 1),
        ("PING", 1),
        ("GET a", 1),
        ("SUNSUBSCRIBE c d", 2),
        ("UNSUBSCRIBE a", 1),
        ("publish a 6", 0),
        ("publish b 7", 1),
        ("PUNSUBSCRIBE", 1),
        ("UNSUBSCRIBE", 1),
        ("RESET", 1),
        ("spublish a 8", 0),
        ("GET a", 1),
    ];
    for version in ["2", "3"] {
        let pairs = [(site.client(), site.client()), (plain.client(), plain.client())];
        let [ours, theirs] = pairs.map(|(mut subscriber, mut publisher)| {
            subscriber.call(["HELLO", version]);
            steps.map(|(request, replies)| {
                match request.starts_with(char::is_lowercase) {
                    true => publisher.run_all([request]),
                    false => subscriber.send(request),
                }
                (request, (0..replies).map(|_| subscriber.read()).collect::<Vec<_>>())
            })
        });
        assert_eq!(ours, theirs);
    }
}

#[test]
fn subscriptions_follow_their_slot_and_get_the_events_of_every_master() {
    let site = JobContext::start(3);
    let [mut subscriber, mut client] = [site.client(), site.client()];
    subscriber.check("SSUBSCRIBE b", r#"["ssubscribe", "b", 1]"#);
    for (from, to) in [(0, 1), (1, 2)] {
        site.open_slot(3300, from, to);
        site.empty_slot(3300, from, to);
        settle(&site.servers);
        wait_until("it has followed", || client.call("SPUBLISH b moved").integer() == 1);
        subscriber.check_next(r#"["smessage", "b", "moved"]"#);
    }
    order(&site.servers[2], "CONFIG SET notify-keyspace-events E$");
    site.servers[2].client().check("CLIENT KILL TYPE pubsub", "1");
    wait_until("it is back", || client.call("SPUBLISH b back").integer() == 1);
    subscriber.check_next(r#"["smessage", "b", "back"]"#);

    site.servers.iter().for_each(|server| order(server, "CONFIG SET notify-keyspace-events E$"));
    subscriber.check("SUBSCRIBE __keyevent@0__:set", r#"["subscribe", "__keyevent@0__:set", 1]"#);
    for key in ["a", "c", "f"] {
        client.check(["SET", key, "1"], "OK");
        subscriber.check_next(&format!(r#"["message", "__keyevent@0__:set", "{key}"]"#));
    }
}

#[test]
fn a_subscriber_is_held_to_its_rights_and_its_buffer() {
    let site = JobContext::start(3);
    let [mut guest, mut deaf, mut client] = [site.client(), site.client(), site.client()];
    order(&site.servers[0], "ACL SETUSER guest on >secret +@all resetchannels &b");
    order(&site.servers[2], "ACL SETUSER guest on >secret +@all allchannels");
    guest.check("AUTH guest secret", "OK");
    guest.check("SSUBSCRIBE b f", "-NOPERM...");
    guest.check("SSUBSCRIBE b", r#"["ssubscribe", "b", 1]"#);
    order(&site.servers[0], "ACL SETUSER guest resetchannels");
    assert_eq!(guest.read_until_closed(), b"");

    site.servers[2].client().check(["CONFIG", "SET", "client-output-buffer-limit", "pubsub 1mb 0 0"], "OK");
    deaf.check("SUBSCRIBE news", r#"["subscribe", "news", 1]"#);
    let message = "x".repeat(100_000);
    wait_until("it is closed", || {
        client.run_all([["PUBLISH", "news", &message]; 4]);
        site.figure("proxy_limit_disconnections") == 1
    });
}
