// The tool's own system calls, which valgrind neither sees nor prices.

#pragma once

#include "pub_tool_basics.h"
#include "pub_tool_vki.h"
#include "pub_tool_vkiscnums.h"

static inline Long kernel_call_4(Long number, UWord first, UWord second, UWord third, UWord fourth) {
    Long result;
    register UWord r10 __asm__("r10") = fourth;
    __asm__ volatile("syscall"
                     : "=a"(result)
                     : "a"(number), "D"(first), "S"(second), "d"(third), "r"(r10)
                     : "rcx", "r11", "memory");
    return result;
}

static inline Long kernel_call(Long number, UWord first, UWord second, UWord third) {
    return kernel_call_4(number, first, second, third, 0);
}

#define NS_PER_SECOND 1000000000LL

static inline Long timespec_ns(const struct vki_timespec *time) {
    return time->tv_sec * NS_PER_SECOND + time->tv_nsec;
}

static inline Long real_ns(Int clock) {
    struct vki_timespec time = {0, 0};
    kernel_call(__NR_clock_gettime, clock, (UWord)&time, 0);
    return timespec_ns(&time);
}
