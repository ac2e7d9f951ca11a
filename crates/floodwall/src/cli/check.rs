//! `floodwall check`, and the text of findings, which other commands print too.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use floodwall_analysis::check::{Checker, InputRule};
use floodwall_api_types::{CheckRequest, CheckResult, CitedRule, Finding};
use floodwall_client::Client;
use floodwall_daemon::Config;
use floodwall_daemon::text::printable;
use floodwall_dialects::{Dialect, SourceLocation};
use floodwall_syntax::Vocabulary;

use super::rule_file::read_rules;
use super::{delivery, input};
use crate::output;

/// The most rules or findings to name in one list.
const MAX_LISTED: usize = 5;

#[derive(clap::Args)]
pub struct Args {
    /// A file of rules, or - for standard input [default: the daemon's active rules]
    pub rules: Option<PathBuf>,
    /// The dialect of the file [default: auto]
    #[arg(long, value_name = "DIALECT", requires = "rules")]
    #[arg(value_parser = input::dialects())]
    from: Option<String>,
    /// A configuration file, for its declared components, VRFs and interface groups
    #[arg(short, long, value_name = "FILE", requires = "rules")]
    config: Option<PathBuf>,
    /// Find the traffic that this neighbour treats differently, for what it is sent or not sent
    #[arg(
        long,
        alias = "neighbour",
        value_name = "ADDR",
        conflicts_with = "rules"
    )]
    neighbor: Option<IpAddr>,
}

pub fn run(args: Args, client: &Client, json: bool) -> anyhow::Result<ExitCode> {
    let request = CheckRequest {
        neighbor: args.neighbor,
        rule: None,
    };
    let checked = match &args.rules {
        Some(path) => check_file(path, &args)?,
        None => client.post_json("/check", &request)?.parse()?,
    };
    output::warn(unfinished(&checked).chain(checked.warnings.clone()));
    let sent = delivery::lines(checked.delivery.as_deref().unwrap_or_default(), true);
    let gap = if sent.is_empty() { "" } else { "\n" };
    match (json, checked.findings.is_empty()) {
        (true, _) => output::print_json(&checked),
        (false, true) => output::print_line(format!("No findings.{sent}")),
        (false, false) => output::print_line(describe(&checked.findings) + gap + &sent),
    }?;
    Ok(exit_code(&checked))
}

fn check_file(path: &Path, args: &Args) -> anyhow::Result<CheckResult> {
    let (checker, vocabulary) = match args.config.as_deref().map(Config::read).transpose()? {
        Some(config) => (config.checker(), config.vocabulary()),
        None => (Checker::default(), Vocabulary::default()),
    };
    let dialect = args.from.as_deref().and_then(Dialect::from_name);
    let parsed = read_rules(path, &vocabulary, dialect)?;
    if !parsed.warnings.is_empty() {
        output::report(&parsed.warnings);
    }
    let rules = Vec::from_iter(parsed.rules.into_iter().map(|entry| InputRule {
        location: Some(entry.location()),
        rule: entry.rule,
    }));
    Ok(CheckResult::new(checker.check(&rules), &rules, &vocabulary))
}

/// Returns success only if the check finished and found nothing.
pub fn exit_code(checked: &CheckResult) -> ExitCode {
    let is_clean =
        checked.findings.is_empty() && checked.unfinished.is_empty() && checked.omitted.is_none();
    ExitCode::from(u8::from(!is_clean))
}

/// Formats each finding as a paragraph.
pub fn describe(findings: &[Finding]) -> String {
    let paragraphs = findings.iter().map(|finding| {
        let cited = std::iter::once(&finding.subject).chain(finding.others.iter().take(MAX_LISTED));
        let cited = cited.map(|cited| format!("  {}: {}", name(cited), cited.rule));
        let example = (finding.witness.iter()).map(|packet| format!("  for example: {packet}"));
        let why = (finding.not_sent.iter()).map(|why| format!("  not sent: {why}"));
        let lines = [headline(finding)]
            .into_iter()
            .chain(cited)
            .chain(example)
            .chain(why);
        Vec::from_iter(lines.map(|line| printable(&line))).join("\n")
    });
    Vec::from_iter(paragraphs).join("\n\n")
}

/// Formats the first findings as one-line warnings.
pub fn warnings(checked: &CheckResult) -> impl Iterator<Item = String> {
    let rest = checked.findings.len().saturating_sub(MAX_LISTED);
    let more = (rest > 0).then(|| format!("and {rest} more findings, which `check` lists"));
    let first = checked.findings.iter().take(MAX_LISTED).map(headline);
    first.chain(more).chain(unfinished(checked))
}

fn headline(finding: &Finding) -> String {
    let name = name(&finding.subject);
    format!("{name}: {}: {}", finding.kind, finding.message)
}

/// Returns the warnings about rules that were left unchecked when a work limit was reached.
pub fn unfinished(checked: &CheckResult) -> impl Iterator<Item = String> + use<> {
    let unfinished = &checked.unfinished;
    let names = output::list(unfinished.iter().take(MAX_LISTED).map(name));
    let more = match unfinished.len().saturating_sub(MAX_LISTED) {
        0 => String::new(),
        count => format!(" and {count} more, which --json lists"),
    };
    let late = (!unfinished.is_empty())
        .then(|| format!("the check ran out of its budget for {names}{more}"));
    let omitted = (checked.omitted).map(|count| {
        format!("this rule may affect {count} more rules, and `check` tests them all")
    });
    late.into_iter().chain(omitted)
}

fn name(cited: &CitedRule) -> String {
    let column = cited.column;
    match cited.line {
        Some(line) => SourceLocation { line, column }.to_string(),
        None => format!("rule {}", cited.id),
    }
}
