//! Lua's value stack, through operations that cannot raise an error and cannot be misused.
//!
//! Lua's C API checks nothing in a release build. Here the borrow checker keeps a string alive while it is read, and
//! each operation checks the rest of what the API takes on trust. A check that fails is a bug in the caller, never a
//! script's mistake, so it panics.

use std::cell::RefMut;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{mem, ptr, slice};

use mlua::ffi;

use super::{HostHandle, Raise, VmState};
use crate::script::run::ScriptRun;
use crate::script::text::up_to_nul;

/// A place on the stack: from 1 upwards, or from -1 at the top downwards.
pub type Index = c_int;

pub const TOP: Index = -1;
/// Where a native function finds the value that it was made with.
pub const COMPANION: Index = ffi::lua_upvalueindex(2);

/// Lua's lexer measures tokens with an `int`.
const MAX_SOURCE_BYTES: usize = 512 << 20;

/// A value kept alive in the registry. To use it after its release, or with another interpreter, panics.
#[derive(Clone, Copy)]
pub struct Reference {
    slot: c_int,
    /// Unique in the process, whereas a slot is used again.
    serial: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Type {
    None,
    Nil,
    Boolean,
    /// `cjson.null`, the only userdata that a script can meet.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

impl Type {
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Null => "userdata",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
        }
    }
}

/// The part of a Lua thread's stack that belongs to the running Rust function.
///
/// Whatever removes, moves or overwrites a value takes `&mut self`, so it cannot happen while a slice from
/// [`Stack::bytes`] is in use. [`Stack::pin_strings`] is for code that must read a string while it builds values.
///
/// The stack grows as values are pushed, up to Lua's limit of 8,000 for a function. Code that a script can make push
/// more than a few must call [`Stack::reserve`], and turn a refusal into an error.
pub struct Stack<'vm> {
    pub(super) state: *mut ffi::lua_State,
    pub(super) context: &'vm VmState,
    /// The values up to this height stay where they are, because strings among them are borrowed.
    pinned: Index,
    /// Whether this is the stack of a native function, which alone has a [`COMPANION`].
    has_companion: bool,
}

/// Calls a function of the C API that cannot raise an error while the allocator is not metered.
macro_rules! api {
    ($stack:ident.$function:ident($($argument:expr),*)) => {
        // SAFETY: the state is alive for `'vm`, and each caller has just checked the indices, the types and the room
        // that the function relies on.
        unsafe { ffi::$function($stack.state, $($argument),*) }
    };
}

/// The checks.
impl Stack<'_> {
    /// The index from the bottom, or [`COMPANION`]. It is `None` above the top, as for an argument that was left out.
    #[inline]
    fn locate(&self, index: Index) -> Option<Index> {
        if index > 0 {
            return (index <= self.height()).then_some(index);
        }
        if index == COMPANION {
            assert!(self.has_companion, "only a native function has a companion");
            return Some(index);
        }
        assert!(index != 0 && index >= -self.height(), "the index names no value on Lua's stack");
        Some(self.height() + 1 + index)
    }

    /// As [`Stack::locate`], for a value that must be there.
    #[inline]
    fn value(&self, index: Index) -> Index {
        self.locate(index).expect("the index names no value on Lua's stack")
    }

    /// As [`Stack::value`], for a table.
    #[inline]
    fn table(&self, index: Index) -> Index {
        let index = self.value(index);
        assert!(api!(self.lua_type(index)) == ffi::LUA_TTABLE, "the value on Lua's stack is not a table");
        index
    }

    /// As [`Stack::value`], for a value that is about to be moved or overwritten.
    #[inline]
    fn movable(&self, index: Index) -> Index {
        let index = self.value(index);
        assert!(index > self.pinned, "the value on Lua's stack is pinned");
        index
    }

    /// Checks and counts the removal of `count` values by the next call.
    #[inline]
    fn will_pop(&mut self, count: i32) {
        let height = self.height();
        assert!(count >= 0 && count <= height - self.pinned, "too few values on Lua's stack, or they are pinned");
        self.context.height.set(height - count);
    }

    /// Makes room for, and counts, one value that the next call pushes.
    #[inline]
    pub(super) fn will_push(&self) {
        self.require_room(1);
        self.context.height.set(self.height() + 1);
    }

    #[inline]
    pub(super) fn require_room(&self, count: i32) {
        if count > self.context.capacity.get() - self.height() {
            assert!(self.reserve(count), "Lua's stack is full");
        }
    }

    /// For a call that leaves a number of values that is not known beforehand.
    #[inline]
    fn read_height(&self) {
        self.context.height.set(api!(self.lua_gettop()));
    }
}

