//! Gives the RIB the stored blackholes, passes its changes to the filter and the log, and reports.

use std::net::IpAddr;
use std::sync::Arc;

use floodwall_dataplane::Counter;
use floodwall_flowspec::Prefix;
use floodwall_rib::policy::PrefixSet;
use floodwall_rib::{
    BlackholeDelivery, BlackholeHold, BlackholeHolder, BlackholeRefusal, blackhole_candidates,
};

use super::{Engine, EngineHandle};
use crate::enforcer::{FilterBackend, UnenforcedReason};
use crate::model::{BlackholeKey, StoredBlackhole};

/// How many blackholes the engine copies before it goes on to other work.
const BATCH: usize = 512;

/// A copy of everything that the engine knows about one prefix's blackhole.
pub struct BlackholeInfo {
    pub prefix: Prefix,
    /// Each hold, with what is stored for it if it is not a neighbour's.
    pub holds: Vec<(BlackholeHold, Option<StoredBlackhole>)>,
    /// Why the filter does not drop the prefix, although it is in effect.
    pub unenforced: Option<UnenforcedReason>,
    /// Whether every interface observes: it counts matches, but passes every packet.
    pub only_observed: bool,
    pub counter: Counter,
    pub deliveries: Vec<(IpAddr, BlackholeDelivery)>,
}

impl BlackholeInfo {
    /// Whether any hold on the prefix is accepted.
    pub fn is_in_effect(&self) -> bool {
        self.holds.iter().any(|(hold, _)| hold.is_accepted())
    }
}

impl EngineHandle {
    /// Says why the RIB would refuse a blackhole, if it would.
    pub async fn check_blackhole(
        &self,
        new: &StoredBlackhole,
    ) -> Option<Result<(), BlackholeRefusal>> {
        let (prefix, hold) = (new.prefix, hold_for(new));
        self.call(move |engine| engine.rib.blackholes().check(prefix, &hold))
            .await
    }

    /// Reports on a blackhole as it would be with the hold `new`, which has passed the check.
    pub async fn predict_blackhole(&self, new: StoredBlackhole) -> Option<BlackholeInfo> {
        self.call(move |engine| {
            let (prefix, table) = (new.prefix, engine.rib.blackholes());
            let mut holds = table.holds(prefix).to_vec();
            holds.retain(|it| it.holder != new.holder);
            holds.push(hold_for(&new));
            holds.sort_by(|one, other| one.holder.cmp(&other.holder));
            let deliveries = table.predict_deliveries(prefix, &holds).collect();
            let mut info = engine.info_with(prefix, &holds, deliveries);
            let mut holds = info.holds.iter_mut();
            if let Some((_, stored)) = holds.find(|(hold, _)| hold.holder == new.holder) {
                *stored = Some(new);
            }
            info
        })
        .await
    }

    /// Removes and then adds stored blackholes. Returns once the kernel has the result.
    pub async fn change_blackholes(
        &self,
        removed: Vec<BlackholeKey>,
        added: Vec<StoredBlackhole>,
    ) -> Option<()> {
        self.try_call(move |engine| {
            for key in removed {
                engine.rib.blackholes_mut().remove(key.0, &key.1);
                engine.stored_blackholes.remove(&key);
                // The RIB reports no change for a hold that had expired at the start, or is refused.
                if let Some(enforcer) = &mut engine.enforcer
                    && key.1 != BlackholeHolder::DETECTOR
                {
                    enforcer.remove_blackhole_if_inherited(key.0);
                }
            }
            engine.add_blackholes(added);
            engine.flush()
        })
        .await
    }

    /// Reports on the blackholes that cover all of `prefix`, the longest first.
    pub async fn blackholes_over(&self, prefix: Prefix) -> Option<Vec<BlackholeInfo>> {
        self.call(move |engine| {
            let covering = blackhole_candidates(prefix.address());
            let covering = covering.filter(|outer| outer.length() <= prefix.length());
            covering
                .filter_map(|it| engine.blackhole_info(it))
                .collect()
        })
        .await
    }

