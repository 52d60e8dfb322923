//! The system calls that a seccomp filter would kill the process for.
//!
//! systemd's `SystemCallFilter` kills by default, and the unit that Debian ships for Redis forbids every call that
//! places a thread or its memory. The server can do without those, but a filter cannot be read, and nothing catches
//! its verdict. So under a filter each call is first made by a child process, which may die of it.

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::sync::LazyLock;

use libc::c_long;

/// What the server would like to do, but need not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liberty {
    PinThreads,
    BindMemory,
    LowerPriority,
    IoUring,
}

impl Liberty {
    const ALL: [Self; 4] = [Self::PinThreads, Self::BindMemory, Self::LowerPriority, Self::IoUring];

    fn calls(self) -> &'static [c_long] {
        match self {
            Self::PinThreads => &[libc::SYS_sched_setaffinity],
            Self::BindMemory => {
                &[libc::SYS_mbind, libc::SYS_get_mempolicy, libc::SYS_set_mempolicy, libc::SYS_move_pages]
            }
            Self::LowerPriority => &[libc::SYS_getpriority, libc::SYS_setpriority, libc::SYS_sched_setscheduler],
            Self::IoUring => &[libc::SYS_io_uring_setup, libc::SYS_io_uring_register, libc::SYS_io_uring_enter],
        }
    }

    /// Whether the process would be killed for it. The first question forks, so ask it before there is data.
    pub fn is_fatal(self) -> bool {
        static FATAL: LazyLock<[bool; Liberty::ALL.len()]> = LazyLock::new(|| {
            // SAFETY: this option takes no argument, and only returns the mode.
            let is_filtered = unsafe { libc::prctl(libc::PR_GET_SECCOMP) } > 0;
            Liberty::ALL.map(|liberty| is_filtered && !child_survives(liberty.calls()).unwrap_or(false))
        });
        FATAL[self as usize]
    }

    /// Fails where the call would be fatal, as it does under a filter that only refuses.
    pub fn check(self) -> io::Result<()> {
        if self.is_fatal() { Err(io::Error::from_raw_os_error(libc::EPERM)) } else { Ok(()) }
    }
}

/// The child reports through a pipe, since its exit status is lost if whoever started us ignores `SIGCHLD`.
fn child_survives(calls: &[c_long]) -> io::Result<bool> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the child makes only system calls before it exits. With zeroes for arguments, those under
    // trial touch no memory and concern only the child.
    let child = unsafe {
        let child = libc::fork();
        if child == 0 {
            let none: c_long = 0;
            // Its death is expected, and should leave no core dump.
            libc::prctl(libc::PR_SET_DUMPABLE, none);
            for &call in calls {
                libc::syscall(call, none, none, none, none, none, none);
            }
            libc::write(writer.as_raw_fd(), b"!".as_ptr().cast(), 1);
            libc::_exit(0);
        }
        child
    };
    if child < 0 {
        return Err(io::Error::last_os_error());
    }
    drop(writer);
    let has_survived = reader.read_exact(&mut [0]).is_ok();
    // SAFETY: it is our child, and no status is asked for.
    unsafe { libc::waitpid(child, std::ptr::null_mut(), 0) };
    Ok(has_survived)
}
