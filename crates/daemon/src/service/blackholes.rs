//! Adds, lists and deletes blackholes.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use floodwall_analysis::Explanation;
use floodwall_api_types::{
    AddBlackhole, AddedBlackhole, Blackhole, BlackholeQuery, DeletedBlackhole,
};
use floodwall_flowspec::Prefix;
use floodwall_rib::policy::PrefixSet;
use floodwall_rib::{
    BlackholeDelivery, BlackholeHolder, BlackholeParty, BlackholeSource, BlackholeWithheld,
};
use floodwall_syntax::parse_prefix;

use super::blackhole_view::{add_warnings, delete_warnings, describe, expiry_warning, may_see};
use super::input::read_lifetime;
use super::shares::Lane;
use super::{Result, Service, blocking, rights};
use crate::engine::BlackholeInfo;
use crate::local_rules::NewBlackhole;
use crate::model::RequestError::{self, Stopping};
use crate::model::text::some_of;
use crate::model::{Actor, StoredBlackhole};

impl Service {
    /// Adds the actor's blackhole for a prefix, or renews it. A dry run changes and logs nothing.
    pub async fn add_blackhole(
        &self,
        actor: &Actor,
        request: AddBlackhole,
    ) -> Result<AddedBlackhole> {
        let _turn = self.begin_change(actor, Lane::Add).await?;
        let lifetime = read_lifetime(request.lifetime.as_deref())?;
        let new = NewBlackhole {
            prefix: read_prefix(&request.prefix)?,
            source: BlackholeSource::Local,
            next_hop: None,
            lifetime,
            comment: request.comment,
            force: request.force,
        };
        if !request.dry_run {
            return self.hold_blackhole(actor, new).await;
        }
        rights::check_blackhole(actor, new.prefix, new.force)?;
        let (previous, info) = self.store.try_blackhole(actor, new).await?;
        self.describe_added(actor, BlackholeSource::Local, previous, info)
    }

    /// Adds or renews a blackhole from any source. The caller has taken the actor's turn.
    pub(super) async fn hold_blackhole(
        &self,
        actor: &Actor,
        new: NewBlackhole,
    ) -> Result<AddedBlackhole> {
        let (prefix, source) = (new.prefix, new.source.clone());
        let added = async {
            rights::check_blackhole(actor, prefix, new.force)?;
            self.store.add_blackhole(actor, new).await
        };
        let (previous, covering) = self.log_refusal(actor, prefix, added.await).await?;
        let exact = covering.into_iter().next();
        let info = exact.ok_or_else(|| RequestError::internal("the blackhole is not there"))?;
        self.describe_added(actor, source, previous, info)
    }

    fn describe_added(
        &self,
        actor: &Actor,
        source: BlackholeSource,
        previous: Option<StoredBlackhole>,
        mut info: BlackholeInfo,
    ) -> Result<AddedBlackhole> {
        let party = actor.blackhole_party();
        let holder = BlackholeHolder { party, source };
        info.holds.sort_by_key(|(hold, _)| hold.holder != holder);
        self.mark_disabled(std::slice::from_mut(&mut info));
        let blackhole = describe(info, actor, false);
        let blackhole =
            blackhole.ok_or_else(|| RequestError::internal("the blackhole is hidden"))?;
        let expiry = (previous.as_ref()).and_then(|old| expiry_warning(old, &blackhole));
        Ok(AddedBlackhole {
            warnings: Vec::from_iter(expiry.into_iter().chain(add_warnings(&blackhole, actor))),
            blackhole,
            renewed: previous.is_some(),
        })
    }

    /// Lists the blackholes that the actor may see, in order of address.
    pub async fn blackholes(&self, actor: &Actor, query: BlackholeQuery) -> Result<Vec<Blackhole>> {
        let _turn = self.shares.turn(actor, Lane::Query).await;
        self.visible_blackholes(actor, query.all).await
    }

