//! The TLS port, with certificates that `openssl` makes for each test.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use percore::io::blocking_socket::BlockingSocket;
use rustls::client::{Resumption, Tls12Resumption};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::version::{TLS12, TLS13};
use rustls::{
    CipherSuite, ClientConfig, ClientConnection, HandshakeKind, RootCertStore, StreamOwned, SupportedProtocolVersion,
};
use support::{Authority, Client, Launch, PATIENCE, Port, Server, encode, wait_until};

use crate::bulk_load::{check_bulk_load, send_then_read, small_cache};
use crate::moving::Counters;

type Stream = StreamOwned<ClientConnection, TcpStream>;

/// A client that trusts `authority`, and shows a certificate from `signer`.
fn trusting(
    authority: &Authority,
    version: &'static SupportedProtocolVersion,
    signer: Option<&Authority>,
) -> Arc<ClientConfig> {
    let certificate = |file: &Path| CertificateDer::from_pem_file(file).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(certificate(&authority.file("ca.crt"))).unwrap();
    #[allow(deprecated, reason = "it takes the one provider that is built")]
    let builder = ClientConfig::builder_with_protocol_versions(&[version]).with_root_certificates(roots);
    let Some(signer) = signer else { return Arc::new(builder.with_no_client_auth()) };
    let key = PrivateKeyDer::from_pem_file(signer.file("client.key")).unwrap();
    Arc::new(builder.with_client_auth_cert(vec![certificate(&signer.file("client.crt"))], key).unwrap())
}

/// A server with a TLS port beside its plain one.
struct Site {
    server: Server,
    port: Port,
    authority: Authority,
}

impl Site {
    fn start(adjust: impl FnOnce(Launch) -> Launch) -> Site {
        let authority = Authority::new();
        let port = Port::reserve();
        let server = adjust(authority.equip(Server::percore()).set("tls-port", port.number)).start();
        Site { server, port, authority }
    }

    fn trusted(&self, version: &'static SupportedProtocolVersion) -> Arc<ClientConfig> {
        trusting(&self.authority, version, Some(&self.authority))
    }

    fn socket(&self) -> TcpStream {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port.number)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    fn stream(&self, config: &Arc<ClientConfig>) -> Stream {
        StreamOwned::new(ClientConnection::new(config.clone(), "server".try_into().unwrap()).unwrap(), self.socket())
    }

    fn client(&self) -> Client {
        Client::over(self.stream(&self.trusted(&TLS13)))
    }

    /// The connection, if the server answers on it.
    fn served(&self, config: &Arc<ClientConfig>) -> Option<ClientConnection> {
        let mut stream = self.stream(config);
        let mut reply = [0; 7];
        stream.write_all(b"PING\r\n").and_then(|()| stream.read_exact(&mut reply)).ok()?;
        assert_eq!(&reply, b"+PONG\r\n");
        Some(stream.conn)
    }

    fn set(&self, name: &str, value: &str) {
        self.server.client().check(["CONFIG", "SET", name, value], "OK");
    }
}

/// What arrives until the server closes or resets the connection.
fn rest_of(mut socket: TcpStream) -> Vec<u8> {
    let mut rest = Vec::new();
    if let Err(error) = socket.read_to_end(&mut rest) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    rest
}

#[test]
fn a_session_moves_between_cores_with_its_connection() {
    let site = Site::start(|launch| launch.set("enable-debug-command", "yes"));
    Counters::connect(|| site.client()).run_until_each_has_moved(&site.server);
}

#[test]
fn both_versions_carry_pipelines_and_big_values() {
    let site = Site::start(|launch| launch);
    let big: Vec<u8> = (0..6_000_000u32).map(|index| (index % 251) as u8).collect();
    for version in [&TLS12, &TLS13] {
        let mut client = Client::over(site.stream(&site.trusted(version)));
        client.check([&b"SET"[..], b"big", &big], "OK");
        let replies = client.pipeline(["DEL count", "GET big", "INCR count", "GET big", "INCR count"]);
        assert!(replies[1].bytes() == big && replies[3].bytes() == big);
        assert_eq!((replies[2].integer(), replies[4].integer()), (1, 2));
    }
    site.server.client().check("STRLEN big", "6000000");
}

