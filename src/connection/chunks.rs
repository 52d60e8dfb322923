//! A core's share in applying a busy master's stream, or an AOF: the chunks that have been dealt to it.
//!
//! It parses, routes and splits a chunk at once, into a [`Draft`], which changes nothing. When the chunk's turn comes, it
//! does within one planning what an applier's connection does: it checks the rules and the link, passes the bytes on to
//! the backlog, and takes the tickets. So an exclusive round finds the offset and the data in step. If the rules have
//! changed meanwhile, it makes the draft again. A chunk that is unusual, or that something may have to hold back, is handed
//! back to the connection, which alone deals with such things.

use std::sync::Arc;

use super::{ConnectionId, Connections, applier, chunk_planner};
use crate::clients::{Chunk, Client, Feed};
use crate::commands::Command;
use crate::maxmemory::Pressure;
use crate::order::{Draft, Run};

#[derive(Default)]
pub(super) struct Chunks {
    dealt: Vec<DealtChunk>,
    /// The one that takes its tickets as this planning ends.
    pub committed: Option<(Draft, PostedChunk)>,
    in_flight: Vec<PostedChunk>,
}

struct DealtChunk {
    feed: Arc<Feed>,
    end: u64,
    units: Vec<u8>,
    is_due: bool,
    drafted: Option<Drafted>,
}

/// See [`ChunkPlan`](chunk_planner::ChunkPlan).
struct Drafted {
    /// Of the rules that it was made under.
    epoch: u64,
    client: Arc<Client>,
    inheriting: Draft,
    later: Draft,
    runs: usize,
    db: Option<u16>,
    skipped: Vec<&'static Command>,
    commands: u64,
    /// For a master's stream, a copy of the chunk for the backlog.
    relayed: Option<Arc<[u8]>>,
}

pub(super) struct PostedChunk {
    feed: Arc<Feed>,
    end: u64,
    /// A copy of the applier's, by which the chunk's runs are known.
    client: Arc<Client>,
    runs_left: usize,
    bytes: u64,
    commands: u64,
}

impl Chunks {
    pub fn add(&mut self, Chunk { feed, end, mut batches }: Chunk) {
        let units = if batches.len() == 1 { batches.remove(0) } else { batches.concat() };
        self.dealt.push(DealtChunk { feed, end, units, is_due: false, drafted: None });
    }

    /// The chunk may have been handed back already.
    pub fn give_turn(&mut self, client_id: u64, end: u64) {
        if let Some(chunk) = self.dealt.iter_mut().find(|chunk| chunk.feed.client_id == client_id && chunk.end == end) {
            chunk.is_due = true;
        }
    }

    #[inline]
    pub fn has_plans(&self) -> bool {
        self.dealt.iter().any(|chunk| chunk.is_due || chunk.drafted.is_none())
    }
}

impl Connections {
    /// In a planning: commits the chunk whose turn it is, since others wait for that, or else drafts one.
    #[inline(never)]
    pub(super) fn plan_chunk(&mut self, epoch: u64) {
        let dealt = &mut self.chunks.dealt;
        let due = dealt.iter().position(|chunk| chunk.is_due);
        let Some(at) = due.or_else(|| dealt.iter().position(|chunk| chunk.drafted.is_none())) else { return };
        let mut chunk = dealt.remove(at);
        let may_go_on = !self.may_hold_back() && !chunk.feed.progress().is_closed && !chunk.feed.is_revoked();
        if let Some(stale) = chunk.drafted.take_if(|drafted| !may_go_on || drafted.epoch != epoch) {
            self.discard(stale);
        }
        if may_go_on && chunk.drafted.is_none() {
            chunk.drafted = self.draft(&chunk, epoch);
        }
        match chunk.drafted.take() {
            Some(drafted) if !chunk.is_due => {
                self.chunks.dealt.insert(at, DealtChunk { drafted: Some(drafted), ..chunk });
            }
            Some(drafted) if self.relay(&chunk.feed, &drafted) => self.commit(chunk, drafted),
            unused => {
                if let Some(drafted) = unused {
                    self.discard(drafted);
                }
                chunk.feed.hand_back(chunk.end, vec![chunk.units], &self.server.mailboxes);
            }
        }
    }

