//! The TTLs that clients set on a writable replica.

use support::{Client, Server, wait_until};

use super::{await_field, await_sync, field, launch, launch_replica_of};

/// The master deletes nothing by itself.
fn pair() -> (Server, Server) {
    let master = launch().start();
    master.client().check("DEBUG SET-ACTIVE-EXPIRE 0", "OK");
    let replica = launch_replica_of(&master).set("replica-read-only", "no").start();
    await_sync(&master, &replica);
    (master, replica)
}

fn write(client: &mut Client, commands: &[&str]) {
    let replies = client.pipeline(commands);
    assert!(replies.iter().all(|reply| !reply.is_error()), "{replies:?}");
}

#[test]
fn it_frees_the_keys_and_fields_whose_ttls_its_clients_set() {
    let (_master, replica) = pair();
    let mut client = replica.client();
    client.pipeline((0..500).map(|index| format!("SET key{index} v PX 20")));
    write(&mut client, &["SET lasting v PX 100000", "MULTI", "SET lifted v PX 20", "PERSIST lifted", "EXEC"]);
    write(&mut client, &["MULTI", "RPUSH list a", "PEXPIRE list 20", "COPY list copy", "RENAME list moved", "EXEC"]);
    write(&mut client, &["MULTI", "HSETEX hash PX 20 FIELDS 2 a 1 b 2", "RENAME hash renamed", "EXEC"]);
    write(&mut client, &["HSET partly a 1 b 2", "HPEXPIRE partly 20 FIELDS 1 a"]);
    write(&mut client, &["EVAL \"redis.call('set', 'scripted', 1, 'px', 20)\" 0"]);
    write(&mut client, &["MULTI", "SELECT 2", "SET swapped v PX 20", "SWAPDB 2 3", "SELECT 0", "EXEC"]);
    await_field(&replica, "expired_keys", "504");
    await_field(&replica, "expired_subkeys", "3");
    client.check("DBSIZE", "3");
    client.check("EXISTS lasting lifted partly", "3");
    client.check("HLEN partly", "1");
}

#[test]
fn it_leaves_the_master_s_ttls_to_the_master() {
    let (master, replica) = pair();
    let mut writer = master.client();
    let mut client = replica.client();
    // No TTL is enforced before the last of them has been set.
    client.check("DEBUG SET-ACTIVE-EXPIRE 0", "OK");
    let due_ms = client.call("TIME").items()[0].text().parse::<u64>().unwrap() * 1000 + 2500;
    write(&mut client, &[&format!("SET retaken local PXAT {due_ms}"), &format!("SET control v PXAT {}", due_ms + 50)]);
    write(&mut writer, &[&format!("SET retaken v PXAT {due_ms}"), &format!("SET theirs v PXAT {due_ms}")]);
    write(&mut writer, &["MULTI", "HSET hash theirs 1 ours 2", "HPEXPIRE hash 1 FIELDS 1 theirs", "EXEC", "WAIT 1 0"]);
    write(&mut client, &["HPEXPIRE hash 20 FIELDS 1 ours", "DEBUG SET-ACTIVE-EXPIRE 1"]);
    await_field(&replica, "expired_keys", "1");
    await_field(&replica, "expired_subkeys", "1");
    client.check("DBSIZE", "3");

    client.check("REPLICAOF NO ONE", "OK");
    wait_until("a master enforces them all", || client.call("DBSIZE").integer() == 0);
    assert_eq!(field(&replica, "expired_keys"), "3");
}
