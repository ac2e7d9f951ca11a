//! Deals with an excess that looks like usual traffic: blocks its bots, or else offers a limit.

use super::senders::heavy_senders;
use super::traits::Traits;
use super::usual::WELL_KNOWN_SERVICE;
use super::verdict::{Context, Verdict, judge};
use super::{Candidate, Finder, Finding, MIN_SAMPLES, MIN_VECTOR, fit, narrow};
use crate::Rate;
use crate::kind::Kind;
use crate::reflectors::takes_lone_requests;
use crate::sample::{DESTINATION, prefix_of, rate_of};
use crate::shape::{Shape, everything};

/// Fewer heavy senders than this may be new peers, unless they have no sessions.
const MIN_BOTS: usize = 10;
/// The share of the excess that the bots must send together.
const MIN_BOTS_SHARE: f64 = 0.6;
/// A limit leaves room for this many times the usual peak.
const HEADROOM: f64 = 2.0;

const BOT: &str = "This source is new, and sends far more than the service's usual clients do. \
                   Its packets look like theirs, so it is dropped by its address.";

impl Finder<'_> {
    pub(super) fn against_imitation(&self, candidate: &Candidate) -> Vec<Finding> {
        let Candidate { records, level, .. } = candidate;
        let rate = rate_of(records, self.now);
        let excess = rate.above(level.rate);
        if records.len() < MIN_SAMPLES || !self.is_large(excess, MIN_VECTOR / 2.0) {
            return Vec::new();
        }
        let traits = self.traits(records);
        let bots = self.bots(candidate, &traits, rate);
        let is_surge = rate.packets >= HEADROOM * level.peak && self.is_large(excess, 0.5);
        match self.doubt(candidate, &traits, rate) {
            Some(reason) if bots.is_empty() && is_surge => self.limits(candidate, reason),
            _ => bots,
        }
    }

    /// Returns why an excess of usual traffic may be a flood.
    fn doubt(&self, candidate: &Candidate, traits: &Traits, rate: Rate) -> Option<&'static str> {
        let (key, level) = (&candidate.suspected.key, &candidate.level);
        let context = Context {
            is_new_to_host: false,
            ..candidate.context
        };
        let is_answers = matches!(key.ports, [Some(port), to] if to != Some(port));
        match judge(key, traits, &context) {
            Verdict::Flood(reason) => Some(reason),
            Verdict::Unsure(reason) if key.kind.is_established() => Some(reason),
            _ if self.is_declared => {
                // A few connections are the victim's own, unless they are most of the bytes.
                let is_own = key.kind.is_established() && !self.is_large(rate, 5.0);
                (!is_own).then_some("This is a large part of the attack.")
            }
            _ if !context.has_baseline || context.is_crowd || !key.kind.is_udp() => None,
            _ if level.samples < WELL_KNOWN_SERVICE || !traits.has_sources(100) => None,
            _ if is_answers && level.has_few_sources() && traits.has_no_sessions => {
                Some("Many servers answer where a few usually do.")
            }
            _ if traits.known_share >= 0.5 => (rate.packets >= 5.0 * level.peak
                && !self.usual.is_bulk(key)
                && !key
                    .ports
                    .iter()
                    .flatten()
                    .any(|&it| takes_lone_requests(it)))
            .then_some("The usual clients' addresses send far more than they ever have."),
            _ => (traits.source_rate >= 2.5 * level.source_rate.max(50.0)
                && !self.usual.is_bulk(key))
            .then_some("Many new sources each send more than the usual clients do."),
        }
    }

    /// Returns a rule for each bot, if bots explain the excess.
    fn bots(&self, candidate: &Candidate, traits: &Traits, rate: Rate) -> Vec<Finding> {
        let (key, level) = (&candidate.suspected.key, &candidate.level);
        // Bulk transfers take what they can get, so no rate is too high for one of their clients.
        let could_be_bulk = match key.kind {
            Kind::Tcp(_) if !candidate.context.is_unaccompanied => return Vec::new(),
            Kind::Tcp(_) => key.kind.is_established(),
            _ => self.usual.is_bulk(key),
        };
        if !self.usual.is_well_known
            || level.samples < WELL_KNOWN_SERVICE
            || could_be_bulk && (!traits.has_no_sessions || traits.is_full_size())
        {
            return Vec::new();
        }
        let packets: f64 = (candidate.records.iter().map(|it| f64::from(it.weight))).sum();
        let seconds = packets / rate.packets;
        let heavy = heavy_senders(&candidate.records, (self.now, seconds), self.usual, level);
        let sent: Rate = heavy.iter().map(|sender| sender.rate).sum();
        let has_lone_requests = key.ports[DESTINATION].is_some_and(takes_lone_requests);
        let is_botnet = (heavy.len() >= MIN_BOTS || traits.has_no_sessions && !has_lone_requests)
            && sent.packets >= MIN_BOTS_SHARE * rate.above(level.rate).packets;
        if !is_botnet && !self.with_bots.contains(key) {
            return Vec::new();
        }
        let victim = self.usual.victim;
        let ports = key
            .ports
            .map(|port| port.map_or_else(everything, crate::shape::only));
        let each = heavy.into_iter().filter_map(|sender| {
            let shape = Shape {
                destination: victim,
                source: Some(prefix_of(
                    victim.version(),
                    u128::from(sender.source) << 64,
                    64,
                )),
                kind: key.kind,
                ports: ports.clone(),
                lengths: everything(),
            };
            // The source alone keeps the rule narrow, so other components may go.
            let shape = shape.confined_to(self.components).unwrap_or(shape);
            let found = self.finding(
                candidate,
                shape,
                &candidate.records,
                Rate::default(),
                BOT.into(),
            )?;
            Some(Finding {
                excess: sender.rate,
                quiet_rate: found.quiet_rate.min(sender.rate.packets / 4.0),
                ..found
            })
        });
        each.take(super::MAX_BOTS).collect()
    }

    /// Returns rules that limit a cluster, which good traffic would share with the flood.
    pub(super) fn limits(&self, candidate: &Candidate, reason: &str) -> Vec<Finding> {
        let Candidate { records, level, .. } = candidate;
        let mut shape = fit::shape(&candidate.suspected.key, records, self.usual.victim);
        let common = [Shape {
            lengths: fit::common_lengths(records),
            ..shape.clone()
        }];
        if 10 * narrow::covered(&common, records) >= 9 * records.len() {
            [shape] = common;
        }
        let shape = shape.confined_to(self.components).unwrap_or(shape);
        let reason = format!(
            "{reason} No header tells this traffic from what may be good traffic, which would \
             share the limit."
        );
        let targets = candidate.targets.iter().map(|&destination| Shape {
            destination,
            ..shape.clone()
        });
        let shapes = targets.flat_map(|shape| self.pieces(&shape, &[], records));
        let each = shapes.filter_map(|shape| {
            let good = self.usual.overlapping(&shape, Some(&candidate.suspected));
            let usual: Rate = good.iter().map(|it| it.rate * it.share_in(&shape)).sum();
            let found = self.finding(candidate, shape, records, usual, reason.clone())?;
            let peak =
                HEADROOM * usual.packets * (level.peak / level.rate.packets.max(1.0)).max(1.0);
            let rate = found.evidence.rate;
            let threshold = rate.packets / self.threshold.multiple(rate);
            let limit = match self.is_declared && peak > 0.0 {
                true => peak,
                false => peak.max(threshold),
            };
            (limit < rate.packets).then(|| Finding {
                limit: Some(round_up(limit)),
                quiet_rate: peak.max(threshold / 2.0),
                ..found
            })
        });
        each.collect()
    }
}

/// Rounds a rate up to two significant figures, and to at least 10.
fn round_up(rate: f64) -> f32 {
    let rate = rate.round().clamp(10.0, 1e12) as u64;
    rate.next_multiple_of(10_u64.pow(rate.ilog10() - 1)) as f32
}
