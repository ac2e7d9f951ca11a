//! What a rule requires of this host: the VRFs and interfaces that it applies in, and its redirect
//! targets.

use floodwall_dataplane::{
    Placement, RedirectTarget, RoutingTable, Unenforced, Unroutable, VrfScope,
};
use floodwall_flowspec::{
    ComponentSet, FlowCommunity, InterfaceSet, Nlri, Ranges, Redirect, RouteTarget, RuleAttributes,
};

use super::groups::Groups;
use super::unenforced::{StageResult, UnenforcedReason};
use super::vrfs::{Vrf, Vrfs};

/// The communities of a rule that say where it applies.
#[derive(Clone)]
pub struct Selectors {
    route_targets: Vec<RouteTarget>,
    interface_sets: Vec<InterfaceSet>,
}

impl Selectors {
    pub fn of(attributes: &RuleAttributes) -> Self {
        let route_targets = attributes.flow_communities().filter_map(|it| match it {
            FlowCommunity::RouteTarget(target) => Some(target),
            _ => None,
        });
        Self {
            route_targets: route_targets.collect(),
            interface_sets: attributes.interface_sets().collect(),
        }
    }
}

/// The requirements that follow from a rule and the configuration, whatever the routes are.
#[derive(Default)]
pub struct Requirements {
    scopes: Vec<VrfScope>,
    members: Option<Ranges>,
    redirect: Vec<RedirectTarget>,
    mirror: Vec<RedirectTarget>,
}

impl Requirements {
    /// Works out the requirements of a rule that carries `selectors`.
    pub fn of(
        nlri: &Nlri,
        redirect: Option<&Redirect>,
        selectors: &Selectors,
        vrfs: &Vrfs,
        groups: &Groups,
        redeclared: ComponentSet,
    ) -> StageResult<Self> {
        if let Some(code) = nlri.components().intersection(redeclared).iter().next() {
            return Err(UnenforcedReason::Redeclared(code));
        }
        let mut importers = Vec::new();
        if nlri.family().is_vpn() {
            let importing = vrfs.importing(&selectors.route_targets);
            importers.extend(importing.filter(|vrf| vrf.scope.is_some()));
            if importers.is_empty() {
                return Err(UnenforcedReason::Filter(Unenforced::Vpn));
            }
        }
        let mut requirements = Self {
            scopes: importers.iter().filter_map(|vrf| vrf.scope).collect(),
            ..Self::default()
        };
        if !selectors.interface_sets.is_empty() {
            let (scopes, place) = match nlri.family().is_vpn() {
                true => (&requirements.scopes[..], "in a VRF that imports it"),
                false => (&[VrfScope::GLOBAL][..], "outside a VRF"),
            };
            let members = groups.selected(&selectors.interface_sets, scopes);
            if members.is_empty() {
                return Err(UnenforcedReason::NoInterface(place));
            }
            requirements.members = Some(members);
        }
        match redirect {
            None => {}
            Some(Redirect::MissingNextHop) => return Err(UnenforcedReason::NoNextHop),
            Some(&Redirect::Vrf(target)) => {
                let targets = [target];
                let vrf = vrfs.importing(&targets).next();
                let table = table_of(vrf.ok_or(UnenforcedReason::NoSuchVrf(target))?)?;
                requirements.redirect.push(RedirectTarget::Table(table));
            }
            Some(Redirect::Ip(targets)) => {
                let within = match importers[..] {
                    [] => RoutingTable::Main,
                    [vrf] => table_of(vrf)?,
                    _ => return Err(UnenforcedReason::SeveralVrfs),
                };
                for target in targets {
                    let list = match target.mirror {
                        true => &mut requirements.mirror,
                        false => &mut requirements.redirect,
                    };
                    let (address, within) = (target.address, within.clone());
                    list.push(RedirectTarget::Address { address, within });
                }
            }
        }
        Ok(requirements)
    }

    /// The redirect and mirror targets, whose marks the rule's placement depends on.
    pub fn targets(&self) -> impl Iterator<Item = &RedirectTarget> {
        self.redirect.iter().chain(&self.mirror)
    }

    /// Looks up the marks of the routable targets. A redirect or mirror needs at least one.
    pub fn placement(
        &self,
        mark: impl Fn(&RedirectTarget) -> Result<u32, Unroutable>,
    ) -> StageResult<Placement> {
        let marks = |targets: &[RedirectTarget]| {
            let routable = Vec::from_iter(targets.iter().filter_map(|target| mark(target).ok()));
            match targets.first() {
                Some(first) if routable.is_empty() => mark(first).map(|mark| vec![mark]),
                _ => Ok(routable),
            }
        };
        Ok(Placement {
            vrfs: self.scopes.clone(),
            members: self.members.clone(),
            redirect: marks(&self.redirect).map_err(UnenforcedReason::Unroutable)?,
            mirror: marks(&self.mirror).map_err(UnenforcedReason::Unroutable)?,
            ..Placement::default()
        })
    }
}

fn table_of(vrf: &Vrf) -> StageResult<RoutingTable> {
    (vrf.table.clone()).ok_or_else(|| UnenforcedReason::NoTable(vrf.name.clone()))
}
