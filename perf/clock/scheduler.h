// Gives each thread a clock, and runs the thread whose clock is earliest.

#pragma once

#include "pub_tool_basics.h"

// The stretch for which one thread now runs. Instrumented code reads and writes this.
struct Slice {
    ThreadId thread;
    ULong clock_ps;
    // The slice ends at the first block of code that starts later than this.
    ULong end_ps;
    ULong instructions;
};

extern struct Slice slice;

// Returns when it is this thread's turn.
void scheduler_start_slice(ThreadId thread);
void scheduler_end_slice(ThreadId thread);

// Advances a thread's clock between its slices.
void scheduler_charge(ThreadId thread, ULong price_ps);

// The thread is about to block in the kernel, or to exit, so the others must not wait for it.
void scheduler_sleep(ThreadId thread);
void scheduler_sleep_on_futex(ThreadId thread, Addr futex);
// The thread that sleeps on a futex, or VG_INVALID_THREADID unless there is exactly one.
ThreadId scheduler_sole_sleeper(Addr futex);
void scheduler_wake(ThreadId waker, ThreadId sleeper);

// For the child of a fork, which has only this thread.
void scheduler_keep_only(ThreadId thread);

// The real time for which every thread has slept at once. No thread's clock includes it.
Long scheduler_idle_ns(void);
