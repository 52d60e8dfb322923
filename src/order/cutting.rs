//! Cuts a pipeline around its dependent requests, so that the rest of it stays split.
//!
//! One `RENAME` among a hundred `GET`s would make a joint round on nearly every shard. Cut, the run is three *pieces*:
//! those before, the `RENAME` on its two shards, and those after. The pieces take their tickets one after another, so
//! they keep the connection's order, but they are all in flight together. Each is a run of its own with a copy of its
//! words, and their replies are put together when the last has returned.
//!
//! A piece costs a round. So a run is left whole where cutting would narrow little, as on a server with few shards.

use std::ops::Range;

use super::run::{PlannedRequest, Route};
use super::{Extent, Needs, Plan, Run};
use crate::commands::{Group, Role};
use crate::resp::Mark;

const MAX_PIECES: usize = 64;
/// A run may have a piece for each of its shards, and as many again for each so many requests.
const REQUESTS_PER_SHARE: usize = 64;
const MAX_SPARE_PIECES: usize = 64;
const MAX_SPARE_REPLY_BYTES: usize = 16 << 10;

/// The requests that are to make one piece. They never end inside a transaction.
struct Cut {
    requests: Range<usize>,
    needs: Needs,
}

/// A run whose pieces are in flight.
struct CutRun {
    whole: Box<Run>,
    /// Those that have returned.
    pieces: Vec<Option<Box<Run>>>,
    missing: usize,
    first_ticket: u64,
}

#[derive(Default)]
pub(super) struct Cutter {
    in_flight: Vec<Option<CutRun>>,
    vacant: Vec<usize>,
    #[expect(clippy::vec_box, reason = "a run moves between lists several times, and is large")]
    spare_pieces: Vec<Box<Run>>,
}

impl Cutter {
    /// The pieces of a joint run in their order, or else the run itself.
    #[expect(clippy::vec_box, reason = "a run moves between lists several times, and is large")]
    pub fn cut(&mut self, whole: Box<Run>) -> Result<Vec<Box<Run>>, Box<Run>> {
        let Some(cuts) = choose_cuts(&whole) else { return Err(whole) };
        let number = self.vacant.pop().unwrap_or_else(|| {
            self.in_flight.push(None);
            self.in_flight.len() - 1
        });
        let mut key_shards = &whole.key_shards[..];
        let mut pieces = Vec::with_capacity(cuts.len());
        for (place, cut) in cuts.into_iter().enumerate() {
            let mut piece = self.spare_pieces.pop().unwrap_or_default();
            fill(&mut piece, &whole, cut, &mut key_shards);
            piece.piece_of = Some((number, place));
            pieces.push(piece);
        }
        let returned = std::iter::repeat_with(|| None).take(pieces.len()).collect();
        self.in_flight[number] =
            Some(CutRun { whole, pieces: returned, missing: pieces.len(), first_ticket: u64::MAX });
        Ok(pieces)
    }

    /// Takes a run that has returned, and gives back the connection's run with its ticket if that is now complete.
    #[inline]
    pub fn reassemble(&mut self, ticket: u64, mut run: Box<Run>) -> Option<(u64, Box<Run>)> {
        match run.piece_of.take() {
            None => Some((ticket, run)),
            Some((number, place)) => self.take_piece(number, place, ticket, run),
        }
    }

    fn take_piece(&mut self, number: usize, place: usize, ticket: u64, piece: Box<Run>) -> Option<(u64, Box<Run>)> {
        let cut_run = self.in_flight[number].as_mut().expect("a run is in flight until its last piece returns");
        cut_run.pieces[place] = Some(piece);
        cut_run.missing -= 1;
        cut_run.first_ticket = cut_run.first_ticket.min(ticket);
        let CutRun { mut whole, pieces, first_ticket, .. } = self.in_flight[number].take_if(|run| run.missing == 0)?;
        self.vacant.push(number);
        for mut piece in pieces.into_iter().flatten() {
            take_outcome(&mut whole, &mut piece);
            if self.spare_pieces.len() < MAX_SPARE_PIECES && piece.replies.capacity() <= MAX_SPARE_REPLY_BYTES {
                piece.recycle();
                self.spare_pieces.push(piece);
            }
        }
        Some((first_ticket, whole))
    }
}

