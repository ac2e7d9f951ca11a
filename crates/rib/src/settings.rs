//! The RIB's configuration.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use floodwall_flowspec::{
    ComponentSet, DeclaredComponent, Incompatibilities, InterfaceGroups, RouteDistinguisher,
    RouteTarget,
};

use crate::policy::PrefixSet;
use crate::{BlackholeTerms, CustomerSettings, Policy};

/// The settings of a [`Rib`](crate::Rib): our own speaker's, and each neighbour's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RibSettings {
    /// Our AS.
    pub asn: u32,
    /// Our BGP identifier, which is also our cluster ID.
    pub router_id: Ipv4Addr,
    /// Whether the guard, the check against overly broad rules, is off.
    pub allow_broad: bool,
    /// The most rules to accept, from all sources together.
    pub max_rules: usize,
    /// The VRFs that import VPN rules.
    pub vrfs: Vec<Vrf>,
    /// The groups of this host's interfaces, by which an interface set selects them.
    pub interface_groups: InterfaceGroups,
    /// What the operator may blackhole.
    pub blackhole_prefixes: Option<PrefixSet>,
    /// The addresses that the configuration gives our ends of sessions.
    pub own_addresses: Vec<IpAddr>,
    /// Every configured neighbour, whether or not its session is up.
    pub neighbors: Vec<NeighborSettings>,
    /// Every customer, in order of name, whether or not a neighbour names it.
    pub customers: Vec<Arc<CustomerSettings>>,
    /// Whether a detector may add rules. Without one, a limit of its class is refused.
    pub has_detector: bool,
    /// The declared components, which reasons call by their names.
    pub declared: Vec<DeclaredComponent>,
}

impl RibSettings {
    /// The default of `max_rules`.
    pub const DEFAULT_MAX_RULES: usize = 1_000_000;

    /// Returns the default settings, with no VRF or neighbour.
    pub const fn new(asn: u32, router_id: Ipv4Addr) -> Self {
        Self {
            asn,
            router_id,
            allow_broad: false,
            max_rules: Self::DEFAULT_MAX_RULES,
            vrfs: Vec::new(),
            interface_groups: InterfaceGroups {
                asn,
                groups: BTreeSet::new(),
            },
            blackhole_prefixes: None,
            own_addresses: Vec::new(),
            neighbors: Vec::new(),
            customers: Vec::new(),
            declared: Vec::new(),
            has_detector: false,
        }
    }

    /// Finds the customer with this name.
    pub fn customer(&self, name: &str) -> Option<&Arc<CustomerSettings>> {
        let found = (self.customers).binary_search_by(|each| (*each.name).cmp(name));
        Some(&self.customers[found.ok()?])
    }
}

/// A VPN's routing instance on this host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vrf {
    /// The VRF's name in the configuration.
    pub name: String,
    /// The VRF's RD. Of the VRFs that import a redirect's target, the lowest RD is chosen.
    pub route_distinguisher: RouteDistinguisher,
    /// The VRF imports the rules that have any of these route targets.
    pub import: Vec<RouteTarget>,
}

/// The import and export settings of one neighbour.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NeighborSettings {
    /// The neighbour's address, which identifies it.
    pub address: IpAddr,
    /// The customer that the neighbour is, which is one of [`RibSettings::customers`].
    pub customer: Option<Arc<CustomerSettings>>,
    /// The groups by which a local rule can name the neighbour.
    pub groups: Vec<String>,
    /// Whether the neighbour's rules are only counted and sampled, and not passed on.
    pub observed: bool,
    /// How the neighbour is sent blackholes, if it takes them.
    pub blackhole: Option<Arc<BlackholeTerms>>,
    /// Whether the neighbour is a route reflector client (RFC 4456).
    pub reflector_client: bool,
    /// How the neighbour's rules are validated.
    pub validation: ValidationMode,
    /// Whether an external neighbour's AS paths must begin with its own AS.
    pub enforce_first_as: bool,
    /// The import policy, which replaces the default.
    pub import: Option<Arc<Policy>>,
    /// The export policy, which replaces the default.
    pub export: Option<Arc<Policy>>,
    /// The most rules to accept from the neighbour.
    pub max_rules: Option<usize>,
    /// The most rules that the neighbour may hold from us, in all families together.
    pub max_rules_out: Option<usize>,
    /// The most unicast routes to store from the neighbour, in total. One more ends its session.
    pub max_routes: usize,
    /// The only component types that the neighbour may be sent.
    pub accepts: Option<ComponentSet>,
    /// Rules with any of these peer incompatibilities are withheld from the neighbour.
    pub cautious: Incompatibilities,
    /// Whether to pick among interfering actions (RFC 8955 7.7), instead of refusing the rule.
    pub pick_on_conflict: bool,
    /// Whether rules with unknown components are exchanged with the neighbour (RFC 5575).
    pub relay_unknown: bool,
    /// Whether rules that can match no packet are sent to the neighbour, and passed on from it.
    pub relay_unmatchable: bool,
    /// Whether a redirect's target must be in the AS that the rule names or came from.
    pub redirect_origin_check: bool,
}

impl NeighborSettings {
    /// Room for full IPv4 and IPv6 tables, several times over.
    pub const DEFAULT_MAX_ROUTES: usize = 5_000_000;

    /// Returns the default settings for a neighbour.
    pub fn new(address: IpAddr) -> Self {
        Self {
            address,
            customer: None,
            groups: Vec::new(),
            observed: false,
            blackhole: None,
            reflector_client: false,
            validation: ValidationMode::default(),
            enforce_first_as: true,
            import: None,
            export: None,
            max_rules: None,
            max_rules_out: None,
            max_routes: Self::DEFAULT_MAX_ROUTES,
            accepts: None,
            cautious: Incompatibilities::default(),
            pick_on_conflict: false,
            relay_unknown: false,
            relay_unmatchable: true,
            redirect_origin_check: true,
        }
    }

    /// Returns the customer's name, if the neighbour is sent no rule but that customer's.
    pub(crate) fn only_rules_of(&self) -> Option<&Arc<str>> {
        let customer = self.customer.as_ref().filter(|_| self.export.is_none());
        customer.map(|it| &it.name)
    }

    /// Returns whether a neighbour is sent the same rules under both settings.
    pub(crate) fn exports_as(&self, other: &Self) -> bool {
        let flags = |of: &Self| [of.reflector_client, of.relay_unknown, of.relay_unmatchable];
        flags(self) == flags(other)
            && self.only_rules_of() == other.only_rules_of()
            && self.groups == other.groups
            && self.cautious == other.cautious
            && self.accepts == other.accepts
            && self.export == other.export
    }
}

/// How a neighbour's rules are validated (RFC 8955 6, RFC 9117).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ValidationMode {
    /// Every rule needs a destination, and must pass validation against the unicast routes.
    #[default]
    Strict,
    /// As `Strict`, but a rule with no destination at offset 0 is valid.
    Relaxed,
    /// Every rule is valid.
    Off,
}
