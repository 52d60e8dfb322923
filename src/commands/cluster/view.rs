//! The subcommands that tell how this node sees the cluster.

use std::collections::BTreeMap;

use super::{member, migration, refused};
use crate::cluster::wire::KINDS;
use crate::cluster::{Health, Node};
use crate::commands::prelude::*;
use crate::config::{Config, EndpointType};

command! {
    /// Returns this node's id.
    "CLUSTER|MYID", group = Cluster, arity = 2, flags = [Loading, Stale],
    run = |call| member(call).map(|cluster| call.reply.bulk(cluster.myself().id.as_bytes()))
}

command! {
    /// Returns the id that this node shares with its master and its replicas.
    "CLUSTER|MYSHARDID", group = Cluster, arity = 2, flags = [Loading, Stale],
    run = |call| member(call).map(|cluster| call.reply.bulk(cluster.myself().shard.as_bytes()))
}

command! {
    /// Returns a line for each known node.
    "CLUSTER|NODES", group = Cluster, arity = 2, flags = [Loading, Stale],
    run = |call| member(call).map(|cluster| call.reply.verbatim(cluster.listing(call.client.endpoints.is_tls)))
}

command! {
    /// Returns the lines of `CLUSTER NODES` for a master's replicas.
    "CLUSTER|REPLICAS node-id", group = Cluster, arity = 3, flags = [Admin, Loading, Stale], run = replicas
}

command! {
    /// The same as `CLUSTER REPLICAS`.
    "CLUSTER|SLAVES node-id", group = Cluster, arity = 3, flags = [Admin, Loading, Stale], run = replicas
}

fn replicas(call: &mut Call) -> Outcome {
    let cluster = member(call)?;
    let master = cluster.named(call.args.word(2)).map_err(refused)?;
    if !master.is_master() {
        return Err(Error::new("ERR The specified node is not a master"));
    }
    let lines = cluster.replicas_of(master.id).map(|replica| cluster.describe(replica, call.client.endpoints.is_tls));
    call.reply.bulks(lines.collect::<Vec<_>>());
    Ok(())
}

command! {
    /// Returns how many masters have lately said that a node does not answer.
    "CLUSTER|COUNT-FAILURE-REPORTS node-id", group = Cluster, arity = 3, flags = [Admin, Loading, Stale], run = count_reports
}

fn count_reports(call: &mut Call) -> Outcome {
    let count = member(call)?.named(call.args.word(2)).map_err(refused)?.accusations();
    call.reply.count(count);
    Ok(())
}

command! {
    /// Returns the cluster's state, and counts of its slots, nodes and messages.
    "CLUSTER|INFO", group = Cluster, arity = 2, flags = [Loading, Stale], run = info
}

fn info(call: &mut Call) -> Outcome {
    let cluster = member(call)?;
    // What is in force, so that a client that has read `ok` is served.
    let is_up = call.rules.slots.as_ref().is_some_and(|map| !map.is_down);
    let mut text = format!("cluster_state:{}\r\n", if is_up { "ok" } else { "fail" });
    let mut field = |name: &str, value: u64| text += &format!("{name}:{value}\r\n");
    let slots = |is_counted: fn(&Node) -> bool| {
        cluster.nodes().iter().filter(|node| is_counted(node)).map(|node| node.slots.len() as u64).sum()
    };
    field("cluster_slots_assigned", slots(|_| true));
    field("cluster_slots_ok", slots(|node| node.health == Health::Up));
    field("cluster_slots_pfail", slots(|node| node.health == Health::Suspected));
    field("cluster_slots_fail", slots(Node::has_failed));
    field("cluster_known_nodes", cluster.known_nodes() as u64);
    field("cluster_size", cluster.nodes().iter().filter(|node| node.is_voter()).count() as u64);
    field("cluster_current_epoch", cluster.current_epoch());
    field("cluster_my_epoch", cluster.epoch_of(cluster.myself()));
    for (direction, counts) in [("sent", cluster.traffic().sent), ("received", cluster.traffic().received)] {
        for (kind, count) in KINDS.into_iter().zip(counts).filter(|&(_, count)| count > 0) {
            field(&format!("cluster_stats_messages_{kind}_{direction}"), count);
        }
        field(&format!("cluster_stats_messages_{direction}"), counts.iter().sum());
    }
    field("total_cluster_links_buffer_limit_exceeded", cluster.state.sockets.overflows);
    for (name, value) in migration::figures(&cluster.state.migrations) {
        field(&format!("cluster_slot_migration_{name}"), value);
    }
    call.reply.verbatim(text);
    Ok(())
}

command! {
    /// Returns each range of slots, with its master and its working replicas.
    "CLUSTER|SLOTS", group = Cluster, arity = 2, flags = [Loading, Stale], run = slots
}

