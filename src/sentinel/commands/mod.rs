//! `SENTINEL`, and the few other commands whose answers only the state machine has. `commands::sentinel` declares them.

mod manage;
mod view;

pub use view::{Figures, GroupFigures};

use super::group::Group;
use super::{Sentinel, hello};
use crate::resp::{Args, Error, Replies};

const NO_MASTER: Error = Error::new("ERR No such master with that name");

/// When a reply may be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Now,
    /// Once the file is stored. If that fails, the client gets an error in its place.
    OnceStored,
    /// There is none yet, and nothing was done. Ask again once a name has been resolved.
    Later,
}

type Outcome = Result<Answer, Error>;
type Handler = fn(&mut Sentinel, Args, &mut Replies) -> Outcome;

impl Sentinel {
    /// Serves a whole request for `SENTINEL`, or the `PUBLISH` or `PING` of another Sentinel.
    ///
    /// After an error, the caller takes back what was replied.
    pub fn answer(&mut self, request: Args, reply: &mut Replies) -> Result<Answer, Error> {
        let mut args = request.from(0);
        if args.keyword("PING") {
            reply.status("PONG");
        } else if args.keyword("PUBLISH") {
            if args.next() != Some(hello::CHANNEL) {
                return Err(Error::new("ERR Only HELLO messages are accepted by Sentinel instances."));
            }
            self.hear_hello(args.parse()?);
            reply.count(1);
        } else if args.keyword("SENTINEL") {
            let name: &[u8] = args.parse()?;
            return subcommand(name).ok_or(Error::new("ERR unknown subcommand"))?(self, args, reply);
        } else {
            return Err(Error::new("ERR unknown command"));
        }
        Ok(Answer::Now)
    }

    fn group(&self, name: &[u8]) -> Result<&Group, Error> {
        str::from_utf8(name).ok().and_then(|name| self.groups.get(name)).ok_or(NO_MASTER)
    }
}

fn subcommand(name: &[u8]) -> Option<Handler> {
    Some(match &name.to_ascii_uppercase()[..] {
        b"CKQUORUM" => view::check_quorum,
        b"CONFIG" => manage::config,
        b"DEBUG" => manage::debug,
        b"FAILOVER" => manage::fail_over,
        b"FLUSHCONFIG" => manage::flush_config,
        b"GET-MASTER-ADDR-BY-NAME" | b"GET-PRIMARY-ADDR-BY-NAME" => view::master_address,
        b"INFO-CACHE" => view::info_cache,
        b"IS-MASTER-DOWN-BY-ADDR" | b"IS-PRIMARY-DOWN-BY-ADDR" => manage::give_opinion,
        b"MASTER" | b"PRIMARY" => view::master,
        b"MASTERS" | b"PRIMARIES" => view::masters,
        b"MONITOR" => manage::monitor,
        b"MYID" => view::my_id,
        b"PENDING-SCRIPTS" => view::pending_scripts,
        b"REMOVE" => manage::remove,
        b"REPLICAS" | b"SLAVES" => view::replicas,
        b"RESET" => manage::reset,
        b"SENTINELS" => view::sentinels,
        b"SET" => manage::set,
        b"SIMULATE-FAILURE" => manage::simulate_failure,
        _ => return None,
    })
}
