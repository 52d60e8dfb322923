//! Merging t-digests (Dunning and Ertl, 2019), which estimate quantiles.
//!
//! Observations pile up, and are merged into the [`Centroids`] when the pile is full. A read needs them merged too, and the
//! estimates that follow depend a little on when each merge was. But a read cannot change a value, which others may share
//! and a replica has too. So it works on a merged *view*, and leaves that with a note that it has read. The next write
//! [settles](TDigest::settle) the matter: it keeps the view, and has its caller tell the replicas to merge at that point too.

mod centroids;
mod sorting;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering};

use centroids::{Centroids, Point};

use super::{Refusal, Room, claim, number_in};
use crate::fiber;
use crate::types::custom::{CustomType, Format, Sink, Source};
use crate::types::shared::Shared;

const MAX_COMPRESSION: u64 = 100_000;
const MAX_WEIGHT: f64 = i64::MAX as f64;
const CHUNK_POINTS: usize = 255;

/// On whose behalf a digest is used.
#[derive(Clone, Copy)]
pub enum Reader {
    Client = 1,
    /// A master's stream or an AOF, whose digests merge only where that says so.
    Applier = 2,
}

/// The highest [`Reader`] since the last write, or zero.
#[derive(Default)]
struct ReadMark(AtomicU8);

impl ReadMark {
    fn raise(&self, reader: Reader) {
        if !self.reaches(reader) {
            self.0.fetch_max(reader as u8, Ordering::Relaxed);
        }
    }

    fn reaches(&self, reader: Reader) -> bool {
        self.0.load(Ordering::Relaxed) >= reader as u8
    }
}

/// A snapshot saves its clone merged, so taking one counts as a read. Else whoever loads it would merge at another point.
impl Clone for ReadMark {
    fn clone(&self) -> ReadMark {
        self.raise(Reader::Client);
        ReadMark(self.0.load(Ordering::Relaxed).into())
    }
}

/// The points that are not merged yet.
#[derive(Clone, Default)]
struct Pile {
    full_chunks: Vec<Shared<[Point]>>,
    last_chunk: Vec<Point>,
    weight: f64,
}

impl Pile {
    fn len(&self) -> usize {
        self.full_chunks.len() * CHUNK_POINTS + self.last_chunk.len()
    }

    #[inline]
    fn push(&mut self, point: Point) {
        if self.last_chunk.len() == CHUNK_POINTS {
            self.full_chunks.push(self.last_chunk[..].into());
            self.last_chunk.clear();
        }
        self.last_chunk.push(point);
        self.weight += point.weight;
    }
}

#[derive(Clone)]
pub struct TDigest {
    compression: u32,
    /// Its bounds cover the pile too.
    merged: Centroids,
    pile: Pile,
    merges: u64,
    view: OnceLock<Centroids>,
    mark: ReadMark,
}

impl TDigest {
    /// `compression` is not zero.
    pub fn new(compression: u64, room: Room) -> Result<TDigest, Refusal> {
        if compression > MAX_COMPRESSION {
            return Err(Refusal::TooBig);
        }
        let digest = TDigest::empty(compression as u32);
        claim(digest.size_bytes(), u64::MAX, room).map(|()| digest)
    }

    fn empty(compression: u32) -> TDigest {
        let merged = Centroids::new(&[], f64::MAX, f64::MIN);
        TDigest {
            compression,
            merged,
            pile: Pile::default(),
            merges: 0,
            view: OnceLock::new(),
            mark: ReadMark::default(),
        }
    }

    pub fn reset(&mut self) {
        *self = TDigest::empty(self.compression);
    }

    pub fn compression(&self) -> u32 {
        self.compression
    }

    /// The most centroids and points that it holds.
    fn capacity(&self) -> usize {
        6 * self.compression as usize + 10
    }

    /// What it takes when it is full, as Redis reckons that.
    fn size_bytes(&self) -> u64 {
        8 + (self.capacity() * size_of::<Point>()) as u64
    }

    /// How many observations there were.
    pub fn weight(&self) -> f64 {
        self.merged.weight() + self.pile.weight
    }

    /// The least and the greatest observation.
    pub fn bounds(&self) -> Option<(f64, f64)> {
        (self.weight() > 0.0).then(|| self.merged.bounds())
    }

    /// Whether there is anything to merge. One observation alone stays on the pile.
    fn can_merge(&self) -> bool {
        self.pile.weight > 0.0 && self.weight() > 1.0
    }

    /// All the observations, merged.
    #[inline]
    pub fn read(&self, reader: Reader) -> &Centroids {
        self.mark.raise(reader);
        if self.pile.weight == 0.0 {
            return &self.merged;
        }
        self.view.get().unwrap_or_else(|| {
            // This may pause, which it must not do under the cell's lock.
            let view = self.merged_with_pile();
            self.view.get_or_init(|| view)
        })
    }

    fn merged_with_pile(&self) -> Centroids {
        let mut points = Vec::with_capacity(self.merged.points().len() + self.pile.len());
        points.extend(self.merged.points());
        for chunk in self.pile.full_chunks.iter().map(|chunk| &chunk[..]).chain([&self.pile.last_chunk[..]]) {
            fiber::step_over(size_of_val(chunk));
            points.extend_from_slice(chunk);
        }
        Centroids::compress(&mut points, self.weight(), self.compression);
        // Beyond a weight of 2⁵³, rounding can keep the last points from joining. No file may hold more than the capacity.
        while points.len() >= self.capacity() - 1 {
            Centroids::halve(&mut points);
        }
        Centroids::new(&points, self.merged.min, self.merged.max)
    }