#[test]
fn a_bulk_load_is_held_back() {
    let site = Site::start(|launch| small_cache(launch, "allkeys-lru"));
    check_bulk_load(&site.server, |requests, count| send_then_read(site.client(), requests, count));
}

#[test]
fn requests_may_come_with_the_handshake_or_a_byte_at_a_time() {
    let site = Site::start(|launch| launch);
    let mut stream = site.stream(&site.trusted(&TLS13));
    stream.conn.writer().write_all(b"ECHO early\r\n").unwrap();
    let mut reply = [0; 11];
    stream.read_exact(&mut reply).unwrap();
    assert_eq!(&reply, b"$5\r\nearly\r\n");

    let mut records = Vec::new();
    stream.conn.refresh_traffic_keys().unwrap();
    stream.conn.writer().write_all(&encode("ECHO later")).unwrap();
    stream.conn.write_tls(&mut records).unwrap();
    stream.sock.set_nodelay(true).unwrap();
    records.chunks(1).for_each(|byte| stream.sock.write_all(byte).unwrap());
    Client::over(stream).check_bytes(b"$5\r\nlater\r\n");
}

#[test]
fn either_side_may_close_in_good_order() {
    let site = Site::start(|launch| launch);
    for (request, client_closes) in [("QUIT", false), ("SET key value", true)] {
        let mut stream = site.stream(&site.trusted(&TLS13));
        let mut rest = Vec::new();
        stream.write_all(&encode(request)).unwrap();
        if client_closes {
            stream.conn.send_close_notify();
        }
        stream.read_to_end(&mut rest).expect("the server says that it is closing");
        assert_eq!(rest, b"+OK\r\n");
    }
}

#[test]
fn plain_and_secure_connections_take_turns_in_one_slot() {
    let site = Site::start(|launch| launch.shards(1));
    let mut watcher = site.server.client();
    for turn in 1..=6 {
        let mut client = if turn % 2 == 0 { site.client() } else { site.server.client() };
        assert_eq!(client.call("INCR turns").integer(), turn);
        client.check("SETRANGE big 20000000 x", "20000001");
        client.send("GET big");
        drop(client);
        wait_until("it has gone", || watcher.info("clients").number("connected_clients") == 1);
    }
}

#[test]
fn client_certificates_are_checked_as_the_setting_says() {
    let site = Site::start(|launch| launch);
    let stranger = Authority::new();
    for (setting, served) in [("yes", [true, false, false]), ("optional", [true, true, false]), ("no", [true; 3])] {
        site.set("tls-auth-clients", setting);
        for version in [&TLS12, &TLS13] {
            let signers = [Some(&site.authority), None, Some(&stranger)];
            let found = signers.map(|signer| site.served(&trusting(&site.authority, version, signer)).is_some());
            assert_eq!(found, served, "{setting}, {version:?}");
        }
    }
    site.server.wait_for_log("Error accepting a client connection");
}

#[test]
fn a_folder_of_authorities_counts_once_it_is_hashed() {
    let site = Site::start(|launch| launch);
    let other = Authority::new();
    let client = trusting(&site.authority, &TLS13, Some(&other));
    let folder = other.file("trusted");
    fs::create_dir(&folder).unwrap();
    fs::copy(other.file("ca.crt"), folder.join("ca.crt")).unwrap();
    site.set("tls-ca-cert-dir", folder.to_str().unwrap());
    assert!(site.served(&client).is_none());
    other.openssl("rehash trusted");
    site.set("tls-ca-cert-dir", folder.to_str().unwrap());
    assert!(site.served(&client).is_some());
}

