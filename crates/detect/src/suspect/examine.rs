//! Runs the rule finder on a suspect's samples, and starts or follows its attack.

use floodwall_flowspec::{ComponentSet, Prefix};

use super::Suspect;
use super::attack::Ongoing;
use crate::baseline::Baseline;
use crate::finder::{Finder, Finding, Usual, least_share};
use crate::outbox::Outbox;
use crate::sample::rate_of;
use crate::watched::{Watched, block_lengths};
use crate::{Group, Rate};

/// The seconds that a flood must last before it is called one that cannot be told from good
/// traffic. Until then, more samples may still tell.
const UNSURE_AFTER: f64 = 2.0;
/// A burst is no attack until it has brought what the threshold does in this many seconds.
const SHORTEST_FLOOD: f64 = 0.5;
/// The seconds between reviews of what the rules drop.
const REVIEW_INTERVAL: f64 = 2.0;
/// A suspect is examined at every tick after a rise, and then less often, down to this interval.
const MAX_INTERVAL: f64 = 1.0;
/// A prefix in which nothing was found for this many seconds is examined only as often, unless its
/// samples have changed.
const CALM_AFTER: f64 = 4.0;

/// The parts of the detector that an examination uses.
pub struct Surroundings<'a> {
    pub baseline: &'a mut Baseline,
    pub watched: &'a Watched,
    pub group: &'a Group,
    pub components: ComponentSet,
    /// Whether the suspect's prefix is known through flow records.
    pub is_from_flows: bool,
    pub out: &'a mut Outbox,
    /// The most samples that a suspect may keep.
    pub capacity: usize,
}

pub struct Examined {
    /// The traffic that no rule drops.
    pub rate: Rate,
    /// How many samples show that.
    pub samples: usize,
    pub has_new_rules: bool,
}

impl Suspect {
    /// Returns whether it is time for an examination, and there are enough new samples for one.
    pub fn is_due(&self, now: f64) -> bool {
        // The sampling noise of a very busy prefix keeps it a suspect. Its hosts have their own meters.
        if self.block.length < self.block.version.width()
            && self.attack.is_none()
            && now - self.last_finding >= CALM_AFTER
        {
            return now >= self.due
                && (self.samples.has_changed() || now >= self.last_examined + CALM_AFTER);
        }
        let is_overdue = now >= self.last_examined + MAX_INTERVAL;
        now >= self.due && (is_overdue || self.examinations == 0 || self.samples.has_grown())
    }

    /// Returns about how many samples and services an examination goes through.
    pub fn work(&self) -> usize {
        self.samples.len() + self.services
    }

    pub fn examine(&mut self, around: &mut Surroundings) -> Examined {
        let now = around.out.now;
        self.samples.expire(now, around.capacity);
        self.examinations += 1;
        self.last_examined = now;

        let (findings, services) = self.with_finder(around, |finder| {
            (finder.find(self.samples.records()), finder.usual.size())
        });
        self.services = services;
        let has_findings = !findings.is_empty();
        if has_findings {
            self.last_finding = now;
        }
        let findings = self.worth_acting_on(findings, around.group, now);
        let has_new_rules = findings.iter().any(|it| it.limit.is_none());
        for finding in findings.iter().filter(|it| it.limit.is_none()) {
            around.baseline.unlearn(&finding.shape, finding.is_rising);
        }
        if self.attack.is_none() {
            self.attack = self.start_attack(&findings, around);
        }
        let is_review_due = now - self.last_review >= REVIEW_INTERVAL;
        if self.attack.is_some() && (is_review_due || !findings.is_empty()) {
            self.follow_attack(findings, is_review_due, around);
        }
        if let Some(attack) = self.attack.as_ref().filter(|_| has_new_rules) {
            (self.samples).retain(|it| attack.rules.find(it).is_none_or(|rule| rule.is_limit));
        }
        let rate = rate_of(&self.samples.records(), now);
        let least = rate * least_share(self.samples.len() / 2);
        let risen = around.group.threshold.multiple(least) - self.rate_before;
        self.is_quiet = risen < 0.5 && !has_findings;
        let patience = if self.is_quiet { 2.0 } else { 8.0 };
        self.due = now + ((now - self.last_rise) / patience).min(MAX_INTERVAL);
        Examined {
            rate,
            samples: self.samples.len(),
            has_new_rules,
        }
    }

