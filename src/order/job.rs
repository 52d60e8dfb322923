//! The server's own work, which takes its place in the order as requests do.

use std::sync::Arc;

use super::blocked::Waiter;
use super::{Needs, Patience};
use crate::commands::CallContext;
use crate::keyspace::Keys;
use crate::server::{Rules, Server};
use crate::stats::latency::Cause;

/// What a job has to work with: all that it has said it needs.
pub struct JobContext<'a> {
    pub keys: &'a mut Keys,
    pub context: &'a mut CallContext,
    pub rules: &'a Rules,
    pub server: &'a Arc<Server>,
    /// Further jobs to start.
    pub(super) follow_up_jobs: &'a mut Vec<Job>,
    /// A blocked client whose command is to be run again after the slice, since its time has come.
    pub(super) due_waiter: Option<Arc<Waiter>>,
}

impl JobContext<'_> {
    /// The rules to come, for an exclusive job.
    pub fn amend(&mut self) -> &mut Rules {
        self.context.amended.get_or_insert_with(|| Box::new(self.rules.clone()))
    }
}

/// When a job wants its next slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Never,
    /// As soon as its core has looked for requests.
    Soon,
    AfterMs(u64),
}

/// Work in slices of about 100 microseconds, each in a round of its own.
pub struct Job {
    pub(super) needs: Needs,
    pub(super) slice: Box<dyn FnMut(&mut JobContext) -> Next + Send>,
    pub(super) next: Next,
    pub(super) cause: Cause,
    /// The core to run it, if not the one whose round has asked for it.
    pub(super) core: Option<usize>,
    pub(super) patience: Patience,
}

impl Job {
    pub fn new(needs: Needs, slice: impl FnMut(&mut JobContext) -> Next + Send + 'static) -> Job {
        Job {
            needs,
            slice: Box::new(slice),
            next: Next::Soon,
            cause: Cause::JOB,
            core: None,
            patience: Patience::default(),
        }
    }

    pub(super) fn on_core(self, core: usize) -> Job {
        Job { core: Some(core), ..self }
    }

    /// Has the latency monitor report a slice that overruns under a name of its own.
    pub fn known_as(self, cause: Cause) -> Job {
        Job { cause, ..self }
    }
}