    /// Whether an applier's requests may have to wait, or to run one after another.
    fn may_hold_back(&self) -> bool {
        let rules = self.dispatcher.rules();
        rules.pause.is_on()
            || rules.is_serial()
            || self.held.stall.is_any()
            || self.server.budget.pressure() == Pressure::Behind
    }

    fn draft(&mut self, chunk: &DealtChunk, epoch: u64) -> Option<Drafted> {
        let rules = self.dispatcher.rules();
        let client = applier::client_of(&chunk.feed, self.core, ConnectionId::MAX, rules, self.now_ms);
        let plan = chunk_planner::plan(&chunk.units, &client, rules, &self.server)?;
        Some(Drafted {
            epoch,
            client,
            runs: plan.inheriting_runs.len() + plan.later_runs.len(),
            inheriting: self.dispatcher.draft(plan.inheriting_runs),
            later: self.dispatcher.draft(plan.later_runs),
            db: plan.db,
            skipped: plan.skipped,
            commands: plan.commands,
            relayed: chunk.feed.link.as_ref().map(|_| chunk.units.as_slice().into()),
        })
    }

    fn discard(&mut self, drafted: Drafted) {
        self.dispatcher.discard(drafted.inheriting);
        self.dispatcher.discard(drafted.later);
    }

    /// Passes a master's bytes on, as [`relay`](super::relay) does, unless the server has turned away from that master.
    fn relay(&self, feed: &Feed, drafted: &Drafted) -> bool {
        let Some(bytes) = &drafted.relayed else { return true };
        let mut replication = self.server.lock_replication();
        let is_followed = replication.link.is_through(feed.client_id);
        if is_followed {
            replication.append(bytes.clone());
        }
        is_followed
    }

    fn commit(&mut self, chunk: DealtChunk, drafted: Drafted) {
        let DealtChunk { feed, end, units, .. } = chunk;
        let Drafted { client, inheriting: mut draft, runs, commands, .. } = drafted;
        draft.select(feed.progress().db);
        draft.append(drafted.later);
        if let Some(db) = drafted.db {
            feed.select(db);
        }
        let stats = self.server.stats.core(self.core);
        stats.counters.requests.add(commands);
        stats.counters.chunks.add(1);
        if self.dispatcher.rules().config.command_accounting {
            for command in drafted.skipped {
                stats.commands[command.id()].calls.add(1);
            }
        }
        let posted = PostedChunk { feed, end, client, runs_left: runs, bytes: units.len() as u64, commands };
        self.chunks.committed = Some((draft, posted));
    }

    /// For a chunk that has taken its tickets.
    pub(super) fn pass_turn(&mut self, chunk: PostedChunk) {
        chunk.feed.note_posted(chunk.end, chunk.bytes, chunk.commands, &self.server.mailboxes);
        self.follow_chunk(chunk);
    }

    /// For an applier's run that has returned. Says whether it was a chunk's.
    #[inline(never)]
    pub(super) fn finish_in_chunk(&mut self, run: &Run) -> bool {
        let in_flight = &mut self.chunks.in_flight;
        let Some(at) = in_flight.iter().position(|chunk| Arc::ptr_eq(&chunk.client, run.client())) else {
            return false;
        };
        let mut chunk = in_flight.swap_remove(at);
        chunk.runs_left -= 1;
        self.follow_chunk(chunk);
        true
    }

    fn follow_chunk(&mut self, chunk: PostedChunk) {
        if chunk.runs_left > 0 {
            return self.chunks.in_flight.push(chunk);
        }
        chunk.feed.note_applied(chunk.end, &self.server.mailboxes);
        self.dispatcher.free_spare_parts();
    }
}
