//! How a replica takes the place of its master.
//!
//! It waits a moment, the longer the more of its siblings have more data. Then it asks all masters for their votes in a
//! new epoch. With those of a majority, that epoch is its own, and beats its old master's everywhere. Under
//! `min-replicas-to-ack` it also needs [witnesses](super::witnesses).

use super::node::ME;
use super::wire::{Body, Header, Marks};
use super::{Cluster, NodeId};

/// Lets the verdict on the master reach the voters first. As much again at most is added at random.
const BASE_DELAY_MS: u64 = 500;
const DELAY_PER_RANK_MS: u64 = 1000;

pub(super) enum Candidacy {
    None,
    /// The master has failed, but this node's data is too old.
    Unfit,
    /// The master has failed, but too few siblings can vouch for this node's data.
    Unwitnessed,
    /// Until this time, and longer by its rank.
    Waiting {
        until_ms: u64,
    },
    Standing {
        epoch: u64,
        since_ms: u64,
        votes: Vec<NodeId>,
    },
}

/// The candidate.
impl Cluster {
    pub(super) fn campaign(&mut self) {
        let is_manual = self.is_cleared_to_take_over();
        let is_due = |&master: &usize| {
            let has_failed = self.nodes[master].has_failed() || self.nodes[master].testimony.needs_election;
            let is_automatic = has_failed && !self.settings.declines_failover;
            let lacks_data = self.senses.is_void || self.senses.is_unfit;
            self.nodes[master].is_voter() && (is_manual || is_automatic) && !lacks_data
        };
        let Some(master) = self.nodes.master_of(ME).filter(is_due) else {
            self.candidacy = Candidacy::None;
            return;
        };
        let now_ms = self.senses.now_ms;
        let ballot_ms = self.ballot_ms();
        let needs_witnesses = self.needs_witnesses();
        match self.candidacy {
            Candidacy::Standing { epoch, since_ms, ref votes } => {
                let is_safe = !needs_witnesses || self.has_witnesses(epoch);
                if votes.len() >= self.outlook.majority() && is_safe && self.since_ms(since_ms) <= ballot_ms {
                    self.win(master, epoch);
                } else if self.since_ms(since_ms) > 2 * ballot_ms {
                    tracing::info!("Failover attempt expired.");
                    self.candidacy = Candidacy::None;
                }
            }
            _ if is_manual => self.stand(),
            Candidacy::Unwitnessed if needs_witnesses && !self.may_find_witnesses() => {}
            _ if needs_witnesses && !self.may_find_witnesses() => {
                tracing::warn!("Currently unable to failover: This replica may lack acknowledged writes.");
                self.candidacy = Candidacy::Unwitnessed;
            }
            Candidacy::Unfit if !self.has_fresh_data() => {}
            _ if !self.has_fresh_data() => {
                tracing::warn!(
                    "Currently unable to failover: Disconnected from master for longer than allowed. Please check \
                     the 'cluster-replica-validity-factor' configuration option."
                );
                self.candidacy = Candidacy::Unfit;
            }
            Candidacy::Waiting { until_ms } => {
                if now_ms >= until_ms && now_ms >= until_ms + self.rank(master) * DELAY_PER_RANK_MS {
                    self.stand();
                }
            }
            Candidacy::None | Candidacy::Unfit | Candidacy::Unwitnessed => self.prepare(master),
        }
    }

    fn ballot_ms(&self) -> u64 {
        (2 * self.settings.node_timeout_ms).max(2000)
    }

    /// Whether it asks for votes although its master may be up.
    pub(super) fn is_forcing_votes(&self) -> bool {
        self.is_cleared_to_take_over() || self.master().is_some_and(|master| master.testimony.needs_election)
    }

    /// The time that it takes to notice a failure does not count. Nor does any, if witnesses vouch for the data.
    fn has_fresh_data(&self) -> bool {
        let age_ms = self.senses.synced_ms.map(|ms| self.since_ms(ms).saturating_sub(self.settings.node_timeout_ms));
        self.needs_witnesses()
            || self.settings.max_data_age_ms.is_none_or(|max_ms| age_ms.is_some_and(|age_ms| age_ms <= max_ms))
    }

