//! Keeps the kernel's copy of the index in step with the classifier.

mod blackholes;
mod ipv6_rules;
mod journal_writer;
mod lifecycle;
mod mapped;
mod observe;
mod rule_counters;
#[cfg(feature = "testing")]
pub mod test_run;
#[cfg(test)]
mod tests;
mod variant;

use std::time::{Duration, Instant};

use floodwall_classifier::{
    ActionSlotUpdate, Classifier, IndexWrite, Placement, Retired, Unenforced, VrfScope,
};
use floodwall_flowspec::{Actions, Nlri};

use self::ipv6_rules::Ipv6Rules;
use self::journal_writer::JournalWriter;
use self::lifecycle::Attachment;
use self::mapped::MappedProgram;
use self::rule_counters::RuleCounters;
use crate::error::{Error, Result};
use crate::maps::counters::{Counter, Totals};
use crate::maps::grace::{GracePeriod, GraceWaiter};
use crate::maps::program::Capacity;
use crate::maps::samples::{ObservedActions, Sample, SampleReader};
use crate::maps::settings::Variant;
use crate::maps::traffic::TrafficSampler;
use crate::privsep::{PrivilegedHelper, Request, Response, Scoped};
use crate::routes::RoutingTable;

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
    variant: Variant,
    /// It differs from the variant's setting after a swap of the program has failed.
    wants_traffic_samples: bool,
    traffic: TrafficSampler,
    classifier: Classifier,
    attachment: Attachment,
    journal: JournalWriter,
    program: MappedProgram,
    sampler: SampleReader,
    ipv6_rules: Ipv6Rules,
    counters: RuleCounters,
    grace: GraceWaiter,
    /// Retired since the current grace period began, so it must wait for the next one.
    retired: Garbage,
    in_grace_period: Option<(GracePeriod, Garbage)>,
    staged: usize,
    staged_bytes: usize,
    max_index_bytes: usize,
    growth_refused: Option<Instant>,
    /// The error of an automatic commit or a failed rollback, which the next `commit` returns.
    failure: Option<Error>,
}

/// Index space and programs that are out of use, but that packets in flight may still be reading.
#[derive(Default)]
struct Garbage {
    space: Retired,
    programs: Vec<MappedProgram>,
}

impl Filter {
    /// Loads the program, with no rules and on no interface, using this thread's own capabilities.
    #[cfg(feature = "testing")]
    pub fn load(settings: crate::FilterSettings) -> Result<Self> {
        Self::load_with_helper(PrivilegedHelper::in_process(crate::HelperConfig {
            settings,
            ..Default::default()
        }))
    }

    /// Loads the program through `helper`, with the settings of its configuration.
    pub fn load_with_helper(helper: PrivilegedHelper) -> Result<Self> {
        let [ring, outer, inner] = helper.request_maps(Request::CreateMaps)?;
        let variant = helper.settings().variant();
        let capacity = Capacity::for_rules(helper.settings().reserved_rules);
        let program = MappedProgram::load(&helper, capacity, variant)?;
        helper.execute(Request::ActivateProgram)?;
        let declared = Vec::from_iter(helper.settings().declared.iter().map(|each| each.code));
        let filter = Self {
            variant,
            wants_traffic_samples: variant.samples_traffic,
            traffic: TrafficSampler::default(),
            classifier: Classifier::new(&declared),
            sampler: SampleReader::new(ring)?,
            ipv6_rules: Ipv6Rules::default(),
            attachment: Attachment::default(),
            journal: JournalWriter::new(helper.clone()),
            helper,
            grace: GraceWaiter::new([outer, inner]),
            counters: RuleCounters::new(program.counters.clone()),
            program,
            retired: Garbage::default(),
            in_grace_period: None,
            staged: 0,
            staged_bytes: 0,
            max_index_bytes: Capacity::MAX_INDEX_BYTES,
            growth_refused: None,
            failure: None,
        };
        filter.sync_traffic_sampler().map(|()| filter)
    }

    /// Stages a rule that is in no VPN and redirects nothing.
    #[cfg(feature = "testing")]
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
        intent: Option<ObservedActions>,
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
            self.sampler.register(counter, nlri, intent);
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
    /// Returns them for [`NetlinkWatcher::set_own_networks`](crate::NetlinkWatcher::set_own_networks).
    pub fn find_own_networks(
        &mut self,
        tables: impl Iterator<Item = (VrfScope, RoutingTable)>,
    ) -> Result<Vec<(u128, u8)>> {
        let tables = tables.map(|(scope, table)| Scoped(scope, table));
        match (self.helper).request(Request::FindOwnNetworks(tables.collect()))? {
            Response::OwnNetworks(networks) => Ok(networks),
            _ => Err(Error::UnexpectedReply),
        }
    }

    /// Takes the new samples. Call it a few times a second while [`Self::is_sampling`].
    pub fn take_samples(&mut self) -> Vec<Sample> {
        self.sampler.take()
    }

    /// Returns whether there may be samples to take.
    pub fn is_sampling(&self) -> bool {
        self.sampler.is_active()
    }

    /// Stages the removal of a rule, if it is there.
    pub fn remove(&mut self, nlri: &Nlri) {
        self.before_change();
        self.ipv6_rules.remove(nlri);
        self.classifier.remove(nlri);
    }

