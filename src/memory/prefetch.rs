//! Hints to the cache.

/// Asks the processor to start loading the cache line at `address`, which need not be valid.
///
/// It asks for the second level. The first tracks only some twenty misses, and drops any hint beyond those.
#[inline(always)]
pub fn prefetch<T: ?Sized>(address: *const T) {
    let address = address.cast::<i8>();
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of every x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address, std::arch::x86_64::_MM_HINT_T1);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, and changes no register or memory.
    unsafe {
        std::arch::asm!("prfm pldl2keep, [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
    let _ = address;
}

/// As [`prefetch`], into the first level, for one of a few lines that are about to be read.
#[inline(always)]
pub fn prefetch_near(address: usize) {
    let address = std::ptr::without_provenance::<i8>(address);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as in `prefetch`.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address, std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as in `prefetch`.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
    let _ = address;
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
        addresses.iter().for_each(|&address| prefetch(std::ptr::without_provenance::<u8>(address)));
    }
}
