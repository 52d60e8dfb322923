// Every call that can block for long must be known here. A thread that blocked while it counted as awake would hold
// all the others up. io_uring is not known, so the server must run on epoll.

#include "syscalls.h"

#include "kernel.h"
#include "prices.h"
#include "profile.h"
#include "scheduler.h"
#include "server_time.h"

#include "pub_tool_libcbase.h"
#include "pub_tool_threadstate.h"

#define MAX_FILES 32768

// Enough to follow a write to an eventfd, through the epoll set that has it, to the thread that it wakes.
struct File {
    Bool is_eventfd;
    struct File *epoll_set;
    // Of an epoll set.
    ThreadId waiter;
};

static struct File *file_of(UWord fd) {
    static struct File files[MAX_FILES];
    return &files[fd % MAX_FILES];
}

static void pay(ThreadId thread, ULong price_ps) {
    scheduler_charge(thread, price_ps);
    profile_charge(price_ps);
}

static Bool is_readable(Int fd) {
    struct vki_pollfd poll = {.fd = fd, .events = VKI_POLLIN};
    return kernel_call(__NR_poll, (UWord)&poll, 1, 0) > 0;
}

static void before_epoll_wait(ThreadId thread, Int fd, Int timeout_ms) {
    file_of(fd)->waiter = thread;
    pay(thread, EPOLL_WAIT_PS);
    if (timeout_ms != 0 && !is_readable(fd)) scheduler_sleep(thread);
}

static void before_poll(ThreadId thread, Int timeout_ms) {
    pay(thread, POLL_PS);
    if (timeout_ms != 0) scheduler_sleep(thread);
}

static void before_read(ThreadId thread, Int fd) {
    pay(thread, RECEIVE_PS);
    Bool may_block = !(kernel_call(__NR_fcntl, fd, VKI_F_GETFL, 0) & VKI_O_NONBLOCK);
    if (may_block && !is_readable(fd)) scheduler_sleep(thread);
}

static void before_write(ThreadId thread, const struct File *file, ULong bytes) {
    if (file->is_eventfd) {
        if (file->epoll_set != NULL) scheduler_wake(thread, file->epoll_set->waiter);
        pay(thread, SIGNAL_PS);
    } else {
        pay(thread, SEND_PS + VG_MIN(bytes, MAX_SENT_BYTES) * SENT_BYTE_PS);
    }
}

static void before_futex(ThreadId thread, const UInt *futex, Int flags, UInt expected, struct vki_timespec *deadline) {
    Int operation = flags & ~(VKI_FUTEX_PRIVATE_FLAG | VKI_FUTEX_CLOCK_REALTIME);
    pay(thread, SIGNAL_PS);
    if (operation == VKI_FUTEX_WAIT_BITSET && deadline != NULL) {
        server_time_make_real(flags & VKI_FUTEX_CLOCK_REALTIME ? VKI_CLOCK_REALTIME : VKI_CLOCK_MONOTONIC, deadline);
    }
    if ((operation == VKI_FUTEX_WAIT || operation == VKI_FUTEX_WAIT_BITSET) && *futex == expected) {
        scheduler_sleep_on_futex(thread, (Addr)futex);
    }
    // Only a lock that was released to a single sleeper says for certain who wakes. Others rejoin when they do wake.
    if (operation == VKI_FUTEX_WAKE && *futex == 0) scheduler_wake(thread, scheduler_sole_sleeper((Addr)futex));
}

void syscalls_before(ThreadId thread, UInt number, UWord *arguments, UInt count) {
    (void)count;
    switch (number) {
    case __NR_clock_gettime:
    case __NR_gettimeofday:
        pay(thread, READ_TIME_PS);
        break;
    case __NR_epoll_wait:
    case __NR_epoll_pwait:
        before_epoll_wait(thread, arguments[0], arguments[3]);
        break;
    case __NR_epoll_ctl:
        file_of(arguments[2])->epoll_set = file_of(arguments[0]);
        pay(thread, OTHER_CALL_PS);
        break;
    case __NR_close:
        *file_of(arguments[0]) = (struct File){0};
        pay(thread, OTHER_CALL_PS);
        break;
    case __NR_poll:
        before_poll(thread, arguments[2]);
        break;
    case __NR_read:
    case __NR_recvfrom:
        before_read(thread, arguments[0]);
        break;
    case __NR_write:
    case __NR_sendto:
        before_write(thread, file_of(arguments[0]), arguments[2]);
        break;
    case __NR_writev:
    case __NR_pwrite64:
    case __NR_sendmsg:
        pay(thread, SEND_PS);
        break;
    case __NR_futex:
        before_futex(thread, (UInt *)arguments[0], arguments[1], arguments[2], (struct vki_timespec *)arguments[3]);
        break;
    case __NR_nanosleep:
    case __NR_clock_nanosleep:
    case __NR_ppoll:
    case __NR_select:
    case __NR_pselect6:
    case __NR_fsync:
    case __NR_fdatasync:
    case __NR_sync_file_range:
    case __NR_rt_sigtimedwait:
    case __NR_rt_sigsuspend:
    case __NR_wait4:
    case __NR_exit:
        scheduler_sleep(thread);
        break;
    default:
        pay(thread, OTHER_CALL_PS);
    }
}

void syscalls_after(ThreadId thread, UInt number, UWord *arguments, UInt count, SysRes result) {
    (void)thread;
    (void)count;
    if (sr_isError(result)) return;
    if (number == __NR_eventfd2) file_of(sr_Res(result))->is_eventfd = True;
    if (number == __NR_gettimeofday && arguments[0] != 0) server_time_show_of_day((struct vki_timeval *)arguments[0]);
    if (number == __NR_clock_gettime) server_time_show(arguments[0], (struct vki_timespec *)arguments[1]);
}
