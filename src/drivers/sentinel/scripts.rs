//! The processes of an operator's scripts. No shell reads their arguments.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::sentinel::{Exit, ScriptId, Sentinel};

/// A script that cannot be started counts as one that has failed for good.
const NOT_STARTED: Exit = Exit::Code(2);

#[derive(Default)]
pub(super) struct Scripts(BTreeMap<ScriptId, Child>);

impl Scripts {
    pub fn run(&mut self, script: ScriptId, words: &[String], sentinel: &mut Sentinel) {
        // A bare name is a file in `dir`, as it was when it was checked, and is not looked for on the `PATH`.
        match Command::new(Path::new(".").join(&words[0])).args(&words[1..]).stdin(Stdio::null()).spawn() {
            Ok(child) => {
                sentinel.script_started(script, child.id());
                self.0.insert(script, child);
            }
            Err(error) => {
                tracing::warn!("Can't run the script {}: {error}", words[0]);
                sentinel.script_ended(script, NOT_STARTED);
            }
        }
    }

    pub fn kill(&mut self, script: ScriptId) {
        if let Some(child) = self.0.get_mut(&script) {
            let _ = child.kill();
        }
    }

    pub fn reap(&mut self, sentinel: &mut Sentinel) {
        self.0.retain(|&script, child| {
            let exit = match child.try_wait() {
                Ok(None) => return true,
                Ok(Some(status)) => status.signal().map_or(Exit::Code(status.code().unwrap_or(0)), Exit::Signal),
                Err(_) => NOT_STARTED,
            };
            sentinel.script_ended(script, exit);
            false
        });
    }
}
