//! `floodwall attack`.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::num::NonZeroUsize;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use floodwall_api_types::{
    Attack, AttackDetail, AttackQuery, AttackRule, AttackRuleState, EndAttack, MAX_ATTACK_PAGE,
    Rule,
};
use floodwall_client::Client;
use floodwall_daemon::text::printable;
use serde_json::json;

use super::{attack_text, input};
use crate::error::OperationFailed;
use crate::output;

const DEFAULT_LIMIT: usize = 100;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the attacks, past ones too, newest first
    List(ListArgs),
    /// Show an attack, with its rules and the evidence for each
    Show {
        /// The attack's id
        id: u64,
        /// Print only its rules, as a file for `rule apply`
        #[arg(long, conflicts_with = "pcap")]
        suggested: bool,
        /// Save its sampled packets to this new file, or - for standard output
        #[arg(long, value_name = "FILE")]
        pcap: Option<PathBuf>,
    },
    /// End an attack, and lift its rules and blackholes
    End {
        /// The attack's id
        id: u64,
        /// This was no attack, so take its traffic as usual from now on
        #[arg(long)]
        learn: bool,
    },
}

#[derive(clap::Args)]
pub struct ListArgs {
    /// Only those that have not ended
    #[arg(long)]
    under_way: bool,
    /// Only those whose victim overlaps this address or prefix
    #[arg(long, value_name = "PREFIX")]
    address: Option<String>,
    /// Only those in this group of the detector's
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// Only those that lasted until this time or later: 2h, 2030-01-31 or 2030-01-31T12:00:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// How many of the newest to show [default: 100, or all with --since or --under-way]
    #[arg(short = 'n', long, value_name = "COUNT")]
    limit: Option<NonZeroUsize>,
}

pub fn run(command: Command, client: &Client, json: bool) -> anyhow::Result<()> {
    match command {
        Command::List(args) => list(args, client, json),
        Command::Show {
            id,
            pcap: Some(file),
            ..
        } => save_pcap(id, &file, client, json),
        Command::Show { id, suggested, .. } => {
            let response = client.get(&format!("/attacks/{id}"))?;
            match suggested {
                true => print_suggested(&response.parse()?, json),
                false => output::print_response(&response, json, |detail: AttackDetail| {
                    attack_text::describe(&detail.attack) + &next_steps(&detail, client)
                }),
            }
        }
        Command::End { id, learn } => {
            let response = client.post_json(&format!("/attacks/{id}/end"), &EndAttack { learn })?;
            output::print_response(&response, json, |attack: Attack| {
                let next = match learn {
                    true => "Its traffic now counts as usual.",
                    false => {
                        "The same flood is ignored until it pauses for `hold`, or grows fourfold."
                    }
                };
                printable(&format!("Ended attack {id} on {}. {next}", attack.victim))
            })
        }
    }
}

fn list(args: ListArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let wanted = match args.limit {
        Some(limit) => limit.get(),
        None if args.under_way || args.since.is_some() => usize::MAX,
        None => DEFAULT_LIMIT,
    };
    let query = AttackQuery {
        under_way: args.under_way,
        address: args.address,
        group: args.group,
        since: args.since,
        limit: Some(wanted.min(MAX_ATTACK_PAGE)),
        before: None,
    };
    let mut route = Some(format!("/attacks?{}", serde_urlencoded::to_string(query)?));
    let mut attacks: Vec<Attack> = Vec::new();
    while let Some(next) = route.take_if(|_| attacks.len() < wanted) {
        let page;
        (page, route) = client.get_page(&next)?;
        attacks.extend(page.parse::<Vec<_>>()?);
    }
    if args.limit.is_none() && (route.is_some() || attacks.len() > wanted) {
        output::warn([format!(
            "only the newest {wanted} attacks are shown: -n shows more"
        )]);
    }
    attacks.truncate(wanted);
    match json {
        true => output::print_json(&attacks),
        false if attacks.is_empty() => output::print_line("No attacks."),
        false => output::print_line(attack_text::table(&attacks)),
    }
}

