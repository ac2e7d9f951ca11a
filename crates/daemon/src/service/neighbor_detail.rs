//! Describes one neighbour in full.

use std::net::IpAddr;

use floodwall_api_types::{
    BothSides, GracefulRestart, MessageCounts, NeighborDetail, NeighborSettings, WithheldRule,
};
use floodwall_bgp::{RestartCapability, SessionInfo};
use floodwall_flowspec::{ComponentSet, Nlri};
use floodwall_rib::{Path, RuleId, ValidationMode, WithheldReason};
use floodwall_syntax::Vocabulary;

use super::check::BRIEF;
use super::neighbors::{names, summary};
use super::selection::precedence;
use super::shares::Lane;
use super::{Access, Result, Service, blocking};
use crate::config::{self, Config};
use crate::model::Actor;
use crate::model::RequestError::Stopping;

impl Service {
    /// Describes a neighbour, with at most `limit` of the rules that are withheld from it.
    pub async fn neighbor(
        &self,
        actor: &Actor,
        address: IpAddr,
        limit: Option<usize>,
    ) -> Result<NeighborDetail> {
        Access::Unscoped.check(actor)?;
        let _turn = self.shares.turn(actor, Lane::Analysis).await;
        let config = self.config.read().await;
        let (settings, status) = self.find_neighbor(&config, address)?;
        let (counts, withheld) = (self.engine.neighbor(status.address).await).ok_or(Stopping)?;
        let (session, vocabulary) = (status.session, config.vocabulary());
        let our_bits = our_bits(&config);
        let mut detail = NeighborDetail {
            internal: settings.asn == config.asn,
            times_up: status.times_up,
            settings: describe_settings(settings),
            capabilities: BothSides {
                ours: Some(capability_names([
                    true,
                    true,
                    true,
                    settings.graceful_restart.is_some(),
                    our_bits.is_some(),
                ])),
                theirs: session.map(their_capabilities),
            },
            capability_bits: BothSides {
                ours: our_bits.map(codes),
                theirs: session.and_then(|session| session.components).map(codes),
            },
            graceful_restart: session
                .and_then(|session| session.restart)
                .map(graceful_restart),
            stale: names(counts.stale),
            messages_sent: message_counts(status.stats.sent),
            messages_received: message_counts(status.stats.received),
            accepted: counts.accepted,
            discarded: counts.discarded,
            queued: counts.queued,
            withheld_rules: Vec::new(),
            lost_intent: None,
            summary: summary(settings, status, &counts),
        };
        drop(config);
        detail.lost_intent = self.lost_intent(actor, address, &BRIEF).await?;
        blocking(move || {
            detail.withheld_rules = in_order(withheld, limit.unwrap_or(usize::MAX), &vocabulary);
            detail
        })
        .await
    }
}

fn in_order(
    mut rules: Vec<(Nlri, Path, WithheldReason)>,
    limit: usize,
    vocabulary: &Vocabulary,
) -> Vec<WithheldRule> {
    rules.sort_by_cached_key(|(nlri, ..)| precedence(nlri));
    let rows = (rules.into_iter().take(limit)).map(|(nlri, path, why)| WithheldRule {
        id: RuleId::of(&nlri).to_string(),
        record: vocabulary.record(&nlri, &path.attributes().rule),
        reason: why.explain(&vocabulary.declared),
    });
    rows.collect()
}

fn our_bits(config: &Config) -> Option<ComponentSet> {
    let types = ComponentSet::BASE.union(config.vocabulary().codes());
    config.experimental.capability_bits.map(|_| types)
}

fn their_capabilities(session: SessionInfo) -> Vec<String> {
    capability_names([
        session.four_octet_as,
        session.route_refresh,
        session.extended_messages,
        session.restart.is_some(),
        session.components.is_some(),
    ])
}

fn capability_names(offered: [bool; 5]) -> Vec<String> {
    let names = [
        "4-octet AS",
        "route refresh",
        "extended messages",
        "graceful restart",
        "capability bits",
    ];
    (names.into_iter().zip(offered))
        .filter(|&(_, is_offered)| is_offered)
        .map(|(name, _)| name.into())
        .collect()
}

fn codes(types: ComponentSet) -> Vec<u8> {
    types.iter().collect()
}

fn describe_settings(keys: &config::Neighbor) -> NeighborSettings {
    let either = |is_on, on: &str, off: &str| String::from(if is_on { on } else { off });
    let validation = match keys.validation {
        ValidationMode::Strict => "strict",
        ValidationMode::Relaxed => "relaxed",
        ValidationMode::Off => "off",
    };
    NeighborSettings {
        families: names(keys.families),
        passive: keys.passive,
        port: keys.port,
        local_address: keys.local_address,
        hold_time: keys.hold_time,
        tcp_md5: keys.password.is_some(),
        ttl_security: keys.ttl_security,
        graceful_restart: keys.graceful_restart,
        mode: either(keys.observed, "observe", "enforce"),
        reflector_client: keys.reflector_client,
        validation: validation.into(),
        import: keys.import.clone(),
        export: keys.export.clone(),
        max_rules: keys.max_rules,
        max_rules_out: keys.max_rules_out,
        max_routes: keys.max_routes,
        accepts: keys.accepts.map(codes),
        cautious: keys.cautious.clone(),
        enforce_first_as: keys.enforce_first_as,
        redirect_origin_check: keys.redirect_origin_check,
        relay_unmatchable: keys.relay_unmatchable,
        on_malformed: either(keys.reset_on_malformed, "reset", "skip"),
        on_conflict: either(keys.pick_on_conflict, "pick", "refuse"),
        unknown_components: either(keys.relay_unknown, "relay", "malformed"),
    }
}

fn graceful_restart(restart: RestartCapability) -> GracefulRestart {
    GracefulRestart {
        time: restart.time,
        restarting: restart.restarting,
        families: names(restart.families),
        forwarding_kept: names(restart.forwarding_kept),
    }
}

fn message_counts(counts: floodwall_bgp::MessageCounts) -> MessageCounts {
    let (total, updates) = (counts.messages, counts.updates);
    MessageCounts { total, updates }
}
