//! The forms of one line of the log.

use std::fmt::{Debug, Write};
use std::sync::LazyLock;

use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};
use tracing::field::Field;
use tracing::{Event, Level};

use crate::config::{LogFormat, LogTimeFormat, SyslogFacility};

/// Found once, at start. `jiff` would read its files again every few minutes, on whichever core had a line to log.
pub(super) static TIME_ZONE: LazyLock<TimeZone> = LazyLock::new(TimeZone::system);

pub(super) struct Line {
    pid: u32,
    role: char,
    time: ZonedDateTime,
    level: Level,
    message: String,
}

impl Line {
    pub fn of(event: &Event, role: char) -> Self {
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(message, " {name}={value:?}"),
            };
        });
        let time = Timestamp::now().to_zoned_datetime(TIME_ZONE.clone());
        Self { pid: std::process::id(), role, time, level: *event.metadata().level(), message }
    }

    /// With its line end.
    pub fn format(&self, format: LogFormat, time_format: LogTimeFormat) -> String {
        let Self { pid, role, .. } = self;
        let (mark, level, _) = self.severity();
        let time = match time_format {
            LogTimeFormat::Milliseconds => self.time.timestamp().as_millisecond().to_string(),
            LogTimeFormat::Redis if format != LogFormat::Json => {
                self.time.strftime("%d %b %Y %H:%M:%S%.3f").to_string()
            }
            _ => self.time.strftime("%Y-%m-%dT%H:%M:%S%.3f%:z").to_string(),
        };
        let quoted_message = || serde_json::Value::from(self.escaped_message());
        match format {
            LogFormat::Redis => format!("{pid}:{role} {time} {mark} {}\n", self.escaped_message()),
            LogFormat::Logfmt => format!("pid={pid} timestamp=\"{time}\" level={level} message={}\n", quoted_message()),
            LogFormat::Json => {
                format!(
                    "{{\"time\":\"{time}\",\"pid\":{pid},\"level\":\"{level}\",\"message\":{}}}\n",
                    quoted_message()
                )
            }
        }
    }

    pub fn for_syslog(&self, facility: SyslogFacility, ident: &str) -> String {
        // RFC 5424 numbers `user` 1, and `local0` to `local7` from 16.
        let facility = if facility == SyslogFacility::User { 1 } else { 15 + facility as u8 };
        format!("<{}>{ident}[{}]: {}", facility * 8 + self.severity().2, self.pid, self.escaped_message())
    }

    /// Redis's mark and name for the level, and syslog's number.
    fn severity(&self) -> (char, &'static str, u8) {
        match self.level {
            Level::TRACE => ('.', "debug", 7),
            Level::DEBUG => ('-', "verbose", 6),
            Level::INFO => ('*', "notice", 5),
            _ => ('#', "warning", 4),
        }
    }

    fn escaped_message(&self) -> String {
        let mut escaped = String::with_capacity(self.message.len());
        for character in self.message.chars() {
            // Unicode's line separators and changes of direction disguise a line as well as a control character does.
            if character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
                escaped.extend(character.escape_default());
            } else {
                escaped.push(character);
            }
        }
        escaped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(message: &str) -> Line {
        let time = "2025-03-07T09:05:01.0429-03:30[-03:30]".parse().unwrap();
        Line { pid: 77, role: 'M', time, level: Level::INFO, message: message.into() }
    }

    #[test]
    fn a_message_stays_on_its_line() {
        let line = line("é\n\"x\"\x1b");
        assert_eq!(
            line.format(LogFormat::Redis, LogTimeFormat::Redis),
            "77:M 07 Mar 2025 09:05:01.042 * é\\n\"x\"\\u{1b}\n"
        );
        assert_eq!(line.for_syslog(SyslogFacility::Local0, "redis"), "<133>redis[77]: é\\n\"x\"\\u{1b}");
    }

    #[test]
    fn logfmt_quotes_the_message() {
        let text = line("say \"hi\"").format(LogFormat::Logfmt, LogTimeFormat::Milliseconds);
        assert_eq!(text, "pid=77 timestamp=\"1741350901042\" level=notice message=\"say \\\"hi\\\"\"\n");
    }

    #[test]
    fn json_has_the_same_facts() {
        let object: serde_json::Value =
            serde_json::from_str(&line("say \"hi\"").format(LogFormat::Json, LogTimeFormat::Redis)).unwrap();
        let time = "2025-03-07T09:05:01.042-03:30";
        assert_eq!(object, serde_json::json!({"time": time, "pid": 77, "level": "notice", "message": "say \"hi\""}));
    }
}
