//! `floodwall rule`.

use std::process::ExitCode;

use floodwall_api_types::{
    AddResult, AddRule, CheckRequest, CheckResult, DryRunResult, Rule, RuleQuery,
};
use floodwall_client::{Client, Json};
use floodwall_daemon::text::printable;
use floodwall_rib::IdPrefix;
use serde_json::json;

use super::rule_detail::with_remarks;
use super::rule_file::rule_text;
use super::{apply, check, delivery, rule_delete, rule_detail, rule_history};
use crate::output::{self, Column};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the rules in their order of precedence
    List(RuleQuery),
    /// Show one rule, with each neighbour's path for it
    Show {
        /// The rule's id, or enough of its start to tell it from the others
        id: IdPrefix,
    },
    /// Show what has happened to one rule, with the changes that were too many for the log
    History {
        /// The rule's id, or enough of its start to tell it from the others
        id: IdPrefix,
    },
    /// Add a local rule, or replace the actions and expiry of the one with the same match
    Add(AddArgs),
    /// Enforce and announce a local rule that was added with --observe
    Enforce {
        /// The rule's id, or at least five characters of its start
        id: IdPrefix,
    },
    /// Make the rules that came from a file equal to it, all or nothing
    Apply(apply::Args),
    /// Delete a local rule, or all those of an owner, a customer or a file
    #[command(alias = "delete")]
    Del(rule_delete::Args),
}

#[derive(clap::Args)]
pub struct AddArgs {
    /// The rule in any dialect, as one argument or as several words, or - for standard input
    #[arg(required = true)]
    rule: Vec<String>,
    /// How long it lasts, such as 90s, 10m or 2d [default: until it is deleted]
    #[arg(long = "for", value_name = "TIME")]
    lifetime: Option<String>,
    /// Text to keep with it
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
    /// Add it even if the guard finds it broad
    #[arg(long)]
    force: bool,
    /// Only count and sample what it matches, and do not announce it
    #[arg(long)]
    observe: bool,
    /// Send it only to this neighbour or group, or again to `all`; can be repeated [default: as before, or all]
    #[arg(long, value_name = "ADDR|GROUP")]
    to: Vec<String>,
    /// Hold it as the operator's, even where this would only extend a customer's rule
    #[arg(long)]
    own: bool,
    /// Only say what would happen, and exit with 1 if it would cause findings
    #[arg(long)]
    dry_run: bool,
}

pub fn run(command: Command, client: &Client, json: bool) -> anyhow::Result<ExitCode> {
    match command {
        Command::List(mut query) => {
            query.file = (query.file.map(|name| apply::stored_name(name, client))).transpose()?;
            let route = format!("/rules?{}", serde_urlencoded::to_string(query)?);
            output::print_response(&client.get(&route)?, json, list)
        }
        Command::Show { id } => {
            let response = client.get(&format!("/rules/{id}"))?;
            output::print_response(&response, json, rule_detail::describe)
        }
        Command::History { id } => rule_history::run(&id, client, json),
        Command::Add(args) => return add(args, client, json),
        Command::Enforce { id } => {
            let response = client.post(&format!("/rules/{id}/enforce"), "")?;
            output::warn(response.parse::<AddResult>()?.warnings);
            output::print_response(&response, json, |added: AddResult| {
                describe_change("Enforced", added.rule) + &delivery::lines(&added.delivery, false)
            })
        }
        Command::Apply(args) => apply::run(args, client, json),
        Command::Del(args) => rule_delete::run(args, client, json),
    }?;
    Ok(ExitCode::SUCCESS)
}

