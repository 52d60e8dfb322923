//! What surrounds serving: the working directory, the log, the supervisor, the daemon and the pidfile.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use rustix::fs::FileType;

use crate::config::Config;
use crate::drivers::preflight;
use crate::process::daemon::Daemon;
use crate::process::supervisor::Supervision;
use crate::{log, process};

const DAEMON_PIDFILE: &str = "/var/run/redis.pid";

pub fn run(mut config: Config) -> Result<ExitCode, String> {
    preflight::enter_dir(&mut config)?;
    log::install(&config)?;

    let supervision = Supervision::find(config.supervised);
    config.directives.supervisor = supervision.as_ref().map(Supervision::kind);
    let daemon = (config.daemonize && supervision.is_none()).then(Daemon::fork).transpose()?;
    config.log_ignored_settings(&Config::default());

    let pid_path = config.pidfile.as_deref().or(daemon.is_some().then_some(Path::new(DAEMON_PIDFILE)));
    let pid_path = pid_path.map(|path| config.dir.join(path));
    let logs_to_file = config.logfile.is_some();
    let is_sentinel = config.directives.is_sentinel;
    let mut pidfile = None;
    // The pidfile waits until the ports are ours, so that a second start cannot take it from a running server.
    let listening = || {
        pidfile = pid_path.and_then(Pidfile::create);
        if let Some(daemon) = daemon {
            daemon.detach();
        }
    };
    let ready = move || {
        if let Some(supervision) = supervision {
            supervision.announce_ready();
        }
    };
    let Err(message) = process::serve(config, listening, ready) else { return Ok(ExitCode::SUCCESS) };
    if logs_to_file {
        tracing::error!("{message}");
    }
    // Redis's Sentinel says it only in its log, and its tests take a file of standard error that is not empty for a crash.
    if logs_to_file && is_sentinel && is_stderr_a_file() { Ok(ExitCode::FAILURE) } else { Err(message) }
}

fn is_stderr_a_file() -> bool {
    rustix::fs::fstat(std::io::stderr()).is_ok_and(|file| FileType::from_raw_mode(file.st_mode).is_file())
}

/// Removed when dropped.
struct Pidfile(PathBuf);

impl Pidfile {
    /// As in Redis, a failure is only logged.
    fn create(path: PathBuf) -> Option<Self> {
        let written = fs::write(&path, format!("{}\n", std::process::id()));
        written.inspect_err(|error| tracing::warn!("Failed to write PID file {}: {error}", path.display())).ok()?;
        Some(Self(path))
    }
}

impl Drop for Pidfile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
