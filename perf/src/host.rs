//! What a measurement needs from the machine.

use std::os::unix::fs::FileExt;
use std::process::Command;
use std::time::Duration;
use std::{fs, io};

use core_affinity::CoreId;
use rustix::process::{Resource, getrlimit, setrlimit};
use support::{Launch, Program};

/// The cores that this process may run on.
pub fn allowed_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

pub fn pin_this_thread(core: usize) -> io::Result<()> {
    let pinned = core < libc::CPU_SETSIZE as usize && core_affinity::set_for_current(CoreId { id: core });
    if pinned { Ok(()) } else { Err(io::Error::other(format!("cannot run on core {core}"))) }
}

/// From now on, this thread and the processes that it starts do not take the core from another when they wake.
pub fn make_this_thread_batch() -> io::Result<()> {
    // SAFETY: the call only reads the parameters that it is given.
    let status = unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &libc::sched_param { sched_priority: 0 }) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Raises the limit on open files to `count`, or as near as is allowed, for the servers that start later too.
pub fn allow_open_files(count: u64) -> io::Result<()> {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.current.map(|current| current.max(count).min(limit.maximum.unwrap_or(u64::MAX)));
    Ok(setrlimit(Resource::Nofile, limit)?)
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
    launch_under(program, cores, &[])
}

/// As [`launch_on`], through a command that replaces itself with the server.
pub fn launch_under(program: Program, cores: &[usize], wrapper: &[&str]) -> Launch {
    let confinement = ["setpriv", "--pdeathsig", "KILL", "taskset", "-c", &format_cores(cores)];
    Launch::new(program).under(&[&confinement, wrapper].concat())
}

/// Such as `Redis 8.8.0`, out of `Redis server v=8.8.0 sha=...`.
pub fn version(program: Program) -> io::Result<String> {
    let path = program.path();
    let output = Command::new(&path).arg("--version").output();
    let output = output.map_err(|error| io::Error::other(format!("cannot run {}: {error}", path.display())))?;
    let text = String::from_utf8_lossy(&output.stdout);
    let mut words = text.split_whitespace().map(|word| word.trim_start_matches("v=").trim_end_matches(','));
    let name = words.next().unwrap_or(program.name());
    Ok(format!("{name} {}", words.find(|word| word.starts_with(char::is_numeric)).unwrap_or_default()))
}

/// The processor time that all the threads of a process have used, in the kernel too.
pub fn cpu_time(pid: u32) -> io::Result<Duration> {
    let mut clock = 0;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: each call writes only to the local that it is given.
    let known =
        unsafe { libc::clock_getcpuclockid(pid as i32, &mut clock) == 0 && libc::clock_gettime(clock, &mut time) == 0 };
    let time = known.then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32));
    time.ok_or_else(|| io::Error::other(format!("there is no process {pid}")))
}

/// The processor time of one thread of another process, as of when it last left its core.
pub struct ThreadClock(fs::File);

impl ThreadClock {
    pub fn of(pid: u32, name: &str) -> io::Result<ThreadClock> {
        for task in fs::read_dir(format!("/proc/{pid}/task"))? {
            let task = task?.path();
            if fs::read_to_string(task.join("comm")).is_ok_and(|comm| comm.trim_end() == name) {
                return fs::File::open(task.join("schedstat")).map(ThreadClock);
            }
        }
        Err(io::Error::other(format!("process {pid} has no thread {name}")))
    }

    pub fn read(&self) -> io::Result<Duration> {
        let mut line = [0; 64];
        let len = self.0.read_at(&mut line, 0)?;
        let nanos = String::from_utf8_lossy(&line[..len]).split(' ').next().and_then(|word| word.parse().ok());
        nanos.map(Duration::from_nanos).ok_or_else(|| io::Error::other("schedstat starts with no number"))
    }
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
