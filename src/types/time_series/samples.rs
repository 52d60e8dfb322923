//! The samples of one series in order of time: chunks, in groups, both shared with snapshots.

use std::ops::RangeInclusive;

use super::chunk::{self, Chunk};
use super::{Sample, Settings};
use crate::fiber;
use crate::types::{Shared, unshare_fields};

const GROUP_CHUNKS: usize = if cfg!(test) { 4 } else { 256 };

/// Never empty.
type Group = Shared<Vec<Shared<Chunk>>>;

/// A group's index, and a chunk's within it.
type Place = (usize, usize);

#[derive(Clone, Default)]
pub struct Samples {
    groups: Vec<Group>,
}

impl Samples {
    pub fn chunks(&self) -> impl DoubleEndedIterator<Item = &Chunk> {
        self.groups.iter().flat_map(|group| group.iter().map(|chunk| &**chunk))
    }

    pub fn last(&self) -> Option<Sample> {
        Some(self.groups.last()?.last()?.last)
    }

    /// The first chunk that ends at `time_ms` or later.
    pub fn chunk_from(&self, time_ms: u64) -> Option<&Chunk> {
        self.locate(time_ms).map(|(group, index)| &*self.groups[group][index])
    }

    fn locate(&self, time_ms: u64) -> Option<Place> {
        let ends_before = |chunk: &Shared<Chunk>| chunk.last.time_ms < time_ms;
        let group = self.groups.partition_point(|group| group.last().is_some_and(ends_before));
        Some((group, self.groups.get(group)?.partition_point(ends_before)))
    }

