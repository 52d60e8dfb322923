//! Holds the source to its layers: imports point down, and only the top touches the host.

use std::fs;
use std::path::{Path, PathBuf};

/// From the top down. Modules in one row may use each other.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["process"],
    &["drivers"],
    &["io"],
    &["proxy"],
    &["connection"],
    &["order"],
    &["script"],
    &["commands"],
    &["server"],
    &[
        "replication",
        "sentinel",
        "aof",
        "snapshot",
        "migrate",
        "cluster",
        "slot_migration",
        "maxmemory",
        "script_store",
    ],
    &["propagation"],
    &["pubsub", "tracking", "clients", "placing"],
    &["acl"],
    &["keyspace"],
    &["rdb"],
    &["types"],
    &["resp", "config", "log", "stats", "fiber", "disk", "socket"],
    &["memory", "sync"],
];

/// Each way to touch the host, by the words that give it away.
const THE_HOST: [(&str, &[&str]); 6] = [
    ("a clock", &["Instant", "SystemTime", "clock_gettime", "_rdtsc", "Timestamp::now", "Zoned::now"]),
    (
        "a thread",
        &[
            "std::thread;",
            "thread::spawn",
            "thread::scope",
            "thread::Builder",
            "thread::sleep",
            "thread::park",
            "thread::yield_now",
        ],
    ),
    ("a blocking wait", &["Condvar", "mpsc::", "sync::Barrier", "_blocking(", "task::block_on", ".wait()"]),
    ("a file", &["fs::", "OpenOptions", "File::open", "File::create", ".exists()", ".is_file()", ".is_dir()"]),
    ("a socket", &["TcpStream", "TcpListener", "UnixStream", "UnixDatagram", "ToSocketAddrs", "socket2::"]),
    ("the kernel's queues", &["mio::", "io_uring::", "glommio::"]),
];

/// Where each of those is allowed.
const TOP: [&str; 4] = ["cli", "process", "drivers", "io"];
const EXCEPTIONS: [(&str, &[&str]); 3] = [
    // It dates and writes its lines.
    ("log", &["a clock", "a file", "a socket"]),
    // The cycle counter times commands and slices.
    ("stats/ticks.rs", &["a clock"]),
    // It is the host of `percore check`'s server.
    ("drivers/aof/dry_run.rs", &["a thread", "a blocking wait"]),
];
/// These drivers run in the simulation too, so they get threads, time, sockets and files from their environment.
const SIMULATED_DRIVERS: [&str; 9] = [
    "drivers/aof",
    "drivers/applier.rs",
    "drivers/jobs.rs",
    "drivers/migrate",
    "drivers/replication",
    "drivers/shutdown.rs",
    "drivers/snapshot",
    "drivers/startup.rs",
    "drivers/task.rs",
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
        let before_tests = text.split("mod tests {").next().unwrap();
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

fn uses_of_the_host(code: &str) -> impl Iterator<Item = (&'static str, &'static str)> {
    let all = THE_HOST.into_iter().flat_map(|(what, words)| words.iter().map(move |word| (what, *word)));
    all.filter(|(_, word)| code.contains(word))
}

#[test]
fn each_way_to_touch_the_host_is_found() {
    let found = |code| uses_of_the_host(code).map(|(what, _)| what).collect::<Vec<_>>();
    assert_eq!(found("use std::fs::File; use parking_lot::Condvar;"), ["a blocking wait", "a file"]);
    assert_eq!(found("std::thread::sleep(Instant::now() - start)"), ["a clock", "a thread"]);
    assert!(found("thread_local! { static DISK: &dyn Disk }").is_empty());
}

#[test]
fn only_the_top_touches_the_host() {
    let mut faults = Vec::new();
    for Source { path, code, .. } in sources() {
        let is_in = |folder: &&str| path.starts_with(folder);
        if TOP.iter().any(is_in) && !SIMULATED_DRIVERS.iter().any(is_in) {
            continue;
        }
        let is_excepted = |what| EXCEPTIONS.iter().any(|(place, allowed)| is_in(place) && allowed.contains(&what));
        for (what, word) in uses_of_the_host(&code).filter(|(what, _)| !is_excepted(*what)) {
            faults.push(format!("{} uses {what}: {word}", path.display()));
        }
    }
    assert!(faults.is_empty(), "time and I/O are passed in:\n{}", faults.join("\n"));
}
