//! Applies a reload to the RIB and the filter, or tries it on a copy of the RIB.

use std::net::IpAddr;
use std::time::Instant;

use floodwall_bgp::{Notification, SessionError, SessionEvent};
use floodwall_rib::{ChangeSink, Rib, RibChange, RibSettings};

use super::local::for_rib;
use super::reload_report::{ReloadEffects, Table};
use super::reload_sent::SentCounts;
use super::{Engine, EngineHandle};
use crate::config::Config;
use crate::enforcer::{Enforcer, FilterBackend, FilterView};
use crate::model::StoredRule;

/// Everything that a reload does to the RIB.
pub struct ReloadPlan {
    config: Config,
    settings: RibSettings,
    /// The neighbours whose sessions the reload resets.
    reset: Vec<IpAddr>,
    /// The local rules to originate again.
    rules: Vec<StoredRule>,
}

/// A copy of the engine's state, on which a reload can be tried.
pub struct ReloadTrial {
    plan: ReloadPlan,
    rib: Rib,
    filter: FilterView,
    forecast: FilterView,
}

/// A reload that has been applied, with a copy of the RIB from before it.
pub struct AppliedReload {
    plan: ReloadPlan,
    rib: Rib,
    effects: ReloadEffects,
}

impl ReloadPlan {
    pub fn new(config: Config, reset: Vec<IpAddr>, rules: Vec<StoredRule>) -> Self {
        Self {
            settings: config.rib_settings(),
            config,
            reset,
            rules,
        }
    }

    /// Changes the RIB, and returns the neighbours that lose their sessions to a lower `max-routes`.
    fn apply_to(&self, rib: &mut Rib, now: Instant, emit: &mut dyn ChangeSink) -> Vec<IpAddr> {
        let mut over_limit = Vec::new();
        let emit = &mut |change: RibChange<'_>| {
            if let RibChange::TooManyRoutes { neighbor, .. } = change {
                over_limit.push(neighbor);
            }
            emit(change);
        };
        // These sessions end here, so that the outcome is whole. The RIB ignores their own events
        // from now until their next session, and only asks whether there was a NOTIFICATION.
        for &neighbor in &self.reset {
            let cease = SessionError::Received(Notification::configuration_change());
            rib.handle(now, neighbor, SessionEvent::Down(cease), emit);
        }
        rib.reconfigure(self.settings.clone(), emit);
        rib.originate(self.rules.iter().map(for_rib), emit);
        rib.tick(now, emit);
        rib.revalidate(emit);
        over_limit
    }

    fn apply_to_copy(&self, copy: &mut Rib) -> Vec<IpAddr> {
        self.apply_to(copy, Instant::now(), &mut |_: RibChange<'_>| {})
    }

    /// Adds to `effects` what changes at the neighbours, given a copy of the RIB after the reload.
    fn count_sent(&self, before: &SentCounts, after: &mut Rib, effects: &mut ReloadEffects) {
        let reset = [&self.reset[..], &effects.over_limit].concat();
        effects.sent = SentCounts::of(after).map(|after| before.changes_to(&after, &reset));
    }
}

impl AppliedReload {
    /// Returns all the effects, which can take seconds. The real export waits for the neighbours to
    /// read, so what they are sent is counted by repeating the reload on the copy.
    pub fn finish(mut self) -> ReloadEffects {
        if let Some(before) = SentCounts::of(&mut self.rib) {
            self.plan.apply_to_copy(&mut self.rib);
            (self.plan).count_sent(&before, &mut self.rib, &mut self.effects);
        }
        self.effects
    }
}

impl ReloadTrial {
    /// Runs the reload on the copy. That can take seconds.
    pub fn run(mut self) -> ReloadEffects {
        let sent = SentCounts::of(&mut self.rib);
        let mut after = self.rib.clone();
        let over_limit = self.plan.apply_to_copy(&mut after);
        let tables = [
            Table(&self.rib, &self.filter),
            Table(&after, &self.forecast),
        ];
        let mut effects = ReloadEffects::between(tables, &self.plan.config, over_limit);
        if let Some(before) = sent {
            self.plan.count_sent(&before, &mut after, &mut effects);
        }
        effects
    }
}

impl<F: FilterBackend> Engine<F> {
    /// Applies a reload, and returns the neighbours that lose their sessions to `max-routes`.
    pub fn reconfigure(&mut self, now: Instant, plan: &ReloadPlan) -> anyhow::Result<Vec<IpAddr>> {
        self.changes += 1;
        self.log.vocabulary = plan.config.vocabulary();
        // Protected traffic goes first, as the RIB may now accept rules that it refused before.
        if let Some(enforcer) = &mut self.enforcer {
            enforcer.reconfigure(&plan.config)?;
        }
        let mut over_limit = Vec::new();
        self.update_rib(|rib, emit| over_limit = plan.apply_to(rib, now, emit));
        self.flush().map(|()| over_limit)
    }
}

impl Engine {
    fn filter_view(&self, view: impl FnOnce(&Enforcer) -> FilterView) -> FilterView {
        self.enforcer.as_ref().map(view).unwrap_or_default()
    }
}

// Neither job passes the queue, whose events belong to the old configuration.
impl EngineHandle {
    /// Applies a reload, and returns once the kernel has the result.
    pub async fn reconfigure(&self, plan: ReloadPlan) -> Option<AppliedReload> {
        let job = self.call_in_order(move |engine| {
            let (rib, filter) = (engine.rib.clone(), engine.filter_view(Enforcer::view));
            let over_limit = engine.reconfigure(Instant::now(), &plan)?;
            let now = engine.filter_view(Enforcer::view);
            let tables = [Table(&rib, &filter), Table(&engine.rib, &now)];
            let effects = ReloadEffects::between(tables, &plan.config, over_limit);
            Ok(AppliedReload { plan, rib, effects })
        });
        job.await
    }

    /// Copies what a dry run of a reload needs. The engine does nothing else for it.
    pub async fn copy_for_reload(&self, plan: ReloadPlan) -> Option<ReloadTrial> {
        let job = self.call_in_order(move |engine| {
            Ok(ReloadTrial {
                rib: engine.rib.clone(),
                filter: engine.filter_view(Enforcer::view),
                forecast: engine.filter_view(|enforcer| enforcer.forecast(&plan.config)),
                plan,
            })
        });
        job.await
    }
}
