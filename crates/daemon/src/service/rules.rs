//! Finds one rule, describes its paths, and follows its samples.

use std::fmt::Display;

use floodwall_api_types::{
    Delivery, DeliveryState, PathDetail, ReceivedAttributes, Rule, RuleDetail, SampleLine,
};
use floodwall_bgp::Origin;
use floodwall_dataplane::Counter;
use floodwall_flowspec::Nlri;
use floodwall_rib::{self as rib, IdPrefix, Path, PathStatus, RuleId, RuleSearch};
use floodwall_syntax::Vocabulary;
use futures_util::{Stream, stream};

use super::shares::Lane;
use super::{Result, Service, holds, visible_rules};
use crate::enforcer::{SampleEvent, sample_record};
use crate::engine::{ONLY_OBSERVES, RuleInfo, RuleReport, RuleView};
use crate::model::RequestError::{self, Stopping};
use crate::model::{Actor, RuleMetadata};

/// A shorter start of an id fits so many rules that a token with prefixes searches its own instead.
const SELECTIVE_ID: usize = 3;

impl Service {
    /// Describes the rule whose id begins with `prefix`.
    pub async fn rule(&self, actor: &Actor, prefix: IdPrefix) -> Result<RuleDetail> {
        let _turn = self.shares.turn(actor, Lane::Query).await;
        let vocabulary = self.vocabulary().await;
        let nlri = self.find_rule(actor, prefix.clone()).await?;
        let report = self.engine.rule(nlri.clone()).await.ok_or(Stopping)?;
        let detail = report.and_then(|report| detail(report, &vocabulary, actor));
        let mut detail = detail.ok_or_else(|| no_such_id(&prefix))?;
        detail.delivery = self
            .delivery(actor, &*self.config.read().await, &[nlri])
            .await?;
        Ok(detail)
    }

    /// Follows the samples of one rule, which samples for as long as the stream is kept. With no
    /// `rule`, follows every rule that has the sample bit and that the actor may see.
    pub async fn samples(
        &self,
        actor: Actor,
        rule: Option<IdPrefix>,
    ) -> Result<impl Stream<Item = SampleLine> + use<>> {
        let _turn = self.shares.turn(&actor, Lane::Query).await;
        let nlri = match rule {
            Some(prefix) => Some(self.find_rule(&actor, prefix).await?),
            None => None,
        };
        let events = self
            .engine
            .watch(actor.clone(), nlri)
            .await
            .ok_or(Stopping)?;
        let mut events = events.map_err(RequestError::Conflict)?;
        let line = |event| match event {
            SampleEvent::Sample(sample, name) => SampleLine::Sample(sample_record(&sample, name)),
            SampleEvent::Missed(missed) => SampleLine::Gap { missed },
        };
        Ok(stream::poll_fn(move |context| {
            events.poll_recv(context).map(|next| next.map(line))
        }))
    }

    /// Returns the match of the one rule that the actor may see whose id begins with `prefix`.
    pub(super) async fn find_rule(&self, actor: &Actor, prefix: IdPrefix) -> Result<Nlri> {
        let search = match actor.is_scoped() && prefix.to_string().len() < SELECTIVE_ID {
            true => visible_rules(actor),
            false => RuleSearch::by_id(&prefix),
        };
        let (actor, start) = (actor.clone(), prefix.clone());
        let fits = move |rule: &RuleView| {
            rule.is_visible_to(&actor) && RuleId::of(rule.nlri()).starts_with(&start)
        };
        let mut found = self.engine.keys(search, fits).await.ok_or(Stopping)?;
        // A rule that was withdrawn and announced again during the search appears twice.
        found.dedup();
        match &found[..] {
            [] => Err(no_such_id(&prefix)),
            [nlri] => Ok(nlri.clone()),
            several => Err(RequestError::Invalid(format!(
                "{} rules have an id that begins with {prefix}: give more of it",
                several.len()
            ))),
        }
    }
}

fn no_such_id(prefix: &IdPrefix) -> RequestError {
    RequestError::NotFound(format!("no rule has an id that begins with {prefix}"))
}

/// Returns a row for each path, with what `viewer` may read. The best path is last, so that a
/// client which keys rows by id keeps that one.
pub fn rows<'a>(
    held: &'a RuleInfo,
    vocabulary: &Vocabulary,
    viewer: &Actor,
) -> impl Iterator<Item = (&'a Path, rib::PathState, Rule)> {
    rows_with(
        held,
        held.holds.shown_to(viewer).map(|hold| &**hold),
        vocabulary,
        viewer,
    )
}

