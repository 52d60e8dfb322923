//! The messages of the bus, as Redis 7.0 to 8.8 spell them. Numbers are big-endian, and text is padded with zeros.
//!
//! ```text
//! header     "RCmb" length:4 version:2 port:2 kind:2 rumours:2 current-epoch:8 epoch:8 offset:8 sender:40 slots:2048
//!            master:40 host:46 extensions:2 testimony:17 unused:13 other-port:2 bus-port:2 traits:2 is-down:1
//!            marks:1 unused:2
//! heartbeat  rumour... extension...
//! rumour     id:40 pinged:4 answered:4 host:46 port:2 bus-port:2 traits:2 other-port:2 unused:2
//! extension  length:4 kind:2 unused:2 contents, padded to a multiple of 8
//! fail       id:40
//! publish    channel-length:4 message-length:4 channel message
//! update     epoch:8 id:40 slots:2048
//! ```

use std::fmt;

use super::names::{label, until_zero};
use super::slots::BITMAP_BYTES;
use super::{Address, Host, NodeId, Secret, SlotSet, Testimony};

const SIGNATURE: [u8; 4] = *b"RCmb";
const VERSION: u16 = 1;
const HEADER_BYTES: usize = 2256;
const SENDER_AT: usize = 40;
const RUMOUR_BYTES: usize = 104;
const EXTENSION_HEAD_BYTES: usize = 8;

/// The kinds of message by their numbers, as `CLUSTER INFO` names them.
pub const KINDS: [&str; 11] =
    ["ping", "pong", "meet", "fail", "publish", "auth-req", "auth-ack", "update", "mfstart", "module", "publishshard"];

bitflags::bitflags! {
    /// What is said of a node.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Traits: u16 {
        const MASTER = 1;
        const REPLICA = 1 << 1;
        const SUSPECTED = 1 << 2;
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        const NO_FAILOVER = 1 << 9;
        /// It reads Valkey's short headers, as all of Valkey 8 and later do.
        const VALKEY = 1 << 11;
    }

    /// What is said of a message.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Marks: u8 {
        /// The sender holds writes back for a manual failover, so its offset is final.
        const PAUSED = 1;
        /// The sender wants a vote although its master is up.
        const FORCED = 1 << 1;
        /// The sender reads extensions, and may have added some.
        const EXTENSIBLE = 1 << 2;
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub header: Header,
    pub body: Body<'a>,
}

/// How the sender sees itself. A replica gives its master's epoch and slots.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub sender: NodeId,
    pub master: Option<NodeId>,
    /// It has a host only if the sender announces one.
    pub address: Address,
    pub current_epoch: u64,
    pub epoch: u64,
    pub slots: SlotSet,
    pub offset: u64,
    pub traits: Traits,
    pub is_down: bool,
    pub marks: Marks,
    pub testimony: Testimony,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    Heartbeat(Beat, Gossip),
    Fail(NodeId),
    Publish(Publication<&'a [u8]>),
    VoteRequest,
    Vote,
    /// Corrects a node that has made an outdated claim.
    Update {
        owner: NodeId,
        epoch: u64,
        slots: SlotSet,
    },
    /// Asks the sender's master to hold writes back for a manual failover.
    Pause,
    /// A module's message, or a kind from a later Redis.
    Other(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Beat {
    Ping,
    Pong,
    /// A ping that asks to be let in.
    Meet,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Gossip {
    pub rumours: Vec<Rumour>,
    pub hostname: String,
    pub nickname: String,
    pub shard: Option<NodeId>,
    pub secret: Option<Secret>,
    /// Nodes to forget, and for how many seconds.
    pub forgotten: Vec<(NodeId, u64)>,
}

/// What the sender knows of a third node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rumour {
    pub id: NodeId,
    pub address: Address,
    pub traits: Traits,
    pub pinged_secs: u32,
    pub answered_secs: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Publication<Bytes> {
    pub channel: Bytes,
    pub message: Bytes,
    pub is_sharded: bool,
}

/// What is wrong with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

impl fmt::Display for Malformed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.0)
    }
}

mod extension {
    pub const HOSTNAME: u16 = 0;
    pub const NICKNAME: u16 = 1;
    pub const FORGOTTEN: u16 = 2;
    pub const SHARD: u16 = 3;
    /// To Valkey, this number means the sender's IP address for clients.
    pub const SECRET: u16 = 4;
}

impl Body<'_> {
    /// Its place in [`KINDS`], if it has one.
    pub fn kind(&self) -> u16 {
        match self {
            Body::Heartbeat(Beat::Ping, _) => 0,
            Body::Heartbeat(Beat::Pong, _) => 1,
            Body::Heartbeat(Beat::Meet, _) => 2,
            Body::Fail(_) => 3,
            Body::Publish(Publication { is_sharded: false, .. }) => 4,
            Body::VoteRequest => 5,
            Body::Vote => 6,
            Body::Update { .. } => 7,
            Body::Pause => 8,
            Body::Publish(Publication { is_sharded: true, .. }) => 10,
            Body::Other(kind) => *kind,
        }
    }
}

