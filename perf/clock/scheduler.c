// Valgrind runs one thread at a time, under its big lock, and would pass that lock round in turn. Here a thread that
// gets the lock out of turn gives it up again, and waits on a futex of its own until it is chosen.
//
// A thread runs until it is a little ahead of the earliest of the others. So no thread sees a write from more than
// about a microsecond in its future, and a thread that spins pays for as long as it would on a core of its own.
//
// A thread that blocks in the kernel drops out. If another thread wakes it, it counts again from that moment, and
// those that are later wait for the kernel to really wake it. If a client or a timer does, it rejoins at the present.

#include "scheduler.h"

#include "kernel.h"
#include "prices.h"
#include "totals.h"

#include "pub_tool_libcassert.h"
#include "pub_tool_libcbase.h"
#include "pub_tool_libcproc.h"
#include "pub_tool_threadstate.h"

// Valgrind's core has these, but does not declare them for tools.
extern void VG_(acquire_BigLock)(ThreadId thread, const HChar *who);
extern void VG_(release_BigLock)(ThreadId thread, Int status, const HChar *who);
extern Bool VG_(is_exiting)(ThreadId thread);
#define STATUS_YIELDING 4

// How far a thread may get ahead of the next.
#define LEAD_PS (1000 * NS)
// Even a thread with no rival stops this often, to let in one that the kernel has woken.
#define MAX_SLICE_PS (3000 * NS)

struct Thread {
    ULong clock_ps;
    Bool is_awake;
    // A futex, which is set when the thread is chosen.
    volatile Int is_chosen;
    // The server's futex on which it sleeps, if any.
    Addr futex;
};

struct Slice slice;

static struct Thread threads[MAX_THREADS];
static ThreadId last_thread;
// Whose turn it is. It is nobody's while all sleep.
static ThreadId chosen = VG_INVALID_THREADID;
static Long idle_ns;
static Long idle_since_ns;

static ThreadId earliest_other(ThreadId thread) {
    ThreadId earliest = VG_INVALID_THREADID;
    for (ThreadId other = 1; other <= last_thread; other++) {
        if (other == thread || !threads[other].is_awake) continue;
        if (earliest == VG_INVALID_THREADID || threads[other].clock_ps < threads[earliest].clock_ps) earliest = other;
    }
    return earliest;
}

static void choose(ThreadId thread) {
    chosen = thread;
    threads[thread].is_chosen = True;
}

static void notify(ThreadId thread) {
    kernel_call(__NR_futex, (UWord)&threads[thread].is_chosen, VKI_FUTEX_WAKE | VKI_FUTEX_PRIVATE_FLAG, 1);
}

// A thread that crashes keeps its turn while it waits for the others to exit, which they never could. So they look up
// now and then, and end the process themselves.
static void wait_for_notice(ThreadId thread) {
    struct vki_timespec patience = {.tv_sec = 1};
    UWord futex = (UWord)&threads[thread].is_chosen;
    kernel_call_4(__NR_futex, futex, VKI_FUTEX_WAIT | VKI_FUTEX_PRIVATE_FLAG, False, (UWord)&patience);
    if (chosen != thread && VG_(is_exiting)(thread)) kernel_call(__NR_kill, VG_(getpid)(), VKI_SIGKILL, 0);
}

// `successor`, if there is one, is notified only once the lock is free for it to take.
static void wait_for_turn(ThreadId thread, ThreadId successor) {
    while (chosen != thread) {
        threads[thread].is_chosen = False;
        VG_(release_BigLock)(thread, STATUS_YIELDING, "clock");
        if (successor != VG_INVALID_THREADID) notify(successor);
        successor = VG_INVALID_THREADID;
        wait_for_notice(thread);
        VG_(acquire_BigLock)(thread, "clock");
    }
}

static void wake_at(ThreadId thread, ULong time_ps) {
    if (threads[thread].is_awake) return;
    threads[thread].is_awake = True;
    threads[thread].clock_ps = VG_MAX(threads[thread].clock_ps, time_ps + WAKE_DELAY_PS);
}

static void advance_now(ThreadId thread) {
    totals->now_ps = VG_MAX(totals->now_ps, threads[thread].clock_ps);
}

static ULong slice_end_ps(ThreadId thread) {
    ULong start_ps = threads[thread].clock_ps;
    ThreadId next = earliest_other(thread);
    if (next == VG_INVALID_THREADID) return start_ps + MAX_SLICE_PS;
    return VG_MIN(VG_MAX(threads[next].clock_ps, start_ps) + LEAD_PS, start_ps + MAX_SLICE_PS);
}

void scheduler_start_slice(ThreadId thread) {
    tl_assert2(thread < MAX_THREADS, "the server has too many threads");
    last_thread = VG_MAX(last_thread, thread);
    if (idle_since_ns != 0) idle_ns += real_ns(VKI_CLOCK_MONOTONIC) - idle_since_ns;
    idle_since_ns = 0;
    wake_at(thread, totals->now_ps);
    threads[thread].futex = 0;

    if (chosen == VG_INVALID_THREADID) chosen = thread;
    ThreadId next = earliest_other(thread);
    if (chosen == thread && next != VG_INVALID_THREADID && threads[next].clock_ps < threads[thread].clock_ps) {
        choose(next);
        wait_for_turn(thread, next);
    } else {
        wait_for_turn(thread, VG_INVALID_THREADID);
    }

    advance_now(thread);
    slice = (struct Slice){.thread = thread, .clock_ps = threads[thread].clock_ps, .end_ps = slice_end_ps(thread)};
}

void scheduler_end_slice(ThreadId thread) {
    scheduler_charge(thread, slice.clock_ps - threads[thread].clock_ps);
    totals->instructions += slice.instructions;
}

void scheduler_charge(ThreadId thread, ULong price_ps) {
    threads[thread].clock_ps += price_ps;
    totals->busy_ps += price_ps;
}

void scheduler_sleep(ThreadId thread) {
    threads[thread].is_awake = False;
    if (chosen != thread) return;
    ThreadId next = earliest_other(thread);
    if (next == VG_INVALID_THREADID) {
        chosen = VG_INVALID_THREADID;
        advance_now(thread);
        idle_since_ns = real_ns(VKI_CLOCK_MONOTONIC);
    } else {
        choose(next);
        notify(next);
    }
}

void scheduler_sleep_on_futex(ThreadId thread, Addr futex) {
    threads[thread].futex = futex;
    scheduler_sleep(thread);
}

ThreadId scheduler_sole_sleeper(Addr futex) {
    ThreadId sleeper = VG_INVALID_THREADID;
    for (ThreadId thread = 1; thread <= last_thread; thread++) {
        if (threads[thread].futex != futex) continue;
        if (sleeper != VG_INVALID_THREADID) return VG_INVALID_THREADID;
        sleeper = thread;
    }
    return sleeper;
}

void scheduler_wake(ThreadId waker, ThreadId sleeper) {
    if (sleeper != VG_INVALID_THREADID) wake_at(sleeper, threads[waker].clock_ps);
}

void scheduler_keep_only(ThreadId thread) {
    for (ThreadId other = 1; other <= last_thread; other++) {
        if (other != thread) threads[other] = (struct Thread){0};
    }
    chosen = thread;
}

Long scheduler_idle_ns(void) {
    return idle_ns;
}
