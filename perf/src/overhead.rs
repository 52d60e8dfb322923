//! What percore costs beyond the kernel's share: its CPU time for a request, beside the [floor](crate::floor)'s.

use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;
use std::time::Duration;

use support::{Port, Program};

use crate::host;
use crate::load::{Load, Pace};

const DEPTHS: [usize; 3] = [1, 16, 64];

pub fn report(rounds: u32, duration: Duration, out: &mut impl Write) -> io::Result<()> {
    let [server_core, .., load_core] = host::allowed_cores()[..] else {
        return Err(io::Error::other("the server and the load each need a core"));
    };
    let server = host::launch_on(Program::Percore, &[server_core]).start();
    let port = Port::reserve();
    let ours = Load::filled(&server, load_core, duration)?;
    let mut floor = Command::new("taskset");
    floor.args(["--cpu-list", &server_core.to_string()]).arg(std::env::current_exe()?);
    let mut floor = floor.args(["floor", "--port", &port.number.to_string()]).spawn()?;
    let address = (Ipv4Addr::LOCALHOST, port.number).into();
    support::wait_until("the floor listens", || TcpStream::connect(address).is_ok());

    let loads = [Load { address, server_pid: Some(floor.id()), ..ours.clone() }, ours];
    let outcome = print(&loads, rounds, out);
    floor.kill().and(floor.wait()).and(outcome)
}

fn print(loads: &[Load; 2], rounds: u32, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{}. Server CPU for a request, in nanoseconds.\n", host::description())?;
    writeln!(out, "| pipeline | floor | percore | ratio |\n|--:|--:|--:|--:|")?;
    for depth in DEPTHS {
        let cpu_ns = |load: &Load| Load { pace: Pace::Closed { depth }, ..load.clone() }.cpu_ns_per_request();
        let pairs =
            (0..rounds).map(|_| Ok([cpu_ns(&loads[0])?, cpu_ns(&loads[1])?])).collect::<io::Result<Vec<_>>>()?;
        let [floor_ns, our_ns] = [0, 1].map(|side| crate::median(pairs.iter().map(|pair| pair[side])));
        let ratio = crate::median(pairs.iter().map(|[floor_ns, our_ns]| our_ns / floor_ns));
        writeln!(out, "| {depth} | {floor_ns:.0} | {our_ns:.0} | {ratio:.2} |")?;
    }
    Ok(())
}