    /// The chunks that may hold samples of `span`.
    fn chunks_in(&self, span: &RangeInclusive<u64>) -> impl DoubleEndedIterator<Item = &Chunk> + use<'_> {
        let from_ms = *span.start();
        let to_ms = *span.end();
        let first = self.locate(from_ms).map_or(self.groups.len(), |(group, _)| group);
        let groups = &self.groups[first..];
        let groups = &groups[..groups.partition_point(|group| group[0].first_ms() <= to_ms)];
        groups.iter().flat_map(move |group| {
            let chunks = &group[group.partition_point(|chunk| chunk.last.time_ms < from_ms)..];
            chunks[..chunks.partition_point(|chunk| chunk.first_ms() <= to_ms)].iter().map(|chunk| &**chunk)
        })
    }

    pub fn range(&self, span: RangeInclusive<u64>) -> impl DoubleEndedIterator<Item = Sample> + use<'_> {
        let chunks = self.chunks_in(&span).inspect(|chunk| fiber::steps(chunk.sample_count()));
        chunks.flat_map(Chunk::samples).filter(move |sample| span.contains(&sample.time_ms))
    }

    /// The samples in the chunks that a read of `span` decodes, counted no further than `limit`.
    pub fn count_roughly(&self, span: RangeInclusive<u64>, limit: usize) -> usize {
        let mut chunks = self.chunks_in(&span);
        let mut count = 0;
        while count < limit
            && let Some(chunk) = chunks.next()
        {
            count += chunk.sample_count();
        }
        count
    }

    pub fn count(&self, span: RangeInclusive<u64>) -> usize {
        let count_in = |chunk: &Chunk| match covers(&span, chunk) {
            true => chunk.sample_count(),
            false => chunk.samples().iter().filter(|sample| span.contains(&sample.time_ms)).count(),
        };
        self.chunks_in(&span).map(count_in).sum()
    }

    /// Stores a sample. If there is one at its time already, `resolve` turns that value into the one to keep.
    pub fn upsert<E>(
        &mut self,
        sample: Sample,
        settings: &Settings,
        resolve: impl FnOnce(f64) -> Result<f64, E>,
    ) -> Result<(), E> {
        let Some(place) = self.locate(sample.time_ms) else {
            self.append(sample, settings);
            return Ok(());
        };
        let chunk = &self.groups[place.0][place.1];
        if chunk.last.time_ms == sample.time_ms {
            let value = resolve(chunk.last.value)?;
            self.chunk_mut(place).last.value = value;
            return Ok(());
        }
        let mut samples = chunk.samples();
        match samples.binary_search_by_key(&sample.time_ms, |sample| sample.time_ms) {
            Ok(index) => samples[index].value = resolve(samples[index].value)?,
            Err(index) => samples.insert(index, sample),
        }
        let (low, high) = samples.split_at(if is_full(chunk, settings.chunk_bytes) { samples.len() / 2 } else { 0 });
        self.replace(place, [low, high].into_iter().filter_map(|samples| Chunk::of(samples, settings.is_compressed)));
        Ok(())
    }

    fn append(&mut self, sample: Sample, settings: &Settings) {
        if let Some(chunk) = self.groups.last_mut().and_then(|group| Shared::make_mut(group).last_mut()) {
            let chunk = Shared::make_mut(chunk);
            if !is_full(chunk, settings.chunk_bytes) {
                return chunk.push(sample);
            }
            chunk.seal();
        }
        self.push_chunk(Chunk::new(sample, settings.is_compressed));
    }

    /// Appends a chunk that is later than every other.
    pub fn push_chunk(&mut self, chunk: Chunk) {
        match self.groups.last_mut().filter(|group| group.len() < GROUP_CHUNKS) {
            Some(group) => Shared::make_mut(group).push(Shared::new(chunk)),
            None => self.groups.push(Shared::new(vec![Shared::new(chunk)])),
        }
    }

    fn chunk_mut(&mut self, (group, index): Place) -> &mut Chunk {
        Shared::make_mut(&mut Shared::make_mut(&mut self.groups[group])[index])
    }

    fn replace(&mut self, (group, index): Place, with: impl IntoIterator<Item = Chunk>) {
        let chunks = Shared::make_mut(&mut self.groups[group]);
        chunks.splice(index..=index, with.into_iter().map(Shared::new));
        if chunks.is_empty() {
            self.groups.remove(group);
        } else if chunks.len() > GROUP_CHUNKS {
            let upper = chunks.split_off(GROUP_CHUNKS / 2);
            self.groups.insert(group + 1, Shared::new(upper));
        }
    }

    /// Removes the samples of `span`, and returns how many there were.
    pub fn remove(&mut self, span: RangeInclusive<u64>) -> usize {
        let mut removed = 0;
        let mut from_ms = *span.start();
        while let Some(place) = self.locate(from_ms) {
            let chunk = &self.groups[place.0][place.1];
            if chunk.first_ms() > *span.end() {
                break;
            }
            fiber::step();
            let mut kept = if covers(&span, chunk) { Vec::new() } else { chunk.samples() };
            kept.retain(|sample| !span.contains(&sample.time_ms));
            removed += chunk.sample_count() - kept.len();
            from_ms = chunk.last.time_ms + 1;
            self.replace(place, Chunk::of(&kept, chunk.is_compressed()));
        }
        removed
    }

    /// Frees a few of the chunks that end before `time_ms`: more than one write can add, and few enough to be quick.
    pub fn trim(&mut self, time_ms: u64) {
        for _ in 0..16 {
            if self.groups.first().is_none_or(|group| group[0].last.time_ms >= time_ms) {
                break;
            }
            self.replace((0, 0), None);
        }
    }

    /// An estimate from a few chunks of each of a few groups, and exact for a short series.
    pub fn memory(&self) -> usize {
        fn extrapolate<T>(items: &[T], size: impl Fn(&T) -> usize) -> usize {
            let Some((last, rest)) = items.split_last() else { return 0 };
            let picked = rest.iter().step_by(rest.len() / 8 + 1);
            let count = picked.len().max(1);
            size(last) + picked.map(size).sum::<usize>() * rest.len() / count
        }
        let pointer = 2 * size_of::<usize>();
        extrapolate(&self.groups, |group| 3 * pointer + extrapolate(group, |chunk| pointer + chunk.memory()))
    }

    /// Frees a group, and returns whether none is left.
    pub fn dismantle(&mut self) -> bool {
        self.groups.pop();
        self.groups.is_empty()
    }
}

fn is_full(chunk: &Chunk, chunk_bytes: usize) -> bool {
    chunk.sample_count() >= chunk::MAX_SAMPLES || chunk.bytes().len() >= chunk_bytes
}

fn covers(span: &RangeInclusive<u64>, chunk: &Chunk) -> bool {
    span.contains(&chunk.first_ms()) && span.contains(&chunk.last.time_ms)
}

unshare_fields!(Chunk);
unshare_fields!(Samples: groups);
