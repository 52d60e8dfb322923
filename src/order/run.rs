//! A run: the requests of one connection that enter the order together.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::blocked::Waiter;
use super::{Guard, Needs, PostponedRead};
use crate::clients::{Caller, Client, Mode};
use crate::commands::Command;
use crate::keyspace::SlotFilter;
use crate::resp::{Args, Mark, Replies, Span, Words};
use crate::server::SlowId;

/// A connection has at most one run in flight, which owns the bytes that its requests point into.
///
/// The first three fields are all that another core reads of most runs, and so share a cache line.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Run {
    pub(super) client: Option<Arc<Client>>,
    pub(super) client_id: u64,
    pub caller: Caller,
    pub text: RunText,
    pub requests: Vec<PlannedRequest>,
    pub needs: Needs,
    /// The shard of each key of the requests that are routed [`Route::PerKey`], in order.
    pub(super) key_shards: Vec<u8>,
    /// What each request needs that makes the run joint, with its index, in order.
    pub(super) joint_needs: Vec<(u32, Needs)>,
    /// If this is a piece of a run that was cut: the dispatcher's number for that run, and its place in it.
    pub(super) piece_of: Option<(usize, usize)>,
    /// Where in the input each script starts that runs on a guess. They are the run's last requests, and run in one place.
    pub guesses: Vec<usize>,
    /// What it may touch besides its keys, in [`Mode::WIDENED`].
    pub(super) stray_slots: SlotFilter,
    /// How many requests precede this run in its round.
    pub(super) offset: u32,
    /// When its last command ended, if its round is joint.
    pub(super) ended_ticks: u64,
    pub replies: Replies,
    /// The reads whose replies are missing from those, each with its place.
    pub postponed: Vec<(Mark, Box<PostponedRead>)>,
    /// Whether it is one request of a megabyte or more.
    pub has_big_request: bool,
    /// Whether it is known to have read only keys whose last writes enough replicas have, and to have written none.
    pub has_only_confirmed_reads: bool,
    pub suspended: Option<Suspended>,
    /// There if its connection can go back and plan its requests again, so that it can be recalled.
    pub rewind: Option<Rewind>,
    /// The slow round that it has been recalled for, if it has. It has then not run.
    pub recalled_by: Option<SlowId>,
}

#[derive(Clone, Copy)]
pub struct Rewind {
    /// Where in the input its first request starts.
    pub first_byte: usize,
    /// How many commands it was counted as.
    pub commands: usize,
}

/// The words of a run's requests.
#[derive(Clone, Default)]
pub struct RunText {
    /// What the connection received.
    pub input: Vec<u8>,
    pub spans: Vec<Span>,
    /// Words that are not in the input as they are: those of inline requests and of transactions.
    pub owned: Words,
}

/// Which words of a [`RunText`] are one request's.
#[derive(Clone, Debug, Default)]
pub struct Extent {
    pub words: Range<u32>,
    pub is_owned: bool,
}

impl RunText {
    #[inline(always)]
    pub fn args(&self, extent: &Extent) -> Args<'_> {
        let words = extent.words.start as usize..extent.words.end as usize;
        if extent.is_owned { self.owned.slice(words) } else { Args::new(&self.input, &self.spans[words]) }
    }
}

#[derive(Clone)]
pub struct PlannedRequest {
    pub action: Plan,
    /// The index of the first request of the transaction that this is part of, or else its own.
    pub(super) unit: u32,
    pub(super) route: Route,
}

impl PlannedRequest {
    pub(super) fn command(&self) -> Option<&'static Command> {
        match self.action {
            Plan::Call(command, _) => Some(command),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub enum Plan {
    Call(&'static Command, Extent),
    /// A reply that the connection's core has settled already, encoded.
    Say(Cow<'static, [u8]>),
    /// Opens a transaction. So many requests follow it, and then the call of `EXEC` itself.
    Begin(u32),
    Guard(Box<Guard>),
}

/// Where a request runs, if its round is split.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    Origin,
    Shard(u8),
    PerKey,
    /// At the origin, after one shard has made a report, or else all.
    Survey {
        only: Option<u8>,
    },
}

/// Why a connection gets no reply to the last request of its run yet.
pub enum Suspended {
    Keys { waiter: Arc<Waiter>, timeout_ms: Option<u64> },
    Deferred,
}

impl Run {
    #[inline]
    pub fn assign(&mut self, client: Arc<Client>, caller: Caller) {
        self.client_id = client.id();
        self.client = Some(client);
        self.caller = caller;
    }

    #[inline]
    pub fn client(&self) -> &Arc<Client> {
        self.client.as_ref().expect("a run in use has a client")
    }

    /// Whether other shards may run some of its connection's requests at the same time, if its round is split.
    #[inline]
    pub(super) fn is_spread(&self) -> bool {
        self.piece_of.is_some() || self.needs.shards.is_several()
    }

    /// The id of its client, if that may have other runs in flight, whose order must be kept.
    #[inline]
    pub(super) fn ordered_client(&self) -> Option<u64> {
        (self.piece_of.is_some() || self.caller.mode.contains(Mode::APPLIER)).then_some(self.client_id)
    }

    /// Whether its shards do nothing for it but report their figures.
    pub fn asks_only_for_figures(&self) -> bool {
        let is_survey = |request: &PlannedRequest| request.command().is_some_and(Command::asks_only_for_figures);
        let (surveys, others): (Vec<_>, Vec<_>) = self.requests.iter().partition(|request| is_survey(request));
        !surveys.is_empty() && others.iter().all(|request| request.route == Route::Origin)
    }

    pub fn shows_data(&self) -> bool {
        self.requests.iter().filter_map(PlannedRequest::command).any(Command::shows_data)
    }

    /// A copy of a run of a split round, whose replies have yet to be joined.
    pub(super) fn duplicate(&self) -> Box<Run> {
        Box::new(Run {
            client: self.client.clone(),
            text: self.text.clone(),
            requests: self.requests.clone(),
            key_shards: self.key_shards.clone(),
            joint_needs: Vec::new(),
            guesses: self.guesses.clone(),
            replies: Replies::default(),
            postponed: Vec::new(),
            suspended: None,
            ..*self
        })
    }

    /// Whether its client may get pushes.
    #[inline]
    pub(super) fn is_listening(&self) -> bool {
        self.caller.mode.intersects(Mode::LISTENING)
    }

    /// The [`Position::unit`](crate::keyspace::Position::unit) of the command or transaction that starts at request
    /// `first`. The odd numbers are left for the waiters that each one serves, and for evictions.
    #[inline]
    pub fn unit_at(&self, first: u32) -> u32 {
        2 * (self.offset + first + 1)
    }

    /// Empties the run for another connection, which brings its own input.
    pub fn recycle(&mut self) {
        const KEPT_ITEMS: usize = 8 << 10;
        self.client = None;
        self.needs = Needs::default();
        self.has_big_request = false;
        self.has_only_confirmed_reads = false;
        self.rewind = None;
        self.joint_needs.clear();
        self.joint_needs.shrink_to(64);
        self.guesses.clear();
        self.requests.clear();
        self.requests.shrink_to(KEPT_ITEMS);
        self.key_shards.clear();
        self.key_shards.shrink_to(KEPT_ITEMS);
        self.text.spans.clear();
        self.text.spans.shrink_to(KEPT_ITEMS);
        self.text.owned.recycle();
        self.replies.clear();
    }
}
