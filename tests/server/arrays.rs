//! Arrays: their files, their peers, and sizes beyond the differential test's.

use support::{Client, Launch, MB, Server, wait_until};

const LAST: u64 = u64::MAX - 1;

fn start(launch: Launch) -> Server {
    launch.set("enable-debug-command", "yes").start()
}

/// Arrays with each form of element that Redis has, with each kind of cursor, and with indices of every size.
fn fill(client: &mut Client) {
    let long = "long".repeat(10_000);
    client.run_all([
        format!("ARSET forms 3 7 -9223372036854775808 1.5 -0.0 2.0 0.1 1e3 007 short {long} \"\" \"a longer one\""),
        "ARRING ring 5 a b c d e f g".into(),
        format!("ARMSET far 0 first 4294967296 middle {LAST} last"),
        format!("ARSEEK far {}", u64::MAX),
    ]);
    client.run_all((0..3000).map(|n| format!("ARSET many {} v{n}", n * n / 100)));
}

/// All that [`fill`] makes. Redis would never finish the digest of `far`.
fn contents(client: &mut Client) -> Vec<String> {
    let reads = ["forms", "ring", "far", "many"].map(|key| [format!("ARSCAN {key} 0 {LAST}"), format!("ARNEXT {key}")]);
    let requests = reads.into_iter().flatten().chain(["DEBUG DIGEST-VALUE forms ring many".into()]);
    client.pipeline(requests).iter().map(ToString::to_string).collect()
}

#[test]
fn pass_to_a_peer_and_back_in_dumps() {
    let servers = [Server::redis(), Server::percore()].map(start);
    let [mut theirs, mut ours] = servers.each_ref().map(Server::client);
    fill(&mut theirs);
    let wanted = contents(&mut theirs);
    let copy_all = |from: &mut Client, to: &mut Client| {
        for key in from.call("KEYS *").items() {
            let payload = from.call([b"DUMP", key.bytes()]);
            to.check([b"RESTORE", key.bytes(), b"0", payload.bytes(), b"REPLACE"], "OK");
        }
        assert!(contents(to) == wanted);
    };
    copy_all(&mut theirs, &mut ours);
    copy_all(&mut ours, &mut theirs);
}

#[test]
fn are_replicated_from_a_peer_and_to_one() {
    for (master, replica) in [(Server::redis(), Server::percore()), (Server::percore(), Server::redis())] {
        let master = start(master.set("repl-diskless-sync-delay", 0));
        let mut writer = master.client();
        fill(&mut writer);
        let replica = start(replica);
        let mut reader = replica.client();
        reader.check(format!("REPLICAOF 127.0.0.1 {}", master.port()), "OK");
        wait_until("the replica has synced", || reader.info("replication").text("master_link_status") == "up");
        writer.run_all(["ARRING ring 3 h", "ARDELRANGE many 50000 100", "ARINSERT forms x y", "ARDEL far 0"]);
        let wanted = contents(&mut writer);
        wait_until("the replica has caught up", || contents(&mut reader) == wanted);
    }
}

#[test]
fn survive_a_reload_and_each_form_of_the_aof() {
    let server = start(Server::percore().set("appendonly", "yes"));
    let mut client = server.client();
    fill(&mut client);
    let wanted = (contents(&mut client), client.call("DEBUG DIGEST"));
    let assert_kept_by = |client: &mut Client, load: &str| {
        client.check(load, "OK");
        assert!((contents(client), client.call("DEBUG DIGEST")) == wanted, "{load}");
    };
    assert_kept_by(&mut client, "DEBUG LOADAOF");
    assert_kept_by(&mut client, "DEBUG RELOAD");
    for preamble in ["yes", "no"] {
        client.run_all([format!("CONFIG SET aof-use-rdb-preamble {preamble}"), "BGREWRITEAOF".into()]);
        client.wait_for_rewrite();
        assert_kept_by(&mut client, "DEBUG LOADAOF");
    }
}

#[test]
fn the_digest_of_a_vast_array_tells_where_its_elements_are() {
    let server = start(Server::percore());
    let mut client = server.client();
    client.run_all([format!("ARSET a {LAST} x"), format!("ARSET b {LAST} x"), format!("ARSET c {} x", LAST - 1)]);
    let digests = client.call("DEBUG DIGEST-VALUE a b c");
    let [a, b, c] = digests.items() else { panic!("{digests}") };
    assert!(a == b && a != c);
}

