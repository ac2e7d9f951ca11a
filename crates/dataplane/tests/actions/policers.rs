//! Models the policers of enforced and observed rules.

use std::collections::HashSet;

use crate::*;

/// A rule, and whether the policer limits bytes rather than packets.
pub type Policer = (Nlri, bool);

/// Returns the policers for a packet that matches `rules`: the first for bytes and for packets.
pub fn policers(rules: &[(&Nlri, &Actions)]) -> Vec<Policer> {
    let first = |bytes: bool| {
        let rate = |of: &Actions| if bytes { of.byte_rate } else { of.packet_rate };
        let (nlri, _) = rules.iter().find(|(_, actions)| rate(actions).is_some())?;
        Some(((*nlri).clone(), bytes))
    };
    [true, false].into_iter().filter_map(first).collect()
}

pub fn limits(actions: &Actions) -> bool {
    !actions.drop && actions.byte_rate.or(actions.packet_rate).is_some()
}

/// Returns a packet's verdict if `observed` were among the `enforced` rules that match it, and the
/// observed rule's policers that the packet would exhaust.
pub fn simulate(
    observed: (&Nlri, &Actions),
    enforced: &[(&Nlri, &Actions)],
    exhausted: &HashSet<Policer>,
) -> (FilterVerdict, Vec<Policer>) {
    let (own, actions) = observed;
    let mut rules = enforced.to_vec();
    let position = rules.partition_point(|(nlri, _)| *nlri < own);
    rules.insert(position, observed);
    if !actions.continues {
        rules.truncate(position + 1);
    }
    let mut policers = policers(&rules);
    if rules.iter().any(|(_, actions)| actions.drop) {
        return (FilterVerdict::Dropped, Vec::new());
    }
    if policers.iter().any(|policer| exhausted.contains(policer)) {
        return (FilterVerdict::Limited, Vec::new());
    }
    policers.retain(|(nlri, _)| nlri == own);
    match rules.iter().any(|(_, actions)| actions.redirect.is_some()) {
        true => (FilterVerdict::Redirected, policers),
        false => (FilterVerdict::Passed, policers),
    }
}
