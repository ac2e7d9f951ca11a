//! Where redirected and mirrored packets go, and why they sometimes cannot.

use std::io;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::netlink::Netlink;

/// One of the kernel's routing tables.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum RoutingTable {
    /// The main table. An address within it is looked up as this host's own traffic would be.
    Main,
    /// The table with this number.
    Number(u32),
    /// The table of the Linux VRF device with this name.
    Device(String),
}

/// Where packets are sent instead of along their normal route.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum RedirectTarget {
    /// Wherever this table routes them. Those for which it has no route are dropped.
    Table(RoutingTable),
    /// To the next hops of the route to an address.
    Address {
        /// The target, any number of hops away.
        address: IpAddr,
        /// Where to look it up.
        within: RoutingTable,
    },
}

/// Why packets cannot be sent to a target at present, in words for the operator.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{0}")]
pub struct Unroutable(String);

impl Unroutable {
    pub(crate) fn not_acquired() -> Self {
        Self::new("no route has been set up for it")
    }

    pub(crate) fn new(reason: impl Into<String>) -> Self {
        Self(reason.into())
    }

    /// Describes the failure of `netlink`'s latest request.
    pub(super) fn refused(step: &str, netlink: &Netlink, error: &io::Error) -> Self {
        let why = netlink.explain(error);
        Self(format!("the kernel refused to {step} ({why})"))
    }
}
