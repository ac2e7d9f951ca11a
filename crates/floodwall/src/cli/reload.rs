//! `floodwall reload`.

use floodwall_api_types::{ReloadRequest, ReloadResult, StateChange};
use floodwall_client::Client;

use crate::output::{self, Column, with_reason};

/// The most neighbours to print, and the most rules for each pair of states.
const MAX_SHOWN: usize = 20;

/// Makes the daemon reload its configuration or try that, and prints what changes.
pub fn run(request: ReloadRequest, client: &Client, json: bool) -> anyhow::Result<()> {
    let response = client.post_json("/reload", &request)?;
    output::warn_first(response.parse::<ReloadResult>()?.warnings());
    output::print_response(&response, json, describe)
}

fn describe(reloaded: ReloadResult) -> String {
    let (verb, heading, lead) = match reloaded.dry_run {
        true => ("Would reload", "WOULD BE", "Would be sent to"),
        false => ("Reloaded", "IS NOW", "Sent to"),
    };
    let summary = format!("{verb}: {}.", reloaded.summary());
    let rows = Vec::from_iter(reloaded.changes().flat_map(|(_, change)| rows(change)));
    let columns = ["ID", "FROM", "WAS", heading, "RULE"].map(Column::Text);
    let mut lines = Vec::from_iter((!rows.is_empty()).then(|| output::table(columns, rows)));
    lines.extend(reloaded.sent_lines(lead, MAX_SHOWN));
    lines.push(summary);
    lines.join("\n")
}

fn rows(change: &StateChange) -> impl Iterator<Item = [String; 5]> {
    let row = |id: Option<&str>, from: &str, text| {
        let (old, new) = (change.old_state.clone(), change.new_state.clone());
        [id.unwrap_or("-").into(), from.into(), old, new, text]
    };
    let shown = change.listed.iter().take(MAX_SHOWN);
    let more = change.count.saturating_sub(shown.len());
    let more = (more > 0).then(|| row(None, "-", format!("and {more} more")));
    let shown = shown.map(move |it| {
        let text = with_reason(it.rule.clone(), Some(it.reason.clone()));
        row(it.id.as_deref(), &it.from, text)
    });
    shown.chain(more)
}
