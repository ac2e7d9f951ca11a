//! Keeps the kernel's copy of the index in step with the classifier.

mod journal_writer;
mod lifecycle;
mod mapped;
mod observe;
mod rule_counters;
#[cfg(feature = "testing")]
pub mod test_run;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use floodwall_classifier::{
    Classifier, Commit, Placement, Retired, Role, Scope, Unenforced, Write,
};
use floodwall_flowspec::{Actions, Nlri};

use self::lifecycle::Lifetime;
use self::mapped::Mapped;
use self::observe::Ipv6Rules;
use self::rule_counters::Ledger;
use crate::error::Error;
use crate::maps::counters::{Counter, Totals};
use crate::maps::grace::{Grace, Period};
use crate::maps::program::Capacity;
use crate::maps::samples::{Intent, Sample, Sampler};
use crate::privsep::{PrivilegedHelper, Request, Scoped};
use crate::routes::Table;

/// A commit is forced after this many changes, so that the maps can grow during a long burst.
const MAX_STAGED: usize = 4096;
/// A commit is also forced once the staged changes take more than 1 / this of the index.
const STAGED_SHARE: usize = 8;
/// An estimate of what a commit needs per change, for copied nodes and new slabs.
const COMMIT_BYTES_PER_CHANGE: usize = 256;
/// How long to wait before asking again for larger maps that the kernel refused.
const RETRY_GROWTH: Duration = Duration::from_secs(5);

/// The rules in the kernel, and the interfaces that they apply on. When dropped, the filter lingers
/// for as long as its [`NamespaceLock`](crate::NamespaceLock) says.
pub struct Filter {
    helper: PrivilegedHelper,
    has_observers: bool,
    classifier: Classifier,
    lifetime: Lifetime,
    program: Mapped,
    sampler: Sampler,
    ipv6_rules: Ipv6Rules,
    ledger: Ledger,
    grace: Grace,
    /// Retired since the current grace period began, so it must wait for the next one.
    waiting: Leftovers,
    expiring: Option<(Period, Leftovers)>,
    staged: usize,
    staged_bytes: usize,
    max_index_bytes: usize,
    growth_refused: Option<Instant>,
    /// The error of an automatic commit or a failed rollback, which the next `commit` returns.
    failure: Option<Error>,
}

/// Index space and programs that are out of use, but that packets in flight may still be reading.
#[derive(Default)]
struct Leftovers {
    space: Retired,
    programs: Vec<Mapped>,
}

impl Filter {
    /// Loads the program, with no rules and on no interface, using this thread's own capabilities.
    #[cfg(feature = "testing")]
    pub fn load(settings: crate::maps::settings::FilterSettings) -> Result<Self, Error> {
        Self::load_through(PrivilegedHelper::in_process(crate::privsep::HelperConfig {
            settings,
            ..Default::default()
        }))
    }

    /// Loads the program through `helper`, with the settings of its configuration.
    pub fn load_through(helper: PrivilegedHelper) -> Result<Self, Error> {
        let [ring, outer, inner] = helper.request_maps(Request::Open)?;
        let has_observers = helper.settings().has_observers;
        let program = Mapped::load(&helper, Capacity::SMALLEST, has_observers)?;
        helper.order(Request::Advance)?;
        let declared: Vec<_> = helper
            .settings()
            .declared
            .iter()
            .map(|declared| declared.code)
            .collect();
        Ok(Self {
            has_observers,
            classifier: Classifier::new(&declared),
            sampler: Sampler::new(ring)?,
            ipv6_rules: Ipv6Rules::default(),
            lifetime: Lifetime::new(helper.clone()),
            helper,
            grace: Grace::new([outer, inner]),
            ledger: Ledger::new(program.counters.clone()),
            program,
            waiting: Leftovers::default(),
            expiring: None,
            staged: 0,
            staged_bytes: 0,
            max_index_bytes: Capacity::MAX_INDEX_BYTES,
            growth_refused: None,
            failure: None,
        })
    }

    /// Stages a rule that is in no VPN and redirects nothing.
    pub fn insert(&mut self, nlri: &Nlri, actions: &Actions) -> Result<(), Unenforced> {
        self.insert_placed(nlri, actions, &Placement::default())
    }

