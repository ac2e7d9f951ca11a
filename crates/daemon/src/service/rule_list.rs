//! Lists rules, a page at a time.

use std::sync::Arc;

use floodwall_api_types::{Rule, RuleQuery};
use floodwall_flowspec::Nlri;
use floodwall_rib::PathState::{Active, Observed, Unenforced};
use foldhash::HashMap;
use futures_util::{Stream, StreamExt, stream};

use super::rules::rows_with;
use super::selection::{ListPosition, Selection, cut_page, page_bounds};
use super::shares::Lane;
use super::{Access, Result, Service, blocking};
use crate::model::Actor;
use crate::model::RequestError::{self, Stopping};

/// The rules that are copied at a time, so that a whole table is never in memory twice.
const BATCH: usize = 2048;

/// One page of a listing.
pub struct RulePage<S> {
    /// The rules that pass the filters, on all pages.
    pub total: usize,
    /// The value of `after` for the next page, if there is one.
    pub next: Option<String>,
    /// A row for each path, in batches that are copied from the engine as they are read.
    pub batches: S,
}

impl Service {
    /// Lists the rules that pass the query's filters and that the actor may see.
    pub async fn list_rules(
        self: Arc<Self>,
        actor: Actor,
        query: &RuleQuery,
    ) -> Result<RulePage<impl Stream<Item = Result<Vec<Rule>>> + use<>>> {
        if let Some(neighbor) = query.withheld_from {
            Access::Unscoped.check(&actor)?;
            self.find_neighbor(&*self.config.read().await, neighbor)?;
        }
        let selection = Selection::of(query, &actor, &*self.config.read().await);
        let selection = selection.map_err(RequestError::Invalid)?;
        let (after, limit) = page_bounds(query.after.as_deref(), query.limit)?;

        let turn = self.shares.turn(&actor, Lane::Query).await;
        let (filters, viewer) = (selection.clone(), actor.clone());
        let search = selection.search(&actor);
        let positions = self
            .engine
            .fold_rules(search, Vec::new(), move |positions, rule| {
                if viewer.may_see(rule.nlri()) {
                    positions.extend(filters.position(&rule, &viewer));
                }
            });
        let positions = positions.await.ok_or(Stopping)?;
        let total = positions.len();
        let (page, has_more) = blocking(move || cut_page(positions, after.as_ref(), limit)).await?;
        drop(turn);
        let next = page.last().filter(|_| has_more).map(ListPosition::cursor);
        let keys = Vec::from_iter(page.into_iter().map(|position| position.nlri));
        let batches = (stream::iter(keys).chunks(BATCH))
            .then(move |keys| (self.clone()).selected_rows(actor.clone(), selection.clone(), keys));
        Ok(RulePage {
            total,
            next,
            batches,
        })
    }

    async fn selected_rows(
        self: Arc<Self>,
        actor: Actor,
        selection: Selection,
        keys: Vec<Nlri>,
    ) -> Result<Vec<Rule>> {
        let _turn = self.shares.turn(&actor, Lane::Query).await;
        let (vocabulary, actor) = (self.vocabulary().await, actor.clone());
        let mut deliveries = HashMap::default();
        if let Some(neighbor) = selection.withheld_from {
            let pairs = keys.iter().map(|nlri| (nlri.clone(), neighbor)).collect();
            let found = self.engine.deliveries_to(pairs).await.ok_or(Stopping)?;
            deliveries.extend(keys.iter().cloned().zip(found));
        }
        let rules = self.engine.rules(keys).await.ok_or(Stopping)?;
        blocking(move || {
            let all = (rules.iter()).flat_map(|held| {
                let shown = selection.shown(&held.holds, &actor);
                let why_withheld = (deliveries.get(&held.snapshot.nlri))
                    .and_then(|delivery| Some(delivery.as_ref()?.explain(&vocabulary.declared)?.1));
                rows_with(held, shown, &vocabulary, &actor).map(move |(path, state, mut row)| {
                    // The other paths keep the reason why they are not the best.
                    if why_withheld.is_some() && matches!(state, Active | Observed | Unenforced) {
                        row.reason = why_withheld.clone();
                    }
                    (path, state, row)
                })
            });
            all.filter_map(|(path, state, row)| {
                let from = path.neighbor().map(|neighbor| neighbor.address);
                selection.has_path(from, state).then_some(row)
            })
            .collect()
        })
        .await
    }
}
