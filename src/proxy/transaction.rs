//! `MULTI`. The proxy queues the commands itself and sends them in one piece, so they can share a link and be redirected.

use super::line::Watch;
use super::request::{CROSS_SLOT, Kind, Part, Scope, Target, any_master, encode};
use super::routes::Routes;
use crate::commands::Command;
use crate::commands::slots::common_slot;
use crate::resp::{Args, Error, Outcome};

pub(super) struct Transaction {
    pub bytes: Vec<u8>,
    commands: usize,
    /// That of all its keys, the watched ones included.
    slot: Option<u16>,
    pub is_doomed: bool,
}

impl Transaction {
    pub fn begin(multi: Args, watch: &Watch) -> Transaction {
        let slot = if let Watch::On(_, target) = watch { target.slot() } else { None };
        Transaction { bytes: encode(multi), commands: 1, slot, is_doomed: false }
    }

    pub fn queue(&mut self, command: &Command, args: Args) -> Outcome {
        let is_harmless = matches!(command.name(), "PING" | "ECHO" | "UNWATCH");
        if !is_harmless && matches!(Scope::of(command), Ok(Scope::Masters(_) | Scope::Scan) | Err(_))
            || command.topic.is_some()
        {
            let name = command.lower_name();
            return Err(format!("ERR '{name}' is not available in a transaction on the proxy port").into());
        }
        if let Some(slot) = common_slot([(command, args)]).map_err(|_| CROSS_SLOT)?
            && *self.slot.get_or_insert(slot) != slot
        {
            return Err(CROSS_SLOT);
        }
        self.push(args);
        Ok(())
    }

    fn push(&mut self, args: Args) {
        self.bytes.extend(encode(args));
        self.commands += 1;
    }

    pub fn end(mut self, exec: Args, watch: &Watch, routes: &Routes) -> Result<Part, Error> {
        if self.is_doomed {
            return Err(Error::new("EXECABORT Transaction discarded because of previous errors."));
        }
        self.push(exec);
        let (target, kind) = match (watch, self.slot) {
            (Watch::On(_, target), _) => (target.clone(), Kind::Watched),
            (Watch::Spoiled, _) => (Target::Node(routes.myself().clone()), Kind::Watched),
            (Watch::None, Some(slot)) => (Target::Owner(slot), Kind::Keys),
            (Watch::None, None) => (Target::Node(any_master(routes)?.clone()), Kind::Keyless),
        };
        Ok(Part { target, kind, bytes: self.bytes, commands: self.commands, is_read: false })
    }
}
