//! Patterns that match communities.

use floodwall_flowspec::{
    ExtendedCommunity, FlowCommunity, InterfaceSet, RouteTarget, RuleAttributes,
};

/// Matches one community, or many: a part that is `None` is a wildcard. Wildcards skip actions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommunityPattern {
    /// The halves of a community of RFC 1997.
    Standard([Option<u16>; 2]),
    /// The parts of a community of RFC 8092.
    Large([Option<u32>; 3]),
    /// Exactly this extended community.
    Extended(ExtendedCommunity),
    /// The route targets with the same administrator as this one, or with `None` all of them.
    RouteTargets(Option<RouteTarget>),
    /// Every interface set.
    InterfaceSets,
    /// The extended communities that are neither actions nor route targets.
    OtherExtended,
}

impl CommunityPattern {
    pub(super) fn occurs_in(&self, rule: &RuleAttributes) -> bool {
        (rule.communities.iter()).any(|&each| self.matches_standard(each))
            || (rule.large_communities.iter()).any(|&each| self.matches_large(each))
            || (rule.extended_communities.iter()).any(|each| self.matches_extended(each))
    }

    pub(super) fn remove_from(&self, rule: &mut RuleAttributes) {
        (rule.communities).retain(|&each| !self.matches_standard(each));
        (rule.large_communities).retain(|&each| !self.matches_large(each));
        (rule.extended_communities).retain(|each| !self.matches_extended(each));
    }

    fn matches_standard(&self, community: u32) -> bool {
        let halves = [(community >> 16) as u16, community as u16];
        matches!(*self, Self::Standard(pattern) if parts_match(pattern, halves))
    }

    fn matches_large(&self, community: [u32; 3]) -> bool {
        matches!(*self, Self::Large(pattern) if parts_match(pattern, community))
    }

    fn matches_extended(&self, community: &ExtendedCommunity) -> bool {
        match (self, community.decode()) {
            (Self::Extended(wanted), _) => wanted == community,
            (Self::RouteTargets(like), Some(FlowCommunity::RouteTarget(target))) => {
                like.is_none_or(|like| same_administrator(like, target))
            }
            (Self::InterfaceSets, _) => InterfaceSet::decode(community).is_some(),
            (Self::OtherExtended, None) => true,
            _ => false,
        }
    }
}

fn parts_match<T: PartialEq, const N: usize>(pattern: [Option<T>; N], parts: [T; N]) -> bool {
    std::iter::zip(pattern, parts).all(|(wanted, part)| wanted.is_none_or(|wanted| wanted == part))
}

fn same_administrator(a: RouteTarget, b: RouteTarget) -> bool {
    use RouteTarget::{As2, As4, Ipv4, Ipv6};
    match (a, b) {
        (As2(a, _), As2(b, _)) => a == b,
        (As4(a, _), As4(b, _)) => a == b,
        (As2(short, _), As4(long, _)) | (As4(long, _), As2(short, _)) => long == u32::from(short),
        (Ipv4(a, _), Ipv4(b, _)) => a == b,
        (Ipv6(a, _), Ipv6(b, _)) => a == b,
        _ => false,
    }
}
