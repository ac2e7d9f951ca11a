//! Tests that the tables agree with the model under random changes, and report the right watches.

use std::collections::BTreeSet;

use fastrand::Rng;
use floodwall_bgp::{AddressFamily, FamilySet, Origin};
use floodwall_flowspec::IpVersion;

use crate::model::{self, Lookup, Model};
use crate::*;

/// The parameters of a random run.
#[derive(Clone, Copy)]
struct RunParams {
    /// How many address bits vary. They are spread over the whole address.
    depth: u8,
    /// How many IP versions (up to 2) are used; `vpns` is the same for no VPN and two VPNs.
    versions: usize,
    vpns: usize,
    update_size: usize,
    watches: usize,
    /// One step in this many is a session event.
    event_period: u32,
}

struct Run {
    rng: Rng,
    params: RunParams,
    unicast: UnicastRib,
    model: Model,
    watches: Vec<(Destination, u32, Option<Lookup>)>,
    /// The tokens whose lookup result has changed since they were last taken.
    changed: BTreeSet<u32>,
    /// Whether at most one change has happened since then.
    exact: bool,
}

impl Run {
    fn new(seed: u64, params: RunParams) -> Self {
        let neighbors = [A, A2, B, INSIDE, INSIDE2].map(|neighbor| (neighbor, true));
        Self {
            rng: Rng::with_seed(seed),
            params,
            unicast: tables(),
            model: Model::new(neighbors.into()),
            watches: Vec::new(),
            changed: BTreeSet::new(),
            exact: true,
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn destination(&mut self) -> Destination {
        let version = self.pick(&[IpVersion::V4, IpVersion::V6][..self.params.versions]);
        let (depth, width) = (self.params.depth, version.width());
        let stride = width / depth;
        let bits = (0..depth).fold(0, |bits, level| {
            let ones = Prefix::mask_of(level * stride, (level + 1) * stride);
            bits | self.pick(&[0, ones])
        });
        let level = self.rng.u8(..=depth).max(self.rng.u8(..=depth));
        let vpn = self.pick(&[None, Some(0), Some(0xff)][..self.params.vpns]);
        Destination {
            route_distinguisher: vpn.map(|octet| RouteDistinguisher([octet; 8])),
            prefix: Prefix::from_bits(version, bits, 0, level * stride).unwrap(),
        }
    }

    fn attributes(&mut self, from: &NeighborInfo) -> PathAttributes {
        let own = if from.internal { 65001 } else { from.asn };
        let first = self.pick(&[own, own, own, own, 65002, 65003]);
        let last = self.pick(&[64998, 64999, 64999, OUR_AS]);
        let mut attributes = path(&[first, last][..self.pick(&[0, 1, 1, 1, 2, 2, 2])]);
        attributes.origin = self.pick(&[Origin::Igp, Origin::Igp, Origin::Egp]);
        attributes.med = self.pick(&[None, Some(1), Some(2)]);
        if from.internal {
            attributes.local_pref = self.pick(&[None, Some(100), Some(99), Some(101)]);
            let mut id = || self.rng.bool().then(|| host(self.rng.u8(1..8)));
            attributes.originator_id = id();
            attributes.cluster_list.extend(id());
        }
        match self.rng.u8(..12) {
            0 => ending_in_set(attributes),
            _ => attributes,
        }
    }

    fn update(&mut self, from: usize) {
        let neighbor = self.model.neighbors[from].0;
        let size = self.rng.usize(1..=self.params.update_size);
        let mut announced: Vec<_> = (0..size).map(|_| self.destination()).collect();
        let withdrawn = announced.split_off(self.rng.usize(..=size));
        let routes = UnicastUpdate {
            attributes: (!announced.is_empty()).then(|| Arc::new(self.attributes(&neighbor))),
            announced,
            withdrawn,
        };
        self.unicast.update(neighbor.address, &routes);
        self.model.update(from, &routes);
        self.exact &= size == 1;
    }

    fn session_event(&mut self, from: usize) {
        let all = AddressFamily::ALL.into_iter();
        let families: FamilySet = all.filter(|_| self.rng.u8(..4) > 0).collect();
        let (neighbor, enforce) = &mut self.model.neighbors[from];
        let address = neighbor.address;
        match self.rng.u8(..6) {
            0 => {
                self.unicast.remove(address, families);
                self.model.remove(from, families, false);
            }
            1 | 2 => {
                self.unicast.mark_stale(address, families);
                self.model.mark_stale(from, families);
            }
            3 | 4 => {
                self.unicast.remove_stale(address, families);
                self.model.remove(from, families, true);
            }
            _ => {
                (neighbor.router_id, *enforce) = (host(self.rng.u8(2..8)), self.rng.bool());
                self.unicast.set_neighbor(neighbor, *enforce, None);
            }
        }
    }

    fn change_a_watch(&mut self) {
        if self.watches.len() == self.params.watches {
            let index = self.rng.usize(..self.watches.len());
            let (destination, token, _) = self.watches.swap_remove(index);
            self.unicast.unwatch(destination, token);
            self.changed.remove(&token);
        }
        let (destination, token) = (self.destination(), self.rng.u32(..));
        self.unicast.watch(destination, token);
        let lookup = self.model.lookup(&destination);
        self.watches.push((destination, token, lookup));
    }

    fn step(&mut self) {
        let from = self.rng.usize(..self.model.neighbors.len());
        self.change_a_watch();
        match self.rng.u32(..self.params.event_period) {
            0 => self.session_event(from),
            _ => self.update(from),
        }
        let address = self.model.neighbors[from].0.address;
        assert_eq!(self.unicast.route_count(address), self.model.count(from));
        for (destination, token, known) in &mut self.watches {
            let lookup = self.model.lookup(destination);
            if std::mem::replace(known, lookup) != lookup {
                self.changed.insert(*token);
            }
            agree(&self.unicast, *destination, lookup);
        }
        if self.rng.u8(..4) == 0 {
            self.exact = false;
            return;
        }
        let named = BTreeSet::from_iter(self.unicast.take_affected());
        let changed = std::mem::take(&mut self.changed);
        assert!(named.is_superset(&changed), "a changed watch was not named");
        assert!(!self.exact || named == changed, "too many were named");
        self.exact = true;
    }
}

fn agree(unicast: &UnicastRib, destination: Destination, lookup: Option<Lookup>) {
    let valid = lookup.map_or(rule_origin(&A, &[65001]), |lookup| lookup.origin);
    let wrong_as = RuleOrigin {
        first_asn: Some(65002),
        ..valid
    };
    for origin in [valid, wrong_as, rule_origin(&B, &[65002])] {
        let result = unicast.validate(destination, origin);
        assert_eq!(result, model::validate(lookup, origin), "{destination}");
    }
    let prefix = destination.prefix;
    if destination.route_distinguisher.is_none() && prefix.length() == prefix.version().width() {
        let origin = lookup.map(|lookup| (lookup.prefix, lookup.origin_asn));
        assert_eq!(unicast.origin_of(prefix.address()), origin);
    }
}

fn churn(runs: u64, steps: usize, params: RunParams) {
    let first = floodwall_testkit::seed();
    for seed in first..first + runs {
        println!("seed {seed}");
        let mut run = Run::new(seed, params);
        (0..params.watches).for_each(|_| run.change_a_watch());
        (0..steps).for_each(|_| run.step());
    }
}

const CROWDED: RunParams = RunParams {
    depth: 4,
    versions: 1,
    vpns: 1,
    update_size: 1,
    watches: 10,
    event_period: 8,
};

#[test]
fn single_changes_among_few_prefixes() {
    churn(12, 400, CROWDED);
}

#[test]
fn every_family_at_once() {
    let params = RunParams {
        versions: 2,
        vpns: 3,
        update_size: 4,
        watches: 30,
        ..CROWDED
    };
    churn(3, 400, params);
}

#[test]
fn tables_and_watches_of_many_nodes() {
    let params = RunParams {
        depth: 8,
        update_size: 12,
        watches: 90,
        event_period: 25,
        ..CROWDED
    };
    churn(1, 300, params);
}