/// Neighbouring requests stay together if both are dependent or neither is. So do scripts that run on a guess.
fn choose_cuts(run: &Run) -> Option<Vec<Cut>> {
    let shards = run.needs.shards.len();
    let is_narrow = |needs: &Needs| 2 * needs.shards.len() < shards;
    if run.needs.is_exclusive || run.has_big_request || run.requests.len() < 2 {
        return None;
    }
    if !run.joint_needs.iter().all(|(_, needs)| is_narrow(needs)) || !run.requests.iter().all(may_be_in_piece) {
        return None;
    }
    let mut cuts: Vec<Cut> = Vec::new();
    let first_guess = run.requests.len() - run.guesses.len();
    for unit in units(run) {
        match cuts.last_mut() {
            Some(last)
                if unit.requests.start > first_guess
                    || last.needs.is_joint == unit.needs.is_joint
                    || last.needs.is_empty()
                    || unit.needs.is_empty() =>
            {
                last.requests.end = unit.requests.end;
                last.needs.add(unit.needs);
            }
            _ => cuts.push(unit),
        }
    }
    let max_pieces = (shards * (1 + run.requests.len() / REQUESTS_PER_SHARE)).min(MAX_PIECES);
    let narrows = cuts.iter().all(|cut| !cut.needs.is_joint || is_narrow(&cut.needs));
    (narrows && (2..=max_pieces).contains(&cuts.len())).then_some(cuts)
}

/// Pieces are in order only at their shards and at the propagator. So a request that needs neither must not care when
/// it runs.
fn may_be_in_piece(request: &PlannedRequest) -> bool {
    match request.action {
        Plan::Call(command, _) => {
            !command.keys.is_empty()
                || command.group == Group::PubSub
                || matches!(command.role, Role::Multi | Role::Exec | Role::Discard | Role::Ping)
        }
        Plan::Say(_) | Plan::Begin(_) => true,
        Plan::Guard(_) => false,
    }
}

/// Each command or transaction of a run, with what it needs.
fn units(run: &Run) -> impl Iterator<Item = Cut> {
    let mut joint_needs = run.joint_needs.iter().peekable();
    let mut key_shards = &run.key_shards[..];
    let mut end = 0;
    run.requests.chunk_by(|request, next| request.unit == next.unit).map(move |requests| {
        let start = end;
        end += requests.len();
        let mut needs = Needs::default();
        for request in requests {
            if let Route::Shard(shard) = request.route {
                needs.shards.insert(shard.into());
            }
            for &shard in take_key_shards(request, &mut key_shards) {
                needs.shards.insert(shard.into());
            }
        }
        while let Some((_, more)) = joint_needs.next_if(|(index, _)| (*index as usize) < end) {
            needs.add(*more);
        }
        Cut { requests: start..end, needs }
    })
}

/// Takes the share of a request off the front of its run's [`Run::key_shards`].
fn take_key_shards<'a>(request: &PlannedRequest, key_shards: &mut &'a [u8]) -> &'a [u8] {
    let count = match (&request.action, request.route) {
        (Plan::Call(command, extent), Route::PerKey) => {
            (extent.words.len() - 1) / command.words_per_key().expect("a command that is split says how")
        }
        _ => 0,
    };
    key_shards.split_off(..count).expect("each key has its shard")
}

fn fill(piece: &mut Run, whole: &Run, cut: Cut, key_shards: &mut &[u8]) {
    piece.assign(whole.client().clone(), whole.caller);
    piece.needs = Needs { publishes: whole.needs.publishes, ..cut.needs };
    if cut.needs.is_joint {
        let place = |end: usize| whole.joint_needs.partition_point(|(index, _)| (*index as usize) < end);
        let own = &whole.joint_needs[place(cut.requests.start)..place(cut.requests.end)];
        piece.joint_needs.extend(own.iter().map(|&(index, needs)| (index - cut.requests.start as u32, needs)));
    }
    for request in &whole.requests[cut.requests.clone()] {
        let action = match &request.action {
            Plan::Call(command, extent) => {
                let owned = &mut piece.text.owned;
                let words = owned.len() as u32..owned.push_request(whole.text.args(extent)).len() as u32;
                Plan::Call(command, Extent { words, is_owned: true })
            }
            action => action.clone(),
        };
        let unit = request.unit - cut.requests.start as u32;
        piece.requests.push(PlannedRequest { action, unit, route: request.route });
        piece.key_shards.extend_from_slice(take_key_shards(request, key_shards));
    }
}

/// Only the last request of a run can change its caller or suspend it.
fn take_outcome(whole: &mut Run, piece: &mut Run) {
    let mut start = Mark::default();
    for (end, read) in piece.postponed.drain(..) {
        whole.replies.append(&piece.replies, start..end);
        whole.postponed.push((whole.replies.mark(), read));
        start = end;
    }
    whole.replies.append(&piece.replies, start..piece.replies.mark());
    whole.caller = piece.caller;
    whole.suspended = piece.suspended.take();
}
