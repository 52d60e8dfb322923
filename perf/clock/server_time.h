// The time that the server reads. It is virtual, so that the server's slices and polls last as long as they would on
// real cores. The real time for which all its threads slept is added, so that its timers still fire while it is idle.

#pragma once

#include "pub_tool_basics.h"
#include "pub_tool_vki.h"

void server_time_start(void);

// These replace what the kernel has answered. Clocks of CPU time stay real.
void server_time_show(UWord clock, struct vki_timespec *time);
void server_time_show_of_day(struct vki_timeval *time);

// Turns a deadline on one of the server's clocks into one that is as far off on the kernel's.
void server_time_make_real(Int clock, struct vki_timespec *deadline);

// Instrumented code calls this in place of `rdtsc`.
ULong server_time_cycles(void);
