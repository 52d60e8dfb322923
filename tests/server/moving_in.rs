//! `percore migrate`, between percores and with each peer.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::thread;

use support::{Authority, Client, Launch, Port, Program, Server, wait_until};

const LIBRARY: &str = "#!lua name=library\nredis.register_function('one', function() return 1 end)";

fn launch(program: Program) -> Launch {
    let launch = if program == Program::Percore { Server::percore() } else { Launch::new(program) };
    launch.set("repl-diskless-sync-delay", 0)
}

fn percore() -> Launch {
    launch(Program::Percore)
}

fn command(from: u16, to: u16, flags: &str) -> Command {
    let mut command = Command::new(Program::Percore.path());
    command.args(["migrate", "--from", &format!("127.0.0.1:{from}"), "--to", &format!("127.0.0.1:{to}")]);
    command.args(flags.split_whitespace()).env_remove("REDISCLI_AUTH");
    command
}

/// Checks the exit status, and returns all that was printed.
#[track_caller]
fn run(mut command: Command, succeeds: bool) -> String {
    let output = command.output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(i32::from(!succeeds)), "{said}");
    assert!(!said.contains(['\x1b', '\r']), "{said:?}");
    said
}

#[track_caller]
fn migrate(from: &Server, to: &Server, flags: &str) -> String {
    run(command(from.port(), to.port(), flags), true)
}

#[track_caller]
fn refused(from: &Server, to: &Server, flags: &str, wanted: &[&str]) -> String {
    let said = run(command(from.port(), to.port(), flags), false);
    for wanted in wanted {
        assert!(said.contains(wanted), "no {wanted:?} in {said}");
    }
    said
}

fn role(server: &Server) -> String {
    server.client().info("replication").text("role").into()
}

/// Every common type, small and in several pieces.
fn fill(client: &mut Client) {
    let many = |each: fn(usize) -> String| (0..2500).map(each).collect::<Vec<_>>().join(" ");
    client.run_all((0..1200).map(|index| format!("SET key:{index} {index}")));
    client.run_all((1..=2500).map(|index| format!("XADD stream {index}-0 field {index}")));
    client.run_all([
        format!("RPUSH list {}", many(|index| format!("e{index}"))),
        format!("SADD set {}", many(|index| format!("m{index}"))),
        format!("HSET hash {}", many(|index| format!("f{index} v{index}"))),
        format!("ZADD zset {}", many(|index| format!("{index}.1 m{index}"))),
    ]);
    client.run_all([
        "SETRANGE long 200000 end",
        "SET expiring value EX 5000",
        "PFADD counted a b c",
        "ZADD scores inf a -0 b 1e300 c",
        "XGROUP CREATE stream group 0",
        "XREADGROUP GROUP group alice COUNT 1500 STREAMS stream >",
        "XGROUP CREATE empty group $ MKSTREAM",
        "SELECT 5",
        "SET elsewhere 5",
        "SELECT 0",
    ]);
    client.run_all([["FUNCTION", "LOAD", LIBRARY]]);
}

/// Writes to whichever server takes it. Each count must be one more than the last.
fn write(servers: [&Server; 2], last: &AtomicI64, is_done: &AtomicBool) {
    let mut servers = servers.map(|server| (server, server.client()));
    while !is_done.load(Ordering::Relaxed) {
        let count = last.load(Ordering::Relaxed);
        let (server, client) = &mut servers[0];
        match client.try_call("INCR counter") {
            Ok(reply) if !reply.is_error() => assert_eq!(reply.integer(), last.fetch_add(1, Ordering::Relaxed) + 1),
            _ => {
                *client = server.client();
                servers.reverse();
                continue;
            }
        }
        for request in [
            "LMOVE list list LEFT RIGHT".into(),
            format!("SET brief:{} value PX {}", count % 200, 1 + count % 20),
            format!("HINCRBY hash busy{} 1", count % 3),
            "ZINCRBY zset 0.1 m7".into(),
            "XADD stream MAXLEN 3000 * field value".into(),
            ["DEL changing", "SET changing 1", "DEL changing", "SADD changing 1"][count as usize % 4].into(),
        ] {
            _ = client.try_call(request);
        }
    }
}

fn there_and_back(program: Program) {
    let old = launch(program).start();
    let new = percore().shards(2).start();
    fill(&mut old.client());
    let last = AtomicI64::new(0);
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        let writer = scope.spawn(|| write([&old, &new], &last, &is_done));
        let moves = scope.spawn(|| {
            for (from, to) in [(&old, &new), (&new, &old)] {
                println!("{}", migrate(from, to, "--switch"));
                assert_eq!([role(from), role(to)], ["slave", "master"]);
                let before = last.load(Ordering::Relaxed);
                wait_until("the client writes again", || last.load(Ordering::Relaxed) > before + 20);
                to.client().check("FCALL one 0", "1");
            }
        });
        let outcome = moves.join();
        is_done.store(true, Ordering::Relaxed);
        writer.join().unwrap();
        outcome.unwrap();
    });
    assert_eq!([&old, &new].map(|server| server.client().info("stats").number("sync_full")), [1, 0]);
}

