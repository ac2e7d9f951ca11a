//! `floodwall fleet`.

use std::collections::BTreeMap;

use floodwall_api_types::{AttackRate, FleetRule, FleetRuleQuery, Member, MemberState, MissingOn};
use floodwall_client::Client;
use floodwall_daemon::text::{printable, some_of};

use crate::output::{self, Column};

const NO_MEMBERS: &str = "No member is followed: add a [[member]] for each daemon, and reload.";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each member's state, how many rules it lacks, and what it drops
    List,
    /// Show where each rule is in force, where it is not and why, and what it drops in sum
    Rules(FleetRuleQuery),
}

pub fn run(command: Command, client: &Client, json: bool) -> anyhow::Result<()> {
    let members = || client.get("/fleet/members");
    let Command::Rules(query) = command else {
        return output::print_response(&members()?, json, list_members);
    };
    let response = client.get(&format!(
        "/fleet/rules?{}",
        serde_urlencoded::to_string(&query)?
    ))?;
    if json {
        return output::print_response(&response, json, list_rules);
    }
    let mut members: Vec<Member> = members()?.parse()?;
    members.retain(|it| query.member.as_ref().is_none_or(|name| *name == it.name));
    let rules: Vec<FleetRule> = response.parse()?;
    let text = match &rules[..] {
        _ if members.is_empty() => NO_MEMBERS.into(),
        [] if query.missing => "No current member lacks a rule.".into(),
        [] => "No rules.".into(),
        [rule] if query.id.is_some() => describe(rule),
        _ => list_rules(rules),
    };
    output::print_line(with_notes(text, &members))
}

fn list_members(members: Vec<Member>) -> String {
    if members.is_empty() {
        return NO_MEMBERS.into();
    }
    let columns = [
        Column::Text("NAME"),
        Column::Text("STATE"),
        Column::Text("VERSION"),
        Column::Number("INTERFACES"),
        Column::Number("ACTIVE"),
        Column::Number("MISSING"),
        Column::Text("DROPPING"),
        Column::Text("URL"),
    ];
    let row = |member: &Member| {
        [
            member.name.clone(),
            member.state.to_string(),
            output::optional(member.version.as_ref()),
            output::optional(member.interfaces),
            output::optional(member.active),
            output::optional(member.missing),
            output::optional(member.dropped),
            member.url.clone(),
        ]
    };
    let table = output::table_of_used_columns(columns, members.iter().map(row));
    with_notes(table, &members)
}

/// Appends a line for each member whose rules are unknown, and one for those that drop nothing.
fn with_notes(text: String, members: &[Member]) -> String {
    let unknown = (members.iter()).filter(|member| member.state != MemberState::Current);
    let mut notes = Vec::from_iter(unknown.map(|it| {
        let (name, state, reason) = (&it.name, it.state, output::optional(it.reason.as_ref()));
        printable(&format!(
            "The rules of {name} are unknown. It has been {state} since {}: {reason}",
            it.since
        ))
    }));
    let unfiltered = members.iter().filter(|it| it.interfaces == Some(0));
    let names = output::list(unfiltered.map(|it| &it.name));
    if !names.is_empty() {
        notes.push(format!(
            "No interface is filtered, so nothing is dropped, on: {names}"
        ));
    }
    format!("{text}\n\n{}", notes.join("\n")).trim_end().into()
}

fn list_rules(rules: Vec<FleetRule>) -> String {
    let columns = [
        Column::Text("ID"),
        Column::Number("ACTIVE"),
        Column::Number("PACKETS"),
        Column::Text("DROPPING"),
        Column::Text("RULE"),
    ];
    let row = |rule: FleetRule| {
        let is_everywhere = rule.missing.is_empty() || rule.active.is_empty();
        let mut remarks = Vec::from_iter(rule.state.is_none().then(|| "not held here".into()));
        remarks.extend((!is_everywhere).then(|| format!("on {}", some_of(&rule.active))));
        let mut unknown = Vec::new();
        for ((is_known, reason), names) in by_reason(&rule.missing) {
            match is_known {
                true => remarks.push(format!("not on {} ({reason})", some_of(&names))),
                false => unknown.extend(names),
            }
        }
        remarks.extend((!unknown.is_empty()).then(|| format!("unknown on {}", some_of(&unknown))));
        let remarks = (!remarks.is_empty()).then(|| remarks.join("; "));
        [
            rule.id,
            format!(
                "{}/{}",
                rule.active.len(),
                rule.active.len() + rule.missing.len()
            ),
            rule.packets.to_string(),
            rate_if_any(rule.dropped),
            output::with_reason(rule.record.rule, remarks),
        ]
    };
    output::table_of_used_columns(columns, rules.into_iter().map(row))
}

fn describe(rule: &FleetRule) -> String {
    let filtering = rule
        .active
        .iter()
        .filter(|it| !rule.unfiltered.contains(it));
    let mut fields = vec![
        ("Id", rule.id.clone()),
        ("Rule", rule.record.rule.clone()),
        ("Here", rule.state.clone().unwrap_or("not held".into())),
        ("In force on", output::list(filtering)),
        ("Active with no filter on", output::list(&rule.unfiltered)),
    ];
    for ((is_known, reason), names) in by_reason(&rule.missing) {
        let label = if is_known { "Not on" } else { "Unknown on" };
        fields.push((label, format!("{} ({reason})", output::list(names))));
    }
    fields.extend([
        (
            "Matched",
            format!("{} packets, {} bytes", rule.packets, rule.bytes),
        ),
        ("Matching", rate_if_any(rule.matched)),
        ("Dropping", rate_if_any(rule.dropped)),
    ]);
    output::fields(fields)
}

/// Groups the members' names by whether they are known to lack the rule, and by the reason.
fn by_reason(missing: &[MissingOn]) -> impl Iterator<Item = ((bool, &str), Vec<&str>)> {
    let mut groups = BTreeMap::<_, Vec<&str>>::new();
    for MissingOn {
        member,
        reason,
        known,
        ..
    } in missing
    {
        groups
            .entry((*known, reason.as_str()))
            .or_default()
            .push(member);
    }
    groups.into_iter().rev()
}

fn rate_if_any(rate: AttackRate) -> String {
    output::optional(Some(rate).filter(|rate| rate.packets > 0))
}
