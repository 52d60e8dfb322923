//! The server's log: `tracing` events, written in Redis's line format, as logfmt or as JSON.
//!
//! Redis's levels are `warn!` (warning), `info!` (notice), `debug!` (verbose) and `trace!` (debug). Control characters
//! in a message are escaped here, so text from a client cannot forge a line or drive a terminal.

mod line;

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use parking_lot::RwLock;
use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber, span};

use crate::config::{Config, LogFormat, LogLevel, LogTimeFormat, SyslogFacility};
use line::Line;

struct Destination {
    level: LevelFilter,
    /// The letter after the process id.
    role: char,
    format: LogFormat,
    time_format: LogTimeFormat,
    file: Option<PathBuf>,
    syslog: Option<(SyslogFacility, String)>,
}

static DESTINATION: RwLock<Destination> = RwLock::new(Destination {
    level: LevelFilter::INFO,
    role: 'M',
    format: LogFormat::Redis,
    time_format: LogTimeFormat::Redis,
    file: None,
    syslog: None,
});

/// Makes this log the process's `tracing` subscriber.
pub fn install(config: &Config) -> Result<(), String> {
    check(config)?;
    LazyLock::force(&line::TIME_ZONE);
    configure(config);
    tracing::subscriber::set_global_default(Log).map_err(|error| error.to_string())
}

/// Tries the log's file, creating it if need be.
pub fn check(config: &Config) -> Result<(), String> {
    let Some(path) = &config.logfile else { return Ok(()) };
    let opened = open(&config.dir.join(path));
    opened.map(drop).map_err(|error| format!("Can't open the log file '{}': {error}", path.display()))
}

/// Follows a change of settings.
pub fn configure(config: &Config) {
    let level = match config.loglevel {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    };
    *DESTINATION.write() = Destination {
        level,
        role: if config.directives.is_sentinel { 'X' } else { 'M' },
        format: config.log_format,
        time_format: config.log_timestamp_format,
        file: config.logfile.as_ref().map(|path| config.dir.join(path)),
        syslog: config.syslog_enabled.then(|| (config.syslog_facility, config.syslog_ident.clone())),
    };
    // Each call site caches whether it is on, so one that is off costs no lock.
    tracing::callsite::rebuild_interest_cache();
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).open(path)
}

fn send_to_syslog(text: &str) -> io::Result<usize> {
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    socket.send_to(text.as_bytes(), "/dev/log")
}

struct Log;

impl Subscriber for Log {
    fn enabled(&self, metadata: &Metadata) -> bool {
        let is_ours = ["percore", "numa"].iter().any(|name| metadata.target().starts_with(name));
        let level = *metadata.level();
        metadata.is_event() && level <= DESTINATION.read().level && (is_ours || level <= Level::WARN)
    }

    fn register_callsite(&self, metadata: &'static Metadata) -> Interest {
        if self.enabled(metadata) { Interest::always() } else { Interest::never() }
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(DESTINATION.read().level)
    }

    /// A log that cannot be written has nowhere to say so, and must not stop the server: its errors are dropped.
    fn event(&self, event: &Event) {
        let destination = DESTINATION.read();
        let line = Line::of(event, destination.role);
        let text = line.format(destination.format, destination.time_format);
        let _ = match &destination.file {
            Some(path) => open(path).and_then(|mut file| file.write_all(text.as_bytes())),
            None => io::stdout().write_all(text.as_bytes()),
        };
        if let Some((facility, ident)) = &destination.syslog {
            let _ = send_to_syslog(&line.for_syslog(*facility, ident));
        }
    }

    // Spans are never enabled.
    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
