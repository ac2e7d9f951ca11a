//! Rules, their path attributes, and the actions that those attributes ask for.

use std::net::IpAddr;

use crate::{
    ActionViolation, ExtendedCommunity, FlowCommunity, InterfaceSet, IpTarget, Nlri,
    RedirectAttribute, RouteTarget,
};

/// A Flowspec rule: an NLRI and its path attributes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    /// The packets that the rule matches.
    pub nlri: Nlri,
    /// The rule's actions and communities.
    pub attributes: RuleAttributes,
}

/// The path attributes that hold a rule's actions and communities, as they are on the wire.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RuleAttributes {
    /// Path attribute 8 (RFC 1997).
    pub communities: Vec<u32>,
    /// Path attribute 32 (RFC 8092).
    pub large_communities: Vec<[u32; 3]>,
    /// Path attributes 16 and 25, which hold the actions.
    pub extended_communities: Vec<ExtendedCommunity>,
    /// The next hop of MP_REACH_NLRI. Only [`FlowCommunity::RedirectNextHop`] uses it.
    pub next_hop: Option<IpAddr>,
    /// Overrides every community that redirects or mirrors.
    pub redirect_attribute: Option<RedirectAttribute>,
}

/// A rule's actions, decoded. The default accepts the packet and tries no later rule.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Actions {
    /// Drop the packet: one of the rates is zero or negative.
    pub drop: bool,
    /// Bytes a second: finite and above zero.
    pub byte_rate: Option<f32>,
    /// Packets a second: finite and above zero.
    pub packet_rate: Option<f32>,
    /// The DSCP to set.
    pub mark: Option<u8>,
    /// Log samples.
    pub sample: bool,
    /// Go on to later rules.
    pub continues: bool,
    /// Where the traffic, or a copy of it, is sent.
    pub redirect: Option<Redirect>,
}

/// Where a rule sends traffic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Redirect {
    /// To the VRF that imports this target.
    Vrf(RouteTarget),
    /// To these addresses, with the flows balanced among them.
    Ip(Vec<IpTarget>),
    /// To the path's next hop, but the path has none.
    MissingNextHop,
}

/// Why a rule's communities cannot be decoded into [`Actions`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ActionError {
    /// A rate is NaN, which makes the rule malformed.
    #[error("a rate is not a number")]
    RateNotANumber,
    /// The rule has two different actions of one type, or two kinds of redirect.
    #[error("its actions interfere: it has two different {0}")]
    Interfering(&'static str),
}

impl RuleAttributes {
    /// Decodes the extended communities that Flowspec uses, and skips the others.
    pub fn flow_communities(&self) -> impl Iterator<Item = FlowCommunity> {
        self.extended_communities
            .iter()
            .filter_map(ExtendedCommunity::decode)
    }

    /// Returns whether a community redirects to the next hop, which is else ignored (RFC 8955 4).
    pub fn uses_next_hop(&self) -> bool {
        self.flow_communities()
            .any(|decoded| matches!(decoded, FlowCommunity::RedirectNextHop { .. }))
    }

    /// Returns whether an interface-set community limits the rule to some interfaces.
    pub fn has_interface_set(&self) -> bool {
        self.interface_sets().next().is_some()
    }

    /// Decodes the interface-set communities.
    pub fn interface_sets(&self) -> impl Iterator<Item = InterfaceSet> {
        (self.extended_communities.iter()).filter_map(InterfaceSet::decode)
    }

    /// Decodes the actions, and fails if two interfere. Identical repeats do not interfere.
    pub fn actions(&self) -> Result<Actions, ActionError> {
        match self.resolve()? {
            (_, Some(kind)) => Err(ActionError::Interfering(kind)),
            (actions, None) => Ok(actions),
        }
    }

