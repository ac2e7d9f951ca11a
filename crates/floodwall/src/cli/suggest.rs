//! `floodwall suggest`: proposes rules against the attack in a capture, and applies none.

use std::path::PathBuf;

use anyhow::ensure;
use floodwall_analysis::{DropCounts, Suggestion, suggest};

use super::captures::open_seekable;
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
    let rules = suggestion.rules.iter().map(|rule| {
        let effect = effect(rule.attack, rule.baseline);
        format!(
            "# Drops {effect}.\n# Why: {}.\n{}\n\n",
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
