//! Lists the members, and says where each rule is in force among them.

use std::sync::Arc;

use floodwall_api_types::{FleetRule, FleetRuleQuery, Member};
use floodwall_flowspec::{Nlri, Prefix};
use floodwall_rib::{Delivery, IdPrefix, RuleId, RuleSearch};
use foldhash::{HashMap, HashSet};
use futures_util::{Stream, StreamExt, stream};

use super::rule_list::RulePage;
use super::selection::{self, ListPosition, cut_page};
use super::shares::Lane;
use super::{Access, Result, Service, blocking};
use crate::engine::RuleStatus;
use crate::fleet::{NotReceived, Placement};
use crate::model::Actor;
use crate::model::RequestError::{self, Stopping};

/// How many pairs of a rule and a member are described at a time.
const BATCH_PAIRS: usize = 4096;
/// How many rules are looked for among all members while the table is locked.
const COUNT_BATCH: usize = 1024;

/// A rule's match, and this daemon's rule with that match.
type Listed = (Nlri, Option<RuleStatus>);

/// A query's filters, parsed.
struct Filters {
    id: Option<IdPrefix>,
    address: Option<Prefix>,
    is_missing: bool,
    member: Option<String>,
}

impl Filters {
    fn admit(&self, nlri: &Nlri) -> bool {
        (self.id.as_ref()).is_none_or(|id| RuleId::of(nlri).starts_with(id))
            && (self.address).is_none_or(|address| selection::has_address(nlri, address, true))
    }
}

impl Service {
    /// Lists the members, in the order of the configuration.
    pub async fn members(&self, actor: &Actor) -> Result<Vec<Member>> {
        Access::Unscoped.check(actor)?;
        let _turn = self.shares.turn(actor, Lane::Query).await;
        self.count_missing().await
    }

    /// Describes the members, each with the number of our rules that it lacks.
    pub(super) async fn count_missing(&self) -> Result<Vec<Member>> {
        if self.config.read().await.members.is_empty() {
            return Ok(Vec::new());
        }
        let (own, table) = (self.own_rules(RuleSearch::all()).await?, self.fleet.clone());
        blocking(move || {
            let (members, mut counts) = (table.lock().members(), HashMap::<_, usize>::default());
            for part in own.chunks(COUNT_BATCH) {
                (table.lock())
                    .find_lacking(part, None, |_, id| *counts.entry(id).or_default() += 1);
            }
            Vec::from_iter(members.into_iter().map(|(id, member)| Member {
                missing: member.missing.map(|_| counts.remove(&id).unwrap_or(0)),
                ..member
            }))
        })
        .await
    }

    /// Lists the rules of this daemon and of the current members, in their order.
    pub async fn fleet_rules(
        self: Arc<Self>,
        actor: Actor,
        query: &FleetRuleQuery,
    ) -> Result<RulePage<impl Stream<Item = Result<Vec<FleetRule>>> + use<>>> {
        Access::Unscoped.check(&actor)?;
        let (filters, members) = self.read_query(query).await?;
        let (after, limit) = selection::page_bounds(query.after.as_deref(), query.limit)?;
        let turn = self.shares.turn(&actor, Lane::Query).await;
        let (total, page, has_more) = match members {
            0 => (0, Vec::new(), false),
            _ => self.select(filters, after, limit).await?,
        };
        drop(turn);
        let last = page.last().filter(|_| has_more);
        let next = last.map(|(nlri, _)| ListPosition::of(nlri.clone()).cursor());
        let only = query.member.clone();
        let batches = (stream::iter(page).chunks(batch_size(members)))
            .then(move |rules| self.clone().place(actor.clone(), rules, only.clone()));
        Ok(RulePage {
            total,
            next,
            batches,
        })
    }

    /// Returns the query's filters, and the number of members.
    async fn read_query(&self, query: &FleetRuleQuery) -> Result<(Filters, usize)> {
        let config = self.config.read().await;
        let known = query
            .member
            .as_deref()
            .map(|name| config.check_member(name));
        known.transpose().map_err(RequestError::Invalid)?;
        let filters = Filters {
            id: (query.id.as_deref().map(str::parse).transpose()).map_err(RequestError::invalid)?,
            address: (query.address.as_deref().map(selection::address).transpose())
                .map_err(RequestError::Invalid)?,
            is_missing: query.missing,
            member: query.member.clone(),
        };
        Ok((filters, config.members.len()))
    }

