//! The bus's links: what they carry, and what they stand.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use percore::cluster::wire::{self, Beat, Body, Gossip, Header, Marks, Message, Traits};
use percore::cluster::{Address, NodeId, Publication, SlotSet};
use support::{Authority, PATIENCE, Port, Program, Server, wait_until};

use crate::rig::{ask, bus_port, form, has_flag, id, node, order, percores, settle, view};

fn call_bus(server: &Server) -> TcpStream {
    let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, bus_port(server))).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn header(sender: &[u8], epoch: u64) -> Header {
    Header {
        sender: NodeId::parse(sender).unwrap(),
        master: None,
        address: Address::default(),
        current_epoch: epoch,
        epoch,
        slots: SlotSet::range(0, 16383),
        offset: 0,
        traits: Traits::MASTER,
        is_down: false,
        marks: Marks::EXTENSIBLE,
        testimony: Default::default(),
    }
}

/// From a node that nobody knows.
fn ping() -> Vec<u8> {
    let gossip = Gossip { hostname: "stranger".into(), ..Gossip::default() };
    wire::encode(&Message { header: header(&[b'e'; 40], u64::MAX), body: Body::Heartbeat(Beat::Ping, gossip) })
}

#[test]
#[ignore = "scripts/test cluster"]
fn a_malformed_message_drops_its_link_alone_and_a_stranger_changes_nothing() {
    let servers = form(percores(3));
    let mut bystander = call_bus(&servers[0]);
    let signature = 0;
    let length = 4;
    let version = 9;
    let rumours = 14;
    let sender = 40;
    let host = 2168;
    let extension_length = 2259;
    for at in [signature, length, version, rumours, sender, host, extension_length] {
        let mut message = ping();
        let mut link = call_bus(&servers[0]);
        message[at] = b'\n';
        link.write_all(&message).unwrap();
        assert!(!link.read(&mut [0]).is_ok_and(|len| len > 0), "byte {at}");
    }
    assert_eq!(servers[0].log().matches("Dropping a cluster bus link for a bad message").count(), 7);

    bystander.write_all(&ping()).unwrap();
    let mut start = [0; 14];
    bystander.read_exact(&mut start).unwrap();
    assert_eq!((&start[..4], start[13]), (&b"RCmb"[..], 1));
    settle(&servers);
    assert_eq!(view(&servers[0]).len(), 3);
    assert!(ask(&servers[0], "CLUSTER INFO").text().contains("cluster_current_epoch:3\r\n"));
}

