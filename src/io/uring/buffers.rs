//! The buffers that the kernel picks from for each receive, so that a quiet socket holds none.

use std::io;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;
use memmap2::{MmapMut, MmapRaw};

pub(super) const GROUP: u16 = 0;
const COUNT: u16 = 128;
const BYTES: usize = 16 << 10;
const RING_BYTES: usize = 64 << 10;
const MAPPED_BYTES: usize = RING_BYTES + COUNT as usize * BYTES;

/// One mapping: the ring of free buffers, and then the buffers. It must outlive the io_uring that it serves.
pub(super) struct Buffers {
    mapping: MmapRaw,
    tail: u16,
}

impl Buffers {
    pub fn register(ring: &IoUring) -> io::Result<Buffers> {
        let mut buffers = Buffers { mapping: MmapMut::map_anon(MAPPED_BYTES)?.into(), tail: 0 };
        // SAFETY: the ring is page-aligned, zeroed, and has room for `COUNT` entries.
        unsafe { ring.submitter().register_buf_ring_with_flags(buffers.mapping.as_mut_ptr() as u64, COUNT, GROUP, 0) }?;
        for id in 0..COUNT {
            buffers.give_back(id);
        }
        Ok(buffers)
    }

    fn start(&self, id: u16) -> *mut u8 {
        self.mapping.as_mut_ptr().wrapping_add(RING_BYTES + usize::from(id % COUNT) * BYTES)
    }

    /// Shows `read` the bytes that a completion says are in buffer `id`, and frees the buffer.
    #[inline]
    pub fn consume(&mut self, id: u16, len: usize, read: impl FnOnce(&[u8])) {
        // SAFETY: the range is in the mapping, and the kernel leaves a buffer alone until it is given back.
        read(unsafe { std::slice::from_raw_parts(self.start(id), len.min(BYTES)) });
        self.give_back(id);
    }

    #[inline]
    fn give_back(&mut self, id: u16) {
        let entries = self.mapping.as_mut_ptr().cast::<BufRingEntry>();
        // SAFETY: the entry after the tail is ours to write, and the kernel reads it only after the release of the tail.
        unsafe {
            let entry = &mut *entries.add(usize::from(self.tail % COUNT));
            entry.set_addr(self.start(id) as u64);
            entry.set_len(BYTES as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
            AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()).store(self.tail, Ordering::Release);
        }
    }
}
