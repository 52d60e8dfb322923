//! `MIGRATE`, with Redis's answers beside percore's.

use std::net::{Ipv4Addr, TcpListener};

use support::{Port, Server};

#[test]
fn keys_move_to_redis_and_back() {
    let (ours, theirs) = (Server::percore().start(), Server::redis().start());
    for (from, to) in [(&ours, &theirs), (&theirs, &ours)] {
        let (mut source, mut target, closed) = (from.client(), to.client(), Port::reserve());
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
    let (server, silent) = (Server::percore().start(), TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap());
    let mut client = server.client();
    client.check("SET key value", "OK");
    let request = format!("MIGRATE 127.0.0.1 {} key 0 200", silent.local_addr().unwrap().port());
    client.check(request, "-IOERR error or timeout reading to target instance");
    client.check("GET key", r#""value""#);
}
