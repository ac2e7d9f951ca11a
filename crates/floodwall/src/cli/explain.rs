//! `floodwall explain`: what the rules do with one packet.

use std::path::PathBuf;

use floodwall_analysis::{ExplainedRule, Explanation};
use floodwall_api_types::ExplainRequest;
use floodwall_client::Client;

use super::experimental::ExperimentalArgs;
use super::rule_file::read_rule_set;
use crate::output::{self, Column};

#[derive(clap::Args)]
#[command(mut_arg("config", |config| config.requires("rules")))]
pub struct Args {
    /// A file of rules in any dialect, or - for standard input [default: the daemon's rules]
    #[arg(long, value_name = "RULES")]
    pub rules: Option<PathBuf>,
    /// Such as: src 198.51.100.7 dst 192.0.2.1 proto udp sport 53 dport 9 length 100
    #[arg(required = true, value_name = "PACKET")]
    packet: Vec<String>,
    /// The VRF that the packet arrives in [default: none]
    #[arg(long, value_name = "NAME")]
    vrf: Option<String>,
    /// The interface that the packet arrives on, for its groups, VRF and mode
    #[arg(long, value_name = "NAME", conflicts_with = "vrf")]
    interface: Option<String>,
    #[command(flatten)]
    experimental: ExperimentalArgs,
}

/// Prints the verdict, the rules that match the packet, and those that nearly match.
pub fn run(args: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    let (packet, vrf, interface) = (args.packet.join(" "), args.vrf, args.interface);
    let explanation: Explanation = match &args.rules {
        None => client
            .post_json(
                "/explain",
                &ExplainRequest {
                    packet,
                    vrf,
                    interface,
                },
            )?
            .parse()?,
        Some(path) => {
            let rule_set = read_rule_set(
                path,
                &args.experimental,
                interface.as_deref(),
                vrf.as_deref(),
            )?;
            rule_set.explain(&rule_set.vocabulary.parse_packet(&packet)?)
        }
    };
    output::warn(explanation.warnings.clone());
    if json {
        return output::print_json(&explanation);
    }
    output::print_line(describe(explanation))
}

fn describe(explanation: Explanation) -> String {
    let decider = (explanation.rules.iter()).find(|rule| rule.role.as_deref() == Some("decides"));
    let cause = match (&explanation.protected, &explanation.blackhole, decider) {
        (Some(protected), ..) => format!("the guard, which protects {protected}"),
        (_, Some(prefix), _) => format!("the blackhole for {prefix}"),
        (.., Some(rule)) => rule.label.location(),
        _ if explanation.rules.is_empty() => "no rule: none that is active matches".into(),
        _ => "the end of the rules: all that match continue".into(),
    };
    let dependence = dependence(&explanation);
    let verdict = match explanation.observed {
        true => format!("would-be-{}", explanation.verdict),
        false => explanation.verdict,
    };
    let fields = [
        ("packet", explanation.packet),
        ("verdict", verdict),
        ("actions", explanation.actions),
        ("decided by", cause),
    ];
    let mut parts = vec![output::fields(fields.into_iter().chain(dependence))];
    let title = "Rules that match, in order:";
    parts.extend(section(title, "ROLE", &explanation.rules, role));
    let title = "Rules that match but are not at work:";
    parts.extend(section(title, "STATE", &explanation.inactive, state));
    let (title, misses) = ("Near misses:", &explanation.near_misses);
    parts.extend(section(title, "FAILS ON", misses, mismatch));
    let more = explanation.more_near_misses;
    parts.extend((more > 0).then(|| format!("There are {more} more near misses.")));
    let partial = "The table is large, so only some rules for other addresses were looked at.";
    parts.extend(explanation.near_misses_partial.then(|| partial.into()));
    parts.join("\n\n")
}

/// Returns the line that names the fields which were left out and matter, if there are any.
fn dependence(explanation: &Explanation) -> Option<(&'static str, String)> {
    let effect = match explanation.possible_verdicts.as_slice() {
        [] => "the verdict may differ, but there are too many rules to tell".into(),
        [_] => "the actions can differ".into(),
        verdicts => format!("the verdict can be {}", verdicts.join(" or ")),
    };
    let fields = explanation.depends_on.join(", ");
    let line = format!("{fields}, which you left out: {effect}");
    (!fields.is_empty()).then_some(("depends on", line))
}

/// Formats a titled table of `rules`, if there are any. `cell` fills the column under `heading`.
fn section(
    title: &str,
    heading: &'static str,
    rules: &[ExplainedRule],
    cell: fn(&ExplainedRule) -> String,
) -> Option<String> {
    let columns = ["AT", "RULE", heading].map(Column::Text);
    let rows = (rules.iter()).map(|rule| [rule.label.location(), rule.rule.clone(), cell(rule)]);
    (!rules.is_empty()).then(|| format!("{title}\n{}", output::table(columns, rows)))
}

fn role(rule: &ExplainedRule) -> String {
    output::optional(rule.role.as_ref())
}

fn state(rule: &ExplainedRule) -> String {
    match &rule.label.reason {
        Some(reason) => format!("{}: {reason}", rule.label.state),
        None => rule.label.state.clone(),
    }
}

fn mismatch(rule: &ExplainedRule) -> String {
    let failed = output::optional(rule.failed.as_ref());
    match rule.label.is_active() {
        true => failed,
        false => format!("{failed}, and is {}", rule.label.state),
    }
}
