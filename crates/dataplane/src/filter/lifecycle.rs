//! Attaches the filter to its interfaces, and hands it over from one daemon to the next.

use std::time::Instant;

use floodwall_flowspec::{Nlri, RuleAttributes};

use super::Filter;
use super::journal_writer::Journal;
use crate::attach::{InterfaceConfig, InterfaceStatus, Steering};
use crate::error::Error;
use crate::privsep::{PrivilegedHelper, Reply, Request};

pub struct Lifetime {
    helper: PrivilegedHelper,
    /// `None` until the filter is attached.
    wanted: Option<Vec<InterfaceConfig>>,
    statuses: Vec<InterfaceStatus>,
    steering: Steering,
    journal: Journal,
}

impl Lifetime {
    pub fn new(helper: PrivilegedHelper) -> Self {
        Self {
            journal: Journal::new(helper.clone()),
            helper,
            wanted: None,
            statuses: Vec::new(),
            steering: Steering::default(),
        }
    }

    fn fetch_statuses(&mut self) -> Result<(), Error> {
        let Reply::Statuses(statuses) = self.helper.ask(Request::Statuses)? else {
            return Err(Error::WardenConfused);
        };
        self.statuses = statuses;
        Ok(())
    }
}

impl Drop for Lifetime {
    fn drop(&mut self) {
        // A helper that has exited holds nothing to release.
        let _ = self.helper.order(Request::Release);
    }
}

impl Filter {
    /// Attaches the filter, replacing an earlier daemon's with no gap. First commit and journal the
    /// inherited rules, and set the steering that they need. The helper must hold the lock.
    ///
    /// An interface that is missing or cannot be filtered is an error, except in a takeover: then
    /// its status says what is wrong, so that the other interfaces stay filtered.
    pub fn attach(&mut self, wanted: Vec<InterfaceConfig>) -> Result<(), Error> {
        self.allow_for_observers(wanted.iter().any(|each| each.observes))?;
        let Reply::InCharge(is_pinned) = self.helper.ask(Request::TakeCharge(wanted.clone()))?
        else {
            return Err(Error::WardenConfused);
        };
        self.lifetime.wanted = Some(wanted);
        self.lifetime.journal.publish(is_pinned);
        self.helper.order(Request::Start(self.lifetime.steering))?;
        self.lifetime.fetch_statuses()
    }

    /// Gives `lock` to an in-process helper, and then calls [`attach`](Self::attach).
    #[cfg(feature = "testing")]
    pub fn attach_all(
        &mut self,
        claim: crate::restart::Claim,
        wanted: Vec<InterfaceConfig>,
    ) -> Result<(), Error> {
        self.helper.with_local_service(|service| {
            service.claim = Some(claim);
            Ok(())
        })?;
        self.attach(wanted)
    }

    /// Changes the interfaces of a filter that is attached.
    pub fn set_interfaces(&mut self, wanted: Vec<InterfaceConfig>) -> Result<(), Error> {
        if let Some(old) = &mut self.lifetime.wanted {
            *old = wanted;
        }
        self.follow_interfaces()
    }

    /// Catches up with interfaces that appeared, disappeared or were renamed, and restores hooks
    /// that others removed. A failure on one interface goes in its status and is not an error.
    pub fn follow_interfaces(&mut self) -> Result<(), Error> {
        let Some(wanted) = self.lifetime.wanted.clone() else {
            return Ok(());
        };
        self.allow_for_observers(wanted.iter().any(|each| each.observes))?;
        let arranged = (self.helper).order(Request::Arrange(wanted, self.lifetime.steering));
        arranged.and(self.lifetime.fetch_statuses())
    }

    /// Returns the status of each configured interface, once the filter is attached.
    pub fn interfaces(&self) -> &[InterfaceStatus] {
        &self.lifetime.statuses
    }

    /// Sets whether rules redirect or mirror. Call it before the first such rule, and some time
    /// after the last. On error some interface cannot steer; the rest can, and a new call retries.
    pub fn set_steering(&mut self, redirects: bool, mirrors: bool) -> Result<(), Error> {
        self.lifetime.steering = Steering { redirects, mirrors };
        self.follow_interfaces()?;
        if self.lifetime.wanted.is_some() && (redirects || mirrors) {
            self.helper.order(Request::CheckSteering)?;
        }
        Ok(())
    }

    /// Records for the next daemon that a rule is enforced. `until` is when the rule expires: its
    /// own expiry, or the time that came with an inherited rule.
    pub fn record(&mut self, nlri: &Nlri, attributes: &RuleAttributes, until: Option<Instant>) {
        self.lifetime.journal.record(nlri, attributes, until);
    }

    /// Records for the next daemon that a rule is no longer enforced.
    pub fn forget(&mut self, nlri: &Nlri) {
        self.lifetime.journal.forget(nlri);
    }

    /// Removes the filter's hooks and pins at once, where dropping it would leave it to linger.
    /// Before the filter is attached, this removes an earlier daemon's.
    pub fn detach(self) -> Result<(), Error> {
        self.helper.order(Request::Detach)
    }
}
