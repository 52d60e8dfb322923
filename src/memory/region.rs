//! A mapping that knows which of its pages are in use, and so where a huge page pays.
//!
//! A *frame* is the 2 MB that one huge page covers. The kernel takes up to milliseconds to hand one out, and fills any
//! hole in one whenever it gets round to it. So a frame is huge only if it is full, or about to be:
//!
//! - Growth that is filling a frame *announces* the next. A thread with a core to spare faults that in ahead of need.
//! - A frame that is entered unannounced, or that gives back some of its pages, is on small pages until it is full.

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use libc::{MADV_DONTNEED, MADV_HUGEPAGE, MADV_NOHUGEPAGE, MADV_POPULATE_WRITE};

pub(super) const PAGE_BYTES: usize = 64 << 10;
pub const FRAME_BYTES: usize = 2 << 20;
const FRAME_PAGES: usize = FRAME_BYTES / PAGE_BYTES;
/// The kernel counts each run of frames with the same advice as a mapping, and allows a process some 65,000.
const MAX_SCATTERED_FRAMES: usize = 16_384;
/// How much growth before its first use a frame is faulted in.
const LEAD_BYTES: usize = FRAME_BYTES - PAGE_BYTES;

/// How many frames of the process are advised to stay on small pages.
static SMALL_FRAMES: AtomicUsize = AtomicUsize::new(0);
static RESTRAINTS: AtomicUsize = AtomicUsize::new(0);
static PREFAULTER: OnceLock<Prefaulter> = OnceLock::new();

/// While one lives, no frame is announced, so all growth is on small pages at first.
///
/// It is for work that makes ordinary requests allocate fast, of which one in a few hundred would wait for a huge page.
pub struct Restraint(());

impl Restraint {
    pub fn begin() -> Restraint {
        RESTRAINTS.fetch_add(1, Relaxed);
        Restraint(())
    }
}

impl Drop for Restraint {
    fn drop(&mut self) {
        RESTRAINTS.fetch_sub(1, Relaxed);
    }
}

struct Prefaulter {
    announce: Box<dyn Fn(Prefault) + Send + Sync>,
    serves_unbound: bool,
}

/// A frame that is about to be needed.
pub struct Prefault {
    region: Arc<Region>,
    frame: usize,
}

impl Prefault {
    /// Has `announce` hear of each frame that is about to be needed. It must not block.
    /// A frame that is bound to no node lands on the node of whoever faults it in, so `serves_unbound` suits a
    /// host with one node only. Only the first call counts.
    pub fn subscribe(serves_unbound: bool, announce: impl Fn(Prefault) + Send + Sync + 'static) {
        let _ = PREFAULTER.set(Prefaulter { announce: Box::new(announce), serves_unbound });
    }

    /// Faults the frame in, unless its owner has got there first.
    pub fn fulfil(self) {
        let is_awaited = self.region.frame(self.frame).is_announced;
        if is_awaited {
            self.region.advise(self.frame, u32::MAX, MADV_POPULATE_WRITE);
        }
    }
}

/// How surely the pages of a claim will be touched, and those after them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
pub(super) enum Density {
    /// Perhaps never, as in a buffer.
    Sparse,
    /// Soon, but there is too little data for a huge page to pay.
    Modest,
    /// Soon, and a huge page will pay, but nobody should wait for one now.
    Restrained,
    Dense,
}

impl Density {
    /// Of the pages that plenty of data is about to fill.
    pub fn of_growth() -> Density {
        if RESTRAINTS.load(Relaxed) > 0 { Density::Restrained } else { Density::Dense }
    }
}

#[derive(Default)]
struct Frame {
    /// A bit for each page in use.
    claimed: u32,
    is_small: bool,
    /// It is empty, but may be resident.
    is_announced: bool,
    is_sparse: bool,
}

pub(super) struct Region {
    mapping: Range<usize>,
    /// The address of the first frame.
    start: usize,
    frames: Box<[Mutex<Frame>]>,
    huge_pages: bool,
    is_bound: bool,
    claimed_bytes: AtomicUsize,
}

impl Region {
    /// Maps zeroed frames, which cost nothing until they are touched.
    pub fn map(bytes: usize, node: Option<usize>, huge_pages: bool) -> io::Result<Arc<Region>> {
        let len = bytes + FRAME_BYTES;
        let address = map_anonymous(len)?;
        // Where the kernel refuses, the pages come from the node of the thread that first touches them.
        let is_bound = node.is_some_and(|node| numa::memory::prefer_node(address, len, node).is_ok());
        // SAFETY: the mapping is ours, and the advice changes none of its bytes.
        unsafe { libc::madvise(address.cast(), len, if huge_pages { MADV_HUGEPAGE } else { MADV_NOHUGEPAGE }) };
        let address = address.expose_provenance();
        let mapping = address..address + len;
        let start = address.next_multiple_of(FRAME_BYTES);
        let frames = std::iter::repeat_with(Mutex::default).take(bytes / FRAME_BYTES).collect();
        Ok(Arc::new(Region { mapping, start, frames, huge_pages, is_bound, claimed_bytes: AtomicUsize::new(0) }))
    }

