//! The RIB itself: adds and removes paths, validates them, and keeps each rule's best path.

mod customers;
mod delivery;
mod eligibility;
mod explain;
mod export;
mod local;
mod queries;
mod reload;
mod scan;
mod sessions;
mod updates;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;

use floodwall_bgp::Destination;
use floodwall_flowspec::Nlri;
use foldhash::HashMap;

use crate::isolation::{Contribution, CustomerRules, DetectorLimits, LimitContribution};
use crate::path::{Tier, select_best};
use crate::peer::PeerState;
use crate::reject_reason::RejectReason;
use crate::rule_store::{RuleIndex, RuleStore, StoredRule};
use crate::{
    Blackholes, ChangeSink, Path, PathChange, RibChange, RibSettings, UnicastRib, validation,
};
pub use customers::CustomerPreview;
pub use delivery::Delivery;
pub use local::{LocalRule, OriginateError};
pub use queries::{ExportStatus, NeighborRuleCounts, StateCounts};
pub use scan::RuleRef;

/// Every rule that is announced to us or by us, with its paths and the best of them.
///
/// After changing it, call [`revalidate`](Self::revalidate) and then [`export`](Self::export).
///
/// A clone behaves exactly as the original would, so a reload can be tried on one.
#[derive(Clone)]
pub struct Rib {
    settings: RibSettings,
    peers: Vec<PeerState>,
    peer_by_address: HashMap<IpAddr, usize>,
    rules: RuleStore,
    unicast: UnicastRib,
    blackholes: Blackholes,
    /// How many rules have a best path of each tier. The table's limit applies to these numbers.
    best_count: [usize; Tier::ALL.len()],
    state_counts: StateCounts,
    /// For each tier, the rules with a path that is refused because of that limit.
    over_limit: [BTreeSet<RuleIndex>; Tier::ALL.len()],
    /// `None` while no customer is configured.
    customers: Option<CustomerRules>,
    /// `None` while no detector may add rules.
    detector: Option<DetectorLimits>,
    /// Rules to check again at the next `revalidate`.
    recheck: Vec<RuleIndex>,
    /// When our End-of-RIB stops waiting for the awaited peers.
    deferral_ends: Option<Instant>,
    /// Whether local rules from before a restart may be missing.
    has_lost_rules: bool,
}

