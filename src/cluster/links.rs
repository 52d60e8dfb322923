//! The connections to other nodes, and sending on them.

use std::net::IpAddr;
use std::sync::Arc;

use super::meeting::Meeting;
use super::node::{Dialect, ME};
use super::wire::{self, Beat, Body, Header, KINDS, Marks, Message, Traits};
use super::{Address, Cluster, Host, Node, NodeId, Testimony};

/// It is never used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(u64);

#[derive(Clone, Debug)]
pub enum Action {
    /// The outcome is reported by [`Cluster::connected`] or [`Cluster::disconnected`].
    Dial(LinkId, Host, u16),
    /// A link that is still being dialed keeps the bytes until it is up.
    Send(LinkId, Arc<Vec<u8>>),
    Close(LinkId),
}

/// The two ends of a connection that was accepted.
#[derive(Clone, Copy, Debug)]
pub struct Ends {
    pub peer: IpAddr,
    pub local: IpAddr,
}

pub struct BusLink {
    /// There is none while the other end is being met, or if it is a stranger.
    pub(super) node: Option<NodeId>,
    /// There are none if this node has dialed.
    pub accepted: Option<Ends>,
    pub opened_ms: u64,
    pub(super) heard_ms: u64,
    /// As last reported.
    pub unsent_bytes: usize,
}

/// Counts of messages, by their place in [`KINDS`].
#[derive(Clone, Copy, Debug, Default)]
pub struct MessageCounts {
    pub sent: [u64; KINDS.len()],
    pub received: [u64; KINDS.len()],
}

/// What happens on links.
impl Cluster {
    pub fn accepted(&mut self, ends: Ends) -> LinkId {
        self.open(None, Some(ends))
    }

    pub fn connected(&mut self, link: LinkId) {
        if let Some(at) = self.node_on(link) {
            self.nodes[at].contact.is_connected = true;
            self.ping(at);
        } else if let Some(&Meeting { greeting, .. }) = self.meetings.iter().find(|it| it.link == Some(link)) {
            self.send_heartbeat(link, greeting, None);
        }
    }

    pub fn disconnected(&mut self, link: LinkId) {
        if let Some(at) = self.node_on(link) {
            let contact = &mut self.nodes[at].contact;
            // It may come back as a later version, which would take this node for an old one by what it leaves out.
            contact.dialect.take_if(|dialect| matches!(dialect, Dialect::Redis70));
            contact.inbound.take_if(|inbound| *inbound == link);
            contact.is_connected &= contact.outbound.take_if(|outbound| *outbound == link).is_none();
        }
        self.meetings.iter_mut().for_each(|meeting| _ = meeting.link.take_if(|own| *own == link));
        self.links.remove(&link);
    }

    pub fn report_unsent(&mut self, link: LinkId, bytes: usize) {
        if let Some(link) = self.links.get_mut(&link) {
            link.unsent_bytes = bytes;
        }
    }

    /// Says who is on a link, ahead of a message that is too long to take from a stranger.
    pub fn tie(&mut self, link: LinkId, sender: NodeId) {
        self.identify(link, sender);
    }

    /// Whether a link has yet to be tied to a known node.
    pub fn is_stranger(&self, link: LinkId) -> bool {
        self.links.get(&link).is_none_or(|link| link.node.is_none())
    }

    pub fn strangers(&self) -> usize {
        self.links.values().filter(|link| link.node.is_none()).count()
    }

    /// Those with known nodes, and for each node the one that goes out first.
    pub fn links(&self) -> impl Iterator<Item = (NodeId, &BusLink)> {
        let ids = self.nodes.iter().flat_map(|node| [node.contact.outbound, node.contact.inbound]);
        ids.flatten().filter_map(|id| self.links.get(&id)).filter_map(|link| Some((link.node?, link)))
    }

    pub fn traffic(&self) -> MessageCounts {
        self.traffic
    }
}

/// Opening and closing them.
impl Cluster {
    fn open(&mut self, node: Option<NodeId>, accepted: Option<Ends>) -> LinkId {
        let now_ms = self.senses.now_ms;
        self.last_link.0 += 1;
        self.links
            .insert(self.last_link, BusLink { node, accepted, opened_ms: now_ms, heard_ms: now_ms, unsent_bytes: 0 });
        self.last_link
    }

    pub(super) fn dial(&mut self, node: Option<NodeId>, address: Address) -> LinkId {
        let link = self.open(node, None);
        self.actions.push(Action::Dial(link, address.host, address.bus_port));
        link
    }

