//! BGP Flowspec rules (RFC 8955, RFC 8956): wire form, order, actions and a reference matcher.
//!
//! An [`Nlri`] is a rule's key: validated bytes, kept as they arrived. A [`Flow`] is those bytes
//! decoded, and a [`MatchSpace`] is the set of packets that they match. [`RuleAttributes`] are the
//! rule's BGP path attributes, and [`Actions`] are the actions decoded from them.

mod actions;
mod community;
mod component;
mod component_set;
mod declared;
mod encoding_summary;
mod family;
mod flow;
mod frame;
mod incompatibility;
mod interface_groups;
mod interface_set;
mod malformed;
mod match_space;
mod nlri;
mod order;
mod overlap;
mod packet;
mod prefix;
mod raw;
mod redirect_attribute;
pub mod reference;
mod values;
mod vpn;

pub use actions::{ActionError, Actions, Redirect, Rule, RuleAttributes};
pub use community::{ActionViolation, ExtendedCommunity, FlowCommunity, IpTarget};
pub use component::{Component, Term, component_name, describe_component};
pub use component_set::ComponentSet;
pub use declared::{Anchor, DeclaredComponent, ParseOptions};
pub use encoding_summary::{EncodingSummary, EncodingViolation};
pub use family::{Family, IpVersion};
pub use flow::{EncodeError, Flow};
pub use frame::{Frame, MAX_EXTENSION_HEADERS};
pub use incompatibility::{Incompatibilities, Incompatibility};
pub use interface_groups::InterfaceGroups;
pub use interface_set::InterfaceSet;
pub use malformed::{MalformedNlri, MalformedReason, Overrun};
pub use match_space::{AllowedTransports, MatchSpace};
pub use nlri::Nlri;
pub use packet::{Fragment, Packet, Transport};
pub use prefix::{Prefix, PrefixError};
pub use redirect_attribute::RedirectAttribute;
pub use values::{FlagSet, Ranges};
pub use vpn::{RouteDistinguisher, RouteTarget};
