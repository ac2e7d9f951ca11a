//! `floodwall rule history`.

use floodwall_api_types::{HistoryEntry, MAX_LOG_PAGE};
use floodwall_client::Client;
use floodwall_rib::IdPrefix;

use crate::output::{self, Column, with_reason};

/// Prints the whole history, oldest first.
pub fn run(id: &IdPrefix, client: &Client, json: bool) -> anyhow::Result<()> {
    let mut entries: Vec<HistoryEntry> = Vec::new();
    let mut next = Some(format!("/rules/{id}/history?limit={MAX_LOG_PAGE}"));
    while let Some(route) = next {
        let page;
        (page, next) = client.get_page(&route)?;
        entries.extend(page.parse::<Vec<_>>()?);
    }
    entries.reverse();
    match json {
        true => output::print_json(&entries),
        false => output::print_line(describe(entries)),
    }
}

fn describe(entries: Vec<HistoryEntry>) -> String {
    if entries.is_empty() {
        return "Nothing is recorded of a rule with this id.".into();
    }
    let row = |entry: HistoryEntry| {
        let rule = entry.rule.unwrap_or("(actions not recorded)".into());
        [
            entry.time.unwrap_or("not recorded".into()),
            entry.actor,
            entry.event.to_string(),
            with_reason(rule, entry.detail),
        ]
    };
    let columns = ["TIME", "ACTOR", "EVENT", "WHAT"].map(Column::Text);
    output::table(columns, entries.into_iter().map(row))
}
