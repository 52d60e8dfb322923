// Follows which threads hold each cache line, and charges the running thread for each line that it takes from another.

#pragma once

#include "pub_tool_basics.h"

void caches_start(ULong line_price_ps, ULong atomic_price_ps);

// Instrumented code calls these.
VG_REGPARM(1) void caches_load(Addr address);
VG_REGPARM(1) void caches_store(Addr address);
VG_REGPARM(2) void caches_atomic(Addr address, Addr instruction);

void caches_reset_contention(void);
// Logs `contended ATOMICS ADDRESS FUNCTION` for the lines that atomic instructions have moved most often.
void caches_report_contention(void);
