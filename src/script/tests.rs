//! The engine against a stand-in for the server.

use super::THREAD_STACK_BYTES;
use super::engine::{Code, Engine, Invocation};
use super::host::{CallOptions, Host};
use crate::resp::{Args, Protocol, Replies, Words};

const LIMIT_BYTES: usize = 8 << 20;

/// Answers a command with its last word, and stops a script after so many polls.
struct Echo {
    reply: Vec<u8>,
    polls_left: u32,
}

impl Host for Echo {
    fn call(&mut self, argv: Args, _: CallOptions) -> &[u8] {
        self.reply = argv.last().unwrap().into();
        &self.reply
    }

    fn permits(&mut self, _: Args) -> Result<bool, &'static str> {
        Ok(true)
    }

    fn replied_with_error(&mut self, _: &[u8], _: bool) {}

    fn reason_to_stop(&mut self) -> Option<&'static str> {
        self.polls_left = self.polls_left.saturating_sub(1);
        (self.polls_left == 0).then_some("ERR stopped")
    }
}

/// The RESP3 reply, with spaces for its line breaks.
fn run(engine: &mut Engine, code: Code, polls: u32) -> String {
    let keys = Words::from_iter(["key"]);
    let arguments = Words::from_iter(["one", "two"]);
    let [keys, arguments] = [&keys, &arguments].map(|words| words.args());
    let invocation = Invocation { name: b"s", keys, arguments, limit_bytes: LIMIT_BYTES };
    let mut reply = Replies::new(Protocol::Resp3);
    engine.run(code, &invocation, &mut Echo { reply: Vec::new(), polls_left: polls }, &mut reply);
    String::from_utf8_lossy(&reply.to_vec()).replace("\r\n", " ")
}

/// Runs each script in turn on one engine, and expects its reply to start with the given text.
fn check(polls: u32, cases: &[(&str, &str)]) {
    let work = || {
        let mut engine = Engine::default();
        for (source, expected) in cases {
            let code = engine.compile_script(source.as_bytes(), LIMIT_BYTES).unwrap();
            let reply = run(&mut engine, code, polls);
            assert!(reply.starts_with(expected), "{source}\n gave {:.300}\n not {expected}", reply);
        }
    };
    std::thread::scope(|scope| {
        std::thread::Builder::new().stack_size(THREAD_STACK_BYTES).spawn_scoped(scope, work).unwrap();
    });
}

#[test]
fn every_type_of_reply_passes_through_a_script() {
    for reply in [":-7", "$2 ab", "+OK", "-CODE no", "_", "#f", ",1.5", "(123", "=5 mkd:a", "%1 :1 ~1 :2", "*2 *0 :1"] {
        let wire = reply.replace(' ', "\\r\\n").replace("CODE\\r\\n", "CODE ");
        check(u32::MAX, &[(&format!("redis.setresp(3) return redis.pcall('{wire}\\r\\n')"), reply)]);
    }
    check(u32::MAX, &[("return {KEYS[1], ARGV[2], #ARGV}", "*3 $3 key $3 two :2")]);
}

#[test]
fn a_full_stack_leaves_room_for_a_reply() {
    let source = "local t = {} for i = 1, 7999 do t[i] = '+OK\\r\\n' end return redis.call(unpack(t))";
    check(u32::MAX, &[(source, "+OK"), ("return ('x'):rep(7990):byte(1, -1)", ":120")]);
}

