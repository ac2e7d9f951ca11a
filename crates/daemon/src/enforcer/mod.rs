//! Keeping each chosen rule in the kernel, or on record with the reason why not.

mod abilities;
mod audience;
mod changes;
mod guard;
mod lifetime;
mod needs;
mod observers;
mod obstacle;
mod sample_record;
mod steering;
mod vrfs;

use floodwall_dataplane::{
    Error, Filter, InterfaceStatus, NetlinkChanges, NetlinkWatcher, Placement,
};
use floodwall_flowspec::{Actions, ComponentSet, FlowCommunity, Nlri, RouteTarget, RuleAttributes};
use floodwall_rib::{Path, StateCounts};
use foldhash::HashMap;

use crate::model::LogLimit;
pub use abilities::Abilities;
use audience::Audience;
pub use audience::SampleEvent;
use guard::Guard;
pub use guard::protected;
use lifetime::Succession;
pub use lifetime::{Detached, Estate, detach};
use needs::Needs;
use observers::Observers;
pub use obstacle::Obstacle;
pub use sample_record::sample_record;
use steering::{Steering, Uses};
use vrfs::Vrfs;

/// The kernel's filter and routes, and all that it takes to keep them true.
pub struct Enforcer {
    filter: Filter,
    abilities: Abilities,
    /// The declared components that no longer mean what the filter tests.
    redeclared: ComponentSet,
    vrfs: Vrfs,
    guard: Guard,
    steering: Steering,
    /// The rules that may have to be placed again. Most depend on nothing, and are only in the filter.
    tracked: HashMap<Nlri, Tracked>,
    /// Those of them that are not in the filter.
    waiting: HashMap<Nlri, Obstacle>,
    succession: Succession,
    /// The observed rules that must not displace the inherited ones with their matches.
    deferred: HashMap<Nlri, (Path, Actions)>,
    /// The interfaces that only observe.
    pub observers: Observers,
    /// Who gets the filter's samples.
    pub audience: Audience,
    watcher: NetlinkWatcher,
    /// What could not be followed, and is tried again at the next tick.
    unfollowed: NetlinkChanges,
    quiet_ticks: u64,
    log: LogLimit,
}

struct Tracked {
    actions: Actions,
    observed: bool,
    /// The route targets that a VPN rule is tagged with.
    tags: Vec<RouteTarget>,
    needs: Result<Needs, Obstacle>,
    uses: Uses,
}

impl Enforcer {
    /// Adds or replaces a rule, as of the next commit.
    pub fn insert(&mut self, nlri: &Nlri, path: &Path, actions: &Actions) -> Result<(), Obstacle> {
        let (attributes, observed) = (&path.attributes().rule, path.is_observed());
        if !observed {
            self.undefer(nlri);
            self.succession.supersede(nlri);
            self.filter.record(nlri, attributes, None);
        } else if self.succession.has(nlri) {
            self.deferred
                .insert(nlri.clone(), (path.clone(), actions.clone()));
            return Ok(());
        } else {
            self.filter.record_removal(nlri);
        }
        self.take_on(nlri, attributes, actions, observed)
    }

    /// Removes a rule, as of the next commit.
    pub fn remove(&mut self, nlri: &Nlri) {
        if self.undefer(nlri).is_none() {
            self.take_out(nlri);
        }
    }

    /// Removes an inherited rule, and lets in the observed one that waited for that.
    fn disinherit(&mut self, nlri: &Nlri) {
        self.take_out(nlri);
        if let Some((path, actions)) = self.undefer(nlri) {
            // One that cannot go in yet waits like any other.
            let _ = self.insert(nlri, &path, &actions);
        }
    }

    fn undefer(&mut self, nlri: &Nlri) -> Option<(Path, Actions)> {
        (!self.deferred.is_empty()).then(|| self.deferred.remove(nlri))?
    }

    fn take_out(&mut self, nlri: &Nlri) {
        self.filter.remove(nlri);
        self.filter.record_removal(nlri);
        self.audience.set_bit(nlri, false);
        self.untrack(nlri);
    }

    /// Makes the changes so far take effect, and those that the host's own changes call for.
    pub fn commit(&mut self) -> Result<(), Error> {
        self.follow(self.watcher.take());
        self.filter.commit()
    }

    /// Gives the samples since the last call to those who get them.
    pub fn show_samples(&mut self) {
        let samples = self.filter.take_samples();
        self.audience.show(&samples, |index| {
            let mut interfaces = self.filter.interfaces().iter();
            (interfaces.find(|each| each.index == Some(index)))
                .map_or_else(|| index.to_string(), |each| each.name.clone())
        });
    }

    /// Whether [`show_samples`](Self::show_samples) is to be called a few times a second.
    pub fn is_sampling(&self) -> bool {
        self.filter.is_sampling() || self.audience.has_watchers()
    }

    /// Why this chosen rule is not at work, if it is not.
    pub fn why_unenforced(&self, nlri: &Nlri) -> Option<Obstacle> {
        if self.deferred.contains_key(nlri) {
            return Some(Obstacle::Inherited);
        }
        (self.waiting.get(nlri).cloned()).or(self
            .succession
            .is_held_up()
            .then_some(Obstacle::Predecessor))
    }