/// The length of the message that `input` starts with, once enough of it has come to tell.
pub fn message_len(input: &[u8]) -> Result<Option<usize>, Malformed> {
    let Some(&[a, b, c, d, ref len @ ..]) = input.first_chunk::<8>() else { return Ok(None) };
    match u32::from_be_bytes(*len) as usize {
        _ if [a, b, c, d] != SIGNATURE => Err(Malformed("it lacks the signature")),
        ..HEADER_BYTES => Err(Malformed("it is shorter than a header")),
        len => Ok(Some(len)),
    }
}

/// Who sent the message that `input` starts with, once enough of it has come.
pub fn sender(input: &[u8]) -> Result<Option<NodeId>, Malformed> {
    input.get(SENDER_AT..SENDER_AT + NodeId::BYTES).map(|id| Reader(id).id()).transpose()
}

/// Reads exactly one message. It takes any bytes, and allocates in proportion to them at most.
pub fn decode(bytes: &[u8]) -> Result<Message<'_>, Malformed> {
    if message_len(bytes)? != Some(bytes.len()) {
        return Err(Malformed("it is not of the length that it gives"));
    }
    let mut input = Reader(&bytes[8..]);
    if input.u16()? != VERSION {
        return Err(Malformed("it is of another version of the protocol"));
    }
    let port = input.u16()?;
    let kind = input.u16()?;
    let rumours = input.u16()?;
    let current_epoch = input.u64()?;
    let epoch = input.u64()?;
    let offset = input.u64()?;
    let sender = input.id()?;
    let slots = input.slots()?;
    let master = input.optional_id()?;
    let host = input.host()?;
    let extensions = input.u16()?;
    let testimony = Testimony::decode(input.array()?);
    let _unused = input.take(13)?;
    let address = Address { host, port, tls_port: input.u16()?, bus_port: input.u16()? };
    let traits = Traits::from_bits_truncate(input.u16()?);
    let &[state, marks, _, _] = input.array()?;
    let is_down = state != 0;
    let marks = Marks::from_bits_truncate(marks);
    let header =
        Header { sender, master, address, current_epoch, epoch, slots, offset, traits, is_down, marks, testimony };

    let extensions = if marks.contains(Marks::EXTENSIBLE) { extensions } else { 0 };
    let body = match kind {
        0..=2 => {
            let beat = [Beat::Ping, Beat::Pong, Beat::Meet][usize::from(kind)];
            Body::Heartbeat(beat, input.gossip(rumours, extensions, traits)?)
        }
        3 => Body::Fail(input.id()?),
        4 | 10 => {
            let channel_len = input.u32()? as usize;
            let message_len = input.u32()? as usize;
            let channel = input.take(channel_len)?;
            let message = input.take(message_len)?;
            Body::Publish(Publication { channel, message, is_sharded: kind == 10 })
        }
        5 => Body::VoteRequest,
        6 => Body::Vote,
        7 => Body::Update { epoch: input.u64()?, owner: input.id()?, slots: input.slots()? },
        8 => Body::Pause,
        _ => return Ok(Message { header, body: Body::Other(kind) }),
    };
    if input.0.is_empty() { Ok(Message { header, body }) } else { Err(Malformed("it goes on past its contents")) }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Malformed("it ends before its contents do"))
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], Malformed> {
        self.take(N).map(|bytes| bytes.try_into().expect("as many were taken"))
    }

    fn u16(&mut self) -> Result<u16, Malformed> {
        Ok(u16::from_be_bytes(*self.array()?))
    }

    fn u32(&mut self) -> Result<u32, Malformed> {
        Ok(u32::from_be_bytes(*self.array()?))
    }

    fn u64(&mut self) -> Result<u64, Malformed> {
        Ok(u64::from_be_bytes(*self.array()?))
    }

    fn id(&mut self) -> Result<NodeId, Malformed> {
        NodeId::parse(self.take(NodeId::BYTES)?).ok_or(Malformed("it has an invalid node id"))
    }

    fn optional_id(&mut self) -> Result<Option<NodeId>, Malformed> {
        let bytes = self.take(NodeId::BYTES)?;
        (bytes != [0; NodeId::BYTES]).then(|| Reader(bytes).id()).transpose()
    }

    fn host(&mut self) -> Result<Host, Malformed> {
        Host::parse(until_zero(self.take(Host::BYTES)?)).ok_or(Malformed("it has an invalid IP address"))
    }

    fn slots(&mut self) -> Result<SlotSet, Malformed> {
        self.array::<BITMAP_BYTES>().map(SlotSet::from_bitmap)
    }

    fn rumour(&mut self) -> Result<Rumour, Malformed> {
        let id = self.id()?;
        let pinged_secs = self.u32()?;
        let answered_secs = self.u32()?;
        let host = self.host()?;
        let port = self.u16()?;
        let bus_port = self.u16()?;
        let traits = Traits::from_bits_truncate(self.u16()?);
        let tls_port = self.u16()?;
        let _unused = self.u16()?;
        Ok(Rumour { id, address: Address { host, port, tls_port, bus_port }, traits, pinged_secs, answered_secs })
    }

    fn gossip(&mut self, rumours: u16, extensions: u16, sender: Traits) -> Result<Gossip, Malformed> {
        let mut listed = Reader(self.take(usize::from(rumours) * RUMOUR_BYTES)?);
        let mut gossip = Gossip { rumours: Vec::with_capacity(rumours.into()), ..Gossip::default() };
        for _ in 0..rumours {
            gossip.rumours.push(listed.rumour()?);
        }
        for _ in 0..extensions {
            let len = self.u32()? as usize;
            let kind = self.u16()?;
            let _unused = self.u16()?;
            let len = len.checked_sub(EXTENSION_HEAD_BYTES).filter(|len| len.is_multiple_of(8));
            let mut contents = Reader(self.take(len.ok_or(Malformed("an extension has an invalid length"))?)?);
            match kind {
                extension::HOSTNAME => gossip.hostname = label(until_zero(contents.0)),
                extension::NICKNAME => gossip.nickname = label(until_zero(contents.0)),
                extension::FORGOTTEN => gossip.forgotten.push((contents.id()?, contents.u64()?)),
                extension::SHARD => gossip.shard = Some(contents.id()?),
                extension::SECRET if !sender.contains(Traits::VALKEY) => {
                    gossip.secret = Some(Secret(*contents.array()?))
                }
                _ => {}
            }
        }
        Ok(gossip)
    }
}

