//! One of the two servers. Every failure is put into words that say which.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::thread;
use std::time::{Duration, Instant};

use crate::cli::session::{Answer, Endpoint, Info, Reply, Session};

/// How often to look again at what takes a moment, while writes may be waiting.
pub const QUICK_POLL: Duration = Duration::from_micros(500);

pub struct Node {
    side: &'static str,
    pub endpoint: Endpoint,
    session: Session,
}

impl Display for Node {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "the {} {}", self.side, self.endpoint)
    }
}

impl Node {
    pub fn open(side: &'static str, endpoint: Endpoint) -> Result<Node, String> {
        let session = Session::open(&endpoint).map_err(|error| format!("the {side} {endpoint}: {error}"))?;
        let mut node = Node { side, endpoint, session };
        node.info("server")?;
        // Reading every key must not make it look used. Redis 7.0 lacks this.
        _ = node.ask("CLIENT NO-TOUCH ON")?;
        Ok(node)
    }

    /// Another connection, which gives up sooner.
    pub fn with_timeout(&self, timeout: Duration) -> Result<Node, String> {
        let mut endpoint = self.endpoint.clone();
        endpoint.limits.timeout = timeout;
        Node::open(self.side, endpoint)
    }

    pub fn send<W: AsRef<[u8]>>(&mut self, requests: impl IntoIterator<Item: AsRef<[W]>>) -> Result<(), String> {
        self.session.send(requests).map_err(|error| format!("{self}: {error}"))
    }

    pub fn receive(&mut self) -> Result<Answer<Reply>, String> {
        self.session.receive().map_err(|error| format!("{self}: {error}"))
    }

    /// Sends words that hold no spaces. The server may refuse them.
    pub fn ask(&mut self, request: &str) -> Result<Answer<Reply>, String> {
        self.session.call(request).map_err(|error| format!("{self}: {error}"))
    }

    pub fn ask_words(&mut self, words: &[&[u8]]) -> Result<Answer<Reply>, String> {
        self.send([words])?;
        self.receive()
    }

    /// As [`Node::ask`], but a refusal is a failure.
    pub fn call(&mut self, request: &str) -> Result<Reply, String> {
        self.ask(request)?.map_err(|refusal| self.refused(request, &refusal))
    }

    pub fn refused(&self, what: &str, refusal: &str) -> String {
        format!("{self} refuses {what}: {refusal}")
    }

    pub fn info(&mut self, sections: &str) -> Result<Info, String> {
        Ok(Info::parse(&self.call(&format!("INFO {sections}"))?))
    }

    pub fn has_command(&mut self, name: &str) -> Result<bool, String> {
        Ok(*self.call(&format!("COMMAND INFO {name}"))?.item(0) != Reply::Nil)
    }

    pub fn settings(&mut self) -> Result<BTreeMap<String, Vec<u8>>, String> {
        let reply = self.call("CONFIG GET *")?;
        Ok(reply.items().chunks_exact(2).map(|pair| (pair[0].text(), pair[1].bytes().to_vec())).collect())
    }

    /// It is empty if the server has no such setting.
    pub fn setting(&mut self, name: &str) -> Result<Vec<u8>, String> {
        Ok(self.call(&format!("CONFIG GET {name}"))?.item(1).bytes().to_vec())
    }

    pub fn numeric_setting(&mut self, name: &str) -> Result<u64, String> {
        Ok(String::from_utf8_lossy(&self.setting(name)?).parse().unwrap_or(0))
    }

    pub fn set(&mut self, name: &str, value: &[u8]) -> Result<(), String> {
        let answer = self.ask_words(&[b"CONFIG", b"SET", name.as_bytes(), value])?;
        answer.map(drop).map_err(|refusal| self.refused(&format!("CONFIG SET {name}"), &refusal))
    }

    /// How far a master has written its stream, or a replica has applied it. A replica whose link is down has none.
    pub fn offset(&mut self) -> Result<Option<u64>, String> {
        let role = self.call("ROLE")?;
        Ok(role.item(if role.item(0).bytes() == b"master" { 1 } else { 4 }).integer().try_into().ok())
    }

    /// Waits until a replica has applied the stream up to `offset`, and says whether it has.
    pub fn reaches(&mut self, offset: Option<u64>, patience: Duration) -> Result<bool, String> {
        let start = Instant::now();
        while self.offset()?.is_none_or(|reached| Some(reached) < offset) {
            if start.elapsed() > patience {
                return Ok(false);
            }
            thread::sleep(QUICK_POLL.max(start.elapsed() / 8));
        }
        Ok(true)
    }

    /// Holds the server's writes during `work`. If this process dies, the server ends the pause after `limit`.
    pub fn paused<T>(
        &mut self,
        limit: Duration,
        work: impl FnOnce(&mut Node) -> Result<T, String>,
    ) -> Result<T, String> {
        self.call(&format!("CLIENT PAUSE {} WRITE", limit.as_millis()))?;
        let outcome = work(self);
        let resumed = self.call("CLIENT UNPAUSE");
        outcome.and_then(|outcome| resumed.map(|_| outcome))
    }
}
