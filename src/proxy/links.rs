//! The pool of links to nodes. A link carries many requests at once, and its replies come back in their order.

use std::collections::VecDeque;
use std::mem::take;
use std::rc::Rc;

use foldhash::HashMap;

use super::frame::{self, Framer, Malformed};
use super::request::encode;
use super::routes::{Node, Redirection};
use super::{Action, Id, MAX_REPLY_BYTES};
use crate::acl::DEFAULT_USER;
use crate::config::Config;
use crate::resp::Error;

const MAX_UNSENT_BYTES: usize = 64 << 20;
const IDLE_MS: u64 = 60_000;

/// Whom a link speaks for, and in which protocol.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Login {
    pub credentials: Option<(Vec<u8>, Vec<u8>)>,
    pub is_resp3: bool,
}

impl Login {
    fn greeting(&self) -> Vec<u8> {
        let version: &[u8] = if self.is_resp3 { b"3" } else { b"2" };
        let mut words = vec![b"HELLO", version, b"SETNAME", b"percore-proxy"];
        // Even the default user is named, or `tls-auth-clients-user` would log the link in by the node's certificate.
        let (user, password) = self.credentials.as_ref().map_or((DEFAULT_USER, &[][..]), |given| (&given.0, &given.1));
        words.extend([b"AUTH", user, password]);
        encode(words.into_iter())
    }
}

/// Who uses a link. What holds a link up, or leaves state on it, needs one for its session alone.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Lane {
    Shared,
    Blocking(Id),
    Watching(Id),
    Listening(Id),
}

/// Names a part among all that are in flight.
#[derive(Clone, Copy)]
pub(super) struct PartId {
    pub session: Id,
    pub number: u64,
    /// The part's slot, if it has one.
    pub slot: Option<u16>,
}

pub(super) enum Answer {
    Reply(Vec<u8>),
    /// The part never left.
    Unsent(Error),
    /// The part left, and its link broke.
    Lost(Error),
}

/// What happens on a listening link.
pub(super) enum Heard {
    Push(Vec<u8>),
    /// To the part with this number: its error, or else the reply that marks its end.
    Answer(u64, Answer),
    Closed,
}

/// A part that is in flight. It may be several commands, and then the last one's reply is its answer.
struct Awaited {
    receipt: PartId,
    replies_left: usize,
    first_error: Option<Vec<u8>>,
}

impl Awaited {
    /// Returns the answer once there is one.
    fn hear(&mut self, reply: &[u8]) -> Option<Vec<u8>> {
        self.replies_left -= 1;
        if self.replies_left > 0 {
            self.first_error = self.first_error.take().or_else(|| frame::error_text(reply).map(|_| reply.to_vec()));
            return None;
        }
        // The client has been told `QUEUED`, so only `EXEC` can still tell it why a node would not queue a command.
        Some(match self.first_error.take().filter(|_| reply.starts_with(b"-EXECABORT")) {
            Some(cause) if self.receipt.slot.is_some_and(|slot| Redirection::parse(&cause, slot).is_some()) => cause,
            Some(cause) => [b"-EXECABORT Transaction discarded because of: ", &cause[1..]].concat(),
            None => reply.to_vec(),
        })
    }
}

type Destination = (Rc<Node>, Rc<Login>);

struct NodeConnection {
    lane: Lane,
    destination: Destination,
    /// Nothing is sent until the node has accepted the login, or it would run as the default user.
    is_greeted: bool,
    output: Vec<u8>,
    /// What the driver has and the socket has not taken.
    unsent_bytes: usize,
    input: Vec<u8>,
    framer: Framer,
    awaited: VecDeque<Awaited>,
    /// When it last heard anything, or began to wait.
    active_ms: u64,
    /// When its node stopped being a master, unless it has spoken since.
    deposed_ms: Option<u64>,
}

