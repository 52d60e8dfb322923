//! Hints to the cache.

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
use std::arch::asm;

/// What a cache line is wanted for.
#[derive(Clone, Copy)]
pub enum Intent {
    /// It goes to the second level. The first tracks only some twenty misses, and drops any hint beyond those.
    ReadLater,
    /// It goes to the first level, as one of a few.
    ReadNext,
    /// Other cores give up their copies now, so that the write need not wait for that.
    Write,
}

/// Asks the processor to start loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch_for(intent: Intent, address: usize) {
    macro_rules! hint {
        ($x86_64:literal, $aarch64:literal) => {{
            #[cfg(target_arch = "x86_64")]
            // SAFETY: a prefetch never faults, and changes no register or memory.
            unsafe {
                asm!(concat!($x86_64, " [{}]"), in(reg) address, options(nostack, preserves_flags, readonly));
            }
            #[cfg(target_arch = "aarch64")]
            // SAFETY: as above.
            unsafe {
                asm!(concat!($aarch64, ", [{}]"), in(reg) address, options(nostack, preserves_flags, readonly));
            }
            let _ = address;
        }};
    }
    match intent {
        Intent::ReadLater => hint!("prefetcht1", "prfm pldl2keep"),
        Intent::ReadNext => hint!("prefetcht0", "prfm pldl1keep"),
        Intent::Write => hint!("prefetchw", "prfm pstl1keep"),
    }
}

#[inline(always)]
pub fn prefetch<T: ?Sized>(address: *const T) {
    prefetch_for(Intent::ReadLater, address.addr());
}

/// Asks for the lines of a vector's first `count` items, whether it has them yet or only room for them.
#[inline(always)]
pub fn prefetch_items<T>(intent: Intent, items: &Vec<T>, count: usize) {
    /// More would push the first out of the cache before they are used.
    const MAX_BYTES: usize = 128 << 10;
    let start = items.as_ptr().addr();
    let bytes = count.min(items.capacity()) * size_of::<T>();
    (start..start + bytes.min(MAX_BYTES)).step_by(64).for_each(|address| prefetch_for(intent, address));
}

const BURST_LINES: usize = 128;

/// Addresses to prefetch back to back.
///
/// A prefetch that misses the TLB holds up the instructions behind it until the page tables are walked.
/// Walks overlap only for prefetches that are close together, with no other work between them.
pub struct Burst {
    addresses: [usize; BURST_LINES],
    len: usize,
}

impl Default for Burst {
    fn default() -> Burst {
        Burst { addresses: [0; BURST_LINES], len: 0 }
    }
}

impl Burst {
    #[inline]
    pub fn add<T>(&mut self, address: *const T) {
        if self.len >= BURST_LINES {
            self.issue();
        }
        self.addresses[self.len] = address.addr();
        self.len += 1;
    }

    /// Adds `address`, and the one `bytes` further on.
    #[inline]
    pub fn add_span<T>(&mut self, address: *const T, bytes: usize) {
        self.add(address);
        self.add(address.wrapping_byte_add(bytes));
    }

    #[inline]
    pub fn issue(&mut self) {
        let addresses = &self.addresses[..std::mem::take(&mut self.len)];
        addresses.iter().for_each(|&address| prefetch_for(Intent::ReadLater, address));
    }
}
