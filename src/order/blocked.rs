//! Blocked clients, such as those in `BLPOP`.
//!
//! A waiter stands in line at each of its keys. After a command or transaction has written such a key, and before
//! anything else runs, the core that ran it calls [`wake_waiters`], which runs the waiters' commands again in line order.
//! All of this happens with the waiter's shards in hand, so serving it and withdrawing it cannot race.
//!
//! Time alone can also serve a waiter, as it does `XREADGROUP CLAIM`. Its connection keeps the timer for that.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use super::runner::Runner;
use super::{Job, Needs, Next};
use crate::clients::{Caller, Client, ClientAddress, Message, Mode};
use crate::cluster::SlotMap;
use crate::commands::{Command, Request, Suspension, Wait, admit, migrate, slots};
use crate::keyspace::{self, Effect, Keys, ShardSet};
use crate::resp::{Args, Replies, Words};
use crate::server::{Rules, Server};
use crate::types::Kind;

const NEVER: u64 = u64::MAX;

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
    /// The [`Wait::retry_ms`] of the latest run of its command, or [`NEVER`].
    retry_ms: AtomicU64,
}

impl Waiter {
    /// Puts a client in line.
    pub(super) fn enlist(request: Request, client: &Arc<Client>, wait: Wait, keys: &mut Keys) -> Arc<Waiter> {
        let Request { command, args, caller, .. } = request;
        let mut shards = ShardSet::default();
        command.for_each_key(args, |index, _| shards.insert(keys.shard_index(args.word(index))));
        let waiter = Arc::new(Waiter {
            client: client.clone(),
            request: wait.request.unwrap_or_else(|| args.collect()),
            keys: wait.keys,
            kind: wait.kind,
            wakes_when_gone: wait.wakes_when_gone,
            is_waiting: AtomicBool::new(true),
            retry_ms: AtomicU64::new(wait.retry_ms.unwrap_or(NEVER)),
            caller,
            command,
            shards,
        });
        for key in waiter.keys.args() {
            keys.owner(key).interests.update(caller.db, key, |interest| {
                if interest.waiters.back().is_none_or(|last| !waiter.is(last)) {
                    interest.waiters.push_back(waiter.clone());
                    interest.want(waiter.kind);
                    interest.woken_when_gone += usize::from(waiter.wakes_when_gone);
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

    /// About how much memory the wait takes, here and in the lines.
    pub fn memory(&self) -> usize {
        const BYTES_PER_LINE: usize = 200;
        self.request.memory() + 2 * self.keys.memory() + BYTES_PER_LINE * self.keys.len()
    }

    /// Takes the client out of every line, and says whether it was still in them.
    fn withdraw(&self, keys: &mut Keys) -> bool {
        if !self.is_waiting.swap(false, Ordering::Relaxed) {
            return false;
        }
        for key in self.keys.args() {
            keys.owner(key).interests.update(self.caller.db, key, |interest| {
                if let Some(at) = interest.waiters.iter().position(|other| self.is(other)) {
                    interest.waiters.remove(at);
                    interest.woken_when_gone -= usize::from(self.wakes_when_gone);
                }
            });
        }
        self.client.set_blocked(false);
        true
    }

    /// The job that ends the wait with a null or an error, unless the client is served first.
    pub fn cancellation(self: Arc<Self>, error: Option<&'static str>) -> Job {
        Job::new(Needs::shards(self.shards), move |job| {
            if self.withdraw(job.keys) {
                let mut reply = Replies::new(self.caller.protocol);
                let stats = job.server.stats.core(job.context.core);
                stats.commands[self.command.id()].calls.add(job.rules.config.command_accounting.into());
                match error {
                    Some(text) => {
                        stats.count_failure(self.command.id(), text.as_bytes());
                        reply.error(text.as_bytes());
                    }
                    None => reply.null_array(),
                }
                job.server.mailboxes.send(self.client.address(), Message::Resume(reply));
            }
            Next::Never
        })
    }

    /// When its command is to be run again, though no key was written. Each such run moves it.
    pub fn retry_ms(&self) -> Option<u64> {
        Some(self.retry_ms.load(Ordering::Relaxed)).filter(|&retry_ms| retry_ms != NEVER)
    }

    /// The job that runs the command again, once [`Waiter::retry_ms`] has come.
    pub fn timed_retry(self: Arc<Self>) -> Job {
        Job::new(Needs::shards(self.shards), move |job| {
            job.due_waiter = Some(self.clone());
            Next::Never
        })
    }

    /// Whether the client can take an element. One that has hung up would lose it, and one that `CLIENT UNBLOCK`
    /// has marked is promised another reply.
    fn is_listening(&self, server: &Server) -> bool {
        self.client.is_blocked()
            && !self.client.is_closing()
            && !self.client.endpoints.fd.is_some_and(|fd| server.environment.has_hung_up(fd))
    }

    fn request(&self) -> Request<'_> {
        let args: Args = self.request.args();
        Request { command: self.command, args, caller: self.caller, client: &self.client }
    }
}

/// Serves the clients that wait for the keys just written, and then those whom they feed.
#[inline]
pub(super) fn wake_waiters(runner: &mut Runner, rules: &Rules) {
    while !runner.keys.journal.fed.is_empty() {
        runner.keys.journal.position.unit |= 1;
        for (db, key) in std::mem::take(&mut runner.keys.journal.fed) {
            serve_line(runner, db, &key, None, rules);
        }
    }
}

/// Serves a waiter whose time has come, after those ahead of it whose time has come too.
pub(super) fn retry_due(runner: &mut Runner, waiter: &Waiter, rules: &Rules) {
    let now_ms = runner.keys.now_ms.saturating_add_signed(-rules.clock_step_ms);
    let is_due = waiter.is_waiting.load(Ordering::Relaxed) && waiter.retry_ms.load(Ordering::Relaxed) <= now_ms;
    if is_due && !rules.pause.is_on() {
        runner.keys.journal.position.unit |= 1;
        for key in waiter.keys.args() {
            serve_line(runner, waiter.caller.db, key, Some(now_ms), rules);
        }
    }
}

/// With `due_by_ms`, the key has not been written, and only the waiters whose time has come by then are served. Those of
/// them whose shards are not all in hand have timers of their own.
fn serve_line(runner: &mut Runner, db: u16, key: &[u8], due_by_ms: Option<u64>, rules: &Rules) {
    let mut passed = 0;
    let mut has_missed_one = false;
    loop {
        let kind = runner.keys.in_db(db, |keys| keys.peek(key).map(|entry| entry.kind()));
        let line = runner.keys.owner(key).interests.get(db, key);
        let line = line.filter(|line| kind.is_some() || line.woken_when_gone > 0);
        let Some(next) = line.and_then(|line| line.waiters.get(passed)).cloned() else { break };
        let waiter = Waiter::of(&next);
        let is_due = kind == Some(waiter.kind) || waiter.wakes_when_gone;
        let is_in_hand = waiter.shards.iter().all(|shard| runner.keys.holds_shard(shard));
        if due_by_ms.is_some_and(|now_ms| !is_in_hand || waiter.retry_ms.load(Ordering::Relaxed) > now_ms) {
            passed += 1;
            continue;
        }
        debug_assert!(is_in_hand || kind != Some(waiter.kind), "a write to a linked key has its group");
        has_missed_one |= is_due && !is_in_hand;
        let migration = migrate::migration_before(waiter.command, waiter.request.args(), rules, &runner.server);
        if is_due && let Some(migration) = &migration {
            migration.pass_over(db, key);
        }
        let may_be_served = is_due && is_in_hand && migration.is_none() && waiter.is_listening(&runner.server);
        if !(may_be_served && serve(runner, waiter, rules)) {
            passed += 1;
        }
    }
    // A command that writes the key takes the linked shards, but expiry and eviction do not.
    if has_missed_one {
        let key = Box::<[u8]>::from(key);
        runner.follow_up_jobs.push(Job::new(Needs::shards(ShardSet::all(runner.server.shard_count())), move |job| {
            job.keys.journal.fed.push((db, key.clone()));
            Next::Never
        }));
    }
}

/// As [`retry`]. A client that may get pushes is also warned that its reply is coming, ahead of the later ones.
fn serve(runner: &mut Runner, waiter: &Waiter, rules: &Rules) -> bool {
    if !(waiter.caller.mode.intersects(Mode::LISTENING) && runner.context.is_propagated) {
        return retry(runner, waiter, rules);
    }
    let propagator = runner.context.propagator.take();
    let earlier_effects = runner.keys.journal.effects.len();
    let is_served = retry(runner, waiter, rules);
    if is_served {
        let ClientAddress { id, core, connection } = waiter.client.address();
        runner.keys.journal.client = id;
        runner.keys.journal.backdate(Effect::Served { core, connection }, earlier_effects);
    }
    runner.context.propagator = propagator;
    runner.context.propagate(&mut runner.keys, &runner.server);
    is_served
}

/// Ends a wait in `slot` if it could last for ever under a new slot map.
pub(super) fn redirect(runner: &mut Runner, waiter: &Waiter, slot: u16, map: &SlotMap, rules: &Rules) {
    if let Err(refusal) = slots::judge_wait(waiter.command, waiter.caller.mode, slot, map)
        && waiter.withdraw(&mut runner.keys)
    {
        let error = refusal.error(&waiter.client, rules);
        let mut reply = Replies::default();
        runner.server.stats.core(runner.context.core).count_refusal(waiter.command.id(), error.text());
        reply.error(error.text());
        runner.serve(waiter.client.address(), reply);
    }
}

/// Runs a waiter's command again, and says whether that ended its wait.
fn retry(runner: &mut Runner, waiter: &Waiter, rules: &Rules) -> bool {
    let request = waiter.request();
    let mut reply = Replies::default();
    let redirection = slots::judge_now(request, &mut runner.keys, rules, &runner.server);
    let redirection = redirection.map_err(|refusal| refusal.error(&waiter.client, rules));
    if let Err(error) = redirection.and_then(|()| admit(request, rules, &runner.server)) {
        runner.server.stats.core(runner.context.core).count_refusal(waiter.command.id(), error.text());
        reply.error(error.text());
    } else {
        runner.context.is_retry = true;
        runner.context.is_nested = false;
        runner.keys.journal.client = waiter.client.id();
        let caller = &mut waiter.caller.clone();
        runner.call(waiter.command, request.args, &waiter.client, caller, &mut reply, rules).run_or_wait();
        runner.context.is_retry = false;
        if let Some(suspension) = runner.context.suspension.take() {
            if let Suspension::Keys(wait) = suspension {
                waiter.retry_ms.store(wait.retry_ms.unwrap_or(NEVER), Ordering::Relaxed);
            }
            return false;
        }
    }
    waiter.withdraw(&mut runner.keys);
    runner.serve(waiter.client.address(), reply);
    true
}
