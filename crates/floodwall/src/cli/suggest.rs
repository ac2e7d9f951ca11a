//! `floodwall suggest`: proposes rules against the attack in a capture, and applies none.

use std::collections::BTreeSet;
use std::io::{Read, Seek};
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use floodwall_analysis::{DropCounts, Recipient, Suggestion, suggest, suggest_for};
use floodwall_api_types::{AddRule, DeliveryGroup, DryRunResult, NeighborDetail};
use floodwall_client::Client;
use floodwall_flowspec::{ComponentSet, Rule};
use floodwall_syntax::print_exact_rule;

use super::captures::{ExportShare, open_seekable};
use super::input::display_name;
use crate::output::{self, percent};

/// The denominator for a share of bytes. It is large, so that no share rounds to none or all.
const SHARE_SCALE: u64 = 1 << 52;

#[derive(clap::Args)]
pub struct Args {
    /// A capture of the attack, or - for standard input
    capture: PathBuf,
    /// A capture of ordinary traffic, which the rules are to spare
    #[arg(long, value_name = "CAPTURE")]
    baseline: Option<PathBuf>,
    /// Propose only rules that the running daemon would send to this neighbour
    #[arg(long, alias = "neighbour", value_name = "ADDR")]
    pub neighbor: Option<IpAddr>,
}

/// Prints a file of rules, with what was measured in its comments.
pub fn run(args: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    ensure!(
        args.capture != *"-" || args.baseline.as_ref() != Some(&args.capture),
        "only one of the captures can come from standard input"
    );
    let attack = open_seekable(&args.capture)?;
    let baseline = args.baseline.as_deref().map(open_seekable).transpose()?;
    let mut warnings = Vec::new();
    let captures = [(&args.capture, &attack)].into_iter();
    for (path, file) in captures.chain(args.baseline.iter().zip(&baseline)) {
        warnings.extend(ExportShare::of(file)?.is_most().then(|| {
            format!(
                "{} seems to consist of flow exports, and `suggest` judges those datagrams, not the \
                 traffic that they report: use `floodwall detect --flows`",
                display_name(path)
            )
        }));
    }
    let mut suggestion = match args.neighbor {
        Some(address) => for_neighbor(client, address, attack, baseline)?,
        None => suggest(attack, baseline)?,
    };
    suggestion.warnings.extend(warnings);
    output::warn(suggestion.warnings.clone());
    match json {
        true => output::print_json(&suggestion),
        false if suggestion.rules.is_empty() && args.neighbor.is_some() => output::print_line(
            "# Nothing to propose: no rule that the neighbour takes sets a large part of this traffic apart.",
        ),
        false => output::print_line(describe(&suggestion)),
    }
}

/// Suggests rules with the components that a neighbour takes, and tries each in a dry run.
fn for_neighbor<File: Read + Seek + Send>(
    client: &Client,
    address: IpAddr,
    attack: File,
    baseline: Option<File>,
) -> anyhow::Result<Suggestion> {
    let neighbor: NeighborDetail = client
        .get(&format!("/neighbors/{address}?limit=0"))?
        .parse()?;
    let (address, families) = (neighbor.summary.address, neighbor.settings.families);
    let lists = [neighbor.settings.accepts, neighbor.capability_bits.theirs];
    let components = (lists.into_iter().flatten().map(ComponentSet::from_iter))
        .fold(ComponentSet::BASE, ComponentSet::intersection);
    let (mut notes, mut failure) = (BTreeSet::new(), None);
    let mut accepts = |rule: &Rule| {
        let family = rule.nlri.family().name();
        if !families.iter().any(|it| it == family) {
            notes.insert(format!(
                "neighbour {address} does not have the family {family}"
            ));
            return false;
        }
        let delivery = dry_run(client, rule, address).map_err(|error| failure = Some(error));
        let Some((cause, reason)) = delivery
            .ok()
            .flatten()
            .and_then(|it| it.cause.zip(it.reason))
        else {
            return true;
        };
        // These two pass, and no other rule would do better.
        let is_taken = matches!(cause.as_str(), "session-down" | "limit");
        notes.insert(match is_taken {
            true => format!("a rule would not reach {address} now: {reason}"),
            false => format!("a rule that {address} would not be sent is left out: {reason}"),
        });
        is_taken
    };
    let accepts = &mut accepts;
    let mut suggestion = suggest_for(
        Recipient {
            components,
            accepts,
        },
        attack,
        baseline,
    )?;
    suggestion.warnings.extend(notes);
    failure.map_or(Ok(suggestion), Err)
}

/// Returns what would become of a rule at one neighbour.
fn dry_run(client: &Client, rule: &Rule, address: IpAddr) -> anyhow::Result<Option<DeliveryGroup>> {
    let request = AddRule {
        rule: print_exact_rule(&rule.nlri, &rule.attributes),
        to: Some(vec![address.to_string()]),
        // The guard has its say when the rule is added, as it has without --neighbor.
        force: true,
        dry_run: true,
        ..AddRule::default()
    };
    let tried = client.post_json("/rules", &request);
    let tried = tried.context("cannot try a rule in a dry run of `rule add`")?;
    let tried: DryRunResult = tried.parse()?;
    Ok((tried.delivery.into_iter()).find(|group| group.neighbors.contains(&address)))
}

fn describe(suggestion: &Suggestion) -> String {
    if suggestion.rules.is_empty() {
        return "# Nothing to propose: neither headers nor rates set a large part of this traffic apart.".into();
    }
    let rules = suggestion.rules.iter().map(|rule| {
        let effect = effect(rule.attack, rule.baseline);
        format!(
            "# Drops {effect}.\n# Why: {}\n{}\n\n",
            rule.reason, rule.rule
        )
    });
    let rules = String::from_iter(rules);
    let total = effect(suggestion.attack, suggestion.baseline);
    let advice = match suggestion.baseline {
        Some(_) => "",
        None => "\n# With no --baseline, the harm to ordinary traffic is not known.",
    };
    format!("{rules}# In all: {total}. Nothing has been applied.{advice}")
}

fn effect(attack: DropCounts, baseline: Option<DropCounts>) -> String {
    let mut text = format!(
        "{} of the attack ({} of its bytes)",
        percent(attack.dropped, attack.packets),
        percent((attack.byte_share * SHARE_SCALE as f64) as u64, SHARE_SCALE)
    );
    if let Some(baseline) = baseline {
        let dropped = percent(baseline.dropped, baseline.packets);
        text += &format!(" and {dropped} of the baseline");
        if baseline.matched > baseline.dropped {
            let matched = percent(baseline.matched, baseline.packets);
            text += &format!(", of which {matched} shares a limit with the attack");
        }
    }
    text
}
