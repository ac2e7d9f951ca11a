//! Edits the attributes of a customer's or the detector's rule, so that later rules still apply.

use std::sync::Arc;

use floodwall_bgp::PathAttributes;
use floodwall_flowspec::{ExtendedCommunity, FlowCommunity, InterfaceSet, RuleAttributes};
use foldhash::HashSet;

use super::ExclusiveActions;

/// Returns the attributes to use, given those `received` and what the import policy made of them.
///
/// What the customer sent and we cannot read is removed, since another router may take it for an
/// action. An interface set stays, because without it the rule would apply more widely.
pub(crate) fn confine(
    received: &PathAttributes,
    edited: &Arc<PathAttributes>,
) -> Arc<PathAttributes> {
    let mut confined = PathAttributes::clone(edited);
    confined.unknown.clear();
    let is_read =
        |it: &ExtendedCommunity| it.decode().is_some() || InterfaceSet::decode(it).is_some();
    let sent = received.rule.extended_communities.iter();
    let unread = HashSet::from_iter(sent.filter(|it| !is_read(it)));
    (confined.rule.extended_communities).retain(|it| !unread.contains(it));
    confined.rule = with_continue(confined.rule);
    match confined == **edited {
        true => edited.clone(),
        false => Arc::new(confined),
    }
}

/// Sets `continue`, unless the rule only drops. Some routers refuse a rule with that action, and a
/// dropped packet meets no later rule anyway.
pub fn with_continue(mut rule: RuleAttributes) -> RuleAttributes {
    let Ok(actions) = rule.resolved_actions() else {
        return rule;
    };
    if !actions.drop || !ExclusiveActions::of(&rule).is_empty() {
        let is_traffic =
            |it: &ExtendedCommunity| matches!(it.decode(), Some(FlowCommunity::Traffic { .. }));
        let action = ExtendedCommunity::from(FlowCommunity::Traffic {
            sample: actions.sample,
            continues: true,
        });
        let communities = &mut rule.extended_communities;
        let place = (communities.iter().position(is_traffic)).unwrap_or(communities.len());
        communities.retain(|it| !is_traffic(it));
        communities.insert(place, action);
    }
    rule
}
