//! `supervised`: tells systemd or Upstart that the server is ready.

use std::ffi::{OsStr, OsString};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, io};

use crate::config::Supervisor;

pub enum Supervision {
    /// With the address of its socket.
    Systemd(OsString),
    Upstart,
}

impl Supervision {
    /// The supervisor that was asked for, if the environment shows that it started this process.
    pub fn find(wanted: Supervisor) -> Option<Self> {
        let systemd = env::var_os("NOTIFY_SOCKET").map(Self::Systemd);
        let upstart = env::var_os("UPSTART_JOB").map(|_| Self::Upstart);
        let found = match wanted {
            Supervisor::No => return None,
            Supervisor::Auto => return upstart.or(systemd),
            Supervisor::Systemd => systemd,
            Supervisor::Upstart => upstart,
        };
        if found.is_none() {
            tracing::warn!("'supervised {0}' is set, but {0} did not start this process.", wanted.as_str());
        }
        found
    }

    pub fn kind(&self) -> Supervisor {
        match self {
            Self::Systemd(_) => Supervisor::Systemd,
            Self::Upstart => Supervisor::Upstart,
        }
    }

    pub fn announce_ready(&self) {
        match self {
            Self::Systemd(socket) => {
                if let Err(error) = notify(socket, "STATUS=Ready to accept connections\nREADY=1\n") {
                    tracing::warn!("Can't tell systemd that the server is ready: {error}");
                }
            }
            // Upstart takes the stop as the sign, and continues the process.
            Self::Upstart => _ = signal_hook::low_level::raise(libc::SIGSTOP),
        }
    }
}

/// The `sd-notify` crate cannot reach an abstract socket, whose name starts with `@`.
fn notify(socket: &OsStr, state: &str) -> io::Result<usize> {
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(socket),
    };
    UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address?)
}