#[test]
fn no_write_is_lost_between_percores() {
    there_and_back(Program::Percore);
}

#[test]
fn no_write_is_lost_from_redis_7_and_back() {
    there_and_back(Program::Redis7);
}

#[test]
fn no_write_is_lost_from_the_peer_redis_8_and_back() {
    there_and_back(Program::Redis8);
}

#[test]
fn no_write_is_lost_from_the_peer_valkey_and_back() {
    there_and_back(Program::Valkey9);
}

#[test]
fn an_empty_peer_is_filled_from_percore() {
    for program in [Program::Redis7, Program::Redis8, Program::Valkey9] {
        let source = percore().start();
        let target = launch(program).start();
        fill(&mut source.client());
        source.client().check("ACL SETUSER app on >word ~app:* +@read (~other +set)", "OK");
        migrate(&source, &target, "--switch --copy-users --copy-settings");
        target.client().check("AUTH app word", "OK");
        target.client().check("RPUSH list more", "2501");
    }
}

/// Changes the target behind the source's back. The switch must be refused, with each of the lines.
fn plant(source: &Server, target: &Server, changes: &[(&str, &str)]) {
    let mut client = target.client();
    client.check("CONFIG SET replica-read-only no", "OK");
    client.run_all(changes.iter().map(|(request, _)| *request));
    client.check("CONFIG SET replica-read-only yes", "OK");
    let wanted = Vec::from_iter(changes.iter().map(|(_, line)| *line).filter(|line| !line.is_empty()));
    let said = refused(source, target, "--switch", &wanted);
    assert_eq!(said.matches("difference: ").count(), wanted.len(), "{said}");
    source.client().check("SET still writable", "OK");
}

#[test]
fn any_difference_stops_the_switch() {
    let source = percore().start();
    let target = percore().start();
    let mut client = source.client();
    fill(&mut client);
    client.run_all(["COPY stream entries", "COPY stream groups", "COPY hash wider", "HSET timed a 1 b 2"]);
    client.run_all(["HEXPIRE timed 5000 FIELDS 1 a", "BF.ADD filter a", "TS.ADD series 1 1", "TS.ADD series 2 2"]);
    migrate(&source, &target, "");
    assert_eq!([role(&source), role(&target)], ["master", "slave"]);
    plant(
        &source,
        &target,
        &[
            ("DEL key:1", "key key:1 in database 0 is missing on the target"),
            ("SET \"\\x1b[2J\" 1", "in database 0 is only on the target"),
            ("SETRANGE long 150000 x", "long in database 0 differs in its contents"),
            ("EXPIRE expiring 6000", "expiring in database 0 differs in its TTL"),
            ("LSET list 1700 other", "key list "),
            ("SREM set m5", ""),
            ("SADD set other", "key set "),
            ("HSET hash f2000 other", "key hash "),
            ("HSET wider extra field", "key wider "),
            ("HPERSIST timed FIELDS 1 a", "timed in database 0 differs in its fields' TTLs"),
            ("ZINCRBY zset 0.000001 m2000", "key zset "),
            ("PFADD counted d", "key counted "),
            ("XCLAIM stream group bob 0 1400-0", "stream in database 0 differs in its pending entries"),
            ("XDEL entries 2000-0", "key entries "),
            ("XGROUP SETID groups group 7", "groups in database 0 differs in its consumer groups"),
            ("BF.ADD filter b", "key filter "),
            ("TS.ADD series 1 5 ON_DUPLICATE LAST", "key series "),
            ("FUNCTION DELETE library", "the function library library"),
            ("SELECT 9", ""),
            ("SET stray 1", "stray in database 9 is only on the target"),
        ],
    );
    target.client().run_all(["REPLICAOF NO ONE", "FLUSHALL", "FUNCTION FLUSH"]);
    migrate(&source, &target, "--switch");
}

