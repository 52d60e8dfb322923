//! How nodes come and go.
//!
//! A node trusts only the nodes that it was told to meet, those that ask to meet it, and those that any of them knows.

use super::node::ME;
use super::wire::{Beat, Header};
use super::{Address, Cluster, LinkId, MAX_NODES, Node, NodeId, Role};

const BAN_SECS: u64 = 60;

/// An address at which a node is expected, whose id is not yet known.
pub(super) struct Meeting {
    /// Stands for the id in listings.
    pub alias: NodeId,
    pub address: Address,
    /// [`Beat::Meet`], unless the other side has begun.
    pub greeting: Beat,
    pub link: Option<LinkId>,
    started_ms: u64,
}

impl Cluster {
    pub(super) fn meeting_time_ms(&self) -> u64 {
        self.settings.node_timeout_ms.max(1000)
    }

    pub(super) fn start_meeting(&mut self, address: Address, greeting: Beat) {
        let is_same = |other: &Address| (other.host, other.bus_port) == (address.host, address.bus_port);
        if !self.meetings.iter().any(|meeting| is_same(&meeting.address)) && self.known_nodes() < MAX_NODES {
            let alias = NodeId::random(&mut self.rng);
            let link = Some(self.dial(None, address));
            self.meetings.push(Meeting { alias, address, greeting, link, started_ms: self.senses.now_ms });
        }
    }

    pub(super) fn tend_meetings(&mut self) {
        for mut meeting in std::mem::take(&mut self.meetings) {
            if self.since_ms(meeting.started_ms) > self.meeting_time_ms() {
                self.close(meeting.link);
            } else {
                meeting.link = meeting.link.or_else(|| Some(self.dial(None, meeting.address)));
                self.meetings.push(meeting);
            }
        }
    }

    /// Ends the meeting on this link, if there is one, now that the other side has given its id.
    pub(super) fn finish_meeting(&mut self, link: LinkId, header: &Header) {
        let Some(place) = self.meetings.iter().position(|meeting| meeting.link == Some(link)) else { return };
        let dialed = self.meetings.swap_remove(place).address;
        let address = header.address.or_host(dialed.host);
        if let Some(known) = self.nodes.find(header.sender) {
            self.close(Some(link));
            return self.relocate(known, address);
        }
        let Some(at) = self.admit(header.sender, address, Role::Master) else { return self.close(Some(link)) };
        if let Some(link) = self.links.get_mut(&link) {
            link.node = Some(header.sender);
        }
        let contact = &mut self.nodes[at].contact;
        contact.outbound = Some(link);
        contact.is_connected = true;
        contact.dialed_ms = self.senses.now_ms;
    }

    pub(super) fn admit(&mut self, id: NodeId, address: Address, role: Role) -> Option<usize> {
        (self.nodes.len() < MAX_NODES).then(|| {
            self.changed();
            self.nodes.add(Node::new(id, NodeId::random(&mut self.rng), address, role))
        })
    }

    /// Looks for another node at this address from now on.
    pub(super) fn relocate(&mut self, at: usize, address: Address) {
        if at != ME && self.nodes[at].address != address {
            let id = self.nodes[at].id;
            let port = address.port_for(self.settings.is_tls);
            tracing::info!("Address updated for node {id}, now {}:{port}", address.host.as_str());
            self.nodes[at].address = address;
            self.close(self.nodes[at].contact.outbound);
            self.changed();
        }
    }

    /// Removes a node, and for a while pays no heed to the gossip of those who still know it.
    pub(super) fn ban(&mut self, at: usize, secs: Option<u64>) {
        let secs = secs.unwrap_or(BAN_SECS).min(BAN_SECS);
        self.banned.insert(self.nodes[at].id, self.senses.now_ms + secs * 1000);
        self.remove(at);
    }

    /// With the seconds that each has left.
    pub(super) fn bans(&self) -> impl Iterator<Item = (NodeId, u64)> {
        let bans = self.banned.iter().map(|(&id, until_ms)| (id, until_ms.saturating_sub(self.senses.now_ms) / 1000));
        bans.filter(|&(_, secs)| secs > 0)
    }

    pub(super) fn remove(&mut self, at: usize) {
        let id = self.nodes[at].id;
        self.close(self.nodes[at].contact.outbound);
        self.close(self.nodes[at].contact.inbound);
        self.migrating.retain(|_, target| *target != id);
        self.importing.retain(|_, source| *source != id);
        self.nodes.remove(at);
        self.changed();
    }
}
