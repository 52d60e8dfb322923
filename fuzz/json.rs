//! JSON documents, their paths and their saved forms. An input is a document, a path and a value, a line each.
//!
//! The first line is also tried as each version of the format, of which the last is binary.

use percore::rdb::Checksum;

use crate::session::Session;

const USES: &str = "GET k path; GET k INDENT x path path.a; MGET k k path; RESP k path; TYPE k path; OBJKEYS k path; \
    ARRINDEX k path value; SET k path value; SET k path value NX; MERGE k path value; MSET k path value k path value; \
    NUMINCRBY k path value; NUMPOWBY k path value; STRAPPEND k path value; TOGGLE k path; ARRAPPEND k path value; \
    ARRINSERT k path -1 value; ARRPOP k path 1; ARRTRIM k path 1 -2; CLEAR k path; DEL k path";

pub fn run(input: &[u8]) {
    let mut lines = input.splitn(3, |&byte| byte == b'\n');
    let [document, path, value] = [(); 3].map(|()| lines.next().unwrap_or_default());
    let mut session = Session::new(0);
    session.call([b"JSON.SET", &b"text"[..], b"$", document]);
    let string = [&[5, 0x80][..], &(document.len() as u32).to_be_bytes(), document].concat();
    for (key, version, fields) in [("typed", 0, document), ("saved", 3, &string), ("cbor", 4, &string)] {
        let body = [b"\x07\x81\x45\xe2\x52\x38\xdf\x91\x2c", &[version][..], fields, b"\0\x09\0"].concat();
        let payload = [&body[..], &Checksum::of(&body).value().to_le_bytes()].concat();
        session.call([b"RESTORE", key.as_bytes(), b"0", &payload]);
    }
    for key in session.call("KEYS *").items() {
        for line in USES.split("; ") {
            session.call([b"COPY", key.bytes(), b"k", b"REPLACE"]);
            let request = format!("JSON.{line}");
            let words = request.split(' ').map(|word| match word {
                "path" => path,
                "value" => value,
                _ => word.as_bytes(),
            });
            session.call(words.collect::<Vec<_>>());
            check_that_it_reloads(&mut session);
        }
    }
}

fn check_that_it_reloads(session: &mut Session) {
    let payload = session.call("DUMP k");
    if !payload.is_nil() {
        session.call([b"RESTORE", &b"copy"[..], b"0", payload.bytes(), b"REPLACE"]);
        assert!(session.call("JSON.GET copy") == session.call("JSON.GET k"));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let small = r#"{"a":[1,-2.5e3,"é\n",{"a":true,"b":null}],"b":{"a":[[]]}}"#;
    let names = Vec::from_iter((0..70).map(|n| format!(r#""n{n}":[{n},"{}"]"#, "x".repeat(25))));
    let large = format!("{{{}}}", names.join(","));
    let mut seeds = Vec::new();
    for (path, value) in [
        ("$..a", r#"{"a":null,"c":[1]}"#),
        ("$.*[0,-1]", "2"),
        ("$..[1::2]", r#""s""#),
        ("b['a',\"b\"]", "1.5"),
        (r#"$..[?(@[0] >= $.a[0] && (@.a || @[1] =~ "^x+"))]"#, "[]"),
    ] {
        seeds.extend([small, &large].map(|document| [document, path, value].join("\n").into_bytes()));
    }
    seeds.push(b"\xa2\x61a\x83\xf6\x38\x63\xf9\x3e\0\x61b\xd8\x54\x42\xcd\x34\n$.*\n1".to_vec());
    seeds.push(b"\x02\x20\x02\x01\x02\x40\x80\x05\x01a\x02\x40\x40\x02\x02\x02\x01\x02\x08\x02\x07\n$.a\n1".to_vec());
    seeds
}
