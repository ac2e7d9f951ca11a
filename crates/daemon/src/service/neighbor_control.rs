//! Clears, disables and enables a neighbour, or each neighbour of a group.

use std::net::IpAddr;
use std::sync::Arc;

use floodwall_api_types::{ClearNeighbor, NeighborOutcome};
use foldhash::HashSet;

use super::control::check_message;
use super::shares::Lane;
use super::{Access, Result, Service};
use crate::model::Actor;
use crate::model::RequestError::{self, Stopping};
use crate::speaker::{NeighborCommand, NeighborStatus};

/// What an operator wants done to some neighbours.
pub enum NeighborAction {
    Clear(ClearNeighbor),
    /// Holds the message for the neighbours.
    Disable(Option<String>),
    Enable,
}

impl Service {
    /// Acts on the neighbours that `target` names, and returns once the RIB has followed.
    pub async fn control_neighbors(
        self: Arc<Self>,
        actor: Actor,
        target: String,
        action: NeighborAction,
    ) -> Result<Vec<NeighborOutcome>> {
        Access::Operators.check(&actor)?;
        // A separate task makes the sessions follow the store even if the actor does not wait.
        let work = tokio::spawn(async move {
            let _turn = self.begin_change(&actor, Lane::Change).await?;
            // The lock is held to the end, so that no reload replaces a neighbour's task meanwhile.
            let config = self.config.read().await;
            let statuses = self.select_neighbors(&config, &target)?;
            let all = Vec::from_iter(statuses.iter().map(|status| status.address));
            let outcomes = match action {
                NeighborAction::Clear(request) => self.clear(&actor, &statuses, request).await?,
                NeighborAction::Disable(message) => {
                    check_message(message.as_deref())?;
                    let changed =
                        (self.store).disable_neighbors(actor.clone(), all.clone(), message);
                    let changed = changed.await?;
                    (self.sync_disabled(&all, &changed, "it was disabled already")).await
                }
                NeighborAction::Enable => {
                    let changed = (self.store.enable_neighbors(actor.clone(), all.clone())).await?;
                    (self.sync_disabled(&all, &changed, "it was not disabled")).await
                }
            };
            self.engine.drain().await.ok_or(Stopping)?;
            Ok(outcomes)
        });
        work.await.map_err(RequestError::internal)?
    }

    async fn clear(
        &self,
        actor: &Actor,
        statuses: &[NeighborStatus],
        ClearNeighbor { soft, message }: ClearNeighbor,
    ) -> Result<Vec<NeighborOutcome>> {
        check_message(message.as_deref())?;
        if soft && message.is_some() {
            let cause = "a soft clear sends no NOTIFICATION, so it can carry no message";
            return Err(RequestError::invalid(cause));
        }
        let outcomes = Vec::from_iter(statuses.iter().map(|status| plan_clearing(status, soft)));
        let cleared = outcomes.iter().filter(|outcome| outcome.changed);
        let cleared = Vec::from_iter(cleared.map(|outcome| outcome.address));
        if cleared.is_empty() {
            let causes = outcomes.into_iter().map(|outcome| {
                let (address, reason) = (outcome.address, outcome.reason.unwrap_or_default());
                format!("neighbour {address} cannot be cleared: {reason}")
            });
            return Err(RequestError::Conflict(Vec::from_iter(causes).join("; ")));
        }
        let (remark, command) = match soft {
            true => (Some("softly".into()), NeighborCommand::SoftReset),
            false => (message.clone(), NeighborCommand::Reset(message)),
        };
        self.store.log_clearing(actor, &cleared, remark).await?;
        self.speaker.command(&cleared, command).await;
        Ok(outcomes)
    }

    /// Has the `changed` neighbours disabled or enabled. `otherwise` says why the rest need not be.
    async fn sync_disabled(
        &self,
        all: &[IpAddr],
        changed: &[IpAddr],
        otherwise: &str,
    ) -> Vec<NeighborOutcome> {
        (self.speaker.command(changed, NeighborCommand::SyncDisabled)).await;
        let changed = HashSet::from_iter(changed);
        let outcome = |address| NeighborOutcome {
            address,
            changed: changed.contains(&address),
            reason: (!changed.contains(&address)).then(|| otherwise.into()),
        };
        all.iter().copied().map(outcome).collect()
    }
}

fn plan_clearing(status: &NeighborStatus, soft: bool) -> NeighborOutcome {
    let (changed, reason) = match status.session {
        _ if status.disabled.is_some() => (false, Some("it is disabled")),
        None if soft => (false, Some("its session is not established")),
        Some(session) if soft && !session.route_refresh => (
            true,
            Some("it did not offer route refresh, so only our side sends again"),
        ),
        _ => (true, None),
    };
    NeighborOutcome {
        address: status.address,
        changed,
        reason: reason.map(String::from),
    }
}
