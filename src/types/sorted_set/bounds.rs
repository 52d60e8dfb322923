//! The ends of ranges. Each is a cut between members, so one question settles where it falls.

/// A cut just before or just after all members of one score.
#[derive(Clone, Copy, Debug)]
pub enum ScoreCut {
    Before(f64),
    After(f64),
}

impl ScoreCut {
    /// Whether a member with this score comes before the cut.
    #[inline]
    pub fn follows(self, score: f64) -> bool {
        match self {
            ScoreCut::Before(bound) => score < bound,
            ScoreCut::After(bound) => score <= bound,
        }
    }
}

/// A cut in the order of members' bytes, which is a set's order if all of its scores are equal.
#[derive(Clone, Copy, Debug)]
pub enum MemberCut<'a> {
    Start,
    Before(&'a [u8]),
    After(&'a [u8]),
    End,
}

impl MemberCut<'_> {
    /// Whether this member comes before the cut.
    #[inline]
    pub fn follows(self, member: &[u8]) -> bool {
        match self {
            MemberCut::Start => false,
            MemberCut::Before(bound) => member < bound,
            MemberCut::After(bound) => member <= bound,
            MemberCut::End => true,
        }
    }
}
