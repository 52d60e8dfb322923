//! This side of the virtual clock, the valgrind tool in `perf/clock`: building it, starting it, and reading it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use support::{Launch, Program, Server};
use tempfile::TempDir;

use crate::host;

/// In the server's folder.
const TOTALS_FILE: &str = "totals";

/// The prices that may be changed. `perf/clock/prices.h` has the rest.
#[derive(Clone, Copy)]
pub struct Prices {
    pub line_ns: u32,
    pub atomic_ns: u32,
}

/// The tool, built in a folder of its own.
pub struct Tool(TempDir);

/// The clock of one running server.
pub struct Clock(File);

/// What the server has done since it started. See `perf/clock/totals.h`.
#[derive(Clone, Copy)]
pub struct Totals {
    has_request: bool,
    pub now_ps: u64,
    pub instructions: u64,
    pub busy_ps: u64,
    pub lines: u64,
    pub atomics: u64,
}

/// What to do with the profile and the count of contended lines.
#[derive(Clone, Copy)]
pub enum Request {
    Reset = 1,
    /// Write them to the server's log.
    Report = 2,
}

impl Tool {
    pub fn build() -> io::Result<Tool> {
        let folder = TempDir::with_prefix("percore-clock-")?;
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("clock/build");
        let is_built = Command::new(script).arg(folder.path()).status()?.success();
        if is_built { Ok(Tool(folder)) } else { Err(io::Error::other("the virtual clock could not be built")) }
    }

    /// A server in virtual time, on one real core.
    pub fn launch(&self, program: Program, core: usize, prices: Prices, is_profiled: bool) -> Launch {
        let valgrind = [
            "env",
            &format!("VALGRIND_LIB={}", self.0.path().display()),
            "valgrind",
            "--command-line-only=yes",
            "--tool=clock",
            "--fair-sched=yes",
            "--vgdb=no",
            &format!("--totals={TOTALS_FILE}"),
            &format!("--line={}", prices.line_ns),
            &format!("--atomic={}", prices.atomic_ns),
            if is_profiled { "--profile=yes" } else { "--profile=no" },
        ];
        host::launch_under(program, &[core], &valgrind)
    }
}

impl Clock {
    pub fn of(server: &Server) -> io::Result<Clock> {
        File::options().read(true).write(true).open(server.dir().join(TOTALS_FILE)).map(Clock)
    }

    pub fn totals(&self) -> io::Result<Totals> {
        let mut fields = [[0; 8]; 6];
        self.0.read_exact_at(fields.as_flattened_mut(), 0)?;
        let [request, now_ps, instructions, busy_ps, lines, atomics] = fields.map(u64::from_ne_bytes);
        Ok(Totals { has_request: request != 0, now_ps, instructions, busy_ps, lines, atomics })
    }

    pub fn now_ns(&self) -> io::Result<u64> {
        Ok(self.totals()?.now_ps / 1000)
    }

    /// The tool serves it before the server's next slice.
    pub fn request(&self, request: Request) -> io::Result<()> {
        self.0.write_all_at(&(request as u64).to_ne_bytes(), 0)
    }

    pub fn wait_until_served(&self) {
        support::wait_until("the clock has served a request", || self.totals().is_ok_and(|totals| !totals.has_request));
    }
}
