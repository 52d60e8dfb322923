//! `CONFIG`, the settings file and the log.

use std::fs;
use std::net::TcpListener;

use percore::config::{Setting, State};
use support::{Client, Port, Server};

#[test]
fn values_are_read_and_refused_as_in_redis() {
    let changes = [
        "timeout 5 tcp-keepalive -1",
        "timeout 1 TIMEOUT 2",
        "timeout 1 hz",
        "timeout 1x",
        "nosuch 1",
        "databases 3",
        "hz 9999",
        "loglevel VERBOSE",
        "loglevel loud",
        "protected-mode maybe",
        "hash-max-ziplist-entries -1",
        "hash-max-ziplist-value 2KB",
        "proto-max-bulk-len 1k",
        "repl-backlog-size 1.5gb",
        "maxmemory-clients 101%",
        "save '1 2 3'",
        "save '7200 9 9000 1'",
        "notify-keyspace-events mnKEdoc",
        "notify-keyspace-events VITSa",
        "notify-keyspace-events ?",
        "array-slice-size 3000",
        "array-sparse-kmax 5",
        "array-sparse-kmin 10",
        "array-sparse-kmax 0",
        "key-memory-histograms yes",
        "maxmemory-policy lrm",
        "repl-diskless-load flushdb",
        "repl-diskless-load never",
        "tls-auth-clients-user name",
        "client-output-buffer-limit 'pubsub 1mb 2k 3 normal 4gb 0 0'",
        "client-output-buffer-limit 'normal 1 1 1 master 1 1 1'",
        "shutdown-on-sigint 'force now save'",
        "shutdown-on-sigint 'save nosave'",
        "latency-tracking-info-percentiles '1.50 99'",
        "latency-tracking-info-percentiles ''",
    ];
    let servers = [Server::percore().start(), Server::redis().start()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::resp3_client);
    for change in changes {
        for line in [format!("CONFIG SET {change}"), format!("CONFIG GET {}", change.split(' ').next().unwrap())] {
            assert_eq!(ours.call(&*line).to_string(), theirs.call(&*line).to_string(), "{line}");
        }
    }
}

