//! What a round looks at between its commands: the clock, the memory that it has taken, and the replies that it has made.
//!
//! A round is admitted as a whole, but a limit must hold against a pipeline as it does against one command, and time
//! must not stand still behind a slow one. The usual step pays three comparisons with numbers of its own core. Only when
//! one of those is passed does it come here, and then so do the following steps for as long as anything is amiss.
//!
//! **Time.** A round runs at its ticket's time, so that all its shards agree on which keys have expired. A shard that
//! finds itself some milliseconds late goes by the clock instead. A run that other shards have a part of still judges
//! expiry by the ticket, and only counts new TTLs from the clock. So that its reads still find all the keys of that moment, a
//! late read of one key, alone in its run, leaves an expired key in place: nobody can tell that it ran before them. But no
//! write may bring that key back, so writes go by that read's time at least.
//!
//! **Memory.** A core may allocate a grant of bytes before it looks at the whole server's use again. Over `maxmemory` it
//! evicts from the shards in hand, and failing that refuses the commands that could need more.
//!
//! **Replies.** Once a run has copied a megabyte of replies, its further reads of big collections are
//! [postponed](super::PostponedRead). If what cannot be postponed passes a limit, the client is closed.

use std::sync::Arc;

use super::compaction;
use super::eviction::{self, Room};
use super::runner::Runner;
use crate::clients::{Caller, Client, Mode};
use crate::commands::{Command, Flag, Group};
use crate::keyspace::Expiry;
use crate::memory;
use crate::server::Rules;
use crate::stats::ticks;

const CLOCK_PERIOD_US: u64 = 1000;
/// A shard that is less late than this keeps to its ticket's time.
const LATE_MS: u64 = 5;
/// What a core may allocate between two looks within a round.
const GRANT_BYTES: std::ops::RangeInclusive<usize> = 64 << 10..=1 << 20;
/// With less room than this, every round that writes ends with a look.
const AMPLE_BYTES: usize = 16 << 20;
/// What a round may take on the strength of memory that other shards have yet to free.
const ADVANCE_BYTES: isize = 4 << 20;
pub(super) const MANY_REPLY_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Checkpoint {
    /// A step is looked at once the core's ticks, or the bytes that its thread has allocated, have reached these.
    due_ticks: u64,
    due_bytes: isize,
    /// A round that wrote ends with a look once the bytes have reached this.
    settle_bytes: isize,
    /// What the thread had allocated when the round first found [`Room::Coming`].
    advance_from_bytes: Option<isize>,
    /// The limit that those were set under.
    limit_bytes: Option<usize>,
    /// The last reading of the clock that never steps, and when to take the next.
    pub clock_ms: u64,
    clock_due_ticks: u64,
    ticket_ms: u64,
    /// Whether the round has gone by the clock.
    pub is_late: bool,
    /// The client whose replies have passed [`MANY_REPLY_BYTES`], and their size when they did.
    first_big_reply: Option<(u64, usize)>,
}

/// A step that is about to run.
pub(super) struct Upcoming<'a> {
    pub command: Option<&'static Command>,
    pub client: &'a Arc<Client>,
    pub caller: Caller,
    /// Whether the step before it here belonged to another command or transaction.
    pub starts_unit: bool,
    /// Whether it is not part of a transaction.
    pub is_whole: bool,
    /// Whether it only reads, outside a transaction.
    pub is_read: bool,
    /// Whether it is the only request of its run.
    pub is_alone: bool,
    /// Whether other shards run parts of its run at the same time.
    pub is_spread: bool,
    /// What its run has copied into replies here so far.
    pub reply_bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Run,
    /// It is answered with `OOM`.
    Refuse,
    /// It is postponed, if it is a read that can be.
    Postpone,
    /// It runs, and nobody will read its reply.
    Discard,
    /// It is a read that nobody will see the reply to.
    Skip,
}

impl Runner {
    /// Starts a round whose ticket has the time `ticket_ms`.
    #[inline]
    pub(super) fn start_checkpoint(&mut self, ticket_ms: u64, rules: &Rules) {
        let checkpoint = &mut self.checkpoint;
        checkpoint.ticket_ms = ticket_ms;
        checkpoint.is_late = false;
        checkpoint.first_big_reply = None;
        checkpoint.advance_from_bytes = None;
        let is_late = checkpoint.clock_ms.saturating_add_signed(rules.clock_step_ms) >= ticket_ms + LATE_MS;
        let follows_late_read = self.keys.late_read_ms() > ticket_ms;
        checkpoint.due_ticks = if is_late || follows_late_read { 0 } else { checkpoint.clock_due_ticks };
        if std::mem::replace(&mut checkpoint.limit_bytes, rules.memory_limit()) != checkpoint.limit_bytes {
            self.revoke_grant();
        }
        self.keys.lag_ms = 0;
    }

    #[inline(always)]
    pub(super) fn is_check_due(&self, reply_bytes: usize) -> bool {
        (self.context.lap_ticks >= self.checkpoint.due_ticks)
            | (memory::allocated_by_thread() >= self.checkpoint.due_bytes)
            | (reply_bytes > MANY_REPLY_BYTES)
    }