    /// Decodes the actions. Where two interfere, takes the lowest rate, or for other actions the
    /// first (RFC 8955 7.7).
    pub fn resolved_actions(&self) -> Result<Actions, ActionError> {
        self.resolve().map(|(actions, _)| actions)
    }

    /// Returns the violation of the first community that must not be sent.
    pub fn violation(&self) -> Option<ActionViolation> {
        (self.extended_communities.iter()).find_map(ExtendedCommunity::violation)
    }

    /// Returns the resolved actions, and the name of the first type of action that interferes.
    fn resolve(&self) -> Result<(Actions, Option<&'static str>), ActionError> {
        let is_nan = |decoded| matches!(decoded, FlowCommunity::ByteRate(rate) | FlowCommunity::PacketRate(rate) if rate.is_nan());
        if self.flow_communities().any(is_nan) {
            return Err(ActionError::RateNotANumber);
        }
        let (mut byte_rate, mut packet_rate, mut traffic, mut mark, mut redirect) =
            (None, None, None, None, None);
        let mut interfering = None;
        for decoded in self.flow_communities() {
            use FlowCommunity::*;
            let (agrees, kind) = match decoded {
                ByteRate(rate) => (keep_lowest(&mut byte_rate, rate), "byte rates"),
                PacketRate(rate) => (keep_lowest(&mut packet_rate, rate), "packet rates"),
                Traffic { sample, continues } => (
                    keep_first(&mut traffic, (sample, continues)),
                    "traffic actions",
                ),
                Mark(dscp) => (keep_first(&mut mark, dscp), "marks"),
                RouteTarget(_) => continue,
                // The other communities all redirect, and the attribute overrides them.
                _ if self.redirect_attribute.is_some() => continue,
                RedirectVrf(vrf) => (keep_first(&mut redirect, Redirect::Vrf(vrf)), "redirects"),
                RedirectIp(target) => (add_target(&mut redirect, target), "redirects"),
                RedirectNextHop { mirror } => {
                    let agrees = match self.next_hop {
                        Some(address) => add_target(&mut redirect, IpTarget { address, mirror }),
                        None => keep_first(&mut redirect, Redirect::MissingNextHop),
                    };
                    (agrees, "redirects")
                }
            };
            if !agrees {
                interfering.get_or_insert(kind);
            }
        }
        if let Some(RedirectAttribute { address, .. }) = self.redirect_attribute {
            add_target(&mut redirect, IpTarget::redirect(address));
        }
        if let Some(Redirect::Ip(targets)) = &mut redirect {
            targets.sort_unstable();
            targets.dedup();
        }
        let limit = |rate: Option<f32>| rate.filter(|rate| *rate > 0.0 && rate.is_finite());
        let (sample, continues) = traffic.unwrap_or_default();
        let actions = Actions {
            drop: byte_rate == Some(0.0) || packet_rate == Some(0.0),
            byte_rate: limit(byte_rate),
            packet_rate: limit(packet_rate),
            mark,
            sample,
            continues,
            redirect,
        };
        Ok((actions, interfering))
    }
}

/// Stores `value` if the slot is empty. Returns false if the slot holds a different value.
fn keep_first<T: PartialEq>(slot: &mut Option<T>, value: T) -> bool {
    match slot {
        Some(first) => *first == value,
        None => slot.replace(value).is_none(),
    }
}

/// Stores the lower of `rate` and the slot's rate. Returns false if the two differ.
fn keep_lowest(slot: &mut Option<f32>, rate: f32) -> bool {
    let rate = rate.max(0.0);
    let earlier = slot.unwrap_or(rate);
    *slot = Some(earlier.min(rate));
    earlier == rate
}

/// Adds a target to a redirect to addresses. Returns false if the slot holds another redirect.
fn add_target(slot: &mut Option<Redirect>, target: IpTarget) -> bool {
    let Redirect::Ip(targets) = slot.get_or_insert(Redirect::Ip(Vec::new())) else {
        return false;
    };
    targets.push(target);
    true
}
