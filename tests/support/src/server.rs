//! A server process, on a free loopback port and in a folder of its own.

use std::fmt::Display;
use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::TempDir;

use crate::{Client, Port, Program, wait_until};

const LOG_FILE: &str = "server.log";

/// A starting server is only sent a `PING` if its log stays quiet, so that tests can count connections and commands.
const POLLS_OF_THE_LOG_ALONE: u32 = 400;

/// How to start a server.
pub struct Launch {
    program: Program,
    wrapper: Vec<String>,
    config_file: Option<PathBuf>,
    is_sentinel: bool,
    settings: Vec<(String, String)>,
    port: Port,
    folder: TempDir,
}

/// A running server, which is killed when this drops. Its log is shown if a test is failing.
pub struct Server {
    launch: Launch,
    process: Child,
}

impl Launch {
    /// The program with its own defaults, but on loopback and with no automatic snapshots.
    pub fn new(program: Program) -> Launch {
        let port = Port::reserve();
        let folder = TempDir::with_prefix("percore-").expect("a temporary folder");
        let number = port.number;
        let dir = folder.path().to_owned();
        let launch = Launch {
            program,
            wrapper: Vec::new(),
            config_file: None,
            is_sentinel: false,
            settings: Vec::new(),
            port,
            folder,
        };
        launch.set("port", number).set("bind", Ipv4Addr::LOCALHOST).set("dir", dir.display()).set("save", "")
    }

    /// Passes `--name value`, in place of any earlier value.
    pub fn set(mut self, name: &str, value: impl Display) -> Launch {
        self = self.unset(name);
        self.settings.push((name.to_owned(), value.to_string()));
        self
    }

    pub fn unset(mut self, name: &str) -> Launch {
        self.settings.retain(|(other, _)| other != name);
        self
    }

    pub fn shards(self, count: usize) -> Launch {
        self.set("shards", count)
    }

    /// Writes a file into the server's folder, such as a snapshot to load.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Launch {
        fs::write(self.dir().join(name), contents).expect("the folder is writable");
        self
    }

    /// Starts from a `redis.conf` with these contents. What is [`set`](Launch::set) overrides it.
    pub fn config(mut self, contents: impl AsRef<[u8]>) -> Launch {
        self.config_file = Some(self.dir().join("redis.conf"));
        self.file("redis.conf", contents)
    }

    /// Starts a Sentinel, with these contents in its file, which is called `redis.conf` too.
    pub fn sentinel(mut self, contents: impl AsRef<[u8]>) -> Launch {
        self.is_sentinel = true;
        self.unset("save").config(contents)
    }

    /// Starts through a command that replaces itself with the server, such as `taskset -c 0`.
    pub fn under(mut self, wrapper: &[&str]) -> Launch {
        self.wrapper = wrapper.iter().map(|word| word.to_string()).collect();
        self
    }

    pub fn dir(&self) -> &Path {
        self.folder.path()
    }

    pub fn port(&self) -> u16 {
        self.port.number
    }

    /// Starts the server, and waits until it serves.
    #[track_caller]
    pub fn start(self) -> Server {
        let mut server = self.spawn();
        server.wait_until_ready();
        server
    }

    /// Starts a server that must refuse to run, and returns what it said.
    #[track_caller]
    pub fn refusal(self) -> String {
        let mut server = self.spawn();
        assert_eq!(server.wait_for_exit().code(), Some(1));
        server.log()
    }

    /// Starts the server without waiting for it.
    pub fn spawn(self) -> Server {
        Server { process: self.process(), launch: self }
    }

    fn process(&self) -> Child {
        let mut words = self.wrapper.iter().map(PathBuf::from).chain([self.program.path()]);
        let mut command = Command::new(words.next().expect("a program"));
        command
            .args(words)
            .args(&self.config_file)
            .args(self.is_sentinel.then_some("--sentinel"))
            .current_dir(self.dir());
        for (name, value) in &self.settings {
            command.arg(format!("--{name}")).arg(value);
        }
        let log = File::create(self.dir().join(LOG_FILE)).expect("a log file");
        command.stdin(Stdio::null()).stderr(log.try_clone().expect("a second handle")).stdout(log);
        command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"))
    }
}

impl Server {
    /// percore as tests want it: several shards whatever the machine, on the backend under test.
    pub fn percore() -> Launch {
        // A test's few connections start out spread, so that they meet across cores.
        let launch = Launch::new(Program::Percore).shards(3).set("pin-cores", "no").set("gather-connections", 1);
        match std::env::var("PERCORE_IO_BACKEND") {
            Ok(backend) => launch.set("io-backend", backend),
            Err(_) => launch,
        }
    }

    /// Redis 8.8.
    pub fn redis() -> Launch {
        Launch::new(Program::Redis8)
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        self.try_client().expect("the server accepts a connection")
    }

    pub fn try_client(&self) -> std::io::Result<Client> {
        Client::connect((Ipv4Addr::LOCALHOST, self.port()))
    }

    /// A client that has switched to RESP3.
    #[track_caller]
    pub fn resp3_client(&self) -> Client {
        let mut client = self.client();
        assert_eq!(client.call("HELLO 3").field("proto").integer(), 3);
        client
    }

    pub fn port(&self) -> u16 {
        self.launch.port()
    }

    pub fn dir(&self) -> &Path {
        self.launch.dir()
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// What the server has printed since it was last started.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir().join(LOG_FILE)).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log says {text:?}"), || self.log().contains(text));
    }

