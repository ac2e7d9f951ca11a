//! `floodwall log`.

use std::num::NonZeroUsize;

use floodwall_api_types::{LogEntry, LogQuery, MAX_LOG_PAGE};
use floodwall_client::Client;

use crate::output::{self, Column, with_reason};

#[derive(clap::Args)]
pub struct Args {
    /// Only entries about this rule: the start of its id, or its match
    #[arg(long, value_name = "ID|RULE")]
    rule: Option<String>,
    /// Only entries of this user, token or neighbour
    #[arg(long, value_name = "NAME")]
    actor: Option<String>,
    /// Only entries about this customer's rules and blackholes
    #[arg(long, value_name = "NAME")]
    customer: Option<String>,
    /// Only entries about a rule, blackhole, victim or neighbour that overlaps this address or prefix
    #[arg(long, value_name = "PREFIX")]
    address: Option<String>,
    /// Only entries with these events, such as added or session-down
    #[arg(long, value_name = "EVENT,...", value_delimiter = ',')]
    event: Vec<String>,
    /// Only entries from this time on: 2h, 2030-01-31 or 2030-01-31T12:00:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// How many of the newest to show [default: 100, or all with --since]
    #[arg(short = 'n', long, value_name = "COUNT")]
    limit: Option<NonZeroUsize>,
}

const DEFAULT_LIMIT: usize = 100;

/// Prints the newest entries that pass the filters, oldest first.
pub fn run(args: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    let wanted = match (args.limit, &args.since) {
        (Some(limit), _) => limit.get(),
        (None, Some(_)) => usize::MAX,
        (None, None) => DEFAULT_LIMIT,
    };
    let mut query = LogQuery {
        rule: args.rule,
        actor: args.actor,
        customer: args.customer,
        address: args.address,
        event: (!args.event.is_empty()).then(|| args.event.join(",")),
        since: args.since,
        ..LogQuery::default()
    };
    let mut entries: Vec<LogEntry> = Vec::new();
    while entries.len() < wanted {
        let limit = MAX_LOG_PAGE.min(wanted - entries.len());
        (query.limit, query.before) = (Some(limit), entries.last().map(|entry| entry.id));
        let route = format!("/log?{}", serde_urlencoded::to_string(&query)?);
        let page: Vec<_> = client.get(&route)?.parse()?;
        let is_last = page.len() < limit;
        entries.extend(page);
        if is_last {
            break;
        }
    }
    entries.reverse();
    if entries.is_empty() && (query.address.is_some() || query.rule.is_some()) {
        output::warn(["the log has no entries for the single rules of a block list: `floodwall rule history` shows them".into()]);
    }
    match json {
        true => output::print_json(&entries),
        false => output::print_line(describe(entries)),
    }
}

fn describe(entries: Vec<LogEntry>) -> String {
    if entries.is_empty() {
        return "No entries.".into();
    }
    let row = |entry: LogEntry| {
        [
            entry.time.to_string(),
            entry.actor,
            entry.event.to_string(),
            entry.rule_id.unwrap_or("-".into()),
            match entry.rule {
                Some(rule) => with_reason(rule, entry.detail),
                None => output::optional(entry.detail),
            },
        ]
    };
    let columns = ["TIME", "ACTOR", "EVENT", "ID", "WHAT"].map(Column::Text);
    output::table(columns, entries.into_iter().map(row))
}