#[test]
fn a_renewed_certificate_is_loaded_and_a_bad_one_changes_nothing() {
    let site = Site::start(|launch| launch.set("tls-auth-clients", "no"));
    let renewed = Authority::new();
    let mut before = site.client();
    let path = site.authority.file("server.crt");
    let reload = ["CONFIG", "SET", "tls-cert-file", path.to_str().unwrap()];

    fs::copy(renewed.file("server.crt"), &path).unwrap();
    assert!(format!("{:?}", before.call(reload)).contains("Unable to update TLS configuration"));
    assert!(site.served(&site.trusted(&TLS13)).is_some());

    fs::copy(renewed.file("server.key"), site.authority.file("server.key")).unwrap();
    before.check(reload, "OK");
    assert!(site.served(&site.trusted(&TLS13)).is_none());
    assert!(site.served(&trusting(&renewed, &TLS13, None)).is_some());
    before.check("PING", "PONG");
}

#[test]
fn a_renewed_certificate_is_found_under_an_interval() {
    let site = Site::start(|launch| launch.set("tls-auth-clients", "no").set("tls-auto-reload-interval", 1));
    let renewed = Authority::new();
    fs::copy(renewed.file("server.crt"), site.authority.file("server.crt")).unwrap();
    site.server.wait_for_log("the old certificate stays in use");
    assert!(site.served(&site.trusted(&TLS13)).is_some());

    fs::copy(renewed.file("server.key"), site.authority.file("server.key")).unwrap();
    wait_until("the new certificate is shown", || site.served(&trusting(&renewed, &TLS13, None)).is_some());
}

#[test]
fn versions_and_suites_follow_the_settings() {
    let site = Site::start(|launch| launch.set("tls-protocols", "TLSv1.3"));
    assert!(site.served(&site.trusted(&TLS12)).is_none());
    let suite = || site.served(&site.trusted(&TLS13)).unwrap().negotiated_cipher_suite().unwrap().suite();
    site.set("tls-ciphersuites", "TLS_CHACHA20_POLY1305_SHA256:TLS_AES_128_GCM_SHA256");
    assert_eq!(suite(), CipherSuite::TLS13_AES_128_GCM_SHA256);
    site.set("tls-prefer-server-ciphers", "yes");
    assert_eq!(suite(), CipherSuite::TLS13_CHACHA20_POLY1305_SHA256);
    site.set("tls-protocols", "TLSv1.1 TLSv1.2");
    site.set("tls-ciphers", "ECDHE-ECDSA-CHACHA20-POLY1305");
    assert!(site.served(&site.trusted(&TLS13)).is_none());
    let suite = site.served(&site.trusted(&TLS12)).unwrap().negotiated_cipher_suite().unwrap().suite();
    assert_eq!(suite, CipherSuite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256);
}

#[test]
fn bad_values_are_refused_and_change_nothing() {
    let site = Site::start(|launch| launch);
    let mut client = site.server.client();
    client.check("CONFIG SET tls-ciphers DEFAULT", "OK");
    assert!(client.call("CONFIG SET tls-ca-cert-file ''").is_error());
    for name in ["protocols", "ciphers", "ciphersuites", "cert-file", "key-file", "ca-cert-file", "dh-params-file"] {
        for value in [&b"NONE"[..], b"a\0b", b"\xff", b"/dev/zero"] {
            let request = [&b"CONFIG"[..], b"SET", &format!("tls-{name}").into_bytes(), value];
            assert!(client.call(request).is_error(), "{name} {value:?}");
        }
    }
    assert!(client.call(["CONFIG", "SET", "tls-ca-cert-dir", "a\0b"]).is_error());
    site.client().check("PING", "PONG");
}

#[test]
fn sessions_resume_within_the_limits_of_the_cache() {
    let site = Site::start(|launch| launch);
    let resumes_by = |version, means, others: usize| {
        let new_client = || {
            let mut config = Arc::unwrap_or_clone(site.trusted(version));
            config.resumption = Resumption::default().tls12_resumption(means);
            Arc::new(config)
        };
        let config = new_client();
        site.served(&config).unwrap();
        (0..others).for_each(|_| drop(site.served(&new_client())));
        site.served(&config).unwrap().handshake_kind() == Some(HandshakeKind::Resumed)
    };
    let resumes = |version, others| resumes_by(version, Tls12Resumption::SessionIdOrTickets, others);
    let resumes_by_id = |others| resumes_by(&TLS12, Tls12Resumption::SessionIdOnly, others);
    assert!(resumes(&TLS12, 4) && resumes(&TLS13, 4) && resumes_by_id(4));
    site.set("tls-session-cache-size", "3");
    assert!(resumes_by_id(0) && !resumes_by_id(4));
    site.set("tls-session-cache-timeout", "0");
    assert!(!resumes(&TLS13, 0));
    site.server.client().check("CONFIG SET tls-session-cache-timeout 300 tls-session-caching no", "OK");
    assert!(!resumes(&TLS12, 0) && !resumes(&TLS13, 0));
}

