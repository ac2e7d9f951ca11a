//! Text and tables for a terminal or a pipe.

use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, StdoutLock, Write};
use std::time::Duration;

use anyhow::Context;
use comfy_table::{CellAlignment, Table, presets};
use serde::Serialize;

use super::NotDone;
use floodwall_daemon::text::{printable, printable_json};

const MAX_WARNINGS: usize = 20;

/// A table's heading, and how the cells under it are set.
pub enum Column {
    /// Flush left.
    Text(&'static str),
    /// Flush right.
    Number(&'static str),
}

/// Lets `write` fill standard output. A reader that has gone, as `head` does, is no error.
pub fn stream(
    write: impl FnOnce(&mut BufWriter<StdoutLock<'static>>) -> io::Result<()>,
) -> anyhow::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written.context("cannot print").map_err(NotDone)?),
    }
}

/// Writes a line to standard output.
pub fn print_line(text: impl AsRef<[u8]>) -> anyhow::Result<()> {
    stream(|out| (out.write_all(text.as_ref())).and_then(|()| out.write_all(b"\n")))
}

/// Writes a line of JSON, in which no string can act on a terminal.
pub fn print_json(value: &impl Serialize) -> anyhow::Result<()> {
    print_line(printable_json(&serde_json::to_vec(value)?))
}

/// Writes lines to standard error, with every other control escaped.
pub fn report(text: impl Display) {
    let lines = Vec::from_iter(text.to_string().split('\n').map(printable));
    // With standard error closed there is nobody to tell.
    let _ = writeln!(io::stderr(), "{}", lines.join("\n"));
}

/// Writes each sentence to standard error as a warning, on a line of its own.
pub fn warn(warnings: impl IntoIterator<Item = String>) {
    for warning in warnings {
        report(format_args!("warning: {}", printable(&warning)));
    }
}

/// Gives the first warnings, and counts the rest.
pub fn warn_of_some(mut warnings: impl Iterator<Item = String>) {
    warn(warnings.by_ref().take(MAX_WARNINGS));
    let more = warnings.count();
    warn((more > 0).then(|| format!("and {more} more")));
}

/// Rows under headings, with no rules or borders, so that `grep` and `awk` can read them too.
pub fn table<const N: usize>(
    columns: [Column; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let headings = columns.each_ref().map(|column| match column {
        Column::Text(heading) | Column::Number(heading) => heading.to_string(),
    });
    let mut table = plain(std::iter::once(headings).chain(rows));
    for (cells, column) in table.column_iter_mut().zip(columns) {
        if let Column::Number(_) = column {
            cells.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// Names beside their values. A name with an empty value is left out.
pub fn fields<'a>(pairs: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let given = pairs.into_iter().filter(|(_, value)| !value.is_empty());
    plain(given.map(|(name, value)| [name.to_owned(), value])).trim_fmt()
}

fn plain<const N: usize>(rows: impl Iterator<Item = [String; N]>) -> Table {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING);
    table.add_rows(rows.map(|row| row.map(|cell| printable(&cell))));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table
}

/// A time span in its two largest units, such as `3h 12m`.
pub fn duration(seconds: u64) -> String {
    let whole = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    whole.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

/// A part of a whole, such as `12.5%`. Only none is `0%`, and only all is `100%`.
pub fn percent(part: u64, whole: u64) -> String {
    match part as f64 * 100.0 / whole as f64 {
        _ if part == 0 => "0%".into(),
        _ if part == whole => "100%".into(),
        ..0.1 => "<0.1%".into(),
        share => format!("{:.1}%", share.min(99.9)),
    }
}

/// A rule's text, with the reason as a comment.
pub fn with_reason(text: String, reason: Option<String>) -> String {
    match reason {
        Some(reason) => format!("{text}  # {reason}"),
        None => text,
    }
}

/// The value as text, or nothing.
pub fn optional(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// The items as text, with commas between them.
pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_cannot_steer_the_terminal_or_forge_a_row() {
        let columns = [Column::Number("N"), Column::Text("TEXT")];
        let text = table(columns, [["100".into(), "a\x1b[2J\nb".into()]]);
        assert_eq!(text, "  N  TEXT\n100  a\\u{1b}[2J\\nb");
    }

    #[test]
    fn durations_keep_two_units() {
        assert_eq!(duration(0), "0s");
        assert_eq!(duration(3 * 3600 + 12 * 60 + 5), "3h 12m");
    }
}