    pub(super) async fn visible_blackholes(
        &self,
        actor: &Actor,
        all: bool,
    ) -> Result<Vec<Blackhole>> {
        let mut found = self.blackholes_in_scope(actor).await?;
        self.mark_disabled(&mut found);
        let actor = actor.clone();
        blocking(move || {
            Vec::from_iter(found.into_iter().filter_map(|it| describe(it, &actor, all)))
        })
        .await
    }

    /// Returns the blackholes within the actor's prefixes, with holds that it may not see.
    pub(super) async fn blackholes_in_scope(&self, actor: &Actor) -> Result<Vec<BlackholeInfo>> {
        let everywhere = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        let scope: PrefixSet = match &actor.prefixes {
            Some(prefixes) => prefixes.iter().copied().collect(),
            None => (everywhere.into_iter().flat_map(|it| Prefix::new(it, 0, 0))).collect(),
        };
        (self.engine.blackholes_within(scope).await).ok_or(Stopping)
    }

    /// Tells the neighbours that are disabled from those whose session is down.
    fn mark_disabled(&self, blackholes: &mut [BlackholeInfo]) {
        let disabled = self.store.disabled_neighbors();
        for (address, delivery) in blackholes.iter_mut().flat_map(|it| &mut it.deliveries) {
            if let BlackholeDelivery::Withheld(why @ BlackholeWithheld::SessionDown) = delivery
                && disabled.get(*address).is_some()
            {
                *why = BlackholeWithheld::Disabled;
            }
        }
    }

    /// Says which blackholes a customer has, if any, for an operator who deletes its rules.
    pub(super) async fn remaining_blackholes(
        &self,
        actor: &Actor,
        customer: &str,
    ) -> Result<Option<String>> {
        let held = (self.visible_blackholes(actor, false).await?.into_iter()).filter(|it| {
            let mut holders = std::iter::once(&it.holder).chain(&it.other_holders);
            holders.any(|holder| holder.customer.as_deref() == Some(customer))
        });
        let prefixes = Vec::from_iter(held.map(|it| it.prefix));
        Ok((!prefixes.is_empty()).then(|| {
            format!(
                "the blackholes of customer {customer} remain: {} (see `floodwall blackhole list`)",
                some_of(&prefixes)
            )
        }))
    }

    /// Takes from an explanation a blackhole that the actor may not see. The verdict stays.
    pub(super) async fn hide_others_blackhole(
        &self,
        actor: &Actor,
        destination: IpAddr,
        explanation: &mut Explanation,
    ) -> Result<()> {
        let Some(decider) = explanation.blackhole.as_ref().filter(|_| actor.is_scoped()) else {
            return Ok(());
        };
        let covering = self.engine.blackholes_over(Prefix::host(destination)).await;
        let is_visible = covering.ok_or(Stopping)?.iter().any(|info| {
            let mut accepted = info.holds.iter().filter(|(hold, _)| hold.is_accepted());
            info.prefix.to_string() == *decider
                && actor.covers(Some(info.prefix))
                && accepted.any(|(hold, _)| may_see(actor, hold))
        });
        if !is_visible {
            (explanation.blackhole, explanation.others) = (None, true);
        }
        Ok(())
    }

    /// Deletes the actor's blackhole for a prefix, however it was added. With `all_holders`, also
    /// deletes those that tokens and the detector added.
    pub async fn delete_blackhole(
        &self,
        actor: &Actor,
        text: &str,
        all_holders: bool,
    ) -> Result<DeletedBlackhole> {
        let _turn = self.begin_change(actor, Lane::Change).await?;
        rights::check_all_holders(actor, all_holders)?;
        let (prefix, party) = (read_prefix(text)?, actor.blackhole_party());
        let choose = move |holders| choose_to_delete(prefix, &party, all_holders, holders);
        self.delete_holds(actor, prefix, choose).await
    }

