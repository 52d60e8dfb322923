#include "totals.h"

#include "kernel.h"

#include "pub_tool_libcassert.h"
#include "pub_tool_libcfile.h"

// Valgrind's core has this, but does not declare it for tools.
extern SysRes VG_(am_shared_mmap_file_float_valgrind)(SizeT length, UInt protection, Int fd, Off64T offset);

struct Totals *totals;

void totals_share(const HChar *path) {
    SysRes file = VG_(open)(path, VKI_O_RDWR | VKI_O_CREAT | VKI_O_TRUNC, 0600);
    tl_assert2(!sr_isError(file), "cannot create %s", path);
    Int fd = sr_Res(file);
    Long resized = kernel_call(__NR_ftruncate, fd, VKI_PAGE_SIZE, 0);
    SysRes mapping = VG_(am_shared_mmap_file_float_valgrind)(VKI_PAGE_SIZE, VKI_PROT_READ | VKI_PROT_WRITE, fd, 0);
    tl_assert2(resized == 0 && !sr_isError(mapping), "cannot map %s", path);
    totals = (struct Totals *)sr_Res(mapping);
    VG_(close)(fd);
}

void totals_unshare(void) {
    static struct Totals own;
    own = *totals;
    totals = &own;
}
