//! Plays one list of commands on two empty servers.

use std::io;

use fastrand::Rng;
use support::{Client, Reply, Request, Server, encode};

use crate::group::{Command, Line};
use crate::rule::Rule;

const MEAN_BATCH: usize = 20;
const MAX_SHOWN_CHARS: usize = 600;

/// How far two deadlines may lie apart, given that the servers ran the command at different times.
const DEADLINE_TOLERANCE_MS: f64 = 20_000.0;

pub struct Pair<'a> {
    pub reference: &'a Server,
    pub subject: &'a Server,
    pub protocol: u8,
    /// Decides where one pipeline ends and the next begins.
    pub batch_seed: u64,
}

pub struct Difference {
    command: Command,
    wanted: Reply,
    got: io::Result<Reply>,
}

/// A connection to each server.
struct Clients {
    reference: Client,
    subject: Client,
    /// The rules for the replies that `EXEC` will return.
    queued: Vec<Rule>,
}

impl Pair<'_> {
    /// The first difference in the replies, or else in the data that is left.
    pub fn play(&self, lines: &[Line]) -> Option<Difference> {
        let connect = |server: &Server| if self.protocol == 3 { server.resp3_client() } else { server.client() };
        let mut clients =
            Clients { reference: connect(self.reference), subject: connect(self.subject), queued: vec![] };
        let mut random = Rng::with_seed(self.batch_seed);
        let commands = [&[command(["FLUSHALL"], Rule::Exact)], &lines.concat()[..]].concat();
        let is_scan = |command: &Command| matches!(command.rule, Rule::Scan(_));
        let mut batches = commands.chunk_by(|a, b| !is_scan(a) && !is_scan(b) && random.usize(..MEAN_BATCH) != 0);
        let difference =
            batches.find_map(|batch| if is_scan(&batch[0]) { clients.scan(&batch[0]) } else { clients.run(batch) });
        difference.or_else(|| clients.audit(Rule::Exact))
    }

    /// Describes the first difference in the data of any database.
    pub fn compare_data(&self) -> Option<String> {
        let mut clients =
            Clients { reference: self.reference.client(), subject: self.subject.client(), queued: vec![] };
        // Redis 7.0 spells the same score with other digits.
        let scores = Rule::Near(0.0);
        let used = [&mut clients.reference, &mut clients.subject].map(|client| client.info("keyspace").0);
        let difference = used.iter().flat_map(|lines| lines.keys()).find_map(|name| {
            clients.run(&[command(["SELECT", &name[2..]], Rule::Exact)]).or_else(|| clients.audit(scores))
        });
        difference.map(|difference| describe(&[], &difference))
    }

    /// Drops every line that the difference does not need, and describes what is left.
    pub fn explain(&self, mut lines: Vec<Line>, mut difference: Difference) -> String {
        let mut stride = lines.len();
        // After a crash or a hang there is nothing to replay on.
        assert!(difference.got.is_ok(), "{}", describe(&lines, &difference));
        while stride > 1 {
            stride = stride.div_ceil(2);
            for start in (0..lines.len()).step_by(stride).rev() {
                let fewer = [&lines[..start], &lines[lines.len().min(start + stride)..]].concat();
                if let Some(again) = self.play(&fewer).filter(|again| again.command_name() == difference.command_name())
                {
                    lines = fewer;
                    difference = again;
                }
            }
        }
        describe(&lines, &difference)
    }
}

impl Clients {
    fn run(&mut self, batch: &[Command]) -> Option<Difference> {
        let bytes: Vec<u8> = batch.iter().flat_map(|command| encode(&command.words)).collect();
        self.reference.send_bytes(&bytes);
        self.subject.send_bytes(&bytes);
        batch.iter().find_map(|command| {
            let wanted = self.reference.read();
            let got = self.subject.try_read();
            self.judge(command, wanted, got)
        })
    }

    fn scan(&mut self, command: &Command) -> Option<Difference> {
        let wanted = iterate(&mut self.reference, command).expect("Redis answers");
        let got = iterate(&mut self.subject, command);
        self.judge(command, wanted, got)
    }

