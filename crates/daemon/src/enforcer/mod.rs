//! Keeps each best rule in the kernel's filter, or records why the rule is unenforced.

mod backend;
mod blackholes;
mod features;
mod groups;
mod guard;
mod lifecycle;
mod redirects;
mod requirements;
mod retry;
mod sample_record;
mod subscribers;
mod unenforced;
mod view;
mod vrfs;

use floodwall_dataplane::{
    Author, Filter, InterfaceStatus, NetlinkChanges, NetlinkWatcher, Placement,
};
use floodwall_flowspec::{Actions, ComponentSet, Nlri, RuleAttributes};
use floodwall_rib::{Path, RuleClass, StateCounts};
use foldhash::HashMap;

use crate::config::Config;
use crate::model::LogLimit;
pub use backend::FilterBackend;
use blackholes::TrackedBlackholes;
pub use features::FilterFeatures;
use groups::Groups;
use guard::Guard;
pub use guard::protected_matches;
use lifecycle::Takeover;
pub use lifecycle::{Detached, FilterLock, detach};
use redirects::{Hooks, Redirects};
use requirements::{Requirements, Selectors};
pub use sample_record::sample_record;
pub use subscribers::SampleEvent;
use subscribers::SampleSubscribers;
pub use unenforced::{StageResult, UnenforcedReason};
pub use view::FilterView;
use vrfs::Vrfs;

/// The kernel's filter and redirect routes, and the state that keeps them in step with the RIB.
pub struct Enforcer {
    filter: Filter,
    features: FilterFeatures,
    /// The components whose declarations in the configuration changed after the filter was loaded.
    redeclared: ComponentSet,
    vrfs: Vrfs,
    groups: Groups,
    guard: Guard,
    redirects: Redirects,
    /// The rules to stage again when the host or the configuration changes, or room is freed.
    tracked: HashMap<Nlri, TrackedRule>,
    /// The tracked rules that are not in the filter, and why.
    waiting: HashMap<Nlri, UnenforcedReason>,
    /// The selected rules that are customers' or the detector's.
    authors: HashMap<Nlri, Author>,
    takeover: Takeover,
    blackholes: TrackedBlackholes,
    /// Observed (count-only) rules that wait, so as not to replace an inherited rule.
    deferred: HashMap<Nlri, (Path, Actions)>,
    /// Whether every interface only observes, so that no rule is enforced on this host.
    pub only_observes: bool,
    pub subscribers: SampleSubscribers,
    watcher: NetlinkWatcher,
    /// Host changes that could not be applied, and are tried again at the next tick.
    unapplied: NetlinkChanges,
    /// The ticks since a rule or a link last changed.
    quiet_ticks: u64,
    log: LogLimit,
}

/// What is needed to stage a rule again without the RIB.
struct TrackedRule {
    actions: Actions,
    observed: bool,
    selectors: Selectors,
    requirements: StageResult<Requirements>,
    hooks: Hooks,
}

fn only_observes(config: &Config) -> bool {
    !config.interfaces.is_empty() && config.interfaces.iter().all(|each| each.observes)
}

fn author_of(class: &RuleClass) -> Author {
    match class {
        RuleClass::Customer(_) => Author::Customer,
        RuleClass::Detector => Author::Detector,
        RuleClass::Operator | RuleClass::List => Author::Other,
    }
}

impl Enforcer {
    /// Removes an inherited rule, and inserts the observed rule that was waiting for it to go.
    fn remove_inherited(&mut self, nlri: &Nlri) {
        self.remove_from_filter(nlri);
        if let Some((path, actions)) = self.take_deferred(nlri) {
            // A rule that cannot be staged yet is recorded in `waiting`.
            let _ = self.insert(nlri, &path, &actions);
        }
    }

    fn take_deferred(&mut self, nlri: &Nlri) -> Option<(Path, Actions)> {
        (!self.deferred.is_empty()).then(|| self.deferred.remove(nlri))?
    }