    /// Reports on the blackholes within `scope`, in order of address.
    pub async fn blackholes_within(&self, scope: PrefixSet) -> Option<Vec<BlackholeInfo>> {
        let (scope, mut all) = (Arc::new(scope), Vec::<BlackholeInfo>::new());
        loop {
            let (scope, after) = (scope.clone(), all.last().map(|last| last.prefix));
            let batch = self.call(move |engine| {
                let table = engine.rib.blackholes();
                let prefixes = scope.iter().flat_map(|outer| table.within(outer, after));
                Vec::from_iter(
                    prefixes
                        .take(BATCH)
                        .filter_map(|it| engine.blackhole_info(it)),
                )
            });
            let batch = batch.await?;
            let is_last = batch.len() < BATCH;
            all.extend(batch);
            if is_last {
                return Some(all);
            }
        }
    }

    /// The blackholes that drop packets here, or would with a filter: all, or those for `address`.
    pub async fn dropping_blackholes(&self, address: Option<IpAddr>) -> Option<Vec<Prefix>> {
        self.call(move |Engine { rib, enforcer, .. }| {
            let (table, enforcer) = (rib.blackholes(), enforcer.as_ref());
            let mut prefixes = match address {
                Some(address) => Vec::from_iter(blackhole_candidates(address)),
                None => table.prefixes().collect(),
            };
            prefixes.retain(|&prefix| {
                table.is_in_effect(prefix)
                    && enforcer.is_none_or(|it| it.why_blackhole_unenforced(prefix).is_none())
            });
            let inherited = enforcer.iter().flat_map(|it| it.inherited_blackholes());
            prefixes.extend(inherited.filter(|it| address.is_none_or(|one| it.contains(one))));
            prefixes
        })
        .await
    }
}

impl Engine {
    fn blackhole_info(&self, prefix: Prefix) -> Option<BlackholeInfo> {
        let table = self.rib.blackholes();
        let holds = Some(table.holds(prefix)).filter(|all| !all.is_empty())?;
        Some(self.info_with(prefix, holds, table.deliveries(prefix).collect()))
    }

    fn info_with(
        &self,
        prefix: Prefix,
        holds: &[BlackholeHold],
        deliveries: Vec<(IpAddr, BlackholeDelivery)>,
    ) -> BlackholeInfo {
        let enforcer = self.enforcer.as_ref();
        let holds = Vec::from_iter(holds.iter().map(|hold| {
            let stored = self.stored_blackholes.get(&(prefix, hold.holder.clone()));
            (hold.clone(), stored.cloned())
        }));
        BlackholeInfo {
            prefix,
            holds,
            unenforced: enforcer.and_then(|it| it.why_blackhole_unenforced(prefix)),
            only_observed: enforcer.is_some_and(|it| it.only_observes),
            counter: (enforcer.and_then(|it| it.filter().blackhole_counter(prefix)))
                .unwrap_or_default(),
            deliveries,
        }
    }
}

impl<F: FilterBackend> Engine<F> {
    pub(super) fn add_blackholes(&mut self, blackholes: Vec<StoredBlackhole>) {
        for stored in blackholes {
            (self.rib.blackholes_mut()).insert(stored.prefix, hold_for(&stored));
            self.stored_blackholes.insert(stored.key(), stored);
        }
    }

    /// Stages the RIB's changes to blackholes in the filter, and logs them.
    pub(super) fn apply_blackhole_changes(&mut self) {
        let changes = self.rib.blackholes_mut().take_changes();
        if let Some(enforcer) = &mut self.enforcer {
            for (prefix, is_wanted) in changes.in_effect {
                let is_detectors = self.rib.blackholes().is_only_detectors(prefix);
                enforcer.set_blackhole(prefix, is_wanted, is_detectors);
            }
        }
        for (prefix, holder, event) in changes.events {
            self.log.blackhole(prefix, &holder, event);
        }
    }
}

pub(super) fn hold_for(stored: &StoredBlackhole) -> BlackholeHold {
    BlackholeHold::local(stored.holder.clone(), stored.next_hop, stored.forced)
}
