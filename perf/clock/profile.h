// Adds up virtual time by function and thread. A function's time includes what is inlined in it, but not its calls.

#pragma once

#include "pub_tool_basics.h"

struct Function;

// Until this is called, no time is counted.
void profile_start(void);
Bool profile_is_on(void);

// The name is good until the next call.
const HChar *profile_name_at(Addr instruction);
struct Function *profile_function_at(Addr instruction);

void profile_start_slice(void);
// Instrumented code calls this at the start of each block, and wherever a block passes into another function.
VG_REGPARM(1) void profile_enter(struct Function *function);
void profile_end_slice(void);
// Adds to the function that ran last.
void profile_charge(ULong price_ps);

void profile_reset(void);
// Logs `profile PICOSECONDS PICOSECONDS_ON_THE_BUSIEST_THREAD FUNCTION` for each function that has run.
void profile_report(void);
