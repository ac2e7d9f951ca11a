//! The decision process (RFC 4271 9.1.2, RFC 4456 9), for rules and unicast routes alike.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr};

use floodwall_bgp::{Origin, PathAttributes};
use smallvec::SmallVec;

use crate::Neighbor;

const DEFAULT_LOCAL_PREF: u32 = 100;

/// A path that the procedure can rank.
pub(crate) trait Contender {
    /// Whether it may be chosen.
    fn is_eligible(&self) -> bool;
    fn sender(&self) -> Sender;
    fn metrics(&self) -> Metrics;
}

/// What the procedure needs to know of a path's neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sender {
    pub address: IpAddr,
    pub asn: u32,
    pub router_id: Ipv4Addr,
    pub internal: bool,
}

impl Sender {
    pub fn of(neighbor: &Neighbor) -> Self {
        Self {
            address: neighbor.address,
            asn: neighbor.asn,
            router_id: neighbor.router_id,
            internal: neighbor.internal,
        }
    }

    /// Returns the AS from which this neighbour's path entered ours; `None` means our own AS.
    pub fn neighboring_as(&self, metrics: &Metrics) -> Option<u32> {
        metrics.first_asn.or((!self.internal).then_some(self.asn))
    }
}

/// The parts of a path's attributes that the decision process compares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Metrics {
    pub first_asn: Option<u32>,
    pub originator_id: Option<Ipv4Addr>,
    local_pref: u32,
    med: u32,
    as_path_length: u16,
    cluster_list_length: u16,
    origin: Origin,
}

impl Metrics {
    pub fn of(attributes: &PathAttributes) -> Self {
        // No message has room for a longer list.
        let short = |length: usize| u16::try_from(length).unwrap_or(u16::MAX);
        Self {
            first_asn: attributes.as_path.first_asn(),
            originator_id: attributes.originator_id,
            local_pref: attributes.local_pref.unwrap_or(DEFAULT_LOCAL_PREF),
            med: attributes.med.unwrap_or(0),
            as_path_length: short(attributes.as_path.length()),
            cluster_list_length: short(attributes.cluster_list.len()),
            origin: attributes.origin,
        }
    }
}

/// A step of the decision process. None compares the cost of next hops: a rule has no next hop, and
/// we forward by no unicast route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Enforced beats observed. This step and `Local` apply only to rules.
    Enforced,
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
pub(crate) fn choose(paths: &[impl Contender], on_loss: impl FnMut(usize, Step)) -> Option<usize> {
    let left = (paths.iter().enumerate())
        .filter(|(_, path)| path.is_eligible())
        .map(|(index, path)| Runner {
            index,
            sender: path.sender(),
            metrics: path.metrics(),
        })
        .collect();
    let mut field = Field { left, on_loss };
    field.keep_lowest(Step::LocalPref, |path| Reverse(path.metrics.local_pref));
    field.keep_lowest(Step::AsPathLength, |path| path.metrics.as_path_length);
    field.keep_lowest(Step::Origin, |path| path.metrics.origin);
    field.keep_lowest_med_of_each_as();
    field.keep_lowest(Step::External, |path| path.sender.internal);
    field.keep_lowest(Step::RouterId, |path| {
        path.metrics.originator_id.unwrap_or(path.sender.router_id)
    });
    field.keep_lowest(Step::ClusterListLength, |path| {
        path.metrics.cluster_list_length
    });
    field.keep_lowest(Step::Address, |path| path.sender.address);
    field.left.first().map(|path| path.index)
}

struct Runner {
    index: usize,
    sender: Sender,
    metrics: Metrics,
}

/// The paths that no step has eliminated yet.
struct Field<OnLoss> {
    left: SmallVec<[Runner; 4]>,
    on_loss: OnLoss,
}

impl<OnLoss: FnMut(usize, Step)> Field<OnLoss> {
    fn keep_lowest<Key: Ord>(&mut self, step: Step, key: impl Fn(&Runner) -> Key) {
        if self.left.len() > 1 {
            let lowest = self.left.iter().map(&key).min();
            self.remove(step, |path| Some(key(path)) != lowest);
        }
    }

    fn keep_lowest_med_of_each_as(&mut self) {
        let bid = |path: &Runner| (path.sender.neighboring_as(&path.metrics), path.metrics.med);
        let mut lowest: SmallVec<[_; 4]> = self.left.iter().map(bid).collect();
        lowest.sort_unstable();
        lowest.dedup_by_key(|&mut (asn, _)| asn);
        self.remove(Step::Med, |path| lowest.binary_search(&bid(path)).is_err());
    }

    fn remove(&mut self, step: Step, loses: impl Fn(&Runner) -> bool) {
        self.left.retain(|path| {
            let lost = loses(path);
            if lost {
                (self.on_loss)(path.index, step);
            }
            !lost
        });
    }
}
