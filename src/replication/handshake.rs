//! From a new connection to the answer to `PSYNC`: one request, and one line in reply, at a time.

use std::collections::VecDeque;

use super::{Point, StreamId, request};
use crate::config::Config;
use crate::resp::integer;

/// How the master means to bring the replica up to date.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncKind {
    /// The stream goes on from where the replica is, perhaps under a new id.
    Partial(Option<StreamId>),
    /// A snapshot comes first, which was cut at this point.
    Full(Point),
}

#[derive(Debug, PartialEq, Eq)]
pub enum HandshakeStep {
    /// Send this, and pass on the next line that is not empty.
    Send(Vec<u8>),
    Done(SyncKind),
}

#[derive(Clone, Copy)]
enum Question {
    Ping,
    Auth,
    Replconf,
    Version,
    Psync,
}

pub struct Handshake {
    /// The first is the one that awaits its answer.
    questions: VecDeque<(Question, Vec<u8>)>,
    may_resume: bool,
}

impl Handshake {
    /// Also returns the first request.
    ///
    /// `known` is how far the data has followed a stream. With `is_failover`, the other side is asked to take over.
    pub fn start(
        config: &Config,
        known: Option<Point>,
        promise: Option<StreamId>,
        is_failover: bool,
    ) -> (Handshake, Vec<u8>) {
        let mut questions = VecDeque::from([(Question::Ping, request(["PING"]))]);
        if let Some(password) = &config.masterauth {
            let words = [Some(&b"AUTH"[..]), config.masteruser.as_deref(), Some(password)];
            questions.push_back((Question::Auth, request(words.into_iter().flatten().collect::<Vec<_>>())));
        }
        let port = match config.replica_announce_port {
            0 if config.tls_replication && config.tls_port != 0 => config.tls_port,
            0 => config.port,
            announced => announced,
        };
        questions.push_back((Question::Replconf, request(["REPLCONF", "listening-port", &port.to_string()])));
        if let Some(ip) = &config.replica_announce_ip {
            questions.push_back((Question::Replconf, request(["REPLCONF", "ip-address", ip])));
        }
        questions
            .push_back((Question::Replconf, request(["REPLCONF", "capa", "eof", "capa", "psync2", "capa", "percore"])));
        // Unless it is told this, Valkey 9 writes an older format, and fails on a hash with field TTLs.
        questions.push_back((Question::Version, request(["REPLCONF", "version", "9.1.0"])));
        if let Some(promise) = promise {
            questions.push_back((Question::Replconf, request(["REPLCONF", "promise", &promise.to_string()])));
        }

        let mut psync = vec!["PSYNC".to_owned()];
        psync.extend(known.map_or(["?".into(), "-1".into()], |at| [at.id.to_string(), (at.offset + 1).to_string()]));
        psync.extend(is_failover.then(|| "FAILOVER".to_owned()));
        questions.push_back((Question::Psync, request(psync)));

        let first = questions[0].1.clone();
        (Handshake { questions, may_resume: known.is_some() }, first)
    }

    /// Takes a line of the master's, without its ending. An error is for the log, and ends the attempt.
    pub fn receive(&mut self, line: &[u8]) -> Result<HandshakeStep, String> {
        let (question, _) = self.questions.pop_front().ok_or("The master spoke out of turn")?;
        let is_error = line.starts_with(b"-");
        let shown = line.escape_ascii();
        // A master that wants a password says so to the PING, which comes before it.
        let wants_password = || [&b"-NOAUTH"[..], b"-NOPERM"].iter().any(|start| line.starts_with(start));
        match question {
            Question::Ping if !line.starts_with(b"+") && !wants_password() => {
                return Err(format!("Error reply to PING from master: '{shown}'"));
            }
            Question::Auth if is_error => return Err(format!("Unable to AUTH to MASTER: {shown}")),
            Question::Replconf if is_error => tracing::info!("(Non critical) Master refused REPLCONF: {shown}"),
            Question::Psync => {
                let kind = self.sync_kind(line).map(HandshakeStep::Done);
                return kind.ok_or_else(|| format!("Master is currently unable to PSYNC: {shown}"));
            }
            _ => {}
        }
        Ok(HandshakeStep::Send(self.questions[0].1.clone()))
    }

    fn sync_kind(&self, line: &[u8]) -> Option<SyncKind> {
        match line.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
            [b"+CONTINUE"] if self.may_resume => Some(SyncKind::Partial(None)),
            [b"+CONTINUE", id] if self.may_resume => Some(SyncKind::Partial(Some(StreamId::parse(id)?))),
            [b"+FULLRESYNC", id, offset] => {
                let offset = integer::parse(offset)?.try_into().ok()?;
                Some(SyncKind::Full(Point { id: StreamId::parse(id)?, offset }))
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The requests, as plain words, and the outcome of a handshake with a master that gives these answers.
    fn talk(config: &Config, known: Option<Point>, answers: &[&str]) -> (Vec<String>, Result<SyncKind, String>) {
        let (mut handshake, first) = Handshake::start(config, known, None, false);
        let mut said = Vec::new();
        let mut step = Ok(HandshakeStep::Send(first));
        let mut answers = answers.iter();
        loop {
            let request = match step {
                Ok(HandshakeStep::Send(request)) => String::from_utf8(request).unwrap(),
                Ok(HandshakeStep::Done(kind)) => return (said, Ok(kind)),
                Err(error) => return (said, Err(error)),
            };
            said.push(request.lines().skip(2).step_by(2).collect::<Vec<_>>().join(" "));
            step = handshake.receive(answers.next().unwrap().as_bytes());
        }
    }

    #[test]
    fn a_replica_logs_in_and_asks_for_the_next_byte() {
        let masteruser = Some(b"copier".to_vec());
        let masterauth = Some(b"secret".to_vec());
        let config = Config { masteruser, masterauth, ..Config::default() };
        let id = StreamId::random();
        let answers = ["-NOAUTH Authentication required.", "+OK", "+OK", "-ERR what", "-ERR what", "+CONTINUE"];
        let (said, outcome) = talk(&config, Some(Point { id, offset: 7 }), &answers);
        let capabilities = "REPLCONF capa eof capa psync2 capa percore";
        let psync = format!("PSYNC {id} 8");
        let port = "REPLCONF listening-port 6379";
        let version = "REPLCONF version 9.1.0";
        assert_eq!(said, ["PING", "AUTH copier secret", port, capabilities, version, &psync]);
        assert_eq!(outcome, Ok(SyncKind::Partial(None)));
    }

    #[test]
    fn only_a_sound_answer_to_psync_is_taken() {
        let id = StreamId::random();
        let outcome = |answer: &str| talk(&Config::default(), None, &["+PONG", "+OK", "+OK", "+OK", answer]).1;
        assert_eq!(outcome(&format!("+FULLRESYNC {id} 5")), Ok(SyncKind::Full(Point { id, offset: 5 })));
        for answer in ["+CONTINUE", "+FULLRESYNC short 5", &format!("+FULLRESYNC {id} -5"), "-LOADING", "?"] {
            assert!(outcome(answer).is_err(), "{answer}");
        }
    }
}
