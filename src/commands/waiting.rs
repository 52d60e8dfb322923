//! How a handler suspends its connection. Its command is flagged `Blocking`.

use super::Call;
use crate::clients::ClientAddress;
use crate::keyspace::Key;
use crate::resp::{Error, Words, float, integer};
use crate::types::{DataType, Kind};

pub enum Suspension {
    Keys(Box<Wait>),
    /// Someone else will send the reply.
    Deferred,
}

/// A wait for one of some keys to be written. The handler is then run again, and replies or waits on.
pub struct Wait {
    pub keys: Words,
    /// A key wakes the client only while it has this type.
    pub kind: Kind,
    /// But if this is set, the key also does so by going or by changing its type.
    pub wakes_when_gone: bool,
    /// When to reply with a null array instead, in milliseconds from now.
    pub timeout: Timeout,
    /// A time by [`Call::steady_ms`] at which to run the handler again, though no key was written. If the first run
    /// gives one, each later run must too.
    pub retry_ms: Option<u64>,
    /// The request to run again, if not the one that was sent. It has the same keys.
    pub request: Option<Words>,
}

/// How long to wait, in milliseconds. `None` is for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timeout(pub Option<u64>);

impl Timeout {
    pub fn from_seconds(word: &[u8], now_ms: u64) -> Result<Timeout, Error> {
        let seconds = float::parse(word).ok_or(Error::new("ERR timeout is not a float or out of range"))?;
        Timeout::checked((seconds * 1000.0).ceil() as i128, now_ms)
    }

    pub fn from_millis(word: &[u8], now_ms: u64) -> Result<Timeout, Error> {
        let millis = integer::parse(word).ok_or(Error::new("ERR timeout is not an integer or out of range"))?;
        Timeout::checked(millis.into(), now_ms)
    }

    fn checked(millis: i128, now_ms: u64) -> Result<Timeout, Error> {
        match millis {
            ..0 => Err(Error::new("ERR timeout is negative")),
            0 => Ok(Timeout(None)),
            _ if millis > i128::from(i64::MAX) - i128::from(now_ms) => Err(Error::new("ERR timeout is out of range")),
            _ => Ok(Timeout(Some(millis as u64))),
        }
    }
}

impl Call<'_> {
    /// Blocks the client until one of `keys` holds a `T`. The handler then returns without a reply.
    ///
    /// In a transaction or script nothing can wait: this returns `None`, and the handler replies.
    pub fn wait_for<'k, T: DataType>(
        &mut self,
        keys: impl IntoIterator<Item = Key<'k>>,
        timeout: Timeout,
    ) -> Option<&mut Wait> {
        if self.context.is_nested {
            return None;
        }
        let wait = Wait {
            keys: keys.into_iter().collect(),
            kind: T::KIND,
            wakes_when_gone: false,
            timeout,
            retry_ms: None,
            request: None,
        };
        match self.context.suspension.insert(Suspension::Keys(Box::new(wait))) {
            Suspension::Keys(wait) => Some(wait),
            Suspension::Deferred => None,
        }
    }

    /// Suspends the client until exactly one [`Message::Resume`](crate::clients::Message::Resume) is sent to
    /// the address returned, from any thread. As with [`Call::wait_for`], that may not be possible.
    pub fn defer(&mut self) -> Option<ClientAddress> {
        (!self.context.is_nested).then(|| {
            self.context.suspension = Some(Suspension::Deferred);
            self.client.address()
        })
    }
}