    /// The memory that the process and its children have touched, counting a page that is shared in proportion.
    pub fn resident_bytes(&self) -> u64 {
        let of = |pid: &str| {
            let rollup = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
            Some(rollup.split_whitespace().skip_while(|&word| word != "Pss:").nth(1)?.parse::<u64>().ok()? * 1024)
        };
        let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.pid())).unwrap_or_default();
        of(&self.pid().to_string()).expect("the server is running")
            + children.split_whitespace().filter_map(of).sum::<u64>()
    }

    /// The resident bytes apart from the program's, whose share changes as other servers come and go.
    pub fn anonymous_bytes(&self) -> u64 {
        self.status_bytes("RssAnon")
    }

    /// How far `work` raises the resident memory at its worst moment.
    pub fn peak_growth_bytes(&self, work: impl FnOnce()) -> u64 {
        const RESET_PEAK: &str = "5";
        fs::write(format!("/proc/{}/clear_refs", self.pid()), RESET_PEAK).expect("the server is our child");
        let before = self.status_bytes("VmHWM");
        work();
        self.status_bytes("VmHWM").saturating_sub(before)
    }

    /// A size in `/proc/PID/status`, such as `VmHWM`.
    pub fn status_bytes(&self, name: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("the server is running");
        let kilobytes = status_field(&status, name).strip_suffix(" kB").and_then(|text| text.parse::<u64>().ok());
        kilobytes.expect("the field is a size") * 1024
    }

    fn thread_statuses(&self) -> impl Iterator<Item = String> {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.pid())).expect("the server is running");
        // A thread may end at any moment.
        tasks.flatten().filter_map(|task| fs::read_to_string(task.path().join("status")).ok())
    }

    /// Each thread's name, and the CPUs that the kernel lets it run on.
    pub fn affinities(&self) -> Vec<(String, String)> {
        let describe = |status: String| {
            (status_field(&status, "Name").to_owned(), status_field(&status, "Cpus_allowed_list").to_owned())
        };
        self.thread_statuses().map(describe).collect()
    }

    pub fn open_files(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.pid())).expect("the server is running").count()
    }

    /// Sends a signal, such as `libc::SIGTERM`.
    pub fn signal(&mut self, signal: i32) {
        assert!(self.is_running(), "the server has exited");
        // SAFETY: `kill` touches no memory, and the id is that of a child which has not been reaped.
        assert_eq!(unsafe { libc::kill(self.pid() as i32, signal) }, 0);
    }

    /// Makes it hang until `SIGCONT`. A signal reaches one thread first, while the others may still answer.
    pub fn freeze(&mut self) {
        self.signal(libc::SIGSTOP);
        let is_halted = |status: String| status_field(&status, "State").starts_with(['T', 'Z', 'X']);
        wait_until("every thread has stopped", || self.thread_statuses().all(is_halted));
    }

    /// Sets a soft limit of the running process, such as `libc::RLIMIT_FSIZE`, and returns the old one.
    pub fn limit(&self, resource: libc::__rlimit_resource_t, value: u64) -> u64 {
        let pid = self.pid() as i32;
        let mut old = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: each call reads or fills only the structure that it is given.
        unsafe {
            assert_eq!(libc::prlimit(pid, resource, std::ptr::null(), &mut old), 0);
            let new = libc::rlimit { rlim_cur: value.min(old.rlim_max), ..old };
            assert_eq!(libc::prlimit(pid, resource, &new, std::ptr::null_mut()), 0);
        }
        old.rlim_cur
    }

    pub fn is_running(&mut self) -> bool {
        self.process.try_wait().expect("the server is our child").is_none()
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the server exits", || !self.is_running());
        self.process.wait().expect("the server is our child")
    }

    /// Ends the process as a crash would.
    pub fn kill(&mut self) {
        // Either call fails only if the process has gone already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    /// Kills the server if it still runs, and starts it on the same port and folder with these settings changed.
    #[track_caller]
    pub fn restart(&mut self, changes: &[(&str, &str)]) {
        self.kill();
        // A killed process's ring closes its listener a moment after the process has gone.
        wait_until("the port is free", || std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, self.port())).is_ok());
        self.launch.settings.retain(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
        self.launch.settings.extend(changes.iter().map(|(name, value)| (name.to_string(), value.to_string())));
        self.process = self.launch.process();
        self.wait_until_ready();
    }

    #[track_caller]
    fn wait_until_ready(&mut self) {
        let answers = |server: &Server| {
            let reply = server.try_client().and_then(|mut client| client.try_call("PING"));
            reply.is_ok_and(|reply| !reply.to_string().starts_with("-LOADING"))
        };
        let mut polls = 0;
        wait_until("the server is ready", || {
            assert!(self.is_running(), "the server exited at start-up");
            polls += 1;
            self.log().contains("Ready to accept connections") || (polls > POLLS_OF_THE_LOG_ALONE && answers(self))
        });
    }
}

fn status_field<'a>(status: &'a str, name: &str) -> &'a str {
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap_or_else(|| panic!("no {name} in {status}")).trim()
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let tail: Vec<_> = log.lines().skip(log.lines().count().saturating_sub(20)).collect();
            eprintln!(
                "--- the log of {} on port {} ends:\n{}",
                self.launch.program.name(),
                self.port(),
                tail.join("\n")
            );
        }
    }
}
