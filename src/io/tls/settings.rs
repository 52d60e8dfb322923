//! The `tls-*` settings and the files that they name, as OpenSSL's contexts.

use std::ffi::{c_int, c_long, c_void};
use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use openssl::dh::Dh;
use openssl::error::ErrorStack;
use openssl::pkey::{PKey, Private};
use openssl::ssl::{SslContext, SslContextBuilder, SslMethod, SslMode, SslOptions, SslSessionCacheMode, SslVerifyMode};
use openssl::x509::X509;
use openssl::x509::verify::X509VerifyFlags;

use super::session::reason;
use crate::config::{ClientAuth, Config};
use crate::server::Tls;
use crate::socket::TlsConnector;

/// Many times a bundle of all the public authorities.
const MAX_FILE_BYTES: u64 = 16 << 20;
/// Each version's name, the option that turns it off, and whether it is on by default.
const VERSIONS: [(&str, SslOptions, bool); 4] = [
    ("TLSv1", SslOptions::NO_TLSV1, false),
    ("TLSv1.1", SslOptions::NO_TLSV1_1, false),
    ("TLSv1.2", SslOptions::NO_TLSV1_2, true),
    ("TLSv1.3", SslOptions::NO_TLSV1_3, true),
];

// The `openssl` crate has no wrappers for these.
unsafe extern "C" {
    fn SSL_CTX_set_timeout(context: *mut c_void, secs: c_long) -> c_long;
    fn SSL_CTX_ctrl(context: *mut c_void, command: c_int, number: c_long, pointer: *mut c_void) -> c_long;
}
const SSL_CTRL_SET_DH_AUTO: c_int = 118;

/// Reads the certificates and keys, unless nothing uses TLS.
pub fn load(config: &Config) -> Result<Tls, String> {
    let listens = config.tls_port != 0;
    let connects = config.tls_replication || config.tls_cluster;
    if !listens && !connects {
        return Ok(Tls::default());
    }
    if !has_authorities(config) && (connects || config.tls_auth_clients != ClientAuth::No) {
        return Err("tls-auth-clients, tls-replication and tls-cluster need tls-ca-cert-file or tls-ca-cert-dir".into());
    }
    if let Some(folder) = config.tls_ca_cert_dir.as_ref().filter(|folder| !folder.is_dir()) {
        tracing::warn!("tls-ca-cert-dir: {} is not a folder", folder.display());
    }
    Ok(Tls {
        incoming: listens.then(|| incoming(config, config.tls_auth_clients)).transpose()?,
        bus: config.tls_cluster.then(|| incoming(config, ClientAuth::Yes)).transpose()?,
        outgoing: connects.then(|| outgoing(config)).transpose()?,
    })
}

/// For a tool that connects to a server. Unlike a server, it need have no certificate, and without authorities of its
/// own it trusts the system's.
pub fn load_for_client(config: &Config) -> Result<Arc<TlsConnector>, String> {
    let mut context = common(config)?;
    if !has_authorities(config) {
        context.set_default_verify_paths().map_err(failure("the system's authorities"))?;
    }
    if config.tls_cert_file.is_some() {
        identify_as_server(&mut context, config)?;
    }
    Ok(connector(context))
}

fn has_authorities(config: &Config) -> bool {
    config.tls_ca_cert_file.is_some() || config.tls_ca_cert_dir.is_some()
}

/// What both directions are built on.
fn common(config: &Config) -> Result<SslContextBuilder, String> {
    let mut context = SslContext::builder(SslMethod::tls()).map_err(failure("OpenSSL"))?;
    // A renegotiation would be a handshake on a shard's thread.
    context.set_options(SslOptions::NO_RENEGOTIATION | SslOptions::NO_COMPRESSION | SslOptions::NO_SSLV3);
    context.set_options(excluded_versions(&config.tls_protocols)?);
    // An idle connection would keep 34 KB.
    context.set_mode(SslMode::RELEASE_BUFFERS);
    if !config.tls_ciphers.is_empty() {
        context.set_cipher_list(text("tls-ciphers", &config.tls_ciphers)?).map_err(failure("tls-ciphers"))?;
    }
    if !config.tls_ciphersuites.is_empty() {
        let suites = text("tls-ciphersuites", &config.tls_ciphersuites)?;
        context.set_ciphersuites(suites).map_err(failure("tls-ciphersuites"))?;
    }
    trust(&mut context, config)?;
    Ok(context)
}

