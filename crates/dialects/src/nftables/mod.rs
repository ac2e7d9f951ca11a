//! The nftables dialect: writes rules as a script for `nft -f`.
//!
//! When rules continue, their actions combine: a drop wins, and otherwise the first action of each
//! type. So each type of action has its own chain, which tries the rules in order until one has
//! that action or stops. Marks come last, so that every rule sees the packet's original DSCP.

mod limits;
mod matches;

use floodwall_flowspec::{Actions, IpVersion, MatchSpace, Rule};

use crate::OutputBuffer;
use crate::translation::{Unsupported, by_precedence, decode_standard};

use matches::{matching, undecided};

const CHAINS: [&str; 4] = ["drops", "byte_limits", "packet_limits", "marks"];
/// Run before connection tracking (-400), whose reassembly would hide fragments.
const PRIORITY: i32 = -450;

enum ChainAction {
    Continue,
    Stop,
    Drop,
    /// Holds the definition of the limit, in nftables syntax.
    Limit(String),
    Mark(u8),
}

pub(crate) fn write(rules: &[Rule], output: &mut OutputBuffer<'_>) {
    let order = by_precedence(rules);
    for (version, family) in [(IpVersion::V4, "ip"), (IpVersion::V6, "ip6")] {
        let mut planned = Vec::new();
        let rules = order.iter().map(|&index| &rules[index]);
        for rule in rules.filter(|rule| rule.nlri.family().version() == version) {
            match decode_standard(rule).and_then(|(_, actions)| chain_actions(rule, &actions)) {
                Ok(actions) => planned.push((rule, actions)),
                Err(unsupported) => output.refuse(rule, unsupported),
            }
        }
        // Deleting a missing table is an error, so the table is created first.
        let table = format!("table {family} floodwall");
        output.push(format_args!("{table}\ndelete {table}\n{table} {{\n"));
        for chain in 0..CHAINS.len() {
            let actions = planned
                .iter()
                .map(|(rule, actions)| (*rule, &actions[chain]));
            write_chain(chain, actions.collect(), family, output);
        }
        output.push("}\n");
    }
}

/// Returns what a rule does in each of [`CHAINS`].
fn chain_actions(rule: &Rule, actions: &Actions) -> Result<[ChainAction; 4], Unsupported> {
    if rule.attributes.has_interface_set() {
        return Err(
            "an interface set, without which the rule would hold on every interface".into(),
        );
    }
    if actions.redirect.is_some() {
        return Err("a redirect or a mirror".into());
    }
    if actions.sample {
        return Err("`sample`".into());
    }
    if actions.drop {
        return Ok([
            ChainAction::Drop,
            ChainAction::Continue,
            ChainAction::Continue,
            ChainAction::Continue,
        ]);
    }
    let bytes = actions.byte_rate.map(limits::of_bytes).transpose()?;
    let packets = actions.packet_rate.map(limits::of_packets).transpose()?;
    let own = [
        None,
        bytes.map(ChainAction::Limit),
        packets.map(ChainAction::Limit),
        actions.mark.map(ChainAction::Mark),
    ];
    Ok(own.map(|action| match action {
        Some(action) => action,
        None if actions.continues => ChainAction::Continue,
        None => ChainAction::Stop,
    }))
}

fn write_chain(
    chain: usize,
    mut actions: Vec<(&Rule, &ChainAction)>,
    family: &str,
    output: &mut OutputBuffer<'_>,
) {
    actions.retain(|(_, action)| !matches!(action, ChainAction::Continue));
    // Rules at the end that only stop are redundant, since the chain ends there anyway.
    while (actions.pop_if(|(_, action)| matches!(action, ChainAction::Stop))).is_some() {}
    if actions.is_empty() {
        return;
    }
    let (name, priority) = (CHAINS[chain], PRIORITY + chain as i32);
    for (number, (_, action)) in actions.iter().enumerate() {
        if let ChainAction::Limit(limit) = action {
            output.push(format_args!("\tlimit {name}_{number} {{ {limit}; }}\n"));
        }
    }
    output.push(format_args!(
        "\tchain {name} {{\n\
         \t\ttype filter hook prerouting priority {priority}; policy accept;\n\
         \t\tiif \"lo\" accept\n"
    ));
    for (number, (rule, action)) in actions.into_iter().enumerate() {
        let space = MatchSpace::of(&rule.nlri);
        let text = floodwall_syntax::print_rule(&rule.nlri, &rule.attributes);
        output.push(format_args!("\t\t# {text}\n"));
        let endings = match action {
            ChainAction::Continue | ChainAction::Stop => vec!["accept".into()],
            ChainAction::Drop => vec!["drop".into()],
            ChainAction::Limit(_) => vec![
                format!("limit name \"{name}_{number}\" drop"),
                "accept".into(),
            ],
            ChainAction::Mark(dscp) => vec![format!("{family} dscp set {dscp} accept")],
        };
        for line in matching(&space).0 {
            (endings.iter()).for_each(|ending| write_line(&line, ending, output));
        }
        // A later rule must not act on a packet that this one may have matched.
        if !matches!(action, ChainAction::Drop) {
            (undecided(&space).0.iter()).for_each(|line| write_line(line, "accept", output));
        }
    }
    output.push("\t}\n");
}

fn write_line(matches: &str, ending: &str, output: &mut OutputBuffer<'_>) {
    match matches.strip_prefix(' ') {
        Some(matches) => output.push(format_args!("\t\t{matches} {ending}\n")),
        None => output.push(format_args!("\t\t{ending}\n")),
    }
}
