//! The least that any server must do for a request: receive it, frame it and send a reply.

use std::convert::Infallible;
use std::io;
use std::net::TcpListener;
use std::time::Duration;

use crate::frame::frames;
use crate::ring::{Handler, Ring};

struct Floor;

impl Handler for Floor {
    /// A request of two words gets 32 bytes, as a `GET` would, and any other gets `OK`.
    fn receive(&mut self, _link: usize, input: &[u8], output: &mut Vec<u8>) -> io::Result<usize> {
        let answer = |request: &[u8]| {
            let is_get = request.starts_with(b"*2\r");
            output.extend_from_slice(if is_get { b"$32\r\nxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx\r\n" } else { b"+OK\r\n" });
            request.len()
        };
        Ok(frames(input).map(answer).sum())
    }

    fn closed(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn serve(listener: TcpListener) -> io::Result<Infallible> {
    let mut ring = Ring::new()?;
    ring.listen(listener)?;
    loop {
        ring.turn(Duration::from_secs(60), &mut Floor)?;
    }
}
