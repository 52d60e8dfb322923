//! `percore check` for a `redis.conf` or a `sentinel.conf`: the steps of a start, but for those that take a port or write a file.

use std::ffi::OsString;
use std::io;
use std::path::Path;

use rustix::fs::{Access, access};

use super::{Findings, append_only, snapshot};
use crate::aof::Folder;
use crate::cli::settings;
use crate::cli::wording::cannot_read;
use crate::config::{Config, Loader, Place, Setting, State, text};
use crate::drivers::preflight;
use crate::io::disk::HostDisk;
use crate::resp::quoting;

/// `args` are those that the server would get: the file's path, and then any flags.
pub(super) fn check(path: &Path, args: &[OsString], findings: &mut Findings) -> Result<(), String> {
    let contents = text::read(&HostDisk, path).map_err(|error| cannot_read(path, &error));
    let is_sentinel = settings::asks_for_sentinel(args) || contents.as_deref().is_ok_and(has_sentinel_lines);
    let (mut config, is_whole) = match settings::load_as(is_sentinel, args) {
        Ok(config) => (config, true),
        Err(first_problem) => {
            let config = read_sound_lines(path, &contents?, is_sentinel, findings);
            if findings.problem_count == 0 {
                findings.refuse(first_problem);
            }
            (config, false)
        }
    };
    note_ignored(&config, findings);
    let has_entered = preflight::enter_dir(&mut config).map_err(|problem| findings.refuse(problem)).is_ok();
    let problems = preflight::run(&mut config).err().unwrap_or_default();
    for problem in problems.into_iter().chain(check_host(&config).err()) {
        findings.refuse(problem);
    }
    if is_whole && has_entered {
        let outcome = if is_sentinel { check_sentinel(&mut config, findings) } else { check_data(&config, findings) };
        outcome.unwrap_or_else(|problem| findings.refuse(problem));
    }
    Ok(())
}

fn has_sentinel_lines(contents: &[u8]) -> bool {
    let first_word = |line| quoting::split(line)?.into_iter().next();
    text::lines(contents).filter_map(|(_, line)| first_word(line)).any(|word| word.eq_ignore_ascii_case(b"sentinel"))
}

fn check_sentinel(config: &mut Config, findings: &mut Findings) -> Result<(), String> {
    let sentinel = crate::drivers::sentinel::load(config, 0)?;
    for group in sentinel.figures().groups {
        findings.notes.push(format!("A Sentinel would watch '{}', at {}", group.name, group.master));
    }
    // A new file takes the place of the old.
    let path = config.directives.file.as_deref().map(std::fs::canonicalize).and_then(Result::ok).unwrap_or_default();
    let folder = path.parent().unwrap_or(&path);
    may_write(folder)
        .map_err(|error| format!("a Sentinel rewrites its file, but can't write in {}: {error}", folder.display()))
}

/// Lists every bad line, where a start stops at the first.
fn read_sound_lines(path: &Path, contents: &[u8], is_sentinel: bool, findings: &mut Findings) -> Config {
    let mut loader = Loader::new(&HostDisk).for_sentinel(is_sentinel);
    for (number, line) in text::lines(contents).filter(|(_, line)| !text::is_comment(line)) {
        let place = Place { source: path.display().to_string(), line: Some(number) };
        loader.read_line(&place, line).unwrap_or_else(|problem| findings.refuse(problem));
    }
    loader.finish()
}

fn note_ignored(config: &Config, findings: &mut Findings) {
    for setting in Setting::all().iter().filter(|setting| !setting.is_default(config)) {
        findings.notes.push(match setting.state {
            State::Works | State::Refused => continue,
            State::NoEffect => format!("note: '{}' has no effect in percore", setting.name()),
            State::NotBuilt => format!("warning: '{}' is ignored: percore lacks its feature", setting.name()),
        });
    }
    findings.notes.extend(config.directives.warnings.iter().map(|text| format!("warning: {text}")));
    findings.notes.extend(config.directives.obsolete.iter().map(|name| format!("note: '{name}' is obsolete")));
}

/// Whether this host has the cores that the settings name, and room for the files that a start creates.
fn check_host(config: &Config) -> Result<(), String> {
    let host = numa::Host::discover().map_err(|error| error.to_string())?;
    numa::plan(&host, &config.placement()).map_err(|error| error.to_string())?;
    let aof_dir = config.appendonly.then_some(&config.appenddirname);
    let nodes_file = config.cluster_enabled.then_some(&config.cluster_config_file);
    for (name, path) in [
        ("logfile", config.logfile.as_ref()),
        ("unixsocket", config.unixsocket.as_ref()),
        ("appenddirname", aof_dir),
        ("cluster-config-file", nodes_file),
    ] {
        if let Some(path) = path.map(|path| config.dir.join(path)) {
            may_write(&path).map_err(|error| format!("can't write the '{name}' {}: {error}", path.display()))?;
        }
    }
    Ok(())
}

/// It only asks: a log that was created by root could keep the server's own user out.
fn may_write(path: &Path) -> io::Result<()> {
    let existing = if path.exists() { path } else { path.parent().unwrap_or(path) };
    Ok(access(existing, Access::WRITE_OK)?)
}

/// Checks the AOF if a start would load that, and else the RDB file, if there is one.
fn check_data(config: &Config, findings: &mut Findings) -> Result<(), String> {
    if config.appendonly {
        let folder = Folder::open(&HostDisk, config.dir.join(&config.appenddirname), config.appendfilename.clone());
        let paths = folder.map_err(|error| format!("Can't read the AOF manifest {error}"))?.paths_to_load();
        if !paths.is_empty() {
            append_only::check_files(&paths, config, false, findings);
            return Ok(());
        }
    }
    let path = crate::snapshot::path(config);
    if matches!(path.try_exists(), Ok(false)) {
        return Ok(());
    }
    findings.notes.push(format!("{} would be loaded", path.display()));
    snapshot::check_file(&path, config, findings)
}
