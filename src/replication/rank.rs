//! Which server may be promoted, so that no confirmed write is lost.
//!
//! This is the view change of Viewstamped Replication, and the epochs of Sentinel or the cluster number the views. A
//! confirmed write is on the master and N replicas, so any (servers - N) of the servers include one that has it. Those
//! are first [fenced](super::promise), so that nothing more can be confirmed behind their backs. The one with the highest
//! [`Rank`] then has every confirmed write: a later term began with them all, and within a term all is one stream.

use super::StreamId;

/// How recent a server's data is. An offset alone does not say: a deposed master's may be higher than its successor's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub term: u64,
    pub offset: u64,
}

impl Rank {
    /// From a server's `master_replid`, `master_replid2` and offset.
    ///
    /// A replica takes on a new master's id at once, but is of that term only when it has all that the term began with.
    pub fn of(id: StreamId, previous_id: Option<StreamId>, offset: u64) -> Option<Rank> {
        let reached = [Some(id), previous_id].into_iter().flatten().find(|id| id.start_offset() <= offset)?;
        Some(Rank { term: reached.term(), offset })
    }

    /// Whether a server of this rank has every confirmed write. `witnesses` are the ranks of the intact servers that have
    /// been fenced for this failover, its own among them. `servers` counts the master and all its replicas.
    pub fn is_safe(self, witnesses: impl IntoIterator<Item = Rank>, servers: usize, min_replicas: usize) -> bool {
        witnesses.into_iter().filter(|&rank| rank <= self).count() >= witnesses_needed(servers, min_replicas)
    }
}

pub fn witnesses_needed(servers: usize, min_replicas: usize) -> usize {
    servers.saturating_sub(min_replicas).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_term_counts_from_its_start_and_beats_any_offset() {
        let old = StreamId::of_term(1, 0);
        let new = StreamId::of_term(4097, 500);
        let behind = Rank::of(new, Some(old), 499).unwrap();
        let deposed = Rank::of(old, None, 900).unwrap();
        let caught_up = Rank::of(new, Some(old), 500).unwrap();
        assert!(behind < deposed && deposed < caught_up);
        assert_eq!(Rank::of(new, None, 499), None);
        assert_eq!(Rank::of(StreamId::random(), None, 7), Some(Rank { term: 0, offset: 7 }));

        assert!(caught_up.is_safe([caught_up, deposed], 3, 1));
        assert!(!deposed.is_safe([caught_up, deposed], 3, 1));
        assert!(!caught_up.is_safe([caught_up], 3, 1));
        assert!(caught_up.is_safe([caught_up], 3, 2));
    }
}