#[test]
fn the_types_of_modules_are_compared() {
    let source = percore().start();
    let target = percore().start();
    let mut client = source.client();
    client.run_all(["JSON.SET document $ [1,[2.5]]", "CF.ADD cuckoo a", "CMS.INITBYDIM sketch 100 3"]);
    client.run_all(["CMS.INCRBY sketch a 1", "TOPK.RESERVE top 3", "TDIGEST.CREATE digest", "TDIGEST.ADD digest 1 2"]);
    client.run_all(["VADD moved VALUES 2 1 0 east", "VADD described VALUES 2 1 0 east SETATTR {}"]);
    migrate(&source, &target, "");
    plant(
        &source,
        &target,
        &[
            ("JSON.NUMINCRBY document $[1][0] 1", "key document "),
            ("CF.DEL cuckoo a", "key cuckoo "),
            ("DEL sketch top digest", ""),
            ("CMS.INITBYDIM sketch 100 3", ""),
            ("CMS.INCRBY sketch b 1", "key sketch "),
            ("TOPK.RESERVE top 4", "key top "),
            ("TDIGEST.CREATE digest", ""),
            ("TDIGEST.ADD digest 1 3", "key digest "),
            ("VADD moved VALUES 2 1 0.1 east", "key moved "),
            ("VSETATTR described east []", "key described "),
        ],
    );
    target.client().run_all(["REPLICAOF NO ONE", "FLUSHALL"]);
    migrate(&source, &target, "--switch");
}

