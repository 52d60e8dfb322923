//! Starts nodes, joins them, and waits for them to agree.

use std::collections::BTreeSet;
use std::process::{Command, Stdio};

use support::{Launch, Program, Reply, Server, wait_until};

pub const NODE_TIMEOUT_MS: u64 = 3000;

pub fn node(program: Program) -> Launch {
    let launch = if matches!(program, Program::Percore) { Server::percore().shards(2) } else { Launch::new(program) };
    let launch = launch.set("cluster-enabled", "yes").set("cluster-node-timeout", NODE_TIMEOUT_MS);
    launch.set("repl-diskless-sync-delay", 0)
}

/// One request on a connection of its own.
#[track_caller]
pub fn ask(server: &Server, request: impl AsRef<str>) -> Reply {
    server.client().call(request.as_ref())
}

#[track_caller]
pub fn order(server: &Server, request: impl AsRef<str>) {
    server.client().check(request.as_ref(), "OK");
}

pub fn id(server: &Server) -> String {
    let mut reply = Reply::Nil('_');
    wait_until("it has loaded its data", || {
        reply = ask(server, "CLUSTER MYID");
        !reply.is_error()
    });
    reply.text()
}

pub fn address(server: &Server) -> String {
    format!("127.0.0.1:{}", server.port())
}

/// The lines of `CLUSTER NODES`, in words. There are none while the server is loading.
pub fn view(server: &Server) -> Vec<Vec<String>> {
    let listing = Some(ask(server, "CLUSTER NODES")).filter(|reply| !reply.is_error());
    let listing = listing.map(|reply| reply.text()).unwrap_or_default();
    listing.lines().map(|line| line.split(' ').map(str::to_owned).collect()).collect()
}

pub fn has_flag(observer: &Server, id: &str, flag: &str) -> bool {
    view(observer).iter().any(|line| line[0] == id && line[2].split(',').any(|found| found == flag))
}

pub fn is_up(server: &Server) -> bool {
    ask(server, "CLUSTER INFO").to_string().contains("cluster_state:ok")
}

pub fn is_master(server: &Server) -> bool {
    server.client().info("replication").text("role") == "master"
}

pub fn follows(replica: &Server, master: &Server) -> bool {
    let info = replica.client().info("replication");
    info.text("role") == "slave"
        && info.number("master_port") == u64::from(master.port())
        && info.text("master_link_status") == "up"
}

/// Waits until all are up, and agree on who is there, on every role and on every slot.
#[track_caller]
pub fn settle<'a>(servers: impl IntoIterator<Item = &'a Server>) {
    let servers: Vec<_> = servers.into_iter().collect();
    let ids: Vec<_> = servers.iter().map(|server| id(server)).collect();
    let outline = |server: &&Server| {
        let lines = view(server).into_iter().filter(|line| line[2] != "handshake");
        let gist = |line: Vec<String>| {
            let doubt = ids.contains(&line[0]) && line[2].contains("fail") && !line[2].contains("nofailover");
            (line[0].clone(), line[3].clone(), line[8..].to_vec(), doubt)
        };
        lines.map(gist).collect::<BTreeSet<_>>()
    };
    wait_until("the nodes agree", || {
        let outlines: BTreeSet<_> = servers.iter().map(outline).collect();
        outlines.len() == 1 && servers.iter().all(|server| is_up(server))
    });
}

/// The first three are masters with a third of the slots each, and the rest are their replicas in turn.
pub fn form(launches: impl IntoIterator<Item = Launch>) -> Vec<Server> {
    let servers: Vec<_> = launches.into_iter().map(Launch::start).collect();
    for (index, server) in servers.iter().enumerate() {
        order(server, format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
    }
    for (master, range) in servers.iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
        order(master, format!("CLUSTER ADDSLOTSRANGE {range}"));
    }
    for (index, server) in servers.iter().enumerate() {
        wait_until("a node has met the earlier ones", || {
            let known = |observer: &Server, other: &Server| has_flag(observer, &id(other), "master");
            let mut strangers = servers[..index].iter().filter(|other| !known(server, other) || !known(other, server));
            let meet =
                |other| order(server, format!("CLUSTER MEET 127.0.0.1 {} {}", Server::port(other), bus_port(other)));
            strangers.next().map(meet).is_none()
        });
    }
    for (index, replica) in servers.iter().enumerate().skip(3) {
        order(replica, format!("CLUSTER REPLICATE {}", id(&servers[index % 3])));
    }
    for (index, replica) in servers.iter().enumerate().skip(3) {
        wait_until("a replica is in sync", || follows(replica, &servers[index % 3]));
    }
    settle(&servers);
    servers
}

/// The one that the node announces.
pub fn bus_port(server: &Server) -> u16 {
    let myself = view(server).into_iter().find(|line| line[2].contains("myself")).unwrap();
    myself[1].split(['@', ',']).nth(1).unwrap().parse().unwrap()
}

pub fn percores(count: usize) -> impl Iterator<Item = Launch> {
    (0..count).map(|_| node(Program::Percore))
}

/// Runs `redis-cli`, and returns whether it succeeded and what it printed.
pub fn cli(arguments: &str, input: Stdio) -> (bool, String) {
    let mut command = Command::new("timeout");
    command.args(["120", "redis-cli"]).args(arguments.split(' ')).env("REDISCLI_CLUSTER_YES", "1").stdin(input);
    let output = command.output().expect("redis-cli is installed");
    (output.status.success(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}
