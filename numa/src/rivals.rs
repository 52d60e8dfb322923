//! Other servers pinned to the cores that this one wants.

use crate::{CpuList, Files, Plan};

/// The names that percore runs under. A pinned Redis is as much in the way.
const SERVER_NAMES: [&str; 2] = ["percore", "redis-server"];

/// A warning for each other server that has a thread pinned to one of the plan's shard cores.
///
/// It asks the kernel and not a lock file, so nothing goes stale, but it cannot see into other containers.
pub fn rival_warnings(files: &Files, plan: &Plan) -> Vec<String> {
    if !plan.pinned {
        return Vec::new();
    }
    let ours = plan.shard_cpus();
    let warn = |pid: usize| {
        let shared = pinned_cpus(files, pid).intersection(&ours);
        (!shared.is_empty()).then(|| {
            format!(
                "Another server (pid {pid}) is pinned to core {shared} too, so each will wait for the other. \
                 Give each its own shard-cores, or set pin-cores no."
            )
        })
    };
    let others = files.processes(&SERVER_NAMES).into_iter().filter(|&pid| pid != std::process::id() as usize);
    others.filter_map(warn).collect()
}

fn pinned_cpus(files: &Files, pid: usize) -> CpuList {
    let allowed = |tid| files.field::<CpuList>(format!("/proc/{pid}/task/{tid}/status"), "Cpus_allowed_list:");
    let masks = files.numbered(format!("/proc/{pid}/task"), "").into_iter().filter_map(allowed);
    masks.filter(|cpus| cpus.len() == 1).filter_map(|cpus| cpus.iter().next()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::fake;
    use crate::{Host, Request, plan};

    #[test]
    fn only_a_server_pinned_to_a_shard_core_is_a_rival() {
        let (_root, files) = fake(&[
            ("/proc/5000010/comm", "percore"),
            ("/proc/5000010/task/10/status", "Cpus_allowed_list:\t0-3"),
            ("/proc/5000010/task/11/status", "Cpus_allowed_list:\t1"),
            ("/proc/5000020/comm", "sshd"),
            ("/proc/5000020/task/20/status", "Cpus_allowed_list:\t0"),
        ]);
        let host = Host::synthetic("core:4 pu:1").unwrap();
        let warnings = |request| rival_warnings(&files, &plan(&host, &request).unwrap());
        assert!(matches!(&warnings(Request::default())[..], [one] if one.contains("5000010) is pinned to core 1 ")));
        assert!(warnings(Request { shard_cores: "2-3".parse().ok(), ..Request::default() }).is_empty());
        assert!(warnings(Request { pin: Some(false), ..Request::default() }).is_empty());
    }
}
