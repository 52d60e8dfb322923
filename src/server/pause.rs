//! `CLIENT PAUSE`, as part of the rules. A request that it holds back is not planned until the rules change.

/// What is held back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Held {
    #[default]
    Nothing,
    /// Whatever could add to the log, expiry and eviction included.
    Writes,
    Everything,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pause {
    asked: Held,
    /// On the cores' clock, which never steps.
    until_ms: u64,
    /// Holds writes back until it is cleared, whatever clients ask.
    pub for_failover: bool,
    /// The same, while replicas catch up before a shutdown.
    pub for_shutdown: bool,
}

impl Pause {
    #[inline]
    pub fn held(&self) -> Held {
        self.asked.max(if self.for_failover || self.for_shutdown { Held::Writes } else { Held::Nothing })
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.asked != Held::Nothing || self.for_failover || self.for_shutdown
    }

    /// A pause never shortens or narrows the one in force.
    pub fn extend(&mut self, held: Held, until_ms: u64) {
        (self.asked, self.until_ms) = (self.asked.max(held), self.until_ms.max(until_ms));
    }

    pub fn is_over(&self, now_ms: u64) -> bool {
        self.asked != Held::Nothing && self.until_ms <= now_ms
    }

    /// Ends what clients asked for.
    pub fn lift(&mut self) {
        (self.asked, self.until_ms) = (Held::Nothing, 0);
    }
}
