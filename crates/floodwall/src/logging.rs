//! The daemon's log on standard error, formatted for a terminal, a file or systemd's journal.

use std::fmt;
use std::io::{self, IsTerminal};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

/// Sends all later log events to standard error.
pub fn start() {
    let colour_unwanted = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && !colour_unwanted)
        .with_target(false)
        // The logger would otherwise panic while reporting that standard error is closed.
        .log_internal_errors(false);
    match goes_to_journal() {
        true => log.event_format(JournalLine).init(),
        false => log.init(),
    }
}

/// Returns the prefix that makes the journal record a line as an error, if the journal is in use.
pub fn error_prefix() -> &'static str {
    match goes_to_journal() {
        true => priority(Level::ERROR),
        false => "",
    }
}

/// `JOURNAL_STREAM` is inherited even when output is redirected, so compare it with standard error.
fn goes_to_journal() -> bool {
    std::env::var("JOURNAL_STREAM").is_ok_and(|stream| {
        rustix::fs::fstat(io::stderr())
            .is_ok_and(|file| stream == format!("{}:{}", file.st_dev, file.st_ino))
    })
}

/// Returns the line prefix for `level`, as defined in sd-daemon(3).
fn priority(level: Level) -> &'static str {
    match level {
        Level::ERROR => "<3>",
        Level::WARN => "<4>",
        Level::INFO => "<6>",
        _ => "<7>",
    }
}

/// Formats an event as its priority and message. The journal adds the time.
struct JournalLine;

impl<S, N> FormatEvent<S, N> for JournalLine
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        line.write_str(priority(*event.metadata().level()))?;
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}
