//! Computes where each rule should end up from the topology alone, with none of the RIB's code.
//!
//! In these topologies a path only gets worse as it is passed on. So there is one stable outcome,
//! found as in Dijkstra's algorithm: the best offer to any undecided speaker is final.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use super::topology::{Export, IMPOSED_RATE, Id, Import, RuleSpec, Topology, is_flow6};

/// The state of one rule at one speaker.
#[derive(Debug, Default, PartialEq)]
pub struct RuleState {
    /// The source of the best path (`None` if it is local), and the rate limit in the filter.
    pub enforced: Option<(Option<Id>, u32)>,
    /// The neighbours that sent a path, usable or not.
    pub senders: BTreeSet<Id>,
}

#[derive(Clone, Default)]
struct Route {
    spec: RuleSpec,
    from: Option<Id>,
    as_path: Vec<u32>,
    originator: Option<Ipv4Addr>,
    clusters: Vec<Ipv4Addr>,
}

/// Whether each of the two speakers has the other configured as a neighbour.
pub fn has_session(Topology(speakers): &Topology, one: Id, other: Id) -> bool {
    let has_neighbor =
        |own: Id, other| (speakers[own].peerings.get(&other)).is_some_and(|it| it.is_configured);
    has_neighbor(one, other) && has_neighbor(other, one)
}

/// The expected state, at each speaker, of the rule with this key.
pub fn rule_states(topology: &Topology, key: usize) -> Vec<RuleState> {
    let ids = || 0..topology.0.len();
    let mut selected = Vec::from_iter(topology.0.iter().map(|speaker| {
        speaker.rules.get(&key).map(|&spec| Route {
            spec,
            ..Route::default()
        })
    }));
    let offer = |selected: &[Option<Route>], from: Id, to| {
        export(topology, key, selected[from].as_ref()?, from, to)
    };
    loop {
        let undecided = ids().filter(|&to| selected[to].is_none());
        let best = (undecided.flat_map(|to| ids().map(move |from| (from, to))))
            .filter_map(|(from, to)| Some((to, import(topology, offer(&selected, from, to)?, to)?)))
            .min_by_key(|(to, route)| rank(topology, route, *to));
        let Some((to, route)) = best else { break };
        selected[to] = Some(route);
    }
    Vec::from_iter(ids().map(|to| RuleState {
        enforced: (selected[to].as_ref()).map(|route| (route.from, route.spec.rate)),
        senders: (ids().filter(|&from| offer(&selected, from, to).is_some())).collect(),
    }))
}

/// The sort key of best-path selection (RFC 4271 9.1.2.2, RFC 4456 9). The lowest is best.
fn rank(Topology(speakers): &Topology, route: &Route, at: Id) -> impl Ord + use<> {
    let from = route.from.unwrap();
    (
        route.as_path.len(),
        speakers[from].asn == speakers[at].asn,
        route.originator.unwrap_or(speakers[from].router_id),
        route.clusters.len(),
        from,
    )
}

fn export(topology: &Topology, key: usize, route: &Route, own: Id, to: Id) -> Option<Route> {
    if !has_session(topology, own, to) || route.from == Some(to) {
        return None;
    }
    let (Topology(speakers), mut sent) = (topology, route.clone());
    let (speaker, peering) = (&speakers[own], &speakers[own].peerings[&to]);
    let has_family = !is_flow6(key) || peering.has_flow6 && speakers[to].peerings[&own].has_flow6;
    let mut is_sent = has_family && !(peering.export == Export::Untagged && route.spec.tagged);
    if speakers[to].asn != speaker.asn {
        is_sent &= !route.spec.no_export;
        is_sent &= route.from.is_none() || peering.export != Export::Default;
        sent.as_path.insert(0, speaker.asn);
        (sent.originator, sent.clusters) = (None, Vec::new());
    } else if let Some(from) = route.from.filter(|&from| speakers[from].asn == speaker.asn) {
        is_sent &= peering.is_client || speaker.peerings[&from].is_client;
        sent.originator.get_or_insert(speakers[from].router_id);
        sent.clusters.push(speaker.router_id);
    }
    sent.from = Some(own);
    is_sent.then_some(sent)
}

fn import(Topology(speakers): &Topology, mut route: Route, own: Id) -> Option<Route> {
    let speaker = &speakers[own];
    let has_looped = route.as_path.contains(&speaker.asn)
        || route.originator == Some(speaker.router_id)
        || route.clusters.contains(&speaker.router_id);
    let is_accepted = match speaker.peerings[&route.from?].import {
        Import::All => true,
        Import::Untagged => !route.spec.tagged,
        Import::Validated => route.as_path.is_empty(),
        Import::Limit => {
            route.spec.rate = IMPOSED_RATE;
            true
        }
    };
    (is_accepted && !has_looped).then_some(route)
}