#[test]
fn holes_take_no_memory_and_the_rest_is_counted() {
    const COUNT: u64 = 100_000;
    let server = Server::percore().shards(1).start();
    let mut client = server.client();
    for (stride, most_bytes_each) in [(1, 12), (300, 70), (1 << 40, 120)] {
        let before = client.used_memory();
        let pairs = Vec::from_iter((0..COUNT).map(|n| format!("{} {n}", n * stride)));
        client.run_all(pairs.chunks(100).map(|pairs| format!("ARMSET {stride} {}", pairs.join(" "))));
        let stated = client.call(format!("MEMORY USAGE {stride}")).integer() as u64;
        let taken = client.used_memory().saturating_sub(before);
        assert!(stated < COUNT * most_bytes_each, "{stated} bytes at a stride of {stride}");
        assert!(taken.abs_diff(stated) < stated / 2 + MB, "{stated} bytes are stated, and {taken} taken");
    }
}

#[test]
fn a_long_read_sees_one_moment_and_holds_up_no_write() {
    const COUNT: usize = 30_000;
    let server = Server::percore().start();
    let [mut reader, mut writer] = [(); 2].map(|()| server.client());
    let hundred = format!(" {}", "x".repeat(1000)).repeat(100);
    let reads = [
        format!("ARGETRANGE big 0 {}", COUNT - 1),
        format!("ARSCAN big {LAST} 0"),
        format!("ARLASTITEMS big {COUNT}"),
        "ARGREP big - + RE ^x WITHVALUES".into(),
        format!("ARMGET big{}", " 7".repeat(COUNT)),
    ];
    for read in reads {
        writer.run_all((0..COUNT / 100).map(|_| format!("ARINSERT big{hundred}")));
        reader.send(&*read);
        wait_until("the read is under way", || writer.info("percore").number("slow_commands") == 1);
        writer.check(format!("ARDELRANGE big 0 {LAST}"), &COUNT.to_string());
        let reply = reader.read();
        assert_eq!(reply.items().iter().filter(|item| !item.is_nil()).count(), COUNT, "{read:.20}");
    }
    assert_eq!(reader.call("ARGETRANGE big 1 1000000").items().len(), 1_000_000);
}

#[test]
fn the_settings_decide_how_indices_are_kept() {
    let launch = Server::percore().set("array-slice-size", 256).set("array-sparse-kmin", 1).set("array-sparse-kmax", 3);
    let server = launch.start();
    let mut client = server.resp3_client();
    for (write, dense, sparse) in
        [("ARSET a 253 a b c d", 0, 2), ("ARSET a 0 e", 1, 1), ("ARDEL a 0 253", 1, 1), ("ARDEL a 254", 0, 2)]
    {
        client.run_all([write]);
        let info = client.call("ARINFO a FULL");
        let figures = ["slice-size", "slices", "dense-slices", "sparse-slices"].map(|name| info.field(name).integer());
        assert_eq!(figures, [256, 2, dense, sparse], "{write}");
    }
}

#[test]
fn a_regular_expression_takes_linear_time_or_is_refused() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check(["ARSET", "a", "0", &"a".repeat(100_000)], "1");
    let nested = |depth: usize| format!("{}a{}", "(b|".repeat(depth), ")+".repeat(depth));
    for (regex, wanted) in [("(a*)*b", "[]"), ("^(a|aa)+$", "[0]"), (&nested(30), "[0]")] {
        client.check(["ARGREP", "a", "-", "+", "RE", regex], wanted);
    }
    for regex in ["((a{255}){255}){255}", &nested(400), &format!("a{}", "{1}".repeat(600))] {
        let reply = client.call(["ARGREP", "a", "-", "+", "RE", regex]);
        assert!(reply.to_string().contains("Too big or too deeply nested"), "{reply}");
    }
}

#[test]
fn a_bad_record_is_refused() {
    let server = Server::percore().start();
    let mut client = server.client();
    let mut restore = |record: &[u8]| {
        let mut payload = [&[28], record, &[14, 0]].concat();
        payload.extend(percore::rdb::Checksum::of(&payload).value().to_le_bytes());
        client.call([&b"RESTORE"[..], b"a", b"0", &payload, b"REPLACE"])
    };
    assert!(!restore(b"\x02\x01\x09\x05\x00\x01x\x04\x03\x01y").is_error());
    let most = b"\x81\xff\xff\xff\xff\xff\xff\xff\xff";
    for (flaw, record) in [
        ("no elements", b"\x00\x00".to_vec()),
        ("a vast count", [most, &b"\x00\x05\x00\x01x"[..]].concat()),
        ("a cursor of unknown form", b"\x01\x02\x05\x00\x01x".to_vec()),
        ("a cursor out of range", [&b"\x01\x01"[..], most, b"\x05\x00\x01x"].concat()),
        ("an index out of range", [&b"\x01\x00"[..], most, b"\x00\x01x"].concat()),
        ("an index twice", b"\x02\x00\x05\x00\x01x\x05\x00\x01y".to_vec()),
        ("an unknown tag", b"\x01\x00\x05\x04\x01x".to_vec()),
        ("a long short string", b"\x01\x00\x05\x03\x0812345678".to_vec()),
    ] {
        assert!(restore(&record).is_error(), "{flaw}");
    }
}
