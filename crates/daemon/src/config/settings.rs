//! Derives the settings of each part of the daemon from the configuration.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use floodwall_analysis::check::Checker;
use floodwall_bgp::NeighborConfig;
use floodwall_dataplane::{AllowedResources, FilterSettings, HelperConfig, RouteSettings};
use floodwall_flowspec::{ComponentSet, DeclaredComponent};
use floodwall_rib as rib;
use floodwall_syntax::Vocabulary;

use super::{Config, Vrf};
use crate::model::SessionSettings;

impl Config {
    /// Returns the RIB's settings. Neighbours that name the same policy share it.
    pub fn rib_settings(&self) -> rib::RibSettings {
        let policy = |name: &Option<String>| name.as_ref().map(|name| self.policies[name].clone());
        let customers = BTreeMap::from_iter(
            (self.customers.iter()).map(|each| (&each.name, Arc::new(each.settings()))),
        );
        let neighbors = self.neighbors.iter().map(|neighbor| rib::NeighborSettings {
            address: neighbor.address,
            customer: (neighbor.customer.as_ref()).map(|name| customers[name].clone()),
            groups: neighbor.groups.clone(),
            observed: neighbor.observed,
            blackhole: neighbor.blackhole.clone(),
            reflector_client: neighbor.reflector_client,
            validation: neighbor.validation,
            enforce_first_as: neighbor.enforce_first_as,
            import: policy(&neighbor.import),
            export: policy(&neighbor.export),
            max_rules: neighbor.max_rules,
            max_rules_out: neighbor.max_rules_out,
            max_routes: neighbor.max_routes,
            accepts: neighbor.accepts,
            cautious: super::cautious::incompatibilities(&neighbor.cautious),
            pick_on_conflict: neighbor.pick_on_conflict,
            relay_unknown: neighbor.relay_unknown,
            relay_unmatchable: neighbor.relay_unmatchable,
            redirect_origin_check: neighbor.redirect_origin_check,
        });
        let vrfs = self.vrfs.iter().map(|vrf| rib::Vrf {
            name: vrf.name.clone(),
            route_distinguisher: vrf.route_distinguisher,
            import: vrf.import.clone(),
        });
        rib::RibSettings {
            asn: self.asn,
            router_id: self.router_id,
            allow_broad: self.guard.allow_broad,
            max_rules: self.limits.rules,
            vrfs: vrfs.collect(),
            blackhole_prefixes: self.blackhole.prefixes.clone(),
            own_addresses: (self
                .listen
                .iter()
                .flatten()
                .map(|it| it.ip().to_canonical()))
            .chain(self.neighbors.iter().filter_map(|it| it.local_address))
            .collect(),
            interface_groups: self.interface_groups(),
            neighbors: neighbors.collect(),
            customers: customers.into_values().collect(),
            has_detector: !self.detect.is_empty(),
            declared: self.vocabulary().declared.clone(),
        }
    }

    /// Returns the settings of each BGP session.
    pub fn sessions(&self) -> Vec<SessionSettings> {
        let sessions = self.neighbors.iter().map(|neighbor| SessionSettings {
            address: SocketAddr::new(neighbor.address, neighbor.port),
            local_address: neighbor.local_address,
            password: neighbor.password.clone(),
            ttl_security: neighbor.ttl_security,
            session: NeighborConfig {
                hold_time: neighbor.hold_time,
                passive: neighbor.passive,
                extensions: self.experimental.extensions(),
                relay_unknown: neighbor.relay_unknown,
                reset_on_malformed: neighbor.reset_on_malformed,
                restart_time: neighbor.graceful_restart,
                keeps_forwarding: self.kept_forwarding,
                ..NeighborConfig::new(self.asn, self.router_id, neighbor.asn, neighbor.families)
            },
        });
        sessions.collect()
    }

    /// Returns the privileged helper's settings, which no reload changes.
    pub fn helper_config(&self) -> HelperConfig {
        HelperConfig {
            settings: FilterSettings {
                pass_opaque: self.filter.pass_opaque,
                declared: self.vocabulary().declared,
                has_vrfs: self.interfaces.iter().any(|each| each.vrf.is_some()),
                has_observers: self.interfaces.iter().any(|each| each.observes),
                has_groups: self.interfaces.iter().any(|each| !each.groups.is_empty()),
                samples_traffic: self.samples_traffic(),
                samples_per_second: self.filter.max_samples,
                mark_mask: self.filter.mark_mask,
                reserved_rules: self.filter.reserve_rules,
            },
            linger: self.filter.linger,
            routes: self.route_settings(),
        }
    }

    /// Returns the interfaces and routing tables that the privileged helper may touch.
    pub fn allowed_resources(&self) -> AllowedResources {
        let interfaces = self.interfaces.iter().map(|each| each.name.clone());
        AllowedResources {
            interfaces: interfaces.collect(),
            tables: self.vrfs.iter().filter_map(Vrf::routing_table).collect(),
        }
    }

    /// Returns the neighbours whose End-of-RIB is awaited after a start, and the longest wait.
    pub fn awaited_after_restart(&self) -> Option<(Vec<IpAddr>, Duration)> {
        let (awaited, times): (_, Vec<_>) = (self.neighbors.iter())
            .filter_map(|neighbor| Some((neighbor.address, neighbor.graceful_restart?)))
            .unzip();
        let seconds = times.into_iter().max()?;
        Some((awaited, Duration::from_secs(seconds.into())))
    }

    /// Returns the marks, tables and policy rules that redirects may use.
    pub fn route_settings(&self) -> RouteSettings {
        RouteSettings {
            mark_mask: self.filter.mark_mask,
            first_table: self.filter.first_table,
            priority: self.filter.rule_priority,
        }
    }

    /// Returns the types in `declared` that this configuration lacks or declares differently.
    pub fn redefined_types(&self, declared: &[DeclaredComponent]) -> ComponentSet {
        let declaration =
            |each: &DeclaredComponent| (each.code, each.anchor, each.offset, each.size);
        let kept = Vec::from_iter(self.vocabulary().declared.iter().map(declaration));
        let lost = (declared.iter()).filter(|each| !kept.contains(&declaration(each)));
        lost.map(|each| each.code).collect()
    }

    /// Returns a checker that knows the declared components, the VRFs and the interfaces' groups.
    pub fn checker(&self) -> Checker {
        Checker {
            declared: self.vocabulary().declared,
            vrfs: self.vrfs.iter().map(|vrf| vrf.import.clone()).collect(),
            interfaces: Vec::from_iter(self.interfaces.iter().map(|it| it.groups_in(self.asn))),
            ..Checker::default()
        }
    }

    /// Returns the declared components, for reading and printing rules.
    pub fn vocabulary(&self) -> Vocabulary {
        self.experimental.vocabulary()
    }
}