    /// Stages a rule, or new actions for an existing rule, which keeps its counter. If the rule
    /// cannot be enforced, any earlier form of it is removed.
    pub fn insert_placed(
        &mut self,
        nlri: &Nlri,
        actions: &Actions,
        placement: &Placement,
    ) -> Result<(), Unenforced> {
        self.stage(nlri, actions, placement, None)
    }

    fn stage(
        &mut self,
        nlri: &Nlri,
        actions: &Actions,
        placement: &Placement,
        intent: Option<Intent>,
    ) -> Result<(), Unenforced> {
        self.before_change();
        self.ipv6_rules.remove(nlri);
        let before = self.classifier.taken_bytes();
        self.classifier.insert_placed(nlri, actions, placement)?;
        self.staged_bytes += self.classifier.taken_bytes().saturating_sub(before);
        if intent.is_none() {
            self.ipv6_rules.add(nlri, placement, &self.classifier);
        }
        if actions.sample
            && let Some(counter) = self.classifier.counters(nlri).next()
        {
            self.sampler.expect(counter, nlri, intent);
        }
        Ok(())
    }

    /// Stages the guard's matches, whose packets pass ahead of every rule, replacing the earlier
    /// ones. If any of them cannot be tested, nothing changes.
    pub fn protect(&mut self, matches: &[Nlri]) -> Result<(), Unenforced> {
        self.before_change();
        self.classifier.protect(matches)
    }

    /// Looks up this host's own addresses in each scope's table. Traffic to them is never steered.
    pub fn find_own_networks(
        &mut self,
        tables: impl Iterator<Item = (Scope, Table)>,
    ) -> Result<(), Error> {
        let tables = tables.map(|(scope, table)| Scoped(scope, table));
        (self.helper).order(Request::NoteOwnNetworks(tables.collect()))
    }

    /// Takes the new samples. Call it a few times a second while [`Self::is_sampling`].
    pub fn take_samples(&mut self) -> Vec<Sample> {
        self.sampler.take()
    }

    /// Returns whether there may be samples to take.
    pub fn is_sampling(&self) -> bool {
        self.sampler.is_busy()
    }

    /// Stages the removal of a rule, if it is there.
    pub fn remove(&mut self, nlri: &Nlri) {
        self.before_change();
        self.ipv6_rules.remove(nlri);
        self.classifier.remove(nlri);
    }

    /// Applies the staged changes. It also frees what packets can no longer reach, so call it now
    /// and then even with no changes. After an error the kernel's rules are out of date.
    pub fn commit(&mut self) -> Result<(), Error> {
        if let Some(failure) = self.failure.take() {
            return Err(failure);
        }
        (self.staged, self.staged_bytes) = (0, 0);
        let Commit {
            writes,
            roles,
            before_roles,
            retired,
        } = self.classifier.commit();
        self.ledger.expect(retired.handovers());
        self.waiting.space.append(retired);
        let (index_bytes, slots) = (
            size_of_val(self.classifier.index()),
            self.classifier.counter_extent(),
        );
        if index_bytes <= self.program.capacity.index_bytes
            && slots <= self.program.capacity.counter_slots
        {
            let (before, after) = writes.split_at(before_roles);
            self.program.apply(before.iter().copied());
            self.program.roles.assign(&roles);
            self.program.apply(after.iter().copied());
        } else {
            self.grow(index_bytes, slots, &roles)?;
        }
        self.ipv6_rules.publish(&self.helper)?;
        self.reclaim()?;
        self.make_room();
        self.failure.take().map_or(Ok(()), Err)
    }

    /// Returns what a rule has matched since it was first inserted.
    pub fn counter(&self, nlri: &Nlri) -> Counter {
        self.classifier
            .counters(nlri)
            .map(|counter| self.ledger.count(counter))
            .sum()
    }

    /// Returns what the filter has seen since it was loaded.
    pub fn totals(&self) -> Totals {
        self.ledger.totals()
    }

    fn before_change(&mut self) {
        if self.staged >= MAX_STAGED
            || self.staged_bytes > self.program.capacity.index_bytes / STAGED_SHARE
        {
            self.failure = self.commit().err();
        }
        self.staged += 1;
        self.staged_bytes += COMMIT_BYTES_PER_CHANGE;
    }

