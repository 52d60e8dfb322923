//! Count-min sketches (Cormode and Muthukrishnan, 2005).
//!
//! An item adds to one counter in each row. Other items can only raise those, so the least is the best estimate.

use super::grid::Grid;
use super::pages::{PAGE_BYTES, Pages};
use super::{Refusal, Room};
use crate::fiber;
use crate::memory::Burst;
use crate::types::Unshare;
use crate::types::custom::{CustomType, Format, Sink, Source};

const COUNTER_BYTES: usize = size_of::<u32>();

#[derive(Clone)]
pub struct CountMin {
    grid: Grid<COUNTER_BYTES>,
    /// The sum of all increments.
    total: u64,
}

impl CountMin {
    pub fn new(width: u64, depth: u64, room: Room) -> Result<CountMin, Refusal> {
        Ok(CountMin { grid: Grid::new(width, depth, room)?, total: 0 })
    }

    /// The width and the depth.
    pub fn dimensions(&self) -> (u32, u32) {
        (self.grid.width, self.grid.depth)
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    /// Returns the item's new count. Counters stop at `u32::MAX`.
    pub fn add(&mut self, item: &[u8], increment: u64) -> u32 {
        self.total = self.total.wrapping_add(increment);
        let increment = increment.try_into().unwrap_or(u32::MAX);
        let mut least = u32::MAX;
        for place in self.grid.places(item) {
            self.grid.cells.update(place, |counter| {
                let count = u32::from_le_bytes(*counter).saturating_add(increment);
                *counter = count.to_le_bytes();
                least = least.min(count);
            });
        }
        least
    }

    pub fn prefetch(&self, item: &[u8], burst: &mut Burst) {
        self.grid.prefetch(item, burst);
    }

    pub fn count(&self, item: &[u8]) -> u32 {
        self.grid.places(item).map(|place| u32::from_le_bytes(self.grid.cells.cell(place))).fold(u32::MAX, u32::min)
    }

    /// The weighted sum of sketches that have the same dimensions, unless a counter cannot hold its part of that.
    pub fn sum(terms: &[(&CountMin, i64)]) -> Option<CountMin> {
        let add_total = |sum: i64, &(sketch, weight): &(&CountMin, i64)| {
            sum.checked_add((i128::from(sketch.total) * i128::from(weight)).try_into().ok()?)
        };
        let total = terms.iter().try_fold(0, add_total)?.try_into().ok()?;
        let model = &terms.first()?.0.grid;
        let mut cells = Pages::zeroed(model.cells.len());
        for start in (0..cells.len()).step_by(PAGE_BYTES) {
            let Some(page) = sum_page(terms, start) else {
                cells.discard();
                return None;
            };
            cells.write(start, page.as_flattened());
        }
        Some(CountMin { grid: Grid { cells, ..*model }, total })
    }
}

/// The counters of the page at `start`, or none at all if no term has written it.
fn sum_page(terms: &[(&CountMin, i64)], start: usize) -> Option<Vec<[u8; COUNTER_BYTES]>> {
    let mut sums = Vec::<i64>::new();
    for (sketch, weight) in fiber::stepping(terms.iter()) {
        let Some(page) = sketch.grid.cells.written_page(start) else { continue };
        fiber::step_over(page.len());
        sums.resize(page.len() / COUNTER_BYTES, 0);
        for (sum, counter) in sums.iter_mut().zip(page.as_chunks().0) {
            *sum = sum.checked_add(weight.checked_mul(u32::from_le_bytes(*counter).into())?)?;
        }
    }
    let fits = sums.iter().all(|&sum| u32::try_from(sum).is_ok());
    fits.then(|| sums.iter().map(|&sum| (sum as u32).to_le_bytes()).collect())
}

crate::custom_type!(CountMin);

impl CustomType for CountMin {
    const NAME: &'static str = "CMSk-TYPE";
    const FORMATS: &'static [Format] = &[Format::new(b"CMSk-TYPE", 0)];

    fn memory(&self) -> usize {
        self.grid.cells.memory()
    }

    fn saved_bytes(&self) -> usize {
        self.grid.cells.len()
    }

    async fn save(&self, sink: &mut dyn Sink) {
        for number in [self.grid.width.into(), self.grid.depth.into(), self.total] {
            sink.number(number);
        }
        self.grid.cells.save(sink).await;
    }

    fn load(_format: Format, source: &mut dyn Source) -> Option<CountMin> {
        let (width, depth, total) = (source.number()?, source.number()?, source.number()?);
        Some(CountMin { grid: Grid::load(width, depth, source)?, total })
    }

    fn unshare_chunks(&mut self) {
        self.grid.cells.unshare();
    }

    fn dismantle(&mut self) -> bool {
        self.grid.cells.dismantle()
    }
}
