//! The rule finder: from a victim's latest samples and its usual traffic to rules.
//!
//! The samples are split into clusters. A shape is fitted around each, and narrowed until it spares
//! the usual traffic. If what it still covers is a flood, it becomes a rule that drops. What is left
//! of the excess may be blocked by source, or else gets a limit that good traffic would share.

mod cluster;
mod context;
mod destinations;
mod fit;
mod good_traffic;
mod imitation;
mod names;
mod narrow;
mod review;
mod senders;
mod traits;
mod usual;
mod verdict;

use floodwall_flowspec::{ComponentSet, IpVersion, Prefix};

use crate::baseline::ServiceKey;
use crate::kind::Kind;
use crate::sample::{Record, common_prefix, rate_of, tally};
use crate::shape::Shape;
use crate::{Evidence, Rate, Threshold};
use cluster::Cluster;
pub use cluster::least_share;
use context::Mix;
pub use destinations::targets;
pub use good_traffic::GoodTraffic;
use good_traffic::spare;
pub use names::vector_name;
pub use review::Review;
use traits::Traits;
pub use usual::Usual;
use usual::{Suspected, UsualLevel, WELL_KNOWN_SERVICE};
use verdict::{Context, Verdict, judge, judge_declared};

/// No rule is written on fewer samples.
const MIN_SAMPLES: usize = 20;
/// The share of the threshold from which a vector gets a rule, once there is an attack.
pub const MIN_VECTOR: f64 = 0.05;
/// If less of a cluster's excess is unusual, that is the rare part of usual traffic.
const MIN_UNUSUAL_SHARE: f64 = 0.2;
/// The seconds for which a prefix leaves a flood at a few hosts to those hosts.
const HOSTS_FIRST: f64 = 1.0;
/// Packets a second, as are the scans. A slower service may just be idle, and send other packets later.
const BUSY_SERVICE: f64 = 500.0;
const SCANS_PER_ADDRESS: f64 = 0.2;
/// The most rules by source that one attack may have.
pub const MAX_BOTS: usize = 1000;

/// A rule that the samples call for.
pub struct Finding {
    pub key: ServiceKey,
    pub shape: Shape,
    /// In packets a second. With no limit, the rule drops.
    pub limit: Option<f32>,
    /// The prefix around all that this vector is aimed at.
    pub target: Prefix,
    /// The flood's rate above the usual.
    pub excess: Rate,
    /// For how many seconds the flood has had about this rate.
    pub seconds: f64,
    /// Below this many packets a second, the flood is over.
    pub quiet_rate: f64,
    pub evidence: Evidence,
}

pub struct Finder<'a> {
    pub usual: &'a Usual<'a>,
    pub threshold: Threshold,
    pub components: ComponentSet,
    pub now: f64,
    /// For how many seconds the victim has been suspected.
    pub age: f64,
    /// Prefixes that no rule may cover.
    pub holes: &'a [Prefix],
    /// The shapes that already drop the victim's traffic, whatever its source.
    pub in_force: &'a [&'a Shape],
    /// The clusters in which bots were found before, so that one more needs no proof of a botnet.
    pub with_bots: &'a [ServiceKey],
    /// Good traffic that was found during the attack.
    pub spared: &'a [GoodTraffic],
    /// Whether a person has said that the samples are an attack, so that no proof is needed.
    pub is_declared: bool,
}

/// A cluster that may be a flood, as far as it concerns this victim.
struct Candidate<'a> {
    suspected: Suspected,
    records: Vec<&'a Record>,
    rate: Rate,
    level: UsualLevel,
    targets: Vec<Prefix>,
    context: Context,
}

