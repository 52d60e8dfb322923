//! `percore check`: what percore would refuse in a file, told before anybody depends on it.

mod append_only;
mod conf;
mod snapshot;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::process::ExitCode;

use super::wording::cannot_read;
use super::{print, settings};
use crate::rdb::Version;

const USAGE: &str = "\
Usage: percore check [--fix] FILE [--SETTING VALUE...]...

Verifies an RDB snapshot, an append-only file or its manifest, a redis.conf or a sentinel.conf, and lists all that
percore would refuse in it, if it were started with these settings. With a conf it also checks the users, certificates
and the data files that this names. It changes nothing, except that --fix cuts a damaged append-only file short,
after keeping a copy. It replays an append-only file in memory, and so needs room for its data.
The exit status is 0 if percore would start, and 1 if not. See docs/files.md.
";

/// A file of a million foreign keys needs no million lines.
const MAX_PROBLEMS_SHOWN: usize = 100;

#[derive(Default)]
struct Findings {
    /// Facts and warnings, which do not stop a start.
    notes: Vec<String>,
    problems: Vec<String>,
    problem_count: usize,
    ways_out: BTreeSet<&'static str>,
    /// In all the files of an AOF.
    command_count: u64,
}

impl Findings {
    fn refuse(&mut self, problem: String) {
        self.problem_count += 1;
        if self.problems.len() < MAX_PROBLEMS_SHOWN {
            self.problems.push(problem);
        }
    }
}

enum Format {
    Snapshot,
    AppendOnly,
    Manifest,
    Settings,
}

pub fn run(args: &[OsString]) -> Result<ExitCode, String> {
    if args.iter().any(|arg| arg == "--help" || arg == "-h") {
        return print(USAGE);
    }
    let fixes = args.iter().any(|arg| arg == "--fix");
    let args: Vec<_> = args.iter().filter(|arg| *arg != "--fix").cloned().collect();
    let is_flag = |arg: &OsString| arg.as_encoded_bytes().starts_with(b"--");
    let (path, flags) = match args.split_first() {
        Some((path, flags)) if !is_flag(path) && flags.first().is_none_or(is_flag) => (Path::new(path), flags),
        _ => return Err("check takes one file: see percore check --help".into()),
    };
    let mut findings = Findings::default();
    match format_of(path)? {
        Format::AppendOnly => append_only::check_single_file(path, &settings::load(flags)?, fixes, &mut findings)?,
        Format::Manifest => append_only::check_manifest(path, &settings::load(flags)?, fixes, &mut findings)?,
        _ if fixes => return Err(format!("--fix mends only an append-only file, and '{}' is none", path.display())),
        Format::Snapshot => snapshot::check_file(path, &settings::load(flags)?, &mut findings)?,
        Format::Settings => conf::check(path, &args, &mut findings)?,
    }
    let mut lines = findings.notes;
    lines.extend(findings.problems.iter().map(|problem| format!("refused: {problem}")));
    lines.extend(findings.ways_out.iter().map(|way_out| format!("way out: {way_out}.")));
    lines.push(match findings.problem_count {
        0 => "OK: percore can use this file.\n".into(),
        1 => "percore would refuse this file, for 1 reason.\n".into(),
        count @ ..=MAX_PROBLEMS_SHOWN => format!("percore would refuse this file, for {count} reasons.\n"),
        count => {
            format!("percore would refuse this file, for {count} reasons. The first {MAX_PROBLEMS_SHOWN} are shown.\n")
        }
    });
    print(&lines.join("\n"))?;
    Ok(if findings.problem_count == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The name counts as well as the first bytes, or a snapshot that has lost those would pass for empty settings.
fn format_of(path: &Path) -> Result<Format, String> {
    let mut start = Vec::new();
    File::open(path)
        .and_then(|file| file.take(Version::HEADER_LEN as u64).read_to_end(&mut start))
        .map_err(|error| cannot_read(path, &error))?;
    Ok(match path.extension().and_then(|extension| extension.to_str()) {
        Some("aof") => Format::AppendOnly,
        Some("manifest") => Format::Manifest,
        Some("rdb") => Format::Snapshot,
        _ if Version::of_header(&start).is_some() => Format::Snapshot,
        _ if start.starts_with(b"*") || start.starts_with(b"#TS:") => Format::AppendOnly,
        _ => Format::Settings,
    })
}