    pub fn addresses(&self) -> Range<usize> {
        self.start..self.start + self.frames.len() * FRAME_BYTES
    }

    /// The bytes of the pages in use, apart from [`Density::Sparse`] ones.
    pub fn claimed_bytes(&self) -> usize {
        self.claimed_bytes.load(Relaxed)
    }

    /// Notes that `pages` are about to be used. This allocates nothing.
    pub fn claim(self: &Arc<Region>, pages: Range<usize>, density: Density) {
        let mut is_filling = false;
        for (index, bits) in self.divide(pages.clone()) {
            let mut frame = self.frame(index);
            if frame.claimed == 0 {
                frame.is_sparse = density == Density::Sparse;
                if !std::mem::take(&mut frame.is_announced) || frame.is_sparse {
                    self.set_small(index, &mut frame, true);
                }
            }
            let claimed = frame.claimed | bits;
            self.set_claimed(&mut frame, claimed);
            if claimed == u32::MAX && density >= Density::Restrained {
                self.set_small(index, &mut frame, false);
            }
            is_filling = claimed.trailing_ones() > bits.ilog2();
        }
        if self.huge_pages && is_filling && density == Density::Dense {
            self.announce_after(pages.end - self.start);
        }
    }

    /// Announces the next frame, if growth that has come to `offset` is near it.
    fn announce_after(self: &Arc<Region>, offset: usize) {
        let prefaulter = PREFAULTER.get().filter(|prefaulter| self.is_bound || prefaulter.serves_unbound);
        let index = offset.div_ceil(FRAME_BYTES);
        let lead_bytes = if prefaulter.is_some() { LEAD_BYTES } else { 0 };
        if index == self.frames.len() || index * FRAME_BYTES - offset > lead_bytes {
            return;
        }
        let mut frame = self.frame(index);
        if frame.claimed == 0 && !std::mem::replace(&mut frame.is_announced, true) {
            self.set_small(index, &mut frame, false);
            drop(frame);
            if let Some(prefaulter) = prefaulter {
                (prefaulter.announce)(Prefault { region: self.clone(), frame: index });
            }
        }
    }

    /// Returns `pages` to the kernel.
    ///
    /// # Safety
    /// They hold nothing, and nobody claims them meanwhile. Nor does anybody use a page that is not claimed.
    pub unsafe fn release(&self, pages: Range<usize>) {
        for (index, bits) in self.divide(pages) {
            // Most of the time goes here, where no lock is held.
            self.advise(index, bits, MADV_DONTNEED);
            let mut frame = self.frame(index);
            let claimed = frame.claimed & !bits;
            let was_huge = self.huge_pages && !frame.is_small;
            self.set_claimed(&mut frame, claimed);
            self.set_small(index, &mut frame, claimed != 0);
            if was_huge {
                self.advise(index, !claimed, MADV_DONTNEED);
            }
            drop(frame);
            if claimed == 0 && index + 1 < self.frames.len() {
                let mut next = self.frame(index + 1);
                if std::mem::take(&mut next.is_announced) {
                    self.advise(index + 1, u32::MAX, MADV_DONTNEED);
                }
            }
        }
    }

