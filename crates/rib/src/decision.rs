//! The decision process (RFC 4271 9.1.2, RFC 4456 9), for rules and unicast routes alike.

use std::cmp::Reverse;
use std::net::Ipv4Addr;

use floodwall_bgp::{Origin, PathAttributes};
use smallvec::SmallVec;

use crate::NeighborInfo;

/// An eligible path, as the decision process sees it.
pub(crate) struct Candidate {
    /// The path's position in the caller's list.
    pub index: usize,
    pub neighbor: NeighborInfo,
    pub attributes: DecisionAttributes,
}

/// The parts of a path's attributes that the decision process compares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct DecisionAttributes {
    pub first_asn: Option<u32>,
    pub originator_id: Option<Ipv4Addr>,
    local_pref: u32,
    med: u32,
    pub as_path_length: u16,
    cluster_list_length: u16,
    origin: Origin,
}

impl DecisionAttributes {
    pub fn of(attributes: &PathAttributes) -> Self {
        // No message has room for a longer list.
        let short = |length: usize| u16::try_from(length).unwrap_or(u16::MAX);
        Self {
            first_asn: attributes.as_path.first_asn(),
            originator_id: attributes.originator_id,
            local_pref: (attributes.local_pref).unwrap_or(PathAttributes::DEFAULT_LOCAL_PREF),
            med: attributes.med.unwrap_or(0),
            as_path_length: short(attributes.as_path.length()),
            cluster_list_length: short(attributes.cluster_list.len()),
            origin: attributes.origin,
        }
    }

    /// Returns the AS from which a path from `neighbor` entered ours; `None` means our own AS.
    pub fn neighboring_as(&self, neighbor: &NeighborInfo) -> Option<u32> {
        (self.first_asn).or((!neighbor.internal).then_some(neighbor.asn))
    }
}

/// A step of the decision process. No step compares the cost of next hops: a rule has no next hop,
/// and we forward by no unicast route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DecisionStep {
    /// Enforced beats observed (count-only). This step and the next three apply only to rules.
    Enforced,
    /// A customer's path loses to anyone else's.
    Customer,
    /// The detector's path loses to anyone else's, except that its drop beats a customer's path.
    Detector,
    Local,
    LocalPref,
    AsPathLength,
    Origin,
    Med,
    External,
    RouterId,
    ClusterListLength,
    Address,
}

/// Returns the best candidate's index, and calls `on_loss` with the step where each other lost.
///
/// MEDs compare only within one neighbouring AS, so "better than" is not transitive. Each step
/// therefore looks at all the remaining paths, so that their order cannot matter.
pub(crate) fn select_best(
    candidates: impl Iterator<Item = Candidate>,
    on_loss: impl FnMut(usize, DecisionStep),
) -> Option<usize> {
    use DecisionStep::*;
    let paths = candidates.collect();
    let mut left = Remaining { paths, on_loss };
    left.keep_lowest(LocalPref, |path| Reverse(path.attributes.local_pref));
    left.keep_lowest(AsPathLength, |path| path.attributes.as_path_length);
    left.keep_lowest(Origin, |path| path.attributes.origin);
    left.keep_lowest_med_of_each_as();
    left.keep_lowest(External, |path| path.neighbor.internal);
    left.keep_lowest(RouterId, |path| {
        (path.attributes.originator_id).unwrap_or(path.neighbor.router_id)
    });
    left.keep_lowest(ClusterListLength, |path| {
        path.attributes.cluster_list_length
    });
    left.keep_lowest(Address, |path| path.neighbor.address);
    left.paths.first().map(|path| path.index)
}

/// The paths that no step has eliminated yet.
struct Remaining<OnLoss> {
    paths: SmallVec<[Candidate; 4]>,
    on_loss: OnLoss,
}

impl<OnLoss: FnMut(usize, DecisionStep)> Remaining<OnLoss> {
    fn keep_lowest<Key: Ord>(&mut self, step: DecisionStep, key: impl Fn(&Candidate) -> Key) {
        if self.paths.len() > 1 {
            let lowest = self.paths.iter().map(&key).min();
            self.remove(step, |path| Some(key(path)) != lowest);
        }
    }

    fn keep_lowest_med_of_each_as(&mut self) {
        let key = |path: &Candidate| {
            let neighboring_as = path.attributes.neighboring_as(&path.neighbor);
            (neighboring_as, path.attributes.med)
        };
        let mut lowest: SmallVec<[_; 4]> = self.paths.iter().map(key).collect();
        lowest.sort_unstable();
        lowest.dedup_by_key(|&mut (asn, _)| asn);
        let loses = |path: &Candidate| lowest.binary_search(&key(path)).is_err();
        self.remove(DecisionStep::Med, loses);
    }

    fn remove(&mut self, step: DecisionStep, loses: impl Fn(&Candidate) -> bool) {
        self.paths.retain(|path| {
            let lost = loses(path);
            if lost {
                (self.on_loss)(path.index, step);
            }
            !lost
        });
    }
}
