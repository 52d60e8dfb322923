//! `redis-cli`'s flags for logins and TLS. A tool that talks to two servers also has each flag for one side alone.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;

use clap::{Arg, ArgMatches, value_parser};

use super::session::{Endpoint, Limits};
use super::{option, switch};
use crate::config::{Config, Setting};
use crate::io::tls;

#[derive(Clone, Copy)]
pub enum Side {
    From,
    To,
}

struct Flag {
    /// For both sides, for [`Side::From`] and for [`Side::To`].
    names: [&'static str; 3],
    /// `None` for a flag that takes no value.
    value_name: Option<&'static str>,
    help: &'static str,
}

macro_rules! flag {
    ($name:literal, $value_name:expr, $help:literal) => {
        Flag { names: [$name, concat!("from-", $name), concat!("to-", $name)], value_name: $value_name, help: $help }
    };
}

const USER: Flag = flag!("user", Some("NAME"), "The user to log in as");
const PASS: Flag = flag!("pass", Some("PASSWORD"), "The password, which REDISCLI_AUTH keeps off the command line");
const TLS: Flag = flag!("tls", None, "Connect with TLS");
const CACERT: Flag =
    flag!("cacert", Some("FILE"), "The authority that has signed the server's certificate, if none of the system's");
const CACERTDIR: Flag = flag!("cacertdir", Some("FOLDER"), "A folder of such authorities");
const CERT: Flag = flag!("cert", Some("FILE"), "The client's certificate");
const KEY: Flag = flag!("key", Some("FILE"), "Its private key");
const SNI: Flag = flag!("sni", Some("NAME"), "The name to tell the server, in place of its host's");
const INSECURE: Flag = flag!("insecure", None, "Take any certificate from the server");
const CIPHERS: Flag = flag!("tls-ciphers", Some("LIST"), "The ciphers to offer in TLS 1.2");
const CIPHERSUITES: Flag = flag!("tls-ciphersuites", Some("LIST"), "Those to offer in TLS 1.3");

const LOGIN_FLAGS: [Flag; 3] = [USER, PASS, TLS];
const TLS_FLAGS: [Flag; 8] = [CACERT, CACERTDIR, CERT, KEY, SNI, INSECURE, CIPHERS, CIPHERSUITES];

impl Flag {
    fn name(&self, side: Option<Side>) -> &'static str {
        self.names[side.map_or(0, |side| 1 + side as usize)]
    }

    fn arg(&self, side: Option<Side>) -> Arg {
        match self.value_name {
            Some(value_name) => option(self.name(side), value_name, self.help).value_parser(value_parser!(OsString)),
            None => switch(self.name(side), self.help),
        }
    }

    fn is_given(&self, flags: &ArgMatches, side: Option<Side>) -> bool {
        match self.value_name {
            Some(_) => flags.contains_id(self.name(side)),
            None => flags.get_flag(self.name(side)),
        }
    }

    fn is_on(&self, flags: &ArgMatches, side: Option<Side>) -> bool {
        self.is_given(flags, side) || self.is_given(flags, None)
    }

    fn value(&self, flags: &ArgMatches, side: Option<Side>) -> Option<OsString> {
        flags.get_one(self.name(side)).or_else(|| flags.get_one(self.name(None))).cloned()
    }
}

pub fn flags() -> impl Iterator<Item = Arg> {
    LOGIN_FLAGS.iter().chain(&TLS_FLAGS).map(|flag| flag.arg(None).short((flag.names == PASS.names).then_some('a')))
}

pub fn flags_for(side: Side) -> impl Iterator<Item = Arg> {
    LOGIN_FLAGS.iter().chain(&TLS_FLAGS).map(move |flag| flag.arg(Some(side)).help(None::<&str>))
}

/// How to reach a server. A side's own flag or variable goes before the common one.
pub fn endpoint(
    flags: &ArgMatches,
    side: Option<Side>,
    (host, port): (String, u16),
    limits: Limits,
) -> Result<Endpoint, String> {
    let text = |flag: Flag| flag.value(flags, side).map(|value| value.to_string_lossy().into_owned());
    let file = |flag: Flag| flag.value(flags, side).map(PathBuf::from);
    let uses_tls = TLS.is_on(flags, side);
    // Whoever names a certificate expects that the password does not travel in the clear.
    if let Some(flag) = TLS_FLAGS.iter().find(|flag| !uses_tls && flag.is_given(flags, side)) {
        return Err(format!("--{} needs --{}", flag.name(side), TLS.name(side)));
    }
    let is_any_tls =
        uses_tls || side.is_some() && [Side::From, Side::To].iter().any(|&side| TLS.is_on(flags, Some(side)));
    if let Some(flag) = TLS_FLAGS.iter().find(|flag| !is_any_tls && flag.is_given(flags, None)) {
        return Err(format!("--{} needs --tls", flag.name(None)));
    }
    if uses_tls && CERT.is_on(flags, side) != KEY.is_on(flags, side) {
        return Err("--cert and --key go together".into());
    }
    let mut files = Config {
        tls_ca_cert_file: file(CACERT),
        tls_ca_cert_dir: file(CACERTDIR),
        tls_cert_file: file(CERT),
        tls_key_file: file(KEY),
        ..Config::default()
    };
    for flag in [CIPHERS, CIPHERSUITES] {
        let setting = Setting::find(flag.name(None).as_bytes()).expect("a setting has the flag's name");
        if let Some(list) = text(flag) {
            setting.set(&mut files, list.as_bytes())?;
        }
    }
    let mut tls = uses_tls.then(|| tls::load_for_client(&files)).transpose()?;
    if let Some(connector) = tls.as_mut().map(Arc::make_mut) {
        connector.server_name = text(SNI);
        connector.trusts_anyone = INSECURE.is_on(flags, side);
    }
    let own_variable = side.and_then(|side| env::var_os(["PERCORE_FROM_AUTH", "PERCORE_TO_AUTH"][side as usize]));
    let password = flags.get_one(PASS.name(side)).cloned().or(own_variable).or_else(|| PASS.value(flags, None));
    Ok(Endpoint {
        host,
        port,
        socket: None,
        tls,
        user: text(USER),
        password: password.or_else(|| env::var_os("REDISCLI_AUTH")).map(OsString::into_vec),
        limits,
    })
}
