//! Turns the source of a function library into a [`Library`].

use std::sync::Arc;

use parking_lot::Mutex;

use super::engine::{Code, Engine};
use super::host::{CallOptions, Host};
use super::{header, needs, proof};
use crate::resp::{Args, Error};
use crate::script_store::{Libraries, Library, ScriptNeeds, SeriesUse};
use crate::stats::ticks;

const LOAD_TIMEOUT_US: u64 = 500_000;

/// The interpreter of a library that may keep state, and the library's functions in it.
pub(super) struct Instance {
    pub engine: Engine,
    pub functions: Vec<Code>,
}

/// The host of a library that is loading, which can call no command.
pub(super) struct Loader {
    deadline_ticks: u64,
}

impl Loader {
    /// For a library that has loaded in time before.
    pub fn patient() -> Loader {
        Loader { deadline_ticks: u64::MAX }
    }
}

impl Host for Loader {
    fn call(&mut self, _: Args, _: CallOptions) -> &[u8] {
        b"-ERR A library cannot call commands while it loads\r\n"
    }

    fn permits(&mut self, _: Args) -> Result<bool, &'static str> {
        Ok(false)
    }

    fn replied_with_error(&mut self, _: &[u8], _: bool) {}

    fn reason_to_stop(&mut self) -> Option<&'static str> {
        (ticks::now() > self.deadline_ticks).then_some("ERR FUNCTION LOAD timeout")
    }
}

/// Loads a library into `libraries`, and returns it. On an error, `libraries` may have lost the one to be replaced.
pub fn load(
    libraries: &mut Libraries,
    source: &[u8],
    replaces: bool,
    limit_bytes: usize,
) -> Result<Arc<Library>, Error> {
    let name = header::library_name(source)?;
    if libraries.contains(&name) && !replaces {
        return Err(format!("ERR Library '{name}' already exists").into());
    }
    let mut engine = Engine::default();
    let empty_bytes = engine.used_bytes();
    let mut loader = Loader { deadline_ticks: ticks::now() + ticks::from_micros(LOAD_TIMEOUT_US) };
    let (declarations, functions) = engine
        .load_library(source, limit_bytes, false, &mut loader)?
        .into_iter()
        .map(|registration| (registration.declaration, Code::Function(registration.callback)))
        .unzip();
    let analysis = proof::analyse(header::body(source));
    let library = Arc::new(Library {
        name,
        source: source.into(),
        functions: declarations,
        series: SeriesUse::of(source),
        needs: if analysis.stateless { needs::needs(&analysis) } else { ScriptNeeds::Everything },
        heap_bytes: engine.used_bytes().saturating_sub(if analysis.stateless { empty_bytes } else { 0 }),
        instance: (!analysis.stateless).then(|| Mutex::new(Box::new(Instance { engine, functions }) as _)),
    });
    libraries.remove(&library.name);
    libraries.insert(library.clone())?;
    Ok(library)
}
