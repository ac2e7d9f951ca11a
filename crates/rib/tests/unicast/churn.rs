//! Tests that the tables agree with the model under random changes, and report the right watches.

use std::collections::BTreeSet;

use fastrand::Rng;
use floodwall_bgp::{AddressFamily, FamilySet, Origin};
use floodwall_flowspec::IpVersion;

use crate::model::{self, Model, Outcome};
use crate::*;

/// The parameters of a random run.
#[derive(Clone, Copy)]
struct Shape {
    /// How many address bits vary. They are spread over the whole address.
    depth: u8,
    /// How many IP versions (up to 2) are used; `vpns` is the same for no VPN and two VPNs.
    versions: usize,
    vpns: usize,
    update_size: usize,
    watches: usize,
    /// One step in this many is a session event.
    calm: u32,
}

struct Run {
    rng: Rng,
    shape: Shape,
    unicast: Unicast,
    model: Model,
    watches: Vec<(Destination, u32, Option<Outcome>)>,
    /// The tokens whose lookup result has changed since they were last taken.
    changed: BTreeSet<u32>,
    /// Whether at most one change has happened since then.
    exact: bool,
}

impl Run {
    fn new(seed: u64, shape: Shape) -> Self {
        let neighbors = [A, A2, B, INSIDE, INSIDE2].map(|neighbor| (neighbor, true));
        Self {
            rng: Rng::with_seed(seed),
            shape,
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
        let version = self.pick(&[IpVersion::V4, IpVersion::V6][..self.shape.versions]);
        let (depth, width) = (self.shape.depth, version.width());
        let stride = width / depth;
        let bits = (0..depth).fold(0, |bits, level| {
            let ones = Prefix::mask_of(level * stride, (level + 1) * stride);
            bits | self.pick(&[0, ones])
        });
        let level = self.rng.u8(..=depth).max(self.rng.u8(..=depth));
        let vpn = self.pick(&[None, Some(0), Some(0xff)][..self.shape.vpns]);
        Destination {
            route_distinguisher: vpn.map(|octet| RouteDistinguisher([octet; 8])),
            prefix: Prefix::from_bits(version, bits, 0, level * stride).unwrap(),
        }
    }

    fn attributes(&mut self, from: &Neighbor) -> PathAttributes {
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
        let size = self.rng.usize(1..=self.shape.update_size);
        let mut announced: Vec<_> = (0..size).map(|_| self.destination()).collect();
        let withdrawn = announced.split_off(self.rng.usize(..=size));
        let routes = Routes {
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
                self.unicast.sweep(address, families);
                self.model.remove(from, families, true);
            }
            _ => {
                (neighbor.router_id, *enforce) = (host(self.rng.u8(2..8)), self.rng.bool());
                self.unicast.open(neighbor, *enforce);
            }
        }
    }

    fn change_a_watch(&mut self) {
        if self.watches.len() == self.shape.watches {
            let index = self.rng.usize(..self.watches.len());
            let (destination, token, _) = self.watches.swap_remove(index);
            self.unicast.unwatch(destination, token);
            self.changed.remove(&token);
        }
        let (destination, token) = (self.destination(), self.rng.u32(..));
        self.unicast.watch(destination, token);
        let outcome = self.model.outcome(&destination);
        self.watches.push((destination, token, outcome));
    }

    fn step(&mut self) {
        let from = self.rng.usize(..self.model.neighbors.len());
        self.change_a_watch();
        match self.rng.u32(..self.shape.calm) {
            0 => self.session_event(from),
            _ => self.update(from),
        }
        let address = self.model.neighbors[from].0.address;
        assert_eq!(self.unicast.route_count(address), self.model.count(from));
        for (destination, token, known) in &mut self.watches {
            let outcome = self.model.outcome(destination);
            if std::mem::replace(known, outcome) != outcome {
                self.changed.insert(*token);
            }
            agree(&self.unicast, *destination, outcome);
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

fn agree(unicast: &Unicast, destination: Destination, outcome: Option<Outcome>) {
    let rightful = outcome.map_or(claim(&A, &[65001]), |outcome| outcome.claim);
    let misnamed = Claim {
        first_asn: Some(65002),
        ..rightful
    };
    for claim in [rightful, misnamed, claim(&B, &[65002])] {
        let verdict = unicast.judge(destination, claim);
        assert_eq!(verdict, model::judge(outcome, claim), "{destination}");
    }
    let prefix = destination.prefix;
    if destination.route_distinguisher.is_none() && prefix.length() == prefix.version().width() {
        let origin = outcome.map(|outcome| (outcome.prefix, outcome.origin_asn));
        assert_eq!(unicast.origin_of(prefix.address()), origin);
    }
}

fn churn(runs: u64, steps: usize, shape: Shape) {
    let first = floodwall_testkit::seed();
    for seed in first..first + runs {
        println!("seed {seed}");
        let mut run = Run::new(seed, shape);
        (0..shape.watches).for_each(|_| run.change_a_watch());
        (0..steps).for_each(|_| run.step());
    }
}

const CROWDED: Shape = Shape {
    depth: 4,
    versions: 1,
    vpns: 1,
    update_size: 1,
    watches: 10,
    calm: 8,
};

#[test]
fn single_changes_among_few_prefixes() {
    churn(12, 400, CROWDED);
}

#[test]
fn every_family_at_once() {
    let shape = Shape {
        versions: 2,
        vpns: 3,
        update_size: 4,
        watches: 30,
        ..CROWDED
    };
    churn(3, 400, shape);
}

#[test]
fn tables_and_watches_of_many_nodes() {
    let shape = Shape {
        depth: 8,
        update_size: 12,
        watches: 90,
        calm: 25,
        ..CROWDED
    };
    churn(1, 300, shape);
}
