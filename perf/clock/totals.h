// The counts that the tool shares with the load generator, in a mapped file.

#pragma once

#include "pub_tool_basics.h"

// Valgrind numbers threads from 1.
#define MAX_THREADS 128

// What the generator asks of the profile and of the count of contended lines. The tool clears it when it is done.
enum Request { REQUEST_NONE, REQUEST_RESET, REQUEST_REPORT };

// perf/src/manycore/clock.rs reads this layout.
struct Totals {
    ULong request;
    // The latest time at which a thread has started to run.
    ULong now_ps;
    ULong instructions;
    // The time for which threads have run, added up.
    ULong busy_ps;
    // Lines that loads and stores have taken from other cores, and that atomic instructions have.
    ULong lines;
    ULong atomics;
};

extern struct Totals *totals;

void totals_share(const HChar *path);
// From now on, this process counts for itself alone.
void totals_unshare(void);
