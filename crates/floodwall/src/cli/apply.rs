//! `floodwall rule apply`.

use std::path::{Component, Path, PathBuf};

use anyhow::{Context, ensure};
use floodwall_api_types::{ApplyOptions, ApplyResult};
use floodwall_client::Client;
use floodwall_daemon::text::printable;

use super::input;
use crate::output;

/// The most changes to list. A dry run and `--json` list them all.
const MAX_CHANGES_SHOWN: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    /// The file of rules, or - for standard input
    file: PathBuf,
    /// What its rules are known by [default: its absolute path]
    #[arg(long)]
    name: Option<String>,
    /// The dialect of the file
    #[arg(long, value_name = "DIALECT", default_value = "auto")]
    #[arg(value_parser = input::dialects())]
    from: String,
    /// Add rules that the guard finds broad, and take rules over from other files
    #[arg(long)]
    force: bool,
    /// Only show the difference
    #[arg(long)]
    dry_run: bool,
}

/// Sends the file unparsed, as only the daemon knows its declared components. Prints the changes.
pub fn run(args: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    let bytes = input::read(&args.file)?;
    let options = ApplyOptions {
        name: args.name.map_or_else(|| default_name(&args.file), Ok)?,
        from: Some(args.from),
        force: args.force,
        dry_run: args.dry_run,
        show: (!args.dry_run && !json).then_some(MAX_CHANGES_SHOWN),
    };
    let route = format!("/rules/apply?{}", serde_urlencoded::to_string(options)?);
    let response = client.post(&route, bytes)?;
    let mut applied: ApplyResult = response.parse()?;
    output::warn(std::mem::take(&mut applied.warnings));
    output::print_response(&response, json, |_: serde::de::IgnoredAny| {
        describe(applied)
    })
}

/// Returns the absolute path. Symbolic links are kept, because a deployment may repoint them.
fn default_name(file: &Path) -> anyhow::Result<String> {
    let mut path = PathBuf::new();
    let absolute = std::path::absolute(file).context("cannot find the working directory")?;
    for part in absolute.components() {
        match part {
            Component::ParentDir => drop(path.pop()),
            _ => path.push(part),
        }
    }
    let streams = ["/dev/stdin", "/dev/fd", "/proc"];
    let is_stream = file == "-" || streams.iter().any(|prefix| path.starts_with(prefix));
    ensure!(
        file.is_file() && !is_stream,
        "rules that come from a pipe need a name to be known by next time: give --name"
    );
    (path.into_os_string().into_string().ok()).context("the path is not UTF-8: give --name")
}

fn describe(applied: ApplyResult) -> String {
    let mut text = String::new();
    for change in &applied.changes {
        for (sign, rule) in [("- ", &change.old), ("+ ", &change.new)] {
            if let Some(rule) = rule {
                text.extend([sign, &printable(rule), "\n"]);
            }
        }
    }
    let (added, replaced, deleted) = (applied.added, applied.replaced, applied.deleted);
    if let more @ 1.. = (added + replaced + deleted).saturating_sub(applied.changes.len()) {
        text += &format!("and {more} more\n");
    }
    let verb = match applied.dry_run {
        true => "Would apply",
        false => "Applied",
    };
    let (name, unchanged) = (printable(&applied.name), applied.unchanged);
    let counts = format!("{added} added, {replaced} replaced, {deleted} deleted");
    format!("{text}{verb} {name}: {counts}, {unchanged} unchanged.")
}
