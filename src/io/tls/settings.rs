//! The `tls-*` settings and the files that they name, as rustls wants them.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WantsClientCert, verify_server_cert_signed_by_trust_anchor};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CipherSuite, ClientConfig, ConfigBuilder, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
    SupportedCipherSuite, SupportedProtocolVersion, version,
};

use crate::config::{ClientAuth, Config};
use crate::server::Tls;

/// Reads the certificates and keys, unless nothing uses TLS.
pub fn load(config: &Config) -> Result<Tls, String> {
    let listens = config.tls_port != 0;
    let connects = config.tls_replication || config.tls_cluster;
    if !listens && !connects {
        return Ok(Tls::default());
    }
    let common = Common::load(config)?;
    if common.authorities.is_empty() && (connects || config.tls_auth_clients != ClientAuth::No) {
        return Err("tls-auth-clients, tls-replication and tls-cluster need tls-ca-cert-file or tls-ca-cert-dir".into());
    }
    Ok(Tls {
        incoming: listens.then(|| common.incoming(config, config.tls_auth_clients)).transpose()?.map(Arc::new),
        bus: config.tls_cluster.then(|| common.incoming(config, ClientAuth::Yes)).transpose()?.map(Arc::new),
        outgoing: connects.then(|| common.outgoing(config)).transpose()?.map(Arc::new),
    })
}

/// For a tool that connects to a server. Unlike a server, it need have no certificate.
pub fn load_for_client(config: &Config) -> Result<Arc<ClientConfig>, String> {
    let common = Common::load(config)?;
    Ok(Arc::new(match config.tls_cert_file {
        Some(_) => common.outgoing(config)?,
        None => common.verifying()?.with_no_client_auth(),
    }))
}

/// What both directions are built from.
struct Common {
    provider: Arc<CryptoProvider>,
    versions: Vec<&'static SupportedProtocolVersion>,
    authorities: Arc<RootCertStore>,
}

impl Common {
    fn load(config: &Config) -> Result<Common, String> {
        Ok(Common {
            provider: Arc::new(provider(&config.tls_ciphersuites)?),
            versions: versions(&config.tls_protocols)?,
            authorities: Arc::new(authorities(config)?),
        })
    }

    fn incoming(&self, config: &Config, auth: ClientAuth) -> Result<ServerConfig, String> {
        let verifier = WebPkiClientVerifier::builder_with_provider(self.authorities.clone(), self.provider.clone());
        let verifier = match auth {
            ClientAuth::No => Ok(WebPkiClientVerifier::no_client_auth()),
            ClientAuth::Optional => verifier.allow_unauthenticated().build(),
            ClientAuth::Yes => verifier.build(),
        };
        let mut incoming = ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&self.versions)
            .map_err(|error| format!("tls-protocols: {error}"))?
            .with_client_cert_verifier(verifier.map_err(|error| format!("tls-auth-clients: {error}"))?)
            .with_cert_resolver(self.identity("tls", &config.tls_cert_file, &config.tls_key_file)?);
        incoming.ignore_client_order = config.tls_prefer_server_ciphers;
        Ok(incoming)
    }

    fn outgoing(&self, config: &Config) -> Result<ClientConfig, String> {
        let identity = match config.tls_client_cert_file {
            Some(_) => self.identity("tls-client", &config.tls_client_cert_file, &config.tls_client_key_file),
            None => self.identity("tls", &config.tls_cert_file, &config.tls_key_file),
        };
        Ok(self.verifying()?.with_client_cert_resolver(identity?))
    }

    fn verifying(&self) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, String> {
        let verifier = SignedByAuthority {
            authorities: self.authorities.clone(),
            algorithms: self.provider.signature_verification_algorithms,
        };
        Ok(ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&self.versions)
            .map_err(|error| format!("tls-protocols: {error}"))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier)))
    }

    /// A chain and its key, from the settings `PREFIX-cert-file` and `PREFIX-key-file`.
    fn identity(
        &self,
        prefix: &str,
        chain_file: &Option<PathBuf>,
        key_file: &Option<PathBuf>,
    ) -> Result<Arc<SingleCertAndKey>, String> {
        let (Some(chain_file), Some(key_file)) = (chain_file, key_file) else {
            return Err(format!("both {prefix}-cert-file and {prefix}-key-file are needed"));
        };
        let chain = certificates(chain_file)?;
        let key = PrivateKeyDer::from_pem_file(key_file)
            .map_err(|error| about(key_file, format_args!("no unencrypted private key can be read: {error}")))?;
        let identity = CertifiedKey::from_der(chain, key, &self.provider)
            .map_err(|error| about(chain_file, format_args!("cannot be used with {}: {error}", key_file.display())))?;
        Ok(Arc::new(identity.into()))
    }
}