#[test]
fn get_takes_patterns_and_hides_test_settings_from_them() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check("CONFIG GET SHARD? shards *of", r#"["replicaof", "", "shards", "3", "slaveof", ""]"#);
    client.check("CONFIG GET key-load-*", "[]");
    client.check("CONFIG GET key-load-delay", r#"["key-load-delay", "0"]"#);
}

#[test]
fn a_promise_that_cannot_be_kept_is_refused() {
    let server = Server::percore().start();
    let refused = Setting::all().iter().filter(|setting| setting.state == State::Refused);
    for (name, default) in refused.map(|setting| (setting.name(), setting.default)) {
        let value = match name {
            "replicaof" => "localhost 1",
            _ if default == "no" => "yes",
            _ => "1",
        };
        assert!(server.client().call(format!("CONFIG SET {name} '{value}'")).is_error(), "{name}");
        assert!(Server::percore().set(name, value).refusal().contains("will not ignore it"), "{name}");
    }
}

#[test]
fn a_setting_without_effect_is_logged_once() {
    let server = Server::percore().config("io-threads 4\nio-threads 8").start();
    server.client().pipeline(["CONFIG SET hz 20", "CONFIG SET hz 30"]);
    for name in ["io-threads", "hz"] {
        assert_eq!(server.log().matches(&format!("'{name}' has no effect")).count(), 1, "{name}");
    }
}

#[test]
fn a_mistake_names_the_file_the_line_and_the_nearest_setting() {
    let message = Server::percore().config("# cores\nshard-core 0").refusal();
    assert!(message.contains("redis.conf:2: 'shard-core'") && message.contains("'shard-cores'"), "{message}");
}

#[test]
fn a_rewritten_file_starts_the_same_server() {
    let file: Vec<u8> = "\u{feff}# é\r\nTIMEOUT 50\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mut server = Server::percore().config(file).start();
    let mut client = server.client();
    client.check("CONFIG GET timeout", r#"["timeout", "50"]"#);
    client.check(r#"CONFIG SET timeout 60 masterauth "a\nport 1" client-output-buffer-limit "normal 1gb 0 0""#, "OK");
    client.check("CONFIG REWRITE", "OK");
    let before = client.call("CONFIG GET *").to_string();
    assert!(fs::read_to_string(server.dir().join("redis.conf")).unwrap().starts_with("# é\ntimeout 60\n"));
    server.kill();
    server.restart(&[]);
    server.client().check("CONFIG GET *", &before);
}

#[test]
fn a_rewrite_finds_a_relative_include_after_the_server_has_moved() {
    let launch =
        Server::percore().file("common.conf", "timeout 50").config("include common.conf\ndir data").unset("dir");
    fs::create_dir(launch.dir().join("data")).unwrap();
    let server = launch.start();
    server.client().check("CONFIG REWRITE", "OK");
    assert!(!fs::read_to_string(server.dir().join("redis.conf")).unwrap().contains("timeout"));
}

#[test]
fn the_log_follows_its_settings() {
    let server = Server::percore().set("enable-protected-configs", "yes").start();
    let mut client = server.client();
    fs::create_dir(server.dir().join("moved")).unwrap();
    client.check("CONFIG SET dir missing", "-ERR CONFIG SET failed (possibly related to argument 'dir') - No such...");
    client
        .check("CONFIG SET logfile missing/log", "-ERR CONFIG SET failed (possibly related to argument 'logfile')...");
    client.check("CONFIG SET dir moved logfile log log-format json loglevel warning dynamic-hz no", "OK");
    client.check("CONFIG SET loglevel notice hz 20", "OK");
    let line: serde_json::Value = serde_json::from_slice(&fs::read(server.dir().join("moved/log")).unwrap()).unwrap();
    assert!(line["level"] == "notice" && line["message"].as_str().unwrap().starts_with("'hz'"), "{line}");
}

#[test]
fn resetstat_zeroes_the_counters() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.pipeline(["GET missing", "NOSUCH", "AUTH nobody x"]);
    client.check("CONFIG RESETSTAT", "OK");
    let stats = client.info("stats");
    assert_eq!(
        ["keyspace_misses", "total_error_replies", "acl_access_denied_auth"].map(|name| stats.number(name)),
        [0; 3]
    );
}

#[test]
fn the_port_and_addresses_move_or_stay_as_a_whole() {
    let server = Server::percore().start();
    let port = Port::reserve();
    let taken = Port::reserve();
    let answers = |host: &str, port| Client::connect((host, port)).is_ok_and(|mut it| it.try_call("PING").is_ok());
    let mut client = server.client();

    let _rival = TcpListener::bind(("127.0.0.1", taken.number)).unwrap();
    let refusal = client.call(&*format!("CONFIG SET timeout 77 port {}", taken.number)).to_string();
    assert!(refusal.contains("'port') - Unable to listen on this port"), "{refusal}");
    client.check("CONFIG GET timeout", r#"["timeout", "0"]"#);
    let _rival = TcpListener::bind(("127.0.0.3", server.port())).unwrap();
    assert!(client.call(["CONFIG", "SET", "bind", "127.0.0.2 127.0.0.3"]).is_error());
    assert!(answers("127.0.0.1", server.port()) && !answers("127.0.0.2", server.port()));

    client.check("CONFIG SET bind 127.0.0.2", "OK");
    assert!(answers("127.0.0.2", server.port()) && !answers("127.0.0.1", server.port()));
    client.check("CONFIG SET port 0", "OK");
    assert!(!answers("127.0.0.2", server.port()));
    client.check(&*format!("CONFIG SET port {}", port.number), "OK");
    assert!(answers("127.0.0.2", port.number));
}

#[test]
fn a_few_connections_that_come_one_by_one_share_a_core() {
    let server = Server::percore().set("gather-connections", 3).start();
    let mut clients = Vec::new();
    let mut most_on_a_core = || {
        clients.push(server.client());
        let threads = clients.last_mut().unwrap().call("INFO threads").text();
        threads.split("clients=").skip(1).map(|rest| rest.split(',').next().unwrap().parse::<u32>().unwrap()).max()
    };
    let counts = [(); 5].map(|()| most_on_a_core().unwrap());
    assert_eq!(counts[2..], [3, 3, 3], "{counts:?}");
}

#[test]
fn a_fixed_setting_that_redis_lacks_can_be_written_back() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check("CONFIG SET shards 3", "OK");
    assert!(client.call("CONFIG SET shards 4").is_error() && client.call("CONFIG SET databases 16").is_error());
}

#[test]
fn the_log_warns_of_a_server_without_a_password() {
    let warns = |password| {
        let server = Server::percore().set("protected-mode", "no").set("requirepass", password).start();
        server.log().contains("does not require authentication")
    };
    assert!(warns("") && !warns("secret"));
}

#[test]
fn a_host_name_in_bind_means_its_ipv4_address() {
    let server = Server::percore().set("bind", "localhost").start();
    Client::connect(("127.0.0.1", server.port())).unwrap().check("PING", "PONG");
}

#[test]
fn the_unix_socket_gets_its_group() {
    let own_group = std::process::Command::new("id").arg("-gn").output().unwrap().stdout;
    let launch = |group| Server::percore().set("unixsocket", "server.sock").set("unixsocketgroup", group);
    let server = launch(String::from_utf8_lossy(own_group.trim_ascii())).start();
    Client::connect_unix(server.dir().join("server.sock")).unwrap().check("PING", "PONG");
    assert!(launch("no such group".into()).refusal().contains("there is no group"));
}
