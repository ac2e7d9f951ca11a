//! The configured VRFs, with the filter scope and the routing table of each.

use floodwall_dataplane::{InterfaceConfig, RoutingTable, VrfScope};
use floodwall_flowspec::RouteTarget;

use crate::config::Config;

/// Every `[[vrf]]`, lowest RD first.
#[derive(Default, PartialEq, Eq)]
pub struct Vrfs(Vec<Vrf>);

#[derive(PartialEq, Eq)]
pub struct Vrf {
    pub name: String,
    pub table: Option<RoutingTable>,
    /// The VRF's number in the filter; `None` if no interface is in the VRF.
    pub scope: Option<VrfScope>,
    import: Vec<RouteTarget>,
}

impl Vrfs {
    /// Returns the VRFs of `config`. An existing VRF keeps its scope, and a new VRF gets an unused
    /// one: during a reload, the rules get their new scopes before the interfaces do.
    pub fn reconfigured(&self, config: &Config) -> Self {
        let is_free = |scope: &VrfScope| self.0.iter().all(|vrf| vrf.scope != Some(*scope));
        let mut free = (0..).map_while(VrfScope::vrf).filter(is_free);
        let mut sorted = Vec::from_iter(&config.vrfs);
        sorted.sort_by_key(|vrf| vrf.route_distinguisher);
        let vrfs = sorted.into_iter().map(|vrf| {
            let has_interface =
                (config.interfaces.iter()).any(|each| each.vrf.as_ref() == Some(&vrf.name));
            let scope = || self.scope_of(&vrf.name).or_else(|| free.next());
            Vrf {
                name: vrf.name.clone(),
                table: vrf.routing_table(),
                scope: has_interface.then(scope).flatten(),
                import: vrf.import.clone(),
            }
        });
        Self(vrfs.collect())
    }

    /// The VRFs that import any of `targets`, lowest RD first.
    pub fn importing(&self, targets: &[RouteTarget]) -> impl Iterator<Item = &Vrf> {
        (self.0.iter()).filter(|vrf| targets.iter().any(|target| vrf.import.contains(target)))
    }

    /// Each scope that an interface can have, and the table that routes its traffic.
    pub fn tables(&self) -> impl Iterator<Item = (VrfScope, RoutingTable)> {
        let table = |vrf: &Vrf| vrf.table.clone().unwrap_or(RoutingTable::Main);
        let vrfs = (self.0.iter()).filter_map(move |vrf| Some((vrf.scope?, table(vrf))));
        vrfs.chain([(VrfScope::GLOBAL, RoutingTable::Main)])
    }

    /// The interfaces of `config`, each with the scope of its VRF, and the `member` number for its name.
    pub fn interfaces(
        &self,
        config: &Config,
        member: impl Fn(&str) -> u16,
    ) -> Vec<InterfaceConfig> {
        let wanted = config.interfaces.iter().filter_map(|interface| {
            Some(InterfaceConfig {
                name: interface.name.clone(),
                hook: interface.hook,
                observes: interface.observes,
                scope: self.scope_in(interface.vrf.as_deref())?,
                member: member(&interface.name),
            })
        });
        wanted.collect()
    }

    /// The scope of an interface that is in the VRF of this name, or in none.
    pub fn scope_in(&self, vrf: Option<&str>) -> Option<VrfScope> {
        vrf.map_or(Some(VrfScope::GLOBAL), |name| self.scope_of(name))
    }

    fn scope_of(&self, name: &str) -> Option<VrfScope> {
        self.0.iter().find(|vrf| vrf.name == name)?.scope
    }
}
