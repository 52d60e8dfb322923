//! What a server says of itself in `INFO`.

use super::Id;
use super::address::Address;
use super::settings::number;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Master,
    Replica,
}

impl Role {
    pub fn as_str(self) -> &'static str {
        match self {
            Role::Master => "master",
            Role::Replica => "slave",
        }
    }
}

/// What a server says as a replica.
#[derive(Clone)]
pub(super) struct Following {
    pub master: Option<Address>,
    pub is_linked: bool,
    /// It is -1 if the link has never been up.
    pub unlinked_secs: i64,
    pub is_syncing: bool,
    pub priority: u64,
    pub offset: u64,
    pub is_announced: bool,
}

impl Default for Following {
    fn default() -> Self {
        Following {
            master: None,
            is_linked: false,
            unlinked_secs: 0,
            is_syncing: false,
            priority: 100,
            offset: 0,
            is_announced: true,
        }
    }
}

/// What a server says if it has `min-replicas-to-ack`.
#[derive(Clone, Copy, Default)]
pub(super) struct Acks {
    pub min_replicas: usize,
    /// Whether it still has all that it has acknowledged.
    pub is_intact: bool,
    pub promised_epoch: u64,
    /// Whether it is a master that takes no writes until it or another is promoted.
    pub needs_election: bool,
}

#[derive(Default)]
pub(super) struct Report<'a> {
    pub run_id: Option<Id>,
    pub role: Option<Role>,
    pub following: Following,
    pub acks: Acks,
    pub replicas: Vec<Address>,
    pub stream_ids: [&'a [u8]; 2],
}

impl Report<'_> {
    pub fn parse(text: &[u8]) -> Report<'_> {
        let mut report = Report::default();
        let mut master = [&b""[..]; 2];
        for (name, value) in text.split(|&byte| byte == b'\n').filter_map(|line| split_at(line.trim_ascii(), b':')) {
            let Report { following, acks, .. } = &mut report;
            match name {
                b"run_id" => report.run_id = Id::parse(value),
                b"role" if value == b"master" => report.role = Some(Role::Master),
                b"role" if value == b"slave" => report.role = Some(Role::Replica),
                b"master_host" => master[0] = value,
                b"master_port" => master[1] = value,
                b"master_link_status" => following.is_linked = value == b"up",
                b"master_link_down_since_seconds" => following.unlinked_secs = number(value).unwrap_or(0),
                b"master_sync_in_progress" => following.is_syncing = value != b"0",
                b"slave_priority" => following.priority = number(value).unwrap_or(0),
                b"slave_repl_offset" => following.offset = number(value).unwrap_or(0),
                b"replica_announced" => following.is_announced = value != b"0",
                b"master_replid" => report.stream_ids[0] = value,
                b"master_replid2" => report.stream_ids[1] = value,
                b"min_replicas_to_ack" => acks.min_replicas = number(value).unwrap_or(0),
                b"history_intact" => acks.is_intact = value == b"1",
                b"promised_epoch" => acks.promised_epoch = number(value).unwrap_or(0),
                b"election_needed" => acks.needs_election = value == b"1",
                [b's', b'l', b'a', b'v', b'e', b'0'..=b'9', ..] => report.replicas.extend(listed_replica(value)),
                _ => {}
            }
        }
        report.following.master = Address::parse(master[0], master[1]);
        report
    }
}

/// From `ip=10.0.0.2,port=6379,state=online,...`. A tool that only reads the stream, as `redis-cli --rdb` does, has
/// port 0.
fn listed_replica(fields: &[u8]) -> Option<Address> {
    let pairs = || fields.split(|&byte| byte == b',').filter_map(|field| split_at(field, b'='));
    let value_of = |wanted: &[u8]| pairs().find(|(name, _)| *name == wanted).map(|(_, value)| value);
    Address::parse(value_of(b"ip")?, value_of(b"port")?).filter(|address| address.port != 0)
}

fn split_at(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, text).map(|at| (&text[..at], &text[at + 1..]))
}
