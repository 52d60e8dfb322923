//! A connection that a Sentinel makes, and makes again whenever it is lost.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::Id;
use super::address::{Address, Lookup};
use super::context::{Action, Context};
use super::reply::{Fault, Reply};
use super::settings::Login;

/// The kernel tries again ever more slowly, so a new dial finds a host that is back sooner.
const DIAL_TIMEOUT_MS: u64 = 5000;

/// Names one connection. None is used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

#[derive(Clone)]
pub(super) enum Owner {
    Group(String),
    Peer(Id),
}

/// `T` says what a request was for, and is given back with its reply.
pub(super) struct Link<T> {
    id: Option<LinkId>,
    /// Our end, once the dial has succeeded.
    local_ip: Option<IpAddr>,
    dialed_ms: Option<u64>,
    heard_ms: u64,
    /// One for each request that is unanswered. It is `None` if the reply is of no interest.
    awaited: VecDeque<Option<T>>,
    input: Vec<u8>,
}

impl<T> Default for Link<T> {
    fn default() -> Self {
        Link { id: None, local_ip: None, dialed_ms: None, heard_ms: 0, awaited: VecDeque::new(), input: Vec::new() }
    }
}

impl<T> Link<T> {
    pub fn is(&self, id: LinkId) -> bool {
        self.id == Some(id)
    }

    pub fn is_up(&self) -> bool {
        self.local_ip.is_some()
    }

    pub fn local_ip(&self) -> Option<IpAddr> {
        self.local_ip
    }

    pub fn unanswered(&self) -> usize {
        self.awaited.len()
    }

    pub fn awaits(&self, is_it: impl Fn(&T) -> bool) -> bool {
        self.awaited.iter().flatten().any(is_it)
    }

    /// Whether nothing has come for so long that the connection is probably dead. A new one is given time.
    pub fn is_silent(&self, patience_ms: u64, context: &Context) -> bool {
        self.is_up()
            && context.is_due(self.dialed_ms, context.timing.min_link_age_ms)
            && context.since_ms(self.heard_ms) > patience_ms
    }

    /// Dials if there is no connection, but no more often than `period_ms`.
    pub fn keep_up(&mut self, to: &Address, period_ms: u64, owner: impl FnOnce() -> Owner, context: &mut Context) {
        let lookup = context.look_up(&to.host, !self.is_up());
        if self.id.is_some() && !self.is_up() && context.is_due(self.dialed_ms, DIAL_TIMEOUT_MS) {
            self.close(context);
        }
        if let Lookup::Found(ip) = lookup
            && self.id.is_none()
            && to.port != 0
            && context.is_due(self.dialed_ms, period_ms)
        {
            context.last_link.0 += 1;
            self.id = Some(context.last_link);
            self.dialed_ms = Some(context.now_ms);
            context.owners.insert(context.last_link, owner());
            context.actions.push(Action::Dial(context.last_link, (ip, to.port).into()));
        }
    }

    pub fn connected(&mut self, local_ip: IpAddr, context: &Context) {
        self.local_ip = Some(local_ip.to_canonical());
        self.heard_ms = context.now_ms;
    }

    /// Logs in, and takes the name by which operators know a Sentinel's connections. `spell` renames a command.
    pub fn introduce<'a>(
        &mut self,
        login: &Login,
        purpose: &str,
        spell: impl Fn(&'a str) -> &'a [u8],
        context: &mut Context,
    ) {
        match (&login.user, &login.password) {
            (Some(user), Some(password)) => self.tell(&[spell("AUTH"), user, password], context),
            (None, Some(password)) => self.tell(&[spell("AUTH"), password], context),
            (_, None) => {}
        }
        let name = format!("sentinel-{:.8}-{purpose}", context.id.to_string());
        self.tell(&[spell("CLIENT"), b"SETNAME", name.as_bytes()], context);
    }

    pub fn close(&mut self, context: &mut Context) {
        if let Some(id) = self.id.filter(|id| context.owners.remove(id).is_some()) {
            context.actions.push(Action::Close(id));
        }
        *self = Link { dialed_ms: self.dialed_ms, ..Link::default() };
    }

    /// Sends a request, if the link is up.
    pub fn ask(&mut self, words: &[&[u8]], purpose: T, context: &mut Context) {
        self.send(words, Some(purpose), context);
    }

    /// The same, for one whose reply does not matter.
    pub fn tell(&mut self, words: &[&[u8]], context: &mut Context) {
        self.send(words, None, context);
    }

    fn send(&mut self, words: &[&[u8]], purpose: Option<T>, context: &mut Context) {
        if let Some(id) = self.id.filter(|_| self.is_up()) {
            self.awaited.push_back(purpose);
            context.actions.push(Action::Send(id, words.iter().map(|word| word.to_vec()).collect()));
        }
    }

    /// The replies that are now whole, each with its purpose if it had one. `None` means that the peer speaks no RESP.
    pub fn receive(&mut self, bytes: &[u8], context: &Context) -> Option<Vec<(Option<T>, Reply)>> {
        self.heard_ms = context.now_ms;
        self.input.extend_from_slice(bytes);
        let mut rest = &self.input[..];
        let mut replies = Vec::new();
        loop {
            match Reply::take(&mut rest) {
                Ok(reply) => replies.push((self.awaited.pop_front().flatten(), reply)),
                Err(Fault::Incomplete) => break,
                Err(Fault::Malformed) => return None,
            }
        }
        if rest.len() < self.input.len() {
            self.input = rest.to_vec();
        }
        Some(replies)
    }
}