impl Finder<'_> {
    /// `records` are in order of time, and no rule of the detector's drops them.
    pub fn find<'r>(&self, records: impl IntoIterator<Item = &'r Record>) -> Vec<Finding> {
        let clusters = cluster::split(records, self.now);
        let levels = self.usual.levels(&clusters);
        let mix = Mix {
            clusters: &clusters,
            levels: &levels,
        };
        let (mut floods, mut drops, mut findings) = (Vec::new(), Vec::new(), Vec::new());
        for (cluster, level) in clusters.iter().zip(&levels) {
            let Some(mut candidate) = self.candidate(cluster, level, &mix, &floods) else {
                continue;
            };
            let shapes =
                self.unusual_shapes(&candidate.suspected, &candidate.records, &candidate.targets);
            let (unusual, rest): (Vec<&Record>, Vec<_>) = (candidate.records.iter())
                .partition(|record| shapes.iter().any(|shape| shape.matches(record)));
            match self.judge_unusual(&candidate, &unusual) {
                Verdict::Flood(reason) => {
                    floods.push(cluster.key);
                    let is_hit = |target: &Prefix| unusual.iter().any(|it| it.is_within(target));
                    candidate.targets.retain(is_hit);
                    candidate.records = rest;
                    findings.extend(self.against_imitation(&candidate));
                    drops.push((candidate, shapes, unusual, reason));
                }
                Verdict::Unsure(reason) => findings.extend(self.limits(&candidate, reason)),
                Verdict::Harmless => findings.extend(self.against_imitation(&candidate)),
            }
        }
        if drops.is_empty() {
            return findings;
        }
        // Traffic that began too lately for the baseline shows as clusters beside the flood.
        let beside = (clusters.iter())
            .filter(|it| !floods.contains(&it.key) && !it.key.has_signature)
            .filter(|it| it.key.ports != [None; 2]);
        let beside = Vec::from_iter(beside.map(|it| GoodTraffic::of_records(&it.records)));
        let drops = (drops.iter()).flat_map(|(candidate, shapes, unusual, reason)| {
            let each = shapes.iter().cloned();
            each.filter_map(|shape| self.dropping(candidate, shape, unusual, reason, &beside))
        });
        drops.chain(findings).collect()
    }

    fn is_large(&self, rate: Rate, thresholds: f64) -> bool {
        self.threshold.multiple(rate) >= thresholds
    }

    fn candidate<'r>(
        &self,
        cluster: &Cluster<'r>,
        level: &UsualLevel,
        mix: &Mix,
        floods: &[ServiceKey],
    ) -> Option<Candidate<'r>> {
        let (mut records, mut rate) = (cluster.records.clone(), cluster.rate);
        if !self.usual.is_host() {
            // A prefix has too many services to go through for traffic that has not risen.
            (rate.packets >= 1.25 * level.rate.packets).then_some(())?;
            if !self.is_declared && !destinations::is_carpet(&records) {
                (self.age >= HOSTS_FIRST).then_some(())?;
                let mut hosts = tally(records.iter().map(|record| record.destination));
                hosts.retain(|it| self.is_large(rate * (it.1 as f64 / records.len() as f64), 1.0));
                records.retain(|it| {
                    hosts
                        .binary_search_by_key(&it.destination, |it| it.0)
                        .is_err()
                });
                rate = rate_of(&records, self.now);
            }
        }
        (records.len() >= MIN_SAMPLES && self.is_large(rate, MIN_VECTOR)).then_some(())?;
        let targets = destinations::targets(&records);
        (rate.packets >= targets.iter().map(scanning_rate).sum()).then_some(())?;
        let high_rate = self.is_large(rate, 0.5).then_some(rate.packets);
        let suspected = self.usual.suspect(cluster.key, high_rate);
        let level = if suspected.is_rising {
            UsualLevel::default()
        } else {
            *level
        };
        let has_flooded_firsts = floods.iter().any(|key| key.kind == Kind::UdpFirst)
            || self
                .in_force
                .iter()
                .any(|shape| shape.kind == Kind::UdpFirst);
        Some(Candidate {
            context: Context {
                has_baseline: self.usual.has_baseline,
                is_new_to_host: self.usual.is_well_known && !suspected.is_rising,
                is_usual_port: level.samples > 0.0,
                is_interactive: level.samples >= WELL_KNOWN_SERVICE
                    && level.rate.packets >= BUSY_SERVICE
                    && self.usual.is_host()
                    && !self.usual.is_bulk(&cluster.key),
                share: 1.0,
                is_crowd: mix.is_crowd(rate.above(level.rate).packets / 2.0),
                is_unaccompanied: mix.is_unaccompanied(&cluster.key, floods),
                has_flooded_firsts,
            },
            suspected,
            targets,
            records,
            rate,
            level,
        })
    }

    fn traits(&self, records: &[&Record]) -> Traits {
        Traits::of(
            records,
            rate_of(records, self.now),
            0.0,
            &self.usual.known_sources,
        )
    }

    /// Judges the part of a cluster that a rule could drop without harm to usual traffic.
    fn judge_unusual(&self, candidate: &Candidate, unusual: &[&Record]) -> Verdict {
        let rate = rate_of(unusual, self.now);
        let share = rate.packets / candidate.rate.above(candidate.level.rate).packets;
        if unusual.len() < MIN_SAMPLES
            || !self.is_large(rate, MIN_VECTOR)
            || share < MIN_UNUSUAL_SHARE
        {
            return Verdict::Harmless;
        }
        let context = Context {
            share,
            ..candidate.context
        };
        let (key, traits) = (&candidate.suspected.key, self.traits(unusual));
        match self.is_declared {
            true => judge_declared(key, &traits, &context, self.is_large(rate, 1.0)),
            false => judge(key, &traits, &context),
        }
    }

    fn dropping(
        &self,
        candidate: &Candidate,
        shape: Shape,
        flood: &[&Record],
        reason: &str,
        beside: &[GoodTraffic],
    ) -> Option<Finding> {
        let mut shape = spare(shape, beside, flood, self.in_force)?;
        let tighter = fit::lengths(&candidate.suspected.key, flood).intersection(&shape.lengths);
        if tighter.as_slice().len() <= shape.lengths.as_slice().len() {
            shape.lengths = tighter;
        }
        let mut reason = format!("{reason} ");
        reason += match self.usual.has_baseline {
            true => "Next to nothing like it is usual, so it is dropped.",
            false => "It is dropped, although the usual traffic is not yet known.",
        };
        match self.for_all_neighbours(&shape, &candidate.suspected, beside) {
            Some(accepted) => shape = accepted,
            None if self.is_declared => return self.limits(candidate, &reason).pop(),
            None => reason += " Not every neighbour accepts the components that keep it narrow.",
        }
        let usual = self.usual.overlapping(&shape, Some(&candidate.suspected));
        let usual = usual.iter().map(|it| it.rate * it.share_in(&shape)).sum();
        let mut finding = self.finding(candidate, shape, flood, usual, reason)?;
        let background = 3.0 * usual.packets + scanning_rate(&finding.shape.destination) / 2.0;
        finding.quiet_rate = finding.quiet_rate.max(background);
        Some(finding)
    }

    /// Describes a rule that drops, by the samples that it matches.
    fn finding(
        &self,
        candidate: &Candidate,
        shape: Shape,
        records: &[&Record],
        usual: Rate,
        reason: String,
    ) -> Option<Finding> {
        let matched = Vec::from_iter(records.iter().copied().filter(|it| shape.matches(it)));
        let rate = rate_of(&matched, self.now);
        let packets: f64 = matched.iter().map(|record| f64::from(record.weight)).sum();
        let target = candidate.targets.iter().copied().reduce(common_prefix)?;
        // A small piece of a carpet may have no sample yet.
        let bits = shape.destination.length().saturating_sub(target.length());
        let expected = match matched.is_empty() {
            true => (bits > 0).then(|| candidate.rate * 0.5_f64.powi(bits.into()))?,
            false => rate,
        };
        let least_vector = expected.packets * MIN_VECTOR / self.threshold.multiple(expected);
        Some(Finding {
            key: candidate.suspected.key,
            shape,
            limit: None,
            target,
            excess: rate.above(usual),
            seconds: packets / expected.packets,
            quiet_rate: least_vector.min(expected.packets / 4.0),
            evidence: Evidence {
                reason,
                samples: matched.len(),
                sources: tally(matched.iter().map(|record| record.source)).len(),
                rate,
                usual,
                has_baseline: self.usual.has_baseline,
            },
        })
    }
}

/// Returns the packets a second of one kind that scanners may send to a prefix at any time.
fn scanning_rate(prefix: &Prefix) -> f64 {
    match prefix.version() {
        IpVersion::V4 => SCANS_PER_ADDRESS * 2_f64.powi(32 - i32::from(prefix.length())),
        IpVersion::V6 => 0.0,
    }
}
