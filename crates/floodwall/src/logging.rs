//! The daemon's log on standard error, formatted for a terminal, a file or systemd's journal.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::fmt;
use std::io::{self, IsTerminal};

use floodwall_daemon::LogQueue;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

/// Sends all later log events and panics to standard error, through the daemon's queue.
pub fn start() {
    LogQueue::init();
    let colour_unwanted = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let log = tracing_subscriber::fmt()
        .with_writer(|| LogQueue)
        .with_ansi(io::stderr().is_terminal() && !colour_unwanted)
        .with_target(false)
        // The logger would write its own errors straight to standard error.
        .log_internal_errors(false);
    match goes_to_journal() {
        true => log.event_format(JournalLine).init(),
        false => log.init(),
    }
    std::panic::set_hook(Box::new(|panic| {
        let (thread, backtrace) = (std::thread::current(), Backtrace::capture());
        tracing::error!("thread {:?} {panic}", thread.name().unwrap_or_default());
        if backtrace.status() == BacktraceStatus::Captured {
            tracing::error!("{backtrace}");
        }
        LogQueue::flush_before_exit();
    }));
}

/// Describes the error that ends a command. In the journal, it has the priority of an error.
pub fn describe_error(error: &anyhow::Error) -> String {
    match goes_to_journal() {
        true => format!("{}error: {error:#}", priority(Level::ERROR)),
        false => format!("error: {error:#}"),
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
