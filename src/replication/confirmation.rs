//! A master under `min-replicas-to-ack` asks its replicas how far they are, and tells the [gate](super::gate).
//!
//! One `REPLCONF GETACK` is in flight at a time. The batches that come meanwhile share the next, so the replicas answer
//! once in a round trip however many writes there are.

use std::sync::atomic::Ordering;

use super::{LockedReplication, Replica, ReplicaStage};

#[derive(Default)]
pub(super) struct Confirmation {
    /// The last batch, until it is confirmed.
    latest: Option<Batch>,
    /// The batch that the replicas have been asked about, and when that was.
    asked: Option<(Batch, u64)>,
}

#[derive(Clone, Copy)]
struct Batch {
    number: u64,
    /// It completes the writes of all rounds up to this.
    ticket: u64,
    end_offset: u64,
}

impl Confirmation {
    pub fn is_asking(&self) -> bool {
        self.asked.is_some()
    }
}

impl LockedReplication<'_> {
    /// `min-replicas-to-ack`.
    pub fn min_replicas_to_ack(&self) -> usize {
        self.settings.min_replicas_to_ack
    }

    /// The replicas that get writes as they come, and acknowledge them.
    pub fn acknowledging_replicas(&self) -> impl Iterator<Item = &Replica> {
        self.replicas().filter(|replica| replica.stage == ReplicaStage::Online && !replica.options.lacks_psync)
    }

    /// For how long the replicas have owed an answer.
    pub fn unconfirmed_ms(&self) -> u64 {
        self.confirmation.asked.map_or(0, |(_, since_ms)| self.now_ms - since_ms)
    }

    /// For when the propagator has handed over what it had.
    pub fn end_batch(&mut self) {
        let Some((number, ticket)) = self.shared.gate.close_batch() else { return };
        self.confirmation.latest = Some(Batch { number, ticket, end_offset: self.written_offset });
        self.ask_about_latest();
    }

    /// Holds the offset still, or lets it go on. The replicas cannot be asked meanwhile, so they are asked first.
    pub fn freeze_offset(&mut self, is_frozen: bool) {
        if is_frozen && self.confirmation.is_asking() {
            self.ask_for_acknowledgements();
        }
        self.is_offset_frozen = is_frozen;
    }

    /// Has the gate follow the role and the setting.
    pub(super) fn switch_gate(&mut self) {
        let gate = &self.shared.gate;
        if self.link.master.is_none() && self.min_replicas_to_ack() > 0 {
            gate.turn_on();
        } else if gate.is_on() {
            gate.turn_off(self.neighbours.mailboxes);
            self.confirmation = Confirmation::default();
        }
    }

    /// A new master may have writes that no other server has. So it shows nothing until replicas have caught up with it.
    pub(super) fn inherit_data(&mut self) {
        self.switch_gate();
        if self.shared.gate.is_on() {
            self.written_offset = self.history.now.offset;
            self.asked_offset = 0;
            self.confirmation.asked = None;
            self.shared.gate.inherit();
            self.end_batch();
        }
        self.review();
    }

    /// Acts on acknowledgements, on replicas that have come or gone, and on the clock.
    pub(super) fn review_confirmation(&mut self) {
        let gate = &self.shared.gate;
        if !gate.is_on() {
            return;
        }
        if self.has_enough_at(0) {
            self.note_followed();
        }
        self.confirm();
        let is_overdue = self.unconfirmed_ms() >= self.settings.ack_timeout_ms;
        if let Some(latest) = self.confirmation.latest.filter(|_| is_overdue) {
            gate.give_up_on(latest.number, self.neighbours.mailboxes);
        }
        let lacks_replicas = is_overdue || self.acknowledging_replicas().count() < self.min_replicas_to_ack();
        let hides_data = self.is_suspended() || (lacks_replicas && !gate.is_confirmed(gate.inherited_batch()));
        gate.lacks_replicas.store(lacks_replicas, Ordering::Relaxed);
        gate.hides_data.store(hides_data, Ordering::Relaxed);
    }

    fn confirm(&mut self) {
        let Confirmation { latest: Some(latest), asked: Some((asked, _)) } = self.confirmation else { return };
        let confirmed = [latest, asked].into_iter().find(|batch| self.has_enough_at(batch.end_offset));
        let Some(batch) = confirmed.filter(|_| !self.is_sealed()) else { return };
        self.shared.gate.confirm(batch.number, batch.ticket, self.neighbours.mailboxes);
        self.confirmation.asked = None;
        self.confirmation.latest.take_if(|latest| latest.number == batch.number);
        self.ask_about_latest();
    }

    fn ask_about_latest(&mut self) {
        if let Confirmation { latest: Some(latest), asked: None } = self.confirmation {
            self.confirmation.asked = Some((latest, self.now_ms));
            self.ask_for_acknowledgements();
        }
    }

    fn has_enough_at(&self, offset: u64) -> bool {
        let has_it = |replica: &&Replica| replica.has_acknowledged && replica.applied_offset >= offset;
        self.acknowledging_replicas().filter(has_it).count() >= self.min_replicas_to_ack()
    }
}