    /// Grows the maps while there is still room to rebuild parts of the index. If they cannot grow,
    /// that room is kept for the existing rules, and new rules are rejected.
    fn make_room(&mut self) {
        let index_bytes = self.classifier.live_bytes() * 2;
        let slots = self.classifier.counters_taken() * 4 / 3;
        let capacity = self.program.capacity;
        let mut full = index_bytes > capacity.index_bytes || slots > capacity.counter_slots;
        if full
            && self
                .growth_refused
                .is_none_or(|when| when.elapsed() > RETRY_GROWTH)
        {
            let refusal = self.grow(index_bytes, slots, &[]).err();
            if let (Some(error), None) = (&refusal, self.growth_refused) {
                tracing::error!("the filter takes no more rules: {error}");
            }
            full = refusal.is_some();
            self.growth_refused = full.then(Instant::now);
        }
        self.classifier.set_full(full);
    }

    /// Loads the program again with larger maps and swaps it in, since a map cannot be resized.
    fn grow(&mut self, index_bytes: usize, slots: usize, new_roles: &[Role]) -> Result<(), Error> {
        if index_bytes > self.max_index_bytes {
            return Err(Error::TooLarge(self.max_index_bytes >> 20));
        }
        let mut capacity = self.program.capacity.grown_for(index_bytes, slots);
        capacity.index_bytes = capacity.index_bytes.min(self.max_index_bytes);
        let is_largest_yet = capacity.index_bytes == Capacity::MAX_INDEX_BYTES
            && capacity.index_bytes > self.program.capacity.index_bytes;
        let program = match Mapped::load(&self.helper, capacity, self.has_observers) {
            // Newer verifiers count a field's offset in its record towards their offset limit.
            Err(_) if is_largest_yet => {
                self.max_index_bytes /= 2;
                return self.grow(index_bytes, slots, new_roles);
            }
            loaded => loaded?,
        };
        program.roles.copy_from(&self.program.roles);
        program.roles.assign(new_roles);
        program.apply(
            (0..)
                .zip(self.classifier.index())
                .map(|(word, &value)| Write { word, value }),
        );
        if let Err(error) = self.helper.order(Request::Advance) {
            // An interface left with the new program would get no more rule changes.
            self.failure = self.helper.order(Request::Retreat).err();
            return Err(error);
        }
        self.ledger.open(program.counters.clone());
        self.waiting
            .programs
            .push(std::mem::replace(&mut self.program, program));
        Ok(())
    }

    /// Frees retired resources whose grace period has ended. It blocks for a grace period only when
    /// churn would otherwise make the maps grow.
    fn reclaim(&mut self) -> Result<(), Error> {
        let pressed = self.is_pressed_by_leftovers();
        if let Some((period, leftovers)) = self
            .expiring
            .take_if(|(period, _)| pressed || period.is_over())
        {
            period.wait()?;
            self.free(leftovers);
        }
        if self.expiring.is_some()
            || self.waiting.space.is_empty() && self.waiting.programs.is_empty()
        {
            return Ok(());
        }
        let leftovers = std::mem::take(&mut self.waiting);
        if pressed {
            self.grace.wait()?;
            self.free(leftovers);
        } else {
            self.expiring = Some((self.grace.start()?, leftovers));
        }
        Ok(())
    }

    fn is_pressed_by_leftovers(&self) -> bool {
        let expiring = self.expiring.iter().map(|(_, leftovers)| leftovers);
        let spaces = expiring
            .chain([&self.waiting])
            .map(|leftovers| &leftovers.space);
        let (bytes, counters) = spaces.fold((0, 0), |(bytes, counters), space| {
            (
                bytes + space.bytes(),
                counters + space.counters().len() + space.handovers().len(),
            )
        });
        bytes > self.program.capacity.index_bytes / 4
            || counters > self.program.capacity.counter_slots / 4
    }

    fn free(&mut self, leftovers: Leftovers) {
        for program in leftovers.programs {
            self.ledger.close(&program.counters);
        }
        self.sampler.forget(leftovers.space.counters());
        self.ledger.settle(&leftovers.space);
        self.classifier.reclaim(leftovers.space);
    }
}
