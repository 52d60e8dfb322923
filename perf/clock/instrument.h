// Rewrites each block of the server's code so that it advances its thread's clock.

#pragma once

#include "pub_tool_basics.h"
#include "pub_tool_tooliface.h"

IRSB *instrument_block(const IRSB *original, const VexGuestLayout *layout);
