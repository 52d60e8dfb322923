//! Functions written in Rust that scripts can call.

use std::ffi::{c_int, c_void};

use mlua::ffi;

use super::{CHECKPOINTS_PER_POLL, COMPANION, Index, Stack, TOP, Type, VmState, without_unwinding};

pub type Native = fn(&mut Stack) -> Returned;
pub type Returned = Result<Return, Raise>;

pub enum Return {
    /// This many values from the top of the stack.
    Values(i32),
    /// Whatever the companion, a function of Lua's own libraries that has no upvalues, makes of the arguments.
    Delegate,
}

/// An error on its way to Lua.
pub enum Raise {
    /// A message, which gets the script's current line put before it.
    Located(Vec<u8>),
    /// A message as it stands.
    Plain(&'static str),
    /// A complaint about the argument at an index.
    Argument(Index, String),
    /// An error reply, as `{err = text}`.
    Reply(Vec<u8>),
    /// The value on top of the stack.
    Top,
}

impl Raise {
    pub const NO_MEMORY: Self = Self::Plain("not enough memory");

    pub fn located(message: impl Into<Vec<u8>>) -> Self {
        Self::Located(message.into())
    }

    pub fn argument(index: Index, complaint: impl Into<String>) -> Self {
        Self::Argument(index, complaint.into())
    }

    pub fn reply(text: impl Into<Vec<u8>>) -> Self {
        Self::Reply(text.into())
    }
}

/// What the trampoline does once every Rust value has been dropped.
#[derive(Clone, Copy)]
pub(super) enum Exit {
    Return(c_int),
    Delegate(ffi::lua_CFunction),
    Raise,
    RaiseForArgument(Index),
}

unsafe extern "C-unwind" fn trampoline(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `push_closure` alone makes closures of this function, with a `Native` as the first upvalue. The
    // calls that may jump are made here, where nothing is owned.
    unsafe {
        let context = VmState::of(state);
        let native = std::mem::transmute::<*mut c_void, Native>(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        let exit = without_unwinding(|| {
            context.leave_lua();
            let exit = run(native, &mut Stack::of_callback(state, context, true));
            context.enter_lua();
            exit
        });
        match exit {
            Exit::Return(count) => count,
            Exit::Delegate(function) => function(state),
            Exit::Raise => ffi::lua_error(state),
            Exit::RaiseForArgument(index) => ffi::luaL_argerror(state, index, ffi::lua_tostring(state, TOP)),
        }
    }
}

/// Runs a native function, and checks that the stack has what the exit needs.
#[inline]
pub(super) fn run(native: Native, stack: &mut Stack) -> Exit {
    match native(stack) {
        Ok(Return::Values(count)) => {
            assert!((0..=stack.height()).contains(&count), "a native function returns values that it does not have");
            Exit::Return(count)
        }
        Ok(Return::Delegate) => Exit::Delegate(stack.delegate(COMPANION)),
        Err(error) => fail(stack, error),
    }
}

#[cold]
fn fail(stack: &mut Stack, error: Raise) -> Exit {
    let exit = if let Raise::Argument(index, _) = error { Exit::RaiseForArgument(index) } else { Exit::Raise };
    stack.push_error(error);
    exit
}

impl Stack<'_> {
    /// The C function at `index`, which is about to be run on this very stack, in place of the native function.
    pub(super) fn delegate(&self, index: Index) -> ffi::lua_CFunction {
        assert!(self.type_of(index) == Type::Function, "a delegate is a C function without upvalues");
        // Every C function counts on this much room.
        self.require_room(ffi::LUA_MINSTACK);
        // SAFETY: the index names a function. There is room for its upvalue, which is taken off again.
        let function = unsafe {
            if ffi::lua_getupvalue(self.state, index, 1).is_null() {
                ffi::lua_tocfunction(self.state, index)
            } else {
                // It would find the native function's upvalues in place of its own.
                ffi::lua_pop(self.state, 1);
                None
            }
        };
        function.expect("a delegate is a C function without upvalues")
    }

    /// Replaces the value on top with a function that runs `native` and finds that value at [`COMPANION`].
    pub fn push_closure(&mut self, native: Native) {
        self.will_push();
        // SAFETY: there is room for the pointer, which the trampoline turns back into a `Native`.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, native as *mut c_void);
            self.insert(-2);
            self.close_over_two(trampoline);
        }
    }

