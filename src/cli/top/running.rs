//! The commands that are taking long right now, from `INFO percore`.

use std::io;

use crate::cli::session::{Session, printable};

pub struct Running {
    pub name: String,
    pub client_id: String,
    /// Those that it holds, joined by `+`.
    pub shards: String,
    pub elapsed_us: u64,
}

/// It is empty if the server refuses.
pub fn read(session: &mut Session) -> io::Result<Vec<Running>> {
    Ok(session.call("INFO percore")?.map(|info| parse(&String::from_utf8_lossy(info.bytes()))).unwrap_or_default())
}

fn parse(info: &str) -> Vec<Running> {
    let row = |line: &str| {
        let (_, fields) = line.strip_prefix("slow_command")?.split_once(':')?;
        let field =
            |wanted| Some(printable(fields.split(',').find_map(|field| field.strip_prefix(wanted))?.as_bytes()));
        Some(Running {
            name: field("name=")?,
            client_id: field("client_id=")?,
            shards: field("shards=")?,
            elapsed_us: field("elapsed_usec=")?.parse().ok()?,
        })
    };
    info.lines().filter_map(row).collect()
}