impl Rib {
    /// Creates an empty RIB.
    pub fn new(settings: RibSettings) -> Self {
        let mut rib = Self {
            unicast: UnicastRib::new(settings.asn, settings.router_id),
            blackholes: Blackholes::default(),
            settings: settings.clone(),
            peers: Vec::new(),
            peer_by_address: HashMap::default(),
            rules: RuleStore::default(),
            best_count: Default::default(),
            state_counts: StateCounts::default(),
            over_limit: Default::default(),
            customers: None,
            detector: None,
            recheck: Vec::new(),
            deferral_ends: None,
            has_lost_rules: false,
        };
        rib.reconfigure(settings, &mut |_: RibChange<'_>| {});
        rib
    }

    /// Returns the blackholes.
    pub fn blackholes(&self) -> &Blackholes {
        &self.blackholes
    }

    /// Returns the settings that are in force.
    pub fn settings(&self) -> &RibSettings {
        &self.settings
    }

    /// Returns the blackholes, to add or remove local ones, or to take their changes.
    pub fn blackholes_mut(&mut self) -> &mut Blackholes {
        &mut self.blackholes
    }

    /// Revalidates the rules whose unicast routes changed, and admits rules that now have room.
    pub fn revalidate(&mut self, emit: &mut dyn ChangeSink) {
        let mut recheck = self.unicast.take_affected();
        recheck.append(&mut self.recheck);
        for rule in recheck {
            self.reevaluate(rule, emit);
        }
        self.admit_waiting(emit);
        while self.recheck_customers(emit) {
            self.admit_waiting(emit);
        }
        for rule in (self.detector.as_mut()).map_or(Vec::new(), DetectorLimits::take_replaced) {
            self.reevaluate(rule, emit);
        }
        // The detector's limits come last, as they give way to all others and displace none.
        for rule in (self.detector.as_mut()).map_or(Vec::new(), DetectorLimits::take_affected) {
            self.reevaluate(rule, emit);
        }
    }

    /// Removes the path from `peer`, or the local path. Returns whether there was one.
    fn withdraw(
        &mut self,
        rule: RuleIndex,
        peer: Option<usize>,
        emit: &mut dyn ChangeSink,
    ) -> bool {
        let Some(position) = self.rules[rule].position(peer) else {
            return false;
        };
        self.edit_paths(rule, emit, |rib, _, emit| {
            let path = rib.rules[rule].paths.swap_remove(position);
            rib.update_watches(rule, &path, UnicastRib::unwatch);
            rib.remove_from_counts(rule, &path);
            rib.report_received(rule, &path, PathChange::Withdrawn, emit);
        });
        true
    }

    fn reevaluate(&mut self, rule: RuleIndex, emit: &mut dyn ChangeSink) {
        let count = self.rules.get(rule).map_or(0, |stored| stored.paths.len());
        if count == 0 {
            return;
        }
        self.edit_paths(rule, emit, |rib, old_tier, emit| {
            for position in 0..count {
                let old = rib.rules[rule].paths[position].clone();
                rib.remove_from_counts(rule, &old);
                let mut path = old.clone();
                rib.evaluate(rule, &mut path, old.is_eligible(), old_tier);
                rib.add_to_counts(rule, &path, Some(&old), emit);
                rib.rules[rule].paths[position] = path;
            }
        });
    }

    /// Applies `change` to a rule's paths, reruns the decision process, and updates the filter and
    /// the Adj-RIBs-Out. `change` is given the tier of the rule's best path, if it had one.
    fn edit_paths(
        &mut self,
        rule: RuleIndex,
        emit: &mut dyn ChangeSink,
        change: impl FnOnce(&mut Self, Option<Tier>, &mut dyn ChangeSink),
    ) {
        let before = self.rules[rule].best().cloned();
        let old_tier = before.as_ref().map(Path::tier);
        (self.state_counts).adjust(&self.rules[rule], |count| *count -= 1);
        let contribution = (self.customers.is_some()).then(|| Contribution::of(&self.rules[rule]));
        let for_limits =
            (self.detector.is_some()).then(|| LimitContribution::of(&self.rules[rule]));
        change(self, old_tier, emit);
        let stored = &mut self.rules[rule];
        // Because of MEDs, even the loss of a backup path can change which path is best.
        if stored.paths.len() > 1
            && let Some(best) = select_best(&stored.paths, |_, _| {})
        {
            stored.paths.swap(0, best);
        }
        self.state_counts.adjust(stored, |count| *count += 1);
        if let Some((customers, old)) = self.customers.as_mut().zip(contribution) {
            customers.update(rule, old, stored);
        }
        if let Some((detector, old)) = self.detector.as_mut().zip(for_limits) {
            detector.update(rule, old, stored);
        }
        let after = stored.best();
        let new_tier = after.map(Path::tier);
        for tier in Tier::ALL {
            let count = &mut self.best_count[tier as usize];
            *count += usize::from(new_tier == Some(tier));
            *count -= usize::from(old_tier == Some(tier));
            let over_limit = &mut self.over_limit[tier as usize];
            let waits = |path: &Path| {
                path.rejection == Some(RejectReason::TableLimit) && path.tier() == tier
            };
            if stored.paths.iter().any(waits) {
                over_limit.insert(rule);
                self.recheck
                    .extend((new_tier >= Some(tier)).then_some(rule));
            } else if !over_limit.is_empty() {
                over_limit.remove(&rule);
            }
        }
        let unchanged = match (&before, after) {
            (Some(before), Some(after)) => before.is_equivalent(after),
            (before, after) => before.is_none() && after.is_none(),
        };
        if !unchanged {
            report_to_filter(stored, before.as_ref(), emit);
            for session in self.peers.iter_mut().flat_map(|peer| &mut peer.session) {
                session.adj_rib_out.mark_changed(rule, stored);
            }
        }
        self.rules.release(rule);
    }

    /// Stores a newly imported path, replacing the earlier one from the same source.
    fn add_path(&mut self, nlri: Nlri, path: Path, emit: &mut dyn ChangeSink) {
        let rule = self.rules.find_or_add(nlri);
        let position = self.rules[rule].position(path.peer());
        self.edit_paths(rule, emit, |rib, old_tier, emit| {
            rib.store_at(rule, position, path, old_tier, emit)
        });
    }

    /// Evaluates a path and stores it, in place of the one at `position` if that is given.
    fn store_at(
        &mut self,
        rule: RuleIndex,
        position: Option<usize>,
        mut path: Path,
        old_tier: Option<Tier>,
        emit: &mut dyn ChangeSink,
    ) {
        let old = position.map(|position| self.rules[rule].paths[position].clone());
        self.update_watches(rule, &path, UnicastRib::watch);
        if let Some(old) = &old {
            self.update_watches(rule, old, UnicastRib::unwatch);
            self.remove_from_counts(rule, old);
        }
        let was_eligible = old.as_ref().is_some_and(Path::is_eligible);
        self.evaluate(rule, &mut path, was_eligible, old_tier);
        self.add_to_counts(rule, &path, old.as_ref(), emit);
        match position {
            Some(position) => self.rules[rule].paths[position] = path,
            None => self.rules[rule].paths.push(path),
        }
    }

    /// Watches or unwatches the unicast routes that a path's validation depends on.
    fn update_watches(
        &mut self,
        rule: RuleIndex,
        path: &Path,
        how: fn(&mut UnicastRib, Destination, u32),
    ) {
        if !path.rejection.is_some_and(RejectReason::is_permanent) {
            for destination in validation::dependencies(&self.rules[rule].nlri, &path.data) {
                how(&mut self.unicast, destination, rule);
            }
        }
    }

    /// Adds an evaluated path to its neighbour's counts, and reports how it differs from `old`.
    fn add_to_counts(
        &mut self,
        rule: RuleIndex,
        path: &Path,
        old: Option<&Path>,
        emit: &mut dyn ChangeSink,
    ) {
        if let Some(peer) = path.peer().map(|peer| &mut self.peers[peer]) {
            peer.path_count += 1;
            peer.octets += path.octets(&self.rules[rule].nlri);
            peer.eligible += usize::from(path.is_eligible());
            if path.rejection == Some(RejectReason::NeighborLimit) {
                peer.over_limit.insert(rule);
            }
        }
        let reasons = |path: &Path| (path.rejection, path.relay_only);
        if reasons(path) != (None, None) && old.map(reasons) != Some(reasons(path)) {
            let nlri = &self.rules[rule].nlri;
            let status = &|| self.unusable_status(nlri, path);
            emit(RibChange::Unusable { nlri, path, status });
            return;
        }
        let change = match old {
            None => PathChange::Added,
            Some(old) if reasons(old) != reasons(path) => PathChange::Accepted,
            Some(old) if old.attributes().rule != path.attributes().rule => PathChange::Replaced,
            Some(_) => return,
        };
        self.report_received(rule, path, change, emit);
    }

    fn report_received(
        &self,
        rule: RuleIndex,
        path: &Path,
        change: PathChange,
        emit: &mut dyn ChangeSink,
    ) {
        if path.peer().is_some() {
            let nlri = &self.rules[rule].nlri;
            emit(RibChange::Received { nlri, path, change });
        }
    }

    fn remove_from_counts(&mut self, rule: RuleIndex, path: &Path) {
        if let Some(peer) = path.peer().map(|peer| &mut self.peers[peer]) {
            peer.path_count -= 1;
            peer.octets -= path.octets(&self.rules[rule].nlri);
            peer.eligible -= usize::from(path.is_eligible());
            if path.rejection == Some(RejectReason::NeighborLimit) {
                peer.over_limit.remove(&rule);
            }
        }
    }
}

fn report_to_filter(stored: &StoredRule, before: Option<&Path>, emit: &mut dyn ChangeSink) {
    let nlri = &stored.nlri;
    match stored.enforceable() {
        Some((path, actions)) => emit(RibChange::Enforce {
            nlri,
            path,
            actions,
        }),
        None if before.is_some_and(|path| path.enforceable().is_some()) => {
            emit(RibChange::Remove(nlri))
        }
        None => {}
    }
}
