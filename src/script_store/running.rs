//! The scripts that have been running for a while, which any core can see and kill. Quick ones never appear here.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};

use crate::resp::{Error, Words};

pub struct RunningScript {
    pub id: u64,
    /// The name of the function, if it is not an `EVAL` script.
    pub function: Option<String>,
    pub request: Words,
    pub started_ticks: u64,
    /// Past `busy-reply-threshold`.
    pub is_busy: bool,
    /// To stop it now would leave half of its writes.
    pub has_written: bool,
    pub is_killed: bool,
}

#[derive(Default)]
pub struct RunningScripts {
    runners: Mutex<Vec<RunningScript>>,
    last_id: AtomicU64,
}

impl RunningScripts {
    pub fn runners(&self) -> MutexGuard<'_, Vec<RunningScript>> {
        self.runners.lock()
    }

    pub fn next_id(&self) -> u64 {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    /// The error for a request that could only wait for a busy script.
    pub fn busy_error(&self) -> Error {
        let is_function =
            self.runners().iter().find(|runner| runner.is_busy).is_some_and(|busy| busy.function.is_some());
        busy_error(is_function)
    }

    /// Kills the running functions, or else the running scripts, that have not written.
    pub fn kill(&self, functions: bool) -> Result<(), Error> {
        let mut runners = self.runners();
        // One that is past its time is the culprit, and any others that run beside it are spared.
        let any_busy = runners.iter().any(|runner| runner.is_busy);
        let mut outcome = Err(Error::new("NOTBUSY No scripts in execution right now."));
        for runner in runners.iter_mut().filter(|runner| runner.is_busy == any_busy) {
            if !runner.has_written && runner.function.is_some() == functions {
                runner.is_killed = true;
                outcome = Ok(());
            } else if outcome.is_err() {
                outcome = Err(if runner.has_written { UNKILLABLE } else { busy_error(!functions) });
            }
        }
        outcome
    }
}

const UNKILLABLE: Error = Error::new(
    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the script \
     termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
);

fn busy_error(is_function: bool) -> Error {
    let container = if is_function { "FUNCTION" } else { "SCRIPT" };
    format!("BUSY Redis is busy running a script. You can only call {container} KILL or SHUTDOWN NOSAVE.").into()
}
