//! What redirects and mirrors need of the kernel: routes, the tc hook, and our own addresses.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use floodwall_dataplane::{Error, Filter, Placement, RedirectClient, RedirectTarget, Unroutable};
use floodwall_flowspec::{IpVersion, Nlri};
use foldhash::{HashMap, HashSet};
use tracing::warn;

use super::Obstacle;
use super::needs::Needs;
use super::vrfs::Vrfs;

/// The hooks stay for this long after the last rule that needs them, in case it comes back.
const IDLE_TICKS: u8 = 3;

/// The ways that rules depend on, and the hooks that lead packets into them.
pub struct Steering {
    pub routes: RedirectClient,
    dependents: HashMap<(IpVersion, RedirectTarget), HashSet<Nlri>>,
    /// How many rules in the filter redirect, and how many mirror.
    users: [usize; 2],
    /// What the filter was last asked for, and what it is known to do on every interface.
    asked: Uses,
    ready: Uses,
    /// Kept until the next retry, so that a thousand rules do not each ask the kernel in vain.
    failure: Option<Arc<str>>,
    knows_own_networks: bool,
    idle_ticks: u8,
}

/// Whether there are redirects, and whether mirrors.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Uses([bool; 2]);

impl Uses {
    pub fn of(placement: &Placement) -> Self {
        Self([&placement.redirect, &placement.mirror].map(|marks| !marks.is_empty()))
    }

    fn union(self, other: Self) -> Self {
        Self([0, 1].map(|kind| self.0[kind] || other.0[kind]))
    }
}

impl Steering {
    pub fn new(routes: RedirectClient) -> Self {
        Self {
            routes,
            dependents: HashMap::default(),
            users: [0; 2],
            asked: Uses::default(),
            ready: Uses::default(),
            failure: None,
            knows_own_networks: false,
            idle_ticks: 0,
        }
    }

    /// Holds the ways that a rule now needs, and lets go of those that it no longer does.
    pub fn depend(&mut self, nlri: &Nlri, old: Option<&Needs>, new: Option<&Needs>) {
        let version = nlri.family().version();
        let wanted = || new.into_iter().flat_map(Needs::ways);
        for way in wanted() {
            let rules = self.dependents.entry((version, way.clone())).or_default();
            if rules.is_empty() {
                self.routes.acquire(version, way);
            }
            rules.insert(nlri.clone());
        }
        for way in old.into_iter().flat_map(Needs::ways) {
            if wanted().all(|kept| kept != way)
                && let Entry::Occupied(mut rules) = self.dependents.entry((version, way.clone()))
                && rules.get_mut().remove(nlri)
                && rules.get().is_empty()
            {
                rules.remove();
                self.routes.release(version, way);
            }
        }
    }

    /// The packet mark that leads into a way that is held.
    pub fn mark(&self, version: IpVersion, way: &RedirectTarget) -> Result<u32, Unroutable> {
        self.routes.mark(version, way)
    }

    /// Looks at the routes again, and gives the rules whose ways have changed.
    pub fn refresh(&mut self) -> HashSet<Nlri> {
        let changed = self.routes.refresh();
        let rules = changed.iter().filter_map(|way| self.dependents.get(way));
        rules.flatten().cloned().collect()
    }

    /// Notes that a rule in the filter has gone from using one thing to another.
    pub fn recount(&mut self, old: Uses, new: Uses) {
        for (kind, users) in self.users.iter_mut().enumerate() {
            *users = *users + usize::from(new.0[kind]) - usize::from(old.0[kind]);
        }
    }

    /// Makes the kernel ready for a rule that is about to go in.
    pub fn prepare(
        &mut self,
        uses: Uses,
        vrfs: &Vrfs,
        filter: &mut Filter,
    ) -> Result<(), Obstacle> {
        let is_ready = self.knows_own_networks && self.ready.union(uses) == self.ready;
        if is_ready || uses == Uses::default() {
            return Ok(());
        }
        if self.failure.is_none() {
            let done = (self.tell_own_networks(vrfs, filter))
                .and_then(|()| self.ask_for(self.asked.union(uses), filter));
            self.failure = done.err().map(|error| error.to_string().into());
        }
        (self.failure.clone()).map_or(Ok(()), |cause| Err(Obstacle::CannotSteer(cause)))
    }

    /// Lets the next rule ask the kernel for what it refused before.
    pub fn forget_failure(&mut self) {
        self.failure = None;
    }

    /// Call it when this host's addresses, or the VRFs, may have changed.
    pub fn follow_addresses(&mut self, vrfs: &Vrfs, filter: &mut Filter) -> Result<(), Error> {
        if self.asked == Uses::default() {
            self.knows_own_networks = false;
            return Ok(());
        }
        self.tell_own_networks(vrfs, filter)
    }

    /// Takes away the hooks that no rule has needed for some time.
    pub fn tick(&mut self, filter: &mut Filter) {
        let used = Uses(self.users.map(|count| count > 0));
        if used == self.asked || self.failure.is_some() {
            self.idle_ticks = 0;
        } else if self.idle_ticks < IDLE_TICKS {
            self.idle_ticks += 1;
        } else if let Err(error) = self.ask_for(used, filter) {
            warn!("{error}");
        }
    }

    fn ask_for(&mut self, uses: Uses, filter: &mut Filter) -> Result<(), Error> {
        (self.asked, self.idle_ticks) = (uses, 0);
        self.ready = Uses([0, 1].map(|kind| self.ready.0[kind] && uses.0[kind]));
        let Uses([redirects, mirrors]) = uses;
        filter.set_steering(redirects, mirrors)?;
        self.ready = uses;
        Ok(())
    }

    fn tell_own_networks(&mut self, vrfs: &Vrfs, filter: &mut Filter) -> Result<(), Error> {
        filter.find_own_networks(vrfs.tables())?;
        self.knows_own_networks = true;
        Ok(())
    }
}