/// The shape of the stack.
impl<'vm> Stack<'vm> {
    /// The stack outside any call.
    ///
    /// # Safety
    /// `state` must be the main thread of the `Vm` that owns `context`, which runs nothing and has no other `Stack`.
    #[inline]
    pub(super) unsafe fn of_main_thread(state: *mut ffi::lua_State, context: &'vm VmState) -> Self {
        let stack = Self { state, context, pinned: 0, has_companion: false };
        stack.read_height();
        context.capacity.set(ffi::LUA_MINSTACK.max(stack.height()));
        stack
    }

    /// The stack of a native function, which has a companion, or of a hook.
    ///
    /// # Safety
    /// Lua must have just called that function with `state`, a thread of the `Vm` that owns `context`. Every other
    /// `Stack` of the `Vm` is then inside [`Stack::protected_call`].
    #[inline]
    pub(super) unsafe fn of_callback(state: *mut ffi::lua_State, context: &'vm VmState, has_companion: bool) -> Self {
        let stack = Self { state, context, pinned: 0, has_companion };
        stack.read_height();
        context.capacity.set(stack.height() + ffi::LUA_MINSTACK);
        stack
    }

    #[inline]
    pub fn height(&self) -> Index {
        self.context.height.get()
    }

    /// Makes the stack `height` high, dropping values or adding nils.
    #[inline]
    pub fn truncate(&mut self, height: Index) {
        assert!(height >= self.pinned, "too few values on Lua's stack, or they are pinned");
        self.require_room(height - self.height());
        api!(self.lua_settop(height));
        self.context.height.set(height);
    }

    #[inline]
    pub fn pop(&mut self, count: i32) {
        self.will_pop(count);
        api!(self.lua_settop(self.height()));
    }

    /// Makes room for `count` more values. A function has 8,000 slots at most, which bounds all recursion on values.
    #[must_use]
    pub fn reserve(&self, count: i32) -> bool {
        let has_room = api!(self.lua_checkstack(count.max(0))) != 0;
        if has_room {
            self.context.capacity.set(self.context.capacity.get().max(self.height() + count));
        }
        has_room
    }

    /// Moves the top value to `index`, shifting up what is there.
    pub fn insert(&mut self, index: Index) {
        let index = self.movable(index);
        api!(self.lua_insert(index));
    }

    /// Moves the top value to `index`, in place of what is there.
    pub fn replace(&mut self, index: Index) {
        let index = self.movable(index);
        self.will_pop(1);
        api!(self.lua_replace(index));
    }

    /// Borrows the first `N` arguments as strings. The stack that comes with them can change only what lies above.
    pub fn pin_strings<const N: usize>(&mut self) -> Result<([&[u8]; N], Stack<'_>), Raise> {
        let mut strings = [&[][..]; N];
        for (index, string) in (1..).zip(&mut strings) {
            *string = self.bytes_argument(index)?;
        }
        Ok((strings, Stack { pinned: self.pinned.max(N as Index), ..*self }))
    }
}

