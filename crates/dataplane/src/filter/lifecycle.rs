//! The filter's interfaces, and its life before and after the daemon's.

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
        // A warden that has gone holds nothing.
        let _ = self.helper.order(Request::Release);
    }
}

impl Filter {
    /// Puts the filter on its interfaces, in place of an earlier daemon's and with no gap; so commit
    /// and record the inherited rules first, and set the steering that they need.
    ///
    /// An interface that is missing or cannot be filtered is an error, unless an earlier filter is
    /// still working: then the others must not be given up for it, and its status says what is wrong.
    /// The warden must have the claim.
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

    /// [`attach`](Self::attach), for a filter whose warden is in this process and has no claim yet.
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

    /// Catches up with interfaces that came, went or were renamed, and puts back hooks that others
    /// removed. What fails on one interface is not an error, but in its status.
    pub fn follow_interfaces(&mut self) -> Result<(), Error> {
        let Some(wanted) = self.lifetime.wanted.clone() else {
            return Ok(());
        };
        self.allow_for_observers(wanted.iter().any(|each| each.observes))?;
        let arranged = (self.helper).order(Request::Arrange(wanted, self.lifetime.steering));
        arranged.and(self.lifetime.fetch_statuses())
    }

    /// How each wanted interface stands, once the filter is attached.
    pub fn interfaces(&self) -> &[InterfaceStatus] {
        &self.lifetime.statuses
    }

    /// Says whether rules redirect or mirror, before the first does and some time after the last.
    /// An error means that some interface cannot steer; the others can, and a new call tries again.
    pub fn set_steering(&mut self, redirects: bool, mirrors: bool) -> Result<(), Error> {
        self.lifetime.steering = Steering { redirects, mirrors };
        self.follow_interfaces()?;
        if self.lifetime.wanted.is_some() && (redirects || mirrors) {
            self.helper.order(Request::CheckSteering)?;
        }
        Ok(())
    }

    /// Notes for a successor that a rule is enforced. `until` is when it is due to go: an expiring
    /// rule's end, or the time that came with an inherited one.
    pub fn record(&mut self, nlri: &Nlri, attributes: &RuleAttributes, until: Option<Instant>) {
        self.lifetime.journal.record(nlri, attributes, until);
    }

    /// Notes for a successor that a rule is enforced no longer.
    pub fn forget(&mut self, nlri: &Nlri) {
        self.lifetime.journal.forget(nlri);
    }

    /// Removes the filter's hooks and pins at once, where dropping it would leave it to linger.
    /// Before it is attached, they are those of an earlier daemon.
    pub fn detach(self) -> Result<(), Error> {
        self.helper.order(Request::Detach)
    }
}
