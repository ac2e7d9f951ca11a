//! The nftables dialect: writes rules as a script for `nft -f`.
//!
//! When rules continue, their actions combine: a drop wins, and otherwise the first action of each
//! type. So each type of action has its own chain, which tries the rules in order until one has
//! that action or stops. Marks come last, so that every rule sees the packet's original DSCP.

mod limits;
mod matches;

use floodwall_flowspec::{Actions, IpVersion, Rule, Space};

use crate::Output;
use crate::translation::{Lack, by_precedence, plain};

use matches::{matching, undecided};

const CHAINS: [&str; 4] = ["drops", "byte_limits", "packet_limits", "marks"];
/// The chains run before connection tracking reassembles packets at -400, which would hide
/// fragments.
const PRIORITY: i32 = -450;

/// What a rule does in one chain.
enum Step {
    GoOn,
    Stop,
    Drop,
    /// Holds the definition of the limit, in nftables syntax.
    Limit(String),
    Mark(u8),
}

pub(crate) fn write(rules: &[Rule], output: &mut Output<'_>) {
    let order = by_precedence(rules);
    for (version, family) in [(IpVersion::V4, "ip"), (IpVersion::V6, "ip6")] {
        let mut planned = Vec::new();
        let rules = order.iter().map(|&index| &rules[index]);
        for rule in rules.filter(|rule| rule.nlri.family().version() == version) {
            match plain(rule).and_then(|(_, actions)| steps(rule, &actions)) {
                Ok(steps) => planned.push((rule, steps)),
                Err(lack) => output.refuse(rule, lack),
            }
        }
        // Deleting a missing table is an error, so the table is created first.
        let table = format!("table {family} floodwall");
        output.push(format_args!("{table}\ndelete {table}\n{table} {{\n"));
        for chain in 0..CHAINS.len() {
            let steps = planned.iter().map(|(rule, steps)| (*rule, &steps[chain]));
            write_chain(chain, steps.collect(), family, output);
        }
        output.push("}\n");
    }
}

/// Returns what a rule does in each of [`CHAINS`].
fn steps(rule: &Rule, actions: &Actions) -> Result<[Step; 4], Lack> {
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
        return Ok([Step::Drop, Step::GoOn, Step::GoOn, Step::GoOn]);
    }
    let bytes = actions.byte_rate.map(limits::of_bytes).transpose()?;
    let packets = actions.packet_rate.map(limits::of_packets).transpose()?;
    let own = [
        None,
        bytes.map(Step::Limit),
        packets.map(Step::Limit),
        actions.mark.map(Step::Mark),
    ];
    Ok(own.map(|step| match step {
        Some(step) => step,
        None if actions.continues => Step::GoOn,
        None => Step::Stop,
    }))
}

fn write_chain(
    chain: usize,
    mut steps: Vec<(&Rule, &Step)>,
    family: &str,
    output: &mut Output<'_>,
) {
    steps.retain(|(_, step)| !matches!(step, Step::GoOn));
    // Rules at the end that only stop are redundant, since the chain ends there anyway.
    while (steps.pop_if(|(_, step)| matches!(step, Step::Stop))).is_some() {}
    if steps.is_empty() {
        return;
    }
    let (name, priority) = (CHAINS[chain], PRIORITY + chain as i32);
    for (number, (_, step)) in steps.iter().enumerate() {
        if let Step::Limit(limit) = step {
            output.push(format_args!("\tlimit {name}_{number} {{ {limit}; }}\n"));
        }
    }
    output.push(format_args!(
        "\tchain {name} {{\n\
         \t\ttype filter hook prerouting priority {priority}; policy accept;\n\
         \t\tiif \"lo\" accept\n"
    ));
    for (number, (rule, step)) in steps.into_iter().enumerate() {
        let space = Space::of(&rule.nlri);
        let text = floodwall_syntax::print_rule(&rule.nlri, &rule.attributes);
        output.push(format_args!("\t\t# {text}\n"));
        let endings = match step {
            Step::GoOn | Step::Stop => vec!["accept".into()],
            Step::Drop => vec!["drop".into()],
            Step::Limit(_) => vec![
                format!("limit name \"{name}_{number}\" drop"),
                "accept".into(),
            ],
            Step::Mark(dscp) => vec![format!("{family} dscp set {dscp} accept")],
        };
        for line in matching(&space).0 {
            (endings.iter()).for_each(|ending| write_line(&line, ending, output));
        }
        // A later rule must not act on a packet that this one may have matched.
        if !matches!(step, Step::Drop) {
            (undecided(&space).0.iter()).for_each(|line| write_line(line, "accept", output));
        }
    }
    output.push("\t}\n");
}

fn write_line(matches: &str, ending: &str, output: &mut Output<'_>) {
    match matches.strip_prefix(' ') {
        Some(matches) => output.push(format_args!("\t\t{matches} {ending}\n")),
        None => output.push(format_args!("\t\t{ending}\n")),
    }
}
