//! Lua's value stack, through operations that cannot raise an error.

use std::cell::RefMut;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::{mem, ptr, slice};

use mlua::ffi;

use super::VmState;
use crate::script::host::Host;
use crate::script::run::ScriptRun;
use crate::script::text::up_to_nul;

/// A place on the stack: from 1 upwards, or from -1 at the top downwards.
pub type Index = c_int;

pub const TOP: Index = -1;
/// Where a native function finds the value that it was made with.
pub const COMPANION: Index = ffi::lua_upvalueindex(2);

/// Lua's lexer measures tokens with an `int`.
const MAX_SOURCE_BYTES: usize = 512 << 20;

/// A value kept alive in the registry.
#[derive(Clone, Copy)]
pub struct Reference(c_int);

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

/// The stack of one Lua thread.
///
/// Its users, all within `script`, keep the discipline of Lua's C API, which debug builds of Lua assert:
///
/// - an index names a value on the stack, and a table where the operation is on a table;
/// - no more than 20 values are pushed without a [`Stack::reserve`];
/// - a slice from [`Stack::bytes`] is used only while its string is on the stack or in a table that is.
#[derive(Clone, Copy)]
pub struct Stack<'vm> {
    pub(super) state: *mut ffi::lua_State,
    pub(super) context: &'vm VmState,
}

/// Calls a function of the C API that cannot raise an error while the allocator is not metered.
macro_rules! api {
    ($stack:ident.$function:ident($($argument:expr),*)) => {
        // SAFETY: the state is alive for `'vm`, and callers keep the discipline that `Stack` describes.
        unsafe { ffi::$function($stack.state, $($argument),*) }
    };
}

/// The shape of the stack.
impl Stack<'_> {
    /// # Safety
    /// `state` must be a thread of a `Vm` that outlives the result.
    #[inline]
    pub(super) unsafe fn of(state: *mut ffi::lua_State) -> Self {
        let mut context = ptr::null_mut();
        // SAFETY: the allocator's user data is the `Vm`'s context.
        unsafe {
            ffi::lua_getallocf(state, &raw mut context);
            Self { state, context: &*context.cast() }
        }
    }

    pub fn height(self) -> Index {
        api!(self.lua_gettop())
    }

    /// Makes the stack `height` high, dropping values or adding nils.
    pub fn truncate(self, height: Index) {
        api!(self.lua_settop(height));
    }

    pub fn pop(self, count: i32) {
        api!(self.lua_pop(count));
    }

    /// Makes room for `count` more values. A function has 8,000 slots at most, which bounds all recursion on values.
    #[must_use]
    pub fn reserve(self, count: i32) -> bool {
        api!(self.lua_checkstack(count)) != 0
    }

    /// Moves the top value to `index`, shifting up what is there.
    pub fn insert(self, index: Index) {
        api!(self.lua_insert(index));
    }

    /// Moves the top value to `index`, in place of what is there.
    pub fn replace(self, index: Index) {
        api!(self.lua_replace(index));
    }
}

/// Values.
impl<'vm> Stack<'vm> {
    pub fn type_of(self, index: Index) -> Type {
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

    pub fn is_truthy(self, index: Index) -> bool {
        api!(self.lua_toboolean(index)) != 0
    }

    /// A number, or a string that spells one.
    pub fn number(self, index: Index) -> Option<f64> {
        let number = api!(self.lua_tonumber(index));
        (number != 0.0 || api!(self.lua_isnumber(index)) != 0).then_some(number)
    }

    /// A string, or a number, which turns into a string where it is.
    pub fn bytes(self, index: Index) -> Option<&'vm [u8]> {
        let mut length = 0;
        let start = api!(self.lua_tolstring(index, &raw mut length));
        // SAFETY: Lua's strings never move or change, and `Stack`'s discipline keeps this one alive.
        (!start.is_null()).then(|| unsafe { slice::from_raw_parts(start.cast(), length) })
    }

    pub fn push_copy(self, index: Index) {
        api!(self.lua_pushvalue(index));
    }

    pub fn push_nil(self) {
        api!(self.lua_pushnil());
    }

    pub fn push_null(self) {
        api!(self.lua_pushlightuserdata(ptr::null_mut()));
    }

    pub fn push_boolean(self, truth: bool) {
        api!(self.lua_pushboolean(truth.into()));
    }

    pub fn push_number(self, number: f64) {
        api!(self.lua_pushnumber(number));
    }

    pub fn push_bytes(self, bytes: &[u8]) {
        api!(self.lua_pushlstring_(bytes.as_ptr().cast(), bytes.len()));
    }
}

