//! The kinds of action that a policy can match on or allow.

use floodwall_flowspec::{ExtendedCommunity, FlowCommunity, IpTarget, RuleAttributes};

/// A kind of action, whatever its rate, mark or target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ActionKind {
    /// The traffic passes untouched, and is exempt from later rules.
    Accept,
    /// A rate of zero or less.
    Drop,
    /// Any other finite rate.
    Limit,
    /// A new DSCP.
    Mark,
    /// Matching packets are sampled and logged.
    Sample,
    /// Later rules apply too.
    Continue,
    /// A redirect to a VRF.
    RedirectVrf,
    /// A redirect to an address, by community or by attribute.
    RedirectIp,
    /// A copy to an address.
    MirrorIp,
}

impl ActionKind {
    /// Every kind.
    pub const ALL: [Self; 9] = [
        Self::Accept,
        Self::Drop,
        Self::Limit,
        Self::Mark,
        Self::Sample,
        Self::Continue,
        Self::RedirectVrf,
        Self::RedirectIp,
        Self::MirrorIp,
    ];

    /// Returns the action's keyword in rule text.
    pub fn name(self) -> &'static str {
        match self {
            Self::Accept => "accept",
            Self::Drop => "drop",
            Self::Limit => "limit",
            Self::Mark => "mark",
            Self::Sample => "sample",
            Self::Continue => "continue",
            Self::RedirectVrf => "redirect-vrf",
            Self::RedirectIp => "redirect-ip",
            Self::MirrorIp => "mirror-ip",
        }
    }

    /// Returns the kind of action by which a community affects packets, if it does.
    fn on_packets(meaning: FlowCommunity) -> Option<Self> {
        match meaning {
            FlowCommunity::ByteRate(rate) | FlowCommunity::PacketRate(rate) => match rate {
                ..=0.0 => Some(Self::Drop),
                f32::INFINITY => None,
                _ => Some(Self::Limit),
            },
            FlowCommunity::Mark(_) => Some(Self::Mark),
            FlowCommunity::RedirectVrf(_) => Some(Self::RedirectVrf),
            FlowCommunity::RedirectIp(IpTarget { mirror: true, .. })
            | FlowCommunity::RedirectNextHop { mirror: true } => Some(Self::MirrorIp),
            FlowCommunity::RedirectIp(_) | FlowCommunity::RedirectNextHop { .. } => {
                Some(Self::RedirectIp)
            }
            FlowCommunity::Traffic { .. } | FlowCommunity::RouteTarget(_) => None,
        }
    }
}

/// A set of [`ActionKind`]s; `collect` makes one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ActionSet(u16);

impl ActionSet {
    /// Returns every action that any router might take for a rule. Routers differ where actions
    /// interfere, or where the redirect attribute overrides some, so all of them count.
    pub(crate) fn of(rule: &RuleAttributes) -> Self {
        let mut actions = Self::default();
        for meaning in rule.flow_communities() {
            if let FlowCommunity::Traffic { sample, continues } = meaning {
                actions.extend(sample.then_some(ActionKind::Sample));
                actions.extend(continues.then_some(ActionKind::Continue));
            }
            actions.extend(ActionKind::on_packets(meaning));
        }
        actions.extend(rule.redirect_attribute.map(|_| ActionKind::RedirectIp));
        actions.extend(may_accept(rule).then_some(ActionKind::Accept));
        actions
    }

    /// Returns the first kind in this set that is not in `other`.
    pub(crate) fn first_outside(self, other: Self) -> Option<ActionKind> {
        (ActionKind::ALL.into_iter()).find(|&action| self.0 & !other.0 & bit(action) != 0)
    }

    /// Returns the kinds in the set.
    pub fn iter(self) -> impl Iterator<Item = ActionKind> {
        (ActionKind::ALL.into_iter()).filter(move |&action| self.0 & bit(action) != 0)
    }

    pub(super) fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl Extend<ActionKind> for ActionSet {
    fn extend<I: IntoIterator<Item = ActionKind>>(&mut self, actions: I) {
        self.0 = (actions.into_iter()).fold(self.0, |bits, action| bits | bit(action));
    }
}

impl FromIterator<ActionKind> for ActionSet {
    fn from_iter<I: IntoIterator<Item = ActionKind>>(actions: I) -> Self {
        let mut set = Self::default();
        set.extend(actions);
        set
    }
}

fn bit(action: ActionKind) -> u16 {
    1 << action as u16
}

/// Returns whether a router that picks one community of each type could accept and stop.
fn may_accept(rule: &RuleAttributes) -> bool {
    let is_no_op = |meaning| match meaning {
        FlowCommunity::Traffic { continues, .. } => !continues,
        other => ActionKind::on_packets(other).is_none(),
    };
    let (mut present, mut no_op) = (0_u8, 0_u8);
    for meaning in rule.flow_communities() {
        let kind = match meaning {
            FlowCommunity::ByteRate(_) => 1,
            FlowCommunity::PacketRate(_) => 2,
            FlowCommunity::Traffic { .. } => 4,
            FlowCommunity::RouteTarget(_) => continue,
            _ => return false,
        };
        present |= kind;
        no_op |= if is_no_op(meaning) { kind } else { 0 };
    }
    present == no_op && rule.redirect_attribute.is_none()
}

/// Returns whether an extended community encodes an action.
pub(super) fn is_action(community: &ExtendedCommunity) -> bool {
    !matches!(
        community.decode(),
        None | Some(FlowCommunity::RouteTarget(_))
    )
}
