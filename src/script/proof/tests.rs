use super::{Argument, analyse};

/// The calls of a source, with `K` for a key and `?` for anything else, or `unproven`.
fn calls(source: &str) -> String {
    let show = |argument: &Argument| match argument {
        Argument::Literal(bytes) => String::from_utf8_lossy(bytes).into_owned(),
        Argument::Key => "K".into(),
        Argument::Unknown => "?".into(),
    };
    let Some(calls) = analyse(source.as_bytes()).calls else { return "unproven".into() };
    let sites = calls.iter().map(|site| {
        let rest = site.rest.iter().map(|rest| show(rest) + "...");
        site.arguments.iter().map(show).chain(rest).collect::<Vec<_>>().join(" ")
    });
    sites.collect::<Vec<_>>().join("; ")
}

#[test]
fn follows_keys_through_common_idioms() {
    for (source, expected) in [
        ("local n=redis.call('INCR',KEYS[1])if(n==1)then redis.call('EXPIRE',KEYS[1],600)end", "INCR K; EXPIRE K 600"),
        ("local rcall, key = redis.pcall, KEYS[#KEYS] return rcall(\"get\", key)", "get K"),
        ("server.call('get', KEYS[1]) server.pcall('get', 'x')", "get K; get x"),
        ("for _, key in ipairs(KEYS) do redis.call('del', key) end", "del K"),
        ("for i = 1, #KEYS, 2 do redis.call('set', KEYS[i], ARGV[i]) end", "set K ?"),
        (
            "local a, b = unpack(KEYS) redis.call('rename', a, b) redis.call('del', unpack(KEYS, 2))",
            "rename K K; del K...",
        ),
        ("redis.call('sadd', KEYS[1], unpack(ARGV)) redis.call('get', (unpack(KEYS)))", "sadd K ?...; get K"),
        ("local key = KEYS[1] local function f() return redis.call('get', key) end return f()", "get K"),
        ("--[==[ redis.call('a') ]] ]==] -- redis.call('b')\nlocal s = [[redis.call('c')]] .. 'x\\'' return 1e-3", ""),
        ("repeat local k = KEYS[1] until redis.call('get', k) while false do break end return;", "get K"),
    ] {
        assert_eq!(calls(source), expected, "{source}");
    }
}

#[test]
fn takes_nothing_else_for_a_key() {
    for source in [
        "redis.call('get', KEYS[1] .. 'x')",
        "redis.call('get', KEYS[1] or 'x')",
        "local k = KEYS[1] for i = 1, 2 do redis.call('get', k) k = 'x' end",
        "local k = KEYS[1] local function f() k = 'x' end f() redis.call('get', k)",
        "local k = KEYS[1] function k() end redis.call('get', k)",
        "local k = KEYS[1] do local k = ARGV[1] redis.call('get', k) end",
        "local k = ARGV[1] if true then local k = KEYS[1] else redis.call('get', k) end",
        "local KEYS = ARGV redis.call('get', KEYS[1])",
        "local ipairs = function() end for _, k in ipairs(ARGV) do redis.call('get', k) end",
        "for k in ipairs(KEYS) do redis.call('get', k) end",
        "local arg = KEYS local function f(...) redis.call('get', arg[1]) end f('x')",
        "local self, t = KEYS[1], {} function t:f() redis.call('get', self) end",
        "local a, b = KEYS[1] redis.call('get', b)",
    ] {
        assert_eq!(calls(source), "get ?", "{source}");
    }
}

#[test]
fn gives_up_when_it_loses_sight_of_keys_or_of_call() {
    for source in [
        "KEYS[1] = 'x'",
        "local a, t = 1, KEYS a, t[1] = 2, 'x'",
        "table.insert(KEYS, 'x')",
        "local t = {KEYS}",
        "local t = KEYS t = nil",
        "local _, t = ipairs(KEYS)",
        "function KEYS.x() end",
        "pcall(redis.call, 'get', 'x')",
        "redis['ca' .. 'll']('get', 'x')",
        "local r = redis or 1",
        "pcall(server.call, 'get', 'x')",
        "local t = {callback = redis.call}",
        "_G.redis.call('get', 'x')",
        "loadstring(ARGV[1])()",
        "local unpack = table.insert unpack(KEYS, 'x')",
    ] {
        assert_eq!(calls(source), "unproven", "{source}");
    }
}

#[test]
fn a_callback_has_keys_unless_the_library_calls_it_too() {
    let get = "local function f(keys, args) return redis.call('get', keys[1], args[1]) end";
    assert_eq!(calls(&format!("{get} redis.register_function('f', f)")), "get K ?");
    assert_eq!(calls(&format!("{get} redis.register_function{{function_name = 'f', callback = f}}")), "get K ?");
    let called = format!("{get} redis.register_function('f', f) redis.register_function('g', function() f{{'x'}} end)");
    assert_eq!(calls(&called), "get ? ?");
}

#[test]
fn finds_the_state_of_a_library() {
    let stateless = |prelude: &str, body: &str| {
        analyse(format!("{prelude} redis.register_function('f', function() {body} end)").as_bytes()).stateless
    };
    assert!(stateless("local HOUR = 60 * 60 local function g(n) return n * HOUR end", "local t = {} return g(2)"));
    assert!(!stateless("local n = 0", "n = n + 1"));
    assert!(!stateless("local seen = {}", "seen[1] = true"));
    assert!(!stateless("local g = (function() local n = 0 return function() n = n + 1 end end)()", "g()"));
    assert!(!stateless(
        "local function add() local n redis.register_function('g', function() n = 1 end) end add()",
        ""
    ));
}
