//! Which stream of writes the data comes from, and how far along it is.

use std::fmt;
use std::sync::Arc;

use super::backlog::Backlog;
use crate::config::Config;
use crate::resp::integer;
use crate::snapshot::loader::Loaded;

/// Names a stream. Two servers with the same id and offset hold the same data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamId([u8; 40]);

impl StreamId {
    pub const NONE: StreamId = StreamId([b'0'; 40]);

    pub fn random() -> StreamId {
        StreamId(std::array::from_fn(|_| fastrand::digit(16) as u8))
    }

    pub fn parse(text: &[u8]) -> Option<StreamId> {
        let digits: [u8; 40] = text.try_into().ok()?;
        digits.iter().all(u8::is_ascii_alphanumeric).then(|| StreamId(digits.map(|digit| digit.to_ascii_lowercase())))
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(out)
    }
}

/// A point in a stream: after `offset` bytes of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub id: StreamId,
    pub offset: u64,
}

/// Where in a stream a snapshot was cut: all that is needed to go on from it.
#[derive(Clone, Copy)]
pub struct Bookmark {
    pub point: Point,
    /// The database that the stream had selected.
    pub db: u16,
}

impl Bookmark {
    /// As a snapshot holds it.
    pub fn fields(self) -> [(&'static str, Vec<u8>); 3] {
        let Bookmark { point: Point { id, offset }, db } = self;
        [("repl-stream-db", db.to_string()), ("repl-id", id.to_string()), ("repl-offset", offset.to_string())]
            .map(|(name, value)| (name, value.into()))
    }

    /// That of a snapshot which the server has started from, if a partial resync may follow it.
    pub fn of(loaded: &Loaded, config: &Config) -> Option<Bookmark> {
        // Replicas would never hear of the keys that were left out for having expired.
        if loaded.expired_keys > 0 {
            return None;
        }
        let id = StreamId::parse(loaded.aux("repl-id")?)?;
        let offset = integer::parse(loaded.aux("repl-offset")?)?.try_into().ok()?;
        Some(Bookmark { point: Point { id, offset }, db: stream_db(loaded, config)? })
    }
}

/// The database that the stream had selected when a snapshot was cut.
pub(super) fn stream_db(loaded: &Loaded, config: &Config) -> Option<u16> {
    let db = u16::try_from(integer::parse(loaded.aux("repl-stream-db")?)?).ok()?;
    (usize::from(db) < config.databases).then_some(db)
}

pub struct StreamHistory {
    pub now: Point,
    /// Where this stream branched off another, at a promotion. Up to there the two are the same bytes.
    pub branch: Option<Point>,
    /// Without one, writes are not counted, and `now` says nothing of the data.
    pub backlog: Option<Backlog>,
}

impl Default for StreamHistory {
    fn default() -> StreamHistory {
        StreamHistory::unrelated(0)
    }
}

impl StreamHistory {
    /// A stream that no other server knows.
    pub fn unrelated(offset: u64) -> StreamHistory {
        StreamHistory { now: Point { id: StreamId::random(), offset }, branch: None, backlog: None }
    }

    pub fn starting_at(now: Point) -> StreamHistory {
        StreamHistory { now, branch: None, backlog: Some(Backlog::default()) }
    }

    /// Goes on under another name, and still answers to the old one for what came before.
    pub fn branch_as(&mut self, id: StreamId) {
        self.branch = Some(self.now);
        self.now.id = id;
    }

    pub fn backlog_bytes(&self) -> usize {
        self.backlog.as_ref().map_or(0, Backlog::bytes)
    }

    /// All that follows `point`, or why that is not to be had.
    pub fn since(&self, point: Point) -> Result<Vec<Arc<[u8]>>, &'static str> {
        let is_ours = |known: Point| known.id == point.id && point.offset <= known.offset;
        if !is_ours(self.now) && !self.branch.is_some_and(is_ours) {
            return Err("its replication ID and offset are not of this history");
        }
        let missed = (self.now.offset - point.offset) as usize;
        let backlog = self.backlog.as_ref().filter(|backlog| backlog.bytes() >= missed);
        backlog.map(|backlog| backlog.latest(missed)).ok_or("lack of backlog")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(history: &mut StreamHistory, text: &str) {
        history.backlog.as_mut().unwrap().push(&text.as_bytes().into());
        history.now.offset += text.len() as u64;
    }

    #[test]
    fn the_old_id_holds_only_up_to_the_branch() {
        let old = StreamId::random();
        let new = StreamId::random();
        let mut history = StreamHistory::starting_at(Point { id: old, offset: 10 });
        write(&mut history, "abc");
        history.branch_as(new);
        write(&mut history, "de");
        let since = |id, offset| history.since(Point { id, offset }).ok().map(|chunks| chunks.concat());
        assert_eq!(since(old, 11).unwrap(), b"bcde");
        assert_eq!(since(old, 13).unwrap(), b"de");
        assert_eq!(since(new, 15).unwrap(), b"");
        for (id, offset) in [(old, 14), (old, 9), (new, 16), (StreamId::NONE, 12)] {
            assert_eq!(since(id, offset), None);
        }
    }
}