/// Says what the person on call can type next.
fn next_steps(
    AttackDetail {
        attack, captured, ..
    }: &AttackDetail,
    client: &Client,
) -> String {
    use AttackRuleState::{OverLimit, Suggested, Unsure};
    let (id, is_under_way, mut steps) = (attack.id, attack.end.is_none(), String::new());
    let is_waiting = |rule: &AttackRule| matches!(rule.state, Suggested | Unsure | OverLimit);
    let waiting = Vec::from_iter(
        attack
            .current_rules()
            .filter(|it| is_under_way && is_waiting(it)),
    );
    if !waiting.is_empty() && are_active(&waiting, &attack.victim, client) {
        steps += &format!(
            "\nIts rules have been applied, and are in force. To see them:\
             \n  floodwall rule list --address {}",
            printable(&attack.victim)
        );
    } else if !waiting.is_empty() {
        steps += &format!(
            "\nTo enforce its rules for an hour:\
             \n  floodwall attack show {id} --suggested > attack-{id}.rules\
             \n  floodwall rule apply attack-{id}.rules --for 1h"
        );
    }
    for blackhole in attack.blackholes.iter().filter(|it| it.removed.is_none()) {
        let prefix = printable(&blackhole.prefix);
        match blackhole.state {
            Suggested | OverLimit if is_under_way => {
                steps += &format!(
                    "\nTo blackhole {prefix} for an hour:\n  floodwall blackhole add {prefix} --for 1h"
                );
            }
            AttackRuleState::Enforced if is_under_way => {
                steps += &format!(
                    "\nTo lift the blackhole of {prefix}, and keep the rules:\
                     \n  floodwall blackhole del {prefix} --all-holders"
                );
            }
            _ => {}
        }
    }
    if is_under_way {
        steps += &format!("\nIf this is no attack:\n  floodwall attack end {id} --learn");
    }
    if *captured > 0 {
        steps += &format!(
            "\nTo save its sampled packets ({captured}):\
             \n  floodwall attack show {id} --pcap attack-{id}.pcap"
        );
    }
    if let Some(url) = client.url().filter(|_| !steps.is_empty()) {
        steps +=
            &format!("\nThese commands are for the daemon at {url}: give them the same --url.");
    }
    match steps.is_empty() {
        true => steps,
        false => format!("\n{steps}"),
    }
}

/// Whether the daemon has each of `rules` in force, as it has after `rule apply`.
fn are_active(rules: &[&AttackRule], victim: &str, client: &Client) -> bool {
    let response = client.get(&format!("/rules?address={victim}&state=active"));
    let active: Vec<Rule> = response.and_then(|it| it.parse()).unwrap_or_default();
    (rules.iter()).all(|rule| active.iter().any(|it| it.record == rule.record))
}

fn print_suggested(attack: &Attack, json: bool) -> anyhow::Result<()> {
    let shared = attack.current_rules().filter(|rule| is_limit(rule));
    output::warn(
        shared.map(|it| format!("good traffic would share the limit of `{}`", it.record.rule)),
    );
    match json {
        true => output::print_json(&Vec::from_iter(attack.current_rules())),
        false => output::print_line(rule_file(attack)),
    }
}

/// Whether the rule limits. The detector does that only where it cannot tell good traffic from the
/// flood.
fn is_limit(rule: &AttackRule) -> bool {
    let actions = rule.record.rule.rsplit_once(" then ");
    actions.is_some_and(|(_, actions)| actions.split(' ').any(|word| word == "limit"))
}

