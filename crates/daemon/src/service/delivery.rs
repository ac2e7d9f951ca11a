//! Chooses the neighbours that a rule is for, and says where rules went.

use std::collections::BTreeMap;
use std::net::IpAddr;

use floodwall_api_types::{DeliveryGroup, DeliveryGroupState};
use floodwall_flowspec::Nlri;
use floodwall_rib::{Delivery, Exclusion, ExportStatus};
use floodwall_syntax::Vocabulary;
use foldhash::HashSet;

use super::{Result, Service, blocking};
use crate::config::{Config, Neighbor};
use crate::engine::DeliveryCount;
use crate::model::Actor;
use crate::model::RequestError::{self, Stopping};
use crate::model::text::some_of;

impl Service {
    /// Says where these rules went. A token with prefixes is told nothing of the neighbours.
    pub(super) async fn delivery(
        &self,
        actor: &Actor,
        config: &Config,
        rules: &[Nlri],
    ) -> Result<Vec<DeliveryGroup>> {
        if actor.is_scoped() || config.neighbors.is_empty() {
            return Ok(Vec::new());
        }
        let counts = self.engine.deliveries(rules).await;
        Ok(self.group_deliveries(counts.ok_or(Stopping)?, &config.vocabulary()))
    }

    /// Sums up where a file's rules went. This can take a while, so no reload waits for it.
    pub(super) async fn delivery_of_file(
        &self,
        mut rules: Vec<Nlri>,
    ) -> Result<Vec<DeliveryGroup>> {
        // A file may repeat a line.
        let distinct = blocking(move || {
            let mut seen = HashSet::default();
            rules.retain(|nlri| seen.insert(nlri.clone()));
            rules
        });
        let counts = self.engine.deliveries(&distinct.await?).await;
        Ok(self.group_deliveries(counts.ok_or(Stopping)?, &self.vocabulary().await))
    }

    /// As [`group`], but tells a neighbour that is disabled from one whose session is down.
    pub(super) fn group_deliveries(
        &self,
        mut counts: Vec<DeliveryCount>,
        vocabulary: &Vocabulary,
    ) -> Vec<DeliveryGroup> {
        let disabled = self.store.disabled_neighbors();
        for (address, delivery, _) in &mut counts {
            if let Delivery::Excluded(why @ Exclusion::SessionDown) = delivery
                && disabled.get(*address).is_some()
            {
                *why = Exclusion::Disabled;
            }
        }
        group(counts, vocabulary)
    }
}

/// Checks a request's `to`, and returns it as it is stored: sorted, and empty for every neighbour.
pub(super) fn recipients(names: &[String], config: &Config) -> Result<Vec<String>> {
    match names {
        [] => {
            return Err(RequestError::invalid(
                r#"`to` is empty: write ["all"] for every neighbour"#,
            ));
        }
        [name] if name == Neighbor::ALL => return Ok(Vec::new()),
        _ => {}
    }
    let checked = names.iter().map(|name| match name.parse::<IpAddr>() {
        Ok(address) => (config.neighbors.iter())
            .find(|it| it.address == address.to_canonical())
            .map(|it| it.address.to_string())
            .ok_or_else(|| {
                format!("there is no neighbour {address}: `floodwall neighbor list` shows them")
            }),
        Err(_) if name == Neighbor::ALL => Err(format!(
            "`{name}` means every neighbour, so give no other name with it"
        )),
        Err(_) => config.check_group(name).map(|()| name.clone()),
    });
    let mut names = checked
        .collect::<std::result::Result<Vec<_>, _>>()
        .map_err(RequestError::Invalid)?;
    names.sort_unstable();
    names.dedup();
    Ok(names)
}

/// Puts the neighbours with the same delivery of the same number of rules together.
pub(super) fn group(counts: Vec<DeliveryCount>, vocabulary: &Vocabulary) -> Vec<DeliveryGroup> {
    // There are few kinds of delivery, so each is put into words only once.
    let mut kinds: Vec<(Delivery, BTreeMap<usize, Vec<IpAddr>>)> = Vec::new();
    for (address, delivery, rules) in counts {
        let kind = kinds
            .iter()
            .position(|it| it.0 == delivery)
            .unwrap_or_else(|| {
                kinds.push((delivery, BTreeMap::new()));
                kinds.len() - 1
            });
        kinds[kind].1.entry(rules).or_default().push(address);
    }
    let mut groups = Vec::new();
    for (delivery, by_count) in kinds {
        let state = match delivery {
            Delivery::Queued => DeliveryGroupState::Queued,
            Delivery::Withheld(_) => DeliveryGroupState::Withheld,
            _ if delivery.is_delivered() => DeliveryGroupState::Sent,
            _ => DeliveryGroupState::NotSent,
        };
        let (cause, reason) = delivery.explain(&vocabulary.declared).unzip();
        for (rules, mut neighbors) in by_count.into_iter().rev() {
            neighbors.sort_unstable();
            groups.push(DeliveryGroup {
                state,
                cause: cause.map(String::from),
                reason: reason.clone(),
                neighbors,
                rules,
            });
        }
    }
    groups.sort_by_key(|it| (it.state, it.cause.clone()));
    groups
}

/// Returns one warning for each reason that a rule is withheld for.
pub(super) fn withheld_warnings(exports: &[(IpAddr, ExportStatus)]) -> Vec<String> {
    let mut by_reason = BTreeMap::<_, Vec<_>>::new();
    for (address, status) in exports {
        if let ExportStatus::Withheld(why) = status {
            by_reason.entry(why).or_default().push(address);
        }
    }
    let warning =
        |(why, all): (_, Vec<_>)| format!("the rule is withheld from {}: {why}", some_of(&all));
    by_reason.into_iter().map(warning).collect()
}
