//! What a rule needs of this host: the VRFs that it applies in, and the ways that it sends traffic.

use floodwall_dataplane::{
    Placement, RedirectTarget, RoutingTable, Unenforced, Unroutable, VrfScope,
};
use floodwall_flowspec::{Nlri, Redirect, RouteTarget};

use super::Obstacle;
use super::vrfs::{Vrf, Vrfs};

/// All that follows from a rule and the configuration alone.
#[derive(Default)]
pub struct Needs {
    scopes: Vec<VrfScope>,
    redirect: Vec<RedirectTarget>,
    mirror: Vec<RedirectTarget>,
}

impl Needs {
    /// For a rule that is tagged with the route targets `tags`.
    pub fn of(
        nlri: &Nlri,
        redirect: Option<&Redirect>,
        tags: &[RouteTarget],
        vrfs: &Vrfs,
    ) -> Result<Self, Obstacle> {
        let mut homes = Vec::new();
        if nlri.family().is_vpn() {
            homes.extend(vrfs.importing(tags).filter(|vrf| vrf.scope.is_some()));
            if homes.is_empty() {
                return Err(Obstacle::Filter(Unenforced::Vpn));
            }
        }
        let mut needs = Self {
            scopes: homes.iter().filter_map(|vrf| vrf.scope).collect(),
            ..Self::default()
        };
        match redirect {
            None => {}
            Some(Redirect::MissingNextHop) => return Err(Obstacle::NoNextHop),
            Some(&Redirect::Vrf(target)) => {
                let targets = [target];
                let vrf = vrfs.importing(&targets).next();
                let table = table_of(vrf.ok_or(Obstacle::NoSuchVrf(target))?)?;
                needs.redirect.push(RedirectTarget::Table(table));
            }
            Some(Redirect::Ip(targets)) => {
                let within = match homes[..] {
                    [] => RoutingTable::Main,
                    [vrf] => table_of(vrf)?,
                    _ => return Err(Obstacle::SeveralVrfs),
                };
                for target in targets {
                    let ways = match target.mirror {
                        true => &mut needs.mirror,
                        false => &mut needs.redirect,
                    };
                    let (address, within) = (target.address, within.clone());
                    ways.push(RedirectTarget::Address { address, within });
                }
            }
        }
        Ok(needs)
    }

    /// The ways whose marks its placement depends on.
    pub fn ways(&self) -> impl Iterator<Item = &RedirectTarget> {
        self.redirect.iter().chain(&self.mirror)
    }

    /// Redirects and mirrors each go by those of their ways that lead somewhere, and each needs one.
    pub fn placement(
        &self,
        mark: impl Fn(&RedirectTarget) -> Result<u32, Unroutable>,
    ) -> Result<Placement, Obstacle> {
        let marks = |ways: &[RedirectTarget]| {
            let open = Vec::from_iter(ways.iter().filter_map(|way| mark(way).ok()));
            match ways.first() {
                Some(first) if open.is_empty() => mark(first).map(|mark| vec![mark]),
                _ => Ok(open),
            }
        };
        Ok(Placement {
            vrfs: self.scopes.clone(),
            redirect: marks(&self.redirect).map_err(Obstacle::Unroutable)?,
            mirror: marks(&self.mirror).map_err(Obstacle::Unroutable)?,
            observed: false,
        })
    }
}

fn table_of(vrf: &Vrf) -> Result<RoutingTable, Obstacle> {
    (vrf.table.clone()).ok_or_else(|| Obstacle::NoTable(vrf.name.clone()))
}
