//! The sparse encoding: runs of equal registers.
//!
//! ```text
//! 00llllll            l + 1 zeros
//! 01llllll llllllll   l + 1 zeros
//! 1rrrrrll            l + 1 registers of rank r + 1
//! ```
//!
//! The same registers can be spelled in several ways. To give Redis's bytes, an edit splits and joins
//! just the runs that Redis does.

use std::ops::Range;

use smallvec::SmallVec;

use super::{Fault, REGISTERS};

pub const MAX_RANK: u8 = 32;
/// The longest valid body: two bytes for each zero.
pub const MAX_BYTES: usize = 2 * REGISTERS;
pub const EMPTY: [u8; 2] = [0x7f, 0xff];
const MAX_SHORT_ZEROS: usize = 64;
const MAX_RANKED_LEN: usize = 4;
/// After an edit, this many runs or joins are tried, from the run before it on.
const JOIN_ATTEMPTS: usize = 5;

/// Neighbouring registers of one rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub rank: u8,
    pub len: usize,
    /// Whether it takes two bytes.
    pub wide: bool,
}

impl Run {
    fn new(rank: u8, len: usize) -> Run {
        Run { rank, len, wide: len > MAX_SHORT_ZEROS }
    }

    #[inline]
    fn decode(bytes: &[u8]) -> Option<Run> {
        match *bytes {
            [byte @ 0x80..=0xff, ..] => {
                Some(Run { rank: (byte >> 2 & 0x1f) + 1, len: usize::from(byte & 3) + 1, wide: false })
            }
            [byte @ ..0x40, ..] => Some(Run { rank: 0, len: usize::from(byte) + 1, wide: false }),
            [high, low, ..] => {
                Some(Run { rank: 0, len: usize::from(u16::from_be_bytes([high & 0x3f, low])) + 1, wide: true })
            }
            _ => None,
        }
    }

    fn encode(self) -> impl Iterator<Item = u8> {
        let [high, low] = (self.len as u16 - 1).to_be_bytes();
        let last = if self.rank == 0 { low } else { 0x80 | (self.rank - 1) << 2 | low };
        self.wide.then_some(0x40 | high).into_iter().chain([last])
    }

    fn bytes(self) -> usize {
        1 + usize::from(self.wide)
    }
}

pub fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || Run::decode(body).inspect(|run| body = &body[run.bytes()..]))
}

/// Visits each run's registers and rank, and fails unless the body spells each register once.
pub fn for_each_run(body: &[u8], mut visit: impl FnMut(Range<usize>, u8)) -> Result<(), Fault> {
    let mut next = Bookmark::default();
    while next.register < REGISTERS {
        let run = Run::decode(&body[next.offset..])
            .filter(|run| next.register + run.len <= REGISTERS)
            .ok_or(Fault::Corrupt)?;
        visit(next.register..next.register + run.len, run.rank);
        next = next.after(run);
    }
    if next.offset == body.len() { Ok(()) } else { Err(Fault::Corrupt) }
}

/// The start of a run. It lets edits to rising registers take one pass between them.
#[derive(Clone, Copy, Default)]
pub struct Bookmark {
    offset: usize,
    register: usize,
}

impl Bookmark {
    fn after(self, run: Run) -> Bookmark {
        Bookmark { offset: self.offset + run.bytes(), register: self.register + run.len }
    }

    /// Skips one-byte runs, eight at a time, as long as they end before `register`.
    #[inline]
    fn skip_towards(mut self, body: &[u8], register: usize) -> Bookmark {
        const EACH: u64 = u64::MAX / 0xff;
        while let Some(bytes) = body[self.offset..].first_chunk() {
            let word = u64::from_le_bytes(*bytes);
            let ranked = word >> 7 & EACH;
            if word >> 6 & EACH & !ranked != 0 {
                break;
            }
            // Each byte's length less one. They sum in pairs first, because eight could overflow a byte.
            let lens = word & ((0x3f * EACH) ^ (0x3c * ranked));
            let pairs = (lens + (lens >> 8)) & (u64::MAX / 0x101);
            let len = (pairs.wrapping_mul(u64::MAX / 0xffff) >> 48) as usize + 8;
            if self.register + len > register {
                break;
            }
            self = Bookmark { offset: self.offset + 8, register: self.register + len };
        }
        self
    }
}

/// New bytes for part of a body.
pub struct Edit {
    pub span: Range<usize>,
    pub bytes: SmallVec<[u8; 24]>,
    /// How much longer the body is before any runs are joined, which is what Redis holds against its limit.
    pub growth_bytes: usize,
}

/// The run that holds a register.
struct Found {
    run: Run,
    start: Bookmark,
    previous: Option<Run>,
}

fn find(body: &[u8], register: usize, mut start: Bookmark) -> Result<Found, Fault> {
    let mut previous = None;
    loop {
        let skipped = start.skip_towards(body, register);
        if skipped.offset > start.offset {
            previous = Run::decode(&body[skipped.offset - 1..]);
            start = skipped;
        }
        // Eight single steps get past whatever stopped the skipping.
        for _ in 0..8 {
            let run = Run::decode(&body[start.offset..]).ok_or(Fault::Corrupt)?;
            if register < start.register + run.len {
                return Ok(Found { run, start, previous });
            }
            previous = Some(run);
            start = start.after(run);
        }
    }
}

/// Plans to set a register to `rank`, unless it is that high already. `bookmark` must not be past the
/// register, and is left at a run that starts there or before, and that the edit does not move.
pub fn raise(body: &[u8], register: usize, rank: u8, bookmark: &mut Bookmark) -> Result<Option<Edit>, Fault> {
    let mut found = find(body, register, *bookmark)?;
    if found.previous.is_none() && found.start.offset > 0 {
        found = find(body, register, Bookmark::default())?;
    }
    let Found { run, start, previous } = found;
    let (previous_bytes, previous_len) = previous.map_or((0, 0), |run| (run.bytes(), run.len));
    *bookmark = Bookmark { offset: start.offset - previous_bytes, register: start.register - previous_len };
    if run.rank >= rank {
        return Ok(None);
    }

    let before = register - start.register;
    let pieces = [Run::new(run.rank, before), Run::new(rank, 1), Run::new(run.rank, run.len - before - 1)];
    let pieces = pieces.into_iter().filter(|piece| piece.len > 0);
    let growth_bytes = pieces.clone().map(Run::bytes).sum::<usize>().saturating_sub(run.bytes());
    let mut window: SmallVec<[Run; 4 + JOIN_ATTEMPTS]> = previous.into_iter().chain(pieces).collect();
    let mut end = start.after(run).offset;
    window.extend(runs(&body[end..]).take(JOIN_ATTEMPTS).inspect(|run| end += run.bytes()));

    let mut at = 0;
    for _ in 0..JOIN_ATTEMPTS {
        match window.get(at..at + 2) {
            Some(&[left, right])
                if left.rank > 0 && left.rank == right.rank && left.len + right.len <= MAX_RANKED_LEN =>
            {
                window[at].len += window.remove(at + 1).len;
            }
            _ => at += 1,
        }
    }
    Ok(Some(Edit {
        span: bookmark.offset..end,
        bytes: window.into_iter().flat_map(Run::encode).collect(),
        growth_bytes,
    }))
}
