//! Hellos, by which Sentinels find each other and spread each group's configuration.
//!
//! Each Sentinel publishes one on every server of a group, and sends it to every Sentinel that it knows there:
//!
//! ```text
//! host,port,id,current epoch,master's name,master's host,master's port,epoch of that configuration
//! ```

use std::net::IpAddr;

use super::address::Address;
use super::context::Context;
use super::group::{Colleague, Group, MASTER, Subject};
use super::peers::{Peer, Peers};
use super::settings::number;
use super::{Id, Sentinel};

pub(super) const CHANNEL: &[u8] = b"__sentinel__:hello";
/// In one group.
const MAX_COLLEAGUES: usize = 1024;

struct Hello<'a> {
    address: Address,
    id: Id,
    epoch: u64,
    group: &'a str,
    master: Address,
    config_epoch: u64,
}

impl Hello<'_> {
    fn parse(text: &[u8]) -> Option<Hello<'_>> {
        let is_comma = |byte: &u8| *byte == b',';
        let [host, port, id, epoch, rest] = text.splitn(5, is_comma).collect::<Vec<_>>()[..] else { return None };
        let [config_epoch, master_port, master_host, group] = rest.rsplitn(4, is_comma).collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(Hello {
            address: Address::parse(host, port)?,
            id: Id::parse(id)?,
            epoch: number(epoch)?,
            group: str::from_utf8(group).ok()?,
            master: Address::parse(master_host, master_port)?,
            config_epoch: number(config_epoch)?,
        })
    }
}

impl Group {
    /// Sends this Sentinel's hello, if it is due.
    pub(super) fn announce(&mut self, peers: &mut Peers, context: &mut Context) {
        if !context.is_due(self.announced_ms, context.timing.publish_period_ms) {
            return;
        }
        let Address { host, port } = context.announced(&self.servers[self.acting_master()].address);
        let news = format!("{},{},{},{host},{port},{}", context.id, context.epoch, self.name, self.config_epoch);
        let mut is_sent = false;
        for server in self.servers.iter_mut().filter(|server| server.has_room()) {
            let hello = signed(&news, server.link.local_ip(), context);
            server.link.tell(&[self.settings.spell("PUBLISH"), CHANNEL, hello.as_bytes()], context);
            is_sent = true;
        }
        for &id in self.colleagues.keys() {
            if peers[id].has_room() {
                let hello = signed(&news, peers[id].link.local_ip(), context);
                peers[id].link.tell(&[b"PUBLISH", CHANNEL, hello.as_bytes()], context);
                is_sent = true;
            }
        }
        self.announced_ms = is_sent.then_some(context.now_ms);
    }

    fn hear_configuration(&mut self, hello: &Hello, peers: &Peers, context: &mut Context) {
        if hello.config_epoch <= self.config_epoch || !context.can_place(&hello.master) {
            return;
        }
        self.config_epoch = hello.config_epoch;
        if context.is_same(&hello.master, &self.servers[MASTER].address) {
            self.start_afresh(context);
        } else {
            self.warn("+config-update-from", Subject::Sentinel(hello.id, peers), "", context);
            self.call_reconfig_script("observer", &hello.master, context);
            self.switch_master(&hello.master, context);
        }
    }
}

/// Puts this Sentinel's address in front.
fn signed(news: &str, local_ip: Option<IpAddr>, context: &Context) -> String {
    let settings = &context.settings;
    let host = settings.announce_ip.clone().or(local_ip.map(|ip| ip.to_string())).unwrap_or_default();
    let port = if settings.announce_port == 0 { context.process.port } else { settings.announce_port };
    format!("{host},{port},{news}")
}

impl Sentinel {
    /// What is no hello, or is about a master that is not watched here, is ignored.
    pub(super) fn hear_hello(&mut self, text: &[u8]) {
        let Some(hello) = Hello::parse(text) else { return };
        if !self.groups.contains_key(hello.group) || !self.context.can_place(&hello.address) {
            return;
        }
        // One that is known at this Sentinel's own address must go too, or its vote would count twice.
        let is_displaced = |(&other, peer): (&Id, &Peer)| {
            let is_there = hello.address.port != 0 && self.context.is_same(&peer.address, &hello.address);
            (other != hello.id && is_there).then_some(other)
        };
        if let Some(displaced) = self.peers.0.iter().find_map(is_displaced) {
            self.displace(displaced, &hello);
        }
        if hello.id == self.context.id || !self.meet(&hello) {
            return;
        }
        self.context.hear_epoch(hello.epoch.max(hello.config_epoch));
        super::owning(&mut self.groups, hello.group).hear_configuration(&hello, &self.peers, &mut self.context);
    }

    /// Makes sure that the sender is known, at its address. Says whether there was room for it.
    fn meet(&mut self, hello: &Hello) -> bool {
        let Hello { id, ref address, .. } = *hello;
        let Sentinel { groups, peers, context } = self;
        let group = super::owning(groups, hello.group);
        if let Some(peer) = peers.0.get_mut(&id).filter(|peer| !context.is_same(&peer.address, address)) {
            peer.address = address.clone();
            peer.hang_up(context);
            context.is_unsaved = true;
            let others = peer.groups - usize::from(group.colleagues.contains_key(&id));
            let detail = format!(" ip {} port {} for {id}", address.host, address.port);
            group.note("+sentinel-address-switch", Subject::Server(MASTER), &detail, context);
            if others > 0 {
                let detail = format!(" {others} additional matching instances");
                group.note("+sentinel-address-update", Subject::Sentinel(id, peers), &detail, context);
            }
        }
        if !group.colleagues.contains_key(&id) && group.colleagues.len() < MAX_COLLEAGUES {
            group.admit(id, address, peers, context);
            group.note("+sentinel", Subject::Sentinel(id, peers), "", context);
        }
        let colleague = group.colleagues.get_mut(&id);
        colleague.map(|colleague| colleague.hello_ms = context.now_ms).is_some()
    }

    /// Another Sentinel is now at the address of `old`. No group may shrink for it, or a minority could become a
    /// majority.
    ///
    /// Where the newcomer is a stranger it is the same Sentinel without its file, and takes the place of `old`. Where
    /// both are known they have changed addresses, and `old` keeps its place until it says where it is.
    fn displace(&mut self, old: Id, hello: &Hello) {
        let Sentinel { groups, peers, context } = self;
        for group in groups.values_mut().filter(|group| group.colleagues.contains_key(&old)) {
            group.note("+sentinel-invalid-addr", Subject::Sentinel(old, peers), "", context);
            if hello.id != context.id && !group.colleagues.contains_key(&hello.id) {
                group.colleagues.remove(&old);
                peers.release(old, context);
                group.admit(hello.id, &hello.address, peers, context);
                group.note("+sentinel", Subject::Sentinel(hello.id, peers), "", context);
            }
        }
        if let Some(peer) = peers.0.get_mut(&old) {
            peer.address.port = 0;
            peer.hang_up(context);
        }
        context.is_unsaved = true;
    }
}

impl Group {
    pub(super) fn admit(&mut self, id: Id, address: &Address, peers: &mut Peers, context: &mut Context) {
        if self.colleagues.insert(id, Colleague::new(context.now_ms)).is_none() {
            peers.enrol(id, address, context);
            context.is_unsaved = true;
        }
    }
}
