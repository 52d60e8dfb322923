//! Buffers that have grown huge, each in a mapping of its own.
//!
//! The heap grows a block by copying it, and keeps the old one resident for a while, so a buffer that doubles its way to
//! 400 MB would take a gigabyte. The kernel grows a mapping by moving its page tables, and takes it back at once.

use std::alloc::Layout;
use std::ops::Range;

use super::region::map_anonymous;

/// A block that grows to this size leaves the heap, until it shrinks again.
const MIN_BYTES: usize = 8 << 20;
/// A multiple of the page size of every host.
const ALIGNMENT: usize = 64 << 10;
/// How much [`consume`] hands over before it frees any.
const STEP_BYTES: usize = 1 << 20;

#[inline]
pub(super) fn suits(bytes: usize, layout: Layout) -> bool {
    bytes >= MIN_BYTES && layout.align() <= 4096
}

/// Whether a block of the global allocator's is a mapping.
#[inline]
pub(super) fn owns(block: *mut u8, layout: Layout) -> bool {
    // SAFETY: the call only looks the address up.
    suits(layout.size(), layout) && !unsafe { libmimalloc_sys::mi_is_in_heap_region(block.cast()) }
}

/// Null if there is no room.
pub(super) fn allocate(bytes: usize) -> *mut u8 {
    map_anonymous(bytes).unwrap_or_default()
}

/// # Safety
/// `block` is a mapping of `old_bytes`, and is not used again unless this returns null.
pub(super) unsafe fn resize(block: *mut u8, old_bytes: usize, new_bytes: usize) -> *mut u8 {
    // SAFETY: as the caller promises.
    match unsafe { libc::mremap(block.cast(), old_bytes, new_bytes, libc::MREMAP_MAYMOVE) } {
        libc::MAP_FAILED => std::ptr::null_mut(),
        moved => moved.cast(),
    }
}

/// # Safety
/// `block` is a mapping of `bytes`, and is not used again.
pub(super) unsafe fn free(block: *mut u8, bytes: usize) {
    // SAFETY: as the caller promises.
    unsafe { libc::munmap(block.cast(), bytes) };
}

/// Shows `take` the bytes a piece at a time, and returns the pages of each piece to the kernel afterwards. So they can be
/// copied without being held twice. At least the first kilobyte stays as it is, and most of the rest becomes zeros.
pub fn consume(bytes: &mut [u8], piece_multiple: usize, mut take: impl FnMut(&[u8])) {
    let address = bytes.as_ptr().addr();
    let step = STEP_BYTES.next_multiple_of(piece_multiple);
    let mut kept_to = (address + 1024).next_multiple_of(ALIGNMENT);
    for start in (0..bytes.len()).step_by(step) {
        let end = bytes.len().min(start + step);
        take(&bytes[start..end]);
        let taken_to = (address + end) / ALIGNMENT * ALIGNMENT;
        if taken_to > kept_to {
            discard(bytes, kept_to - address..taken_to - address);
            kept_to = taken_to;
        }
    }
}

fn discard(bytes: &mut [u8], pages: Range<usize>) {
    let pages = &mut bytes[pages];
    // SAFETY: these are whole pages that nothing else refers to, and any bytes that they then read as are valid.
    unsafe { libc::madvise(pages.as_mut_ptr().cast(), pages.len(), libc::MADV_DONTNEED) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_keeps_its_bytes_on_its_way_into_a_mapping_and_back() {
        let pattern: Vec<u8> = (0..=250).collect();
        let is_mapped = |bytes: &mut Vec<u8>| owns(bytes.as_mut_ptr(), Layout::array::<u8>(bytes.capacity()).unwrap());
        let mut bytes = Vec::new();
        while bytes.len() < 3 * MIN_BYTES {
            bytes.extend_from_slice(&pattern);
        }
        assert!(is_mapped(&mut bytes) && bytes.chunks(pattern.len()).all(|piece| piece == pattern));
        bytes.truncate(pattern.len());
        bytes.shrink_to_fit();
        assert!(!is_mapped(&mut bytes) && bytes == pattern);
        assert!(!is_mapped(&mut vec![0; 2 * MIN_BYTES]));
    }

    #[test]
    fn consuming_shows_every_byte_and_touches_no_neighbour() {
        let mut buffer = vec![7; 5 * STEP_BYTES];
        let range = 3..4 * STEP_BYTES + 5;
        let mut shown = Vec::new();
        consume(&mut buffer[range.clone()], 1000, |piece| shown.extend_from_slice(piece));
        assert!(shown == vec![7; range.len()]);
        assert!(buffer[..1024].iter().chain(&buffer[range.end..]).all(|&byte| byte == 7));
        assert_eq!(buffer[2 * STEP_BYTES], 0);
    }
}
