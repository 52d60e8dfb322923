//! The command line, and the server as a process under an init system.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use support::{Program, Server, wait_until};

/// The exit code, and all that was printed.
fn run(program: &Path, args: &[&str], input: &str) -> (Option<i32>, String) {
    let mut command = Command::new(program);
    let mut child =
        command.args(args).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn the_command_line_answers_without_serving() {
    let cases: [(&[&str], &str, i32, &str); 6] = [
        (&["--help"], "", 0, "Usage:"),
        (&["--version"], "", 0, "v=8.8.0"),
        (&["--sentinel"], "", 1, "needs a config file"),
        (&["missing.conf"], "", 1, "can't open config file 'missing.conf'"),
        (&["--port", "1", "2"], "", 1, r#"'port "1" "2"': wrong number of arguments"#),
        (&["-"], "\nprot 1", 1, "standard input:2: 'prot'"),
    ];
    for (args, input, code, text) in cases {
        let (exit_code, output) = run(&Program::Percore.path(), args, input);
        assert!(exit_code == Some(code) && output.contains(text), "{args:?}: {output}");
    }
}

#[test]
fn a_link_named_redis_server_gives_its_version_in_that_form() {
    let dir = tempfile::tempdir().unwrap();
    let link = dir.path().join("redis-server");
    std::os::unix::fs::symlink(Program::Percore.path(), &link).unwrap();
    assert!(run(&link, &["-v"], "").1.starts_with("Redis server v=8.8.0 "));
}

#[test]
fn a_daemon_is_serving_when_its_parent_exits() {
    let mut parent = Server::percore().set("daemonize", "yes").set("pidfile", "pid").spawn();
    assert!(parent.wait_for_exit().success());
    let pidfile = parent.dir().join("pid");
    let pid: i32 = fs::read_to_string(&pidfile).unwrap().trim().parse().unwrap();
    let reply = parent.try_client().and_then(|mut client| client.try_call("PING"));
    // SAFETY: `kill` touches no memory, and the id is that of the daemon which this test started.
    unsafe { libc::kill(pid, libc::SIGTERM) };
    assert_eq!(reply.unwrap().to_string(), "PONG");
    wait_until("the daemon removes its pidfile", || !pidfile.exists());
}

#[test]
fn a_daemon_that_cannot_listen_fails_and_leaves_the_pidfile_alone() {
    let first = Server::percore().set("pidfile", "pid").start();
    first.client().check("PING", "PONG");
    let pidfile = first.dir().join("pid");
    wait_until("the pidfile is written", || pidfile.exists());
    let second = Server::percore().set("port", first.port()).set("daemonize", "yes").set("pidfile", pidfile.display());
    assert!(second.refusal().contains("in use"));
    assert_eq!(fs::read_to_string(pidfile).unwrap(), format!("{}\n", first.pid()));
}

#[test]
fn systemd_is_told_when_the_server_is_ready() {
    let launch = Server::percore().set("supervised", "auto").set("daemonize", "yes").set("pidfile", "pid");
    let path = launch.dir().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut server = launch.under(&["env", &format!("NOTIFY_SOCKET={}", path.display())]).spawn();
    let mut message = [0; 128];
    let len = systemd.recv(&mut message).unwrap();
    assert!(message[..len].ends_with(b"\nREADY=1\n"));
    server.client().check("PING", "PONG");
    assert!(server.is_running(), "a supervised server stays in the foreground");
}

#[test]
fn the_log_can_be_json_in_a_file_that_is_rotated() {
    let server = Server::percore().set("logfile", "percore.log").set("log-format", "json").spawn();
    let path = server.dir().join("percore.log");
    let messages = || -> Vec<String> {
        let text = fs::read_to_string(&path).unwrap_or_default();
        let lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        lines.map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()["message"].to_string()).collect()
    };
    wait_until("the server is ready", || messages().iter().any(|message| message.contains("Ready to accept")));
    fs::rename(&path, path.with_extension("log.1")).unwrap();
    server.client().check("SAVE", "OK");
    wait_until("the new file has the save", || messages().iter().any(|message| message.contains("saved")));
    assert_eq!(server.log(), "");
}

#[test]
fn the_oom_score_follows_its_settings_and_the_role() {
    let read = |process: &str| fs::read_to_string(format!("/proc/{process}/oom_score_adj")).unwrap();
    let server = Server::percore().set("oom-score-adj", "yes").config("oom-score-adj-values 10 20 30\n").start();
    let mut client = server.client();
    let master = support::Port::reserve();
    let original: i32 = read("self").trim().parse().unwrap();
    let follow = format!("REPLICAOF 127.0.0.1 {}", master.number);
    for (request, score) in [
        ("CONFIG RESETSTAT", original + 10),
        (&follow, original + 20),
        ("REPLICAOF NO ONE", original + 10),
        ("CONFIG SET oom-score-adj absolute oom-score-adj-values '2000 0 0'", 1000),
    ] {
        client.check(request, "OK");
        assert_eq!(read(&server.pid().to_string()), format!("{}\n", score.min(1000)), "{request}");
    }
}

#[test]
fn outgoing_connections_start_from_bind_source_addr() {
    let target = Server::percore().start();
    let source = Server::percore().set("bind-source-addr", "127.0.0.2").start();
    let mut observer = target.client();
    let mut client = source.client();
    client.check("SET key value", "OK");
    client.check(format!("MIGRATE 127.0.0.1 {} key 0 60000", target.port()), "OK");
    assert!(observer.call("CLIENT LIST").text().contains(" addr=127.0.0.2:"));
    client.check(format!("REPLICAOF 127.0.0.1 {}", target.port()), "OK");
    wait_until("the replica has come", || observer.call("INFO replication").text().contains("ip=127.0.0.2,"));
}
