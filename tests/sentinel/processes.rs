//! Real Sentinels, over sockets.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use support::{Authority, Client, Launch, Port, Program, Server, wait_until};

/// Under load a Sentinel may be held up, and must not then sit out the test.
const QUICK: &str = "SENTINEL DEBUG info-period 200 ping-period 200 ask-period 100 publish-period 200 tilt-period 500";

fn watching(master_port: u16, quorum: usize) -> String {
    format!(
        "sentinel monitor m 127.0.0.1 {master_port} {quorum}\nsentinel down-after-milliseconds m 2000\n\
         sentinel failover-timeout m 5000\n"
    )
}

fn sentinel(file: &str) -> Launch {
    Launch::new(Program::Percore).sentinel(file)
}

fn server() -> Launch {
    Server::percore().shards(2).set("repl-diskless-sync-delay", 0).config("")
}

fn file_of(sentinel: &Server) -> String {
    fs::read_to_string(sentinel.dir().join("redis.conf")).unwrap()
}

fn master_port(sentinel: &Server) -> u16 {
    sentinel.client().call("SENTINEL GET-MASTER-ADDR-BY-NAME m").items()[1].text().parse().unwrap()
}

fn number(sentinel: &Server, name: &str) -> usize {
    sentinel.client().call("SENTINEL MASTER m").field(name).text().parse().unwrap()
}

/// A master and two replicas, under one Sentinel for each program, which has only the rights that the manual lists.
struct Set {
    servers: Vec<Server>,
    sentinels: Vec<Server>,
}

impl Set {
    fn start(programs: &[Program], adjust: impl Fn(Launch) -> Launch) -> Set {
        let manual = include_str!("../../docs/sentinel.md");
        let user = manual.lines().find(|line| line.starts_with("    user sentinel ")).unwrap();
        let master = adjust(server()).config(user).start();
        let replica = || adjust(server()).config(format!("{user}\nreplicaof 127.0.0.1 {}", master.port())).start();
        let replicas = [replica(), replica()];
        let file = watching(master.port(), programs.len() / 2 + 1)
            + "sentinel auth-user m sentinel\nsentinel auth-pass m SECRET";
        let sentinels: Vec<_> = programs.iter().map(|&program| Launch::new(program).sentinel(&file).start()).collect();
        for sentinel in &sentinels {
            sentinel.client().check(QUICK, "OK");
        }
        let set = Set { servers: [master].into_iter().chain(replicas).collect(), sentinels };
        set.await_order();
        set
    }

    fn master(&mut self) -> &mut Server {
        let port = master_port(&self.sentinels[0]);
        self.servers.iter_mut().find(|server| server.port() == port).unwrap()
    }

    /// Until all Sentinels know each other, and see two replicas in step with one master.
    fn await_order(&self) {
        let is_in_order = |sentinel: &Server| {
            let port = master_port(&self.sentinels[0]).to_string();
            let replicas = sentinel.client().call("SENTINEL REPLICAS m");
            let wanted =
                [("flags", "slave"), ("role-reported", "slave"), ("master-link-status", "ok"), ("master-port", &port)];
            let in_step =
                replicas.items().iter().filter(|it| wanted.iter().all(|(name, value)| it.field(name).text() == *value));
            in_step.count() == 2 && number(sentinel, "num-other-sentinels") == self.sentinels.len() - 1
        };
        wait_until("the set is in order", || self.sentinels.iter().all(is_in_order));
    }

    fn await_other_master(&self, old_port: u16) {
        wait_until("all name another master", || self.sentinels.iter().all(|it| master_port(it) != old_port));
    }

    fn crash_master(&mut self) {
        let master = self.master();
        let port = master.port();
        master.kill();
        self.await_other_master(port);
        self.servers.iter_mut().find(|server| server.port() == port).unwrap().restart(&[]);
        self.await_order();
    }
}