    pub(super) fn close(&mut self, link: Option<LinkId>) {
        if let Some(link) = link {
            self.disconnected(link);
            self.actions.push(Action::Close(link));
        }
    }

    /// A node that has yet to be heard of pings like any other, so what stays silent is no node.
    pub(super) fn close_silent_strangers(&mut self) {
        let patience_ms = 2 * self.meeting_time_ms();
        let is_silent = |link: &BusLink| link.node.is_none() && self.since_ms(link.heard_ms) > patience_ms;
        let silent: Vec<_> = self.links.iter().filter(|(_, link)| is_silent(link)).map(|(&id, _)| id).collect();
        for link in silent {
            self.close(Some(link));
        }
    }

    pub(super) fn node_on(&self, link: LinkId) -> Option<usize> {
        self.nodes.find(self.links.get(&link)?.node?)
    }

    /// The sender's place, if the link is that node's. A caller is taken for the known node that it says it is, in
    /// place of that node's earlier call.
    fn identify(&mut self, link: LinkId, sender: NodeId) -> Option<usize> {
        let entry = self.links.get_mut(&link)?;
        let at = self.nodes.find(sender)?;
        if entry.node.is_some() || entry.accepted.is_none() || at == ME {
            return (entry.node == Some(sender)).then_some(at);
        }
        entry.node = Some(sender);
        self.close(self.nodes[at].contact.inbound);
        self.nodes[at].contact.inbound = Some(link);
        Some(at)
    }

    /// Finds the sender, unless it is a stranger, and takes in what any message tells.
    pub(super) fn recognise(&mut self, link: LinkId, header: &Header) -> Option<usize> {
        let sender = self.identify(link, header.sender)?;
        let node = &mut self.nodes[sender];
        node.offset = header.offset;
        node.testimony = header.testimony;
        node.contact.heard_ms = self.senses.now_ms;
        self.observe_epoch(header.current_epoch.max(header.epoch));
        self.note_paused_master(header);
        Some(sender)
    }
}

/// Sending.
impl Cluster {
    pub(super) fn send(&mut self, link: LinkId, body: Body) {
        self.send_to_all(&[link], body);
    }

    pub(super) fn send_to(&mut self, at: usize, body: Body) {
        let link = self.nodes[at].contact.outbound;
        self.send_to_all(link.as_slice(), body);
    }

    pub(super) fn broadcast(&mut self, body: Body, is_wanted: impl Fn(&Node) -> bool) {
        let links: Vec<_> = self.nodes.iter().filter(|it| is_wanted(it)).filter_map(|it| it.contact.outbound).collect();
        self.send_to_all(&links, body);
    }

    /// Tells some nodes at once how this one stands.
    pub(super) fn announce(&mut self, is_wanted: impl Fn(&Node) -> bool) {
        for at in 1..self.nodes.len() {
            if let Some(link) = self.nodes[at].contact.outbound.filter(|_| is_wanted(&self.nodes[at])) {
                self.send_heartbeat(link, Beat::Pong, Some(at));
            }
        }
    }

    fn send_to_all(&mut self, links: &[LinkId], body: Body) {
        if !links.is_empty() {
            self.traffic.sent[usize::from(body.kind())] += links.len() as u64;
            let bytes = Arc::new(wire::encode(&Message { header: self.header(&body), body }));
            self.actions.extend(links.iter().map(|&link| Action::Send(link, bytes.clone())));
        }
    }

    fn header(&self, body: &Body) -> Header {
        let myself = self.myself();
        let head = &self.nodes[self.nodes.head_of(ME)];
        let final_offset = self.final_offset();
        let mut marks = Marks::EXTENSIBLE;
        marks.set(Marks::PAUSED, final_offset.is_some());
        marks.set(Marks::FORCED, matches!(body, Body::VoteRequest) && self.is_forcing_votes());
        let asks_for_fence = matches!(body, Body::VoteRequest) && self.needs_witnesses();
        Header {
            sender: myself.id,
            master: myself.master(),
            address: self.settings.address.oriented(self.settings.is_tls),
            current_epoch: self.current_epoch,
            epoch: head.epoch,
            slots: head.slots.clone(),
            offset: final_offset.unwrap_or(myself.offset),
            traits: myself.traits().difference(Traits::NO_ADDRESS) | Traits::MYSELF,
            is_down: !self.is_up(),
            marks,
            testimony: Testimony { asks_for_fence, ..myself.testimony },
        }
    }
}
