//! Stages rules again when the host changes, or when the filter may have room for them.

use std::time::Instant;

use floodwall_dataplane::NetlinkChanges;
use floodwall_flowspec::Nlri;
use floodwall_rib::RuleId;
use tracing::{info, warn};

use super::Enforcer;

/// Waiting rules are retried on this many ticks after a change, since freed space returns late.
const EAGER_TICKS: u64 = 3;
/// After that they are retried at this interval, in case the kernel has memory to spare again.
const RETRY_INTERVAL_TICKS: u64 = 10;

impl Enforcer {
    /// Called on each tick. Retrying at each change instead would make churn at a full index cost
    /// the square of the number of rules.
    pub(super) fn retry_if_due(&mut self) {
        self.quiet_ticks += 1;
        let ticks = self.quiet_ticks;
        if ticks <= EAGER_TICKS || ticks.is_multiple_of(RETRY_INTERVAL_TICKS) {
            self.retry();
        }
    }

    /// Updates the protected traffic, redirects and hooks after the host's routes or links changed.
    pub(super) fn sync_with_host(&mut self, changes: NetlinkChanges) {
        if changes.own_networks {
            self.refresh_addresses();
        }
        if let Some(networks) = self.redirects.new_own_networks.take() {
            self.watcher.set_own_networks(networks);
        }
        if changes.routes {
            let guarded = self.guard.sync_with_host(&mut self.filter);
            self.unapplied.routes |= self.log_failure(guarded);
            self.refresh_redirects();
        }
        if changes.links {
            let attached = self.filter.sync_interfaces();
            self.unapplied.links |= self.log_failure(attached);
            self.quiet_ticks = 0;
        }
    }

    pub(super) fn refresh_addresses(&mut self) {
        let updated = (self.redirects).refresh_addresses(&self.vrfs, &mut self.filter);
        self.unapplied.own_networks |= self.log_failure(updated);
    }

    pub(super) fn refresh_redirects(&mut self) {
        let affected = self.redirects.refresh();
        self.restage(affected);
    }

    pub(super) fn retry(&mut self) {
        self.retry_blackholes();
        self.redirects.clear_failure();
        let retryable = (self.waiting.iter()).filter(|(_, reason)| reason.is_temporary());
        self.restage(Vec::from_iter(retryable.map(|(nlri, _)| nlri.clone())));
    }

    /// Stages `rules` again, and logs each that becomes enforced or unenforced.
    pub(super) fn restage(&mut self, rules: impl IntoIterator<Item = Nlri>) {
        for nlri in rules {
            let was_enforced = !self.waiting.contains_key(&nlri);
            let staged = self.stage_tracked(&nlri);
            if staged.is_ok() != was_enforced
                && let Some(omissions) = self.log.admit(Instant::now())
            {
                let id = RuleId::of(&nlri);
                let is_observed = self.tracked.get(&nlri).is_some_and(|rule| rule.observed);
                match staged {
                    Ok(()) if is_observed => info!("rule {id} is now observed{omissions}"),
                    Ok(()) => info!("rule {id} is now enforced{omissions}"),
                    Err(reason) => warn!("rule {id} is now unenforced: {reason}{omissions}"),
                }
            }
        }
    }

    /// Logs an error and returns whether there was one. Such errors leave the filter intact.
    pub(super) fn log_failure(&mut self, outcome: Result<(), impl Into<anyhow::Error>>) -> bool {
        let Err(error) = outcome else {
            return false;
        };
        if let Some(omissions) = self.log.admit(Instant::now()) {
            warn!("{:#}; trying again{omissions}", error.into());
        }
        true
    }
}
