//! What a measurement needs from the machine.

use std::time::Duration;
use std::{fs, io};

use core_affinity::CoreId;
use support::{Launch, Program};

/// The cores that this process may run on.
pub fn allowed_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

pub fn pin_this_thread(core: usize) -> io::Result<()> {
    let pinned = core < libc::CPU_SETSIZE as usize && core_affinity::set_for_current(CoreId { id: core });
    if pinned { Ok(()) } else { Err(io::Error::other(format!("cannot run on core {core}"))) }
}

/// Reads a list such as `2-5,8`.
pub fn parse_cores(list: &str) -> Result<Vec<usize>, String> {
    let cores: numa::CpuList = list.parse().map_err(|error: numa::Error| error.to_string())?;
    if cores.is_empty() { Err("expected a list of cores such as 2-5,8".into()) } else { Ok(cores.iter().collect()) }
}

/// The list that `taskset -c` takes.
pub fn format_cores(cores: &[usize]) -> String {
    cores.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
}

/// A server that keeps to `cores`. The parent-death signal ends it however this process ends.
pub fn launch_on(program: Program, cores: &[usize]) -> Launch {
    Launch::new(program).under(&["setpriv", "--pdeathsig", "KILL", "taskset", "-c", &format_cores(cores)])
}

/// The processor time that all the threads of a process have used, in the kernel too.
pub fn cpu_time(pid: u32) -> io::Result<Duration> {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call writes only to the local that it is given.
    let known =
        unsafe { libc::clock_getcpuclockid(pid as i32, &mut clock) == 0 && libc::clock_gettime(clock, &mut time) == 0 };
    let time = known.then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32));
    time.ok_or_else(|| io::Error::other(format!("there is no process {pid}")))
}

/// The processor, the number of cores and the kernel, for the head of a report.
pub fn description() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let processors = read("/proc/cpuinfo");
    let model = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or(std::env::consts::ARCH, |(_, name)| name);
    format!("{model}, {} logical cores, Linux {}", allowed_cores().len(), read("/proc/sys/kernel/osrelease").trim())
}

#[cfg(test)]
mod tests {
    use super::parse_cores;

    #[test]
    fn core_lists_are_read_or_refused() {
        assert_eq!(parse_cores("2-4,8"), Ok(vec![2, 3, 4, 8]));
        for list in ["", "3-1", "a", "1,", "0-99999999"] {
            assert!(parse_cores(list).is_err(), "{list:?}");
        }
    }
}
