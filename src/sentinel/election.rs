//! Agreeing that a master is down, and on who leads its failover.
//!
//! One request does both: `SENTINEL IS-MASTER-DOWN-BY-ADDR host port epoch id`, where the id is `*` unless it asks for
//! a vote. A Sentinel votes for the first that asks in each epoch. The leader needs the votes of a majority of all the
//! Sentinels that it has ever heard of, and no fewer than the quorum.

use super::Id;
use super::address::Address;
use super::context::{Context, MAX_EPOCH};
use super::failover::{Cause, Failover, Stage};
use super::group::{Colleague, Group, MASTER, Subject};
use super::peers::{Peers, Question, Request};
use super::reply::Reply;

/// Each Sentinel waits for a random part of this before it stands, so that the votes are seldom split.
const MAX_JITTER_MS: u64 = 500;

/// The latest that a Sentinel has given. The file keeps only its epoch.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Vote {
    pub epoch: u64,
    pub leader: Option<Id>,
}

impl Colleague {
    pub fn agrees(&self, context: &Context) -> bool {
        !context.is_due(self.agreed_ms, 5 * context.timing.ask_period_ms)
    }
}

impl Group {
    pub(super) fn majority(&self) -> usize {
        self.colleagues.len().div_ceil(2) + 1
    }

    /// Decides whether the master is objectively down.
    pub(super) fn judge_master(&mut self, context: &mut Context) {
        let quorum = self.settings.quorum;
        let agreeing = 1 + self.colleagues.values().filter(|colleague| colleague.agrees(context)).count();
        let is_condemned = self.servers[MASTER].down_ms.is_some() && agreeing >= quorum;
        if is_condemned && self.condemned_ms.is_none() {
            self.condemned_ms = Some(context.now_ms);
            self.put_off_standing(0, context);
            self.warn("+odown", Subject::Server(MASTER), &format!(" #quorum {agreeing}/{quorum}"), context);
        } else if !is_condemned && self.condemned_ms.take().is_some() {
            self.warn("-odown", Subject::Server(MASTER), "", context);
        }
    }

    fn put_off_standing(&mut self, delay_ms: u64, context: &mut Context) {
        let jitter_ms = context.rng.u64(..MAX_JITTER_MS);
        self.next_attempt_ms = self.next_attempt_ms.max(context.now_ms + delay_ms + jitter_ms);
    }

    pub(super) fn consider_standing(&mut self, context: &mut Context) {
        if self.condemned_ms.is_none() || self.failover.is_some() {
            return;
        }
        if self.lacks_replica && self.can_fail_over(Cause::Failure, context) {
            self.lacks_replica = false;
            self.next_attempt_ms = 0;
            self.put_off_standing(context.timing.ask_period_ms, context);
        }
        if context.now_ms >= self.next_attempt_ms {
            self.stand(Cause::Failure, context);
        }
    }

    /// Opens an epoch, and votes in it for this Sentinel.
    pub(super) fn stand(&mut self, cause: Cause, context: &mut Context) {
        let latest = context.epoch.max(self.vote.epoch).max(self.config_epoch);
        let epoch = MAX_EPOCH.min(latest + 1);
        context.hear_epoch(epoch);
        self.warn("+try-failover", Subject::Server(MASTER), "", context);
        self.consider_vote(context.id, epoch, context);
        self.failover = Some(Failover::new(epoch, cause, context.now_ms));
    }

    /// Having voted, a Sentinel leaves the failover to the one that it has voted for, for twice the time that it may
    /// take.
    pub(super) fn consider_vote(&mut self, candidate: Id, epoch: u64, context: &mut Context) {
        context.hear_epoch(epoch);
        if self.vote.epoch < epoch && context.epoch == epoch {
            self.vote = Vote { epoch, leader: Some(candidate) };
            context.is_unsaved = true;
            self.lacks_replica = false;
            self.put_off_standing(2 * self.settings.failover_timeout_ms, context);
            self.alert("+vote-for-leader", format!("{candidate} {epoch}"), context);
        }
    }

