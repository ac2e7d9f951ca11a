//! Asks the RIB where rules went, in jobs short enough not to delay rule changes.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use floodwall_bgp::PathAttributes;
use floodwall_flowspec::{Family, Nlri, RuleAttributes};
use floodwall_rib::{Delivery, ExportStatus, LocalRule, Path, RuleSearch};
use foldhash::HashMap;

use super::{Engine, EngineHandle};
use crate::model::RuleMetadata;

/// How long a job should take. A rule's cost depends on the neighbours, so the size adapts.
const JOB_TIME: Duration = Duration::from_millis(2);
/// The numbers of rules in the first job, and in the largest.
const JOB_RULES: (usize, usize) = (16, 4096);
/// How long to wait for a large export, so that its rules are not all reported as queued.
const EXPORT_WAIT: Duration = Duration::from_secs(2);

/// How many rules have one delivery at one neighbour.
pub type DeliveryCount = (IpAddr, Delivery, usize);

/// A rule that is in use, as one neighbour has it.
pub struct ExportedRule {
    pub nlri: Nlri,
    pub path: Path,
    /// Whether the rule belongs in our own filter, and so is not only passed on.
    pub is_enforceable: bool,
    pub delivery: Delivery,
    /// The attributes after the neighbour's export policy, if one accepts the rule.
    pub edited: Option<RuleAttributes>,
}

/// How many rules of one family a neighbour has sent, has had accepted, and has been sent.
#[derive(Clone, Copy, Default)]
pub struct FamilyCounts {
    pub received: usize,
    pub accepted: usize,
    pub advertised: usize,
}

impl Engine {
    pub(super) fn delivery(&self, nlri: &Nlri, neighbor: IpAddr) -> Option<Delivery> {
        let mut found = (self.rib).deliveries(std::slice::from_ref(nlri), Some(neighbor));
        found.pop().map(|(_, delivery, _)| delivery)
    }
}

impl EngineHandle {
    /// Counts each neighbour's rules by family. The advertised ones take longer, and are optional.
    pub async fn family_counts(
        &self,
        with_advertised: bool,
    ) -> Option<HashMap<(IpAddr, Family), FamilyCounts>> {
        let counts = HashMap::<_, FamilyCounts>::default();
        self.fold_rules(RuleSearch::all(), counts, move |counts, view| {
            let (nlri, family) = (view.nlri(), view.nlri().family());
            for (path, state) in view.rule.paths() {
                if let Some(neighbor) = path.neighbor() {
                    let count = counts.entry((neighbor.address, family)).or_default();
                    count.received += 1;
                    count.accepted += usize::from(!state.is_rejected());
                }
            }
            let statuses = with_advertised.then(|| view.engine.rib.export_statuses(nlri));
            for (address, status) in statuses.into_iter().flatten() {
                counts.entry((address, family)).or_default().advertised +=
                    usize::from(status == ExportStatus::Sent);
            }
        })
        .await
    }

    /// Returns those of the rules that a neighbour has been sent, with the attributes that it got.
    pub async fn advertised(
        &self,
        keys: Vec<Nlri>,
        to: IpAddr,
    ) -> Option<Vec<(Nlri, Path, PathAttributes)>> {
        self.call(move |engine| {
            Vec::from_iter(keys.into_iter().filter_map(|nlri| {
                let (path, attributes) = engine.rib.advertised(&nlri, to)?;
                Some((nlri, path.clone(), attributes))
            }))
        })
        .await
    }

    /// Counts the deliveries of these rules, for each neighbour.
    pub async fn deliveries(&self, mut rules: &[Nlri]) -> Option<Vec<DeliveryCount>> {
        let deadline = Instant::now() + EXPORT_WAIT;
        while rules.len() > 1
            && self.call(|engine| engine.is_exporting).await?
            && Instant::now() < deadline
        {}
        let mut totals = BTreeMap::<_, Vec<(Delivery, usize)>>::new();
        let mut size = JOB_RULES.0;
        while !rules.is_empty() {
            let part = rules.split_off(..size.min(rules.len()))?.to_vec();
            let job = self.call(move |engine| {
                let start = Instant::now();
                (engine.rib.deliveries(&part, None), start.elapsed())
            });
            let (counts, time) = job.await?;
            size =
                if time < JOB_TIME { size * 2 } else { size / 2 }.clamp(JOB_RULES.0, JOB_RULES.1);
            for (address, delivery, count) in counts {
                let known = totals.entry(address).or_default();
                match known.iter_mut().find(|it| it.0 == delivery) {
                    Some((_, total)) => *total += count,
                    None => known.push((delivery, count)),
                }
            }
        }
        let counts = totals.into_iter().flat_map(|(address, known)| {
            (known.into_iter()).map(move |(delivery, count)| (address, delivery, count))
        });
        Some(counts.collect())
    }

    /// Returns what has become of each rule at the neighbour that it is paired with.
    pub async fn deliveries_to(&self, pairs: Vec<(Nlri, IpAddr)>) -> Option<Vec<Option<Delivery>>> {
        self.call(move |engine| {
            Vec::from_iter(
                pairs
                    .iter()
                    .map(|(nlri, neighbor)| engine.delivery(nlri, *neighbor)),
            )
        })
        .await
    }

    /// Returns what has become of each of these rules at each neighbour.
    pub async fn deliveries_of_each(&self, rules: Vec<Nlri>) -> Option<Vec<Vec<DeliveryCount>>> {
        self.call(move |engine| {
            Vec::from_iter(
                rules
                    .into_iter()
                    .map(|nlri| engine.rib.deliveries(&[nlri], None)),
            )
        })
        .await
    }

    /// Returns the deliveries that a local rule would have if it were added.
    pub async fn predict_deliveries(
        &self,
        nlri: Nlri,
        hold: Arc<RuleMetadata>,
    ) -> Option<Vec<DeliveryCount>> {
        self.call(move |engine| {
            engine.rib.predict_deliveries(&LocalRule {
                nlri: &nlri,
                attributes: &hold.attributes,
                forced: hold.forced,
                observed: hold.observed,
                refusal_reason: None,
                class: hold.class(),
                to: &hold.to,
            })
        })
        .await
    }

    /// Returns every rule that is in use, with what has become of it at one neighbour.
    pub async fn exported_rules(&self, neighbor: IpAddr) -> Option<Vec<ExportedRule>> {
        self.fold_rules(RuleSearch::all(), Vec::new(), move |rules, view| {
            let (nlri, rib) = (view.nlri(), &view.engine.rib);
            let Some(path) = view.rule.exportable() else {
                return;
            };
            rules.extend(view.delivery(neighbor).map(|delivery| ExportedRule {
                nlri: nlri.clone(),
                path: path.clone(),
                is_enforceable: view.rule.enforceable().is_some(),
                delivery,
                edited: rib.exported_attributes(nlri, neighbor),
            }));
        })
        .await
    }
}
