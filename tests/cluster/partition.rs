//! A partition of real processes. Each node announces a relay as its bus port, and the relays can be told whom to cut off.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, RwLock};
use std::thread;

use percore::cluster::wire;
use support::wait_until;

use crate::rig::{ask, follows, form, is_master, percores, settle};

/// The client ports of the nodes on one side.
type Island = Arc<RwLock<BTreeSet<u16>>>;

/// Stands before the node that has `port`, for the rest of the test, and returns the port to announce.
fn start_relay(port: u16, island: Island) -> u16 {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let relay_port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for caller in listener.incoming().flatten() {
            let Ok(node) = TcpStream::connect((Ipv4Addr::LOCALHOST, port + 10_000)) else { continue };
            for (from, to) in [(caller.try_clone().unwrap(), node.try_clone().unwrap()), (node, caller)] {
                let island = island.clone();
                thread::spawn(move || {
                    let _ = relay(&from, &to, port, &island);
                    to.shutdown(Shutdown::Both)
                });
            }
        }
    });
    relay_port
}

/// Each message names its sender's port. Those that would cross to or from the island vanish, and so get no answer.
fn relay(mut from: &TcpStream, mut to: &TcpStream, port: u16, island: &Island) -> io::Result<()> {
    loop {
        let mut message = vec![0; 8];
        from.read_exact(&mut message)?;
        message.resize(wire::message_len(&message).unwrap().unwrap(), 0);
        from.read_exact(&mut message[8..])?;
        let sender = wire::decode(&message).unwrap().header.address.port;
        if island.read().is_ok_and(|island| island.contains(&sender) == island.contains(&port)) {
            to.write_all(&message)?;
        }
    }
}

#[test]
#[ignore = "scripts/test cluster"]
fn a_master_that_is_cut_off_stops_serving_is_replaced_and_returns_as_a_replica() {
    let island = Island::default();
    let servers = form(percores(4).map(|launch| {
        let relay_port = start_relay(launch.port(), island.clone());
        launch.set("cluster-announce-bus-port", relay_port)
    }));
    let master = &servers[0];
    let replica = &servers[3];
    let mut client = master.client();
    client.check("SET key:0 before", "OK");
    client.check("WAIT 1 60000", "1");

    island.write().unwrap().insert(master.port());
    wait_until("the master refuses", || ask(master, "GET key:0").to_string() == "-CLUSTERDOWN The cluster is down");
    wait_until("the replica has taken over", || is_master(replica));
    settle(&servers[1..]);
    replica.client().check("GETSET key:0 after", r#""before""#);
    assert!(is_master(master));

    island.write().unwrap().clear();
    wait_until("the old master follows", || {
        assert!(ask(master, "GET key:0").is_error(), "it has served a stale value");
        follows(master, replica)
    });
    settle(&servers);
    let mut client = master.client();
    client.check("GET key:0", &format!("-MOVED 2592 127.0.0.1:{}", replica.port()));
    client.check("READONLY", "OK");
    wait_until("it has the new value", || client.call("GET key:0").to_string() == r#""after""#);
}
