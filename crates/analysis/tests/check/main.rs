//! Tests of `check`, on fixed and on random rule sets.

mod brute_force;
mod cases;
mod exemptions;
mod overlap;

use floodwall_analysis::check::InputRule;
use floodwall_syntax::parse_rule;

fn numbered(texts: &[impl AsRef<str>]) -> Vec<InputRule> {
    let lines = texts.iter().zip(1..).map(|(text, line)| InputRule {
        rule: parse_rule(text.as_ref()).unwrap(),
        location: Some(line.into()),
    });
    lines.collect()
}
