//! The thread that returns the heap's free pages to the kernel.
//!
//! Left to itself, mimalloc returns all that is due at once, on whichever thread happens to free a page. After a big
//! delete that stops a shard for tens of milliseconds.

use std::thread;
use std::time::Duration;

use numa::Plan;

use crate::memory;

const PERIOD: Duration = Duration::from_secs(1);

/// Starts the thread on the cores of the caller, for the life of the process.
pub(super) fn start(plan: &Plan) -> Result<(), String> {
    let shares_a_core = plan.shards.iter().any(|place| plan.housekeeping.contains(place.cpu));
    let purge = move || {
        if shares_a_core {
            // SAFETY: the call reads the parameters, and lowers the priority of this thread alone.
            unsafe { libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed()) };
        }
        memory::purge_only_on_request();
        loop {
            thread::sleep(PERIOD);
            memory::collect(true);
        }
    };
    let spawned = thread::Builder::new().name("purger".into()).spawn(purge);
    spawned.map(drop).map_err(|error| format!("cannot start a thread: {error}"))
}