    pub fn push_native(&mut self, native: Native) {
        self.push_nil();
        self.push_closure(native);
    }

    /// Adds functions to the table on top.
    pub fn set_natives(&mut self, natives: &[(&str, Native)]) {
        for &(name, native) in natives {
            self.push_native(native);
            self.set_field(-2, name);
        }
    }

    /// Leaves the error on top. It may empty the stack first, since a full stack may be the very error.
    pub fn push_error(&mut self, error: Raise) {
        if matches!(error, Raise::Top) {
            assert!(self.height() > 0, "there is no error on Lua's stack to raise");
        } else {
            self.truncate(0);
        }
        match error {
            Raise::Located(message) => {
                self.push_where();
                self.push_bytes(&[self.bytes(TOP).unwrap_or_default(), &message].concat());
            }
            Raise::Plain(message) => self.push_bytes(message.as_bytes()),
            Raise::Argument(_, complaint) => self.push_bytes(complaint.as_bytes()),
            Raise::Reply(text) => self.push_error_table(&text),
            Raise::Top => {}
        }
    }

    pub fn push_error_table(&mut self, text: &[u8]) {
        self.push_table(0, 1);
        self.push_bytes(text);
        self.set_field(-2, "err");
    }

    /// Fails unless the script may hold `pending_bytes` more than it does.
    pub fn afford(&self, pending_bytes: usize) -> Result<(), Raise> {
        let needed_bytes = self.context.used_bytes.get().saturating_add(pending_bytes);
        if needed_bytes > self.context.limit_bytes.get() {
            self.context.refused.set(true);
            return Err(Raise::NO_MEMORY);
        }
        Ok(())
    }

    /// One step of a loop that a script can make long: enforces the memory limit, and lets the host stop it.
    #[inline]
    pub fn checkpoint(&self, pending_bytes: usize) -> Result<(), Raise> {
        self.afford(pending_bytes)?;
        self.spend(1)
    }

    /// Counts work that costs about as much as `steps` checkpoints, and fails if the host has stopped the script.
    #[inline]
    pub fn spend(&self, steps: u32) -> Result<(), Raise> {
        let spent = self.context.checkpoints.get() + steps;
        self.context.checkpoints.set(spent % CHECKPOINTS_PER_POLL);
        let reason = if spent >= CHECKPOINTS_PER_POLL { self.context.poll() } else { self.context.stopped.get() };
        reason.map_or(Ok(()), |reason| Err(Raise::reply(reason)))
    }

    /// Asks the host now, and fails if it stops the script.
    pub fn poll(&self) -> Result<(), Raise> {
        self.spend(CHECKPOINTS_PER_POLL)
    }

    pub fn expect_type(&self, index: Index, wanted: Type) -> Result<(), Raise> {
        if self.type_of(index) == wanted { Ok(()) } else { Err(self.type_error(index, wanted)) }
    }

    pub fn expect_any(&self, index: Index) -> Result<(), Raise> {
        if self.type_of(index) == Type::None { Err(Raise::argument(index, "value expected")) } else { Ok(()) }
    }

    pub fn bytes_argument(&self, index: Index) -> Result<&[u8], Raise> {
        self.bytes(index).ok_or_else(|| self.type_error(index, Type::String))
    }

    pub fn number_argument(&self, index: Index) -> Result<f64, Raise> {
        self.number(index).ok_or_else(|| self.type_error(index, Type::Number))
    }

    pub fn integer_argument(&self, index: Index) -> Result<i64, Raise> {
        self.number_argument(index).map(|number| number as i64)
    }

    pub fn integer_argument_or(&self, index: Index, default: i64) -> Result<i64, Raise> {
        if matches!(self.type_of(index), Type::None | Type::Nil) { Ok(default) } else { self.integer_argument(index) }
    }

    #[cold]
    fn type_error(&self, index: Index, wanted: Type) -> Raise {
        Raise::Argument(index, format!("{} expected, got {}", wanted.name(), self.type_of(index).name()))
    }

    pub fn return_bytes(&self, bytes: &[u8]) -> Returned {
        self.afford(bytes.len())?;
        self.push_bytes(bytes);
        Ok(Return::Values(1))
    }

    pub fn return_number(&self, number: impl Into<f64>) -> Returned {
        self.push_number(number.into());
        Ok(Return::Values(1))
    }

    pub fn return_boolean(&self, truth: bool) -> Returned {
        self.push_boolean(truth);
        Ok(Return::Values(1))
    }
}
