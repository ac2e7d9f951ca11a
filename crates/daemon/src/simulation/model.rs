//! Where each rule should end up, worked out from the design alone, with none of the RIB's code.
//!
//! Here a path only gets worse as it is passed on. So there is one stable outcome, and it is found
//! as shortest paths are: the best offer to any speaker that has not chosen yet is final.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use super::design::{Deed, Design, Export, IMPOSED_RATE, Id, Import, is_flow6};

/// What one speaker has of one rule.
#[derive(Debug, Default, PartialEq)]
pub struct Holding {
    /// Who gave it the best path, if not itself, and the rate that the filter has.
    pub enforced: Option<(Option<Id>, u32)>,
    /// The neighbours that it has a path from, usable or not.
    pub senders: BTreeSet<Id>,
}

#[derive(Clone)]
struct Route {
    deed: Deed,
    from: Option<Id>,
    as_path: Vec<u32>,
    originator: Option<Ipv4Addr>,
    clusters: Vec<Ipv4Addr>,
}

/// Whether both have each other configured.
pub fn has_session(Design(sites): &Design, one: Id, other: Id) -> bool {
    let knows =
        |own: Id, other| (sites[own].peerings.get(&other)).is_some_and(|it| it.is_configured);
    knows(one, other) && knows(other, one)
}

/// What each speaker has of the rule with this key.
pub fn holdings(design: &Design, key: usize) -> Vec<Holding> {
    let ids = || 0..design.0.len();
    let mut chosen = Vec::from_iter(design.0.iter().map(|site| {
        site.rules.get(&key).map(|&deed| Route {
            deed,
            from: None,
            as_path: Vec::new(),
            originator: None,
            clusters: Vec::new(),
        })
    }));
    let offer = |chosen: &[Option<Route>], from: Id, to| {
        export(design, key, chosen[from].as_ref()?, from, to)
    };
    loop {
        let undecided = ids().filter(|&to| chosen[to].is_none());
        let best = (undecided.flat_map(|to| ids().map(move |from| (from, to))))
            .filter_map(|(from, to)| Some((to, import(design, offer(&chosen, from, to)?, to)?)))
            .min_by_key(|(to, route)| rank(design, route, *to));
        let Some((to, route)) = best else { break };
        chosen[to] = Some(route);
    }
    Vec::from_iter(ids().map(|to| Holding {
        enforced: (chosen[to].as_ref()).map(|route| (route.from, route.deed.rate)),
        senders: (ids().filter(|&from| offer(&chosen, from, to).is_some())).collect(),
    }))
}

/// RFC 4271 9.1.2.2 and RFC 4456 9. The lowest is best.
fn rank(Design(sites): &Design, route: &Route, at: Id) -> impl Ord + use<> {
    let from = route.from.unwrap();
    (
        route.as_path.len(),
        sites[from].asn == sites[at].asn,
        route.originator.unwrap_or(sites[from].router_id),
        route.clusters.len(),
        from,
    )
}

fn export(design: &Design, key: usize, route: &Route, own: Id, to: Id) -> Option<Route> {
    if !has_session(design, own, to) || route.from == Some(to) {
        return None;
    }
    let (Design(sites), mut sent) = (design, route.clone());
    let (site, peering) = (&sites[own], &sites[own].peerings[&to]);
    let has_family = !is_flow6(key) || peering.has_flow6 && sites[to].peerings[&own].has_flow6;
    let mut goes = has_family && !(peering.export == Export::Untagged && route.deed.tagged);
    if sites[to].asn != site.asn {
        goes &= !route.deed.no_export;
        goes &= route.from.is_none() || peering.export != Export::Default;
        sent.as_path.insert(0, site.asn);
        (sent.originator, sent.clusters) = (None, Vec::new());
    } else if let Some(from) = route.from.filter(|&from| sites[from].asn == site.asn) {
        goes &= peering.is_client || site.peerings[&from].is_client;
        sent.originator.get_or_insert(sites[from].router_id);
        sent.clusters.push(site.router_id);
    }
    sent.from = Some(own);
    goes.then_some(sent)
}

fn import(Design(sites): &Design, mut route: Route, own: Id) -> Option<Route> {
    let site = &sites[own];
    let has_looped = route.as_path.contains(&site.asn)
        || route.originator == Some(site.router_id)
        || route.clusters.contains(&site.router_id);
    let is_taken = match site.peerings[&route.from?].import {
        Import::All => true,
        Import::Untagged => !route.deed.tagged,
        Import::Validated => route.as_path.is_empty(),
        Import::Limit => {
            route.deed.rate = IMPOSED_RATE;
            true
        }
    };
    (is_taken && !has_looped).then_some(route)
}