fn add(args: AddArgs, client: &Client, json: bool) -> anyhow::Result<ExitCode> {
    let request = AddRule {
        rule: rule_text(&args.rule)?,
        lifetime: args.lifetime,
        comment: args.comment,
        force: args.force,
        observe: args.observe,
        to: Some(args.to).filter(|names| !names.is_empty()),
        own: args.own,
        dry_run: args.dry_run,
    };
    let response = client.post_json("/rules", &request)?;
    // The check comes after the rule is added, so that it cannot delay the rule during an attack.
    let check_request = CheckRequest {
        neighbor: None,
        rule: Some(request.rule),
    };
    let checked = (client.post_json("/check", &check_request))
        .and_then(|response| response.parse::<CheckResult>());
    if args.dry_run {
        let (dry_run, checked) = (response.parse::<DryRunResult>()?, checked?);
        output::warn(dry_run.warnings);
        output::warn(check::unfinished(&checked).chain(checked.warnings.clone()));
        let verb = match (dry_run.replaced, dry_run.renewed) {
            (_, true) => "renew",
            (true, _) => "replace",
            _ => "add",
        };
        let text = with_remarks(dry_run.record.rule, None, dry_run.expires, dry_run.comment);
        let sent = delivery::predicted_lines(&dry_run.delivery);
        match (json, checked.findings.is_empty()) {
            (true, _) => print_with_findings(&response, &checked),
            (false, true) => output::print_line(format!(
                "Would {verb} {}: {}{sent}",
                dry_run.id,
                printable(&text)
            )),
            (false, false) => output::print_line(check::describe(&checked.findings) + &sent),
        }?;
        return Ok(check::exit_code(&checked));
    }
    let added = response.parse::<AddResult>()?;
    output::warn(added.warnings);
    let checked = checked.unwrap_or_else(|error| {
        output::warn([format!(
            "the rule is stored, but was not checked: {error:#}"
        )]);
        CheckResult::default()
    });
    output::warn(check::warnings(&checked).chain(checked.warnings.clone()));
    let verb = match (added.replaced, added.renewed) {
        (_, true) => "Renewed",
        (true, _) => "Replaced",
        _ => "Added",
    };
    match json {
        true => print_with_findings(&response, &checked),
        false => output::print_line(
            describe_change(verb, added.rule) + &delivery::lines(&added.delivery, false),
        ),
    }?;
    Ok(ExitCode::SUCCESS)
}

/// Prints the daemon's JSON with the results of the check added.
fn print_with_findings(response: &Json, checked: &CheckResult) -> anyhow::Result<()> {
    let mut fields = response.parse::<serde_json::Map<_, _>>()?;
    if let Some(warnings) = fields.get_mut("warnings").and_then(|it| it.as_array_mut()) {
        warnings.extend(checked.warnings.iter().map(|text| json!(text)));
    }
    fields.insert("findings".into(), json!(checked.findings));
    fields.insert("unfinished".into(), json!(checked.unfinished));
    fields.extend(
        checked
            .omitted
            .map(|count| ("omitted".into(), json!(count))),
    );
    output::print_json(&fields)
}

fn describe_change(verb: &str, rule: Rule) -> String {
    let text = with_remarks(rule.record.rule, rule.reason, rule.expires, rule.comment);
    format!("{verb} {} ({}): {}", rule.id, rule.state, printable(&text))
}

fn list(rules: Vec<Rule>) -> String {
    if rules.is_empty() {
        return "No rules.".into();
    }
    let columns = [
        Column::Text("ID"),
        Column::Text("STATE"),
        Column::Text("FROM"),
        Column::Number("PACKETS"),
        Column::Number("BYTES"),
        Column::Text("RULE"),
    ];
    let row = |rule: Rule| {
        let holders =
            (rule.holders.len() > 1).then(|| format!("held by {}", rule.holders.join(", ")));
        let reason = rule
            .reason
            .into_iter()
            .chain(holders)
            .reduce(|all, next| all + "; " + &next);
        [
            rule.id,
            rule.state,
            rule.from,
            rule.packets.to_string(),
            rule.bytes.to_string(),
            with_remarks(rule.record.rule, reason, rule.expires, rule.comment),
        ]
    };
    output::table(columns, rules.into_iter().map(row))
}