/// Values.
impl Stack<'_> {
    #[inline]
    pub fn type_of(&self, index: Index) -> Type {
        let Some(index) = self.locate(index) else { return Type::None };
        match api!(self.lua_type(index)) {
            ffi::LUA_TNIL => Type::Nil,
            ffi::LUA_TBOOLEAN => Type::Boolean,
            ffi::LUA_TLIGHTUSERDATA | ffi::LUA_TUSERDATA => Type::Null,
            ffi::LUA_TNUMBER => Type::Number,
            ffi::LUA_TSTRING => Type::String,
            ffi::LUA_TTABLE => Type::Table,
            ffi::LUA_TFUNCTION => Type::Function,
            ffi::LUA_TTHREAD => Type::Thread,
            _ => Type::None,
        }
    }

    pub fn is_truthy(&self, index: Index) -> bool {
        self.locate(index).is_some_and(|index| api!(self.lua_toboolean(index)) != 0)
    }

    /// A number, or a string that spells one.
    #[inline]
    pub fn number(&self, index: Index) -> Option<f64> {
        let index = self.locate(index)?;
        let number = api!(self.lua_tonumber(index));
        (number != 0.0 || api!(self.lua_isnumber(index)) != 0).then_some(number)
    }

    /// A string, or a number, which turns into a string where it is.
    #[inline]
    pub fn bytes(&self, index: Index) -> Option<&[u8]> {
        let index = self.locate(index)?;
        let mut length = 0;
        let start = api!(self.lua_tolstring(index, &raw mut length));
        // SAFETY: Lua's strings never move or change, and this one cannot leave the stack while `self` is borrowed.
        (!start.is_null()).then(|| unsafe { slice::from_raw_parts(start.cast(), length) })
    }

    pub fn push_copy(&self, index: Index) {
        let index = self.value(index);
        self.will_push();
        api!(self.lua_pushvalue(index));
    }

    #[inline]
    pub fn push_nil(&self) {
        self.will_push();
        api!(self.lua_pushnil());
    }

    pub fn push_null(&self) {
        self.will_push();
        api!(self.lua_pushlightuserdata(ptr::null_mut()));
    }

    #[inline]
    pub fn push_boolean(&self, truth: bool) {
        self.will_push();
        api!(self.lua_pushboolean(truth.into()));
    }

    #[inline]
    pub fn push_number(&self, number: f64) {
        self.will_push();
        api!(self.lua_pushnumber(number));
    }

    #[inline]
    pub fn push_bytes(&self, bytes: &[u8]) {
        self.will_push();
        api!(self.lua_pushlstring_(bytes.as_ptr().cast(), bytes.len()));
    }

    /// Replaces the two values on top with a C function that has them as its upvalues.
    ///
    /// # Safety
    /// `function` must be sound to call with those upvalues.
    pub(super) unsafe fn close_over_two(&mut self, function: ffi::lua_CFunction) {
        self.will_pop(2);
        self.will_push();
        api!(self.lua_pushcclosure(function, 2));
    }
}

