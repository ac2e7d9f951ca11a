//! `floodwall rule apply`.

use std::path::{Component, Path, PathBuf};

use anyhow::{Context, ensure};
use floodwall_api_types::{ApplyOptions, ApplyResult, RuleChange};
use floodwall_client::Client;
use floodwall_daemon::text::printable;

use super::{delivery, input};
use crate::output;

/// The most changes to list. A dry run and `--json` list them all.
pub const MAX_CHANGES_SHOWN: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    /// The file of rules or the block list, or - for standard input
    file: PathBuf,
    /// What its rules are known by [default: its absolute path]
    #[arg(long)]
    name: Option<String>,
    /// The dialect of the file
    #[arg(long, value_name = "DIALECT", default_value = "auto")]
    #[arg(value_parser = input::dialects())]
    from: String,
    /// Read a block list, and make this rule of each address, such as 'src {} then drop'
    #[arg(long, value_name = "RULE")]
    each: Option<String>,
    /// How long the rules last from now, such as 90s, 10m or 2d [default: until they are deleted]
    #[arg(long = "for", value_name = "TIME")]
    lifetime: Option<String>,
    /// Only count and sample what the rules match, and do not announce them
    #[arg(long)]
    observe: bool,
    /// Add broad rules, and take rules over from other files. With --each: accept a list that is
    /// empty or loses more than half, and leave out its unreadable and broad lines
    #[arg(long)]
    force: bool,
    /// Add rules that the guard finds broad, from a block list too
    #[arg(long)]
    allow_broad: bool,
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
        each: args.each,
        lifetime: args.lifetime,
        observe: args.observe,
        force: args.force,
        allow_broad: args.allow_broad,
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
fn absolute_path(file: &Path) -> anyhow::Result<PathBuf> {
    let mut path = PathBuf::new();
    let absolute = std::path::absolute(file).context("cannot find the working directory")?;
    for part in absolute.components() {
        match part {
            Component::ParentDir => drop(path.pop()),
            _ => path.push(part),
        }
    }
    Ok(path)
}

/// Returns `name` if the daemon has rules from a file of that name, and else its absolute path.
pub fn stored_name(name: String, client: &Client) -> anyhow::Result<String> {
    let path = absolute_path(Path::new(&name)).ok();
    let Some(path) = path
        .as_deref()
        .and_then(Path::to_str)
        .filter(|&path| path != name)
    else {
        return Ok(name);
    };
    let query = serde_urlencoded::to_string([("file", &*name), ("limit", "1")])?;
    let rules: Vec<serde::de::IgnoredAny> = client.get(&format!("/rules?{query}"))?.parse()?;
    Ok(if rules.is_empty() { path.into() } else { name })
}

fn default_name(file: &Path) -> anyhow::Result<String> {
    let path = absolute_path(file)?;
    let streams = ["/dev/stdin", "/dev/fd", "/proc"];
    let is_stream = file == "-" || streams.iter().any(|prefix| path.starts_with(prefix));
    ensure!(
        file.is_file() && !is_stream,
        "rules that come from a pipe need a name to be known by next time: give --name"
    );
    (path.into_os_string().into_string().ok()).context("the path is not UTF-8: give --name")
}

/// Lists changes as a diff, with a last line that counts the rest of the `total`.
pub fn list_changes(changes: &[RuleChange], total: usize) -> String {
    let mut text = String::new();
    for change in changes {
        for (sign, rule) in [("- ", &change.old), ("+ ", &change.new)] {
            if let Some(rule) = rule {
                text.extend([sign, &printable(rule), "\n"]);
            }
        }
    }
    if let more @ 1.. = total.saturating_sub(changes.len()) {
        text += &format!("and {more} more\n");
    }
    text
}

fn describe(applied: ApplyResult) -> String {
    let (added, replaced, deleted) = (applied.added, applied.replaced, applied.deleted);
    let text = list_changes(&applied.changes, added + replaced + deleted);
    let until = output::optional((applied.expires.as_ref()).map(|time| format!(", until {time}")));
    let verb = match applied.dry_run {
        true => "Would apply",
        false => "Applied",
    };
    let (name, unchanged) = (printable(&applied.name), applied.unchanged);
    let counts = format!("{added} added, {replaced} replaced, {deleted} deleted");
    let sent = delivery::lines(&applied.delivery, true);
    format!("{text}{verb} {name}: {counts}, {unchanged} unchanged{until}.{sent}")
}
