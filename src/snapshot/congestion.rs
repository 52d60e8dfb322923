//! When writers must wait for a snapshot, so that the old values which it holds stay bounded.
//!
//! Those come in two kinds. Records are written at the speed of the disk, so a few megabytes are enough for them, and the
//! wait for room is short. The copied chunks of a big value are freed only when the whole value has been encoded. So
//! they get far more room, and at first only the clients that have filled it wait.

use hashbrown::HashMap;

use crate::memory;

const RECORD_BYTES: usize = 6 << 20;
const MIN_CHARGED_BYTES: usize = 8 << 20;
/// The room for copied chunks is at most these shares of the data and of `maxmemory`.
const SHARE_OF_DATA: usize = 4;
const SHARE_OF_LIMIT: usize = 16;
/// A client that has been charged this much while the room was running out is a heavy writer.
const HEAVY_BYTES: usize = 64 << 10;

/// Whose writes wait.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Congestion {
    #[default]
    None,
    HeavyWriters,
    AllWriters,
}

/// What a snapshot holds.
#[derive(Clone, Copy, Default)]
pub(crate) struct HeldBytes {
    pub record_bytes: usize,
    /// For the shares that wait their turn. Nothing is gained by holding writers for the one that is being written.
    pub charged_bytes: usize,
    /// Nothing else can be written in the middle of a huge value, so records get this much more room.
    pub allowance_bytes: usize,
}

pub(crate) struct Throttle {
    pub congestion: Congestion,
    room_bytes: usize,
    used_at_cut_bytes: usize,
    has_many_records: bool,
    /// By client. The server's own work is client zero.
    recent_charges: HashMap<u64, usize>,
}

impl Throttle {
    pub fn new(limit_bytes: Option<usize>) -> Throttle {
        let used_bytes = memory::used_bytes();
        let room_bytes = (used_bytes / SHARE_OF_DATA).min(limit_bytes.unwrap_or(usize::MAX) / SHARE_OF_LIMIT);
        Throttle {
            congestion: Congestion::None,
            room_bytes: room_bytes.max(MIN_CHARGED_BYTES),
            used_at_cut_bytes: used_bytes,
            has_many_records: false,
            recent_charges: HashMap::new(),
        }
    }

    pub fn blame(&mut self, client: u64, bytes: usize, held: HeldBytes) {
        if held.charged_bytes > self.room_bytes / 2 {
            *self.recent_charges.entry(client).or_default() += bytes;
        } else if !self.recent_charges.is_empty() {
            self.recent_charges = HashMap::new();
        }
    }

    pub fn is_heavy_writer(&self, client: u64) -> bool {
        self.recent_charges.get(&client).is_some_and(|&bytes| bytes >= HEAVY_BYTES)
    }

    /// Brings the congestion up to date, and says whether it has changed.
    pub fn review(&mut self, held: HeldBytes) -> bool {
        let record_room = if self.has_many_records { RECORD_BYTES / 2 } else { RECORD_BYTES };
        self.has_many_records = held.record_bytes > record_room + held.allowance_bytes;
        let congestion =
            if self.has_many_records { Congestion::AllWriters } else { self.of_shares(held.charged_bytes) };
        std::mem::replace(&mut self.congestion, congestion) != congestion
    }

    fn of_shares(&self, charged_bytes: usize) -> Congestion {
        let room_bytes = if self.congestion == Congestion::None { self.room_bytes } else { self.room_bytes / 8 * 7 };
        if charged_bytes <= room_bytes {
            return Congestion::None;
        }
        // A value that was only deleted takes no more memory than it did before.
        let extra_bytes = charged_bytes.min(memory::used_bytes().saturating_sub(self.used_at_cut_bytes));
        match extra_bytes {
            _ if extra_bytes <= room_bytes => Congestion::None,
            // Eviction is for every writer's sake.
            _ if extra_bytes > 2 * room_bytes || self.is_heavy_writer(0) => Congestion::AllWriters,
            _ => Congestion::HeavyWriters,
        }
    }
}
