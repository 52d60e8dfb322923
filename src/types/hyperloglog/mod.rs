//! HyperLogLogs, which count distinct elements in little room. Each is a string, byte for byte Redis's.
//!
//! ```text
//! ["HYLL"][encoding: u8][unused: 3 bytes][cached count: u64, stale if its top bit is set][registers]
//! ```
//!
//! An element's hash picks one of 16,384 registers, which keeps the highest *rank* that it has seen: one
//! more than the trailing zeros in the rest of the hash. Clients can write any bytes to a string, so
//! nothing here trusts them.

mod dense;
mod estimate;
mod sparse;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub use sparse::Run;

use super::string::{MAX_PACKED, Text};
use super::{Cell, Holder, StoredMut};

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
const RANK_BITS: u32 = u64::BITS - INDEX_BITS;

const MAGIC: &[u8; 4] = b"HYLL";
const ENCODING_AT: usize = 4;
const CACHE_AT: usize = 8;
const HEADER_BYTES: usize = 16;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const STALE: u8 = 0x80;

/// Why a string cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Its header or length is not a HyperLogLog's.
    Foreign,
    /// Its runs do not add up to the number of registers.
    Corrupt,
}

/// The register that an element belongs to, and its rank.
#[inline]
fn observe(element: &[u8]) -> (usize, u8) {
    const SEED: u64 = 0xadc8_3b19;
    let hash = super::murmur::hash_64(element, SEED);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() as u8 + 1)
}

/// Registers of a byte each, in which several HyperLogLogs are united.
pub struct Union {
    ranks: [u8; REGISTERS],
    has_dense_part: bool,
}

impl Default for Union {
    fn default() -> Union {
        Union { ranks: [0; REGISTERS], has_dense_part: false }
    }
}

impl Union {
    pub fn absorb(&mut self, part: &HyperLogLog<impl Holder>) -> Result<(), Fault> {
        let body = part.body();
        if let Some(body) = part.dense_body(&body) {
            self.has_dense_part = true;
            dense::merge_into(&mut self.ranks, body);
            return Ok(());
        }
        sparse::for_each_run(&body, |registers, rank| {
            if rank > 0 {
                self.ranks[registers].iter_mut().for_each(|highest| *highest = rank.max(*highest));
            }
        })
    }

    pub fn ranks(&self) -> &[u8] {
        &self.ranks
    }

    pub fn count(&self) -> u64 {
        estimate::from_ranks(&self.ranks)
    }
}

/// A string whose header has been checked.
pub struct HyperLogLog<C> {
    text: Text<C>,
    header: [u8; HEADER_BYTES],
}

impl<C: Holder> HyperLogLog<C> {
    #[inline]
    pub fn open(text: Text<C>) -> Result<HyperLogLog<C>, Fault> {
        let len = text.len();
        let header: [u8; HEADER_BYTES] = (*text.range(0..len.min(HEADER_BYTES))).try_into().or(Err(Fault::Foreign))?;
        let sound =
            header[ENCODING_AT] == SPARSE || (header[ENCODING_AT] == DENSE && len == HEADER_BYTES + dense::BYTES);
        if sound && header.starts_with(MAGIC) { Ok(HyperLogLog { text, header }) } else { Err(Fault::Foreign) }
    }

    pub fn into_text(self) -> Text<C> {
        self.text
    }

    pub fn is_dense(&self) -> bool {
        self.header[ENCODING_AT] == DENSE
    }

    /// The registers' bytes, or as many of them as prove that there are too many.
    fn body(&self) -> Cow<'_, [u8]> {
        self.text.range(HEADER_BYTES..self.text.len().min(HEADER_BYTES + sparse::MAX_BYTES + 1))
    }

    fn dense_body<'a>(&self, body: &'a [u8]) -> Option<&'a dense::Body> {
        body.try_into().ok().filter(|_| self.is_dense())
    }

    /// The count that was last stored, unless a register has changed since.
    pub fn cached_count(&self) -> Option<u64> {
        let cache = self.header.last_chunk().expect("the cache ends the header");
        (cache[7] & STALE == 0).then(|| u64::from_le_bytes(*cache))
    }

    /// Estimates the count afresh.
    pub fn count(&self) -> Result<u64, Fault> {
        if self.is_dense() {
            return Ok(self.unpacked()?.count());
        }
        let mut histogram = [0; 64];
        sparse::for_each_run(&self.body(), |registers, rank| histogram[usize::from(rank)] += registers.len() as u32)?;
        Ok(estimate::from_histogram(&histogram))
    }

    pub fn unpacked(&self) -> Result<Union, Fault> {
        let mut union = Union::default();
        union.absorb(self)?;
        Ok(union)
    }

    /// The runs of a sparse HyperLogLog.
    pub fn runs(&self) -> Option<Vec<Run>> {
        (!self.is_dense()).then(|| sparse::runs(&self.body()).collect())
    }
}

