//! Which files a start loads, what a fault in them means, and how the AOF goes on in them.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::rewrite::{delete_replaced_files, note_base_size};
use super::{AofContext, FailedWrite, Folder, ReplayEnd, ScanError};
use crate::disk::{Disk, Draft};

pub const SKIPPING: &str = "'aof-skip-failed-writes yes' loads the rest without such writes";

/// A file that the manifest lists.
pub struct ListedFile {
    pub path: PathBuf,
    pub bytes: u64,
    /// Whether every later file is empty.
    is_last: bool,
}

/// Opens the folder, and moves the single file of older versions into it. Returns it with the files to load, in order.
pub fn open(context: AofContext<'_>) -> Result<(Folder<'_>, Vec<ListedFile>), String> {
    let opened = context.open_folder(&context.config.dir);
    let mut folder = opened.map_err(|error| format!("Can't read the AOF manifest {error}"))?;
    let moved = folder.take_in_single_file();
    if moved.map_err(|error| format!("Can't move the append only file to its folder: {error}"))? {
        tracing::info!("Successfully migrated an old-style AOF into the AOF directory.");
    }
    let mut files = Vec::new();
    for part in folder.manifest().parts() {
        let path = folder.path_of(part);
        let size = context.disk.size(&path);
        let bytes = size.map_err(|error| format!("The append only file {} can't be read: {error}", path.display()))?;
        files.push(ListedFile { path, bytes, is_last: false });
    }
    let last_with_data = files.iter().rposition(|file| file.bytes > 0).unwrap_or(0);
    for file in &mut files[last_with_data..] {
        file.is_last = true;
    }
    Ok((folder, files))
}

/// At the start, has later writes go to the files that were loaded or created.
pub fn resume(mut folder: Folder, context: AofContext) -> io::Result<()> {
    let tail = folder.resume()?;
    context.aof.increments.lock().listed = Some(tail);
    note_base_size(context.aof, &folder);
    delete_replaced_files(context.config, &mut folder);
    context.aof.set_on(true);
    Ok(())
}

/// After `DEBUG LOADAOF`, opens the increment again, since loading may have cut it short.
pub fn reopen(mut folder: Folder, context: AofContext) -> io::Result<()> {
    if let Some(tail) = context.aof.increments.lock().listed.as_mut().filter(|tail| folder.lists(tail)) {
        *tail = folder.resume()?;
        note_base_size(context.aof, &folder);
    }
    Ok(())
}

/// The words for where an error was met.
pub fn place(path: &Path) -> String {
    format!("reading the append only file {}", path.display())
}

pub fn unreadable(path: &Path, error: &io::Error) -> String {
    format!("Unrecoverable error {}: {error}", place(path))
}

/// Why the server does not start, after a write has failed.
pub fn refusal(failed_write: &FailedWrite) -> String {
    format!("Error reading the append only file {failed_write}. {SKIPPING}.")
}

/// Cuts off a torn tail, where that is allowed. Any other reason for an early end is an error.
pub fn judge(file: &ListedFile, end: ReplayEnd, context: AofContext) -> Result<(), String> {
    let ReplayEnd { stop, sound_bytes, is_in_transaction, may_hide_commands, .. } = end;
    let AofContext { disk, config, .. } = context;
    let path = &file.path;
    let place = place(path);
    let advice = "'percore check --fix' keeps a copy, and cuts the file there";
    match stop {
        None => Ok(()),
        Some(ScanError::Unreadable(error)) => Err(unreadable(path, &error)),
        Some(ScanError::Damaged(damage)) if damage.reason.starts_with("Unknown command") => {
            Err(format!("{} {place}, at offset {}. {SKIPPING}.", damage.reason, damage.offset))
        }
        Some(ScanError::Damaged(damage)) => Err(format!("Bad file format {place}: {damage}. {advice}.")),
        Some(ScanError::Torn) if !file.is_last => Err(format!(
            "Fatal error {place}: the truncated file is not the last file. It is whole to offset {sound_bytes}."
        )),
        Some(ScanError::Torn) if !config.aof_load_truncated => Err(format!(
            "Unexpected end of file {place}: it is whole to offset {sound_bytes}. {advice}, and so does a start with \
             'aof-load-truncated yes' but for the copy."
        )),
        Some(ScanError::Torn) => {
            if may_hide_commands {
                keep_tail(disk, path, sound_bytes)
                    .map_err(|error| format!("Can't keep the tail when {place}: {error}"))?;
            }
            cut_torn_tail(disk, path, sound_bytes, is_in_transaction)
        }
    }
}

/// Copies what follows `sound_bytes` to a file of its own.
fn keep_tail(disk: &dyn Disk, path: &Path, sound_bytes: u64) -> io::Result<()> {
    let copy_path = path.with_added_extension(format!("tail-{sound_bytes}"));
    let mut file = disk.open(path)?;
    let mut copy = Draft::create(disk, copy_path.with_added_extension("temp"))?;
    io::copy(&mut file.by_ref().take(sound_bytes), &mut io::sink())?;
    io::copy(&mut file, &mut copy)?;
    copy.publish(&copy_path)?;
    tracing::warn!("The tail that is cut off may be commands behind damage. It is kept as {}", copy_path.display());
    Ok(())
}

fn cut_torn_tail(disk: &dyn Disk, path: &Path, sound_bytes: u64, is_in_transaction: bool) -> Result<(), String> {
    let name = path.display();
    if is_in_transaction {
        tracing::warn!("Revert incomplete MULTI/EXEC transaction in AOF file {name}");
    }
    tracing::warn!("!!! Warning: short read while loading the AOF file {name}!!!");
    tracing::warn!("!!! Truncating the AOF {name} at offset {sound_bytes} !!!");
    let cut = disk.append(path).and_then(|mut file| file.truncate(sound_bytes).and_then(|()| file.sync()));
    cut.map_err(|error| format!("Error truncating the AOF file {name}: {error}"))?;
    tracing::warn!("AOF {name} loaded anyway because aof-load-truncated is enabled");
    Ok(())
}
