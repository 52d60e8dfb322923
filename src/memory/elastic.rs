//! A vector that grows without being copied.

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use super::{account, mapped};

/// From this size on, the items are in a mapping of their own, which the kernel moves by its page tables.
const MAPPED_FROM_BYTES: usize = 64 << 10;

/// A stack of items that is one slice, however long. No push or pop copies more than [`MAPPED_FROM_BYTES`].
pub struct Elastic<T> {
    items: NonNull<T>,
    len: usize,
    capacity: usize,
}

// SAFETY: it owns its items, as a `Vec` does.
unsafe impl<T: Send> Send for Elastic<T> {}

impl<T> Elastic<T> {
    pub fn push(&mut self, item: T) {
        if self.len == self.capacity {
            self.resize((self.len + self.len / 2).max(self.len + 1));
        }
        // SAFETY: there is room past the last item.
        unsafe { self.items.add(self.len).write(item) };
        self.len += 1;
    }

    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        // SAFETY: this was the last item, and no longer counts as one.
        let item = unsafe { self.items.add(self.len).read() };
        if self.len <= self.capacity / 2 {
            self.resize(self.len + self.len / 2);
        }
        Some(item)
    }

    pub fn memory(&self) -> usize {
        self.capacity * size_of::<T>()
    }

    /// Makes room for `capacity` items, which is no fewer than there are.
    fn resize(&mut self, capacity: usize) {
        const { assert!(size_of::<T>() > 0 && align_of::<T>() <= 4096) };
        let [old, new] = [self.capacity, capacity].map(|count| Layout::array::<T>(count).expect("it fits in memory"));
        let is_mapped = |layout: Layout| layout.size() >= MAPPED_FROM_BYTES;
        let mapped_bytes = |layout: Layout| if is_mapped(layout) { layout.size() as isize } else { 0 };
        let from = self.items.as_ptr();
        // SAFETY: the size of a block tells where it came from, and the items fit both the old and the new. A mapping
        // is aligned to a page, which is enough for `T`. The old block is not used again, and a resized mapping has
        // disposed of it already.
        self.items = unsafe {
            let block = match new.size() {
                0 => NonNull::<T>::dangling().as_ptr().cast(),
                bytes if is_mapped(old) && is_mapped(new) => mapped::resize(from.cast(), old.size(), bytes),
                bytes if is_mapped(new) => mapped::allocate(bytes),
                _ => std::alloc::alloc(new),
            };
            let items = NonNull::new(block).unwrap_or_else(|| handle_alloc_error(new)).cast::<T>();
            if old.size() > 0 && !(is_mapped(old) && is_mapped(new)) {
                items.as_ptr().copy_from_nonoverlapping(from, self.len);
                if is_mapped(old) {
                    mapped::free(from.cast(), old.size());
                } else {
                    std::alloc::dealloc(from.cast(), old);
                }
            }
            items
        };
        account::add_to_heap(mapped_bytes(new) - mapped_bytes(old));
        self.capacity = capacity;
    }
}

impl<T> Default for Elastic<T> {
    fn default() -> Elastic<T> {
        Elastic { items: NonNull::dangling(), len: 0, capacity: 0 }
    }
}

impl<T> Deref for Elastic<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the first `len` items are written, and the pointer is aligned even if there are none.
        unsafe { std::slice::from_raw_parts(self.items.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for Elastic<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as for `deref`, and `self` is borrowed uniquely.
        unsafe { std::slice::from_raw_parts_mut(self.items.as_ptr(), self.len) }
    }
}

impl<T> Drop for Elastic<T> {
    /// The last pop frees the block.
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_a_vector_into_a_mapping_and_back() {
        let mut elastic = Elastic::default();
        let mut model = Vec::new();
        let mut random = fastrand::Rng::with_seed(1);
        for step in 0..200_000 {
            if (random.u8(..4) > 0) == (step < 80_000) {
                elastic.push(Box::new(step));
                model.push(Box::new(step));
            } else {
                assert_eq!(elastic.pop(), model.pop());
            }
            assert!(step != 80_000 || (*elastic == *model && elastic.memory() > 4 * MAPPED_FROM_BYTES));
        }
        while elastic.pop().is_some() {}
        assert_eq!(elastic.memory(), 0);
    }
}
