//! The codecs that scripts have, and the analysis of a script's source. The first byte picks one.

use std::cell::RefCell;

use crate::session::Session;

/// Each with an input that it takes. What one codec decodes, the others are given to encode.
const SCRIPTS: [(&str, &[u8]); 6] = [
    (
        "local v = cjson.decode(ARGV[1]) return {cmsgpack.pack(v), cjson.decode(cjson.encode(v))}",
        br#"{"a":[1,-2.5e3,true,null,{}],"\u00e9\ud83d\ude00\n":"x"}"#,
    ),
    (
        "local v = {cmsgpack.unpack(ARGV[1])} return {cmsgpack.pack(unpack(v)), v, cjson.encode(v)}",
        b"\x82\xa1a\x93\x01\xcd\x01\x02\xc3\x05\xcb\x40\x09\x21\xfb\x54\x44\x2d\x18\xd9\x01x\xdc\0\x01\xc0",
    ),
    (
        "local at, limit = ARGV[1]:byte(1, 2) return {cmsgpack.unpack_limit(ARGV[1], limit - 2, at - 2)}",
        b"\x04\x04\x01\x91\x02\x03",
    ),
    (
        "local format, data = ARGV[1]:match('^([^;]*);(.*)') struct.pack(format, struct.unpack(format, data)) \
         return struct.size(format)",
        b">!4bBhHi3I8lfdxc2 <sBc0;0123456789012345678901234567890123456789012345678901234567\0\x01a",
    ),
    (
        "local a, b = struct.unpack('dd', ARGV[1]) return {bit.tohex(a, b), bit.rol(a, b), bit.arshift(a, b), \
         cjson.encode({[a] = b}), cmsgpack.pack(a), struct.pack('bi7L', a, a, b), math.random(a, b), \
         struct.unpack('b', 'abc', a)}",
        b"\0\0\0\0\0\0\xf0\x3f\0\0\0\0\0\0\x10\x40",
    ),
    ("", b"local n = redis.call('incr', KEYS[1]) for i = 1, #KEYS do redis.pcall('get', KEYS[i]) end return {n}"),
];

thread_local! {
    /// A codec leaves nothing behind, so one server serves all its inputs.
    static SESSION: RefCell<Session> = RefCell::new(Session::new(0));
}

pub fn run(input: &[u8]) {
    let Some((&choice, data)) = input.split_first() else { return };
    match SCRIPTS[usize::from(choice) % SCRIPTS.len()].0 {
        "" => drop(Session::new(1).send(0, [b"EVAL", data, b"2", b"k0", b"k1", b"a"])),
        script => SESSION.with_borrow_mut(|session| {
            session.send(0, [b"EVAL", script.as_bytes(), b"0", data]);
            if session.is_over() {
                *session = Session::new(0);
            }
        }),
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let sources = include_str!("../tests/differential/scripts.txt").lines().filter(|line| !line.starts_with("> "));
    let sources = sources.map(|source| (SCRIPTS.len() - 1, source.as_bytes()));
    let samples = SCRIPTS.iter().map(|(_, sample)| *sample).enumerate().chain(sources);
    samples.map(|(choice, data)| [&[choice as u8], data].concat()).collect()
}
