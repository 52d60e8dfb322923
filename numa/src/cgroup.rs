//! The CPU and memory controllers of this process's control group, in version 1 or 2.

use std::path::{Path, PathBuf};

use crate::Files;

/// The directories of the group and of each visible ancestor, any of which may hold a limit.
pub(crate) fn directories(files: &Files, controller: &str) -> Vec<PathBuf> {
    let groups = files.read("/proc/self/cgroup").unwrap_or_default();
    let mounts = files.read("/proc/self/mountinfo").unwrap_or_default();
    mounts.lines().filter_map(|mount| directories_under(mount, &groups, controller)).flatten().collect()
}

/// `mount` is `ID PARENT DEVICE ROOT POINT ... - TYPE SOURCE OPTIONS`; each of `groups` is `ID:CONTROLLERS:PATH`.
fn directories_under(mount: &str, groups: &str, controller: &str) -> Option<Vec<PathBuf>> {
    let names_it = |list: &str| list.split(',').any(|name| name == controller);
    let (place, kind) = mount.split_once(" - ")?;
    let unified = match kind.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => true,
        ["cgroup", _, options] if names_it(options) => false,
        _ => return None,
    };
    let group = groups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        (if unified { controllers.is_empty() } else { names_it(controllers) }).then_some(path)
    })?;
    let mut fields = place.split(' ').skip(3);
    let root = fields.next()?;
    let point = fields.next()?;
    let below = Path::new(group).strip_prefix(root).ok()?;
    Some(below.ancestors().map(|ancestor| Path::new(point).join(ancestor)).collect())
}

/// The tightest CPU quota, in thousandths of a core.
pub(crate) fn quota_millicores(files: &Files) -> Option<u64> {
    // "No limit" is `max` in version 2 and `-1` in version 1, and neither parses.
    let quota_of = |directory: &PathBuf| {
        let (quota_us, period_us): (u64, u64) = match files.read(directory.join("cpu.max")) {
            Some(limit) => {
                limit.split_once(' ').and_then(|(quota, period)| quota.parse().ok().zip(period.parse().ok()))
            }
            None => {
                files.parse(directory.join("cpu.cfs_quota_us")).zip(files.parse(directory.join("cpu.cfs_period_us")))
            }
        }?;
        quota_us.saturating_mul(1000).checked_div(period_us)
    };
    directories(files, "cpu").iter().filter_map(quota_of).min()
}

/// The tightest limit on memory. Version 1 spells "no limit" as a huge number.
pub(crate) fn memory_limit_bytes(files: &Files) -> Option<u64> {
    let limit_of = |directory: &PathBuf| {
        files.parse(directory.join("memory.max")).or_else(|| files.parse(directory.join("memory.limit_in_bytes")))
    };
    directories(files, "memory").iter().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::fake;

    #[test]
    fn version_2_takes_the_tightest_ancestor() {
        let (_root, files) = fake(&[
            ("/proc/self/cgroup", "0::/pods/a/b"),
            ("/proc/self/mountinfo", "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw"),
            ("/sys/fs/cgroup/pods/cpu.max", "250000 100000"),
            ("/sys/fs/cgroup/pods/a/cpu.max", "400000 100000"),
            ("/sys/fs/cgroup/pods/a/b/cpu.max", "max 100000"),
            ("/sys/fs/cgroup/pods/a/memory.max", "1048576"),
            ("/sys/fs/cgroup/pods/a/b/memory.max", "max"),
        ]);
        assert_eq!(memory_limit_bytes(&files), Some(1 << 20));
        assert_eq!(quota_millicores(&files), Some(2500));
    }

    #[test]
    fn version_1_is_found_where_a_container_mounts_its_own_group() {
        for (quota, expected) in [("50000", Some(500)), ("-1", None)] {
            let (_root, files) = fake(&[
                ("/proc/self/cgroup", "3:cpuset:/other\n2:cpu,cpuacct:/docker/x"),
                ("/proc/self/mountinfo", "33 32 0:30 /docker/x /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu,cpuacct"),
                ("/sys/fs/cgroup/cpu/cpu.cfs_quota_us", quota),
                ("/sys/fs/cgroup/cpu/cpu.cfs_period_us", "100000"),
            ]);
            assert_eq!(quota_millicores(&files), expected);
        }
    }
}
