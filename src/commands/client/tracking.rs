//! The subcommands of `CLIENT` for client-side caching, and the noting of a caching client's reads.

use std::sync::Arc;

use super::is_on;
use crate::clients::{Client, Mode};
use crate::commands::prelude::*;
use crate::commands::{Flag, Group};
use crate::keyspace::Effect;
use crate::tracking::{Redirect, Tracker};

impl Call<'_> {
    /// Has the propagator remember the keys that a tracking client has just read. A script's calls are noted one by one.
    pub(in crate::commands) fn note_reads(&mut self, request: Args) {
        let mode = self.caller.mode;
        let is_wanted = mode.contains(Mode::OPT_IN) == mode.contains(Mode::CACHING) && !mode.contains(Mode::BROADCAST);
        if is_wanted && self.command.is(Flag::ReadOnly) && self.command.group != Group::Scripting {
            let journal = &mut self.keys.journal;
            self.command
                .for_each_key(request, |index, _| journal.add(self.caller.db, Effect::Read, request.word(index)));
        }
    }
}

command! {
    /// Turns on or off the messages that tell a client when keys that it may have cached change.
    "CLIENT|TRACKING <ON | OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
    group = Connection, arity = -3, flags = [NoScript, Loading, Stale, Session, Exclusive], run = tracking
}

fn tracking(call: &mut Call) -> Outcome {
    let switch = call.args.parse()?;
    let id = call.client.id();
    let options = Options::parse(call)?;
    if is_on(switch)? {
        start(call, options)?;
    } else {
        call.propagator().tracking.forget(id);
        call.client.profile().tracker = None;
        call.caller.mode.remove(Mode::TRACKING | Mode::TRACKING_OPTIONS | Mode::CACHING);
    }
    call.reply.ok();
    Ok(())
}

fn start(call: &mut Call, options: Options) -> Outcome {
    options.check(call.caller.mode)?;
    let mut prefixes = call.client.profile().tracker.as_ref().map_or(Vec::new(), |earlier| earlier.prefixes.clone());
    check_overlaps(&prefixes, &options.prefixes)?;
    prefixes.extend(options.prefixes.iter().map(|&prefix| prefix.into()));
    if options.mode.contains(Mode::BROADCAST) && options.prefixes.is_empty() {
        prefixes.push(Box::default());
    }
    prefixes.sort();
    prefixes.dedup();
    let redirect = options.redirect.map(|client| Redirect {
        id: client.id(),
        recipient: Arc::<Client>::downgrade(&client),
        is_broken: false.into(),
    });
    let owner = Arc::<Client>::downgrade(call.client);
    let tracker = Arc::new(Tracker::new(call.client.address(), owner, redirect, options.is_noloop, prefixes));
    call.client.profile().tracker = Some(tracker.clone());
    call.caller.mode = (call.caller.mode - Mode::TRACKING_OPTIONS) | Mode::TRACKING | options.mode;
    if !options.mode.intersects(Mode::OPT_IN | Mode::OPT_OUT) {
        call.caller.mode.remove(Mode::CACHING);
    }
    let moment = call.moment();
    let tracking = &mut call.context.propagator().tracking;
    tracking.enrol(tracker);
    tracking.limit(call.rules.config.tracking_table_max_keys, moment, &call.server.mailboxes);
    if !call.rules.is_tracked {
        call.amend().is_tracked = true;
    }
    Ok(())
}