#[test]
fn what_is_not_tls_closes_only_its_own_connection() {
    let site = Site::start(|launch| launch);
    let mut socket = site.socket();
    socket.write_all(b"SET key value\r\n").unwrap();
    assert!(!rest_of(socket).starts_with(b"+OK"));

    let mut stream = site.stream(&site.trusted(&TLS13));
    let mut records = Vec::new();
    stream.flush().unwrap();
    stream.conn.writer().write_all(b"SET key value\r\n").unwrap();
    stream.conn.write_tls(&mut records).unwrap();
    *records.last_mut().unwrap() ^= 1;
    stream.sock.write_all(&records).unwrap();
    rest_of(stream.sock);
    site.client().check("GET key", "nil");
}

#[test]
fn handshakes_are_limited_in_size_number_and_time() {
    let site = Site::start(|launch| launch.set("maxclients", 2));
    // A greeting that announces 65,000 bytes, and brings them one to a record.
    let mut socket = site.socket();
    let start = [22, 3, 1, 0, 4, 1, 0, 0xfd, 0xe8];
    let _ = socket.write_all(&[&start[..], &[22, 3, 1, 0, 1, 0].repeat(20_000)].concat());
    rest_of(socket);
    assert!(!site.server.log().contains("timed out"));

    let silent = [site.socket(), site.socket()];
    rest_of(site.socket());
    site.server.wait_for_log("as many handshakes as maxclients");
    silent.into_iter().for_each(|socket| assert_eq!(rest_of(socket), b""));
    site.server.wait_for_log("timed out");
    site.client().check("PING", "PONG");
}

/// The threads of the pool, with their cores. All but the first are started only for a handshake that they then do.
fn pool_threads(site: &Site) -> Vec<(String, String)> {
    let mut threads = site.server.affinities();
    threads.retain(|(name, _)| name.starts_with("tls-") && name != "tls-handshakes");
    threads
}

/// Has many greetings reach the server at once, and then sees each client served.
fn connect_in_a_burst(site: &mut Site) {
    let config = site.trusted(&TLS13);
    site.server.freeze();
    let mut streams = Vec::from_iter((0..64).map(|_| site.stream(&config)));
    for stream in &mut streams {
        stream.conn.write_tls(&mut stream.sock).unwrap();
    }
    site.server.signal(libc::SIGCONT);
    for stream in streams {
        Client::over(stream).check("PING", "PONG");
    }
}

#[test]
fn a_burst_of_handshakes_spreads_over_the_cores_unless_the_core_map_forbids_it() {
    let host = numa::Host::discover().unwrap();
    let plan = numa::plan(&host, &numa::Request { shards: Some(1), ..Default::default() }).unwrap();
    if plan.quota_cores.is_some_and(|cores| cores < 4) {
        return eprintln!("Skipped: this host's quota allows one thread for handshakes");
    }
    let mut site = Site::start(|launch| launch.shards(1));
    let _silent = Vec::from_iter((0..100).map(|_| site.socket()));
    site.client().check("PING", "PONG");
    assert_eq!(pool_threads(&site).len(), 1);
    wait_until("a second thread has done handshakes", || {
        connect_in_a_burst(&mut site);
        pool_threads(&site).len() > 1
    });
    assert!(pool_threads(&site).len() <= host.usable().len() + 1);

    let spare = host.usable().without(&plan.shard_cpus());
    let Some(core) = spare.iter().next() else { return };
    let mut site = Site::start(|launch| launch.shards(1).set("pin-cores", "yes").set("housekeeping-cores", core));
    connect_in_a_burst(&mut site);
    assert_eq!(pool_threads(&site), [("tls-0".into(), core.to_string())]);
}

