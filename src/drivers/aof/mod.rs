//! The threads of the append-only file, all on the housekeeping cores.
//!
//! The *writer* appends all that has queued up in one go, syncs it under `always`, and lets the rounds go that waited
//! for it. The *keeper* works by the clock: it syncs under `everysec`, and starts the rewrites that are due. A rewrite
//! and a reload each get a thread for as long as they take.

mod cron;
mod dry_run;
mod load;
mod replay;
mod rewrite;
mod writer;

pub use dry_run::find_failed_write;
pub use load::restore;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::blocking as jobs;
use crate::aof::state::WriterMessage;
use crate::aof::{Folder, Tail};
use crate::config::{AppendFsync, Config};
use crate::order::Order;
use crate::server::Server;

const STOPPED: &str = "the server is stopping";

/// What the threads share. Only the writer holds the lock for more than a moment, and a rewrite as it ends.
pub type AofFiles = Arc<Mutex<Increments>>;

/// The increments that the log goes to. It goes to both while a rewrite replaces files that are still needed.
#[derive(Default)]
pub struct Increments {
    /// The one that a restart would load.
    listed: Option<Tail>,
    /// One that counts only once the rewrite that runs has finished.
    provisional: Option<Tail>,
    /// Why the files may lack some of the log, until a rewrite has replaced them.
    doubt: Option<String>,
}

impl Increments {
    fn discard_provisional(&mut self, server: &Server) {
        if let Some(tail) = self.provisional.take() {
            tail.discard(server.environment.disk());
        }
    }

    /// Whether only a rewrite can give the log sound files in the right folder.
    fn need_rewrite(&self, config: &Config) -> bool {
        let folder = config.dir.join(&config.appenddirname);
        self.doubt.is_some() || !self.listed.as_ref().is_some_and(|tail| tail.is_in(&folder))
    }
}

pub struct Threads {
    pub files: AofFiles,
    writer: JoinHandle<()>,
}

impl Threads {
    pub fn start(order: &Arc<Order>) -> Result<Threads, String> {
        let files = AofFiles::default();
        let (for_writer, for_cron) = (files.clone(), files.clone());
        let writer = jobs::spawn("aof-cron", order, move |order| cron::run(order, &for_cron))
            .and_then(|_| jobs::spawn("aof-writer", order, move |order| writer::run(order, &for_writer)));
        Ok(Threads { files, writer: writer.map_err(|error| format!("cannot start a thread: {error}"))? })
    }

    /// Writes and syncs what is left, once the cores have stopped.
    pub fn finish(self, server: &Server) {
        server.aof.tell(WriterMessage::Exit);
        self.writer.join().expect("a panic aborts the process");
    }
}

fn open_folder<'a>(dir: &Path, config: &Config, server: &'a Server) -> io::Result<Folder<'a>> {
    Folder::open(server.environment.disk(), dir.join(&config.appenddirname), config.appendfilename.clone())
}

/// The policy of the moment.
fn sync_policy(config: &Config, server: &Server) -> AppendFsync {
    let is_excused = config.no_appendfsync_on_rewrite && server.snapshots.running().is_some();
    if is_excused { AppendFsync::No } else { config.appendfsync }
}

/// As `strerror` has it.
fn reason(error: &io::Error) -> String {
    error.to_string().split(" (os error").next().unwrap_or_default().into()
}
