//! What it costs to count and time every command, and to sample hot keys.
//!
//! One process is measured with `command-accounting` on and off by turns, so both sides have the same memory and
//! nearly the same noise.

use std::io::{self, Write};
use std::time::Duration;

use support::Program;

use crate::host;
use crate::load::{Load, Pace};

const DEPTHS: [usize; 3] = [1, 16, 64];

pub fn report(rounds: u32, duration: Duration, out: &mut impl Write) -> io::Result<()> {
    let [server_core, .., load_core] = host::allowed_cores()[..] else {
        return Err(io::Error::other("the server and the load each need a core"));
    };
    let server = host::launch_on(Program::Percore, &[server_core]).start();
    let load = Load::filled(&server, load_core, duration)?;

    writeln!(out, "{}. Server CPU for a request, in nanoseconds.\n", host::description())?;
    writeln!(out, "| pipeline | counting | not counting | cost |\n|--:|--:|--:|--:|")?;
    for depth in DEPTHS {
        let mut pairs = vec![[0.0; 2]; rounds as usize];
        for (round, pair) in pairs.iter_mut().enumerate() {
            for side in [round % 2, 1 - round % 2] {
                server.client().check(["CONFIG", "SET", "command-accounting", ["yes", "no"][side]], "OK");
                pair[side] = Load { pace: Pace::Closed { depth }, ..load.clone() }.cpu_ns_per_request()?;
            }
        }
        let median = |figure: fn(&[f64; 2]) -> f64| crate::median(pairs.iter().map(figure));
        let on_ns = median(|[on, _]| *on);
        let off_ns = median(|[_, off]| *off);
        let lost = median(|[on, off]| 1.0 - off / on);
        writeln!(out, "| {depth} | {on_ns:.0} | {off_ns:.0} | {:.1}% |", 100.0 * lost)?;
    }
    Ok(())
}
