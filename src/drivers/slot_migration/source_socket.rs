//! A destination's connection to the source.

use std::io::{self, ErrorKind};
use std::time::Duration;

use futures_lite::io::BufReader;
use futures_lite::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};

use super::AttemptHandle;
use crate::cluster::Address;
use crate::drivers::task;
use crate::slot_migration::Fault;
use crate::slot_migration::import::Question;
use crate::socket::{Destination, Socket};

const BUFFER_BYTES: usize = 64 << 10;
const MAX_LINE_BYTES: u64 = 4096;

pub(super) struct SourceSocket<'a> {
    handle: AttemptHandle<'a>,
    reader: BufReader<Box<dyn Socket>>,
}

impl<'a> SourceSocket<'a> {
    /// Connects as a replica would, and goes through a handshake.
    pub async fn open(
        handle: AttemptHandle<'a>,
        address: Address,
        questions: Vec<Question>,
    ) -> Result<SourceSocket<'a>, Fault> {
        let rules = handle.order.rules();
        let destination = Destination {
            host: address.host.as_str().to_owned(),
            port: address.port_for(rules.config.tls_replication),
            source: rules.config.bind_source_addr.clone(),
            tls: rules.tls.outgoing.clone().filter(|_| rules.config.tls_replication),
            step_timeout: None,
        };
        let socket = in_time(handle, handle.server().environment.connect(destination)).await?;
        let mut socket = SourceSocket { handle, reader: BufReader::with_capacity(BUFFER_BYTES, socket) };
        for question in questions {
            socket.send(&question.request).await?;
            question.check(&socket.line().await?)?;
        }
        Ok(socket)
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        let socket = self.reader.get_mut();
        let write = async {
            socket.write_all(bytes).await?;
            socket.flush().await
        };
        in_time(self.handle, write).await
    }

    /// The next bytes, however long they take. None is lost if this is dropped.
    pub async fn receive(&mut self) -> io::Result<Vec<u8>> {
        let bytes = self.reader.fill_buf().await?.to_vec();
        self.reader.consume(bytes.len());
        if bytes.is_empty() { Err(closed()) } else { Ok(bytes) }
    }

    /// The next line that is not empty. A source sends empty ones while it waits for its snapshot.
    async fn line(&mut self) -> Result<Vec<u8>, Fault> {
        let mut line = Vec::new();
        while line.trim_ascii().is_empty() {
            line.clear();
            if in_time(self.handle, (&mut self.reader).take(MAX_LINE_BYTES).read_until(b'\n', &mut line)).await? == 0 {
                return Err(closed().into());
            }
        }
        Ok(line.trim_ascii().to_vec())
    }
}

fn closed() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "The source has closed the connection")
}

pub(super) fn silent() -> Fault {
    Fault::Passing("The source has stopped answering".into())
}

/// The outcome of `work`, unless it takes longer than `repl-timeout`.
pub(super) async fn in_time<T>(
    handle: AttemptHandle<'_>,
    work: impl Future<Output = io::Result<T>>,
) -> Result<T, Fault> {
    let timeout = Duration::from_millis(handle.settings().timeout_ms);
    Ok(task::within(handle.server(), timeout, work).await.ok_or_else(silent)??)
}
