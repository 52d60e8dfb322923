//! The thread for the slow part of paging: it faults huge pages in ahead of need, and returns the heap's free pages.
//!
//! The first touch of a huge page takes 200 µs, or several milliseconds in a virtual machine. And left to itself,
//! mimalloc returns all that is due at once, on whichever thread happens to free a page. After a big delete that stops
//! a shard for tens of milliseconds.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use numa::{Host, Plan};

use crate::io::thread::run_only_when_idle;
use crate::memory::{self, Prefault};

const PURGE_PERIOD: Duration = Duration::from_secs(1);
/// A frame that is announced beyond these is faulted in by whoever needs it.
const MAX_PREFAULTS: usize = 256;

/// Starts the thread on the cores of the caller, for the life of the process.
pub(super) fn start(host: &Host, plan: &Plan) -> Result<(), String> {
    let shares_a_core = plan.shards.iter().any(|place| plan.housekeeping.contains(place.cpu));
    let has_one_node = host.nodes.iter().filter(|node| !node.cpus.is_empty()).count() <= 1;
    // In the idle time of a shard's core it could not keep ahead, and would be preempted with the kernel's locks held.
    let announced = (!shares_a_core).then(|| subscribe(has_one_node));
    let page = move || {
        if shares_a_core {
            run_only_when_idle();
        }
        memory::purge_only_on_request();
        loop {
            let purge_at = Instant::now() + PURGE_PERIOD;
            while let Some(left) = purge_at.checked_duration_since(Instant::now()) {
                match &announced {
                    Some(announced) => {
                        if let Ok(prefault) = announced.recv_timeout(left) {
                            prefault.fulfil();
                        }
                    }
                    None => thread::sleep(left),
                }
            }
            memory::collect(true);
        }
    };
    let spawned = thread::Builder::new().name("pager".into()).spawn(page);
    spawned.map(drop).map_err(|error| format!("cannot start a thread: {error}"))
}

fn subscribe(serves_unbound: bool) -> mpsc::Receiver<Prefault> {
    let (queue, announced) = mpsc::sync_channel(MAX_PREFAULTS);
    Prefault::subscribe(serves_unbound, move |prefault| _ = queue.try_send(prefault));
    announced
}
