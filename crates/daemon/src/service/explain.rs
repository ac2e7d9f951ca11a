//! Says what the rules do with one packet.

use std::net::IpAddr;

use floodwall_analysis::{Explanation, RuleSet, shortlist};
use floodwall_api_types::{ExplainRequest, RuleSetQuery};
use floodwall_flowspec::{Nlri, Packet, Prefix};
use floodwall_rib::RuleSearch;
use foldhash::HashMap;

use super::shares::Lane;
use super::{Result, Service, blocking, rights};
use crate::engine::RuleView;
use crate::model::Actor;
use crate::model::RequestError::{self, Stopping};

/// A search for near misses on an address stops past this many rules. In a large table nearly
/// every rule is for another address.
const MAX_NEAR_CANDIDATES: usize = 2000;
/// For a packet with no source, only this many of the rules that name one are read.
const MAX_SOURCE_RULES: usize = 2000;

impl Service {
    /// Explains a packet. A token with prefixes gets the true verdict, but only its own rules.
    pub async fn explain(&self, actor: Actor, request: ExplainRequest) -> Result<Explanation> {
        let _turn = self.shares.turn(&actor, Lane::Query).await;
        let packet = self.vocabulary().await.parse_packet(&request.packet);
        let (packet, is_scoped) = (packet.map_err(RequestError::invalid)?, actor.is_scoped());
        rights::check_packet(&actor, packet.packet.destination, request.vrf.is_some())?;
        rights::check_interface_choice(&actor, request.interface.as_deref())?;
        let (interface, vrf) = (request.interface, request.vrf);
        let place = RuleSetQuery { vrf, interface };
        let (mut candidates, is_partial) = self.candidates(&actor, &packet.packet).await?;
        let destination = packet.packet.destination;
        let by_source = match packet.has_source {
            true => Vec::new(),
            false => self.source_rules(&actor, destination).await?,
        };
        let has_unread_sources = by_source.len() > MAX_SOURCE_RULES;
        candidates.extend(by_source.into_iter().take(MAX_SOURCE_RULES));
        let blackholes = self
            .engine
            .dropping_blackholes(Some(destination))
            .await
            .ok_or(Stopping)?;
        let (packet, (keys, further)) = blocking(move || {
            let list = shortlist(&packet, candidates);
            (packet, list)
        })
        .await?;
        let explain = move |rules: RuleSet| match is_scoped {
            true => rules.explain_restricted(&packet),
            false => rules.explain(&packet),
        };
        let explained = self.with_rule_set((keys, blackholes), place, actor.clone(), explain);
        let mut explanation = explained.await?;
        explanation.more_near_misses += further;
        explanation.near_misses_partial = is_partial;
        self.hide_others_blackhole(&actor, destination, &mut explanation)
            .await?;
        if is_scoped && explanation.blackhole.is_some() {
            // The token's own blackhole comes before all of its rules.
            explanation.depends_on.clear();
            explanation.possible_verdicts = vec![explanation.verdict.clone()];
        } else if has_unread_sources && explanation.blackhole.is_none() {
            explanation.depends_on.retain(|field| field != "src");
            explanation.depends_on.insert(0, "src".into());
            explanation.possible_verdicts.clear();
        }
        Ok(explanation)
    }

    /// Returns the visible rules for `destination` that name a source, each with its number of
    /// visible paths. The search stops past [`MAX_SOURCE_RULES`].
    async fn source_rules(&self, actor: &Actor, destination: IpAddr) -> Result<Vec<(Nlri, usize)>> {
        let (to, viewer) = (Prefix::host(destination), actor.clone());
        let search = match &actor.prefixes {
            Some(prefixes) => RuleSearch::within(prefixes),
            None => RuleSearch::overlapping(to.version(), Some(to), None),
        };
        let visit = move |all: &mut Vec<_>, rule: RuleView| {
            let nlri = rule.nlri();
            let is_for_it = (nlri.destination()).is_none_or(|it| it.contains(destination));
            if is_for_it && nlri.source().is_some() && viewer.may_see(nlri) {
                let paths = rule.paths(&viewer).count();
                all.extend((paths > 0).then(|| (nlri.clone(), paths)));
            }
        };
        let is_enough = |all: &Vec<_>| all.len() > MAX_SOURCE_RULES;
        let found = (self.engine).fold_rules_until(search, Vec::new(), visit, is_enough);
        found.await.ok_or(Stopping)
    }

    /// Returns the rules that may match a packet or nearly match it, each with its number of visible
    /// paths, and whether rules for other addresses were left out.
    async fn candidates(
        &self,
        actor: &Actor,
        packet: &Packet,
    ) -> Result<(HashMap<Nlri, usize>, bool)> {
        let viewer = actor.clone();
        let entry = move |rule: RuleView| {
            let paths = viewer
                .may_see(rule.nlri())
                .then(|| rule.paths(&viewer).count());
            (rule.nlri().clone(), paths.unwrap_or(0))
        };
        let matching = entry.clone();
        let [to, from] = [packet.destination, packet.source].map(Prefix::host);
        let search = RuleSearch::overlapping(to.version(), Some(to), Some(from));
        let found =
            (self.engine).fold_rules(search, Vec::new(), move |all, it| all.push(matching(it)));
        let mut candidates = HashMap::from_iter(found.await.ok_or(Stopping)?);

        let everywhere = Prefix::new(to.address(), 0, 0).map_err(RequestError::internal)?;
        let searches = match &actor.prefixes {
            Some(prefixes) => vec![RuleSearch::within(prefixes)],
            None => vec![
                RuleSearch::overlapping(to.version(), Some(to), None),
                RuleSearch::within(&[everywhere]),
            ],
        };
        let (is_enough, mut is_partial) = (|all: &Vec<_>| all.len() > MAX_NEAR_CANDIDATES, false);
        for search in searches {
            // Hidden rules must not count towards the limit, or the answer would reveal them.
            let entry = entry.clone();
            let visit = move |all: &mut Vec<_>, rule: RuleView| {
                all.extend(Some(entry(rule)).filter(|&(_, paths)| paths > 0));
            };
            let found = (self.engine).fold_rules_until(search, Vec::new(), visit, is_enough);
            let found = found.await.ok_or(Stopping)?;
            is_partial |= is_enough(&found);
            candidates.extend(found.into_iter().take(MAX_NEAR_CANDIDATES));
        }
        Ok((candidates, is_partial))
    }
}