/// Tables. Nothing here looks at a metatable's fields.
impl Stack<'_> {
    /// The sizes are hints.
    #[inline]
    pub fn push_table(&self, items: usize, fields: usize) {
        let hint = |size: usize| size.min(1 << 20) as c_int;
        self.will_push();
        api!(self.lua_createtable(hint(items), hint(fields)));
    }

    pub fn length(&self, table: Index) -> usize {
        let table = self.table(table);
        api!(self.lua_objlen(table))
    }

    #[inline]
    pub fn push_item(&self, table: Index, position: i32) {
        let table = self.table(table);
        self.will_push();
        api!(self.lua_rawgeti_(table, position));
    }

    /// Pops a value into the table.
    #[inline]
    pub fn set_item(&mut self, table: Index, position: i32) {
        let table = self.table(table);
        self.will_pop(1);
        api!(self.lua_rawseti_(table, position));
    }

    /// Pops a value and then its key into the table, and returns true, unless that key is nil or NaN.
    pub fn store(&mut self, table: Index) -> bool {
        let table = self.table(table);
        let is_valid = match self.type_of(-2) {
            Type::Nil => false,
            Type::Number => !self.number(-2).is_some_and(f64::is_nan),
            _ => true,
        };
        if is_valid {
            self.will_pop(2);
            api!(self.lua_rawset(table));
        } else {
            self.pop(2);
        }
        is_valid
    }

    pub fn push_field(&self, table: Index, name: &str) -> Type {
        let table = self.table(table);
        self.push_bytes(name.as_bytes());
        api!(self.lua_rawget_(table));
        self.type_of(TOP)
    }

    /// Pops a value into the table.
    pub fn set_field(&mut self, table: Index, name: &str) {
        let table = self.table(table);
        assert!(table < self.height(), "the table lies below the value");
        self.push_bytes(name.as_bytes());
        self.will_pop(2);
        api!(self.lua_insert(-2));
        api!(self.lua_rawset(table));
    }

    /// Pops a key of the table, or nil to begin, and pushes the next key and its value if there is one.
    pub fn next(&mut self, table: Index) -> bool {
        let table = self.table(table);
        let key = self.movable(TOP);
        self.require_room(1);
        // Lua raises an error for a key that it cannot find.
        if api!(self.lua_type(key)) != ffi::LUA_TNIL {
            api!(self.lua_pushvalue(key));
            api!(self.lua_rawget_(table));
            let is_present = api!(self.lua_type(TOP)) != ffi::LUA_TNIL;
            api!(self.lua_settop(key));
            assert!(is_present, "the key to go on from is not in the table");
        }
        let has_next = api!(self.lua_next(table)) != 0;
        self.context.height.set(if has_next { key + 1 } else { key - 1 });
        has_next
    }

    /// Pushes the value's metatable, if it has one.
    pub fn push_metatable(&self, index: Index) -> bool {
        let index = self.value(index);
        self.require_room(1);
        let has_metatable = api!(self.lua_getmetatable(index)) != 0;
        if has_metatable {
            self.context.height.set(self.height() + 1);
        }
        has_metatable
    }

    /// Pops a table, and makes it the metatable of another.
    pub fn set_metatable(&mut self, table: Index) {
        let table = self.table(table);
        self.table(TOP);
        self.will_pop(1);
        api!(self.lua_setmetatable(table));
    }

    /// Marks the table on top, with a key that no script can make.
    pub fn mark(&mut self) {
        self.push_mark();
        self.push_boolean(true);
        self.store(-3);
    }

    pub fn is_marked(&mut self) -> bool {
        let table = self.table(TOP);
        self.push_mark();
        api!(self.lua_rawget_(table));
        let is_marked = self.is_truthy(TOP);
        self.pop(1);
        is_marked
    }

    fn push_mark(&self) {
        self.will_push();
        api!(self.lua_pushlightuserdata(ptr::dangling_mut()));
    }

    pub fn push_globals(&self) {
        self.will_push();
        api!(self.lua_pushvalue(ffi::LUA_GLOBALSINDEX));
    }

    /// Pops a table, and makes it the environment of all code compiled from now on.
    pub fn set_globals(&mut self) {
        self.table(TOP);
        self.will_pop(1);
        api!(self.lua_replace(ffi::LUA_GLOBALSINDEX));
    }
}

/// The registry.
impl Stack<'_> {
    /// Pops a value, which is not nil, into the registry.
    pub fn keep(&mut self) -> Reference {
        static NEXT_SERIAL: AtomicU64 = AtomicU64::new(0);
        assert!(self.type_of(TOP) != Type::Nil, "nil cannot be kept in the registry");
        self.require_room(1);
        self.will_pop(1);
        let slot = api!(self.luaL_ref(ffi::LUA_REGISTRYINDEX));
        let serial = NEXT_SERIAL.fetch_add(1, Relaxed);
        let mut serials = self.context.serials.borrow_mut();
        if serials.len() <= slot as usize {
            serials.resize(slot as usize + 1, None);
        }
        serials[slot as usize] = Some(serial);
        Reference { slot, serial }
    }

    #[inline]
    pub fn push_kept(&self, reference: Reference) {
        let slot = self.slot_of(reference);
        self.will_push();
        api!(self.lua_rawgeti_(ffi::LUA_REGISTRYINDEX, slot));
    }

    pub fn release(&self, reference: Reference) {
        let slot = self.slot_of(reference);
        self.require_room(1);
        self.context.serials.borrow_mut()[slot as usize] = None;
        api!(self.luaL_unref(ffi::LUA_REGISTRYINDEX, slot));
    }

    #[inline]
    fn slot_of(&self, Reference { slot, serial }: Reference) -> c_int {
        let is_current = self.context.serials.borrow().get(slot as usize) == Some(&Some(serial));
        assert!(is_current, "the reference has been released, or is another interpreter's");
        slot
    }
}

