//! Moving the calling thread to its place.

use std::io;

use rustix::thread::{CpuSet, sched_setaffinity};

use crate::{CpuList, Liberty, Place, memory};

fn check_fits(cpu: usize) -> io::Result<()> {
    if cpu < CpuSet::MAX_CPU {
        return Ok(());
    }
    Err(io::Error::other(format!("core {cpu} is beyond the C library's affinity mask")))
}

/// Makes the calling thread a shard's: pins it, and has it take memory from its node. Does nothing unless `pinned`.
///
/// Threads that it spawns afterwards inherit the core, so they should call [`enter_housekeeping`].
pub fn enter(place: &Place, pinned: bool) -> io::Result<()> {
    if !pinned {
        return Ok(());
    }
    confine(&CpuList::from_iter([place.cpu]))?;
    // A policy from `numactl` is the operator's word. Where a sandbox refuses ours, a pinned thread still gets local
    // pages by first touch, and loses only its exemption from the kernel's balancing scans.
    if !memory::thread_has_policy() {
        let _ = memory::prefer_node_for_thread(place.node);
    }
    Ok(())
}

/// Keeps the calling thread to the housekeeping cores. Does nothing unless `pinned`.
pub fn enter_housekeeping(cpus: &CpuList, pinned: bool) -> io::Result<()> {
    if pinned { confine(cpus) } else { Ok(()) }
}

/// Keeps the calling thread to `cpus`.
pub(crate) fn confine(cpus: &CpuList) -> io::Result<()> {
    Liberty::PinThreads.check()?;
    let mut set = CpuSet::new();
    for cpu in cpus.iter() {
        check_fits(cpu)?;
        set.set(cpu);
    }
    Ok(sched_setaffinity(None, &set)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Files, Host, Request, plan};

    #[test]
    fn the_kernel_sees_a_thread_where_it_was_put() {
        let allowed = || Files::system().field::<CpuList>("/proc/thread-self/status", "Cpus_allowed_list:").unwrap();
        let host = Host::discover().unwrap();
        let place = *plan(&host, &Request::default()).unwrap().shards.last().unwrap();
        let moves = move || {
            enter(&place, false).unwrap();
            assert_eq!(allowed().intersection(&host.cpuset), host.usable());
            enter(&place, true).unwrap();
            assert_eq!(allowed(), CpuList::from_iter([place.cpu]));
            enter_housekeeping(&host.usable(), true).unwrap();
            assert_eq!(allowed(), host.usable());
        };
        std::thread::spawn(moves).join().unwrap();
    }
}
