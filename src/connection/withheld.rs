//! Replies and pushes that wait until enough replicas have the writes that they show, for `min-replicas-to-ack`.
//!
//! They wait here, after their rounds have ended, so that neither the shards nor other connections' rounds wait with them.
//! A replica's acknowledgement and an operator's `REPLICAOF` must get through, whatever shared a round with them.
//!
//! What comes for a connection that has something withheld goes behind that, so each connection keeps its order. It has at
//! most one run here, and is closed if too many pushes pile up.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;

use foldhash::HashMap;

use super::Connections;
use crate::clients::{ClientAddress, Message, Mode};
use crate::order::Run;
use crate::replication::{AckGate, Verdict};

const MAX_BYTES_PER_CONNECTION: usize = 32 << 20;

#[derive(Default)]
pub(super) struct Withheld {
    /// Their batches never go down, so they leave in this order.
    queue: VecDeque<Entry>,
    /// How much each connection has there, by the id of its client.
    bytes: HashMap<u64, usize>,
}

struct Entry {
    to: ClientAddress,
    batch: u64,
    /// When it was made, if it may show data.
    turn: Option<u64>,
    output: Output,
}

enum Output {
    /// With its ticket.
    Run(u64, Box<Run>),
    Message(Message),
}

impl Entry {
    fn verdict(&self, gate: &AckGate) -> Verdict {
        gate.judge(self.batch, self.turn.unwrap_or(u64::MAX))
    }

    fn bytes(&self) -> usize {
        match &self.output {
            Output::Run(..) => size_of::<Entry>(),
            Output::Message(message) => size_of::<Entry>() + message.unrequested_bytes(),
        }
    }
}

impl Withheld {
    #[inline]
    pub fn has_due(&self, gate: &AckGate) -> bool {
        self.queue.front().is_some_and(|entry| entry.verdict(gate) != Verdict::Wait)
    }

    fn has_any_for(&self, to: ClientAddress) -> bool {
        self.bytes.contains_key(&to.id)
    }

    /// Returns how much its connection then has here.
    fn push(&mut self, mut entry: Entry, gate: &AckGate, core: usize) -> usize {
        match self.queue.back() {
            Some(last) => entry.batch = entry.batch.max(last.batch),
            None => gate.set_waiting(core, true),
        }
        let bytes = self.bytes.entry(entry.to.id).or_insert_with(|| {
            gate.waiting_clients.fetch_add(1, Ordering::Relaxed);
            0
        });
        *bytes += entry.bytes();
        self.queue.push_back(entry);
        *bytes
    }

    fn pop_due(&mut self, gate: &AckGate, core: usize) -> Option<(Entry, Verdict)> {
        let verdict = Some(self.queue.front()?.verdict(gate)).filter(|&verdict| verdict != Verdict::Wait)?;
        let entry = self.queue.pop_front()?;
        let bytes = self.bytes.get_mut(&entry.to.id).expect("each entry is counted");
        *bytes -= entry.bytes();
        if *bytes == 0 {
            self.bytes.remove(&entry.to.id);
            gate.waiting_clients.fetch_sub(1, Ordering::Relaxed);
        }
        if self.queue.is_empty() {
            gate.set_waiting(core, false);
        }
        Some((entry, verdict))
    }
}

impl Connections {
    /// Takes a run that has returned. Every write that it has made or seen has been through the propagator.
    #[inline(never)]
    pub(super) fn finish_once_confirmed(&mut self, ticket: u64, run: Box<Run>) {
        let gate = &self.server.replication.gate;
        let is_client = !run.caller.mode.contains(Mode::APPLIER);
        let turn = (is_client && run.recalled_by.is_none() && run.shows_data()).then_some(ticket);
        let batch = match turn {
            None => 0,
            Some(_) if run.has_only_confirmed_reads => gate.inherited_batch(),
            Some(_) => gate.latest_batch(),
        };
        self.send_or_withhold(Entry { to: run.client().address(), batch, turn, output: Output::Run(ticket, run) });
    }

    #[inline(never)]
    pub(super) fn deliver_once_confirmed(&mut self, to: ClientAddress, message: Message) {
        let gate = &self.server.replication.gate;
        let (turn, message) = match message {
            Message::Kill => return self.deliver(to.connection, message),
            Message::ResumeOnceConfirmed(turn, reply) => (Some(turn), Message::Resume(*reply)),
            Message::Push(moment, _) | Message::Invalidate(moment, _) => {
                (Some(moment.ticket).filter(|&turn| gate.may_show_data(turn)), message)
            }
            _ => (None, message),
        };
        let batch = turn.map_or(0, |_| gate.latest_batch());
        self.send_or_withhold(Entry { to, batch, turn, output: Output::Message(message) });
    }

    /// Passes on what need wait no longer, and says whether there was any.
    #[inline(never)]
    pub(super) fn release_withheld(&mut self) -> bool {
        let mut had_any = false;
        while let Some((entry, verdict)) = self.held.output.pop_due(&self.server.replication.gate, self.core) {
            self.pass_on(entry, verdict);
            had_any = true;
        }
        had_any
    }

    fn send_or_withhold(&mut self, entry: Entry) {
        let to = entry.to;
        let is_push = matches!(entry.output, Output::Message(Message::Push(..) | Message::Invalidate(..)));
        if is_push && !self.table[to.connection].is_listening() {
            return;
        }
        let gate = &self.server.replication.gate;
        let verdict = entry.verdict(gate);
        if verdict != Verdict::Wait && !self.held.output.has_any_for(to) {
            self.pass_on(entry, verdict);
        } else if self.held.output.push(entry, gate, self.core) > MAX_BYTES_PER_CONNECTION {
            self.close_unanswered(to);
        }
    }

    /// A connection that is closed takes its output too, since that ends its run or its wait. None of it is sent.
    fn pass_on(&mut self, Entry { to, output, .. }: Entry, verdict: Verdict) {
        if verdict == Verdict::Close {
            self.close_unanswered(to);
        }
        match output {
            Output::Run(ticket, run) => self.finish(ticket, run),
            Output::Message(message) if self.is_here(to) => self.deliver(to.connection, message),
            Output::Message(_) => {}
        }
    }

    #[cold]
    fn close_unanswered(&mut self, to: ClientAddress) {
        if self.is_here(to) && self.table[to.connection].is_listening() {
            self.server.replication.gate.closed_clients.fetch_add(1, Ordering::Relaxed);
            self.deliver(to.connection, Message::Kill);
        }
    }
}