    fn set_author(&mut self, nlri: &Nlri, author: Author) {
        if author != Author::Other {
            self.authors.insert(nlri.clone(), author);
        } else if !self.authors.is_empty() {
            self.authors.remove(nlri);
        }
    }

    fn author(&self, nlri: &Nlri) -> Author {
        self.authors.get(nlri).copied().unwrap_or(Author::Other)
    }

    fn remove_from_filter(&mut self, nlri: &Nlri) {
        self.filter.remove(nlri);
        self.filter.record_removal(nlri);
        self.subscribers.set_sample_bit(nlri, false);
        self.set_author(nlri, Author::Other);
        self.untrack(nlri);
    }

    /// Sends the samples taken since the last call to the log and the subscribers.
    pub fn deliver_samples(&mut self) {
        let samples = self.filter.take_samples();
        let is_customers = |nlri: &Nlri| self.authors.get(nlri) == Some(&Author::Customer);
        self.subscribers.deliver(&samples, is_customers, |index| {
            let mut interfaces = self.filter.interfaces().iter();
            (interfaces.find(|each| each.index == Some(index)))
                .map_or_else(|| index.to_string(), |each| each.name.clone())
        });
    }

    /// Whether there may be samples, which must then be polled a few times a second.
    pub fn is_sampling(&self) -> bool {
        self.filter.is_sampling() || self.subscribers.has_subscribers()
    }

    /// Why a rule that the RIB selected is not in effect, or `None` if it is.
    pub fn why_unenforced(&self, nlri: &Nlri) -> Option<UnenforcedReason> {
        if self.deferred.contains_key(nlri) {
            return Some(UnenforcedReason::Inherited);
        }
        let previous_filter =
            (self.takeover.is_attach_pending()).then_some(UnenforcedReason::UnreadableFilter);
        self.waiting.get(nlri).cloned().or(previous_filter)
    }

    /// How many rules wait to go into the filter.
    pub fn unenforced_count(&self) -> usize {
        self.waiting.len() + self.deferred.len()
    }

    /// Corrects the RIB's counts for the rules that are unenforced or only observed on this host.
    pub fn correct_counts(&self, counts: &mut StateCounts) {
        let (mut enforceable, mut observed) = (counts.enforceable, counts.observed);
        if !self.takeover.is_attach_pending() {
            (enforceable, observed) = (0, self.deferred.len());
            let waiting = self.waiting.keys();
            for nlri in waiting.filter(|nlri| !self.takeover.is_inherited(nlri)) {
                match self.tracked[nlri].observed {
                    true => observed += 1,
                    false => enforceable += 1,
                }
            }
        }
        counts.enforceable -= enforceable;
        counts.observed -= observed;
        counts.unenforceable += enforceable + observed;
        if self.only_observes {
            counts.observed += std::mem::take(&mut counts.enforceable);
        }
    }

    /// The status of each configured interface.
    pub fn interfaces(&self) -> Vec<InterfaceStatus> {
        (self.takeover.pending_statuses()).unwrap_or_else(|| self.filter.interfaces().into())
    }

    /// The filter, for its counters.
    pub fn filter(&self) -> &Filter {
        &self.filter
    }

    /// Stages a rule in the filter, and tracks it if it may have to be staged again.
    fn install(
        &mut self,
        nlri: &Nlri,
        attributes: &RuleAttributes,
        actions: &Actions,
        observed: bool,
    ) -> StageResult {
        self.subscribers
            .set_sample_bit(nlri, actions.sample || observed);
        // Most rules depend on nothing outside themselves, and so need no entry in `tracked`.
        let is_plain = actions.redirect.is_none()
            && !nlri.family().is_vpn()
            && !attributes.has_interface_set()
            && !self.features.tests_declared_of(nlri);
        let global = Placement::default();
        if is_plain && self.stage(nlri, actions, observed, &global).is_ok() {
            self.untrack(nlri);
            return Ok(());
        }
        self.track(nlri, actions.clone(), observed, Selectors::of(attributes));
        self.stage_tracked(nlri)
    }