    /// Once a candidate's own vote is stored, it asks for the others'.
    pub(super) fn canvass(&mut self, peers: &mut Peers, context: &mut Context) {
        if let Some(Failover { stage: stage @ Stage::Storing, .. }) = &mut self.failover {
            *stage = Stage::Electing;
            for colleague in self.colleagues.values_mut() {
                colleague.asked_ms = None;
            }
            self.advance(peers, context);
        }
    }

    pub(super) fn ask_colleagues(&mut self, peers: &mut Peers, context: &mut Context) {
        let candidacy = self.failover.as_ref().filter(|failover| failover.seeks_votes()).map(|failover| failover.epoch);
        if candidacy.is_none() && self.servers[MASTER].down_ms.is_none() {
            return;
        }
        let master = &self.servers[MASTER].address;
        let Address { host, port } = context.announced(master);
        let port = port.to_string();
        let epoch = candidacy.unwrap_or(context.epoch).to_string();
        let candidate = candidacy.map_or("*".into(), |_| context.id.to_string());
        let words = ["SENTINEL", "is-master-down-by-addr", &host, &port, &epoch, &candidate].map(str::as_bytes);
        for (&id, colleague) in &mut self.colleagues {
            // One that does not agree yet is probably about to.
            let period_ms = context.timing.ask_period_ms / if colleague.agrees(context) { 1 } else { 4 };
            if peers[id].has_room() && context.is_due(colleague.asked_ms, period_ms.max(super::TICK_MS)) {
                colleague.asked_ms = Some(context.now_ms);
                let question = Question { group: self.name.clone(), master: master.clone() };
                peers[id].link.ask(&words, Request::Question(question), context);
            }
        }
    }

    /// `master` is the one that was asked about.
    pub(super) fn hear_opinion(&mut self, id: Id, master: &Address, reply: &Reply, context: &Context) {
        let Reply::Array(items) = reply else { return };
        let [Reply::Integer(is_down), Reply::Text(leader), Reply::Integer(epoch @ 0..)] = &items[..] else { return };
        let Some(colleague) = self.colleagues.get_mut(&id) else { return };
        if *master == self.servers[MASTER].address {
            colleague.agreed_ms = (*is_down == 1).then_some(context.now_ms);
        }
        if let Some(leader) = Id::parse(leader) {
            let vote = Vote { epoch: epoch.cast_unsigned(), leader: Some(leader) };
            if std::mem::replace(&mut colleague.vote, vote) != vote {
                tracing::info!("{id} voted for {leader} {epoch}");
            }
        }
    }

    fn votes(&self) -> impl Iterator<Item = Vote> {
        self.colleagues.values().map(|colleague| colleague.vote).chain([self.vote])
    }

    fn votes_for(&self, vote: Vote) -> usize {
        self.votes().filter(|given| *given == vote).count()
    }

    pub(super) fn is_elected(&self, epoch: u64, context: &Context) -> bool {
        self.votes_for(Vote { epoch, leader: Some(context.id) }) >= self.majority().max(self.settings.quorum)
    }

    /// Once all who can be reached have voted, it waits only until the hello of a winner would have come.
    pub(super) fn election_timeout_ms(&self, epoch: u64, context: &Context) -> u64 {
        let timing = &context.timing;
        let is_undecided = |colleague: &Colleague| colleague.down_ms.is_none() && colleague.vote.epoch < epoch;
        let is_split = !self.is_elected(epoch, context) && !self.colleagues.values().any(is_undecided);
        if is_split { timing.election_timeout_ms.min(2 * timing.publish_period_ms) } else { timing.election_timeout_ms }
    }

    /// After an election that this Sentinel has not won. If most were there to vote and nobody has, there is no
    /// failover to wait for. A winner that it does not know of has had the whole election to say so.
    pub(super) fn concede(&mut self, epoch: u64, context: &mut Context) {
        let is_present = |colleague: &&Colleague| colleague.agrees(context);
        let present = 1 + self.colleagues.values().filter(is_present).count();
        let has_winner = self.votes().any(|vote| vote.epoch >= epoch && self.votes_for(vote) >= self.majority());
        if present >= self.majority() && !has_winner && self.vote.epoch == epoch {
            self.next_attempt_ms = 0;
            self.put_off_standing(0, context);
        }
    }
}
