//! Putting the filter on interfaces.

mod interface;
mod link;
mod manager;
mod tc;
mod xdp;

use std::fmt;

use floodwall_classifier::Scope;
pub use interface::detach_leftovers;
pub use manager::{Hooks, Steering};
use serde::{Deserialize, Serialize};

/// Where on an interface the filter runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Hook {
    /// The first of the others that can be had.
    #[default]
    Auto,
    /// In the driver, before the kernel has spent anything on the packet.
    Xdp,
    /// After the driver: any Ethernet interface, at several times the cost.
    XdpGeneric,
    /// In traffic control: any interface, and beside other programs.
    Tc,
}

/// Its name in the configuration.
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

/// An interface to filter: whichever has this name at the time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceConfig {
    /// Its name, or one of its alternative names.
    pub name: String,
    /// The hook to try first.
    pub hook: Hook,
    /// Whose rules apply on it.
    #[serde(with = "scope_number")]
    pub scope: Scope,
    /// Whether they are only counted and sampled there, and every packet passes as it came.
    pub observes: bool,
}

impl InterfaceConfig {
    /// An interface that enforces, and is in no VRF.
    pub fn new(name: &str, hook: Hook) -> Self {
        Self {
            name: name.into(),
            hook,
            scope: Scope::GLOBAL,
            observes: false,
        }
    }
}

/// A scope in a request: the number of its VRF, or nothing. No other can be named.
pub(crate) mod scope_number {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::Scope;

    pub fn serialize<S: Serializer>(scope: &Scope, output: S) -> Result<S::Ok, S::Error> {
        let vrf = Scope::vrf(0).and_then(|first| scope.number().checked_sub(first.number()));
        vrf.serialize(output)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Scope, D::Error> {
        let scope = Option::deserialize(input)?.map_or(Some(Scope::GLOBAL), Scope::vrf);
        scope.ok_or_else(|| Error::custom("there is no such scope"))
    }
}

/// How a wanted interface stands.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceStatus {
    /// The name that it is wanted by.
    pub name: String,
    /// Its index, if it exists.
    pub index: Option<u32>,
    /// Its MTU, if it exists.
    pub mtu: Option<u32>,
    /// Where its packets are filtered, if they are. Never `Auto`.
    pub hook: Option<Hook>,
    /// Why it is not filtered, or not as was asked.
    pub problem: Option<String>,
}
