//! Under a control group's memory limit. The group is only files, which a mount namespace shows to the server.

use std::fs;
use std::process::Command;

use support::{Launch, MB, Program, Server};

const GROUP_BYTES: u64 = 64 * MB;

/// Makes the current folder the group of the program that follows.
const IN_GROUP: [&str; 6] = [
    "unshare",
    "--map-root-user",
    "--mount",
    "sh",
    "-c",
    r#"echo 0::/ > cgroup && echo "1 1 0:1 / $PWD rw - cgroup2 cgroup2 rw" > mountinfo &&
       mount --bind cgroup /proc/$$/cgroup && mount --bind mountinfo /proc/$$/mountinfo && exec "$0" "$@""#,
];

fn command_in_group(launch: &Launch) -> Command {
    let mut command = Command::new(IN_GROUP[0]);
    command.args(&IN_GROUP[1..]).current_dir(launch.dir());
    command
}

fn in_group() -> Option<Launch> {
    let launch = Server::percore().under(&IN_GROUP).file("memory.max", GROUP_BYTES.to_string());
    let is_allowed = command_in_group(&launch).arg("true").status().is_ok_and(|status| status.success());
    if !is_allowed {
        eprintln!("skipped: this host allows no mount namespace");
    }
    is_allowed.then_some(launch)
}

/// Writes twice what the group allows, and returns how many writes were refused.
fn overfill(server: &Server) -> usize {
    let mut client = server.client();
    let value = "x".repeat(8000);
    let mut refused = 0;
    for batch in 0..160 {
        let replies = client.pipeline((0..100).map(|key| ["SET".into(), format!("{batch}:{key}"), value.clone()]));
        refused += replies.iter().filter(|reply| reply.to_string().starts_with("-OOM")).count();
    }
    let anonymous_bytes = server.anonymous_bytes();
    assert!((GROUP_BYTES / 3..GROUP_BYTES).contains(&anonymous_bytes), "{anonymous_bytes} bytes are resident");
    refused
}

#[test]
fn with_no_maxmemory_writes_are_refused_before_the_group_is_full() {
    let Some(launch) = in_group() else { return };
    let server = launch.set("maxmemory-policy", "allkeys-lru").start();
    assert!(server.log().contains("The control group allows 64 MB and maxmemory is not set"), "{}", server.log());
    assert!(overfill(&server) > 8000);
    let mut client = server.client();
    assert_eq!(client.info("stats").number("evicted_keys"), 0);
    client.check("STRLEN 0:0", "8000");
    client.check("FLUSHALL SYNC", "OK");
    support::wait_until("writes are taken again", || !client.call("SET key value").is_error());
}

#[test]
fn a_maxmemory_that_the_group_has_no_room_for_evicts_sooner() {
    let Some(launch) = in_group() else { return };
    let server = launch.set("maxmemory", "1gb").set("maxmemory-policy", "allkeys-lru").start();
    assert!(server.log().contains("maxmemory leaves too little"), "{}", server.log());
    assert_eq!(overfill(&server), 0);
}

#[test]
fn a_percentage_is_of_the_group_s_memory() {
    let Some(launch) = in_group() else { return };
    let server = launch.set("maxmemory", "25%").start();
    assert_eq!(server.client().info("memory").number("maxmemory"), GROUP_BYTES / 4);
    assert!(!server.log().contains("control group"), "{}", server.log());
}

#[test]
fn doctor_warns_unless_maxmemory_fits_the_group() {
    let Some(launch) = in_group() else { return };
    for (maxmemory, status) in [("0", "warn"), ("100%", "warn"), ("50%", "ok"), ("10mb", "ok")] {
        let flags = ["doctor", "--json", "--shards", "1", "--jitter-ms", "0", "--maxmemory", maxmemory];
        let output = command_in_group(&launch).arg(Program::Percore.path()).args(flags).output().unwrap();
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        let check = report["checks"].as_array().unwrap().iter().find(|check| check["check"] == "cgroup memory");
        assert_eq!(check.unwrap()["status"], status, "maxmemory {maxmemory}");
    }
}

#[test]
fn a_percentage_can_be_set_read_and_rewritten() {
    let mut server = Server::percore().config("maxmemory 50%\n").start();
    let mut client = server.client();
    let half_bytes = client.info("memory").number("maxmemory");
    client.check("CONFIG GET maxmemory", r#"["maxmemory", "50%"]"#);
    for wrong in ["101%", "-1%", "%", "1.5%", "5mb%"] {
        client.check(["CONFIG", "SET", "maxmemory", wrong], "-ERR CONFIG SET failed...");
    }
    client.check("CONFIG SET maxmemory 25%", "OK");
    client.check("CONFIG REWRITE", "OK");
    assert!(fs::read_to_string(server.dir().join("redis.conf")).unwrap().contains("maxmemory 25%\n"));
    server.restart(&[]);
    assert!(half_bytes > 0 && server.client().info("memory").number("maxmemory") == half_bytes / 2);
}
