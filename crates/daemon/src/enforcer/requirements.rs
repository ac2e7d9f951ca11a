//! What a rule requires of this host: the VRFs that it applies in, and its redirect targets.

use floodwall_dataplane::{
    Placement, RedirectTarget, RoutingTable, Unenforced, Unroutable, VrfScope,
};
use floodwall_flowspec::{Nlri, Redirect, RouteTarget};

use super::unenforced::{StageResult, UnenforcedReason};
use super::vrfs::{Vrf, Vrfs};

/// The requirements that follow from a rule and the configuration, whatever the routes are.
#[derive(Default)]
pub struct Requirements {
    scopes: Vec<VrfScope>,
    redirect: Vec<RedirectTarget>,
    mirror: Vec<RedirectTarget>,
}

impl Requirements {
    /// Works out the requirements of a rule that carries `route_targets`.
    pub fn of(
        nlri: &Nlri,
        redirect: Option<&Redirect>,
        route_targets: &[RouteTarget],
        vrfs: &Vrfs,
    ) -> StageResult<Self> {
        let mut importers = Vec::new();
        if nlri.family().is_vpn() {
            let importing = vrfs.importing(route_targets);
            importers.extend(importing.filter(|vrf| vrf.scope.is_some()));
            if importers.is_empty() {
                return Err(UnenforcedReason::Filter(Unenforced::Vpn));
            }
        }
        let mut requirements = Self {
            scopes: importers.iter().filter_map(|vrf| vrf.scope).collect(),
            ..Self::default()
        };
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
            redirect: marks(&self.redirect).map_err(UnenforcedReason::Unroutable)?,
            mirror: marks(&self.mirror).map_err(UnenforcedReason::Unroutable)?,
            observed: false,
        })
    }
}

fn table_of(vrf: &Vrf) -> StageResult<RoutingTable> {
    (vrf.table.clone()).ok_or_else(|| UnenforcedReason::NoTable(vrf.name.clone()))
}
