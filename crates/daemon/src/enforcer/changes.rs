//! Placing rules again when the host, the configuration or the room in the filter changes.

use std::time::Instant;

use floodwall_dataplane::{Error, NetlinkChanges};
use floodwall_flowspec::Nlri;
use floodwall_rib::RuleId;
use tracing::{info, warn};

use super::{Enforcer, Observers};
use crate::config::Config;

/// Rules that wait are tried for this many ticks after a change, as freed space comes back late.
const EAGER_TICKS: u64 = 3;
/// And after that once in this many, as the kernel may have memory to spare again.
const PATIENT_TICKS: u64 = 10;

impl Enforcer {
    /// Marks the passing of a second.
    ///
    /// Trying the rules that wait now, and not at each change, keeps churn at a full index from
    /// costing the square of the rules.
    pub fn tick(&mut self) {
        let unfollowed = std::mem::take(&mut self.unfollowed);
        self.follow(unfollowed);
        self.follow_ways();
        self.quiet_ticks += 1;
        if self.quiet_ticks <= EAGER_TICKS || self.quiet_ticks.is_multiple_of(PATIENT_TICKS) {
            self.retry();
        }
        self.steering.tick(&mut self.filter);
        for nlri in self.succession.take_expired(Instant::now()) {
            self.disinherit(&nlri);
        }
    }

    /// Takes up a configuration that asks no more than the filter's abilities.
    pub fn reconfigure(&mut self, config: &Config) -> Result<(), Error> {
        let guarded = self.guard.reconfigure(config, &mut self.filter);
        self.unfollowed.routes |= self.has_failed(guarded);
        let (vrfs, redeclared) = (
            self.vrfs.followed_by(config),
            self.abilities.redeclared_by(config),
        );
        if (&vrfs, redeclared) != (&self.vrfs, self.redeclared) {
            (self.vrfs, self.redeclared) = (vrfs, redeclared);
            self.follow_addresses();
            let all = Vec::from_iter(self.tracked.keys().cloned());
            for nlri in &all {
                let rule = &self.tracked[nlri];
                self.track(nlri, rule.actions.clone(), rule.observed, rule.tags.clone());
            }
            self.place_again(all);
        }
        // An interface that comes or moves must find its rules there.
        self.filter.commit()?;
        self.observers = Observers::of(config);
        let wanted = self.vrfs.interfaces(config);
        self.succession.want(&wanted);
        let attached = self.filter.set_interfaces(wanted);
        self.unfollowed.links |= self.has_failed(attached);
        self.retry();
        Ok(())
    }

    pub(super) fn follow(&mut self, changes: NetlinkChanges) {
        if changes.routes {
            let guarded = self.guard.follow(&mut self.filter);
            self.unfollowed.routes |= self.has_failed(guarded);
            self.follow_addresses();
            self.follow_ways();
        }
        if changes.links {
            let attached = self.filter.sync_interfaces();
            self.unfollowed.links |= self.has_failed(attached);
            self.quiet_ticks = 0;
        }
    }

    fn follow_addresses(&mut self) {
        let told = (self.steering).follow_addresses(&self.vrfs, &mut self.filter);
        self.unfollowed.routes |= self.has_failed(told);
    }

    fn follow_ways(&mut self) {
        let affected = self.steering.refresh();
        self.place_again(affected);
    }

    fn retry(&mut self) {
        self.steering.forget_failure();
        let hopeful = (self.waiting.iter()).filter(|(_, obstacle)| obstacle.is_worth_retrying());
        self.place_again(Vec::from_iter(hopeful.map(|(nlri, _)| nlri.clone())));
    }

    /// Logs each rule that comes to be enforced, or ceases to be.
    fn place_again(&mut self, rules: impl IntoIterator<Item = Nlri>) {
        for nlri in rules {
            let was_enforced = !self.waiting.contains_key(&nlri);
            let placed = self.place(&nlri);
            if placed.is_ok() != was_enforced
                && let Some(omissions) = self.log.admit(Instant::now())
            {
                let id = RuleId::of(&nlri);
                let is_observed = self.tracked.get(&nlri).is_some_and(|rule| rule.observed);
                match placed {
                    Ok(()) if is_observed => info!("rule {id} is now observed{omissions}"),
                    Ok(()) => info!("rule {id} is now enforced{omissions}"),
                    Err(obstacle) => warn!("rule {id} is now unenforced: {obstacle}{omissions}"),
                }
            }
        }
    }

    /// Logs a failure that leaves the filter as it was, and so is no cause to stop.
    fn has_failed(&mut self, outcome: Result<(), impl Into<anyhow::Error>>) -> bool {
        let Err(error) = outcome else {
            return false;
        };
        if let Some(omissions) = self.log.admit(Instant::now()) {
            warn!("{:#}; trying again{omissions}", error.into());
        }
        true
    }
}
