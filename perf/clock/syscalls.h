// Prices the server's system calls, and tells the scheduler which of them put a thread to sleep or wake another.

#pragma once

#include "pub_tool_basics.h"

void syscalls_before(ThreadId thread, UInt number, UWord *arguments, UInt count);
void syscalls_after(ThreadId thread, UInt number, UWord *arguments, UInt count, SysRes result);
