// A load makes its thread one of a line's holders, and a store makes it the only one. Caches never fill, and a line's
// first use is free, so the only misses are those that sharing causes.

#include "caches.h"

#include "prices.h"
#include "profile.h"
#include "scheduler.h"
#include "totals.h"

#include "pub_tool_aspacemgr.h"
#include "pub_tool_libcassert.h"
#include "pub_tool_libcprint.h"

#define LINE_BYTES 64
// The table covers 256 MB of the server's memory. A line that collides with another takes its place, as if new.
#define TABLE_BITS 22
#define TABLE_LINES (1UL << TABLE_BITS)
#define REPORTED_LINES 10

// A bit for each thread.
typedef unsigned __int128 ThreadSet;
_Static_assert(MAX_THREADS <= 8 * sizeof(ThreadSet), "every thread needs a bit");

struct Line {
    ThreadSet holders;
    UWord number;
    // How often an atomic instruction has moved the line, and the address of the last one, packed to keep lines small.
    ULong moves : 24;
    ULong last_mover : 40;
};

static struct Line *table;
static ULong line_ps;
static ULong atomic_ps;

void caches_start(ULong line_price_ps, ULong atomic_price_ps) {
    line_ps = line_price_ps;
    atomic_ps = atomic_price_ps;
    table = VG_(am_shadow_alloc)(TABLE_LINES * sizeof *table);
    tl_assert2(table != NULL, "no memory for the table of cache lines");
}

static inline ThreadSet running_thread(void) {
    return (ThreadSet)1 << slice.thread;
}

static inline struct Line *line_at(Addr address) {
    UWord number = address / LINE_BYTES;
    // Neighbours stay together, and regions that are far apart are scattered.
    struct Line *line = &table[(number ^ (number >> TABLE_BITS) * 0x9E3779B1) % TABLE_LINES];
    if (line->number != number) *line = (struct Line){.holders = running_thread(), .number = number};
    return line;
}

VG_REGPARM(1) void caches_load(Addr address) {
    struct Line *line = line_at(address);
    if (line->holders & running_thread()) return;
    line->holders |= running_thread();
    slice.clock_ps += line_ps;
    totals->lines++;
}

VG_REGPARM(1) void caches_store(Addr address) {
    struct Line *line = line_at(address);
    if (line->holders == running_thread()) return;
    line->holders = running_thread();
    slice.clock_ps += line_ps;
    totals->lines++;
}

VG_REGPARM(2) void caches_atomic(Addr address, Addr instruction) {
    struct Line *line = line_at(address);
    slice.clock_ps += LOCK_PREFIX_PS;
    if (line->holders == running_thread()) return;
    line->holders = running_thread();
    line->moves++;
    line->last_mover = instruction;
    slice.clock_ps += atomic_ps;
    totals->atomics++;
}

void caches_reset_contention(void) {
    for (struct Line *line = table; line < table + TABLE_LINES; line++) {
        // A page that is only read takes no memory.
        if (line->moves != 0) line->moves = 0;
    }
}

void caches_report_contention(void) {
    for (Int rank = 0; rank < REPORTED_LINES; rank++) {
        struct Line *worst = table;
        for (struct Line *line = table; line < table + TABLE_LINES; line++) {
            if (line->moves > worst->moves) worst = line;
        }
        if (worst->moves == 0) return;
        const HChar *function = profile_name_at(worst->last_mover);
        VG_(umsg)("contended %u %lu %s\n", (UInt)worst->moves, worst->number * LINE_BYTES, function);
        worst->moves = 0;
    }
}
