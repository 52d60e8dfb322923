//! `metrics-port`. `tests/apps/tools` has it scraped by a real Prometheus.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use support::{Launch, PATIENCE, Port, Server, wait_until};

use crate::slow_rounds;

struct JobContext {
    server: Server,
    port: Port,
}

impl JobContext {
    fn start(launch: Launch) -> JobContext {
        let port = Port::reserve();
        JobContext { server: launch.set("metrics-port", port.number).start(), port }
    }

    fn connect(&self) -> TcpStream {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port.number)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    /// All that comes back, which is nothing if the connection is dropped.
    fn exchange(&self, request: &[u8]) -> String {
        let mut socket = self.connect();
        let mut response = String::new();
        let _ = socket.write_all(request).and_then(|()| socket.read_to_string(&mut response));
        response
    }

    fn get(&self, path: &str) -> String {
        self.exchange(format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes())
    }

    fn wait_for(&self, path: &str, status: &str, body: &str) {
        wait_until(&format!("{path} says {body}"), || {
            let response = self.get(path);
            response.starts_with(&format!("HTTP/1.1 {status}")) && response.contains(body)
        });
    }
}

fn series(page: &str, name: &str) -> Vec<f64> {
    let lines = page.lines().filter(|line| line.strip_prefix(name).is_some_and(|rest| rest.starts_with(['{', ' '])));
    lines.map(|line| line.rsplit_once(' ').unwrap().1.parse().unwrap()).collect()
}

#[test]
fn the_metrics_count_what_happened_and_name_no_key() {
    let site = JobContext::start(Server::percore());
    let mut client = site.server.client();
    client.pipeline((0..100).map(|index| format!("SET secret:{index} value")));
    client.check("GET secret:none", "nil");
    client.check("EVAL \"return redis.error_reply('secret code')\" 0", "-secret code");
    client.check("CLIENT SETNAME secret", "OK");
    site.wait_for("/metrics", "200", "percore_ready 1");
    let page = site.get("/metrics");
    assert_eq!(series(&page, "percore_keys").len(), 3);
    for (name, total) in [("keys", 100), ("requests_total", 103), ("keyspace_misses_total", 1), ("connections", 1)] {
        assert_eq!(series(&page, &format!("percore_{name}")).iter().sum::<f64>(), f64::from(total), "{name}");
    }
    assert_eq!(series(&page, r#"percore_commands_total{command="set"}"#), [100.0]);
    assert!(series(&page, "percore_request_duration_seconds_count").iter().sum::<f64>() >= 101.0);
    assert_eq!(series(&page, r#"percore_joint_shards_total{kind="command",name="eval"}"#), [3.0]);
    assert_eq!(page.matches(r#"percore_joint_calls_total{kind="script",name=""#).count(), 1);
    assert!(!page.contains("secret"));
}

#[test]
fn the_port_follows_bind() {
    let site = JobContext::start(Server::percore());
    let answers = |host| TcpStream::connect((host, site.port.number)).is_ok();
    assert!(!answers("127.0.0.2"));
    site.server.client().check("CONFIG SET bind 127.0.0.2", "OK");
    assert!(answers("127.0.0.2") && !answers("127.0.0.1"));
    let alone = Server::percore().set("port", 0).set("metrics-port", site.port.number);
    assert!(alone.refusal().contains("not listen anywhere"));
}

#[test]
fn a_server_that_cannot_serve_is_healthy_but_not_ready() {
    let site = JobContext::start(Server::percore().set("busy-reply-threshold", 10));
    let mut client = site.server.client();
    let mut other = site.server.client();
    let master = Port::reserve();
    site.wait_for("/ready", "200", "ready");

    client.send("EVAL 'while true do end' 0");
    site.wait_for("/ready", "503", "a script is busy");
    site.wait_for("/health", "200", "ok");
    site.wait_for("/metrics", "200", "percore_ready 0");
    other.check("SCRIPT KILL", "OK");
    client.check_next("-ERR Script killed...");
    site.wait_for("/ready", "200", "ready");

    client.check(format!("REPLICAOF 127.0.0.1 {}", master.number), "OK");
    site.wait_for("/ready", "503", "not yet in sync");
}

#[test]
fn any_bytes_get_an_answer_or_a_closed_connection() {
    let site = JobContext::start(Server::percore());
    let long = [b'x'; 8 << 10];
    let cases: [(&[u8], &str); 7] = [
        (b"GET /health?x=1 HTTP/1.0\n\n", "200"),
        (b"GET /other HTTP/1.1\r\n\r\n", "404"),
        (b"POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", "405"),
        (b"*1\r\n$4\r\nPING\r\n", "400"),
        (b"\n", "400"),
        (b"GET /\xff\0 HTTP/1.1\r\n\r\n", "404"),
        (&long, "431"),
    ];
    for (request, status) in cases {
        let response = site.exchange(request);
        assert!(response.starts_with(&format!("HTTP/1.1 {status}")), "{}: {response}", request.escape_ascii());
    }
    assert!(site.exchange(b"HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let noise: Vec<_> = (0..random.usize(..20_000)).map(|_| random.u8(..)).collect();
        let _ = site.connect().write_all(&noise);
    }
    site.wait_for("/metrics", "200", "percore_ready 1");
}

#[test]
fn idle_connections_are_dropped_and_keep_nobody_out() {
    let site = JobContext::start(Server::percore());
    let mut idle: Vec<_> = (0..200).map(|_| site.connect()).collect();
    site.wait_for("/metrics", "200", "percore_ready 1");
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
    wait_until("most are closed", || site.server.open_files() < 150);

    let mut slow = site.connect();
    let mut response = String::new();
    slow.set_nodelay(true).unwrap();
    b"GET /health HTTP/1.1\r\n\r\n".iter().for_each(|byte| slow.write_all(&[*byte]).unwrap());
    slow.read_to_string(&mut response).unwrap();
    assert!(response.ends_with("ok\n"), "{response}");
}

#[test]
fn a_replica_that_lacks_a_write_is_not_ready() {
    let master = Server::percore().set("repl-diskless-sync-delay", 0).start();
    master.client().check("SET seed 1", "OK");
    let launch = Server::percore().set("replica-read-only", "no");
    let site = JobContext::start(launch.set("replicaof", format!("127.0.0.1 {}", master.port())));
    site.wait_for("/ready", "200", "ready");
    site.wait_for("/metrics", "200", "percore_replica_unfit 0");
    site.server.client().check("DEL seed", "1");
    master.client().check("RENAME seed plant", "OK");
    site.wait_for("/ready", "503", "lacks a write");
    site.wait_for("/metrics", "200", "percore_replica_unfit 1");
}

#[test]
fn a_scrape_is_answered_beside_a_slow_script_and_shows_it() {
    let job = JobContext::start(slow_rounds::launch());
    let script = slow_rounds::EndlessScript::start(&job.server);
    let page = job.exchange(b"GET /metrics HTTP/1.1\r\n\r\n");
    assert!(page.contains(r#"percore_slow_command_seconds{command="eval",holds_shards="true"} "#), "{page}");
    script.kill(&job.server);
}
