//! Finds and lists the neighbours, and asks one to send its rules again.

use std::net::IpAddr;

use floodwall_api_types::{Disabled, Neighbor, SessionEnd};
use floodwall_bgp::{FamilySet, SessionError};
use floodwall_rib::NeighborRuleCounts;
use tracing::info;

use super::shares::Lane;
use super::{Access, Result, Service};
use crate::config::{self, Config};
use crate::model::RequestError::{self, Stopping};
use crate::model::{Actor, Time};
use crate::speaker::NeighborStatus;

impl Service {
    pub async fn neighbors(&self, actor: &Actor) -> Result<Vec<Neighbor>> {
        Access::Unscoped.check(actor)?;
        let _turn = self.shares.turn(actor, Lane::Query).await;
        let config = self.config.read().await;
        let addresses = config.neighbors.iter().map(|each| each.address).collect();
        let counts = self.engine.neighbors(addresses).await.ok_or(Stopping)?;
        let sessions = config.neighbors.iter().zip(self.speaker.neighbors());
        let rows = (sessions.zip(counts))
            .map(|((settings, status), counts)| summary(settings, status, &counts));
        Ok(rows.collect())
    }

    /// Sends a neighbour a ROUTE-REFRESH (RFC 2918).
    pub async fn refresh_neighbor(&self, actor: &Actor, address: IpAddr) -> Result<()> {
        Access::Operators.check(actor)?;
        let _turn = self.begin_change(actor, Lane::Change).await?;
        let (_, status) = self.find_neighbor(&*self.config.read().await, address)?;
        let address = status.address;
        if !self.speaker.request_refresh(address) {
            let cause = match status.session {
                Some(session) if !session.route_refresh => "it did not offer route refresh",
                _ => "its session is not established",
            };
            let detail = format!("neighbour {address} cannot be asked to send again: {cause}");
            return Err(RequestError::Conflict(detail));
        }
        info!("neighbour {address} is asked to send everything again");
        Ok(())
    }

    /// Returns the status of the neighbour at the address `target`, of each in that group, or of `all`.
    pub(super) fn select_neighbors(
        &self,
        config: &Config,
        target: &str,
    ) -> Result<Vec<NeighborStatus>> {
        if let Ok(address) = target.parse() {
            return Ok(vec![self.find_neighbor(config, address)?.1]);
        }
        let is_all = target == config::Neighbor::ALL && !config.neighbors.is_empty();
        if !is_all {
            config.check_group(target).map_err(RequestError::NotFound)?;
        }
        let members = (config.neighbors.iter().zip(self.speaker.neighbors()))
            .filter(|(settings, _)| is_all || settings.groups.iter().any(|group| group == target));
        Ok(members.map(|(_, status)| status).collect())
    }

    /// Returns the settings and the status of the neighbour at `address`.
    pub(super) fn find_neighbor<'a>(
        &self,
        config: &'a Config,
        address: IpAddr,
    ) -> Result<(&'a config::Neighbor, NeighborStatus)> {
        (config.neighbors.iter().zip(self.speaker.neighbors()))
            .find(|(_, status)| status.address == address.to_canonical())
            .ok_or_else(|| {
                RequestError::NotFound(format!(
                    "there is no neighbour {address}: `floodwall neighbor list` shows them"
                ))
            })
    }
}

pub fn summary(
    settings: &config::Neighbor,
    status: NeighborStatus,
    counts: &NeighborRuleCounts,
) -> Neighbor {
    let session = status.session;
    let down_since = status.last_down.as_ref().map_or(status.added, |it| it.0);
    Neighbor {
        address: status.address,
        asn: settings.asn,
        description: settings.description.clone(),
        groups: settings.groups.clone(),
        customer: settings.customer.clone(),
        state: status.state.name().into(),
        disabled: status.disabled.map(|record| Disabled {
            since: record.since.to_string(),
            actor: record.actor,
            message: record.message,
        }),
        uptime: session.map(|_| status.since.elapsed().as_secs()),
        down_since: session.is_none().then(|| down_since.to_string()),
        router_id: session.map(|session| session.remote_id),
        hold_time: session.map(|session| session.hold_time),
        families: names(session.map(|session| session.families).unwrap_or_default()),
        rules: counts.received,
        routes: counts.routes,
        sent: counts.sent,
        withheld: counts.withheld,
        waiting: counts.waiting,
        blackholes_sent: counts.blackholes_sent,
        malformed: status.malformed,
        last_error: status.last_error,
        last_down: status.last_down.as_ref().map(describe_end),
    }
}

/// Describes the end of a session.
pub fn describe_end((time, error): &(Time, SessionError)) -> SessionEnd {
    let (cause, notification) = match error {
        SessionError::Sent(sent) => ("notification-sent", Some(&sent.notification)),
        SessionError::Received(received) => ("notification-received", Some(received)),
        SessionError::Transport(_) | SessionError::DialTimeout(_) => ("connection-lost", None),
    };
    SessionEnd {
        time: time.to_string(),
        cause: cause.into(),
        notification: notification.map(|it| format!("{}/{}", it.code, it.subcode)),
        reason: error.to_string(),
    }
}

pub fn names(families: FamilySet) -> Vec<String> {
    families.iter().map(|family| family.name().into()).collect()
}
