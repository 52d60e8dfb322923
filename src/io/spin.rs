//! Decides when to poll before sleeping.
//!
//! Waking a sleeping core takes longer than serving a request. For a client or two that send one
//! request after another, polling briefly takes that off their latency. With many clients it would
//! only burn time and shrink the batches, and on a core that the client shares it holds the client up.
//! So a core polls only for a few talkers or for another core's part, and only while that pays.

use crate::connection::ConnectionId;

/// So many reads in a row must come from the same two connections.
const DIALOGUE_READS: u32 = 6;
const MAX_BACKOFF: u32 = 1024;

#[derive(Default)]
pub(super) struct Spin {
    talkers: [ConnectionId; 2],
    streak: u32,
    /// How many chances to let pass, and how many after the next failure.
    skips: u32,
    backoff: u32,
}

impl Spin {
    #[inline]
    pub fn heard_from(&mut self, id: ConnectionId) {
        self.streak = if self.talkers.contains(&id) { self.streak.saturating_add(1) } else { 0 };
        if self.talkers[0] != id {
            self.talkers = [id, self.talkers[0]];
        }
    }

    #[inline]
    pub fn is_worth_it(&mut self, expects_work: bool) -> bool {
        if !expects_work && self.streak < DIALOGUE_READS {
            return false;
        }
        let is_due = self.skips == 0;
        self.skips = self.skips.saturating_sub(1);
        is_due
    }

    pub fn learn(&mut self, found_work: bool) {
        self.backoff = if found_work { self.backoff / 2 } else { (self.backoff * 2).clamp(1, MAX_BACKOFF) };
        self.skips = if found_work { 0 } else { self.backoff - 1 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of a thousand chances are taken, when reads come from `clients` in turn.
    fn polls(clients: ConnectionId, pays: bool) -> usize {
        let mut spin = Spin::default();
        let mut poll = |read: &ConnectionId| {
            spin.heard_from(read % clients);
            spin.is_worth_it(false).then(|| spin.learn(pays)).is_some()
        };
        (0..1000).filter(&mut poll).count()
    }

    #[test]
    fn polls_only_for_a_few_clients_and_only_while_it_pays() {
        assert!(polls(1, true) > 990);
        assert!(polls(1, false) < 15);
        assert_eq!(polls(50, true), 0);
    }
}
