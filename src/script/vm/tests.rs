//! Each misuse of the stack panics before it reaches Lua.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::{COMPANION, Native, Raise, Return, Stack, TOP, Type, Vm, native};

type Use = fn(&mut Stack);

/// The message with which `work` panics, on a stack that has a string at 1 and the table `{7}` at 2.
fn panic_of(work: impl FnOnce(&mut Stack)) -> Option<String> {
    let mut vm = Vm::new();
    vm.set_limit(8 << 20);
    let mut stack = vm.stack();
    stack.push_bytes(b"text");
    stack.push_table(1, 0);
    stack.push_number(7.0);
    stack.set_item(2, 1);
    let panic = catch_unwind(AssertUnwindSafe(|| work(&mut stack))).err()?;
    let literal = panic.downcast_ref::<&str>().map(|text| text.to_string());
    literal.or_else(|| panic.downcast_ref::<String>().cloned())
}

#[track_caller]
fn assert_refused(message: &str, misuses: &[Use]) {
    for (number, misuse) in misuses.iter().enumerate() {
        let panic = panic_of(misuse);
        assert!(panic.as_ref().is_some_and(|text| text.contains(message)), "misuse {number} gave {panic:?}");
    }
}

#[track_caller]
fn assert_allowed(work: Use) {
    assert_eq!(panic_of(work), None);
}

#[test]
fn an_index_must_name_a_value() {
    assert_refused(
        "names no value",
        &[
            |stack| _ = stack.type_of(0),
            |stack| _ = stack.bytes(-3),
            |stack| _ = stack.number(i32::MIN),
            |stack| _ = stack.is_truthy(mlua::ffi::LUA_REGISTRYINDEX),
            |stack| stack.push_copy(3),
            |stack| stack.insert(3),
            |stack| stack.replace(3),
            |stack| _ = stack.push_metatable(3),
            |stack| _ = stack.protected_call(0, Some(3)),
        ],
    );
    assert_refused("has a companion", &[|stack| stack.push_copy(COMPANION)]);
    assert_allowed(|stack| {
        assert_eq!(stack.bytes(-2), Some(&b"text"[..]));
        assert!(stack.type_of(i32::MAX) == Type::None && stack.bytes(3).is_none());
    });
}

#[test]
fn the_stack_cannot_underflow() {
    assert_refused(
        "too few values",
        &[
            |stack| stack.pop(3),
            |stack| stack.pop(-1),
            |stack| stack.truncate(-1),
            |stack| _ = stack.protected_call(2, None),
            |stack| _ = stack.protected_call(-1, None),
        ],
    );
    assert_refused("below the function", &[|stack| _ = stack.protected_call(0, Some(2))]);
    assert_refused("below the value", &[|stack| stack.set_field(TOP, "name")]);
    assert_allowed(|stack| stack.pop(2));
}

#[test]
fn the_stack_grows_to_its_limit_and_no_further() {
    assert_refused("stack is full", &[|stack| (0..7999).for_each(|_| stack.push_nil()), |stack| stack.truncate(8001)]);
    assert_allowed(|stack| {
        for number in 3..=8000 {
            stack.push_number(number.into());
        }
        stack.collect_garbage();
        assert_eq!(stack.number(TOP), Some(8000.0));
        assert!(!stack.reserve(1));
    });
}

#[test]
fn an_operation_on_a_table_needs_one() {
    assert_refused(
        "not a table",
        &[
            |stack| _ = stack.length(1),
            |stack| stack.push_item(1, 1),
            |stack| stack.set_item(1, 1),
            |stack| _ = stack.store(1),
            |stack| _ = stack.push_field(1, "name"),
            |stack| stack.set_field(1, "name"),
            |stack| _ = stack.next(1),
            |stack| stack.set_metatable(1),
            |stack| {
                stack.push_nil();
                stack.set_metatable(2);
            },
            |stack| {
                stack.push_nil();
                stack.set_globals();
            },
            |stack| {
                stack.push_nil();
                stack.mark();
            },
        ],
    );
    assert_allowed(|stack| assert_eq!(stack.length(2), 1));
}

