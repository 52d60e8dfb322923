//! All of a Sentinel's clients: who is let in, whose turn it is, and the messages for them.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::Arc;

use foldhash::HashMap;
use mio::Registry;
use rustix::process::{Resource, getrlimit};
use socket2::Socket;

use super::Source;
use super::session::{Halt, Runner, Session};
use crate::clients::{Caller, Client, ClientAddress, Endpoints, Message, Moment};
use crate::commands::{CallContext, Log};
use crate::connection::{PROTECTED_MODE, TOO_MANY_CLIENTS};
use crate::io::peer_socket::PeerSocket;
use crate::keyspace::Keys;
use crate::pubsub::Topic;
use crate::server::{Rules, Server};

/// No crowd of clients may keep the Sentinel from storing its file, or from dialing.
const SPARE_FILES: usize = 64;
const SWEEP_PERIOD_MS: u64 = 1000;

pub(super) struct Clients {
    runner: Runner,
    sessions: HashMap<u64, Session>,
    /// Those that may have something to do, and those that have halted for an event.
    ready: BTreeSet<u64>,
    waiting: BTreeSet<u64>,
    max_files: usize,
    swept_ms: u64,
}

impl Clients {
    pub fn new(server: Arc<Server>, rules: Rules) -> Clients {
        let mut context = CallContext { propagator: Some(Box::default()), ..CallContext::default() };
        context.set_thresholds(&rules.config, &server);
        Clients {
            runner: Runner { server, rules, keys: Keys::new(0), log: Log::default(), context, now_ms: 0 },
            sessions: HashMap::default(),
            ready: BTreeSet::new(),
            waiting: BTreeSet::new(),
            max_files: getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize),
            swept_ms: 0,
        }
    }

    pub fn rules(&self) -> &Rules {
        &self.runner.rules
    }

    pub fn rules_mut(&mut self) -> &mut Rules {
        &mut self.runner.rules
    }

    pub fn has_work(&self) -> bool {
        !self.ready.is_empty()
    }

    /// `links` is how many files the state machine has open.
    pub fn open(&mut self, mut socket: Socket, endpoints: Endpoints, links: usize, registry: &Registry) {
        let Runner { server, rules, .. } = &self.runner;
        let counters = &server.stats.core(0).counters;
        let id = server.clients.next_id();
        let address = ClientAddress { id, ..ClientAddress::default() };
        let user = rules.users.default_user().clone();
        let client = Arc::new(Client::new(address, endpoints, user, server.environment.steady_ms()));
        let limit = rules.config.maxclients.min(self.max_files.saturating_sub(links + SPARE_FILES));
        if !server.clients.admit(&client, limit) {
            counters.connections_rejected.add(1);
            let _ = socket.write(TOO_MANY_CLIENTS.as_bytes());
            return;
        }
        let tls = rules.tls.incoming.as_ref().filter(|_| client.endpoints.is_tls);
        let Ok(socket) = Source::Client(id).watch(&socket, registry).and_then(|()| PeerSocket::accept(socket, tls))
        else {
            return server.clients.remove(id);
        };
        let is_shut_out = rules.shuts_out(client.endpoints.is_local);
        let mut session = Session::new(socket, client, Caller::new(&rules.users));
        if is_shut_out {
            counters.connections_rejected.add(1);
            session.dismiss(PROTECTED_MODE.as_bytes());
        } else {
            counters.connections_received.add(1);
        }
        self.sessions.insert(id, session);
    }

    pub fn wake(&mut self, id: u64) {
        self.ready.insert(id);
    }

    pub fn wake_waiting(&mut self) {
        self.ready.append(&mut self.waiting);
    }

    /// Gives each client that is ready one turn.
    pub fn serve(&mut self, now_ms: u64) {
        self.runner.now_ms = now_ms;
        for id in std::mem::take(&mut self.ready) {
            let Some(session) = self.sessions.get_mut(&id) else { continue };
            match session.advance(&mut self.runner) {
                Ok(Halt::Blocked) => {}
                Ok(Halt::Preempted) => _ = self.ready.insert(id),
                Ok(Halt::Waiting) => _ = self.waiting.insert(id),
                Err(_) => self.close(id),
            }
            // A client that it has killed is served no more.
            self.deliver();
        }
    }

    pub fn tick(&mut self, now_ms: u64) {
        if self.runner.rules.pause.is_over(now_ms) {
            self.runner.rules.pause.lift();
        }
        self.wake_waiting();
        if now_ms < self.swept_ms + SWEEP_PERIOD_MS {
            return;
        }
        self.swept_ms = now_ms;
        let overdue = self.sessions.iter().filter(|(_, session)| session.is_overdue(&self.runner));
        for id in overdue.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.close(id);
        }
    }

    pub fn publish(&mut self, channel: &str, text: &str) {
        let Runner { server, context, .. } = &mut self.runner;
        let subscriptions = &context.propagator().subscriptions;
        subscriptions.publish(
            Topic::Channel,
            channel.as_bytes(),
            text.as_bytes(),
            Moment::default(),
            &server.mailboxes,
        );
        self.deliver();
    }

    /// Empties the mailbox. What it had for a client leaves in that client's next turn.
    fn deliver(&mut self) {
        while let Some((to, message)) = self.runner.server.mailboxes.receive(0) {
            match (message, self.sessions.get_mut(&to.id)) {
                (Message::Push(_, bytes), Some(session)) => {
                    session.push(&bytes);
                    self.ready.insert(to.id);
                }
                (Message::Kill, Some(_)) => self.close(to.id),
                _ => {}
            }
        }
        self.runner.server.mailboxes.note_emptied(0);
    }

    fn close(&mut self, id: u64) {
        let Runner { server, keys, context, .. } = &mut self.runner;
        if let Some(session) = self.sessions.remove(&id) {
            session.client.start_closing();
        }
        context.propagator().forget(id, keys);
        server.clients.remove(id);
    }
}
