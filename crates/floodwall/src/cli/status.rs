//! `floodwall status`.

use floodwall_api_types::{DetectGroup, Interface, RuleCounts, SflowExport, Status};
use floodwall_client::Client;

use crate::output;

/// All that a token with prefixes gets of the status.
#[derive(serde::Deserialize)]
struct ScopedStatus {
    version: String,
    rules: RuleCounts,
    /// Only the whole status has this.
    uptime: Option<u64>,
}

pub fn run(client: &Client, json: bool) -> anyhow::Result<()> {
    let response = client.get("/status")?;
    match response.parse::<ScopedStatus>() {
        Ok(ScopedStatus { uptime: None, .. }) => {
            output::print_response(&response, json, describe_scoped)
        }
        _ => output::print_response(&response, json, describe),
    }
}

fn describe_scoped(status: ScopedStatus) -> String {
    let rules = describe_rules(&status.rules) + ", within the token's prefixes";
    output::fields([("Version", status.version), ("Rules", rules)])
}

fn describe_rules(rules: &RuleCounts) -> String {
    format!(
        "{} active, {} backup, {} invalid, {} refused, {} unenforced, {} observed",
        rules.active, rules.backup, rules.invalid, rules.refused, rules.unenforced, rules.observed
    )
}

fn describe(status: Status) -> String {
    let (established, configured) = (status.neighbors.established, status.neighbors.configured);
    let neighbors = format!("{established} of {configured} established");
    let rules = describe_rules(&status.rules);
    let inherited = status.inherited.map(|inherited| {
        let (count, until) = (inherited.rules, inherited.until);
        format!("{count} more, until {until} at the latest")
    });
    let interfaces = match status.interfaces.is_empty() {
        true => "none, so no packet is filtered".into(),
        false => output::list(status.interfaces.iter().map(describe_interface)),
    };
    let attacks = (status.attacks > 0)
        .then(|| format!("{} under way: see `floodwall attack list`", status.attacks));
    let mut fields = vec![
        ("Version", status.version),
        ("Running for", output::duration(status.uptime)),
        ("AS", status.asn.to_string()),
        ("Router ID", status.router_id.to_string()),
        ("Neighbours", neighbors),
        ("Rules", rules),
        (
            "Blackholes",
            output::optional(Some(status.blackholes).filter(|&count| count > 0)),
        ),
        ("Attacks", output::optional(attacks)),
        ("Inherited", output::optional(inherited)),
        ("Interfaces", interfaces),
    ];
    if !status.detect.is_empty() {
        fields.push((
            "Detection",
            output::list(status.detect.iter().map(describe_group)),
        ));
    }
    if let Some(export) = status.sflow_export {
        fields.push(("sFlow export", describe_export(&export)));
        let problems = export.collectors.into_iter().filter_map(|it| it.problem);
        fields.extend(problems.chain(export.problem).map(|it| ("Problem", it)));
    }
    let problems = [
        status.store_problem,
        status.detector_problem,
        status.flows_problem,
        status.notify_problem,
    ];
    fields.extend(
        problems
            .into_iter()
            .flatten()
            .map(|problem| ("Problem", problem)),
    );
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

fn describe_group(group: &DetectGroup) -> String {
    let learning = if group.learning { ", learning" } else { "" };
    format!("{} ({}{learning})", group.name, group.mode)
}

fn describe_export(export: &SflowExport) -> String {
    let collectors = output::list(export.collectors.iter().map(|it| it.address.to_string()));
    let (rate, samples, lost) = (export.sample_rate, export.samples, export.lost_samples);
    format!("1 in {rate} to {collectors}; {samples} samples, {lost} lost")
}

fn describe_interface(interface: &Interface) -> String {
    let hook = interface.hook.as_deref().unwrap_or("not filtered");
    let mut facts = vec![hook.to_owned()];
    facts.extend((interface.mode == "observe").then(|| "observing".into()));
    facts.extend((interface.groups.iter()).map(|group| format!("group {group}")));
    format!("{} ({})", interface.name, facts.join(", "))
}
