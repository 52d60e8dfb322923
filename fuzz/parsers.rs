//! The parsers that need no server.

use std::io::BufReader;

use percore::acl::Users;
use percore::aof::{Manifest, Scan, ScanError};
use percore::commands::catalog;
use percore::config::{Config, Loader, Setting, text};
use percore::io::disk::HostDisk;
use percore::resp::request::{Limits, Parsed, Parser};
use percore::resp::{float, glob, integer, quoting};
use support::encode;

/// The requests before the first error, and whether there is one, when `input` arrives `step` bytes at a time.
fn requests(input: &[u8], step: usize) -> (Vec<Vec<Vec<u8>>>, bool) {
    let limits = Limits { max_bulk_bytes: 1 << 20, authenticated: input.len().is_multiple_of(2) };
    let mut parser = Parser::default();
    let mut start = 0;
    let mut found = Vec::new();
    for arrived in (step..input.len() + step).step_by(step).map(|len| &input[..len.min(input.len())]) {
        loop {
            let mut spans = Vec::new();
            let words = &mut found;
            match parser.parse(arrived, start, limits, &mut spans) {
                Ok(Parsed::Request(end)) => {
                    words.push(spans.iter().map(|span| span.of(input).to_vec()).collect());
                    start = end;
                }
                Ok(Parsed::Inline(end, inline)) => {
                    words.push(inline);
                    start = end;
                }
                Ok(Parsed::Incomplete) => break,
                Err(_) => return (found, true),
            }
        }
    }
    (found, false)
}

/// Requests mean the same however they are cut, and their words bear being read as numbers and patterns.
pub fn resp(input: &[u8]) {
    let whole = requests(input, usize::MAX / 2);
    assert_eq!(requests(input, 1 + input.len() % 5), whole);
    for words in whole.0 {
        words.windows(2).for_each(|pair| _ = glob::matches_ignoring_case(&pair[0], &pair[1]));
        for word in words {
            assert_eq!(quoting::split(quoting::quote_if_needed(&word).as_bytes()), Some(vec![word.clone()]));
            assert!(integer::parse(&word).is_none_or(|number| number.to_string().as_bytes() == word));
            if let Some(number) = float::parse(&word) {
                let mut written = Vec::new();
                float::write(number, &mut written);
                assert_eq!(float::parse(&written), Some(number));
            }
        }
    }
}

pub fn resp_seeds() -> Vec<Vec<u8>> {
    let numbers = encode("-12 1.5e-300 0x1.8p3 inf 9223372036854775807 a*[^b-d]?\\ abc");
    vec![encode("SET key value"), numbers, b"ECHO \"a\\x00\\n\" 'b\\''\r\n*0\r\n".to_vec()]
}

/// A redis.conf. What it sets, `CONFIG GET` shows in a form that reads back.
pub fn settings(input: &[u8]) {
    let Ok(contents) = text::read_from(input) else { return };
    let first_word = |line| quoting::split(line).and_then(|words| words.into_iter().next()).unwrap_or_default();
    // The fuzzer must open no file.
    if text::lines(&contents).any(|(_, line)| first_word(line).eq_ignore_ascii_case(b"include")) {
        return;
    }
    let mut loader = Loader::new(&HostDisk);
    let _ = loader.read_text("fuzz", &contents);
    let config = Config { aclfile: None, ..loader.finish() };
    let mut copy = Config::default();
    for setting in Setting::all() {
        let shown = setting.get(&config);
        if shown != setting.get(&copy) && setting.set(&mut copy, &shown).is_ok() {
            assert_eq!(setting.get(&copy), shown, "{}", setting.name());
        }
    }
    let Ok(users) = Users::from_config(&HostDisk, &config, catalog()) else { return };
    let mut loader = Loader::new(&HostDisk);
    loader.read_text("rewritten", &users.config_lines(&config).join(&b'\n')).expect("users are written as lines");
    Users::from_config(&HostDisk, &loader.finish(), catalog()).expect("the users that are written can be read");
}

pub fn settings_seeds() -> Vec<Vec<u8>> {
    let line = |setting: &Setting| [setting.name().as_bytes(), b" ", &setting.get(&Config::default())].concat();
    let more = [
        "user a on >x #0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef %RW~k* &c +@all -get (+set ~b)",
        "\u{feff}user b reset allkeys +config|get +select|1 clearselectors\r\nrename-command a \"\"",
        "shard-cores 0-7:2,9\nreplicaof localhost 1\nnotify-keyspace-events KEA\nmaxmemory-clients 5%",
    ];
    Setting::all().iter().map(line).chain(more.map(Vec::from)).collect()
}

/// The whole units of an AOF, and where it stops being sound, if it is read `step` bytes at a time.
fn scan(input: &[u8], step: usize) -> (Vec<u8>, Option<u64>) {
    let mut scan = Scan::new(BufReader::with_capacity(step, input), 0);
    let mut units = Vec::new();
    loop {
        match scan.next(|_| Ok(())) {
            Ok(Some(more)) => units.extend(more),
            Ok(None) => return (units, None),
            Err(ScanError::Torn | ScanError::Damaged(_)) => return (units, Some(scan.sound_bytes())),
            Err(ScanError::Unreadable(error)) => panic!("{error}"),
        }
    }
}

/// A manifest reads back as it is written. An AOF that is cut where it stops being sound is whole.
pub fn aof(input: &[u8]) {
    if let Ok(manifest) = Manifest::parse(input) {
        assert!(Manifest::parse(manifest.to_string().as_bytes()).ok().is_none_or(|again| again == manifest));
    }
    let (units, end) = scan(input, 1 + input.len() % 7);
    match end {
        None => assert_eq!(scan(input, 1 << 16), (units, None)),
        Some(end) => assert_eq!(scan(&input[..end as usize], 1 << 16).1, None),
    }
}

pub fn aof_seeds() -> Vec<Vec<u8>> {
    let log = ["SELECT 1", "MULTI", "SET a 1", "DEL b", "EXEC"].map(encode).concat();
    let manifest = b"# x\nfile a.rdb seq 1 type b\nfile \"a b\" seq 2 type i startoffset 0\nfile c seq 1 type h\n";
    vec![[b"#TS:1\r\n", &log[..], &[0; 9]].concat(), log, manifest.to_vec()]
}
