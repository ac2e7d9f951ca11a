//! Attaches the filter to interfaces, with XDP or tc.

mod fallback;
mod interface;
mod leftovers;
mod link;
mod manager;
mod netdev;
mod tc;
mod tc_filter;
mod xdp;

use std::fmt;

use floodwall_classifier::{NO_MEMBER, VrfScope};
pub use leftovers::detach_leftovers;
pub use manager::{HookManager, SteeringNeeds};
use serde::{Deserialize, Serialize};

use crate::error::{Context, Result};
use crate::netlink::Netlink;

/// Returns the index of the interface that has each name or alternative name, if one has.
pub fn interface_indexes(names: &[&str]) -> Result<Vec<Option<u32>>> {
    let mut netlink = Netlink::open().context("open a netlink socket")?;
    let index = |name: &&str| Ok(netdev::Netdev::named(&mut netlink, name)?.map(|it| it.index));
    names.iter().map(index).collect()
}

/// Runs each of this module's decoders on a reply.
#[cfg(feature = "testing")]
pub fn decode(reply: &crate::netlink::Reply) {
    std::hint::black_box((
        netdev::Netdev::read(reply),
        tc_filter::ListedFilter::read(reply),
    ));
}

/// Returns the ids of the programs at an interface's tcx ingress, which iproute2 does not show.
#[cfg(feature = "testing")]
pub fn tcx_program_ids(name: &str) -> Vec<u32> {
    let mut netlink = Netlink::open().unwrap();
    let device = netdev::Netdev::named(&mut netlink, name).unwrap();
    let programs = tc::tcx_programs(device.expect(name).index).unwrap();
    programs.iter().map(|program| program.id).collect()
}

/// Where on an interface the filter runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Hook {
    /// Native XDP if the interface has it, and otherwise tc.
    #[default]
    Auto,
    /// In the driver, before the kernel has spent anything on the packet.
    Xdp,
    /// After the driver: any Ethernet interface, at several times the cost. It cannot tell apart
    /// the packets that GRO has merged on a device beneath.
    XdpGeneric,
    /// In traffic control: any interface, and beside other programs.
    Tc,
}

/// Writes the hook's name as the configuration spells it.
impl fmt::Display for Hook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Xdp => "xdp",
            Self::XdpGeneric => "xdp-generic",
            Self::Tc => "tc",
        })
    }
}

/// An interface to filter. The filter follows the name, whichever device has it at the time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceConfig {
    /// The interface's name, or one of its alternative names.
    pub name: String,
    /// The hook to try first.
    pub hook: Hook,
    /// Which rules apply on the interface: the global ones, or a VRF's.
    #[serde(with = "scope_number")]
    pub scope: VrfScope,
    /// The number by which [rules name](crate::Placement::members) the interface, if it is in a
    /// group. Otherwise [`NO_MEMBER`].
    pub member: u16,
    /// Whether rules only count and sample here, so that every packet passes unchanged.
    pub observes: bool,
}

impl InterfaceConfig {
    /// Describes an interface that enforces rules and is in no VRF or group.
    pub fn new(name: &str, hook: Hook) -> Self {
        Self {
            name: name.into(),
            hook,
            scope: VrfScope::GLOBAL,
            member: NO_MEMBER,
            observes: false,
        }
    }

    /// Returns whether the interface is in a group, so that an interface set can select it.
    pub(crate) fn is_in_group(&self) -> bool {
        self.member != NO_MEMBER
    }
}

/// Serializes a scope as its VRF's number, or null if global. No other scope can be expressed.
pub(crate) mod scope_number {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::VrfScope;

    pub fn serialize<S: Serializer>(scope: &VrfScope, output: S) -> Result<S::Ok, S::Error> {
        let vrf = VrfScope::vrf(0).and_then(|first| scope.number().checked_sub(first.number()));
        vrf.serialize(output)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<VrfScope, D::Error> {
        let scope = Option::deserialize(input)?.map_or(Some(VrfScope::GLOBAL), VrfScope::vrf);
        scope.ok_or_else(|| Error::custom("there is no such scope"))
    }
}

/// The state of a configured interface.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceStatus {
    /// The name in the configuration.
    pub name: String,
    /// The interface's index, if it exists.
    pub index: Option<u32>,
    /// The interface's MTU, if it exists.
    pub mtu: Option<u32>,
    /// The hook that filters its packets, if any does. Never `Auto`.
    pub hook: Option<Hook>,
    /// Why the interface is not filtered, or not as configured.
    pub problem: Option<String>,
}