/// Running code.
impl<'vm> Stack<'vm> {
    /// Compiles source, never bytecode. Pushes the function and returns true, or pushes a message.
    pub fn compile(&self, source: &[u8], name: &[u8]) -> bool {
        if source.len() > MAX_SOURCE_BYTES {
            self.push_bytes(b"chunk is too large");
            return false;
        }
        let name = CString::new(up_to_nul(name)).unwrap_or_default();
        // The parser holds its name where the collector does not look.
        self.push_bytes(name.as_bytes());
        self.require_room(1);
        // Lua knows bytecode by its first byte, which the space hides.
        let mut pieces: &[&[u8]] = &[b" ", source];
        self.context.enter_lua();
        let status = api!(self.lua_load(read_piece, (&raw mut pieces).cast(), name.as_ptr()));
        self.context.leave_lua();
        api!(self.lua_replace(-2));
        status == ffi::LUA_OK
    }

    /// Calls the function that lies under its arguments. Leaves all its results and returns true, or leaves the
    /// error, as the function at `handler` rewrote it. The results may fill the stack.
    pub fn protected_call(&mut self, arguments: i32, handler: Option<Index>) -> bool {
        let handler = handler.map(|handler| self.movable(handler));
        assert!((0..self.height()).contains(&arguments), "too few values on Lua's stack for the call");
        let function = self.height() - arguments;
        assert!(handler.is_none_or(|handler| handler < function), "the handler lies below the function");
        self.will_pop(arguments + 1);
        // Native functions keep the measures of their own stacks in the same place.
        let capacity = self.context.capacity.get();
        self.context.enter_lua();
        let status = api!(self.lua_pcall(arguments, ffi::LUA_MULTRET, handler.unwrap_or(0)));
        self.context.leave_lua();
        self.read_height();
        self.context.capacity.set(capacity.max(self.height()));
        status == ffi::LUA_OK
    }

    /// The source name and line of the function `level` calls up the stack, unless that is not written in Lua.
    pub fn location(&self, level: u8) -> Option<(Vec<u8>, i32)> {
        // SAFETY: `lua_Debug` is plain data, and its `source` is a C string once `lua_getinfo` has filled it in.
        unsafe {
            let mut frame: ffi::lua_Debug = mem::zeroed();
            let found = ffi::lua_getstack(self.state, level.into(), &raw mut frame) != 0
                && ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &raw mut frame) != 0;
            (found && frame.currentline > 0)
                .then(|| (CStr::from_ptr(frame.source).to_bytes().into(), frame.currentline))
        }
    }

    /// Pushes the source name and line of the caller, as Lua puts them before a message.
    pub(super) fn push_where(&self) {
        // Lua builds the text from five pieces on the stack.
        self.require_room(5);
        self.will_push();
        api!(self.luaL_where(1));
    }

    pub fn collect_garbage(&self) {
        api!(self.lua_gc(ffi::LUA_GCCOLLECT, 0));
    }

    /// Undoes whatever `collectgarbage` can set.
    pub fn reset_collector(&self) {
        const DEFAULT_PERCENT: c_int = 200;
        api!(self.lua_gc(ffi::LUA_GCSETPAUSE, DEFAULT_PERCENT));
        api!(self.lua_gc(ffi::LUA_GCSETSTEPMUL, DEFAULT_PERCENT));
        api!(self.lua_gc(ffi::LUA_GCRESTART, 0));
    }

    #[inline]
    pub fn host(&self) -> HostHandle<'vm> {
        HostHandle(self.context)
    }

    /// Why the host stopped the script, if it did.
    pub fn stopped(&self) -> Option<&'static str> {
        self.context.stopped.get()
    }

    /// The state of the current run. It must not be held across a call into Lua.
    #[inline]
    pub fn run(&self) -> RefMut<'vm, ScriptRun> {
        self.context.run.borrow_mut()
    }
}

unsafe extern "C-unwind" fn read_piece(_: *mut ffi::lua_State, pieces: *mut c_void, size: *mut usize) -> *const c_char {
    // SAFETY: `compile` passes its list of pieces, and Lua a place for the size.
    unsafe {
        let piece = (*pieces.cast::<&[&[u8]]>()).split_off_first().copied().unwrap_or_default();
        *size = piece.len();
        piece.as_ptr().cast()
    }
}
