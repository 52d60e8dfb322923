//! This core's engine, and its memory of the server's scripts and libraries.
//!
//! A request for a script that the core has met takes no lock and writes nothing that another core reads. `EVAL`
//! finds it by a quick hash of its source, so SHA-1 is computed once for each script and core.

use std::cell::Cell;
use std::hash::BuildHasher;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::engine::{Code, Engine};
use super::host::Host;
use super::{header, needs, proof};
use crate::resp::Error;
use crate::script_store::{Digest, Library, Script, ScriptCache};

/// The fewest scripts that a core remembers before it looks for evicted ones to forget.
const MIN_SWEEP_SCRIPTS: usize = 1024;

thread_local! {
    static INTERPRETER: Cell<Option<Box<Interpreter>>> = const { Cell::new(None) };
    /// For when a slow script has paused with the other.
    static SPARE: Cell<Option<Box<Interpreter>>> = const { Cell::new(None) };
}

/// How a request names a script.
#[derive(Clone, Copy)]
pub enum Naming<'a> {
    Source(&'a [u8]),
    Digest(Digest),
}

struct Known {
    script: Arc<Script>,
    /// Compiled when it first runs here. A core may only ever plan it.
    code: Option<Code>,
}

/// A script that has compiled, and that the server's cache does not have yet.
struct Draft {
    script: Script,
    code: Code,
}

#[derive(Default)]
pub struct Interpreter {
    /// Of the cache that all this comes from.
    generation: u64,
    engine: Option<Engine>,
    scripts: Vec<Known>,
    /// The last new script that was planned here.
    draft: Option<Draft>,
    by_source: HashTable<usize>,
    by_digest: HashTable<usize>,
    hasher: RandomState,
    sweep_at: usize,
    /// By address, which no other library can get while the weak reference lasts.
    libraries: HashMap<*const Library, (Weak<Library>, Vec<Code>)>,
    sweep_libraries_at: usize,
}

impl Interpreter {
    #[inline]
    pub fn with<T>(cache: &ScriptCache, work: impl FnOnce(&mut Interpreter) -> T) -> T {
        let mut interpreter = INTERPRETER.take().or_else(|| SPARE.take()).unwrap_or_default();
        if interpreter.generation != cache.generation() {
            *interpreter = Interpreter { generation: cache.generation(), ..Interpreter::default() };
        }
        let result = work(&mut interpreter);
        if let Some(other) = INTERPRETER.replace(Some(interpreter)) {
            SPARE.set(Some(other));
        }
        result
    }

    pub fn used_bytes(&self) -> usize {
        self.engine.as_ref().map_or(0, Engine::used_bytes)
    }

    /// A script that the server has.
    #[inline]
    pub fn find(&mut self, naming: Naming, cache: &ScriptCache) -> Option<&Script> {
        self.position(naming, cache).map(|index| &*self.scripts[index].script)
    }

    /// A script to plan. One that is new joins the server's cache only when it runs, at its place in the order.
    #[inline]
    pub fn preview(&mut self, naming: Naming, cache: &ScriptCache, limit_bytes: usize) -> Option<&Script> {
        match (self.position(naming, cache), naming) {
            (Some(index), _) => Some(&self.scripts[index].script),
            (None, Naming::Source(source)) if source.len() <= proof::MAX_SOURCE_BYTES => {
                let draft = self.take_draft(source, limit_bytes).ok()?;
                Some(&self.draft.insert(draft).script)
            }
            (None, _) => None,
        }
    }

    /// A script that is ready to run. One that is new joins the server's cache, if it compiles.
    #[inline]
    pub fn prepare(
        &mut self,
        naming: Naming,
        cache: &ScriptCache,
        limit_bytes: usize,
    ) -> Result<(&mut Engine, &Script, Code), Error> {
        let index = match (self.position(naming, cache), naming) {
            (Some(index), _) => index,
            (None, Naming::Source(source)) => self.admit(source, cache, limit_bytes)?,
            (None, Naming::Digest(_)) => return Err(NO_SCRIPT),
        };
        let engine = self.engine.get_or_insert_default();
        let known = &mut self.scripts[index];
        let code = match known.code {
            Some(code) => code,
            None => *known.code.insert(engine.compile_script(&known.script.source, limit_bytes)?),
        };
        Ok((engine, &known.script, code))
    }

    #[cold]
    fn admit(&mut self, source: &[u8], cache: &ScriptCache, limit_bytes: usize) -> Result<usize, Error> {
        let Draft { script, code } = self.take_draft(source, limit_bytes)?;
        Ok(self.remember(Known { script: cache.insert(script), code: Some(code) }))
    }