fn about(file: &Path, fault: impl Display) -> String {
    format!("{}: {fault}", file.display())
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(about(file, "it holds no certificate in PEM")),
        found => found.map_err(|error| about(file, error)),
    }
}

fn authorities(config: &Config) -> Result<RootCertStore, String> {
    let mut store = RootCertStore::empty();
    if let Some(file) = &config.tls_ca_cert_file {
        certificates(file)?.into_iter().try_for_each(|found| store.add(found)).map_err(|error| about(file, error))?;
    }
    if let Some(folder) = &config.tls_ca_cert_dir {
        // Only the names that `openssl rehash` makes are trusted, as in Redis: other certificates may lie beside them.
        let files = folder.read_dir().map_err(|error| about(folder, error))?.flatten().map(|entry| entry.path());
        let found = files.filter(|file| has_hashed_name(file)).filter_map(|file| certificates(&file).ok());
        store.add_parsable_certificates(found.flatten());
    }
    Ok(store)
}

/// Eight hexadecimal digits, a dot and a number.
fn has_hashed_name(file: &Path) -> bool {
    let parts = file.file_name().and_then(|name| name.to_str()?.split_once('.'));
    parts.is_some_and(|(hash, number)| {
        hash.len() == 8 && hash.bytes().all(|byte| byte.is_ascii_hexdigit()) && number.parse::<u32>().is_ok()
    })
}

fn versions(names: &str) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let mut versions = Vec::new();
    for name in names.split_whitespace() {
        match name.to_ascii_lowercase().as_str() {
            "tlsv1.3" => versions.push(&version::TLS13),
            "tlsv1.2" => versions.push(&version::TLS12),
            "tlsv1" | "tlsv1.1" => tracing::warn!("tls-protocols: {name} is never offered"),
            _ => return Err("tls-protocols: the choices are TLSv1.2 and TLSv1.3".into()),
        }
    }
    Ok(if names.trim().is_empty() { rustls::ALL_VERSIONS.to_vec() } else { versions })
}

/// The algorithms, with the named suites for TLS 1.3 in their order. Unknown names are skipped, as OpenSSL skips them.
fn provider(suite_names: &str) -> Result<CryptoProvider, String> {
    #[allow(deprecated, reason = "it lacks post-quantum key exchange, but the other provider is a long build of C")]
    let mut provider = crypto::ring::default_provider();
    if suite_names.is_empty() {
        return Ok(provider);
    }
    let named = |name: &str| {
        let wanted = match name {
            "TLS_AES_128_GCM_SHA256" => CipherSuite::TLS13_AES_128_GCM_SHA256,
            "TLS_AES_256_GCM_SHA384" => CipherSuite::TLS13_AES_256_GCM_SHA384,
            "TLS_CHACHA20_POLY1305_SHA256" => CipherSuite::TLS13_CHACHA20_POLY1305_SHA256,
            _ => return None,
        };
        provider.cipher_suites.iter().copied().find(|suite| suite.suite() == wanted)
    };
    let mut suites: Vec<_> = suite_names.split(':').map(str::trim).filter_map(named).collect();
    if suites.is_empty() {
        return Err("tls-ciphersuites: none of these suites is known".into());
    }
    suites.extend(provider.cipher_suites.iter().filter(|suite| matches!(suite, SupportedCipherSuite::Tls12(_))));
    provider.cipher_suites = suites;
    Ok(provider)
}

/// Trusts a server whose certificate an authority has signed, whatever name it bears. That is Redis's rule, and
/// deployments rely on it: a failover names the new master by its address.
#[derive(Debug)]
struct SignedByAuthority {
    authorities: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for SignedByAuthority {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        _name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let leaf = ParsedCertificate::try_from(leaf)?;
        verify_server_cert_signed_by_trust_anchor(&leaf, &self.authorities, intermediates, now, self.algorithms.all)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, leaf, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, leaf, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
