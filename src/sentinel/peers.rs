//! The other Sentinels. There is one link to each, however many masters are watched together with it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::{Index, IndexMut};

use super::Id;
use super::address::Address;
use super::context::Context;
use super::group::Group;
use super::link::{Link, Owner};
use super::pulse::Pulse;
use super::reply::Reply;

/// For each group. A Sentinel that owes so many replies is sent no more.
const MAX_UNANSWERED: usize = 100;

/// Whether a group's master, at this address, is down.
pub(super) struct Question {
    pub group: String,
    pub master: Address,
}

pub(super) enum Request {
    Ping,
    Question(Question),
}

pub(super) struct Peer {
    /// The port is 0 once another has taken the address.
    pub address: Address,
    pub link: Link<Request>,
    pub pulse: Pulse,
    /// How many groups it is in.
    pub groups: usize,
}

#[derive(Default)]
pub(super) struct Peers(pub BTreeMap<Id, Peer>);

impl Peers {
    /// Notes that a Sentinel is in one more group.
    pub fn enrol(&mut self, id: Id, address: &Address, context: &Context) {
        let pulse = Pulse::new(context.now_ms);
        let new = || Peer { address: address.clone(), link: Link::default(), pulse, groups: 0 };
        self.0.entry(id).or_insert_with(new).groups += 1;
    }

    pub fn release(&mut self, id: Id, context: &mut Context) {
        self[id].groups -= 1;
        if self[id].groups == 0 {
            self[id].hang_up(context);
            self.0.remove(&id);
        }
    }

    /// Keeps the links up, and pings each Sentinel as often as its most demanding group needs.
    pub fn tend(&mut self, groups: &BTreeMap<String, Group>, context: &mut Context) {
        for (&id, peer) in &mut self.0 {
            let own_groups = groups.values().filter(|group| group.colleagues.contains_key(&id));
            let down_after_ms = own_groups.map(|group| group.settings.down_after_ms).min().unwrap_or(u64::MAX);
            let period_ms = context.timing.ping_period_ms.min(down_after_ms);
            if peer.pulse.silence_ms(context) > down_after_ms / 2 && peer.link.is_silent(down_after_ms / 2, context) {
                peer.hang_up(context);
            }
            peer.link.keep_up(&peer.address, period_ms, || Owner::Peer(id), context);
            peer.ping(period_ms, context);
        }
    }
}

impl Index<Id> for Peers {
    type Output = Peer;

    fn index(&self, id: Id) -> &Peer {
        &self.0[&id]
    }
}

impl IndexMut<Id> for Peers {
    fn index_mut(&mut self, id: Id) -> &mut Peer {
        self.0.get_mut(&id).expect("a Sentinel that is in a group is enrolled")
    }
}

impl Peer {
    pub fn connected(&mut self, local_ip: IpAddr, context: &mut Context) {
        self.link.connected(local_ip, context);
        self.link.introduce(&context.settings.peer_login(), "cmd", str::as_bytes, context);
        self.ping(0, context);
    }

    pub fn hang_up(&mut self, context: &mut Context) {
        self.link.close(context);
        self.pulse.lose_link(context.now_ms);
    }

    pub fn has_room(&self) -> bool {
        self.link.is_up() && self.link.unanswered() < MAX_UNANSWERED * self.groups
    }

    fn ping(&mut self, period_ms: u64, context: &mut Context) {
        if self.link.is_up() && self.pulse.take_turn(period_ms, context) {
            self.link.ask(&[b"PING"], Request::Ping, context);
        }
    }

    /// Returns the answers to questions.
    pub fn receive(&mut self, bytes: &[u8], context: &mut Context) -> Vec<(Question, Reply)> {
        let replies = self.link.receive(bytes, context);
        let mut is_useless = replies.is_none();
        let mut answers = Vec::new();
        for (request, reply) in replies.unwrap_or_default() {
            is_useless |= reply.is_error("NOAUTH");
            match request {
                Some(Request::Ping) => self.pulse.hear(&reply, context.now_ms),
                Some(Request::Question(question)) => answers.push((question, reply)),
                None => {}
            }
        }
        if is_useless {
            self.hang_up(context);
        }
        answers
    }
}
