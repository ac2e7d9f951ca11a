//! Says what the rules do with one packet.

use floodwall_analysis::{Explanation, shortlist};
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
        let (candidates, is_partial) = self.candidates(&actor, &packet.packet).await?;
        let (viewer, destination) = (actor.clone(), packet.packet.destination);
        let blackholes = self
            .engine
            .dropping_blackholes(Some(destination))
            .await
            .ok_or(Stopping)?;
        let actor = actor.clone();
        let (packet, actor, (keys, further)) = blocking(move || {
            let list = shortlist(&packet, candidates, |nlri| actor.may_see(nlri));
            (packet, actor, list)
        })
        .await?;
        let explained =
            self.with_rule_set(
                (keys, blackholes),
                place,
                is_scoped,
                move |rules| match is_scoped {
                    true => rules.explain_restricted(&packet, |nlri| actor.may_see(nlri)),
                    false => rules.explain(&packet),
                },
            );
        let mut explanation = explained.await?;
        explanation.more_near_misses += further;
        explanation.near_misses_partial = is_partial;
        self.hide_others_blackhole(&viewer, destination, &mut explanation)
            .await?;
        Ok(explanation)
    }

    /// Returns the rules that may match a packet or nearly match it, each with its number of paths,
    /// and whether rules for other addresses were left out.
    async fn candidates(
        &self,
        actor: &Actor,
        packet: &Packet,
    ) -> Result<(HashMap<Nlri, usize>, bool)> {
        let entry = |rule: RuleView| (rule.nlri().clone(), rule.paths().count());
        let [to, from] = [packet.destination, packet.source].map(Prefix::host);
        let search = RuleSearch::overlapping(to.version(), Some(to), Some(from));
        let found =
            (self.engine).fold_rules(search, Vec::new(), move |all, it| all.push(entry(it)));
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
            let viewer = actor.clone();
            let visit = move |all: &mut Vec<_>, rule: RuleView| {
                all.extend(viewer.may_see(rule.nlri()).then(|| entry(rule)));
            };
            let found = (self.engine).fold_rules_until(search, Vec::new(), visit, is_enough);
            let found = found.await.ok_or(Stopping)?;
            is_partial |= is_enough(&found);
            candidates.extend(found.into_iter().take(MAX_NEAR_CANDIDATES));
        }
        Ok((candidates, is_partial))
    }
}
