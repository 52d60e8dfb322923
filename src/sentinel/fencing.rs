//! Which server to promote, where the master has `min-replicas-to-ack N`.
//!
//! An acknowledged write is then on N + 1 of the group's M servers, so any M - N of them include one that has it. The
//! leader *fences* the servers: each stops acknowledging for the old master, for good, and only then says how far it
//! has come. Those that have lost nothing meanwhile are *witnesses*. One is safe to promote if M - N witnesses are no
//! further on.

use super::context::Context;
use super::failover::{Cause, Failover, Stage};
use super::group::{Group, MASTER};
use super::reply::Reply;
use super::report::{Report, Role};
use super::server::{Request, Server};
use super::settings::{GroupSettings, number};
use crate::replication::{Rank, StreamId, witnesses_needed};

/// How long stragglers are waited for once there is a choice, and how often a server that is no witness is asked again.
const PATIENCE_MS: u64 = 1000;

#[derive(Clone, Copy, Default)]
pub(super) struct Testimony {
    asked_ms: Option<u64>,
    /// That of a witness.
    rank: Option<Rank>,
}

pub(super) struct Fencing {
    min_replicas: usize,
    /// By server.
    testimonies: Vec<Testimony>,
    /// Since when one has been safe to promote.
    decidable_ms: Option<u64>,
}

impl Fencing {
    pub fn new(min_replicas: usize) -> Fencing {
        Fencing { min_replicas, testimonies: Vec::new(), decidable_ms: None }
    }

    /// Fences whoever can be reached, and returns the server to promote once that is settled.
    pub fn advance(
        &mut self,
        epoch: u64,
        cause: Cause,
        servers: &mut [Server],
        settings: &GroupSettings,
        context: &mut Context,
    ) -> Option<usize> {
        self.testimonies.resize(servers.len(), Testimony::default());
        let mut is_awaited = false;
        for (server, testimony) in servers.iter_mut().zip(&mut self.testimonies) {
            let is_asked = |server: &Server| server.link.awaits(|request| *request == Request::Fence(epoch));
            if testimony.rank.is_none()
                && !is_asked(server)
                && server.is_reachable(settings, context)
                && context.is_due(testimony.asked_ms, PATIENCE_MS)
            {
                testimony.asked_ms = Some(context.now_ms);
                server.fence(epoch, settings, context);
            }
            is_awaited |= is_asked(server);
        }
        let best = self.best(cause, servers)?;
        let decidable_ms = *self.decidable_ms.get_or_insert(context.now_ms);
        (!is_awaited || context.since_ms(decidable_ms) >= PATIENCE_MS).then_some(best)
    }

    /// The old master is the last resort.
    fn best(&self, cause: Cause, servers: &[Server]) -> Option<usize> {
        let witnesses =
            || self.testimonies.iter().enumerate().filter_map(|(at, testimony)| Some((at, testimony.rank?)));
        let ranks = || witnesses().map(|(_, rank)| rank);
        let candidates = || witnesses().filter(|&(at, _)| at == MASTER || servers[at].following.priority != 0);
        // Redis and Valkey keep no promises, so the guarantee ends when one of them is the master.
        let order =
            |&(at, rank): &(usize, Rank)| (at == MASTER, !servers[at].keeps_promises(), servers[at].merit(rank));
        let safe = candidates().filter(|(_, rank)| rank.is_safe(ranks(), servers.len(), self.min_replicas));
        let furthest = || candidates().max_by_key(|&(at, rank)| (rank, at != MASTER)).filter(|_| cause == Cause::Force);
        safe.min_by_key(order).or_else(furthest).map(|(at, _)| at)
    }
}

impl Server {
    pub fn keeps_promises(&self) -> bool {
        self.acks.min_replicas > 0
    }

    fn looks_intact(&self) -> bool {
        let has_data = self.role == Role::Replica && !self.following.is_syncing && self.following.unlinked_secs >= 0;
        if self.keeps_promises() { self.acks.is_intact } else { has_data }
    }

    /// Redis and Valkey have no fence, so they are pointed at a port where no master can be.
    fn fence(&mut self, epoch: u64, settings: &GroupSettings, context: &mut Context) {
        if self.keeps_promises() {
            let epoch_word = epoch.to_string();
            let words = [settings.spell("FAILOVER"), b"FENCE", epoch_word.as_bytes()];
            self.link.ask(&words, Request::Fence(epoch), context);
        } else {
            self.link.tell(&[settings.spell("MULTI")], context);
            self.link.tell(&[settings.spell("INFO"), b"replication"], context);
            self.link.tell(&[settings.spell("SLAVEOF"), b"127.0.0.1", b"0"], context);
            self.link.tell(&[settings.spell("INFO"), b"replication"], context);
            self.link.ask(&[settings.spell("EXEC")], Request::Fence(epoch), context);
        }
    }
}

impl Group {
    /// The master's `min-replicas-to-ack`, or else the least of the replicas', which needs the most witnesses.
    pub(super) fn min_replicas(&self) -> Option<usize> {
        let of = |server: &Server| server.keeps_promises().then_some(server.acks.min_replicas);
        of(&self.servers[MASTER]).or_else(|| self.servers.iter().filter_map(of).min())
    }

    /// Whether a fence would probably lead to a promotion. One that does not stops the master for nothing.
    pub(super) fn is_worth_fencing(&self, min_replicas: usize, cause: Cause, context: &Context) -> bool {
        let is_likely = |server: &Server| server.is_reachable(&self.settings, context) && server.looks_intact();
        let likely = || self.servers.iter().enumerate().filter(|(_, server)| is_likely(server));
        let can_lead = |(at, server): (usize, &Server)| match at {
            MASTER => cause == Cause::Failure,
            _ => server.following.priority != 0,
        };
        let has_witnesses = likely().count() >= witnesses_needed(self.servers.len(), min_replicas);
        (has_witnesses || cause == Cause::Force) && likely().any(can_lead)
    }

    pub(super) fn hear_fenced(&mut self, at: usize, fence_epoch: u64, reply: &Reply, context: &mut Context) {
        if let Reply::Error(text) = reply
            && let [b"STALEEPOCH", promised, ..] = text.split(|&byte| byte == b' ').collect::<Vec<_>>()[..]
        {
            let promised = number(promised).unwrap_or(0);
            self.servers[at].acks.promised_epoch = promised;
            context.hear_epoch(promised);
        }
        if let Some(Failover { epoch, stage: Stage::Fencing(fencing), .. }) = &mut self.failover
            && *epoch == fence_epoch
            && let Some(testimony) = fencing.testimonies.get_mut(at)
        {
            testimony.rank = rank_in(reply);
        }
    }
}

/// `None` unless the reply is a witness's.
fn rank_in(reply: &Reply) -> Option<Rank> {
    let Reply::Array(items) = reply else { return None };
    match &items[..] {
        [Reply::Integer(term @ 0..), Reply::Integer(offset @ 0..), Reply::Integer(1)] => {
            Some(Rank { term: term.cast_unsigned(), offset: offset.cast_unsigned() })
        }
        [Reply::Text(before), Reply::Text(_), Reply::Text(after)] => {
            let Report { role: Some(Role::Replica), following, .. } = Report::parse(before) else { return None };
            let after = Report::parse(after);
            let [id, earlier_id] = after.stream_ids.map(StreamId::parse);
            Rank::of(id?, earlier_id, after.following.offset)
                .filter(|_| !following.is_syncing && following.unlinked_secs >= 0)
        }
        _ => None,
    }
}
