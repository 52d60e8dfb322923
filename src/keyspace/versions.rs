//! Counts of keys by the RDB version that they need, so that a snapshot's header can be written before its keys are read.

use super::Entry;
use crate::rdb::Version;
use crate::types::{Holder, Stored};

const FIRST: u16 = 10;

/// Hashes are left out, since `timed_hashes` counts those that matter.
#[derive(Default)]
pub(super) struct VersionCounts([usize; 6]);

impl VersionCounts {
    /// Counts a stream or an array in if `keys` is 1, and out if that is -1.
    pub fn add(&mut self, entry: &Entry, keys: isize) {
        if !matches!(entry.stored(), Stored::Packed([])) {
            let count = &mut self.0[usize::from(Version::needed_by(entry.kind(), entry.stored()).0 - FIRST)];
            *count = count.wrapping_add_signed(keys);
        }
    }

    pub fn newest(&self) -> Option<Version> {
        self.0.iter().rposition(|&count| count > 0).map(|index| Version(FIRST + index as u16))
    }
}