#[test]
fn a_client_over_the_limit_is_told_so_in_tls() {
    let site = Site::start(|launch| launch);
    let mut first = site.client();
    first.check("CONFIG SET maxclients 1", "OK");
    site.client().check_bytes(b"-ERR max number of clients reached\r\n");
}

#[test]
fn bad_settings_stop_the_start() {
    let authority = Authority::new();
    let port = Port::reserve();
    for (setting, value, complaint) in [
        ("tls-cert-file", "", "tls-cert-file"),
        ("tls-cert-file", "absent.crt", "absent.crt"),
        ("tls-key-file", authority.file("client.key").to_str().unwrap(), "cannot be used with"),
        ("tls-key-file", authority.file("ca.crt").to_str().unwrap(), "private key"),
        ("tls-ca-cert-file", "", "tls-ca-cert-file"),
    ] {
        let said = authority.equip(Server::percore()).set("tls-port", port.number).set(setting, value).refusal();
        assert!(said.contains(complaint), "{said}");
    }
}

const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";

/// Makes `NAME.key`, and `NAME.crt` with `options`.
fn issue(authority: &Authority, name: &str, key: &str, options: &str) {
    let request =
        format!("req -x509 -nodes -newkey {key} -subj /CN={name} -keyout {name}.key -out {name}.crt {options}");
    authority.openssl(request.trim_end());
}

/// Sees that `redis-cli` and a replica connect, when everyone shows `NAME.crt` and trusts the file `trusted`.
fn check_set_up(authority: &Authority, name: &str, trusted: &str) {
    let [certificate, key] = ["crt", "key"].map(|ending| format!("{name}.{ending}"));
    let equipped = || {
        let files = [("tls-cert-file", &*certificate), ("tls-key-file", &key), ("tls-ca-cert-file", trusted)];
        let set = |launch: Launch, (setting, file)| launch.set(setting, authority.file(file).display());
        files.into_iter().fold(Server::percore().set("repl-diskless-sync-delay", 0), set)
    };
    let port = Port::reserve();
    let master = equipped().set("tls-port", port.number).start();
    let output = Command::new("redis-cli")
        .args(["--tls", "--cacert", trusted, "--cert", &certificate, "--key", &key])
        .args(["-p", &port.number.to_string(), "SET", "key", "value"])
        .current_dir(authority.file("."))
        .output()
        .unwrap();
    assert_eq!(output.stdout, b"OK\n", "{output:?}");
    check_follows(&replica_of(&port, equipped()), &master);
}

fn check_follows(replica: &Server, master: &Server) {
    let wanted = format!("\"{}\"", master.client().call("INCR turns").integer());
    wait_until("the replica has the write", || replica.client().call("GET turns").to_string() == wanted);
}

fn replica_of(port: &Port, launch: Launch) -> Server {
    launch.set("tls-replication", "yes").set("replicaof", format!("127.0.0.1 {}", port.number)).start()
}

#[test]
fn a_certificate_may_be_of_version_1() {
    let authority = Authority::new();
    authority.openssl("req -newkey rsa:2048 -nodes -subj /CN=old -keyout old.key -out old.csr");
    // Later releases of OpenSSL make version 3 unless `req` is told otherwise.
    let sign = "-in old.csr -CA ca.crt -CAkey ca.key -out old.crt";
    let is_later = openssl::version::number() >= 0x3020_0000;
    authority.openssl(&format!("{} {sign}", if is_later { "req -x509v1 -config /dev/null" } else { "x509 -req" }));
    let certificate = openssl::x509::X509::from_pem(&fs::read(authority.file("old.crt")).unwrap()).unwrap();
    assert_eq!(certificate.version() + 1, 1);
    check_set_up(&authority, "old", "ca.crt");
}

#[test]
fn one_self_signed_certificate_may_serve_for_everything() {
    check_set_up(&Authority::new(), "ca", "ca.crt");
}

