//! Starting, listening and stopping.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;

use support::{Client, Server, encode, wait_until};

#[test]
fn a_signal_stops_the_server_cleanly() {
    for signal in [libc::SIGTERM, libc::SIGINT] {
        let mut server = Server::percore().set("pidfile", "server.pid").set("unixsocket", "server.sock").start();
        let files = ["server.pid", "server.sock"].map(|name| server.dir().join(name));
        let mut client = server.client();
        client.check("PING", "PONG");
        assert!(files.iter().all(|file| file.exists()));
        server.signal(signal);
        assert!(server.wait_for_exit().success());
        assert_eq!(client.read_until_closed(), b"");
        assert!(server.log().contains("ready to exit, bye bye"));
        assert!(files.iter().all(|file| !file.exists()));
    }
}

#[test]
fn shutdown_stops_the_server_and_frees_its_port() {
    let mut server = Server::percore().start();
    let mut client = server.client();
    client.send("SHUTDOWN NOSAVE");
    assert_eq!(client.read_until_closed(), b"");
    assert!(server.wait_for_exit().success());
    TcpListener::bind((Ipv4Addr::LOCALHOST, server.port())).expect("the port is free");
}

#[test]
fn a_signal_that_would_kill_it_is_ignored_or_has_it_save_first() {
    use libc::{SIGALRM, SIGHUP, SIGIO, SIGPIPE, SIGPROF, SIGUSR1, SIGUSR2, SIGVTALRM, SIGXFSZ};
    let mut server = Server::percore().set("save", "3600 1000").start();
    for signal in [SIGHUP, SIGPIPE, SIGUSR1, SIGUSR2, SIGXFSZ, SIGALRM, SIGVTALRM, SIGPROF, SIGIO, libc::SIGRTMIN()] {
        server.signal(signal);
        server.client().check("PING", "PONG");
    }
    for (count, signal) in (1..).zip([libc::SIGQUIT, libc::SIGXCPU, libc::SIGPWR]) {
        assert_eq!(server.client().call("INCR n").integer(), count);
        server.signal(signal);
        assert!(server.wait_for_exit().success());
        server.restart(&[]);
    }
    server.client().check("GET n", r#""3""#);
}

#[test]
fn a_port_in_use_is_refused() {
    let first = Server::percore().start();
    let log = Server::percore().set("port", first.port()).refusal();
    assert!(log.contains("Address already in use"), "{log}");
    first.client().check("PING", "PONG");
}

#[test]
fn a_unix_socket_serves_the_same_data() {
    let server = Server::percore().set("unixsocket", "server.sock").set("unixsocketperm", "600").start();
    let path = server.dir().join("server.sock");
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    Client::connect_unix(path).unwrap().check("SET key local", "OK");
    server.client().check("GET key", r#""local""#);
}

#[test]
fn port_zero_leaves_only_the_unix_socket() {
    let server = Server::percore().set("port", 0).set("unixsocket", "server.sock").start();
    Client::connect_unix(server.dir().join("server.sock")).unwrap().check("PING", "PONG");
    assert!(server.try_client().is_err());
}

#[test]
fn ipv6_is_served_where_the_host_has_it() {
    // The dash makes an address optional.
    let server = Server::percore().unset("bind").config("bind 127.0.0.1 -::1\n").start();
    server.client().check("SET key v", "OK");
    if TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_ok() {
        Client::connect((Ipv6Addr::LOCALHOST, server.port())).unwrap().check("GET key", r#""v""#);
    }
}

#[test]
fn a_client_that_closes_its_sending_side_still_gets_its_replies() {
    let server = Server::percore().start();
    let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, server.port())).unwrap();
    socket.set_read_timeout(Some(support::PATIENCE)).unwrap();
    socket.write_all(b"MSET a 1 b 2 c 3\r\nRENAME a d\r\nGET d\r\n").unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    let mut replies = String::new();
    socket.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, "+OK\r\n+OK\r\n$1\r\n1\r\n");
}

#[test]
fn a_client_that_closes_its_sending_side_loses_nothing_around_a_save() {
    // The save outlasts the time that a blocked client would be given.
    let server = Server::percore().set("rdb-key-save-delay", 800_000).start();
    let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, server.port())).unwrap();
    socket.set_read_timeout(Some(support::PATIENCE)).unwrap();
    socket.write_all(b"INCR a\r\nSAVE\r\nINCR a\r\nSAVE\r\nWAIT 0 0\r\nINCR a\r\n").unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    let mut replies = String::new();
    socket.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, ":1\r\n+OK\r\n:2\r\n+OK\r\n:0\r\n:3\r\n");
}

#[test]
fn a_client_that_closes_its_sending_side_does_not_wait_for_ever() {
    let server = Server::percore().start();
    for wait in ["BLPOP queue 0", "WAIT 1 0"] {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, server.port())).unwrap();
        socket.set_read_timeout(Some(support::PATIENCE)).unwrap();
        let mut client = Client::over(socket.try_clone().unwrap());
        client.send(wait);
        server.client().wait_for_blocked(1);
        socket.shutdown(Shutdown::Write).unwrap();
        assert_eq!(client.read_until_closed(), b"");
        server.client().wait_for_blocked(0);
    }
}

#[test]
fn an_idle_server_is_not_counted_as_waiting_for_the_disk() {
    const SHARDS: usize = 24;
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version: Vec<u32> = release.split(['.', '-']).map_while(|part| part.parse().ok()).take(2).collect();
    if version < vec![6, 15] {
        return eprintln!("skipped: before Linux 6.15, a wait on a ring may always count as iowait");
    }
    let _server = Server::percore().shards(SHARDS).start();
    // The count is the whole host's. Each sleeping core would add one to it, for as long as the server is idle.
    let mut calm_samples = 0;
    wait_until("few tasks are in iowait", || {
        let stat = std::fs::read_to_string("/proc/stat").unwrap();
        let tasks: usize = stat.lines().find_map(|line| line.strip_prefix("procs_blocked ")).unwrap().parse().unwrap();
        calm_samples = if tasks < SHARDS / 2 { calm_samples + 1 } else { 0 };
        calm_samples == 50
    });
}

#[test]
fn clients_that_vanish_midway_leave_nothing_behind() {
    let server = Server::percore().start();
    let mut observer = server.client();
    observer.check(["SET", "big", &"x".repeat(100_000)], "OK");
    let unfinished = [
        encode("GET big").repeat(200),
        b"WATCH a b c\r\nMULTI\r\nSET a 1\r\n".to_vec(),
        b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$5\r\nab".to_vec(),
    ];
    for bytes in unfinished.iter().cycle().take(60) {
        server.client().send_bytes(bytes);
    }
    wait_until("all have come and gone", || {
        let info = observer.info("default");
        info.number("total_connections_received") > 60 && info.number("connected_clients") == 1
    });
    observer.check("EXISTS a", "0");
}
