//! The pointer that lets a snapshot share a big value's chunks.

/// A copy-on-write pointer to a chunk: `Shared::make_mut` copies the chunk if a snapshot holds it too.
///
/// It has no weak references, so unlike the standard `Arc` it learns that it is unique from a plain load.
pub use triomphe::Arc as Shared;

/// `Shared::make_mut`, for a slice of plain items, which are copied as one block.
#[inline]
pub(super) fn unshare<T: Copy>(slice: &mut Shared<[T]>) -> &mut [T] {
    unshare_by(slice, |items| Shared::from(items))
}

/// As [`unshare`], for items that must be cloned one by one.
#[inline]
pub(super) fn unshare_cloning<T: Clone>(slice: &mut Shared<[T]>) -> &mut [T] {
    unshare_by(slice, |items| items.iter().cloned().collect())
}

#[inline]
fn unshare_by<T>(slice: &mut Shared<[T]>, copy: fn(&[T]) -> Shared<[T]>) -> &mut [T] {
    #[cold]
    fn replace<T>(slice: &mut Shared<[T]>, copy: fn(&[T]) -> Shared<[T]>) {
        *slice = copy(slice);
    }
    if !slice.is_unique() {
        replace(slice, copy);
    }
    Shared::get_mut(slice).expect("a fresh copy has one owner")
}