    /// Applies the staged changes. It also frees what packets can no longer reach, so call it now
    /// and then even with no changes. After an error the kernel's rules are out of date.
    pub fn commit(&mut self) -> Result<()> {
        if let Some(failure) = self.failure.take() {
            return Err(failure);
        }
        (self.staged, self.staged_bytes) = (0, 0);
        let commit = self.classifier.commit();
        self.counters.expect_handovers(commit.retired.transfers());
        self.retired.space.append(commit.retired);
        let index_bytes = size_of_val(self.classifier.index());
        let (slots, capacity) = (self.classifier.counter_extent(), self.program.capacity);
        if index_bytes <= capacity.index_bytes && slots <= capacity.counter_slots {
            let (before, after) = commit.writes.split_at(commit.staging_writes);
            self.program.apply(before.iter().copied());
            self.program.actions.assign(&commit.action_slots);
            self.program.apply(after.iter().copied());
        } else {
            self.grow(index_bytes, slots, &commit.action_slots)?;
        }
        self.ipv6_rules.publish(&self.helper)?;
        self.reclaim()?;
        self.make_room();
        self.failure.take().map_or(Ok(()), Err)
    }

    /// Returns what a rule has matched since it was first inserted.
    pub fn counter(&self, nlri: &Nlri) -> Counter {
        let slots = self.classifier.counters(nlri);
        slots.map(|slot| self.counters.count(slot)).sum()
    }

    /// Returns what the filter has seen since it was loaded.
    pub fn totals(&self) -> Totals {
        self.counters.totals()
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
        if full && (self.growth_refused).is_none_or(|when| when.elapsed() > RETRY_GROWTH) {
            let error = self.grow(index_bytes, slots, &[]).err();
            if let (Some(error), None) = (&error, self.growth_refused) {
                tracing::error!("the filter takes no more rules: {error}");
            }
            full = error.is_some();
            self.growth_refused = full.then(Instant::now);
        }
        self.classifier.set_full(full);
    }

    /// Loads the program again with larger maps and swaps it in, since a map cannot be resized.
    fn grow(
        &mut self,
        index_bytes: usize,
        slots: usize,
        new_slots: &[ActionSlotUpdate],
    ) -> Result<()> {
        if index_bytes > self.max_index_bytes {
            return Err(Error::IndexTooLarge(self.max_index_bytes >> 20));
        }
        let mut capacity = self.program.capacity.grown_for(index_bytes, slots);
        capacity.index_bytes = capacity.index_bytes.min(self.max_index_bytes);
        let is_largest_yet = capacity.index_bytes == Capacity::MAX_INDEX_BYTES
            && capacity.index_bytes > self.program.capacity.index_bytes;
        let loaded = MappedProgram::load(&self.helper, capacity, self.variant);
        let program = match loaded {
            // Newer verifiers count a field's offset in its record towards their offset limit.
            Err(_) if is_largest_yet => {
                self.max_index_bytes /= 2;
                return self.grow(index_bytes, slots, new_slots);
            }
            loaded => loaded?,
        };
        program.actions.copy_from(&self.program.actions);
        program.actions.assign(new_slots);
        let words = (0..).zip(self.classifier.index());
        program.apply(words.map(|(word, &value)| IndexWrite { word, value }));
        if let Err(error) = self.helper.execute(Request::ActivateProgram) {
            // An interface left with the new program would get no more rule changes.
            self.failure = self.helper.execute(Request::RestoreProgram).err();
            return Err(error);
        }
        if capacity != self.program.capacity && !self.interfaces().is_empty() {
            let (mib, slots) = (capacity.index_bytes >> 20, capacity.counter_slots);
            tracing::info!(
                "the filter has grown to an index of {mib} MiB and {slots} counter slots, by swapping its program; [filter] reserve-rules can set that room aside at the start"
            );
        }
        self.counters.add_program(program.counters.clone());
        let old = std::mem::replace(&mut self.program, program);
        self.retired.programs.push(old);
        Ok(())
    }

    /// Frees retired resources whose grace period has ended. It blocks for a grace period only when
    /// churn would otherwise make the maps grow.
    fn reclaim(&mut self) -> Result<()> {
        let must_wait = self.is_short_of_space();
        let due = (self.in_grace_period).take_if(|(period, _)| must_wait || period.is_over());
        if let Some((period, garbage)) = due {
            period.wait()?;
            self.free(garbage);
        }
        if self.in_grace_period.is_some()
            || self.retired.space.is_empty() && self.retired.programs.is_empty()
        {
            return Ok(());
        }
        let garbage = std::mem::take(&mut self.retired);
        if must_wait {
            self.grace.wait()?;
            self.free(garbage);
        } else {
            self.in_grace_period = Some((self.grace.start()?, garbage));
        }
        Ok(())
    }

    fn is_short_of_space(&self) -> bool {
        let waiting = self.in_grace_period.iter().map(|(_, garbage)| garbage);
        let (mut bytes, mut counters) = (0, 0);
        for Garbage { space, .. } in waiting.chain([&self.retired]) {
            bytes += space.bytes();
            counters += space.counters().len() + space.transfers().len();
        }
        let capacity = self.program.capacity;
        bytes > capacity.index_bytes / 4 || counters > capacity.counter_slots / 4
    }

    fn free(&mut self, garbage: Garbage) {
        for program in garbage.programs {
            self.counters.remove_program(&program.counters);
        }
        self.sampler.unregister(garbage.space.counters());
        self.counters.reclaim(&garbage.space);
        self.classifier.reclaim(garbage.space);
    }
}
