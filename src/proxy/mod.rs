//! `cluster-proxy-port`: the whole cluster as one server, for clients that know nothing of clusters.
//!
//! This is one thread's share of it, as a state machine. Its driver reports what happens to its sockets, calls
//! [`Proxy::advance`], and does what the [`Action`]s say. Every node, this one too, is reached as any client reaches it.

mod dialogue;
mod frame;
mod info;
mod line;
mod links;
mod request;
mod routes;
mod scan;
mod session;
mod subscriptions;
#[cfg(test)]
mod tests;
mod transaction;

use std::mem::take;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

pub use routes::Node;

use crate::clients::{Caller, Client, ClientAddress, Clients, Endpoints};
use crate::connection::{PROTECTED_MODE, TOO_MANY_CLIENTS};
use crate::resp::{Error, Replies};
use crate::server::{Rules, Server};
use crate::stats::proxy::ProxyCounters;
use links::{Lane, NodeConnections};
use routes::Routes;
use session::Session;

/// The longest reply of a node, and the most that waits for one client.
const MAX_REPLY_BYTES: usize = 1 << 30;
const TICK_MS: u64 = 100;
/// How often the sessions that back off are looked at.
const RETRY_MS: u64 = 2;

/// Names a socket, a client's or a link's. None is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Id(pub u64);

impl Id {
    /// A client has its client id, which is less.
    const FIRST_LINK: u64 = 1 << 62;

    fn is_link(self) -> bool {
        self.0 >= Id::FIRST_LINK
    }
}

/// What the driver is to do. It ignores what is for a socket that it no longer has.
#[derive(Debug)]
pub enum Action {
    Dial(Id, Rc<Node>),
    /// Send these bytes after the earlier ones, and report with [`Proxy::sent`].
    Send(Id, Vec<u8>),
    Close(Id),
}

/// The nodes' side of the proxy.
struct Network {
    routes: Routes,
    links: NodeConnections,
    max_links: usize,
    figures: ProxyCounters,
    now_ms: u64,
}

/// What a session works with.
struct SessionEnvironment<'a> {
    rules: &'a Rules,
    server: &'a Server,
    clients: &'a Clients,
    network: &'a mut Network,
}

impl SessionEnvironment<'_> {
    /// When a request that is planned now stops being tried again.
    fn deadline_ms(&self) -> u64 {
        self.network.now_ms + self.rules.config.cluster_proxy_timeout_ms
    }
}

pub struct Proxy {
    server: Arc<Server>,
    /// Those of all the proxy's threads.
    clients: Arc<Clients>,
    rules: Arc<Rules>,
    network: Network,
    sessions: HashMap<Id, Box<Session>>,
    /// The sessions to which something has happened.
    stirred: HashSet<Id>,
    backing_off: Vec<Id>,
    next_tick_ms: u64,
}

/// What the driver reports.
impl Proxy {
    pub fn new(server: Arc<Server>, clients: Arc<Clients>, rules: Arc<Rules>, now_ms: u64) -> Proxy {
        let routes = Routes::new(rules.slots.clone().expect("only a node has a proxy"), &rules.config);
        let links = NodeConnections::default();
        let max_links = rules.config.maxclients;
        let network = Network { routes, links, max_links, figures: ProxyCounters::default(), now_ms };
        let (sessions, stirred, backing_off) = Default::default();
        Proxy { server, clients, rules, network, sessions, stirred, backing_off, next_tick_ms: now_ms }
    }

    /// Starts a turn. The time never goes back.
    pub fn begin(&mut self, rules: &Arc<Rules>, now_ms: u64) {
        self.network.now_ms = now_ms;
        if Arc::ptr_eq(&self.rules, rules) {
            return;
        }
        self.rules = rules.clone();
        self.network.max_links = rules.config.maxclients;
        let Network { routes, links, .. } = &mut self.network;
        if let Some(map) = rules.slots.as_ref().filter(|map| !routes.is_from(map, &rules.config)) {
            let earlier = std::mem::replace(routes, Routes::new(map.clone(), &rules.config)).masters;
            earlier.iter().filter(|node| !routes.masters.contains(node)).for_each(|node| links.depose(node, now_ms));
        }
    }

    /// Takes on a client, whose id is from [`Clients::next_id`](crate::clients::Clients::next_id).
    pub fn open(&mut self, id: Id, endpoints: Endpoints) {
        let Rules { config, users, .. } = &*self.rules;
        let is_local = endpoints.is_local;
        let address = ClientAddress { id: id.0, core: 0, connection: 0 };
        let client = Arc::new(Client::new(address, endpoints, users.default_user().clone(), self.network.now_ms));
        self.clients.admit(&client, usize::MAX);
        let mut session = Box::new(Session::new(id, client, Caller::new(users)));
        let is_full = self.server.proxy.enter() > config.maxclients;
        let is_shut_out = self.rules.shuts_out(is_local);
        if is_full || is_shut_out {
            session.turn_away(if is_shut_out { PROTECTED_MODE } else { TOO_MANY_CLIENTS });
            self.network.figures.rejected_connections += 1;
        }
        self.sessions.insert(id, session);
        self.stirred.insert(id);
    }