/// Tables. Nothing here looks at a metatable's fields.
impl Stack<'_> {
    /// The sizes are hints.
    pub fn push_table(self, items: usize, fields: usize) {
        let hint = |size: usize| size.min(1 << 20) as c_int;
        api!(self.lua_createtable(hint(items), hint(fields)));
    }

    pub fn length(self, table: Index) -> usize {
        api!(self.lua_objlen(table))
    }

    pub fn push_item(self, table: Index, position: i32) {
        api!(self.lua_rawgeti_(table, position));
    }

    /// Pops a value into the table.
    pub fn set_item(self, table: Index, position: i32) {
        api!(self.lua_rawseti_(table, position));
    }

    /// Replaces the key on top with its value in the table.
    pub fn look_up(self, table: Index) {
        api!(self.lua_rawget_(table));
    }

    /// Pops a value and then its key into the table, and returns true, unless that key is nil or NaN.
    pub fn store(self, table: Index) -> bool {
        let valid = match self.type_of(-2) {
            Type::Nil => false,
            Type::Number => !self.number(-2).is_some_and(f64::is_nan),
            _ => true,
        };
        if valid {
            api!(self.lua_rawset(table));
        } else {
            self.pop(2);
        }
        valid
    }

    pub fn push_field(self, table: Index, name: &str) -> Type {
        self.push_bytes(name.as_bytes());
        self.look_up(after_push(table));
        self.type_of(TOP)
    }

    /// Pops a value into the table.
    pub fn set_field(self, table: Index, name: &str) {
        self.push_bytes(name.as_bytes());
        self.insert(-2);
        api!(self.lua_rawset(after_push(table)));
    }

    /// Pops a key of the table, or nil to begin, and pushes the next key and its value if there is one.
    pub fn next(self, table: Index) -> bool {
        api!(self.lua_next(table)) != 0
    }

    /// Pushes the value's metatable, if it has one.
    pub fn push_metatable(self, index: Index) -> bool {
        api!(self.lua_getmetatable(index)) != 0
    }

    /// Pops a table, and makes it the value's metatable.
    pub fn set_metatable(self, index: Index) {
        api!(self.lua_setmetatable(index));
    }

    /// Marks the table on top, with a key that no script can make.
    pub fn mark(self) {
        self.push_mark();
        self.push_boolean(true);
        api!(self.lua_rawset(-3));
    }

    pub fn is_marked(self) -> bool {
        self.push_mark();
        self.look_up(-2);
        let marked = self.is_truthy(TOP);
        self.pop(1);
        marked
    }

    fn push_mark(self) {
        api!(self.lua_pushlightuserdata(ptr::dangling_mut()));
    }

    pub fn push_globals(self) {
        self.push_copy(ffi::LUA_GLOBALSINDEX);
    }

    /// Pops a table, and makes it the environment of all code compiled from now on.
    pub fn set_globals(self) {
        self.replace(ffi::LUA_GLOBALSINDEX);
    }

    /// Pops a value into the registry.
    pub fn keep(self) -> Reference {
        Reference(api!(self.luaL_ref(ffi::LUA_REGISTRYINDEX)))
    }

    pub fn push_kept(self, reference: Reference) {
        self.push_item(ffi::LUA_REGISTRYINDEX, reference.0);
    }

    pub fn release(self, reference: Reference) {
        api!(self.luaL_unref(ffi::LUA_REGISTRYINDEX, reference.0));
    }
}

/// Where `index` points once one more value is on the stack.
fn after_push(index: Index) -> Index {
    if (ffi::LUA_REGISTRYINDEX + 1..0).contains(&index) { index - 1 } else { index }
}

/// Running code.
impl<'vm> Stack<'vm> {
    /// Compiles source, never bytecode. Pushes the function and returns true, or pushes a message.
    pub fn compile(self, source: &[u8], name: &[u8]) -> bool {
        if source.len() > MAX_SOURCE_BYTES {
            self.push_bytes(b"chunk is too large");
            return false;
        }
        let name = CString::new(up_to_nul(name)).unwrap_or_default();
        // The parser holds its name where the collector does not look.
        self.push_bytes(name.as_bytes());
        // Lua knows bytecode by its first byte, which the space hides.
        let mut pieces: &[&[u8]] = &[b" ", source];
        self.context.metered.set(true);
        let status = api!(self.lua_load(read_piece, (&raw mut pieces).cast(), name.as_ptr()));
        self.context.metered.set(false);
        self.replace(-2);
        status == ffi::LUA_OK
    }

    /// Calls the function that lies under its arguments. Leaves all its results and returns true, or leaves the
    /// error, as the function at `handler` rewrote it.
    pub fn protected_call(self, arguments: i32, handler: Option<Index>) -> bool {
        self.context.metered.set(true);
        let status = api!(self.lua_pcall(arguments, ffi::LUA_MULTRET, handler.unwrap_or(0)));
        self.context.metered.set(false);
        status == ffi::LUA_OK
    }

    /// The source name and line of the function `level` calls up the stack, unless that is not written in Lua.
    pub fn location(self, level: i32) -> Option<(Vec<u8>, i32)> {
        // SAFETY: `lua_Debug` is plain data, and its `source` is a C string once `lua_getinfo` has filled it in.
        unsafe {
            let mut frame: ffi::lua_Debug = mem::zeroed();
            let found = ffi::lua_getstack(self.state, level, &raw mut frame) != 0
                && ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &raw mut frame) != 0;
            (found && frame.currentline > 0)
                .then(|| (CStr::from_ptr(frame.source).to_bytes().into(), frame.currentline))
        }
    }

    pub fn collect_garbage(self) {
        api!(self.lua_gc(ffi::LUA_GCCOLLECT, 0));
    }

    /// Undoes whatever `collectgarbage` can set.
    pub fn reset_collector(self) {
        const DEFAULT_PERCENT: c_int = 200;
        api!(self.lua_gc(ffi::LUA_GCSETPAUSE, DEFAULT_PERCENT));
        api!(self.lua_gc(ffi::LUA_GCSETSTEPMUL, DEFAULT_PERCENT));
        api!(self.lua_gc(ffi::LUA_GCRESTART, 0));
    }

    pub fn with_host<T>(self, work: impl FnOnce(&mut dyn Host) -> T) -> T {
        self.context.with_host(work)
    }

    /// Why the host stopped the script, if it did.
    pub fn stopped(self) -> Option<&'static str> {
        self.context.stopped.get()
    }

    /// The state of the current run. It must not be held across a call into Lua.
    pub fn run(self) -> RefMut<'vm, ScriptRun> {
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
