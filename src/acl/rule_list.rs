//! A user's rules of one kind, which can be changed in logarithmic time however many there are.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use rpds::RedBlackTreeMapSync;

/// The name of a user, a pattern or the like, which all the versions of a list share.
pub(super) type Name = Arc<[u8]>;

/// A map that keeps its keys in the order in which they came. A clone shares all that it does not change.
///
/// Requests go through the whole list, so the first of them makes a flat copy, which lasts until the next change.
#[derive(Clone)]
pub(super) struct RuleList<K: Ord, V = ()> {
    /// Each value, after its place in the order.
    entries: RedBlackTreeMapSync<K, (u64, V)>,
    next_place: u64,
    flat: OnceLock<Arc<[(K, V)]>>,
}

impl<K: Ord, V> Default for RuleList<K, V> {
    fn default() -> Self {
        Self { entries: RedBlackTreeMapSync::new_sync(), next_place: 0, flat: OnceLock::new() }
    }
}

impl<K: Ord + Clone, V: Clone> RuleList<K, V> {
    pub fn len(&self) -> usize {
        self.entries.size()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(_, value)| value)
    }

    /// A key that is there already keeps its place.
    pub fn insert(&mut self, key: K, value: V) {
        let place = self.entries.get(&key).map_or(self.next_place, |&(place, _)| place);
        self.next_place += 1;
        self.entries.insert_mut(key, (place, value));
        self.flat.take();
    }

    /// Says whether the key was there.
    pub fn remove(&mut self, key: &K) -> bool {
        self.flat.take();
        self.entries.remove_mut(key)
    }

    pub fn remove_range(&mut self, keys: Range<K>) {
        let found: Vec<K> = self.entries.range(keys).map(|(key, _)| key.clone()).collect();
        for key in found {
            self.remove(&key);
        }
    }

    #[inline]
    pub fn iter(&self) -> std::slice::Iter<'_, (K, V)> {
        if self.is_empty() { [].iter() } else { self.flat.get_or_init(|| self.flatten()).iter() }
    }

    #[inline]
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    #[cold]
    fn flatten(&self) -> Arc<[(K, V)]> {
        let mut entries: Vec<_> = self.entries.iter().collect();
        entries.sort_unstable_by_key(|(_, (place, _))| *place);
        entries.into_iter().map(|(key, (_, value))| (key.clone(), value.clone())).collect()
    }
}

impl<K: Ord + Clone, V: Clone + PartialEq> PartialEq for RuleList<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl<K: Ord + Clone, V: Clone + Eq> Eq for RuleList<K, V> {}

impl<K: Ord + Clone + fmt::Debug, V: Clone + fmt::Debug> fmt::Debug for RuleList<K, V> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_list().entries(self.iter()).finish()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_is_a_vector_whose_clones_never_change(steps in prop::collection::vec((0..3u8, 0..12u8, 0..12u8), 0..60)) {
            let mut list = RuleList::default();
            let mut model = Vec::new();
            for (action, key, value) in steps {
                let earlier_list = list.clone();
                let earlier_model = model.clone();
                if action == 0 {
                    list.remove_range(key..key + 2);
                    model.retain(|(other, _)| !(key..key + 2).contains(other));
                } else {
                    list.insert(key, value);
                    match model.iter_mut().find(|(other, _)| *other == key) {
                        Some(entry) => entry.1 = value,
                        None => model.push((key, value)),
                    }
                }
                prop_assert!(list.iter().eq(&model) && earlier_list.iter().eq(&earlier_model));
            }
        }
    }
}
