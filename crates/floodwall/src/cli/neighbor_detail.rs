//! The text of `floodwall neighbor show`.

use floodwall_flowspec::ComponentSet;

use super::check;
use super::output::{self, Column, list, optional, with_reason};
use floodwall_api_types::Cautious;
use floodwall_api_types::{
    CheckResult, GracefulRestart, NeighborDetail, NeighborSettings, WithheldRule,
};

const WITHHELD_SHOWN: usize = 20;
const LOSSES_SHOWN: usize = 3;

/// The session, the settings, the counts, the lost intent and the withheld rules, as paragraphs.
pub fn describe(detail: NeighborDetail) -> String {
    let parts = [
        session(&detail),
        settings(&detail.settings),
        counts(&detail),
        optional(detail.lost_intent.as_ref().map(losses)),
        withheld(detail.withheld_rules),
    ];
    Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join("\n\n")
}

fn session(detail: &NeighborDetail) -> String {
    let (summary, bits) = (&detail.summary, &detail.capability_bits);
    let side = if detail.internal {
        "internal"
    } else {
        "external"
    };
    let theirs = (detail.capabilities.theirs.as_ref()).map(|names| {
        if names.is_empty() {
            "none".into()
        } else {
            list(names)
        }
    });
    output::fields([
        ("Neighbour", summary.address.to_string()),
        ("AS", format!("{} ({side})", summary.asn)),
        ("State", summary.state.clone()),
        ("Up for", optional(summary.uptime.map(output::duration))),
        ("Times up", detail.times_up.to_string()),
        ("Last error", optional(summary.last_error.as_ref())),
        ("Router ID", optional(summary.router_id)),
        ("Hold time", optional(summary.hold_time.map(hold_time))),
        ("Families", list(&summary.families)),
        (
            "We offer",
            optional(detail.capabilities.ours.as_ref().map(list)),
        ),
        ("It offers", optional(theirs)),
        ("Our components", types(&bits.ours)),
        ("Its components", types(&bits.theirs)),
        (
            "Graceful restart",
            optional(detail.graceful_restart.as_ref().map(restart)),
        ),
        ("Stale families", list(&detail.stale)),
    ])
}

fn settings(keys: &NeighborSettings) -> String {
    let unusual = [
        (keys.passive, "passive"),
        (keys.reflector_client, "reflector-client"),
        (keys.cautious == Cautious::Switch(true), "cautious"),
        (keys.tcp_md5, "TCP MD5"),
        (!keys.enforce_first_as, "enforce-first-as = false"),
        (!keys.redirect_origin_check, "redirect-origin-check = false"),
        (keys.mode == "observe", "mode = \"observe\""),
        (!keys.relay_unmatchable, "relay-unmatchable = false"),
        (keys.on_malformed == "reset", "on-malformed = reset"),
        (keys.on_conflict == "pick", "on-conflict = pick"),
        (
            keys.unknown_components == "relay",
            "unknown-components = relay",
        ),
    ];
    let options = unusual
        .into_iter()
        .filter_map(|(is_set, words)| is_set.then_some(words));
    let programs = match &keys.cautious {
        Cautious::Programs(names) => Some(list(names)),
        Cautious::Switch(_) => None,
    };
    output::fields([
        ("Families set", list(&keys.families)),
        ("Port", optional((!keys.passive).then_some(keys.port))),
        ("Local address", optional(keys.local_address)),
        ("Validation", keys.validation.clone()),
        ("Import policy", optional(keys.import.as_ref())),
        ("Export policy", optional(keys.export.as_ref())),
        ("Max rules", optional(keys.max_rules)),
        ("Max routes", keys.max_routes.to_string()),
        ("Accepts", types(&keys.accepts)),
        ("Cautious for", optional(programs)),
        ("TTL security", optional(keys.ttl_security)),
        (
            "Our restart time",
            optional(keys.graceful_restart.map(seconds)),
        ),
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
    let rules_out = format!(
        "{} sent, {} queued, {} withheld",
        summary.sent, detail.queued, summary.withheld
    );
    output::fields([
        ("Messages", both(sent.total, received.total)),
        ("UPDATEs", both(sent.updates, received.updates)),
        ("Rules from it", rules_in),
        ("Rules to it", rules_out),
        ("Unicast routes", summary.routes.to_string()),
        ("Malformed", summary.malformed.to_string()),
    ])
}

fn losses(checked: &CheckResult) -> String {
    let (shown, rest) = (checked.findings).split_at(checked.findings.len().min(LOSSES_SHOWN));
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
    let has_restarted = if restart.restarting {
        "; it came up from a restart"
    } else {
        ""
    };
    format!("{families} kept for {time} while it is away{has_restarted}")
}

fn types(codes: &Option<Vec<u8>>) -> String {
    optional((codes.as_ref()).map(|codes| codes.iter().copied().collect::<ComponentSet>()))
}

fn hold_time(time: u16) -> String {
    if time == 0 {
        "none".into()
    } else {
        seconds(time)
    }
}

fn seconds(time: u16) -> String {
    output::duration(time.into())
}
