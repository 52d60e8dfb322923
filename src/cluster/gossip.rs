//! Heartbeats. Each tells how its sender stands, and what that knows of a tenth of the other nodes.

use super::node::{Dialect, ME};
use super::wire::{Beat, Body, Gossip, Header, Marks, Rumour, Traits};
use super::{Address, Cluster, Ends, Health, LinkId, Node, Role};

const MIN_RUMOURS: usize = 3;
/// The most nodes that one heartbeat asks to have forgotten.
const MAX_FORGOTTEN: usize = 1024;
/// How far ahead another node's clock may be for its times to be believed.
const CLOCK_SLACK_MS: u64 = 500;

impl Node {
    pub(super) fn traits(&self) -> Traits {
        let mut traits = if self.is_master() { Traits::MASTER } else { Traits::REPLICA };
        traits.set(Traits::SUSPECTED, self.health == Health::Suspected);
        traits.set(Traits::FAILED, self.has_failed());
        traits.set(Traits::NO_ADDRESS, !self.address.host.is_known());
        traits.set(Traits::NO_FAILOVER, self.declines_failover);
        traits
    }
}

/// Telling.
impl Cluster {
    pub(super) fn ping(&mut self, at: usize) {
        let contact = &mut self.nodes[at].contact;
        if let Some(link) = contact.outbound {
            contact.pinged_ms.get_or_insert(self.senses.now_ms);
            self.send_heartbeat(link, Beat::Ping, Some(at));
        }
    }

    pub(super) fn send_heartbeat(&mut self, link: LinkId, beat: Beat, receiver: Option<usize>) {
        let rumours = self.choose_subjects(receiver).into_iter().map(|at| self.rumour(&self.nodes[at])).collect();
        let myself = self.myself();
        let bare = Gossip { rumours, ..Gossip::default() };
        let gossip = match receiver.and_then(|at| self.nodes[at].contact.dialect) {
            None => bare,
            Some(Dialect::Redis70) => Gossip { hostname: myself.hostname.clone(), ..bare },
            Some(dialect @ (Dialect::Current | Dialect::Valkey)) => Gossip {
                hostname: myself.hostname.clone(),
                nickname: myself.nickname.clone(),
                shard: Some(myself.shard),
                secret: self.secret.filter(|_| matches!(dialect, Dialect::Current)),
                forgotten: self.bans().take(MAX_FORGOTTEN).collect(),
                ..bare
            },
        };
        self.send(link, Body::Heartbeat(beat, gossip));
    }

    /// Every suspect, so that a majority can form soon, and a sample of the rest.
    fn choose_subjects(&mut self, receiver: Option<usize>) -> Vec<usize> {
        let count = self.nodes.len();
        let wanted = (self.nodes.len() / 10).max(MIN_RUMOURS);
        let mut deck: Vec<usize> = (0..count).collect();
        let mut chosen = Vec::with_capacity(wanted);
        while chosen.len() < wanted && !deck.is_empty() {
            let at = deck.swap_remove(self.rng.usize(..deck.len()));
            let node = &self.nodes[at];
            let matters = node.contact.outbound.is_some() || node.is_voter() || node.has_failed();
            if at != ME && Some(at) != receiver && matters && node.health != Health::Suspected {
                chosen.push(at);
            }
        }
        chosen.extend(self.outlook.suspects.iter().filter_map(|&id| self.nodes.find(id)));
        chosen
    }

    fn rumour(&self, node: &Node) -> Rumour {
        let secs = |moment_ms| (self.unix_ms(moment_ms) / 1000) as u32;
        Rumour {
            id: node.id,
            address: node.address.oriented(self.settings.is_tls),
            traits: node.traits(),
            pinged_secs: secs(node.contact.pinged_ms.unwrap_or(0)),
            answered_secs: secs(node.contact.answered_ms),
        }
    }
}