    fn judge(&mut self, command: &Command, wanted: Reply, got: io::Result<Reply>) -> Option<Difference> {
        let agrees = got.as_ref().is_ok_and(|got| match (&wanted, got) {
            (Reply::Array(wanted), Reply::Array(got)) if command.words[0].eq_ignore_ascii_case(b"EXEC") => {
                let mut replies = self.queued.iter().zip(wanted.iter().zip(got));
                wanted.len() == got.len() && replies.all(|(rule, (wanted, got))| rule.accepts(wanted, got))
            }
            _ => command.rule.accepts(&wanted, got),
        });
        match &wanted {
            Reply::Simple(status) if status == "QUEUED" => self.queued.push(command.rule),
            Reply::Simple(_) if command.words[0].eq_ignore_ascii_case(b"MULTI") => self.queued.clear(),
            _ => {}
        }
        (!agrees).then(|| Difference { command: command.clone(), wanted, got })
    }

    /// Compares every key of the selected database.
    fn audit(&mut self, scores: Rule) -> Option<Difference> {
        let listing = [command(["DISCARD"], Rule::Exact), command(["KEYS", "*"], Rule::Unordered(1))];
        self.run(&listing).or_else(|| {
            let keys = self.reference.call("KEYS *");
            keys.items().iter().find_map(|key| {
                let kind = self.reference.call([b"TYPE", key.bytes()]).text();
                self.run(&inspection(&kind, key.bytes(), scores))
            })
        })
    }
}

fn command(words: impl Request, rule: Rule) -> Command {
    Command { words: words.words(), rule }
}

/// Commands that show all of a key.
fn inspection(kind: &str, key: &[u8], scores: Rule) -> [Command; 2] {
    let contents = match kind {
        "string" => command([b"GET", key], Rule::Exact),
        "list" => command([b"LRANGE", key, b"0", b"-1"], Rule::Exact),
        "set" => command([b"SMEMBERS", key], Rule::Unordered(1)),
        "hash" => command([b"HGETALL", key], Rule::Unordered(2)),
        "zset" => command([b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"], scores),
        "array" => command([b"ARSCAN", key, b"0", b"18446744073709551614"], Rule::Exact),
        "stream" => command([b"XRANGE", key, b"-", b"+"], Rule::Exact),
        "vectorset" => command([b"VRANGE", key, b"-", b"+"], Rule::Exact),
        _ => command([b"TYPE", key], Rule::Exact),
    };
    [contents, command([b"PEXPIRETIME", key], Rule::Near(DEADLINE_TOLERANCE_MS))]
}

/// Follows a cursor to its end, and returns all the elements as one array, or the first reply that is no page.
fn iterate(client: &mut Client, command: &Command) -> io::Result<Reply> {
    let mut words = command.words.clone();
    let cursor_index = if words[0].eq_ignore_ascii_case(b"SCAN") { 1 } else { 2 };
    let mut elements = Vec::new();
    loop {
        let reply = client.try_call(&words)?;
        let Some([cursor, page]) = reply.aggregate() else { return Ok(reply) };
        elements.extend_from_slice(page.items());
        if cursor.bytes() == b"0" {
            return Ok(Reply::Array(elements));
        }
        words[cursor_index] = cursor.bytes().to_vec();
    }
}

impl Difference {
    pub fn command_name(&self) -> Vec<u8> {
        self.command.words[0].to_ascii_uppercase()
    }
}

fn describe(lines: &[Line], difference: &Difference) -> String {
    let clip = |text: String| match text.char_indices().nth(MAX_SHOWN_CHARS) {
        Some((end, _)) => format!("{} ... ({} in all)", &text[..end], text.len()),
        None => text,
    };
    let quote = |word: &Vec<u8>| {
        let is_plain = !word.is_empty() && word.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'".contains(byte));
        clip(if is_plain { String::from_utf8_lossy(word).into_owned() } else { format!("\"{}\"", word.escape_ascii()) })
    };
    let show = |command: &Command| command.words.iter().map(quote).collect::<Vec<_>>().join(" ");
    let script: String = lines.iter().flatten().map(|command| format!("    {}\n", show(command))).collect();
    let got = difference.got.as_ref().map_or_else(|error| format!("no reply: {error}"), |reply| format!("{reply:?}"));
    let wanted = format!("{:?}", difference.wanted);
    format!("{script}  at:     {}\n  wanted: {}\n  got:    {}", show(&difference.command), clip(wanted), clip(got))
}
