//! `percore check`: what percore would refuse in a file, told before anybody depends on it.

mod append_only;

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::process::ExitCode;

use super::wording::{cannot_read, shown};
use super::{print, snapshot_file};
use crate::acl::Users;
use crate::commands;
use crate::config::{Config, Loader, Place, Setting, State, text};
use crate::io::disk::HostDisk;
use crate::rdb::{Limits, Record, Version};
use crate::script::library;
use crate::script_store::Libraries;

const USAGE: &str = "\
Usage: percore check [--fix] FILE

Verifies an RDB snapshot, an append-only file or its manifest, or a redis.conf, and lists all that percore would
refuse in it. It changes nothing, except that --fix cuts a damaged append-only file short, after keeping a copy.
It replays an append-only file in memory, and so needs room for its data.
The exit status is 0 if percore can use the file, and 1 if not. See docs/files.md.
";

/// A file of a million foreign keys needs no million lines.
const MAX_PROBLEMS_SHOWN: usize = 100;

#[derive(Default)]
struct Findings {
    /// Facts and warnings, which do not stop a start.
    notes: Vec<String>,
    problems: Vec<String>,
    problem_count: usize,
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
    let (path, fixes) = match args {
        _ if args.iter().any(|arg| arg == "--help" || arg == "-h") => return print(USAGE),
        [path] if path != "--fix" => (Path::new(path), false),
        [flag, path] | [path, flag] if flag == "--fix" => (Path::new(path), true),
        _ => return Err("check takes one file: see percore check --help".into()),
    };
    let mut findings = Findings::default();
    match format_of(path)? {
        Format::AppendOnly => append_only::check_single_file(path, fixes, &mut findings)?,
        Format::Manifest => append_only::check_manifest(path, fixes, &mut findings)?,
        _ if fixes => return Err(format!("--fix mends only an append-only file, and '{}' is none", path.display())),
        Format::Snapshot => _ = check_snapshot(path, &mut findings)?,
        Format::Settings => check_settings(path, &mut findings)?,
    }
    let mut lines = findings.notes;
    lines.extend(findings.problems.iter().map(|problem| format!("refused: {problem}")));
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

/// Returns where the snapshot ends in the file, unless damage hides that.
fn check_snapshot(path: &Path, findings: &mut Findings) -> Result<Option<u64>, String> {
    let limits = Limits::default();
    let lua_limit_bytes = Config::default().lua_memory_limit;
    let mut compiled = Libraries::default();
    let mut keys = 0u64;
    let mut libraries = 0u64;
    let mut last_db = 0;
    let outcome = snapshot_file::read(path, |record, bytes| match record {
        Record::Key(record) => {
            keys += 1;
            last_db = last_db.max(record.db);
            if let Err(error) = record.value.decode(bytes, &limits) {
                findings.refuse(format!("key {} in database {}: {error}", shown(&record.key), record.db));
            }
        }
        Record::Function(source) => {
            libraries += 1;
            if let Err(error) = library::load(&mut compiled, &source, false, lua_limit_bytes) {
                findings.refuse(format!("a library of functions fails to load: {}", error.text().escape_ascii()));
            }
        }
        Record::Refused(error) => findings.refuse(error.to_string()),
        Record::Aux { .. } | Record::SizeHint { .. } => {}
    })?;
    match outcome {
        Ok((version, _)) => findings.notes.push(format!("{version}; keys: {keys}; function libraries: {libraries}")),
        Err(error) => findings.refuse(error.to_string()),
    }
    if u64::from(last_db) >= Config::default().databases as u64 {
        findings.notes.push(format!("note: database {last_db} is used, so 'databases' must be raised above that"));
    }
    Ok(outcome.ok().map(|(_, end)| end))
}

fn check_settings(path: &Path, findings: &mut Findings) -> Result<(), String> {
    let contents = text::read(&HostDisk, path).map_err(|error| cannot_read(path, &error))?;
    let mut loader = Loader::new(&HostDisk);
    for (number, line) in text::lines(&contents).filter(|(_, line)| !text::is_comment(line)) {
        let place = Place { source: path.display().to_string(), line: Some(number) };
        loader.read_line(&place, line).unwrap_or_else(|problem| findings.refuse(problem));
    }
    let config = loader.finish();
    let startup = [
        commands::rename(&config.directives.renames),
        Users::from_config(&HostDisk, &config, commands::catalog()).map(drop),
    ];
    for problem in startup.into_iter().filter_map(Result::err) {
        findings.refuse(problem);
    }
    for setting in Setting::all().iter().filter(|setting| !setting.is_default(&config)) {
        findings.notes.push(match setting.state {
            State::Works | State::Refused => continue,
            State::NoEffect => format!("note: '{}' has no effect in percore", setting.name()),
            State::NotBuilt => format!("warning: '{}' is ignored: percore lacks its feature", setting.name()),
        });
    }
    findings.notes.extend(config.directives.warnings.iter().map(|text| format!("warning: {text}")));
    findings.notes.extend(config.directives.obsolete.iter().map(|name| format!("note: '{name}' is obsolete")));
    Ok(())
}
