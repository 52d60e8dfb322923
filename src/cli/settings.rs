//! Settings on the command line, in `redis-server`'s grammar: `[FILE] [--name value...]... [-]`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;

use crate::config::{Config, Flag, Loader, Place, Setting, State, text};
use crate::io::disk::HostDisk;
use crate::resp::quoting;

const SENTINEL: &str = "--sentinel";

/// `percore settings`. The shells' completions read it too.
pub fn list(args: &[OsString]) -> Result<ExitCode, String> {
    let about = "Lists each setting that has an effect, its meaning and [its default]. See docs/settings.md.";
    if super::parse_flags(clap::Command::new("percore settings").no_binary_name(true).about(about), args)?.is_none() {
        return Ok(ExitCode::SUCCESS);
    }
    let listed = Setting::all().iter().filter(|setting| setting.state == State::Works && !setting.is(Flag::Hidden));
    let line = |setting: &Setting| format!("{:<35} {} [{}]\n", setting.name(), setting.summary.trim(), setting.default);
    super::print(&listed.map(line).collect::<String>())
}

/// Reads the file, then standard input, then the flags.
pub fn load(args: &[OsString]) -> Result<Config, String> {
    load_as(false, args)
}

/// The same, for a Sentinel if `is_sentinel` or if a flag says so.
pub fn load_as(is_sentinel: bool, args: &[OsString]) -> Result<Config, String> {
    let mut loader = Loader::new(&HostDisk).for_sentinel(is_sentinel || asks_for_sentinel(args));
    // With words after it, the flag is a `sentinel` line too.
    let is_bare =
        |at: usize| args[at] == SENTINEL && args.get(at + 1).is_none_or(|next| next.as_bytes().starts_with(b"-"));
    let args: Vec<_> = (0..args.len()).filter(|&at| !is_bare(at)).map(|at| args[at].clone()).collect();
    let mut args = &args[..];
    if let Some(path) = args.split_first().map(|(first, _)| first).filter(|first| !first.as_bytes().starts_with(b"-")) {
        loader.read_main_file(Path::new(path), std::env::current_dir().unwrap_or_default())?;
        args = &args[1..];
    }
    let without_dash = match args {
        [dash, rest @ ..] if dash == "-" => Some(rest),
        [rest @ .., dash] if dash == "-" => Some(rest),
        _ => None,
    };
    if let Some(rest) = without_dash {
        let contents = text::read_from(std::io::stdin()).map_err(|why| format!("can't read standard input: {why}"))?;
        loader.read_text("standard input", &contents)?;
        args = rest;
    }
    let place = Place { source: "command line".into(), line: None };
    lines(args).iter().try_for_each(|line| loader.read_line(&place, line))?;
    let config = loader.finish();
    config.check(None).map_err(|(_, why)| why)?;
    Ok(config)
}

pub fn asks_for_sentinel(args: &[OsString]) -> bool {
    args.iter().any(|arg| arg == SENTINEL)
}

/// Turns flags into the lines of a file.
///
/// The word after a bare name is its value even if it starts with `--`, except after `--save`, which may stand alone.
/// A flag may hold its value too, as in `"--port 7000"` or `--port=7000`.
fn lines(args: &[OsString]) -> Vec<Vec<u8>> {
    let mut lines: Vec<Vec<u8>> = Vec::new();
    let mut needs_value = false;
    for arg in args.iter().map(|arg| arg.as_bytes()) {
        match (arg.strip_prefix(b"--").filter(|_| !needs_value), lines.last_mut()) {
            (Some(flag), _) => {
                let name_len = flag.iter().position(|byte| b"= ".contains(byte));
                needs_value = name_len.is_none() && !flag.eq_ignore_ascii_case(b"save");
                lines.push(match name_len.map(|len| flag.split_at(len)) {
                    Some((name, [b'=', value @ ..])) => [name, b" ", quoting::quote(value).as_bytes()].concat(),
                    _ => flag.to_vec(),
                });
            }
            (None, Some(line)) => {
                line.extend(format!(" {}", quoting::quote(arg)).bytes());
                needs_value = false;
            }
            (None, None) => lines.push(quoting::quote(arg).into_bytes()),
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_become_lines() {
        let cases: &[(&[&str], &str)] = &[
            (&["--port", "1", "--bind", "a", "-::1"], r#"port "1"|bind "a" "-::1""#),
            (&["--requirepass", "--x y", "--dir", ""], r#"requirepass "--x y"|dir """#),
            (&["--save", "--port", "1"], r#"save|port "1""#),
            (&["--port 1", "--requirepass=a b=c"], r#"port 1|requirepass "a b=c""#),
            (&["loglevel", "debug"], r#""loglevel" "debug""#),
        ];
        for (args, expected) in cases {
            let args: Vec<_> = args.iter().map(OsString::from).collect();
            assert_eq!(String::from_utf8(lines(&args).join(&b'|')).unwrap(), *expected);
        }
    }
}
