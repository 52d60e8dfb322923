//! Which node a page comes from.
//!
//! Every policy here is a preference: when the node is full the kernel takes the page from the next nearest, where a
//! strict binding would have the process killed with memory to spare.

use std::io;
use std::ptr;

use libc::{c_int, c_long, c_ulong};

use crate::{CpuList, Error, Files, Host, Liberty};

/// The most nodes that Linux can be built for.
const MAX_NODES: usize = 1024;
const WORD_BITS: usize = c_ulong::BITS as usize;
/// The kernel reads one bit fewer than it is told.
const MASK_BITS: usize = MAX_NODES + 1;

fn mask_of(node: usize) -> io::Result<[c_ulong; MAX_NODES / WORD_BITS]> {
    let mut mask = [0; MAX_NODES / WORD_BITS];
    *mask.get_mut(node / WORD_BITS).ok_or(io::ErrorKind::InvalidInput)? = 1 << (node % WORD_BITS);
    Ok(mask)
}

fn checked(result: c_long) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Has the untouched pages of a page-aligned range come from `node`, whichever thread touches them first.
///
/// It fails where the kernel has no NUMA or a sandbox forbids the call. The memory is as usable as before.
pub fn prefer_node(start: *mut u8, len: usize, node: usize) -> io::Result<()> {
    Liberty::BindMemory.check()?;
    let mask = mask_of(node)?;
    // SAFETY: the kernel checks the range and changes none of its contents, and `mask` has the stated size.
    checked(unsafe {
        libc::syscall(libc::SYS_mbind, start.addr(), len, libc::MPOL_PREFERRED, mask.as_ptr(), MASK_BITS, 0usize)
    })
}

/// Has the pages that this thread touches first come from `node`, unless their range has its own preference.
pub(crate) fn prefer_node_for_thread(node: usize) -> io::Result<()> {
    Liberty::BindMemory.check()?;
    let mask = mask_of(node)?;
    // SAFETY: the call only reads `mask`, which has the stated size.
    checked(unsafe { libc::syscall(libc::SYS_set_mempolicy, libc::MPOL_PREFERRED, mask.as_ptr(), MASK_BITS) })
}

pub(crate) fn thread_has_policy() -> bool {
    if Liberty::BindMemory.is_fatal() {
        return false;
    }
    let mut mode: c_int = libc::MPOL_DEFAULT;
    // SAFETY: given no mask and no flags, the call writes `mode` alone.
    unsafe { libc::syscall(libc::SYS_get_mempolicy, &raw mut mode, 0usize, 0usize, 0usize, 0usize) };
    mode != libc::MPOL_DEFAULT
}

/// The size of a transparent huge page, which follows from that of a small one. `None` if the kernel does not say.
pub fn huge_page_bytes(files: &Files) -> Option<usize> {
    files.parse("/sys/kernel/mm/transparent_hugepage/hpage_pmd_size")
}

/// Refuses a `memory-tier-node` that cannot serve, and returns a warning about one that is ordinary memory.
pub fn check_tier(host: &Host, id: usize) -> Result<Option<String>, Error> {
    let refusal = |cause: &str| Err(Error(format!("memory-tier-node names node {id}, {cause}")));
    let all: CpuList = host.nodes.iter().map(|node| node.id).collect();
    match host.node(id) {
        None => refusal(&format!("which this host does not have (it has {all})")),
        Some(node) if !node.allowed => refusal("which this process's cpuset.mems forbids"),
        Some(node) if node.memory_bytes == 0 => refusal("which has no memory online"),
        Some(node) => Ok((!node.cpus.is_empty()).then(|| {
            format!("memory-tier-node {id} has cores of its own. `percore topology` shows the nodes with memory only.")
        })),
    }
}

/// The node that holds the page at each address, or `None` for a page that is not in memory.
pub fn nodes_at(addresses: &[usize]) -> io::Result<Vec<Option<usize>>> {
    Liberty::BindMemory.check()?;
    let mut nodes: Vec<c_int> = vec![-1; addresses.len()];
    let this_process = 0usize;
    let no_targets = ptr::null::<c_int>();
    // SAFETY: with no target nodes the call moves nothing, and writes one status for each address.
    checked(unsafe {
        let count = addresses.len();
        let pages = addresses.as_ptr();
        libc::syscall(libc::SYS_move_pages, this_process, count, pages, no_targets, nodes.as_mut_ptr(), 0usize)
    })?;
    Ok(nodes.into_iter().map(|node| usize::try_from(node).ok()).collect())
}