    fn frame(&self, index: usize) -> MutexGuard<'_, Frame> {
        self.frames[index].lock().expect("a panic aborts the process")
    }

    /// The frames that `pages` lie in, each with a bit for those of its pages.
    fn divide(&self, pages: Range<usize>) -> impl Iterator<Item = (usize, u32)> + use<> {
        let first = (pages.start - self.start) / PAGE_BYTES;
        let end = (pages.end - self.start).div_ceil(PAGE_BYTES);
        (first / FRAME_PAGES..end.div_ceil(FRAME_PAGES)).map(move |index| {
            let below = |page: usize| ((1u64 << page.saturating_sub(index * FRAME_PAGES).min(FRAME_PAGES)) - 1) as u32;
            (index, below(end) & !below(first))
        })
    }

    fn set_claimed(&self, frame: &mut Frame, claimed: u32) {
        let [old, new] = [frame.claimed, claimed].map(|bits| bits.count_ones() as usize * PAGE_BYTES);
        frame.claimed = claimed;
        if !frame.is_sparse {
            self.claimed_bytes.fetch_add(new.wrapping_sub(old), Relaxed);
        }
    }

    fn set_small(&self, index: usize, frame: &mut Frame, is_small: bool) {
        // To follow the frame before makes no new run.
        let follows = || index > 0 && self.frames[index - 1].try_lock().is_ok_and(|before| before.is_small == is_small);
        if self.huge_pages
            && frame.is_small != is_small
            && (SMALL_FRAMES.load(Relaxed) < MAX_SCATTERED_FRAMES || follows())
        {
            frame.is_small = is_small;
            SMALL_FRAMES.fetch_add(if is_small { 1 } else { usize::MAX }, Relaxed);
            self.advise(index, u32::MAX, if is_small { MADV_NOHUGEPAGE } else { MADV_HUGEPAGE });
        }
    }

    /// Gives the kernel advice on each run of pages in `bits`.
    fn advise(&self, index: usize, mut bits: u32, advice: libc::c_int) {
        while bits != 0 {
            let first = bits.trailing_zeros();
            let address = self.start + index * FRAME_BYTES + first as usize * PAGE_BYTES;
            let len = (bits >> first).trailing_ones() as usize * PAGE_BYTES;
            // SAFETY: the range is in our mapping, and only `release` discards: pages that hold nothing.
            unsafe { libc::madvise(std::ptr::with_exposed_provenance_mut(address), len, advice) };
            bits &= bits.wrapping_add(1 << first);
        }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        SMALL_FRAMES.fetch_sub((0..self.frames.len()).filter(|&index| self.frame(index).is_small).count(), Relaxed);
        // SAFETY: the mapping is ours, and its pages were only handed out for as long as we live.
        unsafe { libc::munmap(std::ptr::with_exposed_provenance_mut(self.mapping.start), self.mapping.len()) };
    }
}

pub(super) fn map_anonymous(len: usize) -> io::Result<*mut u8> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: a new anonymous mapping overlaps nothing.
    let mapping = unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags | libc::MAP_NORESERVE, -1, 0) };
    if mapping == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(mapping.cast()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(region: &Region, number: usize) -> Range<usize> {
        region.start + number * PAGE_BYTES..region.start + (number + 1) * PAGE_BYTES
    }

    fn is_resident(page: Range<usize>) -> bool {
        let mut flag = 0;
        // SAFETY: the call writes one byte for the one page that it is asked about.
        assert_eq!(unsafe { libc::mincore(std::ptr::with_exposed_provenance_mut(page.start), 1, &raw mut flag) }, 0);
        flag & 1 == 1
    }

    #[test]
    fn a_frame_is_huge_only_if_it_is_full_or_was_announced() {
        let region = Region::map(4 * FRAME_BYTES, None, true).unwrap();
        let small_frames = || (0..4).filter(|&index| region.frame(index).is_small).collect::<Vec<_>>();
        (0..31).for_each(|number| region.claim(page(&region, number), Density::Dense));
        region.claim(page(&region, 96).start..page(&region, 127).end, Density::Sparse);
        assert_eq!(small_frames(), [0, 3]);
        (31..40).for_each(|number| region.claim(page(&region, number), Density::Dense));
        assert_eq!((small_frames(), region.claimed_bytes()), (vec![3], 40 * PAGE_BYTES));
        // SAFETY: no page holds anything.
        unsafe { region.release(page(&region, 30).start..page(&region, 39).end) };
        assert_eq!((small_frames(), region.claimed_bytes()), (vec![0, 3], 30 * PAGE_BYTES));
    }

    #[test]
    fn restrained_growth_enters_each_frame_on_small_pages() {
        let region = Region::map(4 * FRAME_BYTES, None, true).unwrap();
        (0..70).for_each(|number| region.claim(page(&region, number), Density::Restrained));
        assert_eq!([0, 1, 2].map(|index| region.frame(index).is_small), [false, false, true]);
    }

    #[test]
    fn a_release_spares_exactly_the_pages_in_use() {
        let region = Region::map(3 * FRAME_BYTES, None, true).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        let word = |number| std::ptr::with_exposed_provenance_mut::<usize>(page(&region, number).start);
        let mut in_use = [false; 3 * FRAME_PAGES];
        for number in (0..70).chain(std::iter::repeat_with(|| random.usize(..3 * FRAME_PAGES)).take(500)) {
            in_use[number] ^= true;
            // SAFETY: a page is only used between its claim and its release.
            unsafe {
                if in_use[number] {
                    region.claim(page(&region, number), Density::Dense);
                    word(number).write(number + 1);
                } else {
                    assert_eq!(word(number).read(), number + 1);
                    region.release(page(&region, number));
                    assert!(!is_resident(page(&region, number)));
                }
            }
        }
        assert_eq!(region.claimed_bytes(), in_use.iter().filter(|&&is| is).count() * PAGE_BYTES);
    }
}
