//! When a replica tells its master how far it has come.

use super::request;

const PERIOD_MS: u64 = 1000;

/// How much has been handed to the AOF, and how much of that is on disk.
#[derive(Clone, Copy)]
pub struct AofProgress {
    pub logged: u64,
    pub synced: u64,
}

#[derive(Default)]
pub struct Acknowledger {
    due_ms: u64,
    /// How much of the stream is on disk.
    synced_offset: Option<u64>,
    /// An offset of the stream, and how much of the file must be on disk for it to be.
    awaited: Option<(u64, u64)>,
}

impl Acknowledger {
    /// The master has asked.
    pub fn hurry(&mut self) {
        self.due_ms = 0;
    }

    /// When the next acknowledgement is due, unless more reaches the disk before then.
    pub fn due_ms(&self) -> u64 {
        self.due_ms
    }

    /// What to send now, if anything. `disk` must have been read after `offset`.
    pub fn poll(&mut self, now_ms: u64, offset: u64, disk: Option<AofProgress>) -> Option<Vec<u8>> {
        let was_synced = self.synced_offset;
        self.follow(offset, disk);
        if now_ms < self.due_ms && self.synced_offset == was_synced {
            return None;
        }
        self.due_ms = now_ms + PERIOD_MS;
        let mut words = vec!["REPLCONF".to_owned(), "ACK".to_owned(), offset.to_string()];
        if let Some(synced_offset) = self.synced_offset {
            words.extend(["FACK".to_owned(), synced_offset.to_string()]);
        }
        Some(request(words))
    }

    fn follow(&mut self, offset: u64, disk: Option<AofProgress>) {
        let Some(disk) = disk else {
            self.synced_offset = None;
            self.awaited = None;
            return;
        };
        if disk.logged <= disk.synced {
            self.synced_offset = Some(offset);
            self.awaited = None;
        } else if let Some((reached, _)) = self.awaited.take_if(|(_, needed)| *needed <= disk.synced) {
            self.synced_offset = Some(reached);
        }
        if self.synced_offset != Some(offset) {
            self.awaited.get_or_insert((offset, disk.logged));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_is_called_synced_only_once_the_file_is() {
        let mut acknowledger = Acknowledger::default();
        let mut poll =
            |now_ms, offset, logged, synced| acknowledger.poll(now_ms, offset, Some(AofProgress { logged, synced }));
        assert_eq!(poll(1, 100, 50, 0), Some(request(["REPLCONF", "ACK", "100"])));
        assert_eq!(poll(2, 200, 90, 49), None);
        assert_eq!(poll(3, 200, 90, 50), Some(request(["REPLCONF", "ACK", "200", "FACK", "100"])));
        assert_eq!(poll(4, 214, 90, 90), Some(request(["REPLCONF", "ACK", "214", "FACK", "214"])));
        assert_eq!(poll(5, 214, 90, 90), None);
        assert!(poll(1004, 214, 90, 90).is_some());
    }
}
