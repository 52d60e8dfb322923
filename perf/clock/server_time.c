#include "server_time.h"

#include "kernel.h"
#include "prices.h"
#include "scheduler.h"
#include "totals.h"

#include "pub_tool_libcbase.h"

// From CLOCK_REALTIME to CLOCK_BOOTTIME.
#define CLOCKS 8
#define CYCLES_PER_NS 2

static Long started_ns[CLOCKS];

void server_time_start(void) {
    for (Int clock = 0; clock < CLOCKS; clock++) {
        started_ns[clock] = real_ns(clock);
    }
}

static Long shown_ns(Int clock) {
    return started_ns[clock] + totals->now_ps / NS + scheduler_idle_ns();
}

static struct vki_timespec timespec_of(Long time_ns) {
    return (struct vki_timespec){.tv_sec = time_ns / NS_PER_SECOND, .tv_nsec = time_ns % NS_PER_SECOND};
}

void server_time_show(UWord clock, struct vki_timespec *time) {
    if (clock >= CLOCKS || clock == VKI_CLOCK_PROCESS_CPUTIME_ID || clock == VKI_CLOCK_THREAD_CPUTIME_ID) return;
    *time = timespec_of(shown_ns(clock));
}

void server_time_show_of_day(struct vki_timeval *time) {
    struct vki_timespec shown = timespec_of(shown_ns(VKI_CLOCK_REALTIME));
    *time = (struct vki_timeval){.tv_sec = shown.tv_sec, .tv_usec = shown.tv_nsec / 1000};
}

void server_time_make_real(Int clock, struct vki_timespec *deadline) {
    Long left_ns = timespec_ns(deadline) - shown_ns(clock);
    *deadline = timespec_of(real_ns(clock) + VG_MAX(left_ns, 0));
}

ULong server_time_cycles(void) {
    return CYCLES_PER_NS * (slice.clock_ps / NS + scheduler_idle_ns());
}