    pub fn received(&mut self, id: Id, bytes: &[u8]) {
        let now_ms = self.network.now_ms;
        match self.stir(id) {
            Some(session) => session.receive(bytes, now_ms),
            None => self.network.links.received(id, bytes, now_ms),
        }
    }

    /// Nothing more will be received. A client may still be listening.
    pub fn input_ended(&mut self, id: Id) {
        match self.stir(id) {
            Some(session) => session.has_input_ended = true,
            None => self.network.links.broken(id),
        }
    }

    pub fn sent(&mut self, id: Id, unsent_bytes: usize) {
        match self.sessions.get_mut(&id) {
            Some(session) => self.stirred.extend(session.sent(unsent_bytes, self.network.now_ms).then_some(id)),
            None => self.network.links.sent(id, unsent_bytes),
        }
    }

    /// The socket has failed, or could not be made.
    pub fn broken(&mut self, id: Id) {
        if id.is_link() { self.network.links.broken(id) } else { self.close(id) }
    }

    fn stir(&mut self, id: Id) -> Option<&mut Session> {
        let session = self.sessions.get_mut(&id)?;
        self.stirred.insert(id);
        Some(session)
    }
}

/// What comes of it.
impl Proxy {
    pub fn advance(&mut self) -> Vec<Action> {
        if self.network.now_ms >= self.next_tick_ms {
            self.tick();
        }
        for (receipt, answer) in take(&mut self.network.links.answers) {
            if let Some(session) = self.sessions.get_mut(&receipt.session) {
                session.dialogue.line.answer(receipt, answer, &mut self.network);
                self.stirred.insert(receipt.session);
            }
        }
        for (id, link, heard) in take(&mut self.network.links.heard) {
            if let Some(session) = self.sessions.get_mut(&id) {
                session.hear(link, heard, &mut self.network);
                self.stirred.insert(id);
            }
        }
        self.stirred.extend(self.backing_off.drain(..));
        for id in take(&mut self.stirred) {
            self.serve(id);
        }
        self.network.links.flush();
        take(&mut self.network.links.actions)
    }

    /// How long the driver may wait before it next calls [`Proxy::advance`].
    pub fn patience_ms(&self) -> u64 {
        let links = &self.network.links;
        match () {
            _ if !(self.stirred.is_empty()
                && links.answers.is_empty()
                && links.heard.is_empty()
                && links.actions.is_empty()) =>
            {
                0
            }
            _ if !self.backing_off.is_empty() => RETRY_MS,
            _ => self.next_tick_ms.saturating_sub(self.network.now_ms),
        }
    }

    pub fn figures(&self) -> ProxyCounters {
        ProxyCounters { links: self.network.links.count() as u64, ..self.network.figures }
    }

    fn serve(&mut self, id: Id) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let rules = &*self.rules;
        let now_ms = self.network.now_ms;
        // The limit on input comes first, as it keeps a request under 4 GB.
        if session.is_over_limit(&rules.config, now_ms) {
            self.network.figures.limit_disconnections += 1;
            return self.close(id);
        }
        let output = session.advance(&mut SessionEnvironment {
            rules,
            server: &self.server,
            clients: &self.clients,
            network: &mut self.network,
        });
        if !output.is_empty() {
            self.network.links.actions.push(Action::Send(id, output));
        }
        if session.is_finished() {
            self.close(id);
        } else if session.is_backing_off(now_ms) {
            self.backing_off.push(id);
        }
    }

    fn close(&mut self, id: Id) {
        if self.sessions.remove(&id).is_some() {
            self.server.proxy.leave();
            self.clients.remove(id.0);
            for lane in [Lane::Blocking(id), Lane::Watching(id), Lane::Listening(id)] {
                self.network.links.release(lane);
            }
            self.network.links.actions.push(Action::Close(id));
        }
    }

    fn tick(&mut self) {
        let Rules { config, users, .. } = &*self.rules;
        let now_ms = self.network.now_ms;
        self.next_tick_ms = now_ms + TICK_MS;
        let mut buffer_bytes = self.network.links.tick(config, now_ms);
        let mut leaving = Vec::new();
        for (&id, session) in &mut self.sessions {
            buffer_bytes += session.trim();
            if session.has_outstayed(config, now_ms) || users.with_id(session.dialogue.caller.user).is_none() {
                leaving.push(id);
            } else if session.is_over_limit(config, now_ms) || session.dialogue.tend_subscriptions(&mut self.network) {
                self.stirred.insert(id);
            }
        }
        self.network.figures.buffer_bytes = buffer_bytes as u64;
        for id in leaving {
            self.close(id);
        }
    }
}

fn encode_error(error: &Error) -> Vec<u8> {
    let mut reply = Replies::default();
    reply.error(error.text());
    reply.to_vec()
}
