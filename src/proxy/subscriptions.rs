//! One client's subscriptions, and their upkeep on the nodes.
//!
//! Each is *placed* on the nodes that hear its messages, over links of the client's own: a shard channel on its slot's
//! owner, keyspace events on every master, and all else on this node. Whenever a link breaks, a node drops a channel or
//! the map changes, they are all placed again where they are missing. The client hears nothing of that. It gets the proxy's
//! own confirmations, with counts for the whole cluster, once the nodes have agreed.
//!
//! The links speak RESP3, in which a message cannot be taken for a reply. A node confirms by a push, and refuses by an
//! error, so each command is followed by `HELLO`, whose reply marks its end.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::rc::Rc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::line::ASTRAY;
use super::links::{Answer, Heard, Lane, Login, PartId};
use super::request::encode;
use super::routes::{Node, Redirection, Routes};
use super::{Id, Network, encode_error, frame};
use crate::keyspace::{Topic, slot_of};
use crate::resp::{Args, Error, Replies};

const END_MARK: &[u8] = b"*1\r\n$5\r\nHELLO\r\n";
/// The wait after a node has named another, and after one has failed.
const SHORT_WAIT_MS: u64 = 4;
const LONG_WAIT_MS: u64 = 100;
/// What a subscription takes besides its name.
const OVERHEAD_BYTES: usize = 128;

type Name = Rc<[u8]>;

/// The name of the command, and of its confirmation.
fn verb(topic: Topic, subscribes: bool) -> &'static str {
    let verbs = [["unsubscribe", "subscribe"], ["punsubscribe", "psubscribe"], ["sunsubscribe", "ssubscribe"]];
    verbs[topic as usize][usize::from(subscribes)]
}

/// What a command does, if it changes subscriptions.
pub(super) fn meaning(command_name: &str) -> Option<(Topic, bool)> {
    let mut all = Topic::ALL.into_iter().flat_map(|topic| [(topic, false), (topic, true)]);
    all.find(|&(topic, subscribes)| verb(topic, subscribes).eq_ignore_ascii_case(command_name))
}

fn is_for_events(topic: Topic, name: &[u8]) -> bool {
    topic != Topic::ShardChannel && (name.starts_with(b"__key") || name.starts_with(b"__subkey"))
}

fn homes(topic: Topic, name: &[u8], routes: &Routes) -> Result<Vec<Rc<Node>>, Error> {
    Ok(match topic {
        Topic::ShardChannel => {
            vec![routes.owner(slot_of(name)).ok_or(Error::new("CLUSTERDOWN Hash slot not served"))?.clone()]
        }
        _ if is_for_events(topic, name) => routes.masters.clone(),
        _ => vec![routes.myself().clone()],
    })
}

#[derive(Default)]
struct Subscription {
    /// Those on which it has been asked for.
    links: SmallVec<[Id; 1]>,
    is_confirmed: bool,
}

/// A command of the client's that is under way. Nothing else of the client's is planned meanwhile.
struct Change {
    topic: Topic,
    subscribes: bool,
    names: Vec<Name>,
    /// It has yet to be sent, or is to be sent again.
    is_due: bool,
    /// The first of the commands that were sent for it, and how many are unanswered.
    first_number: u64,
    flying: usize,
    deadline_ms: u64,
    error: Option<Error>,
    /// The messages that must follow its confirmations.
    held: Vec<u8>,
}

pub(super) struct Subscriptions {
    session: Id,
    login: Rc<Login>,
    by_topic: [BTreeMap<Name, Subscription>; 3],
    change: Option<Change>,
    /// The subscribing commands in flight, by their numbers.
    flying: HashMap<u64, (Topic, Name)>,
    sent: u64,
    /// When to place them all again, or to go on with the change.
    retry_ms: Option<u64>,
    /// Of the map by which they have all been placed, unless some may be missing.
    slots_hash: Option<u64>,
    pub name_bytes: usize,
    /// A node will no longer have a subscription, as when the user has lost the right to it.
    pub is_revoked: bool,
}

