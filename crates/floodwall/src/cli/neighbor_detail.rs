//! The text of `floodwall neighbor show`.

use floodwall_api_types::{
    Cautious, CheckResult, GracefulRestart, NeighborDetail, NeighborSettings, WithheldRule,
};
use floodwall_flowspec::{Component, component_name};

use super::check;
use crate::output::{self, Column, list, optional, with_reason};

const WITHHELD_SHOWN: usize = 20;
const FINDINGS_SHOWN: usize = 3;

/// Describes the session, settings and counts, the traffic that the neighbour would treat
/// differently from this daemon, and the rules withheld from it.
pub fn describe(detail: NeighborDetail) -> String {
    let parts = [
        session(&detail),
        settings(&detail.settings),
        counts(&detail),
        optional(detail.lost_intent.as_ref().map(findings)),
        withheld(detail.withheld_rules),
    ];
    Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join("\n\n")
}

fn session(detail: &NeighborDetail) -> String {
    let (summary, bits) = (&detail.summary, &detail.capability_bits);
    let kind = match detail.internal {
        true => "internal",
        false => "external",
    };
    let ours = detail.capabilities.ours.as_ref().map(list);
    let theirs = (detail.capabilities.theirs.as_ref()).map(|names| match names.is_empty() {
        true => "none".into(),
        false => list(names),
    });
    let graceful_restart = detail.graceful_restart.as_ref().map(restart);
    let disabled = summary.disabled.as_ref().map(|it| {
        let message = optional(it.message.as_ref().map(|text| format!(": {text}")));
        format!("since {}, by {}{message}", it.since, it.actor)
    });
    let last_down = (summary.last_down.as_ref()).map(|end| format!("{}: {}", end.time, end.reason));
    output::fields([
        ("Neighbour", summary.address.to_string()),
        ("Description", optional(summary.description.as_ref())),
        ("Groups", list(&summary.groups)),
        ("Customer", optional(summary.customer.as_ref())),
        ("AS", format!("{} ({kind})", summary.asn)),
        ("State", summary.state.clone()),
        ("Disabled", optional(disabled)),
        ("Up for", optional(summary.uptime.map(output::duration))),
        ("Down since", optional(summary.down_since.as_ref())),
        ("Times up", detail.times_up.to_string()),
        ("Last down", optional(last_down)),
        ("Last error", optional(summary.last_error.as_ref())),
        ("Router ID", optional(summary.router_id)),
        ("Hold time", optional(summary.hold_time.map(hold_time))),
        ("Families", list(&summary.families)),
        ("We offer", optional(ours)),
        ("It offers", optional(theirs)),
        ("Our components", component_types(&bits.ours)),
        ("Its components", component_types(&bits.theirs)),
        ("Graceful restart", optional(graceful_restart)),
        ("Stale families", list(&detail.stale)),
    ])
}

fn settings(config: &NeighborSettings) -> String {
    let relays_unknown = config.unknown_components == "relay";
    let non_default = [
        (config.passive, "passive"),
        (config.reflector_client, "reflector-client"),
        (config.cautious == Cautious::Switch(true), "cautious"),
        (config.tcp_md5, "TCP MD5"),
        (!config.enforce_first_as, "enforce-first-as = false"),
        (
            !config.redirect_origin_check,
            "redirect-origin-check = false",
        ),
        (config.mode == "observe", "mode = \"observe\""),
        (!config.relay_unmatchable, "relay-unmatchable = false"),
        (config.on_malformed == "reset", "on-malformed = reset"),
        (config.on_conflict == "pick", "on-conflict = pick"),
        (relays_unknown, "unknown-components = relay"),
    ];
    let options = non_default
        .into_iter()
        .filter_map(|(is_set, words)| is_set.then_some(words));
    let restart_time = config.graceful_restart.map(seconds);
    let programs = match &config.cautious {
        Cautious::Programs(names) => Some(list(names)),
        Cautious::Switch(_) => None,
    };
    output::fields([
        ("Families set", list(&config.families)),
        ("Port", optional((!config.passive).then_some(config.port))),
        ("Local address", optional(config.local_address)),
        ("Validation", config.validation.clone()),
        ("Import policy", optional(config.import.as_ref())),
        ("Export policy", optional(config.export.as_ref())),
        ("Max rules", optional(config.max_rules)),
        ("Max rules out", optional(config.max_rules_out)),
        ("Max routes", config.max_routes.to_string()),
        ("Accepts", component_types(&config.accepts)),
        ("Cautious for", optional(programs)),
        ("TTL security", optional(config.ttl_security)),
        ("Our restart time", optional(restart_time)),
        ("Options", list(options)),
    ])
}

