//! `percore check` for the append-only file: one file, or all that a manifest lists.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::{Findings, snapshot};
use crate::aof::{self, Manifest, Scan, ScanError};
use crate::cli::wording::cannot_read;
use crate::commands;
use crate::config::Config;
use crate::drivers::aof::find_failed_write;
use crate::rdb::Version;

pub(super) fn check_manifest(path: &Path, config: &Config, fixes: bool, findings: &mut Findings) -> Result<(), String> {
    let manifest = match Manifest::parse(&fs::read(path).map_err(|error| cannot_read(path, &error))?) {
        Ok(manifest) => manifest,
        Err(problem) => {
            findings.refuse(problem);
            return Ok(());
        }
    };
    check_files(&listed_paths(path, &manifest), config, fixes, findings);
    Ok(())
}

/// `paths` are all that a start loads, in order.
pub(super) fn check_files(paths: &[PathBuf], config: &Config, fixes: bool, findings: &mut Findings) {
    let is_empty = |path: &PathBuf| fs::metadata(path).is_ok_and(|metadata| metadata.len() == 0);
    for (index, path) in paths.iter().enumerate() {
        let is_last = paths[index + 1..].iter().all(is_empty);
        check_file(path, config, is_last, fixes, findings).unwrap_or_else(|problem| findings.refuse(problem));
    }
    check_writes(paths, config, findings);
}

/// A file that a manifest beside it lists is replayed after the files that its commands build on.
pub(super) fn check_single_file(
    path: &Path,
    config: &Config,
    fixes: bool,
    findings: &mut Findings,
) -> Result<(), String> {
    check_file(path, config, true, fixes, findings)?;
    check_writes(&with_earlier_files(path).unwrap_or_else(|| vec![path.to_owned()]), config, findings);
    Ok(())
}

fn listed_paths(manifest_path: &Path, manifest: &Manifest) -> Vec<PathBuf> {
    manifest.parts().map(|part| manifest_path.with_file_name(&part.name)).collect()
}

fn with_earlier_files(path: &Path) -> Option<Vec<PathBuf>> {
    let neighbours = fs::read_dir(path.with_file_name(".")).ok()?.flatten().map(|entry| entry.path());
    let mut manifests = neighbours.filter(|other| other.extension().is_some_and(|extension| extension == "manifest"));
    manifests.find_map(|manifest_path| {
        let mut paths = listed_paths(path, &Manifest::parse(&fs::read(manifest_path).ok()?).ok()?);
        paths.truncate(paths.iter().position(|listed| listed.file_name() == path.file_name())? + 1);
        Some(paths)
    })
}

/// Runs the commands, since an unknown option, or a write that does not fit the data, shows in no other way.
fn check_writes(paths: &[PathBuf], config: &Config, findings: &mut Findings) {
    if findings.command_count == 0 {
        return;
    }
    match find_failed_write(paths, config) {
        Ok(Some(failed_write)) => skip_or_refuse(failed_write.to_string(), config, findings),
        Err(problem) if findings.problem_count == 0 => findings.refuse(problem),
        // What has stopped the replay is listed already.
        Ok(None) | Err(_) => {}
    }
}

fn skip_or_refuse(problem: String, config: &Config, findings: &mut Findings) {
    if config.aof_skip_failed_writes {
        findings.notes.push(format!("warning: {problem}. A start skips such writes"));
    } else {
        findings.refuse(problem);
        findings.ways_out.insert(aof::load::SKIPPING);
    }
}

/// Only the last file may be cut: a hole in an earlier one would leave later commands without their causes.
fn check_file(path: &Path, config: &Config, is_last: bool, fixes: bool, findings: &mut Findings) -> Result<(), String> {
    let unreadable = |error| cannot_read(path, &error);
    let name = path.display();
    let mut file = File::open(path).map_err(unreadable)?;
    let mut head = Vec::new();
    (&file).take(Version::HEADER_LEN as u64).read_to_end(&mut head).map_err(unreadable)?;
    let start = if aof::has_preamble(&head) { snapshot::check(path, config, 0, findings)? } else { Some(0) };
    let Some(start) = start else { return Ok(()) };
    file.seek(SeekFrom::Start(start)).map_err(unreadable)?;

    let mut scan = Scan::new(BufReader::new(file), start);
    let mut count = 0u64;
    let mut foreign = BTreeSet::new();
    let mut absent_databases = BTreeSet::new();
    let stop = loop {
        let outcome = scan.next(|args| {
            count += 1;
            match commands::aof::check_database(args, config.databases) {
                Ok(()) => foreign.extend(commands::aof::check(args, config.databases).err()),
                Err(problem) => _ = absent_databases.insert(problem),
            }
            Ok(())
        });
        if !matches!(outcome, Ok(Some(_))) {
            break outcome.err();
        }
    };
    findings.command_count += count;
    findings.notes.push(format!("{name}: commands: {count}"));
    for problem in foreign {
        skip_or_refuse(format!("{name}: {problem}"), config, findings);
    }
    for problem in absent_databases {
        findings.refuse(format!("{name}: {problem}"));
    }
    let is_cut_by_start = config.aof_load_truncated && matches!(stop, Some(ScanError::Torn));
    let problem = match stop {
        None => return Ok(()),
        Some(ScanError::Unreadable(error)) => return Err(unreadable(error)),
        Some(ScanError::Damaged(damage)) => format!("{name}: {damage}"),
        Some(ScanError::Torn) => format!("{name}: a torn tail from offset {}", scan.sound_bytes()),
    };
    match (is_last, fixes) {
        (false, _) => findings.refuse(format!("{problem}. It is not the last file, so it cannot be cut there")),
        (true, false) if is_cut_by_start => findings.notes.push(format!("warning: {problem}, which a start cuts off")),
        (true, false) => findings.refuse(format!("{problem}. --fix cuts the file at {}", scan.sound_bytes())),
        (true, true) => {
            let done = cut(path, scan.sound_bytes()).map_err(|error| format!("can't fix '{name}': {error}"))?;
            findings.notes.push(format!("fixed: {problem}. {done}"));
        }
    }
    Ok(())
}

/// Cuts a file short, once a copy of it is on the disk. Returns what it did.
fn cut(path: &Path, len: u64) -> io::Result<String> {
    let mut file = File::options().read(true).write(true).open(path)?;
    let copy_path = |number| path.with_added_extension(format!("damaged-{number}"));
    let copy_path = (1..).map(copy_path).find(|path| path.symlink_metadata().is_err()).expect("numbers never end");
    let mut copy = File::create_new(&copy_path)?;
    copy.set_permissions(file.metadata()?.permissions())?;
    let old_len = io::copy(&mut file, &mut copy)?;
    copy.sync_all()?;
    File::open(copy_path.with_file_name("."))?.sync_all()?;
    file.set_len(len)?;
    file.sync_all()?;
    Ok(format!("The last {} bytes were cut off. The whole file is kept as {}", old_len - len, copy_path.display()))
}
