//! Function libraries. They are part of the rules, so a call runs the very function that its shards were chosen for.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Flags, Reach};
use crate::resp::Error;

/// A function as its library declared it.
#[derive(Debug, Default)]
pub struct Declaration {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: Flags,
}

pub struct Library {
    pub name: String,
    pub source: Box<[u8]>,
    pub functions: Vec<Declaration>,
    pub reach: Reach,
    /// The one interpreter of a library that may keep state between calls. Such a call takes every shard, so the
    /// lock is never contended. Each core loads any other library for itself.
    pub instance: Option<Mutex<Box<dyn Any + Send>>>,
}

#[derive(Clone, Default)]
pub struct Libraries {
    by_name: BTreeMap<String, Arc<Library>>,
    /// Each function by its name in lower case, with its index in its library.
    functions: foldhash::HashMap<Vec<u8>, (Arc<Library>, usize)>,
}

impl Libraries {
    /// In order of name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Library>> {
        self.by_name.values()
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn bytes(&self) -> usize {
        self.iter().map(|library| library.source.len() + size_of_val(&library.functions[..])).sum()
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
            self.functions.insert(function.name.to_ascii_lowercase().into(), (library.clone(), index));
        }
        self.by_name.insert(library.name.clone(), library);
        Ok(())
    }

    /// Says whether there was such a library.
    pub fn remove(&mut self, name: &str) -> bool {
        let Some(library) = self.by_name.remove(name) else { return false };
        self.functions.retain(|_, (owner, _)| !Arc::ptr_eq(owner, &library));
        true
    }
}
