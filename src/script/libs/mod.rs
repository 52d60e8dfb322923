//! The libraries that scripts have: Lua's own, made safe, and those that Redis adds.

pub mod base;
mod bit;
pub mod cjson;
mod cmsgpack;
mod guards;
mod packing;
pub mod random;

use super::sandbox::set_sealed;
use super::vm::{Index, Native, Stack, TOP};

/// Fills `globals` with every library but `cjson` and `redis`, taking Lua's own from `stock`.
pub fn install(stack: &mut Stack, stock: Index, globals: Index) {
    for (name, overrides) in
        [("string", guards::STRING), ("table", guards::TABLE), ("math", random::FUNCTIONS), ("coroutine", &[])]
    {
        stack.push_field(stock, name);
        let library = stack.height();
        override_natives(stack, library, library, overrides);
        set_sealed(stack, globals, name);
    }
    for (name, functions) in [("bit", bit::FUNCTIONS), ("struct", packing::FUNCTIONS)] {
        stack.push_table(0, functions.len());
        stack.set_natives(functions);
        set_sealed(stack, globals, name);
    }
    cmsgpack::push_table(stack);
    set_sealed(stack, globals, "cmsgpack");

    stack.push_field(stock, "os");
    stack.push_table(0, 1);
    stack.push_field(-2, "clock");
    stack.set_field(-2, "clock");
    set_sealed(stack, globals, "os");
    stack.pop(1);
}

/// Puts natives in `target`, each with its namesake in `source` as the companion that it may delegate to.
fn override_natives(stack: &mut Stack, source: Index, target: Index, natives: &[(&str, Native)]) {
    for &(name, native) in natives {
        stack.push_field(source, name);
        stack.push_closure(native);
        stack.set_field(target, name);
    }
}

/// Names the library on top.
fn set_identity(stack: &mut Stack, name: &str, version: &str) {
    for (field, text) in [("_NAME", name), ("_VERSION", version)] {
        stack.push_bytes(text.as_bytes());
        stack.set_field(TOP - 1, field);
    }
}