/// The client's side.
impl Subscriptions {
    pub fn new(session: Id) -> Subscriptions {
        Subscriptions {
            session,
            login: Rc::default(),
            by_topic: Default::default(),
            change: None,
            flying: HashMap::default(),
            sent: 0,
            retry_ms: None,
            slots_hash: None,
            name_bytes: 0,
            is_revoked: false,
        }
    }

    pub fn counts(&self) -> [usize; 3] {
        self.by_topic.each_ref().map(BTreeMap::len)
    }

    pub fn is_changing(&self) -> bool {
        self.change.is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.counts() == [0; 3] && !self.is_changing()
    }

    pub fn held_bytes(&self) -> usize {
        self.change.as_ref().map_or(0, |change| change.held.len())
    }

    /// Whether time or a new map has given it something to do by `now_ms`.
    pub fn is_due(&self, routes: &Routes, now_ms: u64) -> bool {
        self.retry_ms.is_some_and(|at_ms| at_ms <= now_ms)
            || (self.slots_hash != Some(routes.slots_hash) && !self.is_changing())
    }

    pub fn is_due_soon(&self, now_ms: u64) -> bool {
        self.retry_ms.is_some_and(|at_ms| (now_ms + 1..=now_ms + SHORT_WAIT_MS).contains(&at_ms))
    }

    pub fn begin(&mut self, (topic, subscribes): (Topic, bool), names: Args, deadline_ms: u64) {
        let known = &self.by_topic[topic as usize];
        let names = if names.is_done() { known.keys().cloned().collect() } else { names.map(Name::from).collect() };
        self.change = Some(Change {
            topic,
            subscribes,
            names,
            is_due: true,
            first_number: self.sent,
            flying: 0,
            deadline_ms,
            error: None,
            held: Vec::new(),
        });
    }

    /// Does all that can be done. The replies to all earlier requests are in `out`.
    pub fn advance(&mut self, login: &Login, network: &mut Network, out: &mut Replies) {
        if !self.login.is_resp3 || self.login.credentials != login.credentials {
            self.login = Rc::new(Login { is_resp3: true, ..login.clone() });
            self.slots_hash = None;
        }
        if let Some(mut change) = self.change.take() {
            let may_send = self.retry_ms.is_none_or(|at_ms| at_ms <= network.now_ms);
            if change.flying == 0 && may_send && take(&mut change.is_due) {
                self.send_change(&mut change, network);
            }
            if change.flying > 0 || change.is_due {
                self.change = Some(change);
                return;
            }
            self.finish(change, network, out);
        }
        if self.is_due(&network.routes, network.now_ms) {
            self.retry_ms = None;
            self.slots_hash = Some(network.routes.slots_hash);
            for topic in Topic::ALL {
                for name in Vec::from_iter(self.by_topic[topic as usize].keys().cloned()) {
                    if self.place(topic, &name, network).is_err() {
                        self.retry_after(LONG_WAIT_MS, network);
                    }
                }
            }
        }
    }

    fn send_change(&mut self, change: &mut Change, network: &mut Network) {
        let Change { topic, subscribes, .. } = *change;
        let before = self.sent;
        if self.retry_ms.take().is_some() {
            self.slots_hash = None;
        }
        let mut failure = None;
        for name in &change.names {
            if subscribes {
                self.by_topic[topic as usize].entry(name.clone()).or_insert_with(|| {
                    self.name_bytes += name.len() + OVERHEAD_BYTES;
                    Subscription::default()
                });
                failure = self.place(topic, name, network).err().or(failure);
            } else {
                self.withdraw(topic, name, network);
            }
        }
        change.error = None;
        change.flying = (self.sent - before) as usize;
        if let Some(error) = failure {
            self.retry_after(LONG_WAIT_MS, network);
            change.fail(error, network.now_ms < change.deadline_ms);
        }
    }

