//! Limits the rate of log lines that a neighbour or a client can cause at will.

use std::fmt;
use std::time::{Duration, Instant};

const LINES: u32 = 20;
const PERIOD: Duration = Duration::from_secs(60);

/// Allows a number of lines in each period.
#[derive(Default)]
pub struct LogLimit {
    period_start: Option<Instant>,
    logged: u32,
    left_out: u64,
}

/// The end of a log line, which says how many before it were left out and whether more will be.
pub struct Omissions {
    left_out: u64,
    is_last: bool,
}

impl LogLimit {
    /// Returns the ending for a line that may be logged, or `None` if the line must be left out.
    pub fn admit(&mut self, now: Instant) -> Option<Omissions> {
        if self.period_start.is_none_or(|start| now >= start + PERIOD) {
            (self.period_start, self.logged) = (Some(now), 0);
        }
        if self.logged == LINES {
            self.left_out += 1;
            return None;
        }
        self.logged += 1;
        Some(Omissions {
            left_out: std::mem::take(&mut self.left_out),
            is_last: self.logged == LINES,
        })
    }
}

impl fmt::Display for Omissions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.left_out {
            0 if self.is_last => f.write_str(" (no more such lines for up to a minute)"),
            0 => Ok(()),
            count => write!(f, " ({count} such lines were left out)"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_off_and_counted() {
        let (mut limit, start) = (LogLimit::default(), Instant::now());
        let lines: Vec<_> = (0..100).filter_map(|_| limit.admit(start)).collect();
        assert_eq!(lines.len(), 20);
        assert_eq!(lines[0].to_string(), "");
        assert!(lines[19].to_string().contains("no more"));
        let next = limit.admit(start + PERIOD).unwrap();
        assert_eq!(next.to_string(), " (80 such lines were left out)");
    }
}