impl<C: Cell> HyperLogLog<C> {
    /// Replaces a string with a HyperLogLog that has seen nothing.
    pub fn create(mut text: Text<C>) -> HyperLogLog<C> {
        let mut header = [0; HEADER_BYTES];
        header[..MAGIC.len()].copy_from_slice(MAGIC);
        header[ENCODING_AT] = SPARSE;
        text.set(&header);
        text.append(&sparse::EMPTY);
        let mut empty = HyperLogLog { text, header };
        empty.outdate_cache();
        empty
    }

    fn outdate_cache(&mut self) {
        self.header[HEADER_BYTES - 1] |= STALE;
        self.text.write_at(0, &self.header);
    }

    pub fn cache_count(&mut self, count: u64) {
        self.header[CACHE_AT..].copy_from_slice(&count.to_le_bytes());
        self.text.write_at(0, &self.header);
    }

    /// Adds an element, and returns whether a register rose. `sparse_max_bytes` is `hll-sparse-max-bytes`.
    pub fn add(&mut self, element: &[u8], sparse_max_bytes: usize) -> Result<bool, Fault> {
        let (register, rank) = observe(element);
        let rose = self.raise(register, rank, sparse_max_bytes, &mut sparse::Bookmark::default())?;
        if rose {
            self.outdate_cache();
        }
        Ok(rose)
    }

    /// As [`HyperLogLog::add`], for several elements. If it fails, it has changed nothing.
    pub fn add_all<'a>(
        &mut self,
        mut elements: impl ExactSizeIterator<Item = &'a [u8]>,
        sparse_max_bytes: usize,
    ) -> Result<bool, Fault> {
        if elements.len() > 1 && !self.is_dense() {
            sparse::for_each_run(&self.body(), |_, _| {})?;
        }
        elements.try_fold(false, |rose, element| Ok(self.add(element, sparse_max_bytes)? || rose))
    }

    /// Takes on the registers of a union that it is a part of.
    pub fn adopt(&mut self, union: &Union, sparse_max_bytes: usize) -> Result<(), Fault> {
        let mut bookmark = sparse::Bookmark::default();
        for (register, &rank) in union.ranks.iter().enumerate().filter(|(_, rank)| **rank > 0) {
            if union.has_dense_part || self.is_dense() {
                break;
            }
            self.raise(register, rank, sparse_max_bytes, &mut bookmark)?;
        }
        if union.has_dense_part || self.is_dense() {
            self.store_dense(union);
        }
        self.outdate_cache();
        Ok(())
    }

    #[cold]
    pub fn make_dense(&mut self) -> Result<(), Fault> {
        self.store_dense(&self.unpacked()?);
        Ok(())
    }

    fn store_dense(&mut self, union: &Union) {
        self.header[ENCODING_AT] = DENSE;
        let mut bytes = [0; HEADER_BYTES + dense::BYTES];
        bytes[..HEADER_BYTES].copy_from_slice(&self.header);
        dense::pack(&union.ranks, bytes.last_chunk_mut().expect("the body ends the string"));
        // Registers are raised in place, so they stay packed even where a string of their size would not.
        self.text.set_packed(&bytes);
    }

    fn raise(
        &mut self,
        register: usize,
        rank: u8,
        max_bytes: usize,
        bookmark: &mut sparse::Bookmark,
    ) -> Result<bool, Fault> {
        if !self.is_dense() {
            if let Some(bytes) = self.text.packed().filter(|_| rank <= sparse::MAX_RANK) {
                let Some(edit) = sparse::raise(&bytes[HEADER_BYTES..], register, rank, bookmark)? else {
                    return Ok(false);
                };
                if edit.growth_bytes == 0 || bytes.len() + edit.growth_bytes <= max_bytes.min(MAX_PACKED) {
                    let span = HEADER_BYTES + edit.span.start..HEADER_BYTES + edit.span.end;
                    self.text.splice(span, edit.bytes.len()).copy_from_slice(&edit.bytes);
                    return Ok(true);
                }
            }
            self.make_dense()?;
        }
        if self.text.packed().is_none() {
            self.make_dense()?;
        }
        let StoredMut::Packed(bytes) = self.text.stored_mut() else { unreachable!("a dense string was packed above") };
        Ok(dense::raise(bytes.last_chunk_mut().expect("the body ends the string"), register, rank))
    }
}

/// Checks that the two encodings agree, and that their estimate is close.
pub fn self_test(elements: u32) -> Result<(), &'static str> {
    let [mut sparse, mut dense] = [(); 2].map(|()| HyperLogLog::create(Text(super::Value::default())));
    let first = fastrand::u64(..u64::MAX / 2);
    for added in 1..=elements {
        let element = (first + u64::from(added)).to_le_bytes();
        if sparse.add(&element, 3000) != dense.add(&element, 0) {
            return Err("the sparse and dense encodings disagree on a register");
        }
        if added.is_power_of_two() {
            let count = dense.count().or(Err("a fresh HyperLogLog is corrupt"))?;
            if sparse.count() != Ok(count) {
                return Err("the sparse and dense encodings disagree on a count");
            }
            // The standard error is 0.81%, and a small count is off by one for each collision.
            if count.abs_diff(added.into()) > u64::from(added) / 20 + 4 {
                return Err("an estimate is more than six standard errors off");
            }
        }
    }
    Ok(())
}
