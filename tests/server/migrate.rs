//! `MIGRATE`, with Redis's answers beside percore's.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use socket2::SockRef;
use support::{Authority, Client, Port, Server, wait_until};

const FOR_EVER: i64 = i64::MAX;

/// A target whose connections are made, and that never reads or answers.
fn silent_target() -> (TcpListener, u16) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

fn migrate_threads(server: &Server) -> usize {
    server.affinities().iter().filter(|(name, _)| name.starts_with("migrate")).count()
}

/// Starts a write to a key, and makes sure that it has to wait.
fn held_writer(server: &Server, key: &str) -> Client {
    let mut writer = server.client();
    writer.send(["APPEND", key, "!"]);
    server.client().wait_for_blocked(1);
    writer
}

#[test]
fn keys_move_to_redis_and_back() {
    let ours = Server::percore().start();
    let theirs = Server::redis().start();
    for (from, to) in [(&ours, &theirs), (&theirs, &ours)] {
        let mut source = from.client();
        let mut target = to.client();
        let closed = Port::reserve();
        let migrate = |rest: &str| format!("MIGRATE 127.0.0.1 {} {rest}", to.port());
        source.pipeline(["FLUSHALL", "MSET a 1 b 2 c 3", "SET timed 4 EX 1000", "RPUSH list x y"]);
        target.pipeline(["FLUSHALL", "SELECT 2", "SET b taken"]);

        source.check(migrate("absent 2 9000"), "NOKEY");
        source.check(migrate("timed 2 9000"), "OK");
        assert!((900..=1000).contains(&target.call("TTL timed").integer()));
        source.check(migrate("list 2 9000 COPY"), "OK");
        target.check("LRANGE list 0 -1", r#"["x", "y"]"#);
        let busy = "-ERR Target instance replied with error: BUSYKEY Target key name already exists.";
        source.check(migrate("'' 2 9000 KEYS a b absent c"), busy);
        source.check("MGET a b c timed", r#"[nil, "2", nil, nil]"#);
        source.check(migrate("b 99 9000"), "-ERR Target instance replied with error: ERR DB index is out of range");
        source.check(migrate("b 2 9000 KEYS b"), "-ERR When using MIGRATE KEYS option...");
        source.check(migrate("b 2 9000 AUTH2 user"), "-ERR syntax error");
        source.check(format!("MIGRATE 127.0.0.1 {} b 0 9000", closed.number), "-IOERR error or timeout...");

        target.pipeline(["CONFIG SET requirepass secret", "CLIENT KILL TYPE normal"]);
        source.check(migrate("b 2 9000 REPLACE AUTH wrong"), "-ERR Target instance replied with error: WRONGPASS...");
        source.check(migrate("b 2 9000 REPLACE AUTH2 default secret"), "OK");
        target.check("MGET a b c", r#"["1", "2", "3"]"#);
        target.check("CONFIG SET requirepass ''", "OK");
        source.check("KEYS *", r#"["list"]"#);
        assert_eq!(source.info("stats").number("migrate_cached_sockets"), 1);
    }
}

#[test]
fn a_silent_target_times_out_and_the_key_stays() {
    let server = Server::percore().start();
    let silent = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let mut client = server.client();
    client.check("SET key value", "OK");
    let request = format!("MIGRATE 127.0.0.1 {} key 0 200", silent.local_addr().unwrap().port());
    client.check(request, "-IOERR error or timeout reading to target instance");
    client.check("GET key", r#""value""#);
}

#[test]
fn many_waiting_moves_share_a_thread_delay_no_other_and_end_with_their_clients() {
    const CLIENTS: usize = 40;
    let server = Server::percore().start();
    let target = Server::percore().start();
    let (silent, port) = silent_target();
    let mut client = server.client();
    client.pipeline((0..=CLIENTS).map(|key| format!("SET {key} value")));
    let start = |key| {
        let mut mover = server.client();
        mover.send(format!("MIGRATE 127.0.0.1 {port} {key} 0 {FOR_EVER}"));
        (mover, silent.accept().unwrap().0)
    };
    let (movers, sockets): (Vec<Client>, Vec<TcpStream>) = (0..CLIENTS).map(start).unzip();
    assert_eq!(migrate_threads(&server), 1);
    client.check(format!("MIGRATE localhost {} {CLIENTS} 0 {FOR_EVER}", target.port()), "OK");
    let mut writer = held_writer(&server, "0");

    drop(movers);
    writer.check_next("6");
    for (key, mut socket) in sockets.into_iter().enumerate() {
        socket.read_to_end(&mut Vec::new()).unwrap();
        client.check(format!("SETRANGE {key} 0 V"), if key == 0 { "6" } else { "5" });
    }
}

#[test]
fn a_move_is_called_off_while_it_connects_or_writes() {
    let server = Server::percore().start();
    let (_deaf, deaf_port) = silent_target();
    let (full, full_port) = silent_target();
    // The kernel ignores a connection to a listener whose queue is full.
    SockRef::from(&full).listen(0).unwrap();
    let _queued = TcpStream::connect(full.local_addr().unwrap()).unwrap();
    let mut client = server.client();
    for (port, stage) in [(full_port, "connecting"), (deaf_port, "writing")] {
        client.pipeline(["DEL key", "SETRANGE key 29999999 x"]);
        client.check(format!("MIGRATE 127.0.0.1 {port} key 0 50"), &format!("-IOERR error or timeout {stage}..."));
        client.check("CONFIG RESETSTAT", "OK");
        let mut mover = server.client();
        mover.send(format!("MIGRATE 127.0.0.1 {port} key 0 {FOR_EVER}"));
        wait_until("the move has started", || client.call("INFO commandstats").to_string().contains("cmdstat_migrate"));
        let mut writer = held_writer(&server, "key");
        drop(mover);
        writer.check_next("30000001");
    }
}

#[test]
fn a_move_that_is_called_off_deletes_only_the_keys_that_the_target_has_taken() {
    let server = Server::percore().start();
    let (target, port) = silent_target();
    let mut client = server.client();
    let mut mover = server.client();
    client.check("MSET a 1 b 2", "OK");
    mover.send(format!("MIGRATE 127.0.0.1 {port} '' 0 {FOR_EVER} KEYS a b"));
    let mut socket = target.accept().unwrap().0;
    socket.write_all(b"+OK\r\n+OK\r\n").unwrap();
    let mut writer = held_writer(&server, "b");
    drop(mover);
    writer.check_next("2");
    client.check("MGET a b", r#"[nil, "2!"]"#);
}

#[test]
fn a_move_in_a_transaction_is_called_off_too() {
    let server = Server::percore().start();
    let (target, port) = silent_target();
    let mut mover = server.client();
    mover.pipeline(["SET key value", "MULTI", &format!("MIGRATE 127.0.0.1 {port} key 0 {FOR_EVER}")]);
    mover.send("EXEC");
    let _socket = target.accept().unwrap();
    drop(mover);
    server.client().check("APPEND key !", "6");
}

#[test]
fn many_keys_and_big_ones_move_whole() {
    let server = Server::percore().start();
    let target = Server::percore().start();
    let mut client = server.client();
    let mut peer = target.client();
    let keys: Vec<_> = (0..2000).map(|key| key.to_string()).collect();
    client.pipeline(keys.iter().map(|key| format!("SETRANGE {key} {} x", if key == "7" { 9_000_000 } else { 500 })));
    client.check(format!("MIGRATE 127.0.0.1 {} '' 0 {FOR_EVER} KEYS {}", target.port(), keys.join(" ")), "OK");
    client.check("DBSIZE", "0");
    peer.check("DBSIZE", "2000");
    peer.check("GETRANGE 7 9000000 -1", r#""x""#);
}

#[test]
fn keys_move_over_tls_and_a_handshake_that_hangs_times_out() {
    let authority = Authority::new();
    let tls_port = Port::reserve();
    let (_silent, silent_port) = silent_target();
    let target = authority.equip(Server::percore()).set("tls-port", tls_port.number).start();
    let server = authority.equip(Server::percore()).set("tls-cluster", "yes").start();
    let mut client = server.client();
    let mut peer = target.client();
    client.pipeline(["SETRANGE big 2999999 x", "SET small 1", "SET queued 2"]);
    client.check(format!("MIGRATE 127.0.0.1 {silent_port} big 0 50"), "-IOERR error or timeout connecting...");
    client.check(format!("MIGRATE localhost {} '' 0 {FOR_EVER} KEYS big small", tls_port.number), "OK");
    client.pipeline(["MULTI", &format!("MIGRATE 127.0.0.1 {} queued 0 {FOR_EVER}", tls_port.number)]);
    client.check("EXEC", "[OK]");
    peer.check("STRLEN big", "3000000");
    peer.check("MGET small queued", r#"["1", "2"]"#);
}
