//! What a script can see: Redis's choice of globals, none of which can be changed.
//!
//! Stock Lua has no read-only tables. A *sealed* table is an empty proxy whose hidden metatable reads from the real
//! one and refuses writes, and the few library functions that bypass metatables are taught about it.

use super::libs::{self, base};
use super::vm::{Index, Raise, Reference, Returned, Stack, TOP, Type};
use super::{api, register};

pub const READ_ONLY: &str = "Attempt to modify a readonly table";

const KEPT_GLOBALS: &str = "_VERSION assert error gcinfo ipairs rawequal select tonumber tostring type";

/// The tables behind a script's environment.
#[derive(Clone, Copy)]
pub struct Sandbox {
    /// The real table of globals, where `KEYS` and `ARGV` go.
    pub globals: Reference,
    /// The globals of a library while it loads.
    loading_globals: Reference,
    json_settings: Reference,
}

impl Sandbox {
    /// Replaces the environment of a new interpreter.
    pub fn install(stack: &mut Stack) -> Self {
        const STOCK: Index = 1;
        const GLOBALS: Index = 2;
        stack.push_globals();
        stack.push_table(0, 32);
        for name in KEPT_GLOBALS.split(' ') {
            stack.push_field(STOCK, name);
            stack.set_field(GLOBALS, name);
        }
        base::install(stack, STOCK, GLOBALS);
        libs::install(stack, STOCK, GLOBALS);
        let json_settings = libs::cjson::push_default(stack);
        set_sealed(stack, GLOBALS, "cjson");
        api::push_table(stack);
        set_api(stack, GLOBALS);
        seal_string_metatable(stack, GLOBALS);

        forbid_missing(stack);
        stack.push_copy(GLOBALS);
        let globals = stack.keep();
        stack.push_copy(GLOBALS);
        seal(stack);
        stack.push_copy(TOP);
        stack.set_field(GLOBALS, "_G");
        stack.set_globals();

        stack.push_table(0, 2);
        let loading = stack.height();
        register::push_table(stack);
        forbid_missing(stack);
        set_api(stack, loading);
        forbid_missing(stack);
        let loading_globals = stack.keep();
        stack.truncate(0);
        stack.collect_garbage();
        Self { globals, loading_globals, json_settings }
    }

    /// Runs `work` with the few globals that a library has while it loads.
    pub fn while_loading<T>(self, stack: &mut Stack, work: impl FnOnce(&mut Stack) -> T) -> T {
        let show = |stack: &mut Stack, globals| {
            stack.push_globals();
            stack.push_metatable(TOP);
            stack.push_kept(globals);
            stack.set_field(-2, "__index");
            stack.pop(2);
        };
        show(stack, self.loading_globals);
        let result = work(stack);
        show(stack, self.globals);
        result
    }

    pub fn restore_settings(self, stack: &mut Stack) {
        stack.reset_collector();
        stack.push_kept(self.json_settings);
        libs::cjson::restore_defaults(stack);
        stack.pop(1);
    }
}

/// Pops the table of the server's functions, and makes it a global under both Redis's name and Valkey's.
fn set_api(stack: &mut Stack, globals: Index) {
    seal(stack);
    stack.push_copy(TOP);
    stack.set_field(globals, "redis");
    stack.set_field(globals, "server");
}

/// Pops a table, and puts a sealed proxy for it in another.
pub fn set_sealed(stack: &mut Stack, table: Index, name: &str) {
    seal(stack);
    stack.set_field(table, name);
}

/// Replaces the table on top with a sealed proxy for it.
pub fn seal(stack: &mut Stack) {
    stack.push_table(0, 0);
    stack.push_table(0, 4);
    stack.push_copy(-3);
    stack.set_field(-2, "__index");
    stack.push_native(|_| Err(Raise::located(READ_ONLY)));
    stack.set_field(-2, "__newindex");
    stack.mark();
    stack.set_metatable(-2);
    stack.replace(-2);
}

/// If the value at `index` is a sealed table, pushes the real table, which must never reach a script.
pub fn push_unsealed(stack: &mut Stack, index: Index) -> bool {
    if stack.type_of(index) != Type::Table || !stack.push_metatable(index) {
        return false;
    }
    let sealed = stack.is_marked();
    if sealed {
        stack.push_field(TOP, "__index");
        stack.replace(-2);
    } else {
        stack.pop(1);
    }
    sealed
}

pub fn expect_writable(stack: &mut Stack, index: Index) -> Result<(), Raise> {
    if push_unsealed(stack, index) { Err(Raise::Plain(READ_ONLY)) } else { Ok(()) }
}

/// Makes reading an absent field of the table on top an error.
fn forbid_missing(stack: &mut Stack) {
    stack.push_table(0, 1);
    stack.push_native(report_missing);
    stack.set_field(-2, "__index");
    stack.set_metatable(-2);
}

fn report_missing(stack: &mut Stack) -> Returned {
    Err(Raise::Located(match stack.bytes(2) {
        Some(name) => [b"Script attempted to access nonexistent global variable '", name, b"'"].concat(),
        None => b"Second argument to luaProtectedTableError must be a string or number".into(),
    }))
}

fn seal_string_metatable(stack: &mut Stack, globals: Index) {
    stack.push_bytes(b"");
    stack.push_metatable(TOP);
    // Method calls on strings go on reading the real `string` table, and `getmetatable` shows a decoy.
    stack.push_table(0, 1);
    stack.push_field(globals, "string");
    stack.set_field(-2, "__index");
    set_sealed(stack, -2, "__metatable");
    stack.pop(2);
}
