//! Tells AddressSanitizer which of a slab's bytes are in use. Outside `scripts/sanitize` it does nothing.

use std::ptr::NonNull;

#[cfg(asan)]
unsafe extern "C" {
    safe fn __asan_poison_memory_region(start: NonNull<u8>, bytes: usize);
    safe fn __asan_unpoison_memory_region(start: NonNull<u8>, bytes: usize);
}

/// From now on it is an error to touch these bytes.
#[inline(always)]
pub(super) fn forbid(_start: NonNull<u8>, _bytes: usize) {
    #[cfg(asan)]
    __asan_poison_memory_region(_start, _bytes);
}

#[inline(always)]
pub(super) fn permit(_start: NonNull<u8>, _bytes: usize) {
    #[cfg(asan)]
    __asan_unpoison_memory_region(_start, _bytes);
}
