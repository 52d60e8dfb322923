#include "profile.h"

#include "scheduler.h"
#include "totals.h"

#include "pub_tool_debuginfo.h"
#include "pub_tool_libcbase.h"
#include "pub_tool_libcprint.h"
#include "pub_tool_mallocfree.h"
#include "pub_tool_oset.h"

struct Function {
    const HChar *name;
    ULong spent_ps[MAX_THREADS];
};

// By name.
static OSet *functions;
static struct Function *current;
// The time on the slice's clock up to which functions have been charged.
static ULong charged_until_ps;

static Word compare_names(const void *name, const void *function) {
    return VG_(strcmp)(*(const HChar *const *)name, ((const struct Function *)function)->name);
}

void profile_start(void) {
    functions = VG_(OSetGen_Create)(offsetof(struct Function, name), compare_names, VG_(malloc), "profile", VG_(free));
}

Bool profile_is_on(void) {
    return functions != NULL;
}

const HChar *profile_name_at(Addr instruction) {
    DiEpoch epoch = VG_(current_DiEpoch)();
    const HChar *name;
    return VG_(get_fnname)(epoch, instruction, &name) || VG_(get_objname)(epoch, instruction, &name) ? name : "?";
}

struct Function *profile_function_at(Addr instruction) {
    const HChar *name = profile_name_at(instruction);
    struct Function *function = VG_(OSetGen_Lookup)(functions, &name);
    if (function == NULL) {
        function = VG_(OSetGen_AllocNode)(functions, sizeof *function);
        *function = (struct Function){.name = VG_(strdup)("profile", name)};
        VG_(OSetGen_Insert)(functions, function);
    }
    return function;
}

void profile_charge(ULong price_ps) {
    if (current != NULL) current->spent_ps[slice.thread] += price_ps;
}

void profile_start_slice(void) {
    charged_until_ps = slice.clock_ps;
}

VG_REGPARM(1) void profile_enter(struct Function *function) {
    profile_charge(slice.clock_ps - charged_until_ps);
    charged_until_ps = slice.clock_ps;
    current = function;
}

void profile_end_slice(void) {
    profile_charge(slice.clock_ps - charged_until_ps);
}

void profile_reset(void) {
    if (!profile_is_on()) return;
    VG_(OSetGen_ResetIter)(functions);
    for (struct Function *function; (function = VG_(OSetGen_Next)(functions)) != NULL;) {
        *function = (struct Function){.name = function->name};
    }
}

static ThreadId busiest_thread(void) {
    ThreadId busiest = 0;
    ULong most_ps = 0;
    for (ThreadId thread = 1; thread < MAX_THREADS; thread++) {
        ULong spent_ps = 0;
        VG_(OSetGen_ResetIter)(functions);
        for (const struct Function *function; (function = VG_(OSetGen_Next)(functions)) != NULL;) {
            spent_ps += function->spent_ps[thread];
        }
        if (spent_ps > most_ps) {
            busiest = thread;
            most_ps = spent_ps;
        }
    }
    return busiest;
}

void profile_report(void) {
    if (!profile_is_on()) return;
    ThreadId busiest = busiest_thread();
    VG_(OSetGen_ResetIter)(functions);
    for (const struct Function *function; (function = VG_(OSetGen_Next)(functions)) != NULL;) {
        ULong spent_ps = 0;
        for (ThreadId thread = 1; thread < MAX_THREADS; thread++) {
            spent_ps += function->spent_ps[thread];
        }
        if (spent_ps != 0) VG_(umsg)("profile %llu %llu %s\n", spent_ps, function->spent_ps[busiest], function->name);
    }
}