/// The stack's own checks panic, so each library function must refuse in time what would not fit.
#[test]
fn no_script_can_overfill_the_stack_of_a_library_function() {
    let source = r#"
        local functions = {pcall, xpcall, load, loadstring, getmetatable, setmetatable, rawget, rawset, pairs, next,
            unpack, collectgarbage}
        for _, library in ipairs{redis, cjson, cmsgpack, struct, bit, string, table, math} do
            for _, member in pairs(library) do
                if type(member) == 'function' and member ~= redis.log then functions[#functions + 1] = member end
            end
        end
        local calls = 0
        for _, first in ipairs{'b', 3, {1, a = {}}, string, type} do
            local arguments = {first}
            for i = 2, 7997 do arguments[i] = 1 end
            for _, f in ipairs(functions) do
                for _, count in ipairs{0, 1, 2, 7997} do
                    pcall(f, unpack(arguments, 1, count))
                    calls = calls + 1
                end
            end
        end
        for depth = 7990, 8001 do
            pcall(cmsgpack.unpack_limit, ('\1'):rep(depth + 1), depth)
            pcall(struct.unpack, ('b'):rep(depth), ('x'):rep(depth))
            pcall(redis.pcall, ('*1\r\n'):rep(depth) .. '-ERR deep\r\n')
        end
        return calls > 1000 and 'done'"#;
    check(u32::MAX, &[(source, "$4 done")]);
}

#[test]
fn a_key_beyond_any_array_makes_a_json_object() {
    check(u32::MAX, &[("return cjson.encode({[2^40] = 1})", r#"$19 {"1099511627776":1}"#)]);
}

#[test]
fn nothing_that_a_script_sets_outlasts_it() {
    check(
        u32::MAX,
        &[
            ("cjson.encode_number_precision(2) return cjson.encode(1.234)", "$3 1.2"),
            ("return cjson.encode(1.234)", "$5 1.234"),
            ("collectgarbage('stop') return collectgarbage('setpause', 1000)", ":200"),
            ("return collectgarbage('setpause', 200)", ":200"),
            ("redis.setresp(3) return false", "#f"),
            ("return false", "_"),
            ("math.randomseed(1) return math.random(1000000)", ":41631"),
            ("return math.random(1e6) == 454493 and math.random(1e6) > 0 and 0 or 1", ":1"),
        ],
    );
}

#[test]
fn the_environment_cannot_be_changed() {
    let writes = [
        "x = 1",
        "redis.call = nil",
        "rawset(string, 'len', 1)",
        "table.insert(math, 1)",
        "setmetatable(cjson, {})",
        "getmetatable('').__index.len = 1",
        "getmetatable(_G).__index = {}",
        "select(2, pairs(_G)).x = 1",
        "rawget(_G, '_G').x = 1",
        "setmetatable({}, {__newindex = os}).x = 1",
    ];
    for write in writes {
        let source = format!("return select(2, pcall(function() {write} end)):match('Attempt.*')");
        check(u32::MAX, &[(&source, "$34 Attempt to modify a readonly table")]);
    }
    check(
        u32::MAX,
        &[
            ("local n = 0 for _ in pairs(struct) do n = n + 1 end return n", ":3"),
            ("return loadstring(string.dump(function() end))", "_"),
            ("local s = string.dump(function() end) return (load(function() local r = s s = nil return r end))", "_"),
        ],
    );
}

#[test]
fn big_allocations_are_errors() {
    let greedy = [
        "return string.rep('x', 2^40)",
        "local s = 'x' while true do s = s .. s end",
        "local t = {} while true do t[#t + 1] = {} end",
        "local t = {} t[1], t[2] = t, t return t",
        "local t = {} for i = 1, 99 do t[i] = t end t[1] = ('x'):rep(1e5) return cmsgpack.pack(t)",
        "local t = {('x'):rep(1e5)} for i = 1, 99 do t = {t, t} end return cjson.encode(t)",
        "return cjson.decode('[' .. ('{},'):rep(5e5) .. '1]')",
        "local s, t = ('x'):rep(1e6), {} for i = 1, 99 do t[i] = s end return redis.call(unpack(t))",
        "return load(function() return (' '):rep(1e5) end)",
    ];
    let cases = greedy.map(|source| [(source, "-ERR not enough memory"), ("return #('x'):rep(4e6)", ":4000000")]);
    check(u32::MAX, cases.as_flattened());
}

#[test]
fn deep_nesting_is_an_error() {
    check(
        u32::MAX,
        &[
            ("local function f() return 1 + f() end f()", "-ERR user_script:1: stack overflow"),
            ("local function f() ('x'):gsub('x', f) end f()", "-ERR C stack overflow"),
            ("local function f() coroutine.wrap(f)() end f()", "-ERR user_script:1: user_script:1: "),
            ("return ('a'):rep(1e5):find(('a?'):rep(1e5))", "-ERR user_script:1: pattern too complex"),
            ("cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e6))", "-ERR user_script:1: Found too many nested"),
            ("cmsgpack.unpack(('\\145'):rep(1e6))", "-ERR user_script:1: stack overflow"),
            ("return select(2, loadstring(('('):rep(1e4))):match('too many.*')", "$22 too many syntax levels"),
            ("local t = {} t[1] = t return t", "*1 *1 *1 "),
            ("unpack({}, 0, 2^31 - 1)", "-ERR user_script:1: too many results to unpack"),
            (
                "local t, n = {}, 0 t[1] = t cjson.encode_max_depth(1e9)
                 local function f() n = n + 1 if n < 190 then ('x'):gsub('x', f) else cjson.encode(t) end end f()",
                "-ERR user_script:2: Cannot serialise, excessive nesting",
            ),
        ],
    );
}

#[test]
fn no_loop_outlasts_the_order_to_stop() {
    let loops = [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "while true do pcall(redis.pcall, ':1\\r\\n') end",
        "table.sort({3, 2, 1, 4}, function() while true do end end)",
        "local t = {} t[1], t[2] = t, t return t",
    ];
    let cases = loops.map(|source| [(source, "-ERR stopped"), ("return 1", ":1")]);
    check(3, cases.as_flattened());
}

#[test]
fn a_library_sees_little_while_it_loads_and_everything_later() {
    let mut engine = Engine::default();
    let mut load = |body: &str| {
        let source = format!("#!lua name=l\n{body}");
        engine.load_library(source.as_bytes(), LIMIT_BYTES, false, &mut Echo { reply: Vec::new(), polls_left: 3 })
    };
    assert!(load("return math.pi").is_err_and(|error| error.to_string().ends_with("global variable 'math'")));
    assert!(load("return ('x'):rep(7990):byte(1, -1)").is_err_and(|error| error.text().ends_with(b"registered")));
    assert!(load("while true do end").is_err_and(|error| error.to_string().ends_with("ERR stopped")));
    let functions = load("redis.register_function('f', function(keys, args) return math.max(#keys, #args) end)");
    assert_eq!(run(&mut engine, Code::Function(functions.unwrap()[0].callback), 3), ":2 ");
}
