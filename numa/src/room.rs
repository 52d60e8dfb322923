//! How much memory a server may take: the host's, or less where its control group says so.

use crate::{Files, cgroup};

/// The share of a control group's memory that data may take. The rest is for the allocator's waste, buffers and snapshots.
const DATA_PERCENT: usize = 85;
/// The share at which nothing more is taken on, whatever it is for.
const FULL_PERCENT: usize = 92;
/// What a server needs with no data.
const RESERVED_BYTES: usize = 8 << 20;
const RESERVED_BYTES_PER_SHARD: usize = 3 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MemoryRoom {
    /// The lesser of the host's memory and the control group's limit.
    pub total_bytes: usize,
    /// Present if the control group's limit is the lesser.
    pub group: Option<GroupRoom>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupRoom {
    pub data_bytes: usize,
    /// With this many bytes in use, the kernel is about to kill the server.
    pub full_bytes: usize,
}

impl MemoryRoom {
    pub fn discover(files: &Files, shards: usize) -> MemoryRoom {
        let host_bytes = host_bytes(files).unwrap_or(usize::MAX);
        match cgroup::memory_limit_bytes(files).filter(|&bytes| bytes < host_bytes as u64) {
            Some(bytes) => MemoryRoom::in_group(bytes as usize, shards),
            None => MemoryRoom { total_bytes: host_bytes, group: None },
        }
    }

    pub fn in_group(total_bytes: usize, shards: usize) -> MemoryRoom {
        let reserved_bytes = (RESERVED_BYTES + shards * RESERVED_BYTES_PER_SHARD).min(total_bytes / 2);
        let share = |percent: usize| (total_bytes - reserved_bytes) / 100 * percent;
        let group = GroupRoom { data_bytes: share(DATA_PERCENT), full_bytes: share(FULL_PERCENT) };
        MemoryRoom { total_bytes, group: Some(group) }
    }

    /// What the control group means for a server with this `maxmemory`, if it limits the data more than that does.
    pub fn consequence(&self, maxmemory: usize) -> Option<String> {
        let total = self.total_bytes >> 20;
        let data = self.group?.data_bytes;
        let outcome = match maxmemory {
            0 => "maxmemory is not set, so writes are refused with OOM from",
            _ if maxmemory > data => "maxmemory leaves too little of that, so it acts as",
            _ => return None,
        };
        Some(format!("The control group allows {total} MB and {outcome} {} MB", data >> 20))
    }
}

fn host_bytes(files: &Files) -> Option<usize> {
    let text = files.read("/proc/meminfo")?;
    let line = text.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    Some(line.trim().strip_suffix("kB")?.trim().parse::<usize>().ok()? << 10)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::fake;

    #[test]
    fn a_group_counts_only_if_it_has_less_than_the_host() {
        let room_with = |limit: &str| {
            let (_root, files) = fake(&[
                ("/proc/meminfo", "MemTotal:        4194304 kB\nMemFree: 1 kB"),
                ("/proc/self/cgroup", "0::/"),
                ("/proc/self/mountinfo", "30 23 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw"),
                ("/sys/fs/cgroup/memory.max", limit),
            ]);
            MemoryRoom::discover(&files, 4)
        };
        for unlimited in ["max", "9223372036854771712", "8589934592"] {
            assert_eq!(room_with(unlimited), MemoryRoom { total_bytes: 4 << 30, group: None });
        }
        let room = room_with("1073741824");
        assert_eq!(
            room.consequence(0).unwrap(),
            "The control group allows 1024 MB and maxmemory is not set, so writes are refused with OOM from 853 MB"
        );
        assert!(room.consequence(1 << 30).unwrap().ends_with("it acts as 853 MB"));
        assert_eq!(room.consequence(800 << 20), None);
    }
}
