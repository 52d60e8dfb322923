//! Certificates, which `openssl` makes for each test.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::Launch;

/// A certificate authority, and the certificates `server` and `client` that it has signed.
pub struct Authority(TempDir);

impl Authority {
    #[allow(clippy::new_without_default, reason = "it runs a program")]
    pub fn new() -> Authority {
        const NEW: &str = "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
        const SIGNED: &str = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE";
        let authority = Authority(TempDir::new().unwrap());
        authority.openssl(&format!("{NEW} -subj /CN=authority -keyout ca.key -out ca.crt"));
        for name in ["server", "client"] {
            let names = format!("-subj /CN={name} -addext subjectAltName=DNS:{name}");
            authority.openssl(&format!("{NEW} {SIGNED} {names} -keyout {name}.key -out {name}.crt"));
        }
        authority
    }

    /// Runs it in the folder of the certificates.
    pub fn openssl(&self, arguments: &str) {
        let output = Command::new("openssl").args(arguments.split(' ')).current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    /// Such as `ca.crt` or `client.key`.
    pub fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Gives a server its certificate, and has it trust this authority.
    pub fn equip(&self, launch: Launch) -> Launch {
        let files = [("tls-cert-file", "server.crt"), ("tls-key-file", "server.key"), ("tls-ca-cert-file", "ca.crt")];
        files.into_iter().fold(launch, |launch, (setting, name)| launch.set(setting, self.file(name).display()))
    }
}
