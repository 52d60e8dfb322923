//! The threads that serve no shard.

use std::{io, thread};

use numa::Liberty;

use crate::script::THREAD_STACK_BYTES;
use crate::server::Priority;

/// With it, a thread keeps a tenth of a core that a busy shard shares.
const LOW_PRIORITY_NICENESS: i32 = 10;

/// Starts a thread on the housekeeping cores of `plan`.
pub fn spawn(
    name: &str,
    priority: Priority,
    plan: &numa::Plan,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<thread::JoinHandle<()>> {
    let housekeeping = plan.housekeeping.clone();
    let is_pinned = plan.pinned;
    thread::Builder::new().name(name.into()).stack_size(THREAD_STACK_BYTES).spawn(move || {
        if let Err(error) = numa::enter_housekeeping(&housekeeping, is_pinned) {
            tracing::warn!("Cannot move a thread to the housekeeping cores: {error}");
        }
        if priority == Priority::Low && !Liberty::LowerPriority.is_fatal() {
            // On Linux this concerns only the calling thread. Without it the work is still done.
            let _ = rustix::process::nice(LOW_PRIORITY_NICENESS);
        }
        work();
    })
}

/// Has the calling thread give way at once to any other that wants its core, and says whether the kernel agreed.
pub fn run_only_when_idle() -> bool {
    if Liberty::LowerPriority.is_fatal() {
        return false;
    }
    // SAFETY: the call reads the parameters, and lowers the priority of this thread alone.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed()) == 0 }
}