    /// Works out a rule's requirements, and replaces any that it had before.
    fn track(&mut self, nlri: &Nlri, actions: Actions, observed: bool, selectors: Selectors) {
        self.quiet_ticks = 0;
        // An observed rule redirects nothing, so it needs no route or hook.
        let redirect = actions.redirect.as_ref().filter(|_| !observed);
        let (vrfs, groups) = (&self.vrfs, &self.groups);
        let requirements =
            Requirements::of(nlri, redirect, &selectors, vrfs, groups, self.redeclared);
        let old = self.tracked.remove(nlri);
        let old_requirements = old.as_ref().and_then(|old| old.requirements.as_ref().ok());
        (self.redirects).set_targets(nlri, old_requirements, requirements.as_ref().ok());
        let rule = TrackedRule {
            actions,
            observed,
            selectors,
            requirements,
            hooks: old.map(|old| old.hooks).unwrap_or_default(),
        };
        self.tracked.insert(nlri.clone(), rule);
    }

    fn untrack(&mut self, nlri: &Nlri) {
        self.quiet_ticks = 0;
        if !self.tracked.is_empty()
            && let Some(old) = self.tracked.remove(nlri)
        {
            self.waiting.remove(nlri);
            self.redirects
                .set_targets(nlri, old.requirements.as_ref().ok(), None);
            self.redirects.update_counts(old.hooks, Hooks::default());
        }
    }

    /// Stages a tracked rule with all its actions. If that fails, the rule leaves the filter.
    fn stage_tracked(&mut self, nlri: &Nlri) -> StageResult {
        let Some((key, mut rule)) = self.tracked.remove_entry(nlri) else {
            return Ok(());
        };
        let staged = self.try_stage_tracked(nlri, &rule);
        let hooks = staged.as_ref().copied().unwrap_or_default();
        (self.redirects).update_counts(std::mem::replace(&mut rule.hooks, hooks), hooks);
        self.tracked.insert(key, rule);
        let was_waiting = self.waiting.remove(nlri).is_some();
        staged.map(drop).inspect_err(|reason| {
            if !was_waiting {
                self.filter.remove(nlri);
            }
            self.waiting.insert(nlri.clone(), reason.clone());
        })
    }

    fn try_stage_tracked(&mut self, nlri: &Nlri, rule: &TrackedRule) -> StageResult<Hooks> {
        let (requirements, version) = (rule.requirements.as_ref(), nlri.family().version());
        let mark = |target: &_| self.redirects.routes.mark(version, target);
        let placement = requirements.map_err(Clone::clone)?.placement(mark)?;
        let hooks = Hooks::of(&placement);
        (self.redirects).prepare(hooks, &self.vrfs, &mut self.filter)?;
        self.stage(nlri, &rule.actions, rule.observed, &placement)?;
        Ok(hooks)
    }

    /// Gives a rule to the filter, with the sample bit set while the rule has a subscriber.
    fn stage(
        &mut self,
        nlri: &Nlri,
        actions: &Actions,
        observed: bool,
        placement: &Placement,
    ) -> StageResult {
        let authored = self.authors.get(nlri).map(|&author| Placement {
            is_customers: author == Author::Customer,
            is_detectors: author == Author::Detector,
            ..placement.clone()
        });
        let placement = authored.as_ref().unwrap_or(placement);
        if observed {
            return (self.filter.observe(nlri, actions, placement))
                .map_err(UnenforcedReason::Filter);
        }
        let watched = self.subscribers.is_watched(nlri).then(|| Actions {
            sample: true,
            ..actions.clone()
        });
        let actions = watched.as_ref().unwrap_or(actions);
        (self.filter.insert_placed(nlri, actions, placement)).map_err(UnenforcedReason::Filter)
    }
}
