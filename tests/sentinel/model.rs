//! As much of a server as a Sentinel can see.

use percore::resp::Replies;

use crate::world::{SERVER_PORT, host_of};

#[derive(Clone)]
pub struct Model {
    pub run: u64,
    /// The host that it follows, and whether it can reach that.
    pub master: Option<usize>,
    pub is_linked: bool,
    pub unlinked_secs: u64,
    pub priority: u64,
    pub offset: u64,
    /// What it answers `PING` with, in place of `PONG`.
    pub complaint: Option<&'static str>,

    pub min_replicas_to_ack: usize,
    pub is_intact: bool,
    pub is_suspended: bool,
    pub promised_epoch: u64,
    pub term: u64,
}

impl Model {
    pub fn new(run: u64, master: Option<usize>) -> Model {
        Model {
            run,
            master,
            is_linked: true,
            unlinked_secs: 0,
            priority: 100,
            offset: 1000,
            complaint: None,
            min_replicas_to_ack: 0,
            is_intact: true,
            is_suspended: false,
            promised_epoch: 0,
            term: 1,
        }
    }

    /// `replicas` are the hosts that are linked to it.
    pub fn run(&mut self, words: &[&str], replicas: &[usize], reply: &mut Replies) {
        match words {
            ["PING"] => match self.complaint {
                Some(complaint) => reply.error(complaint.as_bytes()),
                None => reply.status("PONG"),
            },
            ["INFO"] => reply.bulk(self.info(replicas)),
            ["SLAVEOF", "NO", "ONE"] => self.lead(self.term + 1, reply),
            ["SLAVEOF", host, _] => {
                self.master = Some(host_of(host));
                self.is_linked = false;
                reply.ok();
            }
            ["FAILOVER", verb, epoch] => self.fail_over(verb, epoch.parse().unwrap(), reply),
            ["SCRIPT", "KILL"] => {
                self.complaint = None;
                reply.ok();
            }
            ["AUTH" | "CLIENT" | "CONFIG" | "PUBLISH", ..] => reply.ok(),
            _ => reply.error(b"ERR unknown command"),
        }
    }

    fn fail_over(&mut self, verb: &str, epoch: u64, reply: &mut Replies) {
        if epoch < self.promised_epoch {
            return reply.error(format!("STALEEPOCH {} is promised", self.promised_epoch).as_bytes());
        }
        if verb == "PROMOTE" {
            assert!(epoch == self.promised_epoch && self.is_intact, "only a witness is promoted");
            return self.lead(4096 * epoch + 1, reply);
        }
        self.promised_epoch = epoch;
        self.is_suspended = true;
        reply.array(3);
        for number in [self.term, self.offset, self.is_intact.into()] {
            reply.integer(number.cast_signed());
        }
    }

    fn lead(&mut self, term: u64, reply: &mut Replies) {
        self.master = None;
        self.is_suspended = false;
        self.term = term;
        reply.ok();
    }

    fn info(&self, replicas: &[usize]) -> String {
        let mut lines = vec![format!("run_id:{:040x}", self.run)];
        match self.master {
            None => lines.push("role:master".into()),
            Some(master) => lines.extend([
                format!("role:slave\r\nmaster_host:10.0.0.{master}\r\nmaster_port:{SERVER_PORT}"),
                format!("master_link_status:{}", if self.is_linked { "up" } else { "down" }),
                format!("master_link_down_since_seconds:{}", self.unlinked_secs),
                format!("slave_priority:{}\r\nslave_repl_offset:{}", self.priority, self.offset),
            ]),
        }
        lines.extend(
            replicas.iter().map(|host| format!("slave{host}:ip=10.0.0.{host},port={SERVER_PORT},state=online")),
        );
        if self.min_replicas_to_ack > 0 {
            lines.extend([
                format!("min_replicas_to_ack:{}", self.min_replicas_to_ack),
                format!("history_intact:{}\r\npromised_epoch:{}", u8::from(self.is_intact), self.promised_epoch),
                format!("election_needed:{}", u8::from(self.is_suspended && self.master.is_none())),
            ]);
        }
        lines.join("\r\n")
    }
}
