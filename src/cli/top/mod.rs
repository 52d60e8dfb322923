//! `percore top`: a live view of a running server. It is an ordinary client, with an ordinary user's rights.

mod frame;
mod holders;
mod names;
mod pane;
mod running;
mod scan;
mod watch;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use ratatui::Terminal;
use ratatui::backend::TermionBackend;
use ratatui::termion::event::Key;
use ratatui::termion::input::TermRead;
use ratatui::termion::raw::IntoRawMode;
use ratatui::termion::screen::IntoAlternateScreen;
use ratatui::termion::terminal_size;

use super::session::{Endpoint, Limits};
use super::{login, option, parse_flags, print, switch};
use watch::{View, Watch};

/// The width of `--once` where there is no terminal to ask.
const PLAIN_WIDTH: u16 = 120;
/// How many intervals `--once` gives the scan for big keys.
const MAX_ONCE_INTERVALS: usize = 5;
/// How soon a frame follows the terminal's size.
const REDRAW: Duration = Duration::from_millis(250);
const LIMITS: Limits = Limits { timeout: Duration::from_secs(10), max_items: 10_000, max_kept_bytes: 1 << 20 };

fn command() -> Command {
    let interval = |text: &str| {
        let seconds = text.parse().ok().filter(|seconds| (0.05..=3600.0).contains(seconds));
        seconds.map(Duration::from_secs_f64).ok_or("expected from 0.05 to 3600 seconds")
    };
    Command::new("percore top")
        .no_binary_name(true)
        .disable_help_flag(true)
        .about("Shows a running server's cores, hottest keys, biggest keys and slow log. Press q to leave.")
        .args([
            option("host", "HOST", "The server's address").short('h').default_value("127.0.0.1"),
            option("port", "PORT", "Its port").short('p').default_value("6379").value_parser(value_parser!(u16)),
            option("socket", "FILE", "Its Unix socket, in place of those")
                .short('s')
                .value_parser(value_parser!(PathBuf))
                .conflicts_with("tls"),
        ])
        .args(login::flags())
        .args([
            option("interval", "SECONDS", "The time between frames").default_value("1").value_parser(interval),
            switch("once", "Print one frame as plain text, and exit"),
            Arg::new("help").long("help").action(ArgAction::Help).help("Print help"),
        ])
}

pub fn run(args: &[OsString]) -> Result<ExitCode, String> {
    let Some(flags) = parse_flags(command(), args)? else { return Ok(ExitCode::SUCCESS) };
    let is_once = flags.get_flag("once");
    if !(is_once || io::stdout().is_terminal() && io::stdin().is_terminal()) {
        return Err("top needs a terminal. With --once it prints one frame.".into());
    }
    let mut watch = Watch::start(endpoint(&flags)?, *flags.get_one("interval").expect("it has a default"))?;
    if !is_once {
        return live(watch).map(|()| ExitCode::SUCCESS).map_err(|error| format!("can't use the terminal: {error}"));
    }
    let mut view = watch.look()?;
    for _ in 1..MAX_ONCE_INTERVALS {
        if view.scanned_share < 1.0 {
            view = watch.look()?;
        }
    }
    let size = terminal_size().ok().filter(|&(width, _)| io::stdout().is_terminal() && width > 0);
    print(&frame::as_text(&view, size.map_or(PLAIN_WIDTH, |(width, _)| width)))
}

fn endpoint(flags: &ArgMatches) -> Result<Endpoint, String> {
    let host = flags.get_one::<String>("host").expect("it has a default").clone();
    let port = *flags.get_one("port").expect("it has a default");
    Ok(Endpoint { socket: flags.get_one("socket").cloned(), ..login::endpoint(flags, None, (host, port), LIMITS)? })
}

enum Event {
    Seen(Result<Box<View>, String>),
    Quit,
}

/// The server and the keyboard each have a thread, so that a server which hangs cannot keep the user from leaving.
fn live(mut watch: Watch) -> io::Result<()> {
    let mut terminal = Terminal::new(TermionBackend::new(io::stdout().into_raw_mode()?.into_alternate_screen()?))?;
    let (sender, events) = mpsc::channel();
    let keyboard = sender.clone();
    thread::spawn(move || while sender.send(Event::Seen(watch.look().map(Box::new))).is_ok() {});
    thread::spawn(move || {
        io::stdin().keys().map_while(Result::ok).find(|key| matches!(key, Key::Char('q') | Key::Esc | Key::Ctrl('c')));
        keyboard.send(Event::Quit)
    });
    let mut view = View::default();
    loop {
        terminal.draw(|screen| frame::draw(&view, screen.area(), screen.buffer_mut()))?;
        match events.recv_timeout(REDRAW) {
            Ok(Event::Seen(Ok(seen))) => view = *seen,
            Ok(Event::Seen(Err(trouble))) => view.summary = Err(trouble),
            Ok(Event::Quit) => return Ok(()),
            Err(_) => {}
        }
    }
}
