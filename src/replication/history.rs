//! Which stream of writes the data comes from, and how far along it is.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use super::backlog::Backlog;
use crate::config::Config;
use crate::resp::integer;
use crate::snapshot::loader::Loaded;

/// Names a stream. Two servers with the same id and offset hold the same data.
///
/// A master of ours spells its [term](super::promise) in it, so that Redis and Valkey replicas carry that too:
///
/// ```text
/// "9e7c"   term:11   the offset at which it began:14   random:11      in hexadecimal digits
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamId([u8; 40]);

impl StreamId {
    pub const NONE: StreamId = StreamId([b'0'; 40]);

    const MARK: &str = "9e7c";
    const TERM: Range<usize> = 4..15;
    const START_OFFSET: Range<usize> = 15..29;

    /// It has no term.
    pub fn random() -> StreamId {
        let mut digits = std::array::from_fn(|_| fastrand::digit(16) as u8);
        if digits.starts_with(StreamId::MARK.as_bytes()) {
            digits[0] = b'0';
        }
        StreamId(digits)
    }

    pub fn of_term(term: u64, start_offset: u64) -> StreamId {
        StreamId::random().marked(term, start_offset)
    }

    pub(super) fn lowest_of_term(term: u64) -> StreamId {
        StreamId::NONE.marked(term, 0)
    }

    fn marked(mut self, term: u64, start_offset: u64) -> StreamId {
        self.0[..StreamId::MARK.len()].copy_from_slice(StreamId::MARK.as_bytes());
        for (place, number) in [(StreamId::TERM, term), (StreamId::START_OFFSET, start_offset)] {
            let width = place.len();
            let number = number.min((1 << (4 * width)) - 1);
            self.0[place].copy_from_slice(format!("{number:0width$x}").as_bytes());
        }
        self
    }

    /// It is 0 if the id has none.
    pub fn term(self) -> u64 {
        self.number_at(StreamId::TERM).unwrap_or(0)
    }

    pub(super) fn start_offset(self) -> u64 {
        self.number_at(StreamId::START_OFFSET).unwrap_or(0)
    }

    fn number_at(self, place: Range<usize>) -> Option<u64> {
        let text = str::from_utf8(&self.0).ok().filter(|text| text.starts_with(StreamId::MARK))?;
        u64::from_str_radix(&text[place], 16).ok()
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

impl Point {
    /// Where a snapshot was cut.
    pub fn of(loaded: &Loaded) -> Option<Point> {
        let id = StreamId::parse(loaded.aux("repl-id")?)?;
        Some(Point { id, offset: integer::parse(loaded.aux("repl-offset")?)?.try_into().ok()? })
    }

    /// Whether it is in the same stream as `other`, and no earlier.
    pub fn covers(self, other: Point) -> bool {
        self.id == other.id && self.offset >= other.offset
    }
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
        Some(Bookmark { point: Point::of(loaded)?, db: stream_db(loaded, config)? })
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
        if !self.now.covers(point) && !self.branch.is_some_and(|branch| branch.covers(point)) {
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