    fn finish(&mut self, change: Change, network: &mut Network, out: &mut Replies) {
        let Change { topic, subscribes, names, error, held, .. } = change;
        let verb = verb(topic, subscribes);
        let is_new = |name: &&Name| self.by_topic[topic as usize].get(*name).is_some_and(|known| !known.is_confirmed);
        let new: BTreeSet<Name> = names.iter().filter(is_new).cloned().collect();
        if let Some(error) = error {
            for name in &new {
                self.withdraw(topic, name, network);
                self.forget(topic, name);
            }
            out.raw(&encode_error(&error));
        } else {
            let mut unconfirmed = new.len();
            for name in &names {
                if !subscribes {
                    self.forget(topic, name);
                } else if let Some(subscription) = self.by_topic[topic as usize].get_mut(name) {
                    unconfirmed -= usize::from(!std::mem::replace(&mut subscription.is_confirmed, true));
                }
                confirm(out, verb, Some(name), self.count_for(topic) - unconfirmed);
            }
            if names.is_empty() {
                confirm(out, verb, None, self.count_for(topic));
            }
        }
        out.raw(&held);
    }

    fn count_for(&self, topic: Topic) -> usize {
        let [channels, patterns, shard_channels] = self.counts();
        if topic == Topic::ShardChannel { shard_channels } else { channels + patterns }
    }

    fn forget(&mut self, topic: Topic, name: &[u8]) {
        if self.by_topic[topic as usize].remove(name).is_some() {
            self.name_bytes -= name.len() + OVERHEAD_BYTES;
        }
    }
}

impl Change {
    fn fail(&mut self, error: Error, may_retry: bool) {
        if self.error.is_none() || !may_retry {
            self.is_due = may_retry;
            self.error = Some(error);
        }
    }
}

fn confirm(out: &mut Replies, verb: &str, name: Option<&[u8]>, count: usize) {
    out.push(3);
    out.bulk(verb);
    out.bulk_or_null(name);
    out.count(count);
}

/// The nodes' side.
impl Subscriptions {
    /// Asks for a subscription on each of its homes that lacks it, and ends it elsewhere.
    fn place(&mut self, topic: Topic, name: &Name, network: &mut Network) -> Result<(), Error> {
        let mut links = SmallVec::<[Id; 1]>::new();
        for node in homes(topic, name, &network.routes)? {
            let destination = (node, self.login.clone());
            links.push(network.links.find(
                Lane::Listening(self.session),
                destination,
                network.max_links,
                network.now_ms,
            )?);
        }
        let subscription = self.by_topic[topic as usize].get_mut(name).expect("it is wanted");
        let before = std::mem::replace(&mut subscription.links, links.clone());
        for &link in before.iter().filter(|link| !links.contains(link)) {
            self.send(link, verb(topic, false), name, network);
        }
        for &link in links.iter().filter(|link| !before.contains(link)) {
            self.flying.insert(self.sent, (topic, name.clone()));
            self.send(link, verb(topic, true), name, network);
        }
        Ok(())
    }

    /// Ends a subscription on the nodes. Until it is forgotten, the messages that are on their way still get through.
    fn withdraw(&mut self, topic: Topic, name: &[u8], network: &mut Network) {
        let links = self.by_topic[topic as usize].get(name).map(|subscription| subscription.links.clone());
        for link in links.unwrap_or_default() {
            self.send(link, verb(topic, false), name, network);
        }
    }

    fn send(&mut self, link: Id, verb: &str, name: &[u8], network: &mut Network) {
        if network.links.is_open(link) {
            let receipt = PartId { session: self.session, number: self.sent, slot: None };
            let command = encode([verb.as_bytes(), name].into_iter());
            network.links.send(link, receipt, [&command, END_MARK], 1, network.now_ms);
            self.sent += 1;
        }
    }

    fn retry_after(&mut self, wait_ms: u64, network: &Network) {
        self.retry_ms = Some(self.retry_ms.unwrap_or(u64::MAX).min(network.now_ms + wait_ms));
    }