#[derive(Default)]
struct Options<'a> {
    /// Some of [`Mode::TRACKING_OPTIONS`].
    mode: Mode,
    is_noloop: bool,
    redirect: Option<Arc<Client>>,
    prefixes: Vec<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(call: &mut Call<'a>) -> Result<Options<'a>, Error> {
        let mut options = Options::default();
        while let Some(option) = call.args.option() {
            match option.as_str() {
                "BCAST" => options.mode.insert(Mode::BROADCAST),
                "OPTIN" => options.mode.insert(Mode::OPT_IN),
                "OPTOUT" => options.mode.insert(Mode::OPT_OUT),
                "NOLOOP" => options.is_noloop = true,
                "PREFIX" => options.prefixes.push(call.args.parse()?),
                "REDIRECT" if options.redirect.is_some() && !call.args.is_done() => {
                    return Err(Error::new("ERR A client can only redirect to a single other client"));
                }
                "REDIRECT" => {
                    let found = call.server.clients.get(call.args.parse::<i64>()?.cast_unsigned());
                    options.redirect =
                        Some(found.ok_or(Error::new("ERR The client ID you want redirect to does not exist"))?);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    /// Whether they agree with each other, and with the mode that the client is in.
    fn check(&self, present: Mode) -> Outcome {
        const OPTING: Mode = Mode::OPT_IN.union(Mode::OPT_OUT);
        let is_broadcast = self.mode.contains(Mode::BROADCAST);
        let switching = |what: &str| {
            let advice = "before disabling tracking for this client, and then re-enabling it with a different mode.";
            Err(format!("ERR You can't switch {what} {advice}").into())
        };
        if !is_broadcast && !self.prefixes.is_empty() {
            Err(Error::new("ERR PREFIX option requires BCAST mode to be enabled"))
        } else if present.contains(Mode::TRACKING) && present.contains(Mode::BROADCAST) != is_broadcast {
            switching("BCAST mode on/off")
        } else if is_broadcast && self.mode.intersects(OPTING) {
            Err(Error::new("ERR OPTIN and OPTOUT are not compatible with BCAST"))
        } else if self.mode.contains(OPTING) {
            Err(Error::new("ERR You can't specify both OPTIN mode and OPTOUT mode"))
        } else if (self.mode | present).contains(OPTING) {
            switching("OPTIN/OPTOUT mode")
        } else {
            Ok(())
        }
    }
}

/// If any prefix starts another, then in sorted order one starts its neighbour.
fn check_overlaps(existing: &[Box<[u8]>], given: &[&[u8]]) -> Outcome {
    let mut sorted: Vec<(&[u8], usize)> =
        given.iter().copied().chain(existing.iter().map(|prefix| &**prefix)).zip(0..).collect();
    sorted.sort_unstable();
    for (&shorter, &longer) in sorted.iter().zip(sorted.iter().skip(1)) {
        let (first, second) = if shorter.1 < longer.1 { (shorter, longer) } else { (longer, shorter) };
        if longer.0.starts_with(shorter.0) && first.1 < given.len() {
            let other = if second.1 < given.len() { "another provided" } else { "an existing" };
            let opening = Error::quoting("ERR Prefix '", first.0, &format!("' overlaps with {other} prefix '"));
            let closing = Error::quoting("", second.0, "'. Prefixes for a single client must not overlap.");
            return Err([opening.text(), closing.text()].concat().into());
        }
    }
    Ok(())
}

command! {
    /// Says whether the keys that the next command reads are to be tracked.
    "CLIENT|CACHING <YES | NO>", group = Connection, arity = 3, flags = [NoScript, Loading, Stale, Session], run = caching
}

fn caching(call: &mut Call) -> Outcome {
    let mode = call.caller.mode;
    let mistake = match call.args.parse::<Keyword>()?.as_str() {
        _ if !mode.contains(Mode::TRACKING) => Error::new(
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
        ),
        "YES" if !mode.contains(Mode::OPT_IN) => {
            Error::new("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")
        }
        "NO" if !mode.contains(Mode::OPT_OUT) => {
            Error::new("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")
        }
        "YES" | "NO" => {
            call.caller.mode.insert(Mode::CACHING);
            call.reply.ok();
            return Ok(());
        }
        _ => Error::SYNTAX,
    };
    Err(mistake)
}

command! {
    /// Returns the id of the connection that gets this one's invalidations: 0 for itself, or -1 if it does not track.
    "CLIENT|GETREDIR", group = Connection, arity = 2, flags = [NoScript, Loading, Stale], run = getredir
}

fn getredir(call: &mut Call) -> Outcome {
    call.reply.integer(call.client.profile().redirect_id());
    Ok(())
}

command! {
    /// Describes the connection's tracking.
    "CLIENT|TRACKINGINFO", group = Connection, arity = 2, flags = [NoScript, Loading, Stale, Propagator], run = trackinginfo
}

fn trackinginfo(call: &mut Call) -> Outcome {
    let profile = call.client.profile();
    let mode = call.caller.mode;
    let reply = &mut *call.reply;
    let tracker = profile.tracker.as_deref();
    let flags = [
        (if tracker.is_some() { "on" } else { "off" }, true),
        ("bcast", mode.contains(Mode::BROADCAST)),
        ("optin", mode.contains(Mode::OPT_IN)),
        ("caching-yes", mode.contains(Mode::OPT_IN | Mode::CACHING)),
        ("optout", mode.contains(Mode::OPT_OUT)),
        ("caching-no", mode.contains(Mode::OPT_OUT | Mode::CACHING)),
        ("noloop", tracker.is_some_and(|tracker| tracker.is_noloop)),
        ("broken_redirect", tracker.is_some_and(Tracker::is_broken)),
    ];
    let flags = flags.into_iter().filter_map(|(name, holds)| holds.then_some(name));
    reply.map(3);
    reply.field("flags").set(flags.clone().count());
    flags.for_each(|name| reply.bulk(name));
    reply.field("redirect").integer(profile.redirect_id());
    reply.field("prefixes").bulks(tracker.map_or(&[][..], |tracker| &tracker.prefixes));
    Ok(())
}
