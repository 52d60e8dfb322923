// A valgrind tool that runs an unmodified server in virtual time, as if each of its threads had a core.
//
// Each thread has a clock, which its instructions advance (instrument.c), as do the cache lines that it takes from
// other threads (caches.c) and its system calls (syscalls.c), by the prices in prices.h. The thread whose clock is
// earliest runs next (scheduler.c). The server reads virtual time too (server_time.c), and so does the load generator
// (totals.h). This file joins those to valgrind.

#include "caches.h"
#include "instrument.h"
#include "kernel.h"
#include "prices.h"
#include "profile.h"
#include "scheduler.h"
#include "server_time.h"
#include "syscalls.h"
#include "totals.h"

#include "pub_tool_libcassert.h"
#include "pub_tool_libcbase.h"
#include "pub_tool_libcprint.h"
#include "pub_tool_libcproc.h"
#include "pub_tool_options.h"

static const HChar *totals_path = "totals";
static Long line_ns = -1;
static Long atomic_ns = -1;
static Bool wants_profile = False;

static Bool take_option(const HChar *word) {
    return VG_STR_CLO(word, "--totals", totals_path) || VG_INT_CLO(word, "--line", line_ns) ||
           VG_INT_CLO(word, "--atomic", atomic_ns) || VG_BOOL_CLO(word, "--profile", wants_profile);
}

static void print_usage(void) {
    VG_(printf)("    --totals=FILE     where to share the time and the counts [totals]\n");
    VG_(printf)("    --line=NS         the price of a cache line from another core\n");
    VG_(printf)("    --atomic=NS       the same for an atomic instruction\n");
    VG_(printf)("    --profile=no|yes  add up the time by function [no]\n");
}

static void print_debug_usage(void) {
    VG_(printf)("    (none)\n");
}

// Redis forks for a full sync. The child keeps its own time, and must not outlive the server.
static void start_child(ThreadId thread) {
    kernel_call(__NR_prctl, VKI_PR_SET_PDEATHSIG, VKI_SIGKILL, 0);
    totals_unshare();
    scheduler_keep_only(thread);
}

static void start(void) {
    tl_assert2(line_ns >= 0 && atomic_ns >= 0, "--line and --atomic each need a price");
    totals_share(totals_path);
    caches_start(line_ns * NS, atomic_ns * NS);
    server_time_start();
    if (wants_profile) profile_start();
    VG_(atfork)(NULL, NULL, start_child);
}

static void finish(Int status) {
    (void)status;
}

static void serve_request(void) {
    switch (totals->request) {
    case REQUEST_RESET:
        caches_reset_contention();
        profile_reset();
        break;
    case REQUEST_REPORT:
        caches_report_contention();
        profile_report();
        break;
    default:
        return;
    }
    totals->request = REQUEST_NONE;
}

static void start_slice(ThreadId thread, ULong blocks) {
    (void)blocks;
    serve_request();
    scheduler_start_slice(thread);
    profile_start_slice();
}

static void end_slice(ThreadId thread, ULong blocks) {
    (void)blocks;
    profile_end_slice();
    scheduler_end_slice(thread);
}

static IRSB *instrument(VgCallbackClosure *closure, IRSB *block, const VexGuestLayout *layout,
                        const VexGuestExtents *extents, const VexArchInfo *host, IRType guest_word, IRType host_word) {
    (void)closure, (void)extents, (void)host, (void)guest_word, (void)host_word;
    return instrument_block(block, layout);
}

static void declare(void) {
    VG_(details_name)("clock");
    VG_(details_version)(NULL);
    VG_(details_description)("a core for each thread, in virtual time");
    VG_(details_copyright_author)("Part of percore.");
    VG_(details_bug_reports_to)("percore's maintainers");
    VG_(details_avg_translation_sizeB)(500);
    VG_(basic_tool_funcs)(start, instrument, finish);
    VG_(needs_command_line_options)(take_option, print_usage, print_debug_usage);
    VG_(needs_syscall_wrapper)(syscalls_before, syscalls_after);
    VG_(track_start_client_code)(start_slice);
    VG_(track_stop_client_code)(end_slice);
    VG_(track_pre_thread_ll_exit)(scheduler_sleep);
}

VG_DETERMINE_INTERFACE_VERSION(declare)