/// As [`rows`], with `shown` as the hold that the local path's row describes.
pub fn rows_with<'a>(
    held: &'a RuleInfo,
    shown: Option<&RuleMetadata>,
    vocabulary: &Vocabulary,
    viewer: &Actor,
) -> impl Iterator<Item = (&'a Path, rib::PathState, Rule)> {
    let nlri = &held.snapshot.nlri;
    let unenforced = (held.unenforced.as_ref()).map(|reason| reason as &dyn Display);
    let statuses = held.snapshot.statuses(unenforced).into_iter();
    let statuses = statuses.filter(move |(path, _)| match path.neighbor() {
        Some(_) => viewer.may_see_path(path),
        None => shown.is_some(),
    });
    statuses.map(move |(path, PathStatus { state, reason })| {
        let (state, reason) = match state {
            rib::PathState::Active if held.only_observed => {
                let reason = reason.map_or(ONLY_OBSERVES.into(), |more| {
                    format!("{ONLY_OBSERVES}; {more}")
                });
                (rib::PathState::Observed, Some(reason))
            }
            _ => (state, reason),
        };
        let metadata = shown.filter(|_| path.neighbor().is_none());
        // The path has the actions of the best hold, which may be another holder's.
        let outranked = metadata.filter(|hold| {
            *path.class() != hold.class() || held.holds.best().is_some_and(|best| **best != **hold)
        });
        let (state, reason) = match outranked.map(|hold| holds::state_of(hold, &held.holds, state))
        {
            Some(own) if own != state => (own, Some("another holder's actions apply".into())),
            _ => (state, reason),
        };
        let counter = held.counter.filter(|_| state.is_counted());
        let Counter { packets, bytes } = counter.unwrap_or_default();
        let notes = metadata.filter(|metadata| metadata.is_readable_by(viewer));
        let reason = reason_for(viewer, path, PathStatus { state, reason });
        let rule = Rule {
            id: RuleId::of(nlri).to_string(),
            record: vocabulary.record(
                nlri,
                outranked.map_or(&path.attributes().rule, |hold| &hold.attributes),
            ),
            from: source_name(path),
            state: state.to_string(),
            reason,
            observe: outranked.map_or(path.is_observed(), |hold| hold.observed),
            packets,
            bytes,
            expires: metadata.and_then(|metadata| Some(metadata.expires?.to_string())),
            comment: notes.and_then(|metadata| metadata.comment.clone()),
            owner: notes.map(|metadata| metadata.owner.clone()),
            file: notes.and_then(|metadata| metadata.file.clone()),
            to: (metadata.filter(|_| !viewer.is_scoped())).map_or(Vec::new(), |it| it.to.clone()),
            holders: metadata.map_or(Vec::new(), |_| holds::holder_names(&held.holds, viewer)),
        };
        (path, state, rule)
    })
}

/// Returns the address of the path's neighbour, or `local`.
pub fn source_name(path: &Path) -> String {
    (path.neighbor()).map_or("local".into(), |neighbor| neighbor.address.to_string())
}

/// Returns the reason for a path's state. For a token with prefixes it names no other rule, route,
/// policy or neighbour.
pub fn reason_for(viewer: &Actor, path: &Path, status: PathStatus) -> Option<String> {
    let is_own = viewer.customer.is_some() && viewer.may_see_path(path);
    match !viewer.is_scoped() || is_own && path.has_reason_for_customer() {
        true => status.reason,
        false => redacted_reason(status.state).map(String::from),
    }
}

fn redacted_reason(state: rib::PathState) -> Option<&'static str> {
    match state {
        rib::PathState::Active | rib::PathState::Observed => None,
        rib::PathState::Backup => Some("another path is better"),
        rib::PathState::Invalid => Some("it fails validation"),
        rib::PathState::Refused => Some("the operator's settings refuse it"),
        rib::PathState::Unenforced => Some("the filter cannot take it"),
    }
}

fn detail(mut report: RuleReport, vocabulary: &Vocabulary, viewer: &Actor) -> Option<RuleDetail> {
    if viewer.is_scoped() {
        report.exports.clear();
    }
    let paths: Vec<_> = rows(&report.rule, vocabulary, viewer)
        .map(|(path, _, rule)| {
            // A customer's hold may stand behind the operator's, whose path this then is.
            let received = (path
                .pre_policy_attributes()
                .filter(|_| viewer.may_see_path(path)))
            .map(|received| ReceivedAttributes {
                record: vocabulary.record(&report.rule.snapshot.nlri, &received.rule),
                local_pref: received.local_pref,
            });
            path_detail(path, rule, received)
        })
        .collect();
    let neighbors = report.exports.into_iter().map(|(address, delivery)| {
        let (state, reason) = match delivery {
            rib::ExportStatus::Sent => (DeliveryState::Sent, None),
            rib::ExportStatus::Queued => (DeliveryState::Queued, None),
            rib::ExportStatus::Withheld(why) => (DeliveryState::Withheld, Some(why)),
        };
        Delivery {
            address,
            state,
            reason,
        }
    });
    Some(RuleDetail {
        best: paths.last()?.rule.clone(),
        paths,
        holds: holds::describe(
            &report.rule.snapshot.nlri,
            &report.rule.holds,
            vocabulary,
            viewer,
        ),
        neighbors: neighbors.collect(),
        delivery: Vec::new(),
        vrfs: report.vrfs,
    })
}

fn path_detail(path: &Path, rule: Rule, received: Option<ReceivedAttributes>) -> PathDetail {
    let attributes = path.attributes();
    let origin = match attributes.origin {
        Origin::Igp => "igp",
        Origin::Egp => "egp",
        Origin::Incomplete => "incomplete",
    };
    PathDetail {
        rule,
        as_path: attributes.as_path.to_string(),
        origin: origin.into(),
        local_pref: attributes.local_pref,
        med: attributes.med,
        originator_id: attributes.originator_id,
        cluster_list: attributes.cluster_list.clone(),
        stale: path.is_stale(),
        received,
    }
}