fn incoming(config: &Config, auth: ClientAuth) -> Result<SslContext, String> {
    let mut context = common(config)?;
    identify_as_server(&mut context, config)?;
    context.set_verify(match auth {
        ClientAuth::No => SslVerifyMode::NONE,
        ClientAuth::Optional => SslVerifyMode::PEER,
        ClientAuth::Yes => SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT,
    });
    if config.tls_prefer_server_ciphers {
        context.set_options(SslOptions::CIPHER_SERVER_PREFERENCE);
    }
    match &config.tls_dh_params_file {
        Some(file) => {
            let parameters = Dh::params_from_pem(&read(file)?);
            let outcome = parameters.and_then(|parameters| context.set_tmp_dh(&parameters));
            outcome.map_err(failure(format_args!("{}: no DH parameters can be used", file.display())))?;
        }
        // SAFETY: the context is alive, and this command takes no pointer.
        None => _ = unsafe { SSL_CTX_ctrl(context.as_ptr().cast(), SSL_CTRL_SET_DH_AUTO, 1, std::ptr::null_mut()) },
    }
    set_resumption(&mut context, config).map_err(failure("tls-session-caching"))?;
    Ok(context.build())
}

fn outgoing(config: &Config) -> Result<Arc<TlsConnector>, String> {
    let mut context = common(config)?;
    match (&config.tls_client_cert_file, &config.tls_client_key_file) {
        (Some(chain), Some(key)) => identify(&mut context, chain, key, config.tls_client_key_file_pass.as_deref())?,
        _ => identify_as_server(&mut context, config)?,
    }
    Ok(connector(context))
}

/// It trusts a server whose certificate an authority has signed, whatever name that bears. That is Redis's rule, and
/// deployments rely on it: a failover names the new master by its address. It resumes no session, since a Redis with
/// `tls-session-caching no` hands out tickets and then fails the handshakes that bring them.
fn connector(mut context: SslContextBuilder) -> Arc<TlsConnector> {
    context.set_verify(SslVerifyMode::PEER);
    context.set_session_cache_mode(SslSessionCacheMode::OFF);
    Arc::new(TlsConnector { context: context.build(), server_name: None, trusts_anyone: false })
}

/// The cache and the key of the tickets belong to the context, so a reload forgets every session.
fn set_resumption(context: &mut SslContextBuilder, config: &Config) -> Result<(), ErrorStack> {
    context.set_session_id_context(b"percore")?;
    if !config.tls_session_caching || config.tls_session_cache_timeout_secs == 0 {
        context.set_session_cache_mode(SslSessionCacheMode::OFF);
        context.set_options(SslOptions::NO_TICKET);
        return context.set_num_tickets(0);
    }
    context.set_session_cache_mode(SslSessionCacheMode::SERVER);
    context.set_session_cache_size(config.tls_session_cache_size.try_into().unwrap_or(i32::MAX));
    // SAFETY: the context is alive.
    unsafe { SSL_CTX_set_timeout(context.as_ptr().cast(), config.tls_session_cache_timeout_secs.into()) };
    // A ticket can be used many times, and each that is made costs a copy of the client's certificate.
    context.set_num_tickets(1)
}

fn excluded_versions(names: &str) -> Result<SslOptions, String> {
    let names = Vec::from_iter(names.split_whitespace());
    if !names.iter().all(|name| VERSIONS.iter().any(|(known, ..)| known.eq_ignore_ascii_case(name))) {
        return Err("tls-protocols: the choices are TLSv1, TLSv1.1, TLSv1.2 and TLSv1.3".into());
    }
    let mut excluded = SslOptions::empty();
    for (version, option, is_default) in VERSIONS {
        let is_named = names.iter().any(|name| name.eq_ignore_ascii_case(version));
        excluded.set(option, !(is_named || names.is_empty() && is_default));
    }
    Ok(excluded)
}

