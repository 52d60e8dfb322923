// What each thing that a thread does adds to its clock. These are estimates for a server's core of about 3 GHz, on one
// socket. docs/performance.md lists them too.

#pragma once

// Clocks count picoseconds, so that an instruction's price is a whole number.
#define NS 1000ULL

// Any instruction. A server runs about one in a cycle, once its own cache misses are counted in.
#define INSTRUCTION_PS 300ULL

// Two prices are options, to which `perf/run manycore` gives the values here unless it is told others:
//
// --line=25     A load or a store that must take its line from another core, in nanoseconds. The transfer takes longer,
//               but prefetching and out-of-order execution hide most of it.
// --atomic=100  An atomic instruction that must do so, which waits for the whole transfer.

// Any atomic instruction, even on a line that the core has to itself.
#define LOCK_PREFIX_PS (4 * NS)

// From a wake-up until the thread that slept runs. Nobody is busy meanwhile.
#define WAKE_DELAY_PS (4000 * NS)

// A write to a socket or a file, which for a socket runs the whole of the TCP stack.
#define SEND_PS (3000 * NS)
// Each byte of a `write` or `send`, up to about what a socket takes in one call.
#define SENT_BYTE_PS 250ULL
#define MAX_SENT_BYTES (256ULL << 10)
// A read from a socket, a file or an eventfd.
#define RECEIVE_PS (1000 * NS)
// A write to an eventfd, or a call on a futex: each enters the kernel's scheduler.
#define SIGNAL_PS (1000 * NS)
#define EPOLL_WAIT_PS (400 * NS)
#define POLL_PS (500 * NS)
// Reading the time, which outside valgrind does not enter the kernel.
#define READ_TIME_PS (25 * NS)
// Any other system call, but for those that only wait.
#define OTHER_CALL_PS (300 * NS)