    /// Returns how many rules pass the filters, one page of them, and whether more follow.
    async fn select(
        &self,
        filters: Filters,
        after: Option<ListPosition>,
        limit: usize,
    ) -> Result<(usize, Vec<Listed>, bool)> {
        let search = (filters.id.as_ref()).map_or_else(RuleSearch::all, RuleSearch::by_id);
        let (own, table) = (self.own_rules(search).await?, self.fleet.clone());
        blocking(move || {
            let only = filters.member.as_deref();
            let mut lacked = HashSet::default();
            for part in own.chunks(COUNT_BATCH).filter(|_| filters.is_missing) {
                (table.lock()).find_lacking(part, only, |own, _| lacked.extend([own.nlri.clone()]));
            }
            let own =
                (own.into_iter()).filter(|own| !filters.is_missing || lacked.contains(&own.nlri));
            let mut rules = HashMap::from_iter(own.map(|own| (own.nlri.clone(), Some(own))));
            rules.retain(|nlri, _| filters.admit(nlri));
            let is_found = filters.id.as_ref().is_some_and(IdPrefix::is_whole) && !rules.is_empty();
            if !filters.is_missing && !is_found {
                let keys = table.lock().keys(only);
                for nlri in keys.into_iter().filter(|nlri| filters.admit(nlri)) {
                    rules.entry(nlri).or_default();
                }
            }
            let (total, positions) = (rules.len(), rules.keys().cloned().map(ListPosition::of));
            let (page, has_more) = cut_page(positions.collect(), after.as_ref(), limit);
            let page = page.iter().filter_map(|it| rules.remove_entry(&it.nlri));
            (total, page.collect(), has_more)
        })
        .await
    }

    async fn own_rules(&self, search: RuleSearch) -> Result<Vec<RuleStatus>> {
        let own = (self.engine).fold_rules(search, Vec::new(), |all, it| all.extend(it.status()));
        own.await.ok_or(Stopping)
    }

    async fn place(
        self: Arc<Self>,
        actor: Actor,
        rules: Vec<Listed>,
        only: Option<String>,
    ) -> Result<Vec<FleetRule>> {
        let _turn = self.shares.turn(&actor, Lane::Query).await;
        let (table, vocabulary) = (self.fleet.clone(), self.vocabulary().await);
        let placed = blocking(move || {
            let table = table.lock();
            Vec::from_iter(rules.into_iter().filter_map(|(nlri, own)| {
                let placement = table.place((&nlri, own.as_ref()), only.as_deref(), &vocabulary)?;
                Some((nlri, placement))
            }))
        });
        let mut placed = placed.await?;
        self.explain_exports(&mut placed).await?;
        Ok(placed.into_iter().map(|(_, it)| it.rule).collect())
    }

    /// Where a member has not received a rule, gives the reason that this daemon's export knows.
    async fn explain_exports(&self, placed: &mut [(Nlri, Placement)]) -> Result<()> {
        let mut lacked =
            Vec::from_iter(placed.iter_mut().filter(|it| !it.1.not_received.is_empty()));
        if lacked.is_empty() {
            return Ok(());
        }
        let (neighbors, declared) = (self.speaker.neighbors(), self.vocabulary().await.declared);
        let by_router_id = HashMap::from_iter(
            neighbors
                .iter()
                .filter_map(|it| Some((it.session?.remote_id, it.address))),
        );
        let why = |delivery: &Delivery| {
            let (_, why) = delivery
                .explain(&declared)
                .filter(|_| !delivery.is_delivered())?;
            Some(why)
        };
        for part in lacked.chunks_mut(batch_size(neighbors.len())) {
            let keys = Vec::from_iter(part.iter().map(|(nlri, _)| nlri.clone()));
            let deliveries = self.engine.deliveries_of_each(keys).await.ok_or(Stopping)?;
            for ((_, placement), deliveries) in part.iter_mut().zip(deliveries) {
                let is_kept_here =
                    placement.is_local && !deliveries.iter().any(|it| it.1.is_delivered());
                for NotReceived { at, router_id } in &placement.not_received {
                    let address = by_router_id.get(router_id);
                    let reason = match deliveries.iter().find(|it| Some(&it.0) == address) {
                        Some((_, delivery, _)) => why(delivery),
                        None => is_kept_here.then(|| "no neighbour has been sent the rule".into()),
                    };
                    if let Some(reason) = reason {
                        placement.rule.missing[*at].reason = format!("not sent: {reason}");
                    }
                }
            }
        }
        Ok(())
    }
}

fn batch_size(members: usize) -> usize {
    BATCH_PAIRS.div_ceil(members.max(4))
}
