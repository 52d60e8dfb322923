//! The server under a system call filter that kills, as that of Debian's `redis-server.service` does.

use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, c_long, sock_filter};
use support::{Launch, Program};

/// systemd's `@resources`, and what a server might call of its `@privileged`.
const FORBIDDEN_BY_THE_UNIT: [c_long; 12] = [
    libc::SYS_fchown,
    libc::SYS_fchownat,
    libc::SYS_ioprio_set,
    libc::SYS_mbind,
    libc::SYS_migrate_pages,
    libc::SYS_move_pages,
    libc::SYS_sched_setaffinity,
    libc::SYS_sched_setattr,
    libc::SYS_sched_setparam,
    libc::SYS_sched_setscheduler,
    libc::SYS_set_mempolicy,
    libc::SYS_setpriority,
];

/// Runs `work` on a thread of its own, whose child processes are killed for any of `calls`.
fn under_filter(calls: &[c_long], work: impl FnOnce() + Send) {
    let step = |code: u32, k: u32, jf: u8| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = vec![step(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
    for &call in calls {
        steps.push(step(BPF_JMP | BPF_JEQ | BPF_K, call as u32, 1));
        steps.push(step(BPF_RET | BPF_K, libc::SECCOMP_RET_KILL_PROCESS, 0));
    }
    steps.push(step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0));
    let filtered = move || {
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        // SAFETY: the kernel copies the program, which outlives the call, and it binds this thread alone.
        unsafe {
            assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize), 0);
            assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER as usize, &raw const program), 0);
        }
        work();
    };
    std::thread::scope(|scope| scope.spawn(filtered).join().unwrap());
}

#[test]
fn it_serves_and_saves_unpinned_under_the_filter_of_redis_s_unit() {
    under_filter(&FORBIDDEN_BY_THE_UNIT, || {
        let control = Command::new("sh").args(["-c", "ulimit -c 0; exec nice true"]).status().unwrap();
        assert_eq!(control.signal(), Some(libc::SIGSYS));

        let mut server = Launch::new(Program::Percore).config("").set("appendonly", "yes").start();
        let mut client = server.client();
        client.run_all(["SET key 1", "SAVE", "INFO everything", "CONFIG REWRITE", "BGREWRITEAOF"]);
        client.wait_for_rewrite();
        server.signal(libc::SIGTERM);
        assert!(server.wait_for_exit().success());
        assert!(server.log().contains("filter forbids pinning"), "{}", server.log());

        assert!(Launch::new(Program::Percore).set("pin-cores", "yes").refusal().contains("sched_setaffinity"));
    });
}

#[test]
fn it_gives_up_only_what_the_filter_forbids() {
    under_filter(&[libc::SYS_io_uring_setup], || {
        let server = Launch::new(Program::Percore).set("pin-cores", "yes").start();
        let log = server.log();
        assert!(log.contains("pinned to cores") && log.contains("on epoll"), "{log}");
    });
}