fn slots(call: &mut Call) -> Outcome {
    let cluster = member(call)?;
    let mut replicas = BTreeMap::<_, Vec<_>>::new();
    for replica in cluster.nodes().iter().filter(|node| health(node) == "online") {
        if let Some(master) = replica.master() {
            replicas.entry(master).or_default().push(replica);
        }
    }
    let ranges = cluster.nodes().iter().flat_map(|node| node.slots.ranges().map(move |it| (it.into_inner(), node)));
    let ranges = BTreeMap::from_iter(ranges);
    call.reply.array(ranges.len());
    for ((first, last), master) in ranges {
        let replicas = replicas.get(&master.id).map_or(&[][..], Vec::as_slice);
        call.reply.array(3 + replicas.len());
        call.reply.integer(first.into());
        call.reply.integer(last.into());
        for node in [&master].into_iter().chain(replicas) {
            write_server(call.reply, node, &call.rules.config, call.client.endpoints.is_tls);
        }
    }
    Ok(())
}

/// The preferred endpoint, the port, the id, and whatever else the node is known by.
fn write_server(reply: &mut Replies, node: &Node, config: &Config, is_tls: bool) {
    let address = node.client_address();
    let preferred = config.cluster_preferred_endpoint_type;
    reply.array(4);
    reply.bulk_or_null((preferred != EndpointType::Unknown).then(|| address.preferred_host(config)));
    reply.integer(address.port_for(is_tls).into());
    reply.bulk(node.id.as_bytes());
    let ip = (preferred != EndpointType::Ip).then_some(("ip", &address.ip));
    let has_hostname = preferred != EndpointType::Hostname && !address.hostname.is_empty();
    let others: Vec<_> = ip.into_iter().chain(has_hostname.then_some(("hostname", &address.hostname))).collect();
    reply.map(others.len());
    for (name, value) in others {
        reply.field(name).bulk(value);
    }
}

fn health(node: &Node) -> &'static str {
    match node {
        _ if node.has_failed() => "fail",
        _ if !node.is_master() && node.offset == 0 => "loading",
        _ => "online",
    }
}

command! {
    /// Returns each master's slots, with the master and its replicas.
    "CLUSTER|SHARDS", group = Cluster, arity = 2, flags = [Loading, Stale], run = shards
}

fn shards(call: &mut Call) -> Outcome {
    let cluster = member(call)?;
    let reply = &mut *call.reply;
    let mut shards = BTreeMap::<_, Vec<_>>::new();
    cluster.nodes().iter().for_each(|node| shards.entry(node.shard).or_default().push(node));
    // Masters can come to share an id, as when one that was replaced is given slots again. Each is then listed apart.
    let mut groups = Vec::new();
    for mut nodes in shards.into_values() {
        nodes.sort_by_key(|node| (!node.is_voter(), !node.is_master()));
        while let Some(other) = nodes.get(1).filter(|node| node.is_voter()).map(|node| node.id) {
            groups.push(nodes.extract_if(.., |node| node.master().unwrap_or(node.id) == other).collect());
        }
        groups.push(nodes);
    }
    reply.array(groups.len());
    for nodes in groups {
        reply.map(2);
        reply.field("slots").array(2 * nodes[0].slots.ranges().len());
        nodes[0].slots.ranges().flat_map(|it| [*it.start(), *it.end()]).for_each(|slot| reply.integer(slot.into()));
        reply.field("nodes").array(nodes.len());
        for node in nodes {
            write_shard_member(reply, node, &call.rules.config);
        }
    }
    Ok(())
}

fn write_shard_member(reply: &mut Replies, node: &Node, config: &Config) {
    let address = node.client_address();
    let ports = [("port", address.port), ("tls-port", address.tls_port)].into_iter().filter(|&(_, port)| port != 0);
    reply.map(6 + ports.clone().count() + usize::from(!address.hostname.is_empty()));
    reply.field("id").bulk(node.id.as_bytes());
    ports.for_each(|(name, port)| reply.field(name).integer(port.into()));
    reply.field("ip").bulk(&address.ip);
    reply.field("endpoint").bulk(address.preferred_host(config));
    if !address.hostname.is_empty() {
        reply.field("hostname").bulk(&address.hostname);
    }
    reply.field("role").bulk(if node.is_master() { "master" } else { "replica" });
    reply.field("replication-offset").integer(node.offset as i64);
    reply.field("health").bulk(health(node));
}

command! {
    /// Returns the connections to and from other nodes.
    "CLUSTER|LINKS", group = Cluster, arity = 2, flags = [Loading, Stale], run = links
}

fn links(call: &mut Call) -> Outcome {
    let cluster = member(call)?;
    let reply = &mut *call.reply;
    reply.array(cluster.links().count());
    for (node, link) in cluster.links() {
        reply.map(6);
        reply.field("direction").bulk(if link.accepted.is_some() { "from" } else { "to" });
        reply.field("node").bulk(node.as_bytes());
        reply.field("create-time").integer(cluster.unix_ms(link.opened_ms) as i64);
        reply.field("events").bulk(if link.unsent_bytes > 0 { "rw" } else { "r" });
        reply.field("send-buffer-allocated").count(link.unsent_bytes);
        reply.field("send-buffer-used").count(link.unsent_bytes);
    }
    Ok(())
}