    #[cold]
    pub(super) fn check(&mut self, step: &Upcoming, rules: &Rules) -> Verdict {
        if step.starts_unit {
            self.check_clock(step.is_spread, rules);
            self.check_memory(rules);
            let lag_ms = self.keys.now_ms.saturating_sub(self.checkpoint.ticket_ms);
            let has_one_key = step.command.is_some_and(|command| command.sole_key.is_some());
            if step.is_read && step.is_spread {
                self.keys.lag_ms = lag_ms;
            } else if step.is_read && step.is_alone && has_one_key && lag_ms > 0 && self.keys.expiry == Expiry::Delete {
                self.keys.begin_late_read();
            }
        }
        let Some(command) = step.command else { return Verdict::Run };
        if step.is_whole && command.is(Flag::DenyOom) && self.must_refuse(step.caller) {
            return Verdict::Refuse;
        }
        if step.reply_bytes > MANY_REPLY_BYTES { self.check_replies(step, command, rules) } else { Verdict::Run }
    }

    /// Whether what may need more memory is to be refused. An applier's writes never are.
    pub(super) fn must_refuse(&self, caller: Caller) -> bool {
        self.context.is_out_of_memory && !caller.mode.contains(Mode::APPLIER)
    }

    /// Brings the round's time up to date, between two commands or transactions.
    pub(super) fn check_clock(&mut self, is_spread: bool, rules: &Rules) {
        let checkpoint = &mut self.checkpoint;
        if self.context.lap_ticks >= checkpoint.clock_due_ticks {
            checkpoint.clock_ms = self.server.environment.steady_ms();
            checkpoint.clock_due_ticks = self.context.lap_ticks + ticks::from_micros(CLOCK_PERIOD_US);
            // Other cores use up the room too, so a grant does not last.
            checkpoint.due_bytes = isize::MIN;
        }
        let now_ms = checkpoint.clock_ms.saturating_add_signed(rules.clock_step_ms);
        checkpoint.is_late |= now_ms >= checkpoint.ticket_ms + LATE_MS;
        checkpoint.due_ticks = checkpoint.clock_due_ticks;
        let earliest_ms = checkpoint.ticket_ms.max(self.keys.late_read_ms());
        if checkpoint.is_late || earliest_ms > checkpoint.ticket_ms {
            checkpoint.due_ticks = 0;
            self.keys.now_ms = self.keys.now_ms.max(earliest_ms);
            if checkpoint.is_late {
                self.keys.now_ms = self.keys.now_ms.max(now_ms);
            }
            self.keys.lag_ms = if is_spread { self.keys.now_ms - earliest_ms } else { 0 };
            self.keys.expiry = rules.expiry();
        }
    }

    fn check_memory(&mut self, rules: &Rules) {
        if memory::allocated_by_thread() < self.checkpoint.due_bytes {
            return;
        }
        // What needs no shard takes no memory for data, and could not make room.
        if self.keys.shards().next().is_none() {
            self.checkpoint.due_bytes = memory::allocated_by_thread() + *GRANT_BYTES.end() as isize;
            return;
        }
        let room =
            self.apart_from_clients(rules, |runner| eviction::make_room(&mut runner.keys, rules, &runner.server));
        let allocated_bytes = memory::allocated_by_thread();
        self.context.is_out_of_memory = match room {
            Room::Left(_) => false,
            Room::Coming => {
                allocated_bytes > *self.checkpoint.advance_from_bytes.get_or_insert(allocated_bytes) + ADVANCE_BYTES
            }
            Room::Exhausted => true,
        };
        self.revoke_grant();
        if let Room::Left(bytes) = room {
            let share_bytes = bytes.saturating_sub(AMPLE_BYTES) / (4 * self.server.shard_count());
            let grant_bytes = share_bytes.clamp(*GRANT_BYTES.start(), *GRANT_BYTES.end());
            self.checkpoint.due_bytes = allocated_bytes + grant_bytes as isize;
            if share_bytes >= grant_bytes {
                self.checkpoint.settle_bytes = self.checkpoint.due_bytes;
            }
        }
        compaction::review(rules, &self.server, self.keys.now_ms, &mut self.follow_up_jobs);
    }

    /// Whether a round that wrote may have come near the limit.
    #[inline]
    pub(super) fn is_settling_due(&mut self) -> bool {
        self.keys.report_memory();
        memory::allocated_by_thread() >= self.checkpoint.settle_bytes
    }

    /// Has the next step, and the end of the round, look at a limit that has changed.
    pub(super) fn revoke_grant(&mut self) {
        self.checkpoint.due_bytes = isize::MIN;
        self.checkpoint.settle_bytes = isize::MIN;
    }

    fn check_replies(&mut self, step: &Upcoming, command: &Command, rules: &Rules) -> Verdict {
        if step.caller.mode.intersects(Mode::MUTED | Mode::DEAF) && !command.is(Flag::Session) {
            return Verdict::Discard;
        }
        let id = step.client.id();
        let first_big_reply = &mut self.checkpoint.first_big_reply;
        first_big_reply.take_if(|(client, _)| *client != id);
        let (_, first_bytes) = *first_big_reply.get_or_insert((id, step.reply_bytes));
        let limit_bytes = match rules.config.client_output_buffer_limit.normal.hard_bytes {
            0 => first_bytes + rules.config.max_reply_bytes(),
            hard_bytes => hard_bytes as usize,
        };
        if step.reply_bytes <= limit_bytes {
            return Verdict::Postpone;
        }
        self.server.close_for_overflow(step.client, self.context.core);
        if only_reads(command) { Verdict::Skip } else { Verdict::Discard }
    }
}

pub(super) fn only_reads(command: &Command) -> bool {
    command.is(Flag::ReadOnly)
        && !command.is_any([Flag::Blocking, Flag::MayReplicate])
        && command.group != Group::Scripting
}