    /// Moves the rules that are not at work, or only observed here, to where they belong in the RIB's count.
    pub fn correct(&self, census: &mut StateCounts) {
        let (mut enforceable, mut observed) = (census.enforceable, census.observed);
        if !self.succession.is_held_up() {
            (enforceable, observed) = (0, self.deferred.len());
            for nlri in self
                .waiting
                .keys()
                .filter(|nlri| !self.succession.has(nlri))
            {
                match self.tracked[nlri].observed {
                    true => observed += 1,
                    false => enforceable += 1,
                }
            }
        }
        census.enforceable -= enforceable;
        census.observed -= observed;
        census.unenforceable += enforceable + observed;
        if self.observers.are_all {
            census.observed += std::mem::take(&mut census.enforceable);
        }
    }

    /// How each configured interface stands.
    pub fn interfaces(&self) -> Vec<InterfaceStatus> {
        (self.succession.awaited_interfaces()).unwrap_or_else(|| self.filter.interfaces().into())
    }

    /// The filter, for its counters.
    pub fn filter(&self) -> &Filter {
        &self.filter
    }

    fn take_on(
        &mut self,
        nlri: &Nlri,
        attributes: &RuleAttributes,
        actions: &Actions,
        observed: bool,
    ) -> Result<(), Obstacle> {
        self.audience.set_bit(nlri, actions.sample || observed);
        let is_plain = actions.redirect.is_none()
            && !nlri.family().is_vpn()
            && !self.abilities.tests_declared_of(nlri);
        if is_plain
            && self
                .stage(nlri, actions, observed, &Placement::default())
                .is_ok()
        {
            self.untrack(nlri);
            return Ok(());
        }
        let tags = attributes
            .flow_communities()
            .filter_map(|meaning| match meaning {
                FlowCommunity::RouteTarget(target) => Some(target),
                _ => None,
            });
        self.track(nlri, actions.clone(), observed, tags.collect());
        self.place(nlri)
    }

    /// Works out what a rule needs, in place of what it needed before.
    fn track(&mut self, nlri: &Nlri, actions: Actions, observed: bool, tags: Vec<RouteTarget>) {
        self.quiet_ticks = 0;
        let redeclared = nlri.components().intersection(self.redeclared);
        // An observed rule sends nothing anywhere, so no route or hook is set up for it.
        let redirect = actions.redirect.as_ref().filter(|_| !observed);
        let needs = match redeclared.iter().next() {
            Some(code) => Err(Obstacle::Redeclared(code)),
            None => Needs::of(nlri, redirect, &tags, &self.vrfs),
        };
        let old = self.tracked.remove(nlri);
        let old_needs = old.as_ref().and_then(|old| old.needs.as_ref().ok());
        (self.steering).depend(nlri, old_needs, needs.as_ref().ok());
        let rule = Tracked {
            actions,
            observed,
            tags,
            needs,
            uses: old.map(|old| old.uses).unwrap_or_default(),
        };
        self.tracked.insert(nlri.clone(), rule);
    }

    fn untrack(&mut self, nlri: &Nlri) {
        self.quiet_ticks = 0;
        if !self.tracked.is_empty()
            && let Some(old) = self.tracked.remove(nlri)
        {
            self.waiting.remove(nlri);
            self.steering.depend(nlri, old.needs.as_ref().ok(), None);
            self.steering.recount(old.uses, Uses::default());
        }
    }

    /// Puts a tracked rule in the filter with all its actions, or takes it out.
    fn place(&mut self, nlri: &Nlri) -> Result<(), Obstacle> {
        let Some((key, mut rule)) = self.tracked.remove_entry(nlri) else {
            return Ok(());
        };
        let placed = self.try_to_place(nlri, &rule);
        let uses = placed.as_ref().copied().unwrap_or_default();
        (self.steering).recount(std::mem::replace(&mut rule.uses, uses), uses);
        self.tracked.insert(key, rule);
        let was_waiting = self.waiting.remove(nlri).is_some();
        placed.map(drop).inspect_err(|obstacle| {
            if !was_waiting {
                self.filter.remove(nlri);
            }
            self.waiting.insert(nlri.clone(), obstacle.clone());
        })
    }

    fn try_to_place(&mut self, nlri: &Nlri, rule: &Tracked) -> Result<Uses, Obstacle> {
        let (needs, version) = (rule.needs.as_ref(), nlri.family().version());
        let placement =
            (needs.map_err(Clone::clone)?).placement(|way| self.steering.mark(version, way))?;
        let uses = Uses::of(&placement);
        (self.steering).prepare(uses, &self.vrfs, &mut self.filter)?;
        self.stage(nlri, &rule.actions, rule.observed, &placement)
            .map(|()| uses)
    }

    fn stage(
        &mut self,
        nlri: &Nlri,
        actions: &Actions,
        observed: bool,
        placement: &Placement,
    ) -> Result<(), Obstacle> {
        if observed {
            return (self.filter.observe(nlri, actions, &placement.vrfs)).map_err(Obstacle::Filter);
        }
        let watched = self.audience.is_watched(nlri).then(|| Actions {
            sample: true,
            ..actions.clone()
        });
        let actions = watched.as_ref().unwrap_or(actions);
        (self.filter.insert_placed(nlri, actions, placement)).map_err(Obstacle::Filter)
    }
}