    fn usual<'a>(&self, victim: Prefix, around: &'a Surroundings) -> Usual<'a> {
        let (prefix, seconds) = (
            around.watched.prefix(self.index),
            around.baseline.watched(self.index),
        );
        // Long flows are exported last, so the baseline knows them for that much less time.
        let seconds = (seconds - around.out.lag).max(0.0);
        let mut usual = Usual::new(around.baseline, victim, &prefix, seconds);
        usual.is_from_flows = around.is_from_flows;
        usual
    }

    fn with_finder<T>(&self, around: &Surroundings, work: impl FnOnce(&Finder) -> T) -> T {
        let rules = self.attack.iter().flat_map(|attack| attack.rules.iter());
        let (bots, others): (Vec<_>, Vec<_>) =
            (rules.filter(|rule| !rule.is_limit)).partition(|rule| rule.shape.source.is_some());
        let mut with_bots = Vec::from_iter(bots.iter().map(|rule| rule.key));
        with_bots.dedup();
        work(&Finder {
            usual: &self.usual(self.block.prefix(), around),
            threshold: around.group.threshold,
            components: around.components,
            now: around.out.now,
            age: around.out.now - self.noticed,
            holes: around.watched.holes(self.index),
            in_force: &Vec::from_iter(others.iter().map(|rule| &rule.shape)),
            with_bots: &with_bots,
            spared: self.attack.as_ref().map_or(&[], |attack| &attack.spared),
            is_declared: false,
        })
    }

    /// Keeps the findings that start an attack, or belong to the one under way.
    fn worth_acting_on(&mut self, findings: Vec<Finding>, group: &Group, now: f64) -> Vec<Finding> {
        // Until a rule drops, each further vector must reach the threshold by itself.
        let is_sure = |attack: &&Ongoing| attack.rules.iter().any(|rule| !rule.is_limit);
        let victim = self
            .attack
            .as_ref()
            .filter(is_sure)
            .map(|it| it.report.victim);
        let lengths = block_lengths(self.block.version).into_iter();
        let inner = lengths.filter(|&it| it > self.block.length).min();
        let is_ready = |it: &Finding| it.limit.is_none() || it.seconds >= UNSURE_AFTER;
        let (mut known, mut new): (Vec<_>, Vec<_>) = (findings.into_iter())
            .partition(|it| victim.is_some_and(|victim| victim.encloses(&it.target)));
        // A flood within one smaller block is that block's.
        new.retain(|it| inner.is_none_or(|length| it.target.length() < length));
        let size = |findings: &[Finding]| {
            let samples = findings.iter().map(|it| it.evidence.samples).sum();
            let excess: Rate = findings.iter().map(|it| it.excess).sum();
            group.threshold.multiple(excess) * least_share(samples)
        };
        if size(&new) >= 0.5 {
            self.last_rise = self.last_rise.max(now - UNSURE_AFTER);
        }
        new.retain(is_ready);
        known.retain(is_ready);
        let sent: Rate = new.iter().map(|it| it.excess * it.seconds).sum();
        if size(&new) >= 1.0 && group.threshold.multiple(sent) >= SHORTEST_FLOOD {
            known.extend(new);
        }
        known
    }

    fn start_attack(&mut self, findings: &[Finding], around: &mut Surroundings) -> Option<Ongoing> {
        let now = around.out.now;
        let victim = findings
            .iter()
            .map(|it| it.target)
            .reduce(Prefix::common_prefix)?;
        let seconds = findings.iter().map(|it| it.seconds).fold(0.0, f64::max);
        let mut records = self.samples.records();
        records.retain(|record| record.is_within(&victim));
        let usual = self.usual(victim, around).rate();
        let flood: Rate = findings.iter().map(|it| it.excess).sum();
        let rates = [usual, rate_of(&records, now).max(flood)];
        (self.last_measured, self.last_review) = (now, now);
        let start = (now - seconds).max(self.since);
        Some(Ongoing::new(victim, start, rates, around.group, around.out))
    }

    fn follow_attack(&mut self, findings: Vec<Finding>, reviews: bool, around: &mut Surroundings) {
        let Some(mut attack) = self.attack.take() else {
            return;
        };
        let (spared, victim) = (attack.spared.clone(), attack.report.victim);
        self.with_finder(around, |finder| {
            let finder = Finder {
                spared: &spared,
                ..*finder
            };
            attack.add(findings, &finder, around.out);
            if reviews {
                let recent = self.dropped.iter().filter(|it| it.time >= self.last_review);
                attack.review(&Vec::from_iter(recent), &finder, around.out);
            }
        });
        if attack.report.victim != victim {
            attack.report.usual = self.usual(attack.report.victim, around).rate();
        }
        if reviews {
            self.last_review = around.out.now;
        }
        attack.enforce(around.group, around.out);
        self.attack = Some(attack);
    }
}