    /// Lifts the blackhole that the actor added through `source`, if there is one. The caller has
    /// taken the actor's turn.
    pub(super) async fn release_blackhole(
        &self,
        actor: &Actor,
        prefix: Prefix,
        source: BlackholeSource,
    ) -> Result<DeletedBlackhole> {
        let party = actor.blackhole_party();
        let choose = move |_| Ok(vec![BlackholeHolder { party, source }]);
        self.delete_holds(actor, prefix, choose).await
    }

    async fn delete_holds(
        &self,
        actor: &Actor,
        prefix: Prefix,
        choose: impl FnOnce(Vec<BlackholeHolder>) -> Result<Vec<BlackholeHolder>> + Send + 'static,
    ) -> Result<DeletedBlackhole> {
        let deleted = async {
            rights::check_blackhole(actor, prefix, false)?;
            self.store.delete_blackhole(actor, prefix, choose).await
        };
        let (gone, left) = self.log_refusal(actor, prefix, deleted.await).await?;
        let mut warnings = delete_warnings(left, actor);
        warnings.extend(gone.iter().filter_map(|it| it.attack).map(|id| {
            format!(
                "the detector does not blackhole {prefix} again during attack {id}, and keeps its \
                 rules: `attack end` lifts those"
            )
        }));
        Ok(DeletedBlackhole {
            prefix: prefix.to_string(),
            warnings,
        })
    }

    pub(super) async fn log_refusal<T>(
        &self,
        actor: &Actor,
        prefix: Prefix,
        outcome: Result<T>,
    ) -> Result<T> {
        if let Err(error @ (RequestError::Forbidden(_) | RequestError::Refused(_))) = &outcome {
            self.store.log_refused_blackhole(actor, prefix, error).await;
        }
        outcome
    }
}

fn read_prefix(text: &str) -> Result<Prefix> {
    match parse_prefix(text).map_err(RequestError::invalid)? {
        prefix if prefix.offset() == 0 => Ok(prefix),
        prefix => Err(RequestError::Invalid(format!(
            "{prefix} has an offset, which no route can have"
        ))),
    }
}

/// Picks the holds that `blackhole del` removes. The error shows a token nothing of others' holds.
fn choose_to_delete(
    prefix: Prefix,
    party: &BlackholeParty,
    all_holders: bool,
    mut holders: Vec<BlackholeHolder>,
) -> Result<Vec<BlackholeHolder>> {
    let is_operator = *party == BlackholeParty::Operator;
    holders.retain(|holder| is_operator || holder.party == *party);
    let is_route = |holder: &BlackholeHolder| matches!(holder.source, BlackholeSource::Neighbor(_));
    let (routes, stored): (Vec<_>, Vec<_>) = holders.into_iter().partition(is_route);
    let is_chosen = |holder: &BlackholeHolder| all_holders || holder.party == *party;
    let (chosen, others): (Vec<_>, Vec<_>) = stored.into_iter().partition(is_chosen);
    if !chosen.is_empty() {
        return Ok(chosen);
    }
    let advice = match others.contains(&BlackholeHolder::DETECTOR) {
        true => ", and `attack end` lifts an attack's rules too",
        false => "",
    };
    let others = BTreeSet::from_iter(others.iter().map(|holder| holder.party.to_string()));
    Err(match routes.first() {
        _ if !others.is_empty() => RequestError::Conflict(format!(
            "blackhole {prefix} is held by {}, and not by the operator (--all-holders deletes it all the same{advice})",
            some_of(&Vec::from_iter(others))
        )),
        Some(route) => RequestError::Conflict(format!(
            "blackhole {prefix} is a route from {}, and cannot be deleted here: withdraw it there",
            route.source
        )),
        None if is_operator => RequestError::NotFound(format!("there is no blackhole {prefix}")),
        None => RequestError::NotFound(format!("{party} has no blackhole {prefix}")),
    })
}
