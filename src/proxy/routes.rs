//! Which node serves each slot: by this node's slot map, and by the redirections that have come since it was made.

use std::fmt;
use std::hash::Hash;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;
use xxhash_rust::xxh3::Xxh3;

use super::frame;
use crate::cluster::{NodeIndex, SlotMap, membership};
use crate::config::Config;
use crate::keyspace::SLOTS;

/// Where the proxy reaches a node.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Node {
    pub host: String,
    pub port: u16,
}

impl fmt::Display for Node {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}:{}", self.host, self.port)
    }
}

/// A node's word that it has not run a request, and that another node, or a later try, may.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Redirection<'a> {
    Moved(&'a str),
    Ask(&'a str),
    Later,
}

impl Redirection<'_> {
    /// The match is close, because a script may return any error after it has written.
    pub fn parse(reply: &[u8], slot: u16) -> Option<Redirection<'_>> {
        const LATER: [&str; 5] = [
            "TRYAGAIN Multiple keys request",
            "CLUSTERDOWN The cluster is down",
            "CLUSTERDOWN Hash slot not served",
            "LOADING Redis is loading",
            "UNBLOCKED force unblock",
        ];
        let text = str::from_utf8(frame::error_text(reply)?).ok()?;
        match text.split(' ').collect::<Vec<_>>()[..] {
            ["MOVED", named, address] if named.parse() == Ok(slot) => Some(Redirection::Moved(address)),
            ["ASK", named, address] if named.parse() == Ok(slot) => Some(Redirection::Ask(address)),
            _ => LATER.iter().any(|start| text.starts_with(start)).then_some(Redirection::Later),
        }
    }
}

pub(super) struct Routes {
    map: Arc<SlotMap>,
    is_tls: bool,
    /// In the map's order.
    nodes: Vec<Rc<Node>>,
    /// Each node that owns a slot in the map, in the same order on every node, and how many it owns.
    pub masters: Vec<Rc<Node>>,
    pub slot_counts: Vec<usize>,
    /// Of who the masters are, and of which has each slot. Nodes with the same map agree on them.
    pub masters_hash: u64,
    pub slots_hash: u64,
    moved: HashMap<u16, Rc<Node>>,
}

impl Routes {
    pub fn new(map: Arc<SlotMap>, config: &Config) -> Routes {
        let is_tls = config.tls_cluster;
        let others = map.addresses()[1..].iter().map(|it| Node { host: it.ip.clone(), port: it.port_for(is_tls) });
        let nodes: Vec<_> = [myself(config)].into_iter().chain(others).map(Rc::new).collect();
        let address = |owner: &NodeIndex| (&map.addresses()[owner.position()].ip, nodes[owner.position()].port);
        let mut owners: Vec<_> = map.owners().collect();
        owners.sort_by_key(address);
        let mut masters_hash = Xxh3::new();
        let mut places = vec![0u32; nodes.len()];
        for (place, owner) in (0..).zip(&owners) {
            address(owner).hash(&mut masters_hash);
            places[owner.position()] = place;
        }
        let mut slots_hash = masters_hash.clone();
        let mut slot_counts = vec![0; owners.len()];
        for (slot, owner) in (0..SLOTS as u16).filter_map(|slot| Some((slot, map.owner(slot)?))) {
            (slot, places[owner.position()]).hash(&mut slots_hash);
            slot_counts[places[owner.position()] as usize] += 1;
        }
        Routes {
            masters: owners.iter().map(|owner| nodes[owner.position()].clone()).collect(),
            slot_counts,
            masters_hash: masters_hash.digest(),
            slots_hash: slots_hash.digest(),
            map,
            is_tls,
            nodes,
            moved: HashMap::default(),
        }
    }

    pub fn is_from(&self, map: &Arc<SlotMap>, config: &Config) -> bool {
        Arc::ptr_eq(&self.map, map) && self.is_tls == config.tls_cluster && **self.myself() == myself(config)
    }

    pub fn myself(&self) -> &Rc<Node> {
        &self.nodes[NodeIndex::MYSELF.position()]
    }

    pub fn owner(&self, slot: u16) -> Option<&Rc<Node>> {
        self.moved.get(&slot).or_else(|| Some(&self.nodes[self.map.owner(slot)?.position()]))
    }

    /// The node that a redirection names, if it is in the cluster. Links carry passwords, and go nowhere else.
    pub fn named(&self, address: &str) -> Option<Rc<Node>> {
        let (host, port) = address.rsplit_once(':')?;
        let port: u16 = port.parse().ok()?;
        let known = || self.map.addresses().iter().zip(&self.nodes).filter(|(it, _)| it.port_for(self.is_tls) == port);
        // A node may name no host. Then the port must tell, or else the next map will.
        let is_by_port = matches!(host, "" | "?") && known().count() == 1;
        let is_named = |name: &str| !name.is_empty() && name == host;
        known().find(|(it, _)| is_by_port || is_named(&it.ip) || is_named(&it.hostname)).map(|(_, node)| node.clone())
    }

    pub fn learn(&mut self, slot: u16, owner: Rc<Node>) {
        self.moved.insert(slot, owner);
    }

    /// Goes by the map again.
    pub fn doubt(&mut self, slot: u16) {
        self.moved.remove(&slot);
    }
}

/// Where this node listens. What it announces may not lead back to it from its own host.
fn myself(config: &Config) -> Node {
    let bound = config.bind.iter().min_by_key(|address| address.optional);
    let host = match bound.map_or("*", |address| &address.host) {
        "*" | "0.0.0.0" => "127.0.0.1",
        "::*" | "::" => "::1",
        host => host,
    };
    Node { host: host.into(), port: membership::client_port(config) }
}