#[test]
fn keys_may_be_on_p_521_or_ed25519_or_rsa_of_8192_bits() {
    let authority = Authority::new();
    // More primes are found sooner.
    for key in ["ec -pkeyopt ec_paramgen_curve:P-521", "ed25519", "rsa:8192 -pkeyopt rsa_keygen_primes:5"] {
        issue(&authority, "root", key, "");
        issue(&authority, "leaf", key, "-CA root.crt -CAkey root.key");
        check_set_up(&authority, "leaf", "root.crt");
    }
}

#[test]
fn an_intermediate_may_be_in_the_authorities_file_alone() {
    let authority = Authority::new();
    issue(&authority, "middle", P256, "-CA ca.crt -CAkey ca.key");
    issue(
        &authority,
        "leaf",
        P256,
        "-CA middle.crt -CAkey middle.key -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:server",
    );
    let both = ["ca.crt", "middle.crt"].map(|name| fs::read(authority.file(name)).unwrap());
    fs::write(authority.file("both.crt"), both.concat()).unwrap();
    check_set_up(&authority, "leaf", "both.crt");

    // A client that knows only the root is sent the intermediate.
    let site = Site::start(|launch| launch.set("tls-auth-clients", "no"));
    let path = |name| authority.file(name).display().to_string();
    let files = ["tls-cert-file", &path("leaf.crt"), "tls-key-file", &path("leaf.key")].join(" ");
    site.server.client().check(format!("CONFIG SET {files}"), "OK");
    assert!(site.served(&trusting(&authority, &TLS13, None)).is_none());
    site.set("tls-ca-cert-file", &path("both.crt"));
    assert!(site.served(&trusting(&authority, &TLS13, None)).is_some());
}

#[test]
fn keys_may_have_passphrases() {
    let authority = Authority::new();
    authority.openssl("pkey -in server.key -aes256 -passout pass:first -out server.locked");
    authority.openssl("pkey -in client.key -traditional -aes128 -passout pass:second -out client.locked");
    let port = Port::reserve();
    let locked = || authority.equip(Server::percore()).set("tls-key-file", authority.file("server.locked").display());
    let said = locked().set("tls-port", port.number).refusal();
    assert!(said.contains("tls-key-file-pass"), "{said}");
    let said = locked().set("tls-port", port.number).set("tls-key-file-pass", "mistaken").refusal();
    assert!(said.contains("passphrase does not open") && !said.contains("mistaken"), "{said}");

    let master = locked().set("tls-port", port.number).set("tls-key-file-pass", "first");
    let master = master.set("repl-diskless-sync-delay", 0).start();
    let replica = locked()
        .set("tls-client-cert-file", authority.file("client.crt").display())
        .set("tls-client-key-file", authority.file("client.locked").display())
        .set("tls-client-key-file-pass", "second");
    check_follows(&replica_of(&port, replica), &master);
}

#[test]
fn diffie_hellman_uses_the_parameters_in_the_file() {
    let site = Site::start(|launch| launch.set("tls-auth-clients", "no"));
    issue(&site.authority, "server", "rsa:2048", "");
    site.authority.openssl("genpkey -genparam -algorithm DH -pkeyopt group:ffdhe3072 -out dh.pem");
    let use_file = || site.set("tls-dh-params-file", site.authority.file("dh.pem").to_str().unwrap());
    let ciphers = "DHE-RSA-AES128-GCM-SHA256";
    if !Command::new("openssl").args(["ciphers", ciphers]).output().unwrap().status.success() {
        use_file();
        return eprintln!("Skipped, but for loading the file: this host's OpenSSL offers no DHE");
    }
    site.set("tls-ciphers", ciphers);
    let agrees_on = |key: &str| {
        let address = format!("127.0.0.1:{}", site.port.number);
        let output = Command::new("openssl").args(["s_client", "-tls1_2", "-connect", &address]).output().unwrap();
        String::from_utf8_lossy(&output.stdout).contains(key)
    };
    assert!(agrees_on("DH, 2048 bits"));
    use_file();
    assert!(agrees_on("DH, 3072 bits"));
}

