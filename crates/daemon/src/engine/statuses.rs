//! Copies out the status of each rule's best path, for the fleet.

use std::time::{Duration, Instant};

use floodwall_dataplane::{Counter, Totals};
use floodwall_flowspec::Nlri;
use floodwall_rib::{Path, PathState, RuleSearch};

use super::{EngineHandle, RuleView};

/// A rule's best path, or a rejected one if it has no other.
pub struct RuleStatus {
    pub nlri: Nlri,
    pub path: Path,
    pub state: PathState,
    /// Why the rule is not active.
    pub reason: Option<String>,
    /// Whether the rule is neither rejected nor observed, so that neighbours may be sent it.
    pub is_in_use: bool,
    /// Zero unless counters were asked for.
    pub counter: Counter,
}

/// The statuses from one step of a search.
pub struct StatusBatch {
    pub statuses: Vec<RuleStatus>,
    /// How much of the engine's time the step took.
    pub cost: Duration,
}

/// The engine's state in brief. It costs the same with any number of rules.
pub struct Pulse {
    /// It differs after nearly every change of a status. A reason alone can change without it.
    pub version: (u64, usize, usize),
    /// `None` if there is no filter.
    pub totals: Option<Totals>,
    /// The names of the interfaces that the filter is attached to.
    pub attached: Vec<String>,
    pub inherited: usize,
}

impl RuleView<'_> {
    /// Returns the rule's status, without its counter.
    pub fn status(&self) -> Option<RuleStatus> {
        let (nlri, enforcer) = (self.nlri(), self.engine.enforcer.as_ref());
        let unenforced = enforcer.and_then(|it| it.why_unenforced(nlri));
        let (path, mut state, mut reason) = match self.rule.paths().next()? {
            (path, state) if state.is_counted() && unenforced.is_none() => {
                (path.clone(), state, None)
            }
            _ => {
                let snapshot = self.engine.rib.snapshot(nlri)?;
                let (path, status) =
                    (snapshot.statuses(unenforced.as_ref().map(|it| it as _))).pop()?;
                (path.clone(), status.state, status.reason)
            }
        };
        if state == PathState::Active && enforcer.is_some_and(|it| it.only_observes) {
            (state, reason) = (PathState::Observed, Some(ONLY_OBSERVES.into()));
        }
        Some(RuleStatus {
            nlri: nlri.clone(),
            path,
            state,
            reason,
            is_in_use: self.rule.exportable().is_some(),
            counter: Counter::default(),
        })
    }
}

/// Why a rule is only observed, although it was not added to be.
pub const ONLY_OBSERVES: &str = "every interface has mode = \"observe\"";

impl EngineHandle {
    pub async fn pulse(&self) -> Option<Pulse> {
        self.call(|engine| {
            let enforcer = engine.enforcer.as_ref();
            let unenforced = enforcer.map_or(0, |it| it.unenforced_count());
            let interfaces = enforcer.into_iter().flat_map(|it| it.interfaces());
            Pulse {
                version: (engine.changes, engine.rib.size(), unenforced),
                totals: enforcer.map(|it| it.filter().totals()),
                attached: Vec::from_iter(interfaces.filter_map(|it| it.hook.map(|_| it.name))),
                inherited: (enforcer.and_then(|it| it.inherited())).map_or(0, |(count, _)| count),
            }
        })
        .await
    }

    /// Takes a search one job further.
    pub async fn next_statuses(
        &self,
        search: &mut RuleSearch,
        with_counters: bool,
    ) -> Option<StatusBatch> {
        let mut taken = std::mem::take(search);
        let job = self.call(move |engine| {
            let (start, mut statuses) = (Instant::now(), Vec::new());
            engine.visit_next(&mut taken, |rule| {
                statuses.extend(rule.status().map(|mut status| {
                    if with_counters && status.state.is_counted() {
                        status.counter = rule.counter();
                    }
                    status
                }));
            });
            let cost = start.elapsed();
            (taken, StatusBatch { statuses, cost })
        });
        let (rest, batch) = job.await?;
        *search = rest;
        Some(batch)
    }
}