/// OpenSSL also completes our own chain from these authorities.
fn trust(context: &mut SslContextBuilder, config: &Config) -> Result<(), String> {
    if let Some(file) = &config.tls_ca_cert_file {
        check_file(file)?;
        let outcome = context.load_verify_locations(Some(&path("tls-ca-cert-file", file)?), None);
        outcome.map_err(failure(file.display()))?;
    }
    if let Some(folder) = &config.tls_ca_cert_dir {
        let outcome = context.load_verify_locations(None, Some(&path("tls-ca-cert-dir", folder)?));
        outcome.map_err(failure(folder.display()))?;
        // OpenSSL does not search the folder for a name that it knows, so it would miss a renewed authority.
        for certificate in hashed_certificates(folder) {
            context.cert_store_mut().add_cert(certificate).map_err(failure(folder.display()))?;
        }
    }
    // An intermediate among the authorities is trusted without its root.
    context.verify_param_mut().set_flags(X509VerifyFlags::PARTIAL_CHAIN).map_err(failure("OpenSSL"))
}

/// Only the names that `openssl rehash` makes count: other certificates may lie beside them.
fn hashed_certificates(folder: &Path) -> impl Iterator<Item = X509> {
    let files = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    files
        .filter(|file| has_hashed_name(file))
        .filter_map(|file| X509::stack_from_pem(&read(&file).ok()?).ok())
        .flatten()
}

/// Eight hexadecimal digits, a dot and a number.
fn has_hashed_name(file: &Path) -> bool {
    let parts = file.file_name().and_then(|name| name.to_str()?.split_once('.'));
    parts.is_some_and(|(hash, number)| {
        hash.len() == 8 && hash.bytes().all(|byte| byte.is_ascii_hexdigit()) && number.parse::<u32>().is_ok()
    })
}

fn identify_as_server(context: &mut SslContextBuilder, config: &Config) -> Result<(), String> {
    let (Some(chain), Some(key)) = (&config.tls_cert_file, &config.tls_key_file) else {
        return Err("both tls-cert-file and tls-key-file are needed".into());
    };
    identify(context, chain, key, config.tls_key_file_pass.as_deref())
}

fn identify(context: &mut SslContextBuilder, chain: &Path, key: &Path, pass: Option<&[u8]>) -> Result<(), String> {
    check_file(chain)?;
    let outcome = context.set_certificate_chain_file(path("the certificate's file", chain)?);
    outcome.map_err(failure(format_args!("{}: no certificate can be used", chain.display())))?;
    let outcome = context.set_private_key(&*private_key(key, pass)?).and_then(|()| context.check_private_key());
    outcome.map_err(failure(format_args!("{}: cannot be used with {}", chain.display(), key.display())))
}

/// Without the callback, OpenSSL would ask for the passphrase on the terminal.
fn private_key(file: &Path, passphrase: Option<&[u8]>) -> Result<PKey<Private>, String> {
    let mut is_encrypted = false;
    let key = PKey::private_key_from_pem_callback(&read(file)?, |room| {
        is_encrypted = true;
        Ok(passphrase.unwrap_or_default().read(room).unwrap_or(0))
    });
    key.map_err(|errors| {
        let fault = match (is_encrypted, passphrase) {
            (true, None) => {
                "the key is encrypted: give its passphrase in tls-key-file-pass or tls-client-key-file-pass"
            }
            (true, Some(_)) => "the passphrase does not open the key",
            (false, _) => "no private key can be read",
        };
        failure(format_args!("{}: {fault}", file.display()))(errors)
    })
}

fn read(file: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let outcome = File::open(file).and_then(|opened| opened.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
    match outcome {
        Ok(len) if len as u64 == MAX_FILE_BYTES => Err(format!("{}: it is too big", file.display())),
        Ok(_) => Ok(bytes),
        Err(error) => Err(format!("{}: {error}", file.display())),
    }
}

/// For a file that OpenSSL is to read, whose own errors do not say what is wrong.
fn check_file(file: &Path) -> Result<(), String> {
    read(file).map(drop)
}

/// The `openssl` crate panics on text with a zero in it.
fn text<'a>(setting: &str, value: &'a str) -> Result<&'a str, String> {
    if value.contains('\0') { Err(format!("{setting}: it holds a zero byte")) } else { Ok(value) }
}

/// Absolute, since a folder is searched during handshakes, when `dir` may have changed.
fn path(setting: &str, value: &Path) -> Result<PathBuf, String> {
    let absolute = std::path::absolute(value).map_err(|error| format!("{setting}: {error}"))?;
    text(setting, absolute.to_str().ok_or_else(|| format!("{setting}: the path is not UTF-8"))?).map(PathBuf::from)
}

fn failure(subject: impl Display) -> impl FnOnce(ErrorStack) -> String {
    move |errors| format!("{subject}: {}", reason(&errors))
}
