//! Rows of cells, in each of which an item has one. Count-min sketches and top-k sketches keep their counters so.

use super::pages::Pages;
use super::{ANY_ROOM, Refusal, Room, claim};
use crate::fiber;
use crate::memory::Burst;
use crate::types::custom::Source;
use crate::types::murmur;

const MAX_BYTES: u64 = 4 << 30;

/// So many rows are hashed at once.
const LANES: usize = 4;

/// Its cells have `N` bytes.
#[derive(Clone)]
pub struct Grid<const N: usize> {
    pub width: u32,
    pub depth: u32,
    pub cells: Pages,
}

impl<const N: usize> Grid<N> {
    /// Neither `width` nor `depth` is zero.
    pub fn new(width: u64, depth: u64, room: Room) -> Result<Grid<N>, Refusal> {
        let bytes = width.saturating_mul(depth).saturating_mul(N as u64);
        claim(bytes, MAX_BYTES, room)?;
        Ok(Grid { width: width as u32, depth: depth as u32, cells: Pages::zeroed(bytes as usize) })
    }

    pub fn load(width: u64, depth: u64, source: &mut dyn Source) -> Option<Grid<N>> {
        let mut grid = Grid::new(width, depth, ANY_ROOM).ok()?;
        let bytes = source.bytes().filter(|bytes| !bytes.is_empty() && bytes.len() == grid.cells.len())?;
        grid.cells.write(0, &bytes);
        Some(grid)
    }

    pub fn prefetch(&self, item: &[u8], burst: &mut Burst) {
        self.places_without_pause(item).take(2 * LANES).for_each(|place| self.cells.prefetch(place * N, burst));
    }

    /// The index of the item's cell in each row. A row's number is the seed of its hash.
    #[inline]
    pub fn places<'a>(&self, item: &'a [u8]) -> impl Iterator<Item = usize> + use<'a, N> {
        self.places_without_pause(item).inspect(|_| fiber::step_over(item.len() / LANES))
    }

    #[inline]
    fn places_without_pause<'a>(&self, item: &'a [u8]) -> impl Iterator<Item = usize> + use<'a, N> {
        let width = self.width;
        let mut hashes = [0; LANES];
        (0..self.depth).map(move |row| {
            let lane = row as usize % LANES;
            if lane == 0 {
                hashes = murmur::hashes_32(item, std::array::from_fn(|lane| row + lane as u32));
            }
            (row * width + hashes[lane] % width) as usize
        })
    }
}
