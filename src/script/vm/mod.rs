//! The boundary with Lua's C API, and the only `unsafe` code of the script engine.
//!
//! Lua reports an error with `longjmp`, which would skip the destructors of any Rust frame in its way. So no
//! error is ever raised across one:
//!
//! - The allocator refuses memory only while Lua's own code runs, inside [`Stack::protected_call`]. For Rust code
//!   allocation never fails, and a loop that builds something calls [`Stack::checkpoint`] instead.
//! - [`Stack`] has only raw operations, which run no metamethods, and scripts cannot make finalizers.
//! - A [`Native`] returns its error, and a trampoline that owns nothing raises it.
//! - Lua also raises an error if a table outgrows 2^26 slots. The memory limit keeps tables below that, as long as
//!   each loop has its checkpoint. Should an error ever leave Rust code in spite of all this, the process stops as
//!   soon as Lua hands back control.
//!
//! Nor does a panic ever unwind through Lua's frames: inside a native function or the hook, it aborts.

mod native;
mod stack;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::ptr::{self, NonNull};

use libmimalloc_sys::{mi_free, mi_realloc};
use mlua::ffi;

pub use self::native::{Native, Raise, Return, Returned};
pub use self::stack::{COMPANION, Index, Reference, Stack, TOP, Type};
use super::host::Host;
use super::run::ScriptRun;

/// Below this, no table can reach the size at which Lua raises an error rather than let it grow.
const MAX_LIMIT_BYTES: usize = 2 << 30;
/// How many instructions a script runs between two questions to its host: about 100 µs.
const INSTRUCTIONS_PER_POLL: i32 = 20_000;
/// The same for [`Stack::checkpoint`], whose steps are dearer.
const CHECKPOINTS_PER_POLL: u32 = 1024;

/// Base functions with which Lua code could corrupt memory: they make finalizers, load bytecode or overflow an `int`.
const UNSOUND_GLOBALS: [&str; 6] = ["newproxy", "dofile", "load", "loadfile", "loadstring", "unpack"];

/// A Lua 5.1 interpreter with the base, table, string, math and os libraries open, less [`UNSOUND_GLOBALS`].
pub struct Vm {
    state: NonNull<ffi::lua_State>,
    context: NonNull<VmState>,
}

// SAFETY: a Lua state has no ties to a thread, `Vm` owns its context, and the host is only set within one call.
unsafe impl Send for Vm {}

/// What the allocator, the hook and native functions share. Lua holds it as the allocator's user data.
#[derive(Default)]
struct VmState {
    used_bytes: Cell<usize>,
    limit_bytes: Cell<usize>,
    /// Whether Lua's own code is running, so that the allocator may refuse.
    metered: Cell<bool>,
    refused: Cell<bool>,
    /// How many values the running Rust function has on its stack, and how many fit. To ask Lua would cost a call
    /// for each check.
    height: Cell<Index>,
    capacity: Cell<Index>,
    /// For each slot of the registry, the serial number of the [`Reference`] that it holds.
    serials: RefCell<Vec<Option<u64>>>,
    host: Cell<Option<NonNull<dyn Host>>>,
    /// Why the host stopped the script, if it did.
    stopped: Cell<Option<&'static str>>,
    checkpoints: Cell<u32>,
    run: RefCell<ScriptRun>,
}

impl Vm {
    pub fn new() -> Self {
        let context = NonNull::from(Box::leak(Box::<VmState>::default()));
        // SAFETY: the context outlives the state, which `drop` closes first. Opening a library can only fail for
        // want of memory, and the allocator is not metered yet.
        let mut vm = unsafe {
            let state = ffi::lua_newstate(allocate, context.as_ptr().cast());
            let state = NonNull::new(state).expect("out of memory for a Lua state");
            for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math, ffi::luaopen_os]
            {
                ffi::lua_pushcfunction(state.as_ptr(), open);
                ffi::lua_call(state.as_ptr(), 0, 0);
            }
            poll_every(state.as_ptr(), INSTRUCTIONS_PER_POLL);
            Self { state, context }
        };
        let mut stack = vm.stack();
        stack.push_globals();
        for name in UNSOUND_GLOBALS {
            stack.push_nil();
            stack.set_field(-2, name);
        }
        stack.pop(1);
        vm
    }

    /// The main thread's stack, for work that runs no script.
    pub fn stack(&mut self) -> Stack<'_> {
        // SAFETY: the state is alive, and `self` is borrowed uniquely for as long as the result.
        unsafe { Stack::of_main_thread(self.state.as_ptr(), self.context()) }
    }

    /// Lends `host` to whatever scripts `work` calls, and leaves the stack empty afterwards.
    pub fn enter<T>(&mut self, host: &mut dyn Host, work: impl FnOnce(&mut Stack) -> T) -> T {
        let mut stack = self.stack();
        let context = stack.context;
        // SAFETY: only the lifetime is erased, and `guard` clears the pointer before the borrow ends, even in a panic.
        let host = unsafe { std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(NonNull::from(host)) };
        let guard = ClearsHost(context);
        context.host.set(Some(host));
        let result = work(&mut stack);
        drop(guard);
        if context.stopped.take().is_some() {
            // SAFETY: the state is alive.
            unsafe { poll_every(stack.state, INSTRUCTIONS_PER_POLL) };
        }
        stack.truncate(0);
        result
    }

    pub fn used_bytes(&self) -> usize {
        self.context().used_bytes.get()
    }

    pub fn set_limit(&mut self, limit_bytes: usize) {
        self.context().limit_bytes.set(limit_bytes.min(MAX_LIMIT_BYTES));
    }

    /// Whether memory has been refused since the last time that this was asked.
    pub fn take_refusal(&mut self) -> bool {
        self.context().refused.take()
    }

    fn context(&self) -> &VmState {
        // SAFETY: the context lives as long as `self`.
        unsafe { self.context.as_ref() }
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: both were made in `new`, and closing the state is the last use of the context.
        unsafe {
            ffi::lua_close(self.state.as_ptr());
            drop(Box::from_raw(self.context.as_ptr()));
        }
    }
}