    fn merge_pile(&mut self) {
        if self.can_merge() {
            self.merged = self.view.take().unwrap_or_else(|| self.merged_with_pile());
            self.pile.full_chunks.clear();
            self.pile.last_chunk.clear();
            self.pile.weight = 0.0;
            self.merges = self.merges.wrapping_add(1);
        }
    }

    /// Comes before a write. Merges the pile if a read that counts for `writer` has seen it merged, and says whether it did.
    #[inline]
    pub fn settle(&mut self, writer: Reader) -> bool {
        let is_due = std::mem::take(&mut self.mark).reaches(writer) && self.can_merge();
        if is_due {
            self.merge_pile();
        }
        is_due
    }

    /// Whether it can count so many more observations.
    pub fn can_take(&self, count: f64) -> bool {
        self.weight() + count <= MAX_WEIGHT
    }

    #[inline]
    pub fn add(&mut self, value: f64) {
        self.add_point(Point { mean: value, weight: 1.0 });
    }

    #[inline]
    fn add_point(&mut self, point: Point) {
        fiber::step();
        if self.merged.points().len() + self.pile.len() >= self.capacity() - 1 {
            self.merge_pile();
        }
        self.view.take();
        if point.mean < self.merged.min {
            self.merged.min = point.mean;
        }
        if point.mean > self.merged.max {
            self.merged.max = point.mean;
        }
        self.pile.push(point);
    }

    /// Adds the observations of another digest.
    pub fn absorb(&mut self, other: &Centroids) {
        self.merge_pile();
        other.points().for_each(|point| self.add_point(point));
    }

    /// Its figures, by the names that `TDIGEST.INFO` has for them. What a read has merged counts as merged.
    pub fn figures(&self) -> [(&'static str, u64); 9] {
        let (merged, piled_points, piled_weight, merges) = match self.mark.reaches(Reader::Client) && self.can_merge() {
            true => (self.read(Reader::Client), 0, 0.0, self.merges.wrapping_add(1)),
            false => (&self.merged, self.pile.len(), self.pile.weight, self.merges),
        };
        [
            ("Compression", self.compression.into()),
            ("Capacity", self.capacity() as u64),
            ("Merged nodes", merged.points().len() as u64),
            ("Unmerged nodes", piled_points as u64),
            ("Merged weight", merged.weight() as u64),
            ("Unmerged weight", piled_weight as u64),
            ("Observations", self.weight() as u64),
            ("Total compressions", merges),
            ("Memory usage", self.size_bytes()),
        ]
    }
}

crate::custom_type!(TDigest);

impl CustomType for TDigest {
    const NAME: &'static str = "TDIS-TYPE";
    const FORMATS: &'static [Format] = &[Format::new(b"TDIS-TYPE", 0)];

    fn memory(&self) -> usize {
        let piled_points = self.pile.full_chunks.len() * CHUNK_POINTS + self.pile.last_chunk.capacity();
        self.merged.memory() + piled_points * size_of::<Point>() + self.view.get().map_or(0, Centroids::memory)
    }

    /// The format counts the points on the pile and their weight, but has no place for them.
    async fn save(&self, sink: &mut dyn Sink) {
        let merged = self.read(Reader::Client);
        for number in [self.compression.into(), merged.min, merged.max] {
            sink.double(number);
        }
        let merges = self.merges.wrapping_add(self.can_merge().into());
        for number in [self.capacity() as u64, merged.points().len() as u64, 0, merges] {
            sink.number(number);
        }
        sink.double(merged.weight());
        sink.double(0.0);
        for number in merged.points().map(|point| point.mean).chain(merged.points().map(|point| point.weight)) {
            sink.double(number);
            sink.breathe().await;
        }
    }

    fn load(_format: Format, source: &mut dyn Source) -> Option<TDigest> {
        let compression = source.double().filter(|number| (1.0..=MAX_COMPRESSION as f64).contains(number))?;
        let mut digest = TDigest::empty(compression as u32);
        let (min, max, _capacity) = (source.double()?, source.double()?, source.number()?);
        let (count, piled_points) = (number_in(source, ..=digest.capacity() as u64)?, source.number()?);
        digest.merges = source.number()?;
        let _weights = (source.double()?, source.double()?);
        let mut points = Vec::new();
        for _ in fiber::stepping(0..count) {
            points.push(Point { mean: source.double()?, weight: 1.0 });
        }
        for point in fiber::stepping(points.iter_mut()) {
            point.weight = source.double().filter(|&weight| weight >= 1.0 && weight.fract() == 0.0)?;
        }
        digest.merged = Centroids::new(&points, min, max);
        // Redis leaves a sole observation out, but the bounds tell what it was.
        if count == 0 && piled_points == 1 {
            digest.add(min);
        }
        // Sums of weights near the limit are rounded.
        (digest.weight() <= 2.0 * MAX_WEIGHT).then_some(digest)
    }

    fn unshare_chunks(&mut self) {
        self.view.take();
        self.merged.unshare();
        for chunk in &mut self.pile.full_chunks {
            fiber::step_over(size_of_val(&chunk[..]));
            crate::types::shared::unshare(chunk);
        }
    }

    fn dismantle(&mut self) -> bool {
        let chunks = &mut self.pile.full_chunks;
        chunks.truncate(chunks.len().saturating_sub(512));
        chunks.is_empty()
    }
}
