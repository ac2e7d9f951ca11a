//! Lists the members, and says where each rule is in force among them.

use std::sync::Arc;

use floodwall_api_types::{FleetRule, FleetRuleQuery, Member};
use floodwall_flowspec::{Nlri, Prefix};
use floodwall_rib::{IdPrefix, RuleId, RuleSearch};
use foldhash::HashMap;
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

/// A rule's match, and this daemon's rule with that match.
type Listed = (Nlri, Option<RuleStatus>);

/// A query's filters, parsed.
struct Filters {
    id: Option<IdPrefix>,
    address: Option<Prefix>,
    is_missing: bool,
    /// The one member that is wanted: its place in the configuration, and its name.
    member: Option<(usize, String)>,
}

impl Filters {
    fn admit(&self, nlri: &Nlri) -> bool {
        (self.id.as_ref()).is_none_or(|id| RuleId::of(nlri).starts_with(id))
            && (self.address).is_none_or(|address| applies_to(nlri, address))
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
        // The lock keeps a reload from changing the members meanwhile.
        let config = self.config.read().await;
        if config.members.is_empty() {
            return Ok(Vec::new());
        }
        let (own, table) = (self.own_rules(RuleSearch::all()).await?, self.fleet.clone());
        blocking(move || {
            let mut members = table.lock().members();
            for part in own.chunks(batch_size(members.len())) {
                let table = table.lock();
                for at in part.iter().flat_map(|own| table.lacking(own)) {
                    let count = members.get_mut(at).and_then(|it| it.missing.as_mut());
                    count.into_iter().for_each(|count| *count += 1);
                }
            }
            members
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
        let member = |name: &String| Ok((config.member_position(name)?, name.clone()));
        let filters = Filters {
            id: (query.id.as_deref().map(str::parse).transpose()).map_err(RequestError::invalid)?,
            address: (query.address.as_deref().map(selection::address).transpose())
                .map_err(RequestError::Invalid)?,
            is_missing: query.missing,
            member: (query.member.as_ref().map(member).transpose())
                .map_err(RequestError::Invalid)?,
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
            let (place, name) = filters.member.clone().unzip();
            let is_lacked = |own: &RuleStatus| {
                (table.lock().lacking(own)).any(|at| place.is_none_or(|wanted| wanted == at))
            };
            let own = own
                .into_iter()
                .filter(|own| !filters.is_missing || is_lacked(own));
            let mut rules = HashMap::from_iter(own.map(|own| (own.nlri.clone(), Some(own))));
            rules.retain(|nlri, _| filters.admit(nlri));
            let is_found = filters.id.as_ref().is_some_and(IdPrefix::is_whole) && !rules.is_empty();
            if !filters.is_missing && !is_found {
                let keys = table.lock().keys(name.as_deref());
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

    /// Where a member that lacks a rule is also a neighbour, gives the reason that the export knows.
    async fn explain_exports(&self, placed: &mut [(Nlri, Placement)]) -> Result<()> {
        if placed.iter().all(|(_, it)| it.not_received.is_empty()) {
            return Ok(());
        }
        let sessions = self.speaker.neighbors().into_iter();
        let neighbors =
            HashMap::from_iter(sessions.filter_map(|it| Some((it.session?.remote_id, it.address))));
        let (mut pairs, mut places) = (Vec::new(), Vec::new());
        for (index, (nlri, placement)) in placed.iter().enumerate() {
            for NotReceived { at, router_id } in &placement.not_received {
                if let Some(&address) = neighbors.get(router_id) {
                    pairs.push((nlri.clone(), address));
                    places.push((index, *at));
                }
            }
        }
        let deliveries = self.engine.deliveries_to(pairs).await.ok_or(Stopping)?;
        let declared = self.vocabulary().await.declared;
        for ((index, at), delivery) in places.into_iter().zip(deliveries) {
            let unsent = delivery.filter(|it| !it.is_delivered());
            if let Some((_, why)) = unsent.and_then(|it| it.explain(&declared)) {
                placed[index].1.rule.missing[at].reason = format!("not sent: {why}");
            }
        }
        Ok(())
    }
}

fn batch_size(members: usize) -> usize {
    BATCH_PAIRS.div_ceil(members.max(4))
}

/// Whether a rule names the address as its source, or can match packets to it.
fn applies_to(nlri: &Nlri, address: Prefix) -> bool {
    let overlaps = |prefix: Prefix| prefix.overlaps(&address);
    nlri.family().version() == address.version()
        && (nlri.destination().is_none_or(overlaps) || nlri.source().is_some_and(overlaps))
}
