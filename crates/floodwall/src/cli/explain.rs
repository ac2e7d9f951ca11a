//! `floodwall explain`: what the rules do with one packet.

use std::path::PathBuf;

use floodwall_analysis::{ExplainedRule, Explanation};

use super::Client;
use super::drafts::DraftArgs;
use super::output::{self, Column};
use super::rule_file::read_rulebook;
use floodwall_api_types::ExplainRequest;

/// The arguments of `explain`.
#[derive(clap::Args)]
#[command(mut_arg("config", |config| config.requires("rules")))]
pub struct Args {
    /// A file of rules in any dialect, or - for standard input [default: the daemon's rules]
    #[arg(long, value_name = "RULES")]
    rules: Option<PathBuf>,
    /// Such as: src 198.51.100.7 dst 192.0.2.1 proto udp sport 53 dport 9 length 100
    #[arg(required = true, value_name = "PACKET")]
    packet: Vec<String>,
    /// The VRF that the packet arrives in [default: none]
    #[arg(long, value_name = "NAME")]
    vrf: Option<String>,
    #[command(flatten)]
    drafts: DraftArgs,
}

/// Prints the verdict, and the rules that have to do with it.
pub fn run(args: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    let (packet, vrf) = (args.packet.join(" "), args.vrf);
    let explanation: Explanation = match &args.rules {
        None => client
            .post("/explain", &ExplainRequest { packet, vrf })?
            .read()?,
        Some(path) => {
            let book = read_rulebook(path, &args.drafts, vrf.as_deref())?;
            book.explain(&book.vocabulary.parse_packet(&packet)?)
        }
    };
    output::warn(explanation.warnings.clone());
    if json {
        return output::print_json(&explanation);
    }
    output::print_line(describe(explanation))
}

fn describe(explanation: Explanation) -> String {
    let decider = (explanation.rules.iter()).find(|one| one.role.as_deref() == Some("decides"));
    let cause = match (&explanation.protected, decider) {
        (Some(protected), _) => format!("the guard, which protects {protected}"),
        (None, Some(rule)) => rule.label.location(),
        (None, None) if explanation.rules.is_empty() => {
            "no rule: none that is active matches".into()
        }
        (None, None) => "the end of the rules: all that match continue".into(),
    };
    let verdict = match explanation.observed {
        true => format!("would-be-{}", explanation.verdict),
        false => explanation.verdict,
    };
    let mut parts = vec![output::fields([
        ("packet", explanation.packet),
        ("verdict", verdict),
        ("actions", explanation.actions),
        ("decided by", cause),
    ])];
    let mut list =
        |title: &str, heading, rules: Vec<ExplainedRule>, remark: fn(&ExplainedRule) -> String| {
            if !rules.is_empty() {
                let columns = [
                    Column::Text("AT"),
                    Column::Text("RULE"),
                    Column::Text(heading),
                ];
                let rows =
                    (rules.iter()).map(|one| [one.label.location(), one.rule.clone(), remark(one)]);
                parts.push(format!("{title}\n{}", output::table(columns, rows)));
            }
        };
    list(
        "Rules that match, in order:",
        "ROLE",
        explanation.rules,
        |one| output::optional(one.role.as_ref()),
    );
    list(
        "Rules that match but are not at work:",
        "STATE",
        explanation.inactive,
        |one| match &one.label.reason {
            Some(reason) => format!("{}: {reason}", one.label.state),
            None => one.label.state.clone(),
        },
    );
    list("Near misses:", "FAILS ON", explanation.near_misses, |one| {
        let failed = output::optional(one.failed.as_ref());
        match one.label.is_active() {
            true => failed,
            false => format!("{failed}, and is {}", one.label.state),
        }
    });
    let more = explanation.more_near_misses;
    parts.extend((more > 0).then(|| format!("There are {more} more near misses.")));
    parts.join("\n\n")
}
