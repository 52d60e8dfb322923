//! Clients that wait for keys.
//!
//! A waiter stands in line at each of its keys. After a command or transaction has written such a key,
//! and before anything else runs, the core that ran it runs the waiters' commands again, in line order.
//! All of this happens with the waiter's shards in hand, so serving it and withdrawing it cannot race.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::runner::{Pump, Runner};
use super::{Job, Next, Reach, routing};
use crate::commands::{Applicant, Command, Wait, admit};
use crate::hub::Letter;
use crate::keyspace::{self, Keys, ShardSet};
use crate::resp::{Args, Replies, Words};
use crate::server::{Caller, Client, Links, Rules, Server};
use crate::types::Kind;

pub struct Waiter {
    client: Arc<Client>,
    caller: Caller,
    command: &'static Command,
    request: Words,
    keys: Words,
    kind: Kind,
    wakes_when_gone: bool,
    /// Those of all the request's keys, a destination's too.
    shards: ShardSet,
    is_waiting: AtomicBool,
}

impl Waiter {
    /// Puts a client in line.
    pub(super) fn enlist(applicant: Applicant, client: &Arc<Client>, wait: Wait, keys: &mut Keys) -> Arc<Waiter> {
        let Applicant { command, args, caller, .. } = applicant;
        let mut shards = ShardSet::default();
        command.for_each_key(args, |index, _| shards.insert(keys.shard_index(args.word(index))));
        let waiter = Arc::new(Waiter {
            client: client.clone(),
            request: wait.request.unwrap_or_else(|| args.collect()),
            keys: wait.keys,
            kind: wait.kind,
            wakes_when_gone: wait.wakes_when_gone,
            is_waiting: AtomicBool::new(true),
            caller,
            command,
            shards,
        });
        for key in waiter.keys.args() {
            keys.owner(key).interests.update(caller.db, key, |interest| {
                if interest.waiters.back().is_none_or(|last| !waiter.is(last)) {
                    interest.waiters.push_back(waiter.clone());
                }
            });
        }
        client.set_blocked(true);
        waiter
    }

    pub(super) fn of(waiter: &keyspace::Waiter) -> &Waiter {
        waiter.downcast_ref().expect("only the order enlists waiters")
    }

    fn is(&self, other: &keyspace::Waiter) -> bool {
        std::ptr::addr_eq(self, Arc::as_ptr(other))
    }

    pub(super) fn link(&self, links: &mut Links, shards: usize) {
        routing::link(links, self.command, self.request.args(), shards);
    }

    /// Takes the client out of every line, and says whether it was still in them.
    fn withdraw(&self, keys: &mut Keys) -> bool {
        if !self.is_waiting.swap(false, Ordering::Relaxed) {
            return false;
        }
        for key in self.keys.args() {
            keys.owner(key).interests.update(self.caller.db, key, |interest| {
                interest.waiters.iter().position(|other| self.is(other)).map(|at| interest.waiters.remove(at));
            });
        }
        self.client.set_blocked(false);
        true
    }

    /// The job that ends the wait with a null or an error, unless the client is served first.
    pub fn cancellation(self: Arc<Self>, error: Option<&'static str>) -> Job {
        Job::new(Reach::shards(self.shards), move |site| {
            if self.withdraw(site.keys) {
                let mut reply = Replies::new(self.caller.protocol);
                match error {
                    Some(text) => {
                        site.server.stats.core(site.context.core).count_failure(self.command.id(), text.as_bytes());
                        reply.error(text.as_bytes());
                    }
                    None => reply.null_array(),
                }
                site.server.post.send(self.client.address, Letter::Resume(reply));
            }
            Next::Never
        })
    }

    /// Whether the client can take an element. One that has hung up would lose it.
    fn is_listening(&self, server: &Server) -> bool {
        !self.client.is_closing() && !self.client.endpoints.fd.is_some_and(|fd| server.environment.has_hung_up(fd))
    }

    fn applicant(&self) -> Applicant<'_> {
        let args: Args = self.request.args();
        Applicant { command: self.command, args, caller: self.caller, client: &self.client }
    }
}

impl Runner {
    /// Serves the clients that wait for the keys just written, and then those whom they feed.
    #[inline]
    pub(super) fn serve_waiters(&mut self, rules: &Rules, pump: Pump) {
        while !self.keys.journal.fed.is_empty() {
            self.keys.journal.position.unit |= 1;
            for (db, key) in std::mem::take(&mut self.keys.journal.fed) {
                self.serve_line(db, &key, rules, pump);
            }
        }
    }

    fn serve_line(&mut self, db: u16, key: &[u8], rules: &Rules, pump: Pump) {
        let (mut passed, mut has_served) = (0, false);
        while let Some(next) = self.keys.owner(key).interests.get(db, key).and_then(|line| line.waiters.get(passed)) {
            let next = next.clone();
            let (waiter, kind) =
                (Waiter::of(&next), self.keys.in_db(db, |keys| keys.peek(key).map(|entry| entry.kind())));
            if kind.is_none() && has_served && !waiter.wakes_when_gone {
                return;
            }
            let may_run = (kind == Some(waiter.kind) || waiter.wakes_when_gone)
                && waiter.shards.iter().all(|shard| self.keys.holds_shard(shard));
            if may_run && waiter.is_listening(&self.server) && self.retry(waiter, rules, pump) {
                has_served |= kind.is_some();
            } else {
                passed += 1;
            }
        }
    }

    /// Runs a waiter's command again, and says whether that ended its wait.
    fn retry(&mut self, waiter: &Waiter, rules: &Rules, pump: Pump) -> bool {
        let (applicant, mut reply) = (waiter.applicant(), Replies::default());
        if let Err(error) = admit(applicant, rules, &self.server) {
            self.server.stats.core(self.context.core).count_refusal(waiter.command.id(), error.text());
            reply.error(error.text());
        } else {
            (self.context.is_retry, self.context.is_nested) = (true, false);
            self.call(
                waiter.command,
                applicant.args,
                &waiter.client,
                &mut waiter.caller.clone(),
                &mut reply,
                rules,
                pump,
            )
            .run(false);
            self.context.is_retry = false;
            if self.context.suspension.take().is_some() {
                return false;
            }
        }
        waiter.withdraw(&mut self.keys);
        self.served.push((waiter.client.address, reply));
        true
    }
}
