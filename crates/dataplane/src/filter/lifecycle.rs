//! Attaches the filter to its interfaces, and hands it over from one daemon to the next.

use std::time::{Duration, Instant};

use floodwall_classifier::VrfScope;
use floodwall_flowspec::{Nlri, RuleAttributes};

use super::Filter;
use crate::attach::{Hook, InterfaceConfig, InterfaceStatus, SteeringNeeds};
use crate::error::{Error, Result};
use crate::privsep::{Request, Response};
use crate::restart::journal::Author;

/// How often to look for the changes that the kernel does not announce.
const POLL_INTERVAL: Duration = Duration::from_secs(5);

/// What the filter has asked of the helper's hooks, and their last known state.
#[derive(Default)]
pub struct Attachment {
    /// `None` until the filter is attached.
    configs: Option<Vec<InterfaceConfig>>,
    statuses: Vec<InterfaceStatus>,
    steering: SteeringNeeds,
    last_poll: Option<Instant>,
}

impl Drop for Filter {
    fn drop(&mut self) {
        self.traffic.close();
        // A helper that has exited holds nothing to release.
        let _ = self.helper.execute(Request::Unlock);
    }
}

impl Filter {
    /// Attaches the filter, replacing an earlier daemon's with no gap. First commit and record the
    /// inherited rules, and set the steering that they need. The helper must hold the lock.
    ///
    /// An interface that is missing or cannot be filtered is an error, except in a takeover: then
    /// its status says what is wrong, so that the other interfaces stay filtered.
    pub fn attach(&mut self, configs: Vec<InterfaceConfig>) -> Result<()> {
        self.fit_program_to(&configs)?;
        let request = Request::AdoptHooks(configs.clone());
        let Response::HooksAdopted(is_pinned) = self.helper.request(request)? else {
            return Err(Error::UnexpectedReply);
        };
        self.attachment.configs = Some(configs);
        self.journal.publish(is_pinned);
        (self.helper).execute(Request::StartHooks(self.attachment.steering))?;
        self.fetch_statuses()
    }

    /// Gives `lock` to an in-process helper, and then calls [`attach`](Self::attach).
    #[cfg(feature = "testing")]
    pub fn attach_with_lock(
        &mut self,
        lock: crate::NamespaceLock,
        configs: Vec<InterfaceConfig>,
    ) -> Result<()> {
        (self.helper).with_local_service(|service| Ok(service.lock.replace(lock)))?;
        self.attach(configs)
    }

    /// Changes the interfaces of a filter that is attached.
    pub fn set_interfaces(&mut self, configs: Vec<InterfaceConfig>) -> Result<()> {
        if let Some(old) = &mut self.attachment.configs {
            *old = configs;
        }
        self.sync_interfaces()
    }

    /// Catches up with interfaces that appeared, disappeared or were renamed, and restores hooks
    /// that others removed. A failure on one interface goes in its status and is not an error.
    pub fn sync_interfaces(&mut self) -> Result<()> {
        let Some(configs) = self.attachment.configs.clone() else {
            return Ok(());
        };
        self.fit_program_to(&configs)?;
        let synced = (self.helper).execute(Request::SyncHooks(configs, self.attachment.steering));
        synced.and(self.fetch_statuses())
    }

    /// Call it once a second. While tc is in use, it now and then syncs the interfaces, since
    /// rtnetlink announces neither a new tcx program nor a change of a driver's queues.
    pub fn poll_interfaces(&mut self) -> Result<()> {
        let Attachment {
            statuses,
            steering,
            last_poll,
            ..
        } = &mut self.attachment;
        let uses_tc = steering.redirects
            || steering.mirrors
            || statuses.iter().any(|each| each.hook == Some(Hook::Tc));
        if !uses_tc || last_poll.is_some_and(|last| last.elapsed() < POLL_INTERVAL) {
            return Ok(());
        }
        *last_poll = Some(Instant::now());
        self.sync_interfaces()
    }

    /// Returns the status of each configured interface, once the filter is attached.
    pub fn interfaces(&self) -> &[InterfaceStatus] {
        &self.attachment.statuses
    }

    /// Sets whether rules redirect or mirror. Call it before the first such rule, and some time
    /// after the last. On error some interface cannot steer; the rest can, and a new call retries.
    pub fn set_steering(&mut self, redirects: bool, mirrors: bool) -> Result<()> {
        self.attachment.steering = SteeringNeeds { redirects, mirrors };
        self.sync_interfaces()?;
        if self.attachment.configs.is_some() && (redirects || mirrors) {
            self.helper.execute(Request::CheckSteering)?;
        }
        Ok(())
    }

    /// Sets how long the detector's rules keep working once the daemon has gone: at least a second,
    /// which is also the default, and no longer than the other rules.
    pub fn set_detector_hold(&mut self, hold: Duration) -> Result<()> {
        self.helper.execute(Request::SetDetectorHold(hold))
    }

    /// Records for the next daemon that a rule is enforced. `until` is when the rule expires: its
    /// own expiry, or the time that came with an inherited rule.
    pub fn record(
        &mut self,
        nlri: &Nlri,
        attributes: &RuleAttributes,
        author: Author,
        until: Option<Instant>,
    ) {
        self.journal.record(nlri, attributes, author, until);
    }

    /// Records for the next daemon that a rule is no longer enforced.
    pub fn record_removal(&mut self, nlri: &Nlri) {
        self.journal.record_removal(nlri);
    }

    /// Removes the filter's hooks and pins at once, where dropping it would leave it to linger.
    /// Before the filter is attached, this removes an earlier daemon's.
    pub fn detach(self) -> Result<()> {
        self.helper.execute(Request::Detach)
    }

    fn fetch_statuses(&mut self) -> Result<()> {
        let Response::Statuses(statuses) = self.helper.request(Request::Statuses)? else {
            return Err(Error::UnexpectedReply);
        };
        let is_sampled = |config: &InterfaceConfig| {
            config.scope == VrfScope::GLOBAL
                && (statuses.iter()).any(|it| it.name == config.name && it.hook.is_some())
        };
        let mut configs = self.attachment.configs.iter().flatten();
        self.traffic.set_has_interface(configs.any(is_sampled));
        self.attachment.statuses = statuses;
        Ok(())
    }
}
