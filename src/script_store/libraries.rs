//! Function libraries. They are part of the rules, so a call runs the very function that its shards were chosen for.

use std::any::Any;
use std::sync::Arc;

use foldhash::fast::RandomState;
use parking_lot::Mutex;
use rpds::{HashTrieMapSync, RedBlackTreeMapSync};

use super::{Flags, ScriptNeeds, SeriesUse, StrayRecord};
use crate::resp::Error;

/// A function as its library declared it.
#[derive(Debug, Default)]
pub struct Declaration {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: Flags,
    pub strays: StrayRecord,
}

pub struct Library {
    pub name: String,
    pub source: Box<[u8]>,
    pub functions: Vec<Declaration>,
    pub needs: ScriptNeeds,
    pub series: SeriesUse,
    /// What one copy of it took of Lua's memory, as it loaded.
    pub heap_bytes: usize,
    /// The one interpreter of a library that may keep state between calls. Such a call takes every shard, so the
    /// lock is never contended. Each core loads any other library for itself.
    pub instance: Option<Mutex<Box<dyn Any + Send>>>,
}

impl Library {
    /// The record of a function, unless the library may keep state, which could not be undone.
    pub fn strays(&self, function: usize) -> Option<&StrayRecord> {
        self.instance.is_none().then(|| &self.functions[function].strays)
    }

    fn bytes(&self) -> usize {
        self.source.len() + size_of_val(&self.functions[..])
    }
}

/// A clone shares all that it does not change, so a change takes logarithmic time.
#[derive(Clone, Default)]
pub struct Libraries {
    by_name: RedBlackTreeMapSync<String, Arc<Library>>,
    /// Each function by its name in lower case, with its index in its library.
    functions: HashTrieMapSync<Vec<u8>, (Arc<Library>, usize), RandomState>,
    bytes: usize,
    heap_bytes: usize,
}

impl Libraries {
    /// In order of name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Library>> {
        self.by_name.values()
    }

    pub fn function_count(&self) -> usize {
        self.functions.size()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    /// The library of a function, and its index there.
    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<(&Arc<Library>, usize)> {
        let found = self.functions.get(name).or_else(|| self.functions.get(&name.to_ascii_lowercase()));
        found.map(|(library, index)| (library, *index))
    }

    pub fn contains(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    /// Adds a library whose name is free, unless one of its functions' names is taken.
    pub fn insert(&mut self, library: Arc<Library>) -> Result<(), Error> {
        if let Some(taken) = library.functions.iter().find(|function| self.find(function.name.as_bytes()).is_some()) {
            return Err(format!("ERR Function {} already exists", taken.name).into());
        }
        for (index, function) in library.functions.iter().enumerate() {
            self.functions.insert_mut(function.name.to_ascii_lowercase().into(), (library.clone(), index));
        }
        self.bytes += library.bytes();
        self.heap_bytes += library.heap_bytes;
        self.by_name.insert_mut(library.name.clone(), library);
        Ok(())
    }

    /// Says whether there was such a library.
    pub fn remove(&mut self, name: &str) -> bool {
        let Some(library) = self.by_name.get(name).cloned() else { return false };
        for function in &library.functions {
            self.functions.remove_mut(function.name.to_ascii_lowercase().as_bytes());
        }
        self.bytes -= library.bytes();
        self.heap_bytes -= library.heap_bytes;
        self.by_name.remove_mut(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn library(number: usize) -> Arc<Library> {
        let functions = vec![Declaration { name: format!("F{number}"), ..Declaration::default() }];
        let source = Box::from(*b"source");
        Arc::new(Library {
            name: number.to_string(),
            source,
            functions,
            needs: ScriptNeeds::Keys,
            series: SeriesUse::empty(),
            heap_bytes: 0,
            instance: None,
        })
    }

    /// A copy of a whole map would hold each of its values once more.
    #[test]
    fn a_change_copies_no_other_library() {
        let mut libraries = Libraries::default();
        for number in 0..1000 {
            libraries.insert(library(number)).unwrap();
        }
        let holders = |libraries: &Libraries| libraries.iter().map(Arc::strong_count).sum::<usize>();
        let before = holders(&libraries);
        let mut changed = libraries.clone();
        changed.insert(library(1000)).unwrap();
        assert!(changed.remove("5") && !changed.remove("5"));
        assert!(holders(&libraries) < before + 10);
        assert!(libraries.find(b"f5").is_some() && changed.find(b"f5").is_none() && changed.find(b"F1000").is_some());
        assert_eq!((changed.function_count(), changed.bytes()), (1000, libraries.bytes()));
    }
}