impl NodeConnection {
    /// Takes the whole replies out of the input. An error is for all who still wait.
    fn read(
        &mut self,
        id: Id,
        answers: &mut Vec<(PartId, Answer)>,
        heard: &mut Vec<(Id, Id, Heard)>,
    ) -> Result<(), Error> {
        let node = &self.destination.0;
        let babble = || Error::from(format!("ERR The node at {node} has sent the proxy something that is no reply"));
        let mut rest = &self.input[..];
        while let Some(len) = self.framer.frame(rest).map_err(|Malformed| babble())? {
            let reply = rest.split_off(..len).expect("the framer has seen it");
            if !self.is_greeted {
                let refused = |text| Error::quoting(&format!("ERR The node at {node} refuses the proxy: "), text, "");
                frame::error_text(reply).map_or(Ok(()), |text| Err(refused(text)))?;
                self.is_greeted = true;
            } else if let Lane::Listening(session) = self.lane {
                if reply.starts_with(b">") {
                    heard.push((session, id, Heard::Push(reply.to_vec())));
                } else if frame::error_text(reply).is_some() {
                    self.awaited.front_mut().ok_or_else(babble)?.first_error = Some(reply.to_vec());
                } else {
                    let Awaited { receipt, first_error, .. } = self.awaited.pop_front().ok_or_else(babble)?;
                    let answer = Answer::Reply(first_error.unwrap_or_else(|| reply.to_vec()));
                    heard.push((session, id, Heard::Answer(receipt.number, answer)));
                }
            } else if let Some(answer) = self.awaited.front_mut().ok_or_else(babble)?.hear(reply) {
                answers.extend(self.awaited.pop_front().map(|awaited| (awaited.receipt, Answer::Reply(answer))));
            }
        }
        if rest.len() > MAX_REPLY_BYTES {
            return Err(format!("ERR The node at {node} has sent a reply that is too long for the proxy").into());
        }
        self.input.drain(..self.input.len() - rest.len());
        Ok(())
    }

    fn is_overdue(&self, config: &Config, now_ms: u64) -> bool {
        let may_wait = self.is_greeted && matches!(self.lane, Lane::Blocking(_));
        !may_wait && now_ms - self.active_ms > config.cluster_proxy_timeout_ms
            || self.deposed_ms.is_some_and(|since_ms| now_ms - since_ms > config.cluster_node_timeout_ms)
    }
}

#[derive(Default)]
pub(super) struct NodeConnections {
    links: HashMap<Id, NodeConnection>,
    pool: HashMap<Lane, HashMap<Destination, Id>>,
    dialed: u64,
    /// The links that may have something to send.
    loaded: Vec<Id>,
    pub actions: Vec<Action>,
    pub answers: Vec<(PartId, Answer)>,
    /// Each with its session and its link.
    pub heard: Vec<(Id, Id, Heard)>,
}

/// What sessions ask.
impl NodeConnections {
    /// A link that has room for a part. It may be new, if there are fewer than `limit`.
    pub fn find(&mut self, lane: Lane, destination: Destination, limit: usize, now_ms: u64) -> Result<Id, Error> {
        let Some(&id) = self.pool.get(&lane).and_then(|links| links.get(&destination)) else {
            let full = Error::new("TRYAGAIN The proxy has as many links as maxclients allows");
            return if self.links.len() < limit { Ok(self.dial(lane, destination, now_ms)) } else { Err(full) };
        };
        let link = &self.links[&id];
        if link.output.len() + link.unsent_bytes > MAX_UNSENT_BYTES {
            return Err(format!("TRYAGAIN The node at {} is not taking the proxy's requests", destination.0).into());
        }
        Ok(id)
    }

    fn dial(&mut self, lane: Lane, destination: Destination, now_ms: u64) -> Id {
        self.dialed += 1;
        let id = Id(Id::FIRST_LINK + self.dialed);
        self.actions.extend([Action::Dial(id, destination.0.clone()), Action::Send(id, destination.1.greeting())]);
        self.pool.entry(lane).or_default().insert(destination.clone(), id);
        let link = NodeConnection {
            lane,
            destination,
            is_greeted: false,
            output: Vec::new(),
            unsent_bytes: 0,
            input: Vec::new(),
            framer: Framer::default(),
            awaited: VecDeque::new(),
            active_ms: now_ms,
            deposed_ms: None,
        };
        self.links.insert(id, link);
        id
    }

    pub fn is_open(&self, id: Id) -> bool {
        self.links.contains_key(&id)
    }

