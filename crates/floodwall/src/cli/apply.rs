//! `floodwall rule apply`.

use std::path::{Component, Path, PathBuf};

use anyhow::{Context, ensure};
use hyper::Method;

use super::{Client, input, output};
use floodwall_api_types::{ApplyOptions, ApplyResult};
use floodwall_daemon::text::printable;

/// The changes that are printed once they are made. A dry run and JSON have all.
const SHOWN: usize = 100;

/// What `rule apply` takes.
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

/// Sends the file to the daemon, which knows the declared components, and prints the difference.
pub fn run(args: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    let bytes = input::read(&args.file)?;
    let options = ApplyOptions {
        name: args.name.map_or_else(|| name_of(&args.file), Ok)?,
        from: Some(args.from),
        force: args.force,
        dry_run: args.dry_run,
        show: (!args.dry_run && !json).then_some(SHOWN),
    };
    let route = format!("/rules/apply?{}", serde_urlencoded::to_string(options)?);
    let answer = client.send(Method::POST, &route, bytes.into())?;
    let mut applied: ApplyResult = answer.read()?;
    output::warn(std::mem::take(&mut applied.warnings));
    answer.print(json, |_: serde::de::IgnoredAny| describe(applied))
}

/// The absolute path. Links are not followed, as a deployment may point one at each new version.
fn name_of(file: &Path) -> anyhow::Result<String> {
    let mut path = PathBuf::new();
    let absolute = std::path::absolute(file).context("cannot find the working directory")?;
    for part in absolute.components() {
        match part {
            Component::ParentDir => drop(path.pop()),
            _ => path.push(part),
        }
    }
    let is_stream = file == "-"
        || ["/dev/stdin", "/dev/fd", "/proc"]
            .iter()
            .any(|place| path.starts_with(place));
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
    let ApplyResult {
        added,
        replaced,
        deleted,
        unchanged,
        ..
    } = applied;
    if let more @ 1.. = (added + replaced + deleted).saturating_sub(applied.changes.len()) {
        text += &format!("and {more} more\n");
    }
    let deed = if applied.dry_run {
        "Would apply"
    } else {
        "Applied"
    };
    text + &format!(
        "{deed} {}: {added} added, {replaced} replaced, {deleted} deleted, {unchanged} unchanged.",
        printable(&applied.name)
    )
}