/// The message must be shorter than 4 GiB, and have fewer than 65,536 rumours and extensions.
pub fn encode(Message { header, body }: &Message) -> Vec<u8> {
    let (rumours, extensions) = match body {
        Body::Heartbeat(_, gossip) => (&gossip.rumours[..], extensions_of(gossip)),
        _ => (&[][..], Vec::new()),
    };
    let mut out = Writer(Vec::with_capacity(HEADER_BYTES + (rumours.len() + extensions.len()) * RUMOUR_BYTES));
    out.bytes(&SIGNATURE).u32(0).u16(VERSION).u16(header.address.port).u16(body.kind()).u16(rumours.len() as u16);
    out.u64(header.current_epoch).u64(header.epoch).u64(header.offset);
    out.bytes(header.sender.as_bytes()).bytes(&header.slots.to_bitmap());
    out.bytes(header.master.as_ref().map_or(&[0; NodeId::BYTES], NodeId::as_bytes));
    out.bytes(header.address.host.padded())
        .u16(extensions.len() as u16)
        .bytes(&header.testimony.encode())
        .bytes(&[0; 13]);
    out.u16(header.address.tls_port).u16(header.address.bus_port).u16(header.traits.bits());
    out.bytes(&[header.is_down.into(), header.marks.bits(), 0, 0]);

    for Rumour { id, address, traits, pinged_secs, answered_secs } in rumours {
        out.bytes(id.as_bytes()).u32(*pinged_secs).u32(*answered_secs).bytes(address.host.padded());
        out.u16(address.port).u16(address.bus_port).u16(traits.bits()).u16(address.tls_port).u16(0);
    }
    for (kind, mut contents) in extensions {
        contents.resize(contents.len().next_multiple_of(8), 0);
        out.u32((EXTENSION_HEAD_BYTES + contents.len()) as u32).u16(kind).u16(0).bytes(&contents);
    }
    match body {
        Body::Fail(id) => out.bytes(id.as_bytes()),
        Body::Publish(Publication { channel, message, .. }) => {
            out.u32(channel.len() as u32).u32(message.len() as u32).bytes(channel).bytes(message)
        }
        Body::Update { owner, epoch, slots } => out.u64(*epoch).bytes(owner.as_bytes()).bytes(&slots.to_bitmap()),
        _ => &mut out,
    };
    let len = out.0.len() as u32;
    out.0[4..8].copy_from_slice(&len.to_be_bytes());
    out.0
}

fn extensions_of(gossip: &Gossip) -> Vec<(u16, Vec<u8>)> {
    let texts = [(extension::HOSTNAME, &gossip.hostname), (extension::NICKNAME, &gossip.nickname)];
    let texts = texts.into_iter().filter(|(_, text)| !text.is_empty());
    let forgotten = gossip.forgotten.iter().map(|(id, secs)| [id.as_bytes(), &secs.to_be_bytes()].concat());
    texts
        .map(|(kind, text)| (kind, [text.as_bytes(), &[0]].concat()))
        .chain(forgotten.map(|contents| (extension::FORGOTTEN, contents)))
        .chain(gossip.shard.map(|shard| (extension::SHARD, shard.as_bytes().to_vec())))
        .chain(gossip.secret.map(|secret| (extension::SECRET, secret.0.to_vec())))
        .collect()
}

struct Writer(Vec<u8>);

impl Writer {
    fn bytes(&mut self, bytes: &[u8]) -> &mut Writer {
        self.0.extend_from_slice(bytes);
        self
    }

    fn u16(&mut self, number: u16) -> &mut Writer {
        self.bytes(&number.to_be_bytes())
    }

    fn u32(&mut self, number: u32) -> &mut Writer {
        self.bytes(&number.to_be_bytes())
    }

    fn u64(&mut self, number: u64) -> &mut Writer {
        self.bytes(&number.to_be_bytes())
    }
}