#[test]
fn every_kind_of_sentinel_counts_in_one_quorum_and_can_lead() {
    let mut set = Set::start(&[Program::Percore, Program::Redis8, Program::Valkey9, Program::Redis7], |launch| launch);
    set.master().client().check("SET key kept", "OK");
    wait_until("all have the key", || set.servers.iter().all(|it| !it.client().call("GET key").is_nil()));
    for leader in [0, 1] {
        // The others never find the master objectively down, so they only vote. The leader needs every vote.
        for (index, sentinel) in set.sentinels.iter().enumerate() {
            sentinel.client().check(format!("SENTINEL SET m quorum {}", if index == leader { 4 } else { 5 }), "OK");
        }
        set.crash_master();
        assert!(set.sentinels[leader].log().contains("+promoted-slave"));
        set.master().client().check("GET key", r#""kept""#);
    }
}

#[test]
fn a_sentinel_starts_from_the_file_of_any_other() {
    let master = server().start();
    let mut file = watching(master.port(), 1);
    file += &format!("sentinel auth-pass m \"a b\"\nsentinel known-sentinel m 127.0.0.1 0 {:040}\n", 7);
    let mut ids = Vec::new();
    for program in [Program::Redis7, Program::Valkey9, Program::Redis8] {
        // Redis 7.0 and Valkey write a password with no quotes.
        let plain = file.replace("\"a b\"", "ab");
        let stock = Launch::new(program).sentinel(if program == Program::Redis8 { &file } else { &plain }).start();
        stock.client().check("SENTINEL FLUSHCONFIG", "OK");
        let ours = sentinel(&without_dir(&stock)).start();
        let stock_again = Launch::new(program).sentinel(without_dir(&ours)).start();
        ids.extend([&stock, &ours, &stock_again].map(|it| (it.client().call("SENTINEL MYID"), master_port(it))));
    }
    assert!(ids.chunks(3).all(|ids| ids[0] == ids[1] && ids[1] == ids[2]));
}

fn without_dir(sentinel: &Server) -> String {
    file_of(sentinel).lines().filter(|line| !line.starts_with("dir ")).map(|line| format!("{line}\n")).collect()
}

#[test]
fn with_acks_no_failover_loses_an_acknowledged_write() {
    let mut set = Set::start(&[Program::Percore; 3], |launch| launch.set("min-replicas-to-ack", 1));
    let mut acknowledged = 0;
    let mut write = |set: &mut Set| {
        let mut increment = || set.master().try_client().and_then(|mut client| client.try_call("INCR count"));
        wait_until("a write is acknowledged", || increment().is_ok_and(|reply| !reply.is_error()));
        acknowledged += 1;
        assert!(set.master().client().call("INCRBY count 0").integer() >= acknowledged);
    };
    write(&mut set);
    set.crash_master();
    write(&mut set);

    // It is back, with no data, before anybody has missed it.
    let port = set.master().port();
    set.master().restart(&[]);
    set.await_other_master(port);
    write(&mut set);
    set.await_order();

    let port = set.master().port();
    wait_until("a failover starts", || !set.sentinels[0].client().call("SENTINEL FAILOVER m").is_error());
    set.await_other_master(port);
    write(&mut set);
}

#[test]
fn with_acks_replicas_of_redis_and_valkey_are_witnesses() {
    let mut master = server().set("min-replicas-to-ack", 1).start();
    let follow = |program| Launch::new(program).config(format!("replicaof 127.0.0.1 {}", master.port())).start();
    let replicas = [follow(Program::Redis8), follow(Program::Valkey9)];
    let sentinel = sentinel(&watching(master.port(), 1)).start();
    sentinel.client().check(QUICK, "OK");
    wait_until("a write is acknowledged", || !master.client().call("SET key kept").is_error());
    wait_until("both replicas have it", || {
        replicas.iter().all(|it| it.client().call("GET key").to_string() == "\"kept\"")
    });
    wait_until("both are known", || number(&sentinel, "num-slaves") == 2);
    master.kill();
    sentinel.wait_for_log("+switch-master");
    for replica in &replicas {
        assert!(replica.log().contains("127.0.0.1:0"), "it has been fenced");
        replica.client().check("GET key", r#""kept""#);
    }
}

#[test]
fn subscribers_and_scripts_hear_of_a_failover() {
    let set = Set::start(&[Program::Percore], |launch| launch);
    let launch = sentinel("").file("script", "#!/bin/sh\nprintf '%s|' \"$@\" >>calls; echo >>calls");
    fs::set_permissions(launch.dir().join("script"), fs::Permissions::from_mode(0o755)).unwrap();
    let old = set.servers[0].port();
    let observer = launch.sentinel(watching(old, 2) + "sentinel client-reconfig-script m script").start();
    observer
        .client()
        .check("SENTINEL SET m notification-script script", "-ERR Reconfiguration of scripts path is denied...");
    let mut by_name = observer.client();
    by_name.check("SUBSCRIBE +switch-master", r#"["subscribe", "+switch-master", 1]"#);
    let mut by_pattern = observer.resp3_client();
    by_pattern.call("PSUBSCRIBE +sw*");

    set.sentinels[0].client().check("SENTINEL FAILOVER m", "OK");
    set.await_other_master(old);
    let new = master_port(&set.sentinels[0]);
    let text = format!("m 127.0.0.1 {old} 127.0.0.1 {new}");
    by_name.check_next(&format!(r#"["message", "+switch-master", "{text}"]"#));
    assert_eq!(by_pattern.read().items()[3].text(), text);
    let call = format!("m|observer|start|127.0.0.1|{old}|127.0.0.1|{new}|\n");
    wait_until("the script has run", || {
        fs::read_to_string(observer.dir().join("calls")).is_ok_and(|calls| calls == call)
    });
}

#[test]
fn it_serves_only_a_sentinels_commands_on_one_thread() {
    let nobody = Port::reserve();
    let mut sentinel = sentinel(&watching(nobody.number, 2)).set("unixsocket", "socket").start();
    let mut client = Client::connect_unix(sentinel.dir().join("socket")).unwrap();
    client.check("ROLE", r#"["sentinel", ["m"]]"#);
    client.check("GET key", "-ERR unknown command...");
    client.check("PUBLISH news hello", "-ERR Only HELLO messages...");
    client.check("SENTINEL MASTER other", "-ERR No such master with that name");
    client.check("SENTINEL SET m quorum 1 parallel-syncs 0", "-ERR Invalid argument '0'...");
    assert_eq!(number(&sentinel, "quorum"), 2);
    client.check("ACL CAT string", "[]");
    assert_eq!(client.call("HELLO 3").field("mode").text(), "sentinel");
    assert_eq!(client.info("sentinel").number("sentinel_masters"), 1);
    assert_eq!(sentinel.affinities().len(), 1);

    client.send_bytes(b"CLIENT REPLY SKIP\r\nPING first\r\nPING second\r\n");
    client.check_next(r#""second""#);
    let mut other = sentinel.client();
    let id = other.call("CLIENT ID").integer();
    client.check(format!("CLIENT KILL ID {id}"), "1");
    assert!(other.read_until_closed().is_empty());
    client.send("SHUTDOWN");
    assert!(sentinel.wait_for_exit().success());

    let server = server().start();
    server.client().check("SENTINEL MASTERS", "-ERR unknown command...");
    assert!(!server.client().call("ACL CAT admin").to_string().to_lowercase().contains("sentinel"));
}

#[test]
fn users_and_passwords_hold_and_outlast_a_restart() {
    let master = server().set("requirepass", "data").start();
    let file = watching(master.port(), 2) + "sentinel auth-pass m data\nrequirepass watch\n";
    let mut sentinels = [sentinel(&file).start(), sentinel(&file).start()];
    let mut client = sentinels[0].client();
    client.check("SENTINEL MASTERS", "-NOAUTH...");
    client.check("AUTH watch", "OK");
    wait_until("the other is known", || client.call("SENTINEL SENTINELS m").items().len() == 1);
    let has_answered =
        |client: &mut Client| client.call("SENTINEL SENTINELS m").items()[0].field("last-ping-sent").text() == "0";
    wait_until("it takes the same password", || has_answered(&mut client));
    client.check("ACL SETUSER app on >secret +sentinel|get-master-addr-by-name", "OK");
    client.check("SENTINEL FLUSHCONFIG", "OK");

    sentinels[0].restart(&[]);
    let mut client = sentinels[0].client();
    client.check("AUTH app secret", "OK");
    client.check("SENTINEL GET-MASTER-ADDR-BY-NAME m", &format!(r#"["127.0.0.1", "{}"]"#, master.port()));
    client.check("SENTINEL REMOVE m", "-NOPERM User app has no permissions to run the 'sentinel|remove' command");
}

#[test]
fn sentinels_find_each_other_over_tls_and_by_name() {
    let authority = Authority::new();
    let ports = [Port::reserve(), Port::reserve(), Port::reserve()];
    let secure =
        |launch, port: &Port| authority.equip(launch).set("tls-port", port.number).set("tls-replication", "yes");
    let _master = secure(server(), &ports[0]).start();
    let file = watching(ports[0].number, 2).replace("127.0.0.1", "localhost") + "sentinel resolve-hostnames yes";
    let sentinels = [secure(sentinel(&file), &ports[1]).start(), secure(sentinel(&file), &ports[2]).start()];
    wait_until("one gets answers from the other", || {
        let others = sentinels[0].client().call("SENTINEL SENTINELS m");
        let fields = others.items().first().map(|it| ["port", "last-ping-sent"].map(|name| it.field(name).text()));
        fields == Some([ports[2].number.to_string(), "0".into()])
    });
    sentinels[0].client().check(format!("SENTINEL MONITOR again localhost {} 1", ports[0].number), "OK");
}

#[test]
fn no_vote_leaves_while_the_file_cannot_be_written() {
    let nobody = Port::reserve();
    let sentinel = sentinel(&watching(nobody.number, 2)).start();
    let request = format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {} 9 {:040}", nobody.number, 7);
    let limit = sentinel.limit(libc::RLIMIT_FSIZE, 0);
    sentinel.client().check(&request, "-ERR Failed to save config file...");
    assert_eq!(master_port(&sentinel), nobody.number);
    sentinel.limit(libc::RLIMIT_FSIZE, limit);
    assert_eq!(sentinel.client().call(&request).items()[2].integer(), 9);
    assert!(file_of(&sentinel).contains("sentinel leader-epoch m 9\n"));
}

#[test]
fn a_client_cannot_make_it_hold_much() {
    let sentinel = sentinel("").set("maxclients", 3).start();
    let mut deaf = sentinel.client();
    // Their replies would take some 40 MB.
    let growth_bytes = sentinel.peak_growth_bytes(|| {
        deaf.send_bytes(&b"COMMAND\r\n".repeat(4000));
        let mut greedy = sentinel.client();
        let _ = greedy.try_send_bytes(&[&b"*1000000\r\n"[..], &b"$1\r\nx\r\n".repeat(100_000)].concat());
        wait_until("it is refused", || statistic(&sentinel, "client_query_buffer_limit_disconnections") == Some(1));
    });
    assert!(growth_bytes < 16 << 20, "{growth_bytes}");
    assert!(!deaf.read().items().is_empty());
    wait_until("the limit is reached", || {
        let crowd = [sentinel.client(), sentinel.client(), sentinel.client()];
        let [.., mut last] = crowd;
        last.try_call("PING").is_ok_and(|reply| reply.to_string() == "-ERR max number of clients reached")
    });
}

/// A figure of `INFO stats`, unless there is no room for another client.
fn statistic(sentinel: &Server, name: &str) -> Option<u64> {
    let info = sentinel.client().try_call("INFO stats").ok().filter(|reply| !reply.is_error())?.text();
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.parse().ok())
}

#[test]
fn a_long_pipeline_is_answered_in_full() {
    let sentinel = sentinel("").start();
    let mut client = sentinel.client();
    for number in 0..100 {
        client.send_bytes(format!("PING {number}\r\n").repeat(200).as_bytes());
    }
    (0..20_000).for_each(|index| assert_eq!(client.read().text(), (index / 200).to_string()));
}

#[test]
fn metrics_name_each_master() {
    let [nobody, port] = [Port::reserve(), Port::reserve()];
    let file = format!(r#"sentinel monitor "a \"b\"" 127.0.0.1 {} 2"#, nobody.number);
    let _sentinel = sentinel(&file).set("metrics-port", port.number).start();
    let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port.number)).unwrap();
    socket.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    let mut page = String::new();
    socket.read_to_string(&mut page).unwrap();
    assert!(page.contains("\npercore_sentinel_needed_sentinels{master=\"a \\\"b\\\"\"} 2\n"), "{page}");
}

#[test]
fn the_command_line_tells_a_sentinels_file() {
    let folder = tempfile::tempdir().unwrap();
    let link = folder.path().join("redis-sentinel");
    symlink(Program::Percore.path(), &link).unwrap();
    fs::write(folder.path().join("good.conf"), "sentinel monitor m 127.0.0.1 0 2").unwrap();
    fs::write(folder.path().join("bad.conf"), "port 0\nsentinel parallel-syncs m 2").unwrap();
    let cases = [
        (Program::Percore.path(), "check good.conf", true, "A Sentinel would watch 'm', at 127.0.0.1:0"),
        (Program::Percore.path(), "check bad.conf", false, "bad.conf:2: 'sentinel parallel-syncs': No such master"),
        (Program::Percore.path(), "good.conf", false, "needs --sentinel"),
        (link, "bad.conf", false, "No such master"),
    ];
    for (program, args, succeeds, text) in cases {
        let output = Command::new(program).args(args.split(' ')).current_dir(&folder).output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success() == succeeds && said.contains(text), "{args}: {said}");
    }
}