    /// How many replicas have a better right.
    fn rank(&self, master: usize) -> u64 {
        let rivals = self.replicas_of(self.nodes[master].id).filter(|node| !node.declines_failover);
        let own = (self.myself().rank(), self.myself().offset);
        rivals.filter(|rival| (rival.rank(), rival.offset) > own && !rival.has_failed()).count() as u64
    }

    fn prepare(&mut self, master: usize) {
        let delay_ms = BASE_DELAY_MS + self.rng.u64(..BASE_DELAY_MS);
        let rank = self.rank(master);
        let total_ms = delay_ms + rank * DELAY_PER_RANK_MS;
        let offset = self.myself().offset;
        tracing::info!("Start of election delayed for {total_ms} milliseconds (rank #{rank}, offset {offset}).");
        self.candidacy = Candidacy::Waiting { until_ms: self.senses.now_ms + delay_ms };
        // The siblings rank themselves by this node's offset.
        let master = self.myself().master();
        self.announce(|node| node.master() == master);
    }

    fn stand(&mut self) {
        self.observe_epoch(self.senses.promised_epoch);
        let epoch = self.next_epoch();
        if self.needs_witnesses() {
            self.order_fence(epoch);
        }
        tracing::info!("Starting a failover election for epoch {epoch}.");
        self.candidacy = Candidacy::Standing { epoch, since_ms: self.senses.now_ms, votes: Vec::new() };
        self.broadcast(Body::VoteRequest, |_| true);
    }

    pub(super) fn on_vote(&mut self, voter: usize, header: &Header) {
        if let Candidacy::Standing { epoch, votes, .. } = &mut self.candidacy
            && header.current_epoch == *epoch
            && self.nodes[voter].is_voter()
            && !votes.contains(&header.sender)
        {
            votes.push(header.sender);
        }
    }

    /// A sibling stands in this epoch. An election of this node's own would only spoil that one.
    fn make_way(&mut self, epoch: u64) {
        if !matches!(self.candidacy, Candidacy::Standing { epoch: own, .. } if own >= epoch) {
            self.order_fence(epoch);
            self.candidacy = Candidacy::Waiting { until_ms: self.senses.now_ms + self.ballot_ms() };
        }
    }

    fn win(&mut self, master: usize, epoch: u64) {
        tracing::info!("Failover election won: I'm the new master, with configEpoch {epoch}.");
        // As a voter from now on, it must not help another to the same epoch.
        self.nodes[ME].epoch = epoch;
        self.last_vote_epoch = epoch;
        self.succeed(master);
    }
}

/// The voter.
impl Cluster {
    pub(super) fn on_vote_request(&mut self, candidate: usize, request: &Header) {
        if self.is_summoned_by(request) {
            self.make_way(request.current_epoch);
        }
        if !self.myself().is_voter() {
            return;
        }
        match self.check(request) {
            Ok(master) => {
                tracing::info!("Failover auth granted to {} for epoch {}", request.sender, self.current_epoch);
                self.nodes[master].voted_ms = Some(self.senses.now_ms);
                self.last_vote_epoch = self.current_epoch;
                self.is_unsaved = true;
                self.send_to(candidate, Body::Vote);
            }
            Err(reason) => tracing::info!("Failover auth denied to {}: {reason}", request.sender),
        }
    }

    /// The master to be replaced, or why the request gets no vote.
    fn check(&self, request: &Header) -> Result<usize, &'static str> {
        let at = request.master.and_then(|id| self.nodes.find(id)).ok_or("it is no replica of a known master")?;
        let master = &self.nodes[at];
        let is_manual = request.marks.contains(Marks::FORCED);
        let is_recent = |voted_ms| self.since_ms(voted_ms) < 2 * self.settings.node_timeout_ms;
        let objections = [
            (request.current_epoch < self.current_epoch, "its epoch is over"),
            (self.last_vote_epoch >= self.current_epoch, "already voted in this epoch"),
            (!is_manual && !master.has_failed(), "its master is up"),
            (!is_manual && master.voted_ms.is_some_and(is_recent), "a replica of its master has just had a vote"),
            (!self.overruling(request.epoch, &request.slots).is_empty(), "its slots have a newer owner"),
        ];
        objections.into_iter().find(|(applies, _)| *applies).map_or(Ok(at), |(_, reason)| Err(reason))
    }
}
