// A block comes as flat statements of VEX, valgrind's intermediate language, with a mark before those of each
// instruction. Instructions are counted inline, before each way out of the block. Accesses to memory call caches.c,
// but for those that are plainly to the thread's own stack, and loads from fixed addresses, which are mostly constants.

#include "instrument.h"

#include "caches.h"
#include "prices.h"
#include "profile.h"
#include "scheduler.h"
#include "server_time.h"

#include "pub_tool_guest.h"
#include "pub_tool_libcbase.h"
#include "pub_tool_machine.h"
#include "pub_tool_mallocfree.h"

// A block that is being written.
struct Block {
    IRSB *out;
    Int stack_pointer_offset;
    // For each temporary of the original, whether it is the stack pointer plus a constant.
    Bool *points_to_stack;
    // The instructions since the clock was last advanced.
    Int uncounted;
    // The latest instruction.
    Addr address;
    Bool is_atomic;
    struct Function *function;
};

static IRExpr *temporary(IRSB *out, IRType type, IRExpr *value) {
    IRTemp name = newIRTemp(out->tyenv, type);
    addStmtToIRSB(out, IRStmt_WrTmp(name, value));
    return IRExpr_RdTmp(name);
}

static IRExpr *load(IRSB *out, const ULong *counter) {
    return temporary(out, Ity_I64, IRExpr_Load(Iend_LE, Ity_I64, mkIRExpr_HWord((HWord)counter)));
}

static void add(IRSB *out, ULong *counter, ULong amount) {
    IRExpr *sum = temporary(out, Ity_I64, IRExpr_Binop(Iop_Add64, load(out, counter), mkIRExpr_HWord(amount)));
    addStmtToIRSB(out, IRStmt_Store(Iend_LE, mkIRExpr_HWord((HWord)counter), sum));
}

static void call(IRSB *out, void *function, Int count, IRExpr **arguments) {
    addStmtToIRSB(out, IRStmt_Dirty(unsafeIRDirty_0_N(count, "clock", VG_(fnptr_to_fnentry)(function), arguments)));
}

static void count_instructions(struct Block *block) {
    if (block->uncounted == 0) return;
    add(block->out, &slice.clock_ps, block->uncounted * INSTRUCTION_PS);
    add(block->out, &slice.instructions, block->uncounted);
    block->uncounted = 0;
}

// Valgrind leaves a thread when its count of blocks to run is used up, so this zeroes that count.
static void end_slice_if_due(IRSB *out) {
    Int offset = offsetof(VexGuestArchState, host_EvC_COUNTER);
    IRExpr *end = load(out, &slice.end_ps);
    IRExpr *is_due = temporary(out, Ity_I1, IRExpr_Binop(Iop_CmpLT64U, end, load(out, &slice.clock_ps)));
    IRExpr *left = temporary(out, Ity_I32, IRExpr_Get(offset, Ity_I32));
    IRExpr *none = IRExpr_Const(IRConst_U32(0));
    addStmtToIRSB(out, IRStmt_Put(offset, temporary(out, Ity_I32, IRExpr_ITE(is_due, none, left))));
}

static void note_function(struct Block *block) {
    struct Function *function = profile_function_at(block->address);
    if (function == block->function) return;
    block->function = function;
    count_instructions(block);
    call(block->out, profile_enter, 1, mkIRExprVec_1(mkIRExpr_HWord((HWord)function)));
}

// An atomic instruction is a load and then a compare-and-swap, of which only the latter must be charged.
static Bool is_atomic(const IRSB *original, Int mark) {
    for (Int index = mark + 1; index < original->stmts_used && original->stmts[index]->tag != Ist_IMark; index++) {
        if (original->stmts[index]->tag == Ist_CAS) return True;
    }
    return False;
}

static void start_instruction(struct Block *block, const IRSB *original, Int mark) {
    block->address = original->stmts[mark]->Ist.IMark.addr;
    block->is_atomic = is_atomic(original, mark);
    if (profile_is_on()) note_function(block);
    block->uncounted++;
}

static Bool points_to_stack(const struct Block *block, const IRExpr *value) {
    switch (value->tag) {
    case Iex_Get:
        return value->Iex.Get.offset == block->stack_pointer_offset;
    case Iex_RdTmp:
        return block->points_to_stack[value->Iex.RdTmp.tmp];
    case Iex_Binop:
        return value->Iex.Binop.arg2->tag == Iex_Const && points_to_stack(block, value->Iex.Binop.arg1);
    default:
        return False;
    }
}

static void note_assignment(struct Block *block, IRTemp name, const IRExpr *value) {
    block->points_to_stack[name] = points_to_stack(block, value);
    if (value->tag != Iex_Load || block->is_atomic) return;
    IRExpr *address = value->Iex.Load.addr;
    if (address->tag == Iex_Const || points_to_stack(block, address)) return;
    call(block->out, caches_load, 1, mkIRExprVec_1(address));
}

static IRStmt *with_virtual_cycles(IRStmt *statement) {
    const IRDirty *helper = statement->Ist.Dirty.details;
    if (VG_(strcmp)(helper->cee->name, "amd64g_dirtyhelper_RDTSC") != 0) return statement;
    void *replacement = VG_(fnptr_to_fnentry)(server_time_cycles);
    return IRStmt_Dirty(unsafeIRDirty_1_N(helper->tmp, 0, "clock", replacement, mkIRExprVec_0()));
}

static void copy_statement(struct Block *block, const IRSB *original, Int index) {
    IRStmt *statement = original->stmts[index];
    switch (statement->tag) {
    case Ist_IMark:
        start_instruction(block, original, index);
        break;
    case Ist_Exit:
        count_instructions(block);
        break;
    case Ist_WrTmp:
        note_assignment(block, statement->Ist.WrTmp.tmp, statement->Ist.WrTmp.data);
        break;
    case Ist_Store:
        if (points_to_stack(block, statement->Ist.Store.addr)) break;
        call(block->out, caches_store, 1, mkIRExprVec_1(statement->Ist.Store.addr));
        break;
    case Ist_CAS:
        call(block->out, caches_atomic, 2,
             mkIRExprVec_2(statement->Ist.CAS.details->addr, mkIRExpr_HWord(block->address)));
        break;
    case Ist_Dirty:
        statement = with_virtual_cycles(statement);
        break;
    default:
        break;
    }
    addStmtToIRSB(block->out, statement);
}

IRSB *instrument_block(const IRSB *original, const VexGuestLayout *layout) {
    struct Block block = {
        .out = deepCopyIRSBExceptStmts(original),
        .stack_pointer_offset = layout->offset_SP,
        .points_to_stack = VG_(calloc)("instrument", original->tyenv->types_used + 1, sizeof(Bool)),
    };
    Int index = 0;
    // What comes before the first instruction is valgrind's own.
    for (; index < original->stmts_used && original->stmts[index]->tag != Ist_IMark; index++) {
        addStmtToIRSB(block.out, original->stmts[index]);
    }
    end_slice_if_due(block.out);
    for (; index < original->stmts_used; index++) {
        copy_statement(&block, original, index);
    }
    count_instructions(&block);
    VG_(free)(block.points_to_stack);
    return block.out;
}
