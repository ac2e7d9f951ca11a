//! The types of action that only one rule can apply to a packet.

use floodwall_flowspec::{FlowCommunity, RuleAttributes};

/// Which of the byte limit, packet limit, mark and redirect a rule sets. With `continue`, the first
/// rule that sets one keeps every later rule from setting it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ExclusiveActions(u8);

impl ExclusiveActions {
    const REDIRECT: u8 = 8;

    /// Every community counts, even an infinite rate or one that another overrides, because the
    /// rule is passed on to routers that may choose differently.
    pub fn of(rule: &RuleAttributes) -> Self {
        let each = rule.flow_communities().map(|meaning| match meaning {
            FlowCommunity::ByteRate(rate) => u8::from(rate > 0.0),
            FlowCommunity::PacketRate(rate) => u8::from(rate > 0.0) << 1,
            FlowCommunity::Mark(_) => 4,
            FlowCommunity::RedirectVrf(_)
            | FlowCommunity::RedirectIp(_)
            | FlowCommunity::RedirectNextHop { .. } => Self::REDIRECT,
            FlowCommunity::Traffic { .. } | FlowCommunity::RouteTarget(_) => 0,
        });
        let attribute = rule.redirect_attribute.map_or(0, |_| Self::REDIRECT);
        Self(each.fold(attribute, |all, one| all | one))
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}