#[test]
#[ignore = "scripts/test cluster"]
fn the_first_message_on_a_link_may_be_long_if_its_sender_is_known() {
    let mut servers = form(percores(3));
    let sender = id(&servers[2]);
    // Or it would call again, and take the place of the link below.
    drop(servers.pop());
    let mut listener = servers[0].client();
    listener.check("SUBSCRIBE news", r#"["subscribe", "news", 1]"#);
    let message = vec![b'x'; 2 << 20];
    let body = Body::Publish(Publication { channel: b"news", message: &message, is_sharded: false });
    let mut link = call_bus(&servers[0]);
    link.write_all(&wire::encode(&Message { header: header(sender.as_bytes(), 0), body })).unwrap();
    assert!(listener.read().items()[2].bytes() == message);
}

#[test]
#[ignore = "scripts/test cluster"]
fn messages_and_names_pass_between_programs() {
    let programs = [Program::Percore, Program::Redis7, Program::Redis8, Program::Percore, Program::Percore];
    let servers = form(programs.map(|program| {
        node(program).set("cluster-node-timeout", 10_000).set("cluster-announce-hostname", "host.example")
    }));
    let named = |server: &Server| view(server).iter().all(|line| line[1].ends_with(",host.example"));
    wait_until("all know the names", || servers.iter().all(named));

    let mut listeners: Vec<_> = servers.iter().map(Server::client).collect();
    listeners.iter_mut().for_each(|listener| listener.check("SUBSCRIBE news", r#"["subscribe", "news", 1]"#));
    for (index, server) in servers.iter().enumerate() {
        let message = index.to_string().repeat(1 + index * 700_000);
        server.client().check(["PUBLISH", "news", &message], "1");
        listeners.iter_mut().for_each(|listener| assert!(listener.read().items()[2].text() == message));
    }

    // Each channel is in a slot of the master's.
    for (master, replica, channel) in [(0, 3, "key:0"), (1, 4, "key:1")] {
        let mut listener = servers[replica].client();
        listener.check(["SSUBSCRIBE", channel], &format!(r#"["ssubscribe", "{channel}", 1]"#));
        for message in ["once", "only"] {
            servers[master].client().check(["SPUBLISH", channel, message], "0");
            listener.check_next(&format!(r#"["smessage", "{channel}", "{message}"]"#));
        }
    }
    assert!(!ask(&servers[2], "CLUSTER INFO").text().contains("publishshard"));
    // Redis 8.8 sends Redis 7.0 its shard's id, always with its secret. percore must send neither.
    let warnings = |kind| servers[1].log().matches(&format!("unknown extension type {kind}")).count();
    wait_until("every warning is for Redis 8.8", || warnings(3) == warnings(4));
}

#[test]
#[ignore = "scripts/test cluster"]
fn callers_that_use_up_the_descriptors_do_not_keep_the_file_from_being_saved() {
    let port = Port::reserve();
    let server = node(Program::Percore).set("cluster-port", port.number).set("cluster-node-timeout", 600_000).start();
    assert_eq!(bus_port(&server), port.number);
    let mut client = server.client();
    client.check("PING", "PONG");
    let open = || server.open_files();
    let limit = open() + 20;
    server.limit(libc::RLIMIT_NOFILE, limit as u64);
    let _callers: Vec<_> = (0..40).map(|_| TcpStream::connect((Ipv4Addr::LOCALHOST, port.number)).unwrap()).collect();
    wait_until("none is left", || open() >= limit);
    client.check("CLUSTER ADDSLOTS 77", "OK");
    assert!(std::fs::read_to_string(server.dir().join("nodes.conf")).unwrap().contains("connected 77\n"));
}

#[test]
#[ignore = "scripts/test cluster"]
fn a_link_that_falls_too_far_behind_is_dropped_and_made_again() {
    let mut servers = form(percores(3).map(|launch| launch.set("cluster-node-timeout", 60_000)));
    order(&servers[0], "CONFIG SET cluster-link-sendbuf-limit 2mb");
    servers[1].freeze();
    let message = "m".repeat(1 << 20);
    wait_until("the limit is hit", || {
        servers[0].client().check(["PUBLISH", "news", &message], "0");
        !ask(&servers[0], "CLUSTER INFO").text().contains("buffer_limit_exceeded:0")
    });
    servers[1].signal(libc::SIGCONT);
    wait_until("all links are back", || ask(&servers[0], "CLUSTER LINKS").items().len() == 4);
    settle(&servers);
}

#[test]
#[ignore = "scripts/test cluster"]
fn over_tls_only_nodes_with_a_trusted_certificate_get_in() {
    let authority = Authority::new();
    let ports = [(); 3].map(|()| Port::reserve());
    let secure = |program, authority: &Authority, port: &Port| {
        let launch = authority.equip(node(program)).set("tls-port", port.number).set("tls-cluster", "yes");
        launch.set("tls-auth-clients", "no").set("cluster-announce-ip", "localhost").start()
    };
    let servers =
        [(Program::Percore, &ports[0]), (Program::Redis7, &ports[1])].map(|(it, port)| secure(it, &authority, port));
    let outsider = secure(Program::Percore, &Authority::new(), &ports[2]);
    order(&outsider, format!("CLUSTER MEET 127.0.0.1 {}", ports[0].number));
    order(&servers[0], "CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("they have met", || {
        order(&servers[1], format!("CLUSTER MEET 127.0.0.1 {}", ports[0].number));
        has_flag(&servers[0], &id(&servers[1]), "master") && has_flag(&servers[1], &id(&servers[0]), "master")
    });
    settle(&servers);

    let mut listener = servers[1].client();
    listener.check("SUBSCRIBE news", r#"["subscribe", "news", 1]"#);
    let message = "m".repeat(500_000);
    servers[0].client().check(["PUBLISH", "news", &message], "0");
    assert!(listener.read().items()[2].text() == message);

    let shards = ask(&servers[0], "CLUSTER SHARDS").to_string();
    assert!(shards.contains(&format!(r#""port", {}, "tls-port", {}"#, servers[1].port(), ports[1].number)), "{shards}");
    wait_until("the outsider gives up", || view(&outsider).len() == 1);
    assert!(!has_flag(&servers[0], &id(&outsider), "master"));
}
