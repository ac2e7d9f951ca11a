//! `floodwall rule`.

use std::process::ExitCode;

use floodwall_rib::IdPrefix;
use hyper::Method;

use super::client::Answer;
use super::output::{self, Column, with_reason};
use super::{Client, apply, check, rule_detail};
use floodwall_api_types::{
    AddResult, AddRule, CheckRequest, CheckResult, DeleteResult, DeleteRule, DryRunResult, Rule,
    RuleQuery,
};
use floodwall_daemon::text::printable;

/// What can be done with rules.
#[derive(clap::Subcommand)]
pub enum Command {
    /// List the rules in their order of precedence
    List(RuleQuery),
    /// Show one rule, with each neighbour's path for it
    Show {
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
    /// Delete a local rule
    #[command(alias = "delete")]
    Del {
        /// The rule's id, or its match as one argument or as several words
        #[arg(required = true, value_name = "ID|RULE")]
        rule: Vec<String>,
    },
}

/// What `rule add` takes.
#[derive(clap::Args)]
pub struct AddArgs {
    /// The rule, as one argument or as several words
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
    /// Only say what would happen, and exit with 1 if it would cause findings
    #[arg(long)]
    dry_run: bool,
}

/// Carries out `command`.
pub fn run(command: Command, client: &Client, json: bool) -> anyhow::Result<ExitCode> {
    match command {
        Command::List(query) => {
            let route = format!("/rules?{}", serde_urlencoded::to_string(query)?);
            client.ask(Method::GET, &route)?.print(json, list)
        }
        Command::Show { id } => {
            (client.ask(Method::GET, &format!("/rules/{id}"))?).print(json, rule_detail::describe)
        }
        Command::Add(args) => return add(args, client, json),
        Command::Enforce { id } => {
            let answer = client.ask(Method::POST, &format!("/rules/{id}/enforce"))?;
            output::warn(answer.read::<AddResult>()?.warnings);
            answer.print(json, |added: AddResult| done("Enforced", added.rule))
        }
        Command::Apply(args) => apply::run(args, client, json),
        Command::Del { rule } => delete(rule.join(" "), client, json),
    }?;
    Ok(ExitCode::SUCCESS)
}

fn add(args: AddArgs, client: &Client, json: bool) -> anyhow::Result<ExitCode> {
    let request = AddRule {
        rule: args.rule.join(" "),
        lifetime: args.lifetime,
        comment: args.comment,
        force: args.force,
        observe: args.observe,
        dry_run: args.dry_run,
    };
    let answer = client.post("/rules", &request)?;
    // Asked afterwards, so that no analysis stands between an attack and its rule.
    let question = CheckRequest {
        neighbor: None,
        rule: Some(request.rule),
    };
    let checked = (client.post("/check", &question)).and_then(|found| found.read::<CheckResult>());
    if args.dry_run {
        let (tried, checked) = (answer.read::<DryRunResult>()?, checked?);
        output::warn(
            tried
                .warnings
                .into_iter()
                .chain(check::unfinished(&checked)),
        );
        let deed = match (tried.replaced, tried.renewed) {
            (_, true) => "renew",
            (true, _) => "replace",
            _ => "add",
        };
        let text = with_remarks(tried.record.rule, None, tried.expires, tried.comment);
        match (json, checked.findings.is_empty()) {
            (true, _) => print_with_findings(&answer, &checked),
            (false, true) => {
                output::print_line(format!("Would {deed} {}: {}", tried.id, printable(&text)))
            }
            (false, false) => output::print_line(check::describe(&checked.findings)),
        }?;
        return Ok(check::status(&checked));
    }
    let added = answer.read::<AddResult>()?;
    output::warn(added.warnings);
    let checked = checked.unwrap_or_else(|error| {
        output::warn([format!(
            "the rule is stored, but was not checked: {error:#}"
        )]);
        CheckResult::default()
    });
    output::warn(check::warnings(&checked));
    let deed = match (added.replaced, added.renewed) {
        (_, true) => "Renewed",
        (true, _) => "Replaced",
        _ => "Added",
    };
    match json {
        true => print_with_findings(&answer, &checked),
        false => output::print_line(done(deed, added.rule)),
    }?;
    Ok(ExitCode::SUCCESS)
}

/// The daemon's JSON, with the fields of a check added.
fn print_with_findings(answer: &Answer, checked: &CheckResult) -> anyhow::Result<()> {
    let mut fields = answer.read::<serde_json::Map<_, _>>()?;
    fields.insert("findings".into(), serde_json::to_value(&checked.findings)?);
    fields.insert(
        "unfinished".into(),
        serde_json::to_value(&checked.unfinished)?,
    );
    output::print_json(&fields)
}

fn done(deed: &str, rule: Rule) -> String {
    let text = with_remarks(rule.record.rule, rule.reason, rule.expires, rule.comment);
    format!("{deed} {} ({}): {}", rule.id, rule.state, printable(&text))
}

fn delete(rule: String, client: &Client, json: bool) -> anyhow::Result<()> {
    let answer = match rule.trim().parse::<IdPrefix>() {
        Ok(id) => client.ask(Method::DELETE, &format!("/rules/{id}")),
        Err(_) => client.post("/rules/delete", &DeleteRule { rule }),
    }?;
    output::warn(answer.read::<DeleteResult>()?.warnings);
    answer.print(json, |DeleteResult { id, record, .. }| {
        format!("Deleted {id}: {}", printable(&record.rule))
    })
}

/// A rule's text, with whatever there is to say of it as a comment.
fn with_remarks(
    text: String,
    reason: Option<String>,
    expires: Option<String>,
    comment: Option<String>,
) -> String {
    let remarks = [reason, expires.map(|time| format!("until {time}")), comment];
    let remarks = remarks
        .into_iter()
        .flatten()
        .reduce(|all, next| all + "; " + &next);
    with_reason(text, remarks)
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
        [
            rule.id,
            rule.state,
            rule.from,
            rule.packets.to_string(),
            rule.bytes.to_string(),
            with_remarks(rule.record.rule, rule.reason, rule.expires, rule.comment),
        ]
    };
    output::table(columns, rules.into_iter().map(row))
}
