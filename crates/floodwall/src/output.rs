//! Text and tables for a terminal or a pipe.

use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, StdoutLock, Write};
use std::time::Duration;

use anyhow::Context;
use comfy_table::{CellAlignment, ColumnConstraint, Table, presets};
use floodwall_client::Json;
use floodwall_daemon::text::{printable, printable_json};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::OperationFailed;

const MAX_WARNINGS: usize = 20;

/// A table column's heading and alignment.
pub enum Column {
    /// Aligned left.
    Text(&'static str),
    /// Aligned right.
    Number(&'static str),
}

/// Gives `write` a buffered standard output. A reader that exits early, like `head`, is no error.
pub fn stream(
    write: impl FnOnce(&mut BufWriter<StdoutLock<'static>>) -> io::Result<()>,
) -> anyhow::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written.context("cannot print").map_err(OperationFailed)?),
    }
}

/// Writes a line to standard output.
pub fn print_line(text: impl AsRef<[u8]>) -> anyhow::Result<()> {
    stream(|out| (out.write_all(text.as_ref())).and_then(|()| out.write_all(b"\n")))
}

/// Writes a line of JSON, with terminal control characters escaped.
pub fn print_json(value: &impl Serialize) -> anyhow::Result<()> {
    print_line(printable_json(&serde_json::to_vec(value)?))
}

/// Prints the daemon's JSON as it came, or the text that `describe` makes of it.
pub fn print_response<T: DeserializeOwned>(
    response: &Json,
    json: bool,
    describe: impl FnOnce(T) -> String,
) -> anyhow::Result<()> {
    if !matches!(response.0.first(), Some(b'{' | b'[')) {
        // Another program may have answered at the URL.
        response.parse::<serde::de::IgnoredAny>()?;
    }
    match json {
        true => print_line(printable_json(&response.0)),
        false => print_line(describe(response.parse()?)),
    }
}

/// Writes lines to standard error, with control characters other than newline escaped.
pub fn report(text: impl Display) {
    report_to(io::stderr(), text);
}

/// As [`report`], through another writer.
pub fn report_to(mut writer: impl Write, text: impl Display) {
    let lines = Vec::from_iter(text.to_string().split('\n').map(printable));
    // If standard error is closed, the failure cannot be reported anywhere.
    let _ = writer.write_all((lines.join("\n") + "\n").as_bytes());
}

/// Writes each warning to standard error, on its own line.
pub fn warn(warnings: impl IntoIterator<Item = String>) {
    for warning in warnings {
        report(format_args!("warning: {}", printable(&warning)));
    }
}

/// Writes the first [`MAX_WARNINGS`] warnings, and the number of those left out.
pub fn warn_first(mut warnings: impl Iterator<Item = String>) {
    warn(warnings.by_ref().take(MAX_WARNINGS));
    let more = warnings.count();
    warn((more > 0).then(|| format!("and {more} more")));
}

/// Formats a table without borders, so that `grep` and `awk` can read it.
pub fn table<const N: usize>(
    columns: [Column; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    aligned_table(columns, rows).trim_fmt()
}

/// As [`table`], but leaves out each column that is empty in every row.
pub fn table_of_used_columns<const N: usize>(
    columns: [Column; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows = Vec::from_iter(rows);
    let is_unused: [_; N] = std::array::from_fn(|at| rows.iter().all(|row| row[at].is_empty()));
    let mut table = aligned_table(columns, rows);
    for (cells, _) in table.column_iter_mut().zip(is_unused).filter(|it| it.1) {
        cells.set_constraint(ColumnConstraint::Hidden);
    }
    table.trim_fmt()
}

fn aligned_table<const N: usize>(
    columns: [Column; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Table {
    let headings = columns.each_ref().map(|column| match column {
        Column::Text(heading) | Column::Number(heading) => heading.to_string(),
    });
    let mut table = borderless_table(std::iter::once(headings).chain(rows));
    for (cells, column) in table.column_iter_mut().zip(columns) {
        if let Column::Number(_) = column {
            cells.set_cell_alignment(CellAlignment::Right);
        }
    }
    table
}

/// Formats names and values as two columns. A name with an empty value is left out.
pub fn fields<'a>(pairs: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let given = pairs.into_iter().filter(|(_, value)| !value.is_empty());
    borderless_table(given.map(|(name, value)| [name.to_owned(), value])).trim_fmt()
}

fn borderless_table<const N: usize>(rows: impl Iterator<Item = [String; N]>) -> Table {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING);
    table.add_rows(rows.map(|row| row.map(|cell| printable(&cell))));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table
}

/// Formats a duration in its two largest units, such as `3h 12m`.
pub fn duration(seconds: u64) -> String {
    let whole = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    whole.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

/// Formats a share such as `12.5%`. It never rounds to `0%` or `100%`.
pub fn percent(part: u64, whole: u64) -> String {
    match part as f64 * 100.0 / whole as f64 {
        _ if part == 0 => "0%".into(),
        _ if part == whole => "100%".into(),
        ..0.1 => "<0.1%".into(),
        share => format!("{:.1}%", share.min(99.9)),
    }
}

/// Appends the reason, if any, to a rule's text as a `#` comment.
pub fn with_reason(text: String, reason: Option<String>) -> String {
    match reason {
        Some(reason) => format!("{text}  # {reason}"),
        None => text,
    }
}

/// Formats the value, or returns an empty string for `None`.
pub fn optional(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// Joins the items with commas.
pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_cannot_control_the_terminal_or_forge_a_row() {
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
