//! Sets up the routes, the tc hook and the list of own addresses that redirects and mirrors need.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use floodwall_dataplane::{Error, Filter, Placement, RedirectClient, RedirectTarget};
use floodwall_flowspec::{IpVersion, Nlri};
use foldhash::{HashMap, HashSet};
use tracing::warn;

use super::requirements::Requirements;
use super::unenforced::{StageResult, UnenforcedReason};
use super::vrfs::Vrfs;

/// The hooks stay for this long after the last rule that needs them, in case it comes back.
const IDLE_TICKS: u8 = 3;

/// The redirect targets that rules depend on, and the hooks that send packets to them.
pub struct Redirects {
    pub routes: RedirectClient,
    /// The rules that need each target.
    dependents: HashMap<(IpVersion, RedirectTarget), HashSet<Nlri>>,
    /// How many rules in the filter redirect, and how many mirror.
    rule_counts: [usize; 2],
    /// The hooks that were last requested, and those known to be on every interface.
    requested: Hooks,
    ready: Hooks,
    /// The last setup error. It is kept until the next retry, so that not every rule repeats it.
    failure: Option<Arc<str>>,
    knows_own_networks: bool,
    /// This host's own networks, from when they are loaded until the watcher is told of them.
    pub new_own_networks: Option<Vec<(u128, u8)>>,
    idle_ticks: u8,
}

/// Two flags: whether the hooks for redirects are needed, and whether those for mirrors are.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Hooks([bool; 2]);

impl Hooks {
    pub fn of(placement: &Placement) -> Self {
        Self([&placement.redirect, &placement.mirror].map(|marks| !marks.is_empty()))
    }

    fn union(self, other: Self) -> Self {
        Self([0, 1].map(|kind| self.0[kind] || other.0[kind]))
    }
}

impl Redirects {
    pub fn new(routes: RedirectClient) -> Self {
        Self {
            routes,
            dependents: HashMap::default(),
            rule_counts: [0; 2],
            requested: Hooks::default(),
            ready: Hooks::default(),
            failure: None,
            knows_own_networks: false,
            new_own_networks: None,
            idle_ticks: 0,
        }
    }

    /// Acquires the targets that a rule now needs, and releases those that it no longer needs.
    pub fn set_targets(
        &mut self,
        nlri: &Nlri,
        old: Option<&Requirements>,
        new: Option<&Requirements>,
    ) {
        let version = nlri.family().version();
        let wanted = || new.into_iter().flat_map(Requirements::targets);
        for target in wanted() {
            let key = (version, target.clone());
            let rules = self.dependents.entry(key).or_default();
            if rules.is_empty() {
                self.routes.acquire(version, target);
            }
            rules.insert(nlri.clone());
        }
        for target in old.into_iter().flat_map(Requirements::targets) {
            if wanted().all(|kept| kept != target)
                && let Entry::Occupied(mut rules) = self.dependents.entry((version, target.clone()))
                && rules.get_mut().remove(nlri)
                && rules.get().is_empty()
            {
                rules.remove();
                self.routes.release(version, target);
            }
        }
    }

    /// Resolves the targets again, and returns the rules whose routes have changed.
    pub fn refresh(&mut self) -> HashSet<Nlri> {
        let changed = self.routes.refresh();
        let rules = changed.iter().filter_map(|key| self.dependents.get(key));
        rules.flatten().cloned().collect()
    }

    /// Updates the counts when the hooks that one rule needs change from `old` to `new`.
    pub fn update_counts(&mut self, old: Hooks, new: Hooks) {
        for (kind, count) in self.rule_counts.iter_mut().enumerate() {
            *count = *count + usize::from(new.0[kind]) - usize::from(old.0[kind]);
        }
    }

    /// Sets up the hooks for a rule that is about to be staged.
    pub fn prepare(&mut self, hooks: Hooks, vrfs: &Vrfs, filter: &mut Filter) -> StageResult {
        let is_ready = self.knows_own_networks && self.ready.union(hooks) == self.ready;
        if is_ready || hooks == Hooks::default() {
            return Ok(());
        }
        if self.failure.is_none() {
            let result = (self.load_own_networks(vrfs, filter))
                .and_then(|()| self.request_hooks(self.requested.union(hooks), filter));
            self.failure = result.err().map(|error| error.to_string().into());
        }
        let reason = self.failure.clone().map(UnenforcedReason::HookSetupFailed);
        reason.map_or(Ok(()), Err)
    }

    /// Lets the next rule try again a setup that failed.
    pub fn clear_failure(&mut self) {
        self.failure = None;
    }

    /// Reloads this host's own addresses. Call it when they or the VRFs may have changed.
    pub fn refresh_addresses(&mut self, vrfs: &Vrfs, filter: &mut Filter) -> Result<(), Error> {
        if self.requested == Hooks::default() {
            self.knows_own_networks = false;
            return Ok(());
        }
        self.load_own_networks(vrfs, filter)
    }

    /// Removes the hooks that no rule has needed for [`IDLE_TICKS`].
    pub fn tick(&mut self, filter: &mut Filter) {
        let used = Hooks(self.rule_counts.map(|count| count > 0));
        if used == self.requested || self.failure.is_some() {
            self.idle_ticks = 0;
        } else if self.idle_ticks < IDLE_TICKS {
            self.idle_ticks += 1;
        } else if let Err(error) = self.request_hooks(used, filter) {
            warn!("{error}");
        }
    }

    fn request_hooks(&mut self, hooks: Hooks, filter: &mut Filter) -> Result<(), Error> {
        (self.requested, self.idle_ticks) = (hooks, 0);
        self.ready = Hooks([0, 1].map(|kind| self.ready.0[kind] && hooks.0[kind]));
        let Hooks([redirects, mirrors]) = hooks;
        filter.set_steering(redirects, mirrors)?;
        self.ready = hooks;
        Ok(())
    }

    fn load_own_networks(&mut self, vrfs: &Vrfs, filter: &mut Filter) -> Result<(), Error> {
        self.new_own_networks = Some(filter.find_own_networks(vrfs.tables())?);
        self.knows_own_networks = true;
        Ok(())
    }
}