    #[cold]
    fn take_draft(&mut self, source: &[u8], limit_bytes: usize) -> Result<Draft, Error> {
        let engine = self.engine.get_or_insert_default();
        match self.draft.take() {
            Some(draft) if *draft.script.source == *source => return Ok(draft),
            Some(other) => engine.release(other.code),
            None => {}
        }
        let flags = header::script_flags(source)?;
        let code = engine.compile_script(source, limit_bytes)?;
        let needs = needs::needs(&proof::analyse(header::body(source)));
        Ok(Draft { script: Script::new(source, flags, needs), code })
    }

    #[inline]
    fn position(&mut self, naming: Naming, cache: &ScriptCache) -> Option<usize> {
        let live = |index: usize| Some(&self.scripts[index].script).filter(|script| !script.is_evicted());
        let remembered = match naming {
            Naming::Source(source) => self.by_source.find(self.hasher.hash_one(source), |&index| {
                live(index).is_some_and(|script| *script.source == *source)
            }),
            Naming::Digest(digest) => self
                .by_digest
                .find(self.hasher.hash_one(digest), |&index| live(index).is_some_and(|script| script.digest == digest)),
        };
        remembered.copied().or_else(|| self.fetch(naming, cache))
    }

    #[cold]
    fn fetch(&mut self, naming: Naming, cache: &ScriptCache) -> Option<usize> {
        let digest = match naming {
            Naming::Source(source) => Digest::of(source),
            Naming::Digest(digest) => digest,
        };
        let script = cache.get(&digest)?;
        // Two sources can be made to share a SHA-1 sum. As in Redis, both then name the first.
        let remembered = self
            .by_digest
            .find(self.hasher.hash_one(digest), |&index| Arc::ptr_eq(&self.scripts[index].script, &script));
        Some(remembered.copied().unwrap_or_else(|| self.remember(Known { script, code: None })))
    }

    fn remember(&mut self, known: Known) -> usize {
        if self.scripts.len() >= self.sweep_at {
            self.forget_evicted();
        }
        self.index(known)
    }

    fn index(&mut self, known: Known) -> usize {
        let index = self.scripts.len();
        self.scripts.push(known);
        let of_source = |&index: &usize| self.hasher.hash_one(&*self.scripts[index].script.source);
        let of_digest = |&index: &usize| self.hasher.hash_one(self.scripts[index].script.digest);
        self.by_source.insert_unique(of_source(&index), index, of_source);
        self.by_digest.insert_unique(of_digest(&index), index, of_digest);
        index
    }

    fn forget_evicted(&mut self) {
        self.by_source.clear();
        self.by_digest.clear();
        for known in std::mem::take(&mut self.scripts) {
            if !known.script.is_evicted() {
                self.index(known);
            } else if let Some((engine, code)) = self.engine.as_mut().zip(known.code) {
                engine.release(code);
            }
        }
        self.sweep_at = MIN_SWEEP_SCRIPTS.max(2 * self.scripts.len());
    }

    /// The functions of a library without state, which is loaded here if this is its first call on this core.
    #[inline]
    pub fn prepare_library(
        &mut self,
        library: &Arc<Library>,
        limit_bytes: usize,
        host: &mut dyn Host,
    ) -> Result<(&mut Engine, &[Code]), Error> {
        let address = Arc::as_ptr(library);
        if !self.libraries.contains_key(&address) {
            self.load_library(library, limit_bytes, host)?;
        }
        Ok((self.engine.get_or_insert_default(), &self.libraries[&address].1))
    }

    #[cold]
    fn load_library(&mut self, library: &Arc<Library>, limit_bytes: usize, host: &mut dyn Host) -> Result<(), Error> {
        let engine = self.engine.get_or_insert_default();
        // A sweep visits every library, so it waits until there are a quarter more, unless the heap is filling up.
        if self.libraries.len() >= self.sweep_libraries_at || engine.used_bytes() > limit_bytes / 2 {
            let deleted = self.libraries.extract_if(|_, (known, _)| known.strong_count() == 0);
            deleted.flat_map(|(_, (_, functions))| functions).for_each(|code| engine.release(code));
            self.sweep_libraries_at = self.libraries.len() + self.libraries.len() / 4;
        }
        let registrations = engine.load_library(&library.source, limit_bytes, true, host)?;
        let functions = registrations.iter().map(|registration| Code::Function(registration.callback));
        self.libraries.insert(Arc::as_ptr(library), (Arc::downgrade(library), functions.collect()));
        Ok(())
    }
}

/// Frees this thread's interpreters, if the cache has been flushed since they were made.
pub fn drop_flushed_interpreters(cache: &ScriptCache) {
    for place in [&INTERPRETER, &SPARE] {
        place.set(place.take().filter(|interpreter| interpreter.generation == cache.generation()));
    }
}

pub const NO_SCRIPT: Error = Error::new("NOSCRIPT No matching script. Please use EVAL.");
