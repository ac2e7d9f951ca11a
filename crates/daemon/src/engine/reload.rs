//! Applies a reload to the RIB and the filter, or tries it on a copy of the RIB.

use std::net::IpAddr;
use std::time::Instant;

use floodwall_bgp::{Notification, SessionError, SessionEvent};
use floodwall_rib::{ChangeSink, Rib, RibChange, RibSettings};

use super::local::for_rib;
use super::reload_report::{ReloadEffects, Table};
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
}

impl ReloadTrial {
    /// Runs the reload on the copy. That can take seconds.
    pub fn run(self) -> ReloadEffects {
        let mut after = self.rib.clone();
        let over_limit =
            (self.plan).apply_to(&mut after, Instant::now(), &mut |_: RibChange<'_>| {});
        let tables = [
            Table(&self.rib, &self.filter),
            Table(&after, &self.forecast),
        ];
        ReloadEffects::between(tables, &self.plan.config, over_limit)
    }
}

impl<F: FilterBackend> Engine<F> {
    /// Applies a reload, and returns the neighbours that lose their sessions to `max-routes`.
    pub fn reconfigure(&mut self, now: Instant, plan: &ReloadPlan) -> anyhow::Result<Vec<IpAddr>> {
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
    /// Applies a reload, and returns what it changed once the kernel has the result.
    pub async fn reconfigure(&self, plan: ReloadPlan) -> Option<ReloadEffects> {
        let job = self.call_in_order(move |engine| {
            let (rib, filter) = (engine.rib.clone(), engine.filter_view(Enforcer::view));
            let over_limit = engine.reconfigure(Instant::now(), &plan)?;
            let now = engine.filter_view(Enforcer::view);
            let tables = [Table(&rib, &filter), Table(&engine.rib, &now)];
            Ok((
                ReloadEffects::between(tables, &plan.config, over_limit),
                rib,
            ))
        });
        // The copy is freed here, and not on the engine's thread.
        job.await.map(|(effects, _copy)| effects)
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
