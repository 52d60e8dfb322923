//! Where virtual time went, and which cache lines the cores fought over, as the clock logs them.

use std::cmp::Reverse;
use std::io::{self, Write};

const LISTED_FUNCTIONS: usize = 30;

#[derive(Default)]
pub struct Findings {
    requests: u64,
    functions: Vec<Function>,
    lines: Vec<ContendedLine>,
}

struct Function {
    name: String,
    spent_ps: u64,
    on_busiest_thread_ps: u64,
}

struct ContendedLine {
    address: u64,
    moves: u64,
    last_mover: String,
}

/// Reads `==PID== KIND NUMBER NUMBER NAME`.
fn parse(line: &str) -> Option<(&str, u64, u64, String)> {
    let mut words = line.strip_prefix("==")?.splitn(5, ' ').skip(1);
    Some((words.next()?, words.next()?.parse().ok()?, words.next()?.parse().ok()?, words.next()?.to_owned()))
}

impl Findings {
    pub fn from_log(log: &str, requests: u64) -> Findings {
        let mut findings = Findings { requests, ..Findings::default() };
        for entry in log.lines().filter_map(parse) {
            match entry {
                ("profile", spent_ps, on_busiest_thread_ps, name) => {
                    findings.functions.push(Function { name, spent_ps, on_busiest_thread_ps });
                }
                ("contended", moves, address, last_mover) => {
                    findings.lines.push(ContendedLine { address, moves, last_mover });
                }
                _ => {}
            }
        }
        findings
    }

    /// Lists the functions that take the greatest share, either of all the work or of the busiest thread's.
    pub fn write_profile(&self, out: &mut impl Write) -> io::Result<()> {
        let all_ps = self.functions.iter().map(|function| function.spent_ps).sum::<u64>().max(1);
        let busiest_ps = self.functions.iter().map(|function| function.on_busiest_thread_ps).sum::<u64>().max(1);
        let shares = |function: &Function| {
            [function.spent_ps as f64 / all_ps as f64, function.on_busiest_thread_ps as f64 / busiest_ps as f64]
        };
        let greater_share = |function: &Function| shares(function).into_iter().fold(0.0, f64::max);
        let mut listed: Vec<_> = self.functions.iter().collect();
        listed.sort_by(|a, b| greater_share(b).total_cmp(&greater_share(a)));
        listed.truncate(LISTED_FUNCTIONS);
        listed.sort_by_key(|function| Reverse(function.spent_ps));

        let ns_each = |spent_ps: u64| spent_ps as f64 / 1e3 / self.requests as f64;
        let (all_ns, busiest_ns) = (ns_each(all_ps), ns_each(busiest_ps));
        writeln!(out, "A request takes {all_ns:.0} ns of work, of which the busiest thread does {busiest_ns:.0}.\n")?;
        writeln!(out, "| ns for a request | % of all | % of the busiest thread | function |\n|--:|--:|--:|---|")?;
        for function in listed {
            let [of_all, of_busiest] = shares(function).map(|share| share * 100.0);
            let spent_ns = ns_each(function.spent_ps);
            writeln!(out, "| {spent_ns:.1} | {of_all:.1} | {of_busiest:.1} | `{}` |", function.name)?;
        }
        Ok(())
    }

    pub fn write_contended(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "| cache line | moves by atomics, in 1,000 requests | the last was in |\n|---|--:|---|")?;
        for ContendedLine { address, moves, last_mover } in &self.lines {
            writeln!(out, "| {address:#x} | {:.1} | `{last_mover}` |", *moves as f64 * 1e3 / self.requests as f64)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Findings;

    const LOG: &str = "==7== clock, a core for each thread\n\
                       7:M * profile 1 2 is the server's own line\n\
                       ==7== contended 5 4096 take_ticket\n\
                       ==7== profile 10000 10000 <A as B>::plan\n\
                       ==7== profile 30000 0 send\n";

    #[test]
    fn the_profile_lists_the_dearest_function_first() {
        let mut out = Vec::new();
        Findings::from_log(LOG, 10).write_profile(&mut out).unwrap();
        let out = String::from_utf8(out).unwrap();
        assert!(out.starts_with("A request takes 4 ns of work, of which the busiest thread does 1.\n"), "{out}");
        assert!(
            out.ends_with("-|\n| 3.0 | 75.0 | 0.0 | `send` |\n| 1.0 | 25.0 | 100.0 | `<A as B>::plan` |\n"),
            "{out}"
        );
    }

    #[test]
    fn contended_lines_are_counted_by_the_thousand_requests() {
        let mut out = Vec::new();
        Findings::from_log(LOG, 10).write_contended(&mut out).unwrap();
        assert!(out.ends_with(b"-|\n| 0x1000 | 500.0 | `take_ticket` |\n"), "{}", out.escape_ascii());
    }
}
