//! Tests policies through their public interface.

mod actions;
mod as_paths;
mod term_errors;
mod terms;

use std::sync::Arc;

use floodwall_bgp::PathAttributes;
use floodwall_flowspec::{Nlri, RuleAttributes};
use floodwall_rib::Policy;
use floodwall_rib::policy::{Conditions, Edits, PolicyTerm, PrefixSet, TermDecision};
use floodwall_syntax::{parse_actions, parse_prefix, parse_rule};

const HOST: &str = "dst 192.0.2.1";

fn nlri(components: &str) -> Nlri {
    parse_rule(&format!("{components} then drop")).unwrap().nlri
}

fn actions(text: &str) -> RuleAttributes {
    parse_actions(text).unwrap()
}

fn path(text: &str) -> Arc<PathAttributes> {
    Arc::new(PathAttributes {
        rule: actions(text),
        ..PathAttributes::default()
    })
}

fn prefixes(list: &str) -> Option<PrefixSet> {
    Some(
        list.split(' ')
            .map(|text| parse_prefix(text).unwrap())
            .collect(),
    )
}

/// Returns a term whose conditions and edits `fill` sets.
fn term(then: Option<TermDecision>, fill: impl FnOnce(&mut Conditions, &mut Edits)) -> PolicyTerm {
    let mut term = PolicyTerm {
        then,
        ..PolicyTerm::default()
    };
    fill(&mut term.conditions, &mut term.edits);
    term
}

fn accept(fill: impl FnOnce(&mut Conditions)) -> PolicyTerm {
    term(Some(TermDecision::Accept), |when, _| fill(when))
}

fn reject(fill: impl FnOnce(&mut Conditions)) -> PolicyTerm {
    term(Some(TermDecision::Reject), |when, _| fill(when))
}

fn policy(terms: impl Into<Vec<PolicyTerm>>) -> Arc<Policy> {
    Arc::new(Policy::new("test", terms.into()).unwrap())
}

/// Applies the policy to a local rule, and returns its attributes or the rejection's text.
fn run(
    policy: &Arc<Policy>,
    components: &str,
    path: &Arc<PathAttributes>,
) -> Result<Arc<PathAttributes>, String> {
    let lookup = policy.prepare(None, path).apply(&nlri(components));
    lookup.map_err(|refusal| policy.explain(refusal))
}