fn counts(detail: &NeighborDetail) -> String {
    let summary = &detail.summary;
    let (sent, received) = (&detail.messages_sent, &detail.messages_received);
    let both = |sent, received| format!("{sent} sent, {received} received");
    let rules_in = format!(
        "{} received, {} accepted, {} discarded",
        summary.rules, detail.accepted, detail.discarded
    );
    let mut rules_out = format!(
        "{} sent, {} queued, {} withheld",
        summary.sent, detail.queued, summary.withheld
    );
    if summary.waiting > 0 {
        rules_out += &format!(", of which {} waiting for room", summary.waiting);
    }
    let blackholes =
        (summary.blackholes_sent > 0).then(|| format!("{} sent", summary.blackholes_sent));
    output::fields([
        ("Messages", both(sent.total, received.total)),
        ("UPDATEs", both(sent.updates, received.updates)),
        ("Rules from it", rules_in),
        ("Rules to it", rules_out),
        ("Blackholes to it", output::optional(blackholes)),
        ("Unicast routes", summary.routes.to_string()),
        ("Malformed", summary.malformed.to_string()),
    ])
}

fn findings(checked: &CheckResult) -> String {
    let (shown, rest) = (checked.findings).split_at(checked.findings.len().min(FINDINGS_SHOWN));
    let more = (!rest.is_empty())
        .then(|| format!("and {} more, which `check --neighbor` lists", rest.len()));
    let parts = [check::describe(shown)].into_iter().chain(more);
    Vec::from_iter(parts.chain(check::unfinished(checked))).join("\n")
}

fn withheld(rules: Vec<WithheldRule>) -> String {
    if rules.is_empty() {
        return String::new();
    }
    let more = rules.len().saturating_sub(WITHHELD_SHOWN);
    let rows = (rules.into_iter().take(WITHHELD_SHOWN))
        .map(|rule| [rule.id, with_reason(rule.record.rule, Some(rule.reason))]);
    let table = output::table([Column::Text("WITHHELD"), Column::Text("RULE")], rows);
    match more {
        0 => table,
        _ => format!("{table}\nand {more} more, which --json lists"),
    }
}

fn restart(restart: &GracefulRestart) -> String {
    if restart.families.is_empty() {
        return "it keeps our rules while we restart, but asks for none of its own to be kept"
            .into();
    }
    let (families, time) = (list(&restart.families), seconds(restart.time));
    let kept = format!("{families} kept for {time} while it is away");
    match restart.restarting {
        true => kept + "; it came up from a restart",
        false => kept,
    }
}

/// Lists component types by their keywords. The command does not know the names of declared ones.
fn component_types(codes: &Option<Vec<u8>>) -> String {
    let name = |&code: &u8| {
        component_name(code, &[]).map_or(Component::Declared(code).to_string(), String::from)
    };
    optional(codes.as_ref().map(|codes| match codes.is_empty() {
        true => "none".into(),
        false => list(codes.iter().map(name)),
    }))
}

fn hold_time(time: u16) -> String {
    match time {
        0 => "none".into(),
        _ => seconds(time),
    }
}

fn seconds(time: u16) -> String {
    output::duration(time.into())
}