/// Returns a file for `rule apply` with the attack's current rules, and their evidence in comments.
fn rule_file(attack: &Attack) -> String {
    let comment = |text: &str| format!("# {}\n", printable(text));
    let (id, victim, start) = (attack.id, &attack.victim, &attack.start);
    let mut file = comment(&format!(
        "Rules against attack {id} on {victim}, which began at {start}."
    ));
    if let Some(end) = &attack.end {
        file += &comment(&format!(
            "The attack has ended. Its flood was last seen at {end}."
        ));
    }
    for rule in attack.current_rules() {
        file += "\n";
        file.extend(attack_text::evidence(rule).iter().map(|line| comment(line)));
        if is_limit(rule) {
            file += &comment(
                "WARNING: good traffic shares this limit, and some of it will be dropped.",
            );
        }
        let reason = output::optional(rule.reason.as_ref().map(|it| format!(" ({it})")));
        let text = printable(&rule.record.rule);
        // One rule that the guard refuses would make `rule apply` refuse the whole file.
        file += &match rule.state {
            AttackRuleState::Refused | AttackRuleState::Deleted => {
                comment(&format!("Left out, as it was {}{reason}:", rule.state)) + &comment(&text)
            }
            _ => text + "\n",
        };
    }
    if attack.current_rules().next().is_none() {
        file += &comment("The detector has no rule against it.");
    }
    file.trim_end().into()
}

fn save_pcap(id: u64, file: &Path, client: &Client, json: bool) -> anyhow::Result<()> {
    let is_stdout = file == Path::new("-");
    ensure!(
        !is_stdout || !io::stdout().is_terminal(),
        "a capture is not text: name a file, or redirect it"
    );
    let pcap = client.get(&format!("/attacks/{id}/pcap"))?.0;
    if is_stdout {
        return output::stream(|out| out.write_all(&pcap));
    }
    let name = input::display_name(file);
    // Packets can hold private data.
    let written = match (File::options().write(true).create_new(true).mode(0o600)).open(file) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{name} exists: choose another name")
        }
        Ok(mut out) => (out.write_all(&pcap)).inspect_err(|_| drop(fs::remove_file(file))),
        Err(error) => Err(error),
    };
    (written.with_context(|| format!("cannot write {name}"))).map_err(OperationFailed)?;
    let saved = json!({"file": file.to_string_lossy(), "bytes": pcap.len()});
    match json {
        true => output::print_json(&saved),
        false => output::print_line(format!("Saved the packets of attack {id} to {name}.")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rule_file_marks_limits_and_has_nothing_but_the_rules_that_stand() {
        let (time, rate) = (
            "2030-01-31T12:00:00.000Z",
            json!({"packets": 900, "bits": 9000}),
        );
        let rule = |port: u16, action: &str, state: &str, is_replaced: bool| {
            json!({"id": port.to_string(), "family": "flow4", "nlri": "", "communities": [],
                "rule": format!("dst 192.0.2.7 sport {port} then {action}"), "vector": "UDP flood",
                "state": state, "added": time, "removed": is_replaced.then_some(time), "replaced": is_replaced,
                "evidence": {"reason": "a\nthen accept", "samples": 9, "sources": 1, "rate": rate, "usual": rate}})
        };
        let rules = [
            rule(1, "drop", "suggested", true),
            rule(2, "drop", "refused", false),
            rule(3, "drop", "suggested", false),
            rule(4, "limit 1kpps continue", "unsure", false),
        ];
        let attack = json!({"id": 1, "victim": "192.0.2.7", "group": "web", "mode": "alert", "vectors": [],
            "start": time, "usual": rate, "arriving": rate, "dropped": rate, "peak": rate,
            "peak_dropped": rate, "rules": rules});
        let file = rule_file(&serde_json::from_value(attack).unwrap());
        let is_kept =
            |line: &&str| line.starts_with("# WARNING") || line.starts_with(char::is_alphabetic);
        assert_eq!(
            Vec::from_iter(file.lines().filter(is_kept)),
            [
                "dst 192.0.2.7 sport 3 then drop",
                "# WARNING: good traffic shares this limit, and some of it will be dropped.",
                "dst 192.0.2.7 sport 4 then limit 1kpps continue",
            ]
        );
    }
}
