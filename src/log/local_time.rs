//! The time of day in the host's time zone.

use std::time::{SystemTime, UNIX_EPOCH};

pub(super) struct LocalTime {
    pub year: i32,
    /// From 1.
    pub month: i32,
    pub day: i32,
    pub hour: i32,
    pub minute: i32,
    pub second: i32,
    pub milli: u32,
    /// East of UTC.
    pub offset_minutes: i64,
}

impl LocalTime {
    pub fn now() -> Self {
        let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        // SAFETY: `tm` is integers and a pointer, for which zero is valid, and `localtime_r` writes to it alone.
        let parts = unsafe {
            let mut parts: libc::tm = std::mem::zeroed();
            libc::localtime_r(&since_epoch.as_secs().cast_signed(), &mut parts);
            parts
        };
        Self {
            year: parts.tm_year + 1900,
            month: parts.tm_mon + 1,
            day: parts.tm_mday,
            hour: parts.tm_hour,
            minute: parts.tm_min,
            second: parts.tm_sec,
            milli: since_epoch.subsec_millis(),
            offset_minutes: parts.tm_gmtoff / 60,
        }
    }

    pub fn as_redis(&self) -> String {
        const MONTHS: [&str; 12] = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
        format!("{:02} {} {} {}", self.day, MONTHS[self.month as usize - 1], self.year, self.clock())
    }

    pub fn as_rfc3339(&self) -> String {
        let (sign, offset) = (if self.offset_minutes < 0 { '-' } else { '+' }, self.offset_minutes.abs());
        let Self { year, month, day, .. } = self;
        format!("{year}-{month:02}-{day:02}T{}{sign}{:02}:{:02}", self.clock(), offset / 60, offset % 60)
    }

    fn clock(&self) -> String {
        format!("{:02}:{:02}:{:02}.{:03}", self.hour, self.minute, self.second, self.milli)
    }
}