#[test]
fn a_traversal_goes_on_only_from_a_key_of_its_table() {
    assert_refused(
        "not in the table",
        &[|stack| {
            stack.push_nil();
            stack.next(2);
            stack.pop(1);
            // This turns the key from a number into a string.
            stack.bytes(TOP);
            stack.next(2);
        }],
    );
    assert_allowed(|stack| {
        stack.push_nil();
        assert!(stack.next(2));
        stack.pop(1);
        assert!(!stack.next(2));
        assert_eq!(stack.height(), 2);
    });
}

#[test]
fn a_pinned_string_stays_on_the_stack() {
    let misuses: [Use; 6] = [
        |stack| stack.pop(2),
        |stack| stack.truncate(0),
        |stack| stack.replace(1),
        |stack| stack.insert(1),
        |stack| _ = stack.protected_call(1, None),
        |stack| stack.push_error(Raise::NO_MEMORY),
    ];
    for misuse in misuses {
        let panic = panic_of(|stack| misuse(&mut stack.pin_strings::<1>().ok().unwrap().1));
        assert!(panic.is_some_and(|text| text.contains("pinned")));
        assert_allowed(misuse);
    }
    assert_allowed(|stack| {
        let ([text], mut above) = stack.pin_strings().ok().unwrap();
        above.truncate(1);
        above.collect_garbage();
        assert_eq!(text, b"text");
    });
}

#[test]
fn a_reference_ends_with_its_release_and_belongs_to_one_interpreter() {
    assert_refused(
        "has been released",
        &[
            |stack| {
                let table = stack.keep();
                stack.release(table);
                stack.release(table);
            },
            |stack| {
                let table = stack.keep();
                stack.release(table);
                // The string takes the same slot.
                stack.keep();
                stack.push_kept(table);
            },
            |stack| {
                let table = stack.keep();
                let mut other = Vm::new();
                let mut other = other.stack();
                other.push_null();
                other.keep();
                other.push_kept(table);
            },
        ],
    );
    assert_allowed(|stack| {
        let table = stack.keep();
        stack.push_kept(table);
        assert_eq!(stack.length(TOP), 1);
    });
}

#[test]
fn a_native_function_leaves_what_it_says() {
    let panic_of_native = |function: Native| panic_of(|stack| _ = native::run(function, stack)).unwrap_or_default();
    assert_eq!(panic_of_native(|_| Ok(Return::Values(2))), "");
    assert!(panic_of_native(|_| Ok(Return::Values(3))).contains("does not have"));
    assert!(panic_of_native(|_| Ok(Return::Values(-1))).contains("does not have"));
    let raises_nothing: Native = |stack| {
        stack.truncate(0);
        Err(Raise::Top)
    };
    assert!(panic_of_native(raises_nothing).contains("no error"));
}

fn delegate_to_global(stack: &mut Stack, name: &str) {
    stack.push_globals();
    stack.push_field(TOP, name);
    stack.delegate(TOP);
}

#[test]
fn a_delegate_is_a_c_function_without_upvalues() {
    assert_refused(
        "a delegate is",
        &[
            |stack| delegate_to_global(stack, "pairs"),
            |stack| delegate_to_global(stack, "newproxy"),
            |stack| {
                assert!(stack.compile(b"return", b"name"));
                stack.delegate(TOP);
            },
        ],
    );
    assert_allowed(|stack| delegate_to_global(stack, "next"));
}

#[test]
fn an_error_that_jumps_out_of_rust_code_is_noticed() {
    // After such a jump, Lua hands back control that it was never given.
    assert_refused("jumped over Rust code", &[|stack| stack.context.leave_lua()]);
    assert_allowed(|stack| assert!(!stack.protected_call(0, None)));
}
