//! A sorted map that is shared a chunk at a time.

use std::borrow::Borrow;
use std::cmp::Ordering;

use super::{Dismantle, End, Floor, Span, Tree};
use crate::types::Unshare;

#[derive(Clone)]
pub struct SortedMap<K: Clone, V>(Tree<(K, V)>);

impl<K: Clone, V> Span for (K, V) {
    type Key = K;

    fn key(&self) -> &K {
        &self.0
    }
}

impl<K: Clone + Ord, V: Clone> SortedMap<K, V> {
    pub const fn new() -> SortedMap<K, V> {
        SortedMap(Tree::new())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The value, with the map's own copy of its key.
    pub fn pair<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&(K, V)>
    where
        K: Borrow<Q>,
    {
        self.0.get(&mut Floor(key)).filter(|(found, _)| found.borrow() == key)
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.pair(key).map(|(_, value)| value)
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let (found, value) = self.0.get_mut(&mut Floor(key))?;
        (K::borrow(found) == key).then_some(value)
    }

    /// Returns the value that the key had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        self.0.edit(Floor(&key.clone()), |pairs, index, _| {
            match pairs.get(index).map(|(found, _)| found.cmp(&key)) {
                Some(Ordering::Equal) => return Some(std::mem::replace(&mut pairs[index].1, value)),
                Some(Ordering::Less) => pairs.insert(index + 1, (key, value)),
                Some(Ordering::Greater) | None => pairs.insert(index, (key, value)),
            }
            None
        })
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.0.edit(Floor(key), |pairs, index, _| (pairs.get(index)?.0.borrow() == key).then(|| pairs.remove(index).1))
    }

    /// The pair with the least or the greatest key.
    pub fn end(&self, mut end: End) -> Option<&(K, V)> {
        self.0.get(&mut end)
    }

    pub fn iter(&self) -> impl Iterator<Item = &(K, V)> {
        self.0.walk(&mut End::Front, End::Front)
    }

    /// The pairs whose keys are at least `first`, in order.
    pub fn iter_from(&self, first: K) -> impl Iterator<Item = &(K, V)> {
        let pairs = self.0.walk(&mut Floor(&first), End::Front);
        pairs.skip_while(move |(key, _)| *key < first)
    }

    /// The heap bytes that hold the pairs, apart from what those own.
    pub fn memory(&self) -> usize {
        self.0.memory()
    }
}

impl<K: Clone + Ord, V: Clone> Default for SortedMap<K, V> {
    fn default() -> SortedMap<K, V> {
        SortedMap::new()
    }
}

impl Dismantle for () {}

impl<K, V: Dismantle> Dismantle for (K, V) {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        self.1.dismantle(budget)
    }
}

impl<K: Clone, V: Dismantle> Dismantle for SortedMap<K, V> {
    fn dismantle(&mut self, budget: &mut usize) -> bool {
        self.0.dismantle(budget)
    }
}

impl<K: Clone, V: Clone + Unshare> Unshare for SortedMap<K, V> {
    fn unshare(&mut self) {
        self.0.unshare();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]

        #[test]
        fn agrees_with_a_plain_map(steps in prop::collection::vec((0..300u16, 0..100u8), 0..1500)) {
            let mut map = SortedMap::new();
            let mut model = BTreeMap::new();
            let mut snapshots = Vec::new();
            for (step, &(key, choice)) in steps.iter().enumerate() {
                // The map grows for the first half of the steps, and then shrinks.
                if choice < if step < steps.len() / 2 { 80 } else { 5 } {
                    prop_assert_eq!(map.insert(key, step), model.insert(key, step));
                } else if choice < 97 {
                    prop_assert_eq!(map.remove(&key), model.remove(&key));
                } else {
                    snapshots.push((map.clone(), model.clone()));
                    map.get_mut(&key).into_iter().chain(model.get_mut(&key)).for_each(|value| *value += 1);
                }
                prop_assert_eq!(map.get(&key), model.get(&key));
                prop_assert_eq!(map.iter_from(key).next().map(|pair| &pair.0), model.range(key..).next().map(|pair| pair.0));
            }
            snapshots.push((map, model));
            for (map, model) in snapshots {
                prop_assert_eq!(map.len(), model.len());
                prop_assert!(map.iter().copied().eq(model));
            }
        }
    }

    #[test]
    fn is_dismantled_in_steps_that_spare_a_clone() {
        let mut map = SortedMap::new();
        (0..1000).for_each(|key| _ = map.insert(key, ()));
        let mut clone = map.clone();
        map.remove(&500);
        while !map.dismantle(&mut 10) {}
        drop(map);
        assert!(clone.iter().map(|pair| pair.0).eq(0..1000));
        assert!((0..).take_while(|_| !clone.dismantle(&mut 100)).count() >= 10);
    }
}
