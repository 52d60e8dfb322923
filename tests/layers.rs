//! Holds the source to its layers: imports point down, and only the top touches sockets, clocks and threads.

use std::fs;
use std::path::{Path, PathBuf};

/// From the top down. Modules in one row may use each other.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["process", "drivers", "io"],
    &["connection", "proxy"],
    &["order"],
    &["script"],
    &["commands"],
    &[
        "server",
        "replication",
        "aof",
        "snapshot",
        "migrate",
        "cluster",
        "pubsub",
        "tracking",
        "propagation",
        "maxmemory",
        "script_store",
        "clients",
        "acl",
        "stats",
    ],
    &["keyspace"],
    &["rdb", "types"],
    &["resp", "config", "log", "disk", "socket"],
    &["memory", "sync"],
];

/// The log dates its lines and the tick counter times commands. Neither decides anything.
const MAY_TOUCH_THE_HOST: [&str; 6] = ["cli", "process", "drivers", "io", "log", "stats/ticks.rs"];

const THE_HOST: [&str; 12] = [
    "Instant::now",
    "SystemTime::now",
    "clock_gettime",
    "thread::spawn",
    "thread::scope",
    "thread::sleep",
    "thread::Builder",
    "TcpStream",
    "TcpListener",
    "UnixStream",
    "io_uring::",
    "glommio::",
];

/// A file of the library, without its comments and its tests.
struct Source {
    path: PathBuf,
    module: String,
    code: String,
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.file_stem().is_some_and(|stem| stem != "tests"));
    let files = paths.flat_map(|path| if path.is_dir() { rust_files(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

fn sources() -> Vec<Source> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let read = |path: PathBuf| {
        let text = fs::read_to_string(&path).unwrap();
        let before_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let code = before_tests.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>();
        let path = path.strip_prefix(&root).unwrap().to_owned();
        let module = path.with_extension("").iter().next().unwrap().to_string_lossy().into_owned();
        Source { path, module, code: code.join("\n") }
    };
    rust_files(&root).into_iter().map(read).filter(|source| !["lib", "main"].contains(&&*source.module)).collect()
}

fn depth_of(module: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| layer.contains(&module))
}

/// The first name of each path that starts with `crate::`, those in `crate::{a::b, c}` included.
fn modules_named_in(code: &str) -> Vec<&str> {
    fn first_name(text: &str) -> &str {
        text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
    }
    let mut names = Vec::new();
    for rest in code.split("crate::").skip(1) {
        names.push(first_name(rest));
        let mut nesting = 0;
        for (index, character) in rest.char_indices() {
            nesting += i32::from(character == '{') - i32::from(character == '}');
            match (nesting, character) {
                (0, _) => break,
                (1, '{' | ',') => names.push(first_name(&rest[index + 1..])),
                _ => {}
            }
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

#[test]
fn imports_are_found_in_every_form() {
    let code = "use crate::{a::{b, c}, d};\nfn f() { crate::e::g(h, i) }";
    assert_eq!(modules_named_in(code), ["a", "d", "e"]);
}

#[test]
fn imports_point_down() {
    let mut faults = Vec::new();
    for source in sources() {
        let depth = depth_of(&source.module).unwrap_or_else(|| panic!("{} is in no layer", source.module));
        let above = modules_named_in(&source.code).into_iter().filter(|name| depth_of(name).is_some_and(|d| d < depth));
        faults.extend(above.map(|name| format!("{} uses {name}", source.path.display())));
    }
    assert!(faults.is_empty(), "imports point up:\n{}", faults.join("\n"));
}

#[test]
fn only_the_top_touches_sockets_clocks_and_threads() {
    let mut faults = Vec::new();
    for source in sources().iter().filter(|source| !MAY_TOUCH_THE_HOST.iter().any(|top| source.path.starts_with(top))) {
        let used = THE_HOST.iter().filter(|name| source.code.contains(**name));
        faults.extend(used.map(|name| format!("{} uses {name}", source.path.display())));
    }
    assert!(faults.is_empty(), "time and I/O are passed in from the runtime:\n{}", faults.join("\n"));
}