struct ClearsHost<'vm>(&'vm VmState);

impl Drop for ClearsHost<'_> {
    fn drop(&mut self) {
        self.0.host.set(None);
    }
}

/// A way to the host that leaves the stack free to change.
#[derive(Clone, Copy)]
pub struct HostHandle<'vm>(&'vm VmState);

impl HostHandle<'_> {
    #[inline]
    pub fn with<T>(self, work: impl FnOnce(&mut dyn Host) -> T) -> T {
        let mut host = self.0.host.take().expect("scripts run inside `Vm::enter`");
        // SAFETY: `Vm::enter` holds the borrow that the pointer came from, and taking it keeps this use unique.
        let result = work(unsafe { host.as_mut() });
        self.0.host.set(Some(host));
        result
    }
}

/// Runs Rust code that Lua has called. A panic in it aborts, since unwinding would leave Lua in the middle of a call.
#[inline(always)]
fn without_unwinding<T>(work: impl FnOnce() -> T) -> T {
    struct Abort;
    impl Drop for Abort {
        fn drop(&mut self) {
            std::process::abort();
        }
    }
    let guard = Abort;
    let result = work();
    std::mem::forget(guard);
    result
}

impl VmState {
    /// # Safety
    /// `state` must be a thread of a `Vm` that outlives the result.
    #[inline]
    unsafe fn of<'vm>(state: *mut ffi::lua_State) -> &'vm VmState {
        let mut context = ptr::null_mut();
        // SAFETY: the allocator's user data is the `Vm`'s context.
        unsafe {
            ffi::lua_getallocf(state, &raw mut context);
            &*context.cast()
        }
    }

    /// Control passes from Rust to Lua.
    #[inline]
    fn enter_lua(&self) {
        self.metered.set(true);
    }

    /// Control passes from Lua to Rust. Only a jump could have brought it to Lua without [`VmState::enter_lua`].
    #[inline]
    fn leave_lua(&self) {
        assert!(self.metered.replace(false), "a Lua error has jumped over Rust code");
    }

    /// Why the script must stop, if it must. Once given, the answer stands for the rest of the run.
    fn poll(&self) -> Option<&'static str> {
        if self.stopped.get().is_none() {
            self.stopped.set(HostHandle(self).with(|host| host.reason_to_stop()));
        }
        self.stopped.get()
    }
}

unsafe extern "C" fn allocate(context: *mut c_void, block: *mut c_void, old: usize, new: usize) -> *mut c_void {
    // SAFETY: Lua passes back the context from `Vm::new`, and a block that is null or came from this function.
    unsafe {
        let context = &*context.cast::<VmState>();
        let used_bytes = (context.used_bytes.get() - old).saturating_add(new);
        let mut moved = ptr::null_mut();
        if new == 0 {
            mi_free(block);
        } else if new > old && context.metered.get() && used_bytes > context.limit_bytes.get() {
            context.refused.set(true);
            return moved;
        } else {
            moved = mi_realloc(block, new);
            if moved.is_null() {
                assert!(context.metered.get(), "out of memory for a script");
                return moved;
            }
        }
        context.used_bytes.set(used_bytes);
        moved
    }
}

/// # Safety
/// `state` must be alive.
unsafe fn poll_every(state: *mut ffi::lua_State, instructions: i32) {
    // SAFETY: the caller's promise.
    unsafe { ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, instructions) };
}

unsafe extern "C-unwind" fn hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua calls hooks with a live state and spare stack slots, and this frame owns nothing.
    unsafe {
        let context = VmState::of(state);
        let must_stop = without_unwinding(|| {
            context.leave_lua();
            let reason = context.poll();
            if let Some(reason) = reason {
                Stack::of_callback(state, context, false).push_error_table(reason.as_bytes());
            }
            context.enter_lua();
            reason.is_some()
        });
        if must_stop {
            // Fail again at the very next instruction, so that a `pcall` cannot swallow the order to stop.
            poll_every(state, 1);
            ffi::lua_error(state);
        }
        // A coroutine keeps the short interval of the run in which it was stopped.
        poll_every(state, INSTRUCTIONS_PER_POLL);
    }
}