    /// Queues a part that is so many commands, on an open link.
    pub fn send(&mut self, id: Id, receipt: PartId, pieces: [&[u8]; 2], commands: usize, now_ms: u64) {
        let link = self.links.get_mut(&id).expect("the link is open");
        if link.output.is_empty() {
            self.loaded.push(id);
        }
        if link.awaited.is_empty() {
            link.active_ms = now_ms;
        }
        pieces.iter().for_each(|piece| link.output.extend_from_slice(piece));
        link.awaited.push_back(Awaited { receipt, replies_left: commands, first_error: None });
    }

    /// Closes a session's own links, which ends its wait, its watches or its subscriptions on the nodes. Nothing on them is answered.
    pub fn release(&mut self, lane: Lane) {
        for id in self.pool.remove(&lane).into_iter().flat_map(HashMap::into_values) {
            self.links.remove(&id);
            self.actions.push(Action::Close(id));
        }
    }
}

/// What the driver reports, and what time brings.
impl NodeConnections {
    /// Sends all that a turn has queued, in one piece for each link.
    pub fn flush(&mut self) {
        for id in self.loaded.drain(..) {
            if let Some(link) = self.links.get_mut(&id).filter(|link| link.is_greeted && !link.output.is_empty()) {
                self.actions.push(Action::Send(id, take(&mut link.output)));
            }
        }
    }

    pub fn received(&mut self, id: Id, bytes: &[u8], now_ms: u64) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.active_ms = now_ms;
        link.deposed_ms = None;
        link.input.extend_from_slice(bytes);
        if !link.is_greeted {
            self.loaded.push(id);
        }
        if let Err(error) = link.read(id, &mut self.answers, &mut self.heard) {
            self.close(id, |_| Answer::Reply(super::encode_error(&error)));
        }
    }

    pub fn sent(&mut self, id: Id, unsent_bytes: usize) {
        if let Some(link) = self.links.get_mut(&id) {
            link.unsent_bytes = unsent_bytes;
        }
    }

    pub fn broken(&mut self, id: Id) {
        self.close(id, |link| match (link.is_greeted, &link.destination.0) {
            (false, node) => Answer::Unsent(format!("CLUSTERDOWN The proxy cannot reach the node at {node}").into()),
            (true, node) => Answer::Lost(
                format!("ERR The proxy has lost its link to {node}: the command may or may not have run").into(),
            ),
        });
    }

    fn close(&mut self, id: Id, answer: impl Fn(&NodeConnection) -> Answer) {
        let Some(link) = self.links.remove(&id) else { return };
        self.pool.get_mut(&link.lane).expect("a link is in the pool").remove(&link.destination);
        let answers = link.awaited.iter().map(|awaited| (awaited.receipt, answer(&link)));
        if let Lane::Listening(session) = link.lane {
            let answers = answers.map(|(receipt, answer)| Heard::Answer(receipt.number, answer));
            self.heard.extend(answers.chain([Heard::Closed]).map(|heard| (session, id, heard)));
        } else {
            self.answers.extend(answers);
        }
        self.actions.push(Action::Close(id));
    }

    /// Loses patience with a node that may have been replaced for being silent.
    pub fn depose(&mut self, node: &Node, now_ms: u64) {
        let links = self.links.values_mut().filter(|link| *link.destination.0 == *node && !link.awaited.is_empty());
        links.for_each(|link| link.deposed_ms = Some(now_ms));
    }

    /// Closes the links that are idle or overdue, and returns the bytes that the others hold.
    pub fn tick(&mut self, config: &Config, now_ms: u64) -> usize {
        let is_spent = |link: &NodeConnection| match link.awaited.is_empty() {
            true => now_ms - link.active_ms > IDLE_MS && !matches!(link.lane, Lane::Watching(_) | Lane::Listening(_)),
            false => link.is_overdue(config, now_ms),
        };
        let spent: Vec<_> = self.links.iter().filter(|(_, link)| is_spent(link)).map(|(&id, _)| id).collect();
        for id in spent {
            self.broken(id);
        }
        let trim = |link: &mut NodeConnection| {
            link.input.shrink_to(2 * link.input.len());
            link.awaited.shrink_to(2 * link.awaited.len());
            link.input.capacity() + link.output.capacity() + link.unsent_bytes
        };
        self.links.values_mut().map(trim).sum()
    }

    pub fn count(&self) -> usize {
        self.links.len()
    }
}
