//! A stand-in for a replica, which takes all that it is sent and keeps none of it.
//!
//! It is the same for every server and needs little CPU, so a row measures the master alone.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};
use std::{fs, thread};

use support::{Client, Reply, encode};

use crate::host;

const ACK_PERIOD: Duration = Duration::from_millis(200);

/// Starts a full sync from the server that `client` is connected to. The replica lasts as long as that server.
pub fn attach(client: &mut Client) -> Reply {
    let server = client.info("server");
    let port = server.number("tcp_port") as u16;
    let pid = server.number("process_id");
    let reply = client.call("CONFIG SET repl-diskless-sync-delay 0");
    thread::spawn(move || follow(port, pid));
    reply
}

pub fn is_online(client: &mut Client) -> bool {
    client.call("INFO replication").text().contains("state=online")
}

/// Moves this thread to a core that the server does not use.
fn avoid_cores_of(pid: u64) -> io::Result<()> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).unwrap_or_default();
    let taken = host::parse_cores(list.trim()).map_err(io::Error::other)?;
    host::allowed_cores().into_iter().rfind(|core| !taken.contains(core)).map_or(Ok(()), host::pin_this_thread)
}

fn follow(port: u16, pid: u64) -> io::Result<()> {
    avoid_cores_of(pid)?;
    let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    socket.set_read_timeout(Some(ACK_PERIOD))?;
    let mut buffer = vec![0; 128 << 10];
    for request in ["REPLCONF capa eof capa psync2", "PSYNC ? -1"] {
        socket.write_all(&encode(request))?;
        while let Err(error) = socket.read_exact(&mut buffer[..5]) {
            tolerate(error)?;
        }
    }
    let mut acknowledged = Instant::now();
    loop {
        match socket.read(&mut buffer) {
            Ok(0) => return Ok(()),
            // On a small machine it shares the generator's core, and must not show up in the latencies.
            Ok(_) => thread::yield_now(),
            Err(error) => tolerate(error)?,
        }
        if acknowledged.elapsed() >= ACK_PERIOD {
            acknowledged = Instant::now();
            socket.write_all(&encode("REPLCONF ACK 0"))?;
        }
    }
}

fn tolerate(error: io::Error) -> io::Result<()> {
    if error.kind() == ErrorKind::WouldBlock { Ok(()) } else { Err(error) }
}
