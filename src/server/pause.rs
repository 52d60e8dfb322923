//! `CLIENT PAUSE`, as part of the rules. A request that it holds back is not planned until the rules change.

/// What is held back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum PauseScope {
    #[default]
    Nothing,
    /// Whatever could add to the AOF or the replication stream, expiry and eviction included.
    Writes,
    Everything,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pause {
    asked: PauseScope,
    /// On the cores' clock, which never steps.
    until_ms: u64,
    /// Holds writes back until it is cleared, whatever clients ask.
    pub for_failover: bool,
    /// The same, while replicas catch up before a shutdown.
    pub for_shutdown: bool,
    /// The same, while slots are handed to another node.
    pub for_slots: bool,
}

impl Pause {
    #[inline]
    pub fn held(&self) -> PauseScope {
        self.asked.max(if self.is_servers_own() { PauseScope::Writes } else { PauseScope::Nothing })
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.asked != PauseScope::Nothing || self.is_servers_own()
    }

    #[inline]
    fn is_servers_own(&self) -> bool {
        self.for_failover || self.for_shutdown || self.for_slots
    }

    /// A pause never shortens or narrows the one in force.
    pub fn extend(&mut self, held: PauseScope, until_ms: u64) {
        self.asked = self.asked.max(held);
        self.until_ms = self.until_ms.max(until_ms);
    }

    pub fn is_over(&self, now_ms: u64) -> bool {
        self.asked != PauseScope::Nothing && self.until_ms <= now_ms
    }

    /// Ends what clients asked for.
    pub fn lift(&mut self) {
        self.asked = PauseScope::Nothing;
        self.until_ms = 0;
    }
}
