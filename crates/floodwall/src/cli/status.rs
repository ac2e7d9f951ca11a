//! `floodwall status`.

use hyper::Method;

use super::{Client, output};
use floodwall_api_types::{Interface, Status};

/// Prints the daemon's summary of itself.
pub fn run(client: &Client, json: bool) -> anyhow::Result<()> {
    client.ask(Method::GET, "/status")?.print(json, describe)
}

fn describe(status: Status) -> String {
    let (neighbors, rules) = (status.neighbors, status.rules);
    let mut fields = vec![
        ("Version", status.version),
        ("Running for", output::duration(status.uptime)),
        ("AS", status.asn.to_string()),
        ("Router ID", status.router_id.to_string()),
        (
            "Neighbours",
            format!(
                "{} of {} established",
                neighbors.established, neighbors.configured
            ),
        ),
        (
            "Rules",
            format!(
                "{} active, {} backup, {} invalid, {} refused, {} unenforced, {} observed",
                rules.active,
                rules.backup,
                rules.invalid,
                rules.refused,
                rules.unenforced,
                rules.observed
            ),
        ),
    ];
    fields.extend(status.inherited.map(|inherited| {
        let (count, until) = (inherited.rules, inherited.until);
        (
            "Inherited",
            format!("{count} more, until {until} at the latest"),
        )
    }));
    if status.interfaces.is_empty() {
        fields.push(("Interfaces", "none, so no packet is filtered".into()));
    } else {
        let hooks = status.interfaces.iter().map(
            |Interface {
                 name, hook, mode, ..
             }| {
                let mode = if mode == "observe" { ", observing" } else { "" };
                format!(
                    "{name} ({}{mode})",
                    hook.as_deref().unwrap_or("not filtered")
                )
            },
        );
        fields.push(("Interfaces", output::list(hooks)));
    }
    fields.extend(status.store_problem.map(|problem| ("Problem", problem)));
    for Interface { name, problem, .. } in status.interfaces {
        fields.extend(problem.map(|problem| ("Problem", format!("{name}: {problem}"))));
    }
    if let Some(traffic) = status.traffic {
        let counters = [
            ("Passed", traffic.passed),
            ("Dropped", traffic.dropped),
            ("Limited", traffic.limited),
            ("Opaque", traffic.opaque),
            ("Truncated", traffic.truncated),
        ];
        fields.extend(counters.map(|(name, counter)| (name, counter.to_string())));
        if traffic.lost_samples > 0 {
            fields.push(("Lost samples", traffic.lost_samples.to_string()));
        }
    }
    output::fields(fields)
}