#[test]
fn a_replica_reconnects_to_a_peer_that_caches_no_sessions() {
    let authority = Authority::new();
    let port = Port::reserve();
    let master = authority.equip(Server::redis()).set("tls-port", port.number).set("tls-session-caching", "no");
    let master = master.set("repl-diskless-sync-delay", 0).start();
    let replica = replica_of(&port, authority.equip(Server::percore()));
    for _ in 0..3 {
        check_follows(&replica, &master);
        master.client().check("CLIENT KILL TYPE replica", "1");
    }
}

#[test]
fn a_certificate_logs_in_the_user_that_it_names() {
    let site = Site::start(|launch| launch);
    let mut admin = site.server.client();
    let user = || site.client().call("ACL WHOAMI").text().to_owned();
    admin.check("ACL SETUSER client on >secret ~own:* +@all", "OK");
    assert_eq!(user(), "default");

    admin.check("CONFIG SET tls-auth-clients-user CN requirepass secret", "OK");
    let config = site.trusted(&TLS13);
    // The second resumes the session of the first.
    for _ in 0..2 {
        let mut client = Client::over(site.stream(&config));
        client.check("SET own:key 1", "OK");
        assert!(client.call("SET other 1").to_string().contains("NOPERM"));
        assert!(client.call("CLIENT INFO").text().contains(" user=client "));
    }
    admin.check("CONFIG SET tls-auth-clients no", "OK");
    assert!(site.client().call("PING").to_string().contains("NOAUTH"));

    admin.check("CONFIG SET tls-auth-clients yes", "OK");
    for removal in ["ACL SETUSER client off", "ACL DELUSER client"] {
        admin.pipeline([removal, "ACL LOG RESET"]);
        assert!(site.client().call("PING").to_string().contains("NOAUTH"));
        let log = admin.call("ACL LOG").to_string();
        assert!(log.contains("tls-cert") && log.contains(r#""client""#), "{log}");
    }
    assert_eq!(admin.info("stats").number("acl_access_denied_tls_cert"), 2);

    let names = "-addext subjectAltName=URI:urn:absent,URI:urn:web -addext basicConstraints=CA:FALSE";
    issue(&site.authority, "client", P256, &format!("-CA ca.crt -CAkey ca.key {names}"));
    admin.check("ACL SETUSER urn:web on +@all", "OK");
    admin.check("CONFIG SET tls-auth-clients-user URI", "OK");
    assert_eq!(user(), "urn:web");
}

#[test]
fn outgoing_links_trust_the_authority_and_ignore_the_name() {
    let site = Site::start(|launch| launch);
    let stranger = Authority::new();
    let connect = |trusted: &Authority| {
        let config = percore::config::Config {
            tls_replication: true,
            tls_client_cert_file: Some(site.authority.file("client.crt")),
            tls_client_key_file: Some(site.authority.file("client.key")),
            tls_ca_cert_file: Some(trusted.file("ca.crt")),
            ..Default::default()
        };
        let tls = percore::io::tls::load(&config).unwrap();
        BlockingSocket::connect(("127.0.0.1", site.port.number), None, PATIENCE, tls.outgoing.as_ref())
    };
    let mut client = Client::over(connect(&site.authority).unwrap());
    let value = "x".repeat(300_000);
    assert_eq!(client.call(["ECHO", &value]).text(), value);
    assert!(connect(&stranger).is_err());
}

#[test]
fn top_connects_with_a_certificate_or_without() {
    let site = Site::start(|launch| launch);
    let [authority, certificate, key] =
        ["ca.crt", "client.crt", "client.key"].map(|name| site.authority.file(name).display().to_string());
    let flags = ["--tls", "--cacert", &authority, "--cert", &certificate, "--key", &key];
    let succeeds = |flags| crate::top::top(site.port.number, flags).0;
    assert!(succeeds(&flags[..]) && !succeeds(&flags[..3]));
    site.set("tls-auth-clients", "no");
    assert!(succeeds(&flags[..3]));
}