/// Hearing.
impl Cluster {
    pub(super) fn on_heartbeat(&mut self, link: LinkId, header: &Header, beat: Beat, gossip: Gossip) {
        let accepted = self.links[&link].accepted;
        match accepted {
            Some(ends) if beat != Beat::Pong => self.on_greeting(ends, header, beat),
            Some(_) => {}
            None => self.check_identity(link, header),
        }
        let sender = self.recognise(link, header);
        if let Some(sender) = sender {
            if beat == Beat::Pong && accepted.is_none() {
                self.on_answer(sender);
            }
            self.learn_names(sender, header, &gossip);
            self.learn_standing(sender, link, header);
            if let Some(secret) = gossip.secret {
                self.hear_secret(secret);
            }
        }
        if beat != Beat::Pong && self.links.contains_key(&link) {
            self.send_heartbeat(link, Beat::Pong, sender);
        }
        let Some(sender) = sender else { return };
        gossip.rumours.iter().for_each(|rumour| self.on_rumour(sender, rumour));
        for &(id, secs) in &gossip.forgotten {
            if let Some(at) = self.nodes.find(id).filter(|&at| at != ME && at != self.nodes.head_of(ME)) {
                self.ban(at, Some(secs));
            }
        }
    }

    /// A ping on an accepted link shows where both ends are.
    fn on_greeting(&mut self, ends: Ends, header: &Header, beat: Beat) {
        let own = &mut self.nodes[ME].address.host;
        let is_asked = (beat == Beat::Meet || !own.is_known()) && !self.settings.address.host.is_known();
        if is_asked && *own != ends.local.into() {
            *own = ends.local.into();
            tracing::info!("IP address for this node updated to {}", own.as_str());
            self.changed();
        }
        let address = header.address.or_host(ends.peer.into());
        match self.nodes.find(header.sender) {
            Some(sender) => self.relocate(sender, address),
            None if beat == Beat::Meet => self.start_meeting(address, Beat::Ping),
            None => {}
        }
    }

    /// An answer on a link that this node has opened shows who is at that address.
    fn check_identity(&mut self, link: LinkId, header: &Header) {
        match self.node_on(link) {
            Some(expected) if self.nodes[expected].id == header.sender => {}
            Some(expected) => self.relocate(expected, Address::default()),
            None => self.finish_meeting(link, header),
        }
    }

    fn learn_names(&mut self, sender: usize, header: &Header, gossip: &Gossip) {
        let node = &mut self.nodes[sender];
        node.declines_failover = header.traits.contains(Traits::NO_FAILOVER);
        // Later versions hold all extensions back until they know the receiver, and then always name their shard.
        let is_current =
            header.marks.contains(Marks::EXTENSIBLE) && (gossip.shard.is_some() || gossip.hostname.is_empty());
        node.contact.dialect = Some(match is_current {
            true if header.traits.contains(Traits::VALKEY) => Dialect::Valkey,
            true => Dialect::Current,
            false => Dialect::Redis70,
        });
        let is_renamed = (&node.hostname, &node.nickname) != (&gossip.hostname, &gossip.nickname);
        if is_renamed && (gossip.shard.is_some() || !is_current) {
            node.hostname = gossip.hostname.clone();
            node.nickname = gossip.nickname.clone();
            self.changed();
        }
        if let Some(shard) = gossip.shard.filter(|_| header.master.is_none()) {
            self.name_shard(sender, shard);
        }
    }

    fn on_rumour(&mut self, teller: usize, rumour: &Rumour) {
        let address = rumour.address.oriented(self.settings.is_tls);
        let has_address = address.host.is_known() && !rumour.traits.intersects(Traits::NO_ADDRESS | Traits::HANDSHAKE);
        let Some(at) = self.nodes.find(rumour.id) else {
            if has_address && !self.banned.contains_key(&rumour.id) {
                let role = if rumour.traits.contains(Traits::REPLICA) { Role::Replica(None) } else { Role::Master };
                self.admit(rumour.id, address, role);
            }
            return;
        };
        let is_accused = rumour.traits.intersects(Traits::SUSPECTED | Traits::FAILED);
        if at != ME && self.nodes[teller].is_master() {
            self.hear_witness(at, self.nodes[teller].id, is_accused);
        }
        if at == ME || is_accused {
            return;
        }
        let node = &mut self.nodes[at];
        // An answer that another node has had saves this one a ping, unless it has doubts that only a ping can clear.
        let answered_ms = (u64::from(rumour.answered_secs) * 1000).saturating_add_signed(-self.senses.clock_step_ms);
        let is_credible = answered_ms <= self.senses.now_ms + CLOCK_SLACK_MS;
        if is_credible && node.health == Health::Up && node.contact.pinged_ms.is_none() && node.accusers.is_empty() {
            node.contact.answered_ms = node.contact.answered_ms.max(answered_ms);
        }
        if node.health != Health::Up && has_address {
            self.relocate(at, address);
        }
    }
}
