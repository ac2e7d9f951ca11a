//! Lists, shows and ends attacks, and hides from a token those outside its prefixes.

use floodwall_api_types::{
    Attack, AttackDetail, AttackQuery, AttackRule, AttackRuleState, DeliveryGroupState, EndAttack,
    EndCause, Enforcement, MAX_ATTACK_PAGE,
};
use floodwall_rib::PathState;

use super::input::read_network;
use super::log::time;
use super::rules::rows;
use super::shares::Lane;
use super::{Access, Result, Service};
use crate::attacks::EndRequest;
use crate::model::{Actor, RequestError};
use crate::store::AttackKey;

const DEFAULT_PAGE: usize = 100;

impl Service {
    /// Returns one page of attacks, newest first, and the query for the next page if there is one.
    pub async fn attacks(
        &self,
        actor: &Actor,
        mut query: AttackQuery,
    ) -> Result<(Vec<Attack>, Option<AttackQuery>)> {
        let _turn = self.shares.turn(actor, Lane::Query).await;
        let since = query.since.as_deref().map(time).transpose()?;
        let address = (query.address.as_deref()).map(|text| read_network("address", text));
        let address = address.transpose()?;
        let limit = query.limit.unwrap_or(DEFAULT_PAGE);
        if !(1..=MAX_ATTACK_PAGE).contains(&limit) {
            let cause = format!("`limit` is from 1 to {MAX_ATTACK_PAGE}");
            return Err(RequestError::Invalid(cause));
        }
        let is_wanted = |key: &AttackKey| {
            may_see(actor, key)
                && address.is_none_or(|address| address.overlaps(&key.victim))
                && query.group.as_ref().is_none_or(|name| *name == key.group)
                && (key.is_under_way || since.is_none_or(|since| key.last_seen >= since))
        };
        let before = query.before.unwrap_or(u64::MAX);
        let (mut page, has_more) =
            (self.attacks.list(before, limit, query.under_way, is_wanted)).await?;
        page.iter_mut().for_each(|attack| redact(actor, attack));
        query.before = page.last().map(|attack| attack.id);
        // A time that is counted back from now would move between pages.
        query.since = since.map(|time| time.to_string());
        Ok((page, has_more.then_some(query)))
    }

    pub async fn attack(&self, actor: &Actor, id: u64) -> Result<AttackDetail> {
        let _turn = self.shares.turn(actor, Lane::Query).await;
        let mut detail = self.visible_attack(actor, id).await?;
        // A token with prefixes is told nothing of the neighbours and interfaces.
        if detail.attack.end.is_none() && !actor.is_scoped() {
            for rule in &mut detail.attack.rules {
                if rule.removed.is_none() {
                    rule.enforcement = self.enforcement(actor, rule).await;
                }
            }
        }
        Ok(detail)
    }

    /// Says where an attack's rule is enforced, whoever added it, unless nobody has.
    async fn enforcement(&self, actor: &Actor, wanted: &AttackRule) -> Option<Enforcement> {
        use DeliveryGroupState::{Queued, Sent};
        let nlri = self.find_rule(actor, wanted.id.parse().ok()?).await.ok()?;
        let rule = self.engine.rule(nlri.clone()).await??.rule;
        let interfaces = self.engine.interfaces().await?;
        let config = self.config.read().await;
        let (_, state, best) = rows(&rule, &config.vocabulary(), actor).last()?;
        let is_in_use = !best.observe && !matches!(state, PathState::Invalid | PathState::Refused);
        let is_carried_out = is_in_use && wanted.acts_like(&best.record);
        if wanted.state != AttackRuleState::Enforced && !is_carried_out {
            return None;
        }
        let unfiltered = if config.interfaces.is_empty() {
            Some("there is no [[interface]]".into())
        } else if config.interfaces.iter().all(|it| it.vrf.is_some()) {
            Some("every [[interface]] is in a VRF".into())
        } else if interfaces.iter().all(|it| it.hook.is_none()) {
            Some("the filter is attached to no [[interface]]".into())
        } else if rule.only_observed {
            Some("every [[interface]] only observes".into())
        } else {
            rule.unenforced
        };
        let delivery = self.delivery(actor, &config, &[nlri]).await.ok()?;
        let is_sent = delivery.iter().any(|it| matches!(it.state, Sent | Queued));
        Some(Enforcement {
            nowhere: unfiltered.is_some() && !is_sent,
            unfiltered,
            delivery,
        })
    }

    /// Returns the packets that were captured of an attack, as a pcap file.
    pub async fn attack_capture(&self, actor: &Actor, id: u64) -> Result<Vec<u8>> {
        let _turn = self.shares.turn(actor, Lane::Query).await;
        let capture = self.attacks.capture(id, |key| may_see(actor, key)).await?;
        (capture.ok_or_else(|| not_found(id))?)
            .ok_or_else(|| RequestError::NotFound(format!("no packets of attack {id} are kept")))
    }

    /// Ends an attack. No token with prefixes may, as that would lift the operator's protection.
    pub async fn end_attack(
        &self,
        actor: &Actor,
        id: u64,
        EndAttack { learn }: EndAttack,
    ) -> Result<AttackDetail> {
        Access::Operators.check(actor)?;
        let _turn = self.begin_change(actor, Lane::Change).await?;
        let over = |attack: &Attack| {
            let why = attack.why_ended().unwrap_or_default();
            RequestError::Conflict(format!("attack {id} is over already: {why}"))
        };
        let attack = self.visible_attack(actor, id).await?.attack;
        if attack.end.is_some() {
            return Err(over(&attack));
        }
        (self.attacks.end(EndRequest { id, learn }, &actor.name)).await?;
        let detail = self.visible_attack(actor, id).await?;
        match (detail.attack.end_cause, learn) {
            (Some(EndCause::Learned), true) | (Some(EndCause::Manual), false) => Ok(detail),
            _ => Err(over(&detail.attack)),
        }
    }

    async fn visible_attack(&self, actor: &Actor, id: u64) -> Result<AttackDetail> {
        let detail = self.attacks.detail(id, |key| may_see(actor, key)).await?;
        let mut detail = detail.ok_or_else(|| not_found(id))?;
        redact(actor, &mut detail.attack);
        Ok(detail)
    }
}

pub(super) fn may_see(actor: &Actor, key: &AttackKey) -> bool {
    actor.covers(Some(key.extent)) && actor.may_see_what_is_of(key.customer.as_ref())
}

/// Hides from a token with prefixes the texts that can name users, other rules and the guard.
fn redact(viewer: &Actor, attack: &mut Attack) {
    if viewer.is_scoped() {
        attack.ended_by = None;
        attack.rules.iter_mut().for_each(|rule| rule.reason = None);
        attack.blackholes.iter_mut().for_each(|it| it.reason = None);
    }
}

fn not_found(id: u64) -> RequestError {
    RequestError::NotFound(format!("there is no attack {id}"))
}