#[test]
fn data_on_the_target_is_never_wiped() {
    let source = percore().start();
    let other = percore().start();
    let target = percore().start();
    source.client().check("SET new 1", "OK");
    let mut client = target.client();
    client.run_all(["SELECT 3", "SET old 1"]);
    refused(&source, &target, "--switch --copy-users", &["is not empty"]);
    client.check("GETDEL old", r#""1""#);
    client.run_all([["FUNCTION", "LOAD", LIBRARY]]);
    refused(&source, &target, "", &["is not empty"]);
    client.check("FCALL one 0", "1");
    client.check("FUNCTION FLUSH", "OK");
    migrate(&other, &target, "");
    refused(&source, &target, "", &["is a replica of"]);
    refused(&target, &source, "", &["is a replica of"]);
    refused(&source, &source, "", &["the same server"]);
    source.client().check("GET new", r#""1""#);
}

#[test]
fn the_last_copy_is_not_given_to_a_source_that_has_lost_its_data() {
    let mut source = percore().start();
    let target = percore().start();
    source.client().check("SET key value", "OK");
    migrate(&source, &target, "");
    source.restart(&[("requirepass", "word")]);
    refused(&source, &target, "--from-pass word", &["is not empty"]);
    target.client().check("GET key", r#""value""#);
}

#[test]
fn the_newest_data_of_each_peer_is_compared() {
    let of_redis = [
        "ARSET sparse 18446744073709551614 last",
        "ARINSERT ring a b c",
        "XADD events IDMP producer first * field value",
        "XNACK stream group FAIL IDS 1 7-0",
    ];
    for (program, requests) in [(Program::Redis8, &of_redis[..]), (Program::Valkey9, &[])] {
        let source = launch(program).start();
        let target = percore().start();
        let mut client = source.client();
        fill(&mut client);
        client.run_all(requests.iter().copied().chain(["HSETEX timed EX 5000 FIELDS 2 a 1 b 2"]));
        // Fields go on expiring during the comparison.
        client.run_all((1..2500).map(|index| format!("HPEXPIRE hash {} FIELDS 1 f{index}", index * 2)));
        let mut changes = vec![("HEXPIRE timed 6000 FIELDS 1 b", "timed in database 0 differs in its fields' TTLs")];
        if program == Program::Redis8 {
            client.run_all((0..2500).map(|index| format!("ARSET sparse {} {index}", index * 1000)));
            client.run_all((0..1200).map(|index| format!("VADD vectors VALUES 3 0.7 {index} -91 e{index} EF 8")));
            changes.push(("VADD vectors VALUES 3 1 1 1 e999", "key vectors "));
            changes.extend([("ARSET sparse 2000000 other", "key sparse "), ("ARSEEK ring 9", "key ring ")]);
        }
        migrate(&source, &target, "--copy-users --copy-settings");
        plant(&source, &target, &changes);
        target.client().run_all(["REPLICAOF NO ONE", "FLUSHALL", "FUNCTION FLUSH"]);
        migrate(&source, &target, "--switch");
        migrate(&target, &source, "--switch");
    }
}

#[test]
fn bad_flags_are_explained() {
    let nobody = Port::reserve();
    for (flags, wanted) in [
        ("", "the source 127.0.0.1:"),
        ("--source-address nowhere", "expected HOST:PORT"),
        ("--cacert ca.crt", "--cacert needs --tls"),
        ("--from-tls --from-cacert missing.crt", "missing.crt"),
        ("--tls --cert client.crt", "--cert and --key"),
    ] {
        let said = run(command(nobody.number, nobody.number, flags), false);
        assert!(said.contains(wanted), "{said}");
    }
}

#[test]
fn what_the_target_lacks_stops_the_switch_until_it_is_copied_or_ignored() {
    let source = percore().set("maxmemory-samples", 7).set("appendonly", "yes").start();
    let target = percore().config("rename-command LOLWUT \"\"\n").start();
    source.client().run_all(["LOLWUT", "ACL SETUSER app on >word ~app:* +@read (~other +set)"]);
    refused(&source, &target, "--switch", &["lacks LOLWUT", "--ignore 'lolwut'"]);
    let wanted = ["lacks the user app", "warning: maxmemory-samples is 7", "--ignore 'appendonly,app'"];
    refused(&source, &target, "--switch --ignore lolwut", &wanted);
    assert_eq!(role(&target), "master");
    migrate(&source, &target, "--switch --ignore lolwut --copy-users --copy-settings");
    assert_eq!(target.client().call("ACL LIST"), source.client().call("ACL LIST"));
    let mut target = target;
    target.restart(&[]);
    target.client().check("CONFIG GET maxmemory-samples", r#"["maxmemory-samples", "7"]"#);
    target.client().check("AUTH app word", "OK");
}

#[test]
fn a_run_that_is_killed_at_any_step_is_finished_by_the_next() {
    for last_line in ["Target:", "Copied the user", "Waiting", "The target is in sync", "No differences", "Switched"] {
        let source = percore().set("requirepass", "old").set("repl-diskless-sync-delay", 1).start();
        let target = percore().set("requirepass", "new").start();
        let mut client = source.client();
        client.run_all(["AUTH old", "SET key value"]);
        let flags = "--switch --copy-users --from-pass old --to-pass new";
        let mut child = command(source.port(), target.port(), flags).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().starts_with(last_line)), "{last_line}");
        child.kill().unwrap();
        child.wait().unwrap();
        migrate(&source, &target, flags);
        client.check("SET key other", "-READONLY...");
        let mut client = target.client();
        client.check("AUTH old", "OK");
        client.check("GETDEL key", r#""value""#);
    }
}

#[test]
fn a_source_that_cannot_reach_the_target_goes_on_as_the_master() {
    for program in [Program::Percore, Program::Redis7] {
        let nobody = Port::reserve();
        let source = launch(program).start();
        let target = percore().set("replica-announce-port", nobody.number).start();
        refused(&source, &target, "--switch", &["called off"]);
        source.client().check("INCR counter", "1");
        migrate(&source, &target, "");

        // What a run leaves that is killed at that point.
        source.client().check(format!("FAILOVER TO 127.0.0.1 {}", nobody.number), "OK");
        migrate(&source, &target, "");
        source.client().check("INCR counter", "2");
    }
}

#[test]
fn each_side_has_its_own_login_and_tls() {
    let authority = Authority::new();
    let files = ["ca.crt", "client.crt", "client.key"].map(|name| authority.file(name).display().to_string());
    let certificates = format!("--cacert {} --cert {} --key {}", files[0], files[1], files[2]);
    for (tls_flag, is_source_secure) in [("--tls", true), ("--to-tls", false)] {
        let ports = [Port::reserve(), Port::reserve()];
        let users = "user default off\nuser admin on >first ~* &* +@all\n";
        let source = authority.equip(percore()).set("tls-port", ports[0].number).config(users).start();
        let target = authority.equip(percore()).set("tls-port", ports[1].number).set("requirepass", "second").start();
        let mut client = source.client();
        client.run_all(["AUTH admin first", "SET key value"]);
        let from = if is_source_secure { ports[0].number } else { source.port() };
        let attempt = |password: &str, succeeds| {
            let flags = format!("--switch --ignore admin --from-user admin -a first {tls_flag} {certificates}");
            let mut command = command(from, ports[1].number, &flags);
            command.env("PERCORE_TO_AUTH", password);
            run(command, succeeds)
        };
        let untrusted = format!("--from-user admin -a first {tls_flag} --cert {} --key {}", files[1], files[2]);
        assert!(run(command(from, ports[1].number, &untrusted), false).contains("certificate"));
        let unchecked = command(from, ports[1].number, &format!("{untrusted} --insecure --sni server"));
        assert!(run(unchecked, false).contains("WRONGPASS"));
        assert!(attempt("wrong", false).contains("WRONGPASS"));
        let said = attempt("second", true);
        assert!(!said.contains("first") && !said.contains("second"), "{said}");
        assert_eq!(client.info("replication").number("master_port"), u64::from(ports[1].number));
        target.client().run_all(["AUTH second", "APPEND key s"]);
        wait_until("the source follows", || client.call("GET key").text() == "values");
    }
}