    fn unplace(&mut self, topic: Topic, name: &[u8], link: Id) -> bool {
        let Some(Subscription { links, .. }) = self.by_topic[topic as usize].get_mut(name) else { return false };
        links.iter().position(|&known| known == link).map(|at| links.remove(at)).is_some()
    }

    pub fn hear(&mut self, link: Id, heard: Heard, network: &mut Network, out: &mut Replies) {
        match heard {
            Heard::Push(push) => _ = self.take_push(link, push, network, out),
            Heard::Answer(number, answer) => self.take_answer(link, number, answer, network),
            Heard::Closed => self.retry_after(LONG_WAIT_MS, network),
        }
    }

    fn take_push(&mut self, link: Id, mut push: Vec<u8>, network: &Network, out: &mut Replies) -> Option<()> {
        let [kind, name, ..] = frame::items(&push)?[..] else { return None };
        let name = frame::text(name)?;
        let topic = match frame::text(kind)? {
            b"message" => Topic::Channel,
            b"pmessage" => Topic::Pattern,
            b"smessage" => Topic::ShardChannel,
            // Unless the proxy has asked for that, the slot has left the node.
            b"sunsubscribe"
                if self.change.as_ref().is_none_or(|change| change.subscribes)
                    && self.unplace(Topic::ShardChannel, name, link) =>
            {
                self.retry_after(SHORT_WAIT_MS, network);
                return None;
            }
            _ => return None,
        };
        self.by_topic[topic as usize].get(name).filter(|subscription| subscription.links.contains(&link))?;
        if !out.is_resp3() {
            push[0] = b'*';
        }
        match &mut self.change {
            Some(change) if change.subscribes => change.held.extend(push),
            _ => out.raw(&push),
        }
        Some(())
    }

    fn take_answer(&mut self, link: Id, number: u64, answer: Answer, network: &mut Network) {
        let is_for_change = self.change.as_ref().is_some_and(|change| number >= change.first_number);
        if let Some(change) = self.change.as_mut().filter(|_| is_for_change) {
            change.flying -= 1;
        }
        let Some((topic, name)) = self.flying.remove(&number) else { return };
        let Some((error, wait_ms)) = refusal(answer, slot_of(&name), network) else { return };
        self.unplace(topic, &name, link);
        if let Some(wait_ms) = wait_ms {
            self.retry_after(wait_ms, network);
        }
        match self.change.as_mut().filter(|_| is_for_change) {
            // One master that is down keeps nobody from the events of the others.
            Some(_) if wait_ms.is_some() && is_for_events(topic, &name) => {}
            Some(change) => change.fail(error, wait_ms.is_some() && network.now_ms < change.deadline_ms),
            None => self.is_revoked |= wait_ms.is_none(),
        }
    }
}

/// Why a node has not taken a subscription, if it has not, and how soon another try may do better.
fn refusal(answer: Answer, slot: u16, network: &mut Network) -> Option<(Error, Option<u64>)> {
    let reply = match answer {
        Answer::Reply(reply) => reply,
        Answer::Unsent(error) | Answer::Lost(error) => {
            network.routes.doubt(slot);
            return Some((error, Some(LONG_WAIT_MS)));
        }
    };
    let error = frame::error_text(&reply)?.to_vec().into();
    Some(match Redirection::parse(&reply, slot) {
        Some(Redirection::Moved(address)) => {
            network.figures.redirections += 1;
            match network.routes.named(address) {
                Some(node) => network.routes.learn(slot, node),
                None => network.routes.doubt(slot),
            }
            (ASTRAY, Some(SHORT_WAIT_MS))
        }
        Some(Redirection::Ask(_)) => (ASTRAY, Some(LONG_WAIT_MS)),
        Some(Redirection::Later) => (error, Some(LONG_WAIT_MS)),
        None => (error, None),
    })
}
