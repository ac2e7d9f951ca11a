//! `floodwall suggest`: rules against the attack in a capture. It applies nothing.

use std::path::PathBuf;

use anyhow::ensure;
use floodwall_analysis::{DropCounts, Suggestion, suggest};

use super::captures::open_seekable;
use super::output::{self, percent};

/// Fine enough to tell a share of bytes from all or none.
const PARTS: u64 = 1 << 52;

/// The arguments of `suggest`.
#[derive(clap::Args)]
pub struct Args {
    /// A capture of the attack, or - for standard input
    capture: PathBuf,
    /// A capture of ordinary traffic, which the rules are to spare
    #[arg(long, value_name = "CAPTURE")]
    baseline: Option<PathBuf>,
}

/// Prints a file of rules, with what was measured in its comments.
pub fn run(args: Args, json: bool) -> anyhow::Result<()> {
    ensure!(
        args.capture != *"-" || args.baseline.as_ref() != Some(&args.capture),
        "only one of the captures can come from standard input"
    );
    let attack = open_seekable(&args.capture)?;
    let baseline = args.baseline.as_deref().map(open_seekable).transpose()?;
    let suggestion = suggest(attack, baseline)?;
    output::warn(suggestion.warnings.clone());
    match json {
        true => output::print_json(&suggestion),
        false => output::print_line(describe(&suggestion)),
    }
}

fn describe(suggestion: &Suggestion) -> String {
    if suggestion.rules.is_empty() {
        return "# Nothing to propose: neither headers nor rates set a large part of this traffic apart.".into();
    }
    let rules = suggestion.rules.iter().map(|one| {
        let effect = effect(one.attack, one.baseline);
        format!(
            "# Drops {effect}.\n# Why: {}.\n{}\n\n",
            one.reason, one.rule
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
        percent((attack.byte_share * PARTS as f64) as u64, PARTS)
    );
    if let Some(DropCounts {
        packets,
        matched,
        dropped,
        ..
    }) = baseline
    {
        text += &format!(" and {} of the baseline", percent(dropped, packets));
        if matched > dropped {
            text += &format!(
                ", of which {} shares a limit with the attack",
                percent(matched, packets)
            );
        }
    }
    text
}
